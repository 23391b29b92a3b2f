"""The penalized fit itself, in the data's units."""

import numpy as np
import pytest
from sklearn.linear_model import Lasso

import pm_selective as pms
from tests.families.test_r_reference import weighted
from tests.support import weak_data


@pytest.mark.parametrize("kind", ["none", "noise", "split"])
def test_they_are_scikit_learns_on_what_the_rule_saw(kind):
    X, y = weak_data()
    X, y, rng = X * np.arange(1, 13) + 3, y + 10, np.random.default_rng(0)
    weights, draw, rows = rng.uniform(1, 3, 60), rng.standard_normal(60), np.arange(60) % 4 > 0
    used = {"noise": pms.ResponseNoise(0.8, draw=draw), "split": pms.Split(rows=rows)}.get(kind)
    selection = pms.lasso(X, y, penalty=0.1, sigma=1.0, sample_weight=weights, randomization=used)

    scale = np.sqrt(np.diag(np.cov(X.T, aweights=weights, ddof=0)))
    seen = y + (kind == "noise") * 0.5 * draw / np.sqrt(weights)
    rows = rows if kind == "split" else slice(None)
    fit = Lasso(0.1, tol=1e-13).fit(X[rows] / scale, seen[rows], weights[rows])
    found = selection.lasso_coefficients.reindex(range(12), fill_value=0.0)
    np.testing.assert_allclose(found, fit.coef_ / scale, atol=1e-8)
    assert selection._record.details["intercept"] == pytest.approx(fit.intercept_)


@pytest.mark.filterwarnings("ignore:.*overdispersion")
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_they_are_glmnets(family):
    result, selection = weighted(f"{family}_fit", family=family)
    found = {**selection.lasso_coefficients, "Intercept": selection._record.details["intercept"]}
    expected = {name: value for name, value in result["glmnet_coefficients"].items() if value}
    assert found == pytest.approx(expected, abs=1e-6)


def test_other_rules_have_none():
    assert pms.stepwise(*weak_data()).lasso_coefficients is None
