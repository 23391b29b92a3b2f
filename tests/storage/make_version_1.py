"""How version_1.nc was made: ``python -m tests.storage.make_version_1``, with release 0.1.0.

That file must open in every later release, so it is never made again. Its data are simulated.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import pm_selective as pms

PATH = Path(__file__).with_name("version_1.nc")
PENALTY, SIGMA, FRACTION = 0.3, 1.0, 0.8


def inputs():
    """X, y and the draw; the first row is incomplete. NumPy never changes RandomState's stream."""
    normal = np.random.RandomState(1).standard_normal((6, 25))
    X = pd.DataFrame(index=pd.date_range("2020-01-01", periods=25, tz="UTC", name="day"))
    X["größe"] = 170 + 10 * normal[0]
    X[("dose", 2)] = normal[1] + 0.5 * normal[0]
    X[7] = normal[2]
    X["noise"] = normal[3]
    X["site"] = ["east", "west"] * 12 + ["east"]
    y = pd.Series(2.0 * normal[0] - 1.5 * normal[1] + 1.5 * (X["site"] == "west") + normal[4])
    X.iloc[0, 0] = np.nan
    return X, y.rename("outcome"), normal[5]


if __name__ == "__main__":
    if PATH.exists():
        raise SystemExit(f"{PATH.name} exists, and must stay as it is.")
    X, y, draw = inputs()
    noise = pms.ResponseNoise(FRACTION, draw=draw)
    pms.lasso(
        X, y, penalty=PENALTY, sigma=SIGMA, randomization=noise, missing="drop", random_seed=5
    ).save(PATH)
