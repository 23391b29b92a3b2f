"""New rows are coded as the fit's were, and their means come from the adjusted estimates."""

import pickle
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from scipy import special

import pm_selective as pms
from pm_selective.data.formula.terms import is_plain
from tests.released import cases
from tests.support import correlated_design, projection, weak_data, weak_mean

X, y = weak_data(n=150, strength=5.0)
rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "a": 50 + 10 * X[:, 0],
        "site": rng.choice(["west", "east", "north"], 150),
        "b": np.exp(X[:, 3]),
        "grade": rng.integers(1, 4, 150),
        "y": y,
    },
    index=np.arange(150) * 2,
)
COUNTS = DATA.assign(y=rng.poisson(np.exp(0.5 * X[:, 0]) * DATA["b"]))
FORMULA = "y ~ bs(a, df=4) + scale(b):site + C(grade, contr.sum) + np.log(b) + I(site == 'east')"


def everything(data, response, **arguments):
    return pms.lasso(data, response, penalty=0.0, random_seed=1, **arguments)


@cache
def plain():
    return everything(DATA, "y")


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("response", ["y", FORMULA])
def test_a_few_rows_are_coded_as_they_were_among_all(response, intercept, tmp_path):
    selection = everything(DATA, response, intercept=intercept)
    selection.save(tmp_path / "s.nc")
    few = DATA[DATA["site"] == "west"].iloc[:3, -2::-1]
    for each in (selection, pms.load(tmp_path / "s.nc"), pickle.loads(pickle.dumps(selection))):
        pd.testing.assert_frame_equal(each.transform(few), selection.design.loc[few.index])
    np.testing.assert_allclose(selection.transform(few.iloc[0]), selection.transform(few)[:1])
    other = pl.DataFrame(few.astype({"grade": float}).to_dict("list"))
    np.testing.assert_allclose(selection.transform(other), selection.transform(few))


def test_new_values_get_the_scale_of_the_fit():
    selection = everything(DATA, "y ~ scale(a) + b:site")
    found = selection.transform({"a": [0.0], "b": [7.0], "site": ["north"]}).iloc[0]
    wanted = [-DATA["a"].mean() / DATA["a"].std(), 0, 7, 0]
    np.testing.assert_allclose(found, wanted)


@pytest.mark.parametrize("response", ["y", "y ~ a + site + np.log(b) + C(grade)"])
def test_bad_rows_are_named(response):
    selection = everything(DATA, response)
    for new, message in [
        (DATA.drop(columns="b"), "no column 'b'"),
        (DATA.assign(site="south"), "'site'.*did not see: 'south'"),
        (DATA.assign(a=DATA["a"].mask(DATA.index == 4)), "'a'.*missing.*rows 4"),
        (DATA.assign(site=DATA["site"].mask(DATA.index == 6)), "'site'.*missing.*rows 6"),
        (DATA.assign(a="old"), "'a'.*text"),
        (np.ones(4), "X_new has (1 columns|no column)"),
    ]:
        with pytest.raises(ValueError, match=message):
            selection.predict(new)


