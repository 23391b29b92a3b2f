"""The Huber loss of docs/architecture.md has the sandwich of an M-estimator."""

import re

import numpy as np
import pytest
from scipy import optimize

import pm_selective as pms
from tests.support import ROOT, correlated_design

(BLOCK,) = re.findall(
    r"```python\n(.*?)\nrng", (ROOT / "docs/architecture.md").read_text("utf-8"), re.S
)
exec(BLOCK, NAMES := {})
HUBER = NAMES["Huber"]()


def data(seed, n=200):
    X = correlated_design(n, 6, seed=seed)
    errors = np.random.default_rng([seed, 1]).standard_t(2, n) * (0.5 + np.abs(X[:, 1]))
    return X, 5 + X[:, 0] - 0.5 * X[:, 3] + errors


@pytest.mark.parametrize("clusters", [None, np.arange(200) // 4])
def test_the_bread_is_the_curvature(clusters):
    X, y = data(0)
    selection = pms.lasso(
        X, y, family=HUBER, covariance="sandwich", clusters=clusters, randomization=None
    )
    Z = np.column_stack([X[:, selection.selected], np.ones(len(y))])
    fit = optimize.least_squares(
        lambda b: y - Z @ b, np.zeros(Z.shape[1]), loss="huber", f_scale=1.345, ftol=1e-15
    ).x
    inside, scores = np.abs(y - Z @ fit) < 1.345, np.clip(y - Z @ fit, -1.345, 1.345)
    labels, changes = np.arange(len(y)) if clusters is None else clusters, []
    for label in np.unique(labels):  # one Newton step towards the fit without these rows
        own, rest = labels == label, inside & (labels != label)
        changes.append(np.linalg.solve(Z[rest].T @ Z[rest], Z[own].T @ scores[own]))
    table = selection.summary("exact")
    assert len(table) >= 2
    np.testing.assert_allclose(table["naive_estimate"], fit[:-1], rtol=1e-4)
    expected = np.linalg.norm(changes, axis=0)[:-1]
    np.testing.assert_allclose(table["naive_std_error"], expected, rtol=1e-4)


def test_a_family_without_a_listed_name_is_not_saved(tmp_path):
    selection = pms.lasso(*data(0), family=HUBER, random_seed=0)
    with pytest.raises((TypeError, ValueError), match="family"):
        selection.save(tmp_path / "own.nc")
