"""Runs of `lasso_many` that release 0.1.0 left half done, in checkpoints/.

``python -m tests.released.checkpoints`` recorded them with that release (commit da48d7e). They are
never recorded again. The data are rounded, so that their hash is the same on every machine.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import pm_selective as pms

FOLDER = Path(__file__).parent / "checkpoints"
SETTINGS = {
    "given": {"sigma": 1.0, "penalty_weights": {"a": 0.5}},
    "estimated": {},
    "binomial": {"family": "binomial", "randomization": pms.GradientNoise(0.7)},
}


def run(name, **arguments):
    rng = np.random.RandomState(7)
    X = pd.DataFrame(rng.standard_normal((60, 4)).round(2), columns=list("abcd"))
    X.insert(1, "site", np.array(["east", "west", "north"])[np.arange(60) % 3])
    mean = (X["c"] + 1.5 * (X["site"] == "west")).to_numpy()
    Y = (mean[:, None] + rng.standard_normal((60, 6))).round(2)
    Y = (Y > 0.5).astype(int) if name == "binomial" else Y
    return pms.lasso_many(X, Y, method="exact", **SETTINGS[name], **arguments)


if __name__ == "__main__":
    for name in SETTINGS:
        run(name, checkpoint=FOLDER / name, chunk_size=3, random_seed=5)
        max((FOLDER / name).glob("batch-*")).unlink()
