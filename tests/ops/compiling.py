"""Evaluation without a compiler, for tests in which the backend is not the point."""

import numpy as np
import pytensor
from pytensor.compile.mode import Mode

PYTHON = Mode(linker="py", optimizer="merge")
# The usual rewrites, which may move a guard against infinities out of its place.
REWRITTEN = Mode(linker="py", optimizer="fast_run").excluding("fusion", "inplace")


def function(inputs, outputs, mode=PYTHON):
    with pytensor.config.change_flags(cxx=pytensor.config.cxx if mode is None else ""):
        return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")


def evaluate(outputs):
    return function([], outputs)()


def verify_grad(op, point, **options):
    with pytensor.config.change_flags(mode=PYTHON, cxx=""):
        rng = np.random.default_rng(0)
        pytensor.gradient.verify_grad(op, point, rng=rng, mode=PYTHON, **options)


def differences(scalar_function, point, step):
    """Central differences along each coordinate; the derivative's index comes first."""
    moves = step * np.eye(len(point))
    changes = [np.subtract(scalar_function(point + m), scalar_function(point - m)) for m in moves]
    return np.array(changes) / (2 * step)
