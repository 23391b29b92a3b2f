"""Every call in the table for users of R runs, and every inference function of R has a row."""

import re

import numpy as np
import pytest

import pm_selective as pms
from tests.support import ROOT, correlated_design, weak_data

PAGE = (ROOT / "docs/from_r.md").read_text(encoding="utf-8")
ROWS = [line.split(" | ") for line in PAGE.splitlines() if line.startswith("| ")][1:]
FUNCTIONS = (
    "debiasingMatrix estimateSigma factorDesign fixedLassoInf forwardStop fs fsInf groupfs "
    "groupfsInf lar larInf manyMeans randomizedLasso randomizedLassoInf ROSI scaleGroups "
    "TG.interval TG.limits TG.pvalue"
)


def test_every_function_is_there():
    assert not [name for name in FUNCTIONS.split() if not re.search(rf"`{name}[`(]", PAGE)]


@pytest.mark.filterwarnings("ignore::pm_selective.SelectiveWarning")
@pytest.mark.parametrize("row", ROWS, ids=[row[0].strip("| ") for row in ROWS])
def test_the_call_runs(row):
    X, y = weak_data(n=80, p=8, strength=5.0)
    names = {
        "pms": pms,
        "plain": eval(re.search(r"`(\{.*\})`", PAGE)[1], {"sigma": 1.0}),
        "X": X,
        "y": y,
        "n": 80,
        "sigma": 1.0,
        "lambda_": 8.0,
        "k": 2,
        "q": 0.2,
        "alpha": 0.1,
        "y01": y > 0,
        "time_and_status": np.column_stack([np.exp(y), X[:, 7] < 1]),
        "wide": np.hstack([X, correlated_design(80, 80, seed=1)]),
        "factors": np.arange(1.0, 9),
        "index": [1, 1, 2, 2, 3, 3, 4, 4],
        "p_values": [0.01, 0.5],
        "z": np.array([3.0, 1.0, -4.0]),
        "A": [[-1, 1, 0]],
        "b": 0.0,
        "Sigma": np.eye(3) + 0.5,
        "eta": np.array([1.0, 0, 0]),
    }
    result = eval(row[1].strip("`"), names)
    assert np.size(result) and result is not None
