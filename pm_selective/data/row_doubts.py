"""Warnings for an offset or weights that are valid, and are probably not what was meant."""

from dataclasses import replace

import numpy as np

from pm_selective._typing import Array
from pm_selective.data.design import Design
from pm_selective.data.scaling import probe
from pm_selective.errors import warn
from pm_selective.families.likelihood import Likelihood

# Weights whose mean is this far from 1, either way, are not scaled to the sample.
_FAR = 10.0


def _null_deviance(likelihood: Likelihood) -> float:
    with np.errstate(over="ignore"):
        return float(likelihood.deviance(likelihood.null_fitted).sum())


def check_offset(design: Design) -> None:
    """Warn of an exposure whose logarithm was not taken: the logarithm then fits far better."""
    family, offset = design.family, design.offset
    if offset is None or family.is_linear or family.has_classes or family.has_times:
        return
    if offset.min() <= 0 or not design.intercept:
        return
    logged = replace(design.likelihood, offset=np.log(offset))
    if _null_deviance(design.likelihood) > 2 * _null_deviance(logged):
        warn(
            f"offset runs from {offset.min():.3g} to {offset.max():.3g}, and its logarithm fits y "
            "far better. It is added to the log of the mean: if it holds exposures, pass "
            "np.log of them."
        )


def check_weights(design: Design) -> None:
    """Warn of sampling weights, under a parametric covariance that has no scale to absorb them."""
    family, weights = design.family, design.weights
    if weights is None or family.is_linear or family.dispersion_freedom < np.inf:
        return
    weights = weights if design.trials is None else weights / design.trials
    large = weights.mean() > _FAR and not _are_frequencies(design, weights)
    if large or weights.mean() < 1 / _FAR:
        effect = "intervals are far too short" if large else "penalty is far too large"
        warn(
            f"The weights count as {weights.sum():.3g} rows, where there are {design.n}. If they "
            f'are sampling weights, the {effect}: pass covariance="sandwich".'
        )


def _are_frequencies(design: Design, weights: Array) -> bool:
    """Whole numbers, in a table whose cells share their features, as a survey's rows seldom do."""
    if not np.allclose(weights, np.round(weights), 0, 1e-9):
        return False
    marks = design.X @ (probe(len(design.names)) / design.span.norms) / design.likelihood.unit
    cells = 1 + np.sum(np.diff(np.sort(marks)) > 1e-11 * np.ptp(marks))
    return bool(cells <= 0.75 * design.n)