def test_what_a_formula_cannot_code_is_refused():
    for term, new, message in [
        ("C(grade)", {"grade": 7}, "'grade'.*did not see: 7"),
        ("np.log(b)", {"b": -1.0}, r"'np.log\(b\)'.*missing"),
        ("bs(a, df=4)", {"a": 0.0}, "'a'.*extrapolation"),
        ("I(a - a.mean())", {"a": 0.0}, "depend on the other rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            everything(DATA, f"y ~ {term}").transform(DATA[:2].assign(**new))
    cured = everything(DATA, 'y ~ bs(a, df=4, extrapolation="extend")')
    assert np.isfinite(cured.predict({"a": [0.0]})).all()


def test_a_file_holds_constants_but_no_code(tmp_path):
    knots = [45.0, 55.0]

    def squash(values):
        return np.tanh(values / knots[0])

    everything_but = {"penalty": 0.0, "random_seed": 1}
    spline = pms.lasso(DATA, "y ~ bs(a, knots=knots)", **everything_but)
    own = pms.lasso(DATA, "y ~ squash(b)", **everything_but)
    spline.save(tmp_path / "spline.nc")
    np.testing.assert_allclose(
        pms.load(tmp_path / "spline.nc").transform(DATA), spline.transform(DATA)
    )
    np.testing.assert_allclose(pickle.loads(pickle.dumps(own)).transform(DATA), own.design)
    with pytest.warns(pms.SelectiveWarning, match=r"squash\(b\)"):
        own.save(tmp_path / "own.nc")
    with pytest.raises(pms.UnsupportedError, match="loaded from a file"):
        pms.load(tmp_path / "own.nc").predict(DATA)
    knots[0] = 1.0
    with pytest.raises(pms.UnsupportedError, match="no longer give"):
        own.transform(DATA)


def test_only_arithmetic_is_evaluated_from_a_file():
    assert is_plain("np.sqrt(`a b` ** 2) * (c > 1)", ["a b", "c"])
    for code in ("print(c)", "np.load(c)", "c.to_csv()", "c.__class__", "scale(c, '\"')"):
        assert not is_plain(code, ["c"])


def test_files_of_the_first_release():
    loaded, rows = pms.load(cases.FOLDER / "files" / "estimated.nc"), cases.data()[0]
    fresh = cases.CALLS["estimated"]()
    np.testing.assert_allclose(
        loaded.predict(rows, method="naive"),
        fresh.predict(rows, method="naive"),
    )
    record = plain()._record
    old = pms.Selection(replace(record, data=replace(record.data, encoding=None)))
    with pytest.raises(ValueError, match=r"site\[T.north\].*release 0.1.0"):
        old.predict(DATA)
    np.testing.assert_allclose(old.predict(old.design), plain().predict(DATA))


def test_predictions_have_the_slopes_of_the_table():
    selection = pms.lasso(X + 5, y, penalty=0.1, random_seed=1)
    new = np.random.default_rng(1).normal(5, 1, (4, 12))
    centred = (new - 5 - X.mean(axis=0))[:, selection.selected]
    wanted = y.mean() + centred @ selection.summary()["estimate"]
    np.testing.assert_allclose(selection.predict(new), wanted, atol=1e-6)
    table = selection.predict(new[[0, 1, 0]], level=0.8)
    contrasts = pd.DataFrame(new[:2])[selection.selected].assign(Intercept=1.0)
    ends = selection.summary(target=contrasts, level=0.8)[["lower", "upper"]].iloc[[0, 1, 0]]
    np.testing.assert_allclose(table[["lower", "upper"]], ends)
    np.testing.assert_allclose(table["estimate"], wanted[[0, 1, 0]], atol=1e-6)
    nothing = pms.lasso(X, y, penalty=100.0, sigma=1.0, random_seed=1).predict(new, level=0.95)
    np.testing.assert_allclose(
        nothing.iloc[0], y.mean() + np.array([0, -1, 1]) * 0.16003, atol=1e-5
    )


@pytest.mark.parametrize("randomization", [None, pms.ResponseNoise()], ids=["none", "noise"])
def test_a_file_predicts_without_the_selector(randomization, tmp_path):
    def strongest(X, y):
        return np.argsort(-np.abs(X.T @ (y - y.mean())))[:2]

    selection = pms.select(strongest, X, y + 5, randomization=randomization, random_seed=0)
    selection.save(tmp_path / "selection.nc")
    centred = selection.design - selection.design.mean()
    expected = y.mean() + 5 + centred @ selection.summary()["estimate"]
    for each in (selection, pms.load(tmp_path / "selection.nc")):
        np.testing.assert_allclose(each.predict(X), expected)


def test_offsets_agree_with_statsmodels():
    columns, logs = ["a", "grade"], np.log(COUNTS["b"])
    exog, data = sm.add_constant(COUNTS[columns]), COUNTS.assign(logs=logs)
    fit = sm.GLM(COUNTS["y"], exog, sm.families.Poisson(), offset=logs).fit()
    wanted = fit.get_prediction(exog[:5], offset=logs[:5]).summary_frame(alpha=0.1)
    wanted = wanted.drop(columns="mean_se")
    by_values = everything(data[columns], data["y"], family="poisson", offset=logs)
    by_name = everything(data[[*columns, "y", "logs"]], "y", family="poisson", offset="logs")
    by_term = everything(data, "y ~ a + grade + offset(log(b))", family="poisson")
    for selection, offset in ((by_values, logs[:5]), (by_name, None), (by_term, None)):
        found = selection.predict(data[:5], 0.9, offset=offset, method="naive")
        np.testing.assert_allclose(found, wanted, rtol=1e-5)
    rates = by_name.predict(data[columns], offset=0)
    np.testing.assert_allclose(rates * data["b"], by_name.predict(data))
    for selection, offset, message in [
        (by_values, None, "pass offset="),
        (by_name, None, "the column 'logs'"),
        (by_values, logs[::-1], "index of offset"),
        (by_term, 0.0, "takes none"),
    ]:
        with pytest.raises(ValueError, match=message):
            selection.predict(COUNTS, offset=offset)


def test_trials_give_probabilities_and_survival_relative_hazards():
    Z, successes = X[:, :2] + 3, np.random.default_rng(2).binomial(5, special.expit(X[:, 0]))
    fit = sm.GLM(np.c_[successes, 5 - successes], sm.add_constant(Z), sm.families.Binomial()).fit()
    selection = everything(Z, successes, family="binomial", trials=np.full(150, 5))
    np.testing.assert_allclose(selection.predict(Z, method="naive"), fit.predict(), rtol=1e-5)
    cox, centred = sm.PHReg(np.exp(-y), Z).fit(), Z[:3] - Z.mean(axis=0)
    errors = np.sqrt(np.diag(centred @ cox.cov_params() @ centred.T))
    wanted = np.exp((centred @ cox.params)[:, None] + np.outer(errors, [0, -1.959964, 1.959964]))
    selection = everything(Z, np.c_[np.exp(-y), np.ones(150)], family="cox")
    np.testing.assert_allclose(selection.predict(Z[:3], 0.95, method="naive"), wanted, rtol=1e-4)


def test_a_feature_that_only_just_passed_draws_a_warning():
    column = X[:, :1] / X[:, 0].std()
    largest = abs(np.mean(column[:, 0] * (y - y.mean())))
    selection = pms.lasso(column, y, penalty=0.999 * largest, sigma=1.0, randomization=None)
    with pytest.warns(pms.SelectiveWarning, match="predictions from them will be poor"):
        selection.predict(column)
    refit = np.polyval(np.polyfit(column[:, 0], y, 1), column[:, 0])
    np.testing.assert_allclose(selection.predict(column, method="naive"), refit)


def test_what_cannot_predict_says_so():
    statistics = pms.SufficientStatistics.from_data(X, y)
    for selection, message in [
        (pms.winners(y, std_errors=1.0, top=1), "no features"),
        (pms.lasso(X, y, randomization=None, condition_on="variable"), "full model"),
        (pms.lasso(statistics, random_seed=1), "sufficient statistics"),
    ]:
        with pytest.raises(pms.UnsupportedError, match=message):
            selection.predict(X)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pm_selective.SelectiveWarning")
def test_the_intervals_cover_the_projected_mean():
    features, rng = correlated_design(60, 12) + 2.0, np.random.default_rng(5)
    mean, hits = weak_mean(features), {"auto": [], "naive": []}
    for _ in range(300):
        response = mean + rng.standard_normal(60)
        selection = pms.lasso(features, response, penalty=0.2, sigma=1.0, random_seed=rng)
        columns, new = selection.selected, np.full((1, 12), 2.0)
        new[0, columns] += 2 * selection.signs  # where the selection's bias adds up
        centred = new[0, columns] - features[:, columns].mean(axis=0)
        truth = mean.mean() + centred @ projection(features, mean, columns)
        for method, found in hits.items():
            _, lower, upper = selection.predict(new, 0.8, method=method).iloc[0]
            found.append((truth < lower, truth > upper))
    assert np.all(np.abs(np.mean(hits["auto"], axis=0) - 0.1) < 3 * np.sqrt(0.09 / 300))
    assert np.mean(hits["naive"], axis=0)[0] > 0.25
