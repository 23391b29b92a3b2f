"""The partial likelihood, against its definition and against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import xarray as xr
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import LassoCV

import pm_selective as pms
from pm_selective.numerics.clusters import SharedWithinClusters, jackknife_gains

N, TIES = 60, ["efron", "breslow"]


def survival(n=N, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.standard_normal((n, 4)) + 2, columns=list("abcd"))
    time = np.ceil(12 * rng.exponential(np.exp(X["b"] - X["a"])))
    event = (rng.random(n) < 0.7) & (time > 1)
    return X, pd.DataFrame({"time": time, "event": event.astype(int)})


def loss(y, eta, weights, ties):
    """Minus the log partial likelihood, term by term."""
    (time, event), risk, total = y.T, weights * np.exp(eta), 0.0
    for moment in np.unique(time[event == 1]):
        dead = (time == moment) & (event == 1)
        for gone in np.arange(dead.sum()) / dead.sum() * (ties == "efron"):
            total += weights[dead].mean() * np.log(
                risk[time >= moment].sum() - gone * risk[dead].sum()
            )
        total -= weights[dead] @ eta[dead]
    return total


def slope(function, at, step=1e-5):
    return (
        np.array([function(at + d) - function(at - d) for d in step * np.eye(len(at))]) / 2 / step
    )


@pytest.mark.parametrize("ties", TIES)
def test_each_function_follows_from_the_loss(ties):
    rng, y = np.random.default_rng(1), survival()[1].to_numpy()
    weights, offset, fitted = rng.uniform(0.5, 2, N), *rng.standard_normal((2, N))
    likelihood, unit = pms.Cox(ties).bind(y, True, weights, offset), np.sqrt(weights)

    def plain(fitted):
        return loss(y, fitted / unit + offset, weights, ties)

    change = (likelihood.deviance(fitted) - likelihood.deviance(0 * fitted)).sum()
    assert change == pytest.approx(2 * (plain(fitted) - plain(0 * fitted)))
    np.testing.assert_allclose(likelihood.score(fitted), -slope(plain, fitted), atol=1e-7)
    information, X = likelihood.information(fitted), rng.standard_normal((N, 3))
    W, R = -slope(likelihood.score, fitted), information.root_times(np.eye(N))
    np.testing.assert_allclose(R.T @ R, W, atol=1e-7)
    np.testing.assert_allclose(information.colour(X), R.T @ X, atol=1e-10)
    np.testing.assert_allclose(R @ information.root_solve(R @ X), R @ X, atol=1e-10)
    np.testing.assert_allclose(information.whiten(R.T @ R @ X), R @ X, atol=1e-9)
    trace = slope(lambda at: np.sum(X * likelihood.information(at).times(X)), fitted)
    np.testing.assert_allclose(likelihood.information_slope(fitted, X), trace, atol=1e-6)
    scores = likelihood.row_scores(fitted, None, None, None)
    A = scores.influence(np.eye(N))
    np.testing.assert_allclose(A.sum(axis=0), likelihood.score(fitted), atol=1e-10)
    np.testing.assert_allclose(scores.covariation(X), A.T @ X, atol=1e-10)


def test_the_root_of_noise_within_clusters():
    rng = np.random.default_rng(0)
    shared, clusters = rng.standard_normal(12), rng.permutation(np.arange(12) % 5)
    noise = SharedWithinClusters(shared, clusters)
    root = noise.colour(np.eye(12))
    expected = np.eye(12) + np.outer(shared, shared) * (clusters == clusters[:, None])
    np.testing.assert_allclose(root @ root.T, expected, atol=1e-12)
    np.testing.assert_allclose(noise.whiten(root), np.eye(12), atol=1e-12)


@pytest.mark.parametrize("ties", TIES)
def test_the_naive_fit_is_statsmodels(ties):
    X, y = survival(150)
    offset = np.random.default_rng(0).normal(0, 0.3, 150)
    selection = pms.lasso(X, y, family=pms.Cox(ties), offset=offset, random_seed=0)
    model = sm.PHReg(y["time"], X, y["event"], offset=offset, ties=ties).fit()
    table = selection.summary("naive", target=list(X))
    np.testing.assert_allclose(table["naive_estimate"], model.params, rtol=1e-6)
    np.testing.assert_allclose(table["naive_std_error"], model.bse, rtol=1e-6)


def test_the_gain_of_a_cluster_is_the_jackknifes_for_a_mean():
    clusters, errors = np.repeat([0, 1, 2], [2, 3, 5]), np.arange(10.0)[:, None] - 4.5
    gains = jackknife_gains(errors, np.full((10, 1), 0.1**0.5), clusters)
    np.testing.assert_allclose(gains, np.repeat([10 / 8, 10 / 7, 10 / 5], [2, 3, 5]))


def test_the_cluster_sandwich_lies_between_the_derivative_in_the_weights_and_the_jackknife():
    X, y = survival(120)
    clusters, shared = np.arange(120) // 4, {"family": pms.Cox("breslow"), "randomization": None}

    def estimate(weights):
        selection = pms.lasso(X, y, sample_weight=weights[clusters], **shared)
        return selection.summary("naive", target=list(X))["naive_estimate"].to_numpy()

    table = pms.lasso(X, y, clusters=clusters, **shared).summary("naive", target=list(X))
    plain = np.linalg.norm(slope(estimate, np.ones(30), 1e-4), axis=0)
    fits = [sm.PHReg(y["time"][k], X[k], y["event"][k]).fit() for k in clusters != np.c_[0:30]]
    jackknife = np.linalg.norm([each.params - estimate(np.ones(30)) for each in fits], axis=0)
    np.testing.assert_array_less(1.02 * plain, table["naive_std_error"])
    np.testing.assert_array_less(table["naive_std_error"], jackknife)


def test_every_form_of_the_response_gives_the_same(tmp_path):
    X, y = survival()
    structured = np.array(list(zip(y["event"], y["time"], strict=True)), "?,f8")
    forms = [
        (X, y.to_numpy()),
        (X, structured),
        (X, (y["time"], y["event"] == 1)),
        (X.join(y), ("time", "event")),
        (X.join(y), "Surv(time, event) ~ ."),
        (X.join(y + 1), "Surv(time, event == 2) ~ a + b + c + d"),
    ]
    shared = {"family": pms.Cox("breslow"), "random_seed": 0}
    pms.lasso(X, y, **shared).save(tmp_path / "cox.nc")
    expected = pms.load(tmp_path / "cox.nc").summary("exact")
    assert len(expected)
    for form in forms:
        np.testing.assert_allclose(pms.lasso(*form, **shared).summary("exact"), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y.assign(time=y["time"] - 2), "negative"),
        (lambda y: y.assign(event=y["event"] + 1), "codes other than 0 and 1"),
        (lambda y: y[["event", "time"]], "in that order"),
        (lambda y: y.assign(event=0), "no events"),
        (lambda y: y.assign(event=np.where(y["event"], "dead", "alive")), "as 1 and 0"),
        (lambda y: y["time"], "two columns"),
    ],
)
def test_a_bad_response_is_named(change, message):
    X, y = survival()
    with pytest.raises(ValueError, match=message):
        pms.lasso(X, change(y), family="cox")


@pytest.mark.parametrize("randomization", [pms.GradientNoise(), pms.Split(), pms.ResidualNoise()])
def test_the_methods_agree_where_the_signal_is_strong(randomization):
    X, y = survival(600)
    shared = {"family": "cox", "randomization": randomization, "random_seed": 0}
    for selection in (pms.lasso(X, y, **shared), pms.screen(X, y, top=2, **shared)):
        assert selection.selected[:2] == ["a", "b"]
        for method in ("sov", "exact", "mle", "approx_mle", "holdout"):
            table = selection.summary(method).loc[["a", "b"]]
            assert np.all(abs(table["estimate"] - [1, -1]) < table["upper"] - table["lower"])


@pytest.mark.filterwarnings("error::pm_selective.SelectiveWarning")
@pytest.mark.parametrize("y", [("time", "CNSR"), "Surv(time, CNSR) ~ ."])
def test_an_event_named_as_censoring_draws_a_warning(y):
    X, times = survival()
    table = X.assign(time=times["time"], CNSR=1 - times["event"])
    with pytest.warns(pms.SelectiveWarning, match=r"Surv\(time, CNSR == 0\)"):
        pms.lasso(table, y, family="cox")
    cured = pms.lasso(table, "Surv(time, CNSR == 0) ~ .", family="cox")
    np.testing.assert_array_equal(cured._record.data.response, times)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("ending", ["", " - 1", " + 1"])
def test_a_formula_may_say_what_it_likes_of_the_intercept(ending, intercept):
    X, y = survival()
    table, formula = X.join(y).assign(k=["u", "v"] * 30), f"Surv(time, event) ~ a + k{ending}"
    selection = pms.lasso(table, formula, family="cox", intercept=intercept)
    assert selection._record.data.names == ("a", "k[T.v]")


def test_times_come_as_a_dataset():
    X, y = survival()
    selection = pms.lasso(X, xr.Dataset.from_dataframe(y), family="cox")
    np.testing.assert_array_equal(selection._record.data.response, y)


def test_mistakes_with_times_name_their_cure():
    X, y = survival()
    table = X.join(y).assign(status=np.where(y["event"], "dead", "alive"))
    for response in (y, y.to_records(index=False), ("time", "event"), "Surv(time, event) ~ a"):
        with pytest.raises(ValueError, match='pass family="cox"'):
            pms.lasso(table, response)
    for left, cure in (("time, status", "status == 'dead'"), ("b, time, event", "late entries")):
        with pytest.raises(ValueError, match=cure):
            pms.lasso(table, f"Surv({left}) ~ a", family="cox")
    with pytest.raises(ValueError, match="groups holds the response"):
        pms.lasso(X, y, family="cox", randomization=pms.Split(groups=y["event"]))
    pms.lasso(X, y, family="cox", randomization=pms.Split(strata=y["event"]), random_seed=1)


@pytest.mark.parametrize("rule", [pms.holdout, pms.select])
@pytest.mark.parametrize("selector", [LassoCV(), SelectKBest(f_regression, k=2)])
def test_a_regressor_is_pointed_to_a_selector_for_survival(rule, selector):
    with pytest.raises(pms.UnsupportedError, match="could not be fitted to survival times"):
        rule(selector, *survival(), family="cox")
