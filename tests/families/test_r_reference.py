"""Weights, offsets, penalty factors and Cox's model, against glmnet, glm, coxph and R's tables."""

import json

import numpy as np
import pandas as pd
import pytest

import pm_selective as pms
from tests.support import shared_file

PLAIN = {"randomization": None, "standardize": False}


def reference(name):
    result = json.loads(shared_file(f"reference/r/{name}.json").read_text(encoding="utf-8"))
    return result, pd.read_csv(shared_file(f"reference/r/{result['data']}"))


def weighted(kind, **arguments):
    result, data = reference(f"weighted_sim_a.{kind}")
    selection = pms.lasso(
        data.filter(regex=r"^x\d"),
        data[result["response"]],
        penalty=result["lambda_glmnet"],
        penalty_weights=result["penalty_factor_rescaled"],
        sample_weight=data["weight"] if result["uses_weight"] else None,
        offset=data["offset"] if result["uses_offset"] else None,
        **PLAIN,
        **arguments,
    )
    assert selection.selected == support(result["glmnet_coefficients"])
    return result, selection


def support(coefficients):
    return [name for name, value in coefficients.items() if value and name != "Intercept"]


@pytest.mark.parametrize("kind", ["weights", "offset", "penalty_factor", "all_three"])
def test_the_gaussian_tables(kind):
    result, selection = weighted(f"gaussian_{kind}", sigma=1.0)
    expected = [
        [row["estimate"], row["sd"], *map(row["accurate"].get, ("lower", "upper", "p_two_sided"))]
        for row in result["rows"]
    ]
    columns = ["naive_estimate", "naive_std_error", "lower", "upper", "p_value"]
    np.testing.assert_allclose(selection.summary(level=0.9)[columns], expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore:The counts in y vary")
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_selected_set_and_the_refit(family):
    result, selection = weighted(f"{family}_fit", family=family)
    expected = pd.DataFrame(result["refit"]).T.loc[selection.selected]
    table = selection.summary("naive")[["naive_estimate", "naive_std_error"]]
    np.testing.assert_allclose(table, expected, rtol=1e-5)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("name", ["veteran", "survival_sim_a"])
def test_cox(name, ties):
    result, data = reference(f"{name}.cox")
    family, recomputed = pms.Cox(ties), result["recomputed"][ties]
    selection = pms.lasso(
        data, ("time", "status"), family=family, penalty=result["lambda_glmnet"], **PLAIN
    )
    assert selection.selected == support(recomputed["lasso_coefficients"])
    refit = pd.Series(result[f"refit_{ties}"])[selection.selected]
    table = selection.summary(level=0.9)
    np.testing.assert_allclose(table["naive_estimate"], refit, rtol=1e-6)
