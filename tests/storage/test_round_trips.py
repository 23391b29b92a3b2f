"""Every rule's selection survives a file and a pickle."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import Lasso
from sklearn.model_selection import KFold

import pm_selective as pms
from tests.storage.comparing import assert_same
from tests.support import weak_data

pytestmark = pytest.mark.filterwarnings("ignore::pm_selective.SelectiveWarning")

X, y = weak_data(n=80, p=8, strength=4.0)
FRAME = pd.DataFrame(X, columns=list("abcdefgh")).assign(site=["east", "west"] * 40, y=y)
FRAME.index = pd.date_range("2020-03-01", periods=80, tz="Europe/Paris", name="day")
FRAME.loc[FRAME.index[3], "b"] = np.nan
ESTIMATES = pd.Series([3.0, -0.5, -2.8, 1.0], index=["a", ("b", 1), 2, "d"])
COV = pd.DataFrame(0.3 + 0.7 * np.eye(4), ESTIMATES.index, ESTIMATES.index)
SEED = {"random_seed": 1}


def first_two(X, y):
    return [0, 1]


def lasso(**arguments):
    return pms.lasso(X, y, **SEED | arguments)


RULES = {
    "empty": lambda: lasso(penalty=100.0),
    "formula": lambda: pms.lasso(FRAME, "y ~ a + b + d:g + C(site)", missing="drop", **SEED),
    "weights": lambda: lasso(
        penalty_weights={1: 0.0}, randomization=pms.GradientNoise(), ridge=0.1
    ),
    "variable": lambda: lasso(randomization=None, condition_on="variable"),
    "groups": lambda: lasso(randomization=pms.Split(groups=pd.Series(list("uvwxy") * 16))),
    "cv": lambda: lasso(penalty="cv", cv=KFold(3), grid=4),
    "bootstrap": lambda: lasso(covariance="bootstrap"),
    "binomial": lambda: pms.lasso(X, np.where(y > 0, "yes", "no"), family="binomial", **SEED),
    "statistics": lambda: pms.lasso(pms.SufficientStatistics.from_data(X, y), **SEED),
    "after": lambda: lasso(after=pms.screen(X, y, top=5, **SEED)),
    "combine": lambda: pms.combine(lasso(), lasso(random_seed=2)),
    "slope": lambda: pms.slope(X, y, **SEED),
    "stepwise": lambda: pms.stepwise(X, y, **SEED),
    "best_model": lambda: pms.best_model(X, y, [[0], (0, 3), range(7)], **SEED),
    "winners": lambda: pms.winners(ESTIMATES, std_errors=np.ones(4), threshold=2.0),
    "dependent winners": lambda: pms.winners(ESTIMATES, cov=COV, top=2),
    "polyhedral": lambda: pms.polyhedral(
        X, y, -X[:, :1].T, [0.0], selected=[0], randomization=None
    ),
    "holdout": lambda: pms.holdout(first_two, X, y, **SEED),
    "from_sklearn": lambda: pms.from_sklearn(Lasso(0.2).fit(X[:60], y[:60]), X, y, rows=range(60)),
}


@pytest.mark.parametrize("rule", RULES)
def test_round_trip(rule, tmp_path):
    if rule == "slope":
        pytest.importorskip("sortedl1")
    selection = RULES[rule]()
    selection.save(tmp_path / "selection.nc")
    loaded = pms.load(tmp_path / "selection.nc")
    record = selection._record
    if rule == "holdout":
        assert "first_two" in repr(loaded._record.call.arguments["selector"])
        record = replace(record, call=loaded._record.call)
    assert_same(loaded._record, record)
    assert repr(loaded) == repr(selection)

    method = "holdout" if rule == "holdout" else "exact"
    target = "full" if rule == "variable" else "selected"
    expected = selection.summary(method, target=target)
    assert expected.empty == (rule == "empty")
    pd.testing.assert_frame_equal(loaded.summary(method, target=target), expected, check_exact=True)
    unpickled = pickle.loads(pickle.dumps(selection))
    pd.testing.assert_frame_equal(unpickled.summary(method, target=target), expected, rtol=1e-10)


def test_monte_carlo_tables_and_the_design_are_the_same(tmp_path):
    selection = RULES["formula"]()
    selection.save(tmp_path / "selection.nc")
    loaded = pms.load(tmp_path / "selection.nc")
    pd.testing.assert_frame_equal(loaded.design, selection.design, check_exact=True)
    for method in ("sov", "mle"):
        pd.testing.assert_frame_equal(
            loaded.summary(method), selection.summary(method), check_exact=True
        )
