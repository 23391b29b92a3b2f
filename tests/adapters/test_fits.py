"""The readers of statsmodels, lifelines and posteriors, against what those report themselves."""

import numpy as np
import pandas as pd
import pytest

import pm_selective as pms

sm = pytest.importorskip("statsmodels.api")
smf = sm.formula
from_fit = pms.Estimates.from_fit
pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")

N, TERMS = 600, "a + b + c + C(site)"
COLUMNS = ["C(site)[T.v]", "C(site)[T.w]", "a", "b", "c"]


def make_frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((N, 3)) + 1, columns=list("abc"))
    frame = frame.assign(site=rng.choice(list("uvw"), N), g=np.arange(N) // 15, h=np.arange(N) % 31)
    eta = 0.6 * frame["a"] - 0.5 * frame["b"]
    return frame.assign(
        y=eta + (1 + frame["a"].abs()) * rng.standard_normal(N) + rng.normal(size=40)[frame["g"]],
        hit=(eta + rng.logistic(size=N) > 0).astype(int),
        grade=np.digitize(eta + rng.logistic(size=N), [-1, 1]),
        count=rng.negative_binomial(3, 3 / (3 + np.exp(1 + eta / 2))) * (rng.random(N) < 0.8),
        time=rng.exponential(np.exp(-eta)),
        event=rng.random(N) < 0.8,
        entry=0.0,
    )


FRAME = make_frame()
X = pd.get_dummies(FRAME["site"], dtype=float).iloc[:, 1:].join(FRAME[list("abc")])
X = X.set_axis(COLUMNS, axis=1)
OLS = smf.ols(f"y ~ {TERMS}", FRAME)


def clustered(*ways):
    return {"cov_type": "cluster", "cov_kwds": {"groups": FRAME[list(ways)].to_numpy().squeeze()}}


def ordered():
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    return OrderedModel(FRAME["grade"], X, distr="logit").fit(method="bfgs", disp=0)


def inflated():
    model = sm.ZeroInflatedPoisson(FRAME["count"], sm.add_constant(X))
    return model.fit(disp=0, maxiter=500)


# Each has its fit, its degrees of freedom, and what its coefficients are.
FITS = {
    "ols": (OLS.fit, N - 6, "coefficient"),
    "wls": (smf.wls(f"y ~ {TERMS}", FRAME, weights=1 + FRAME["h"]).fit, N - 6, "coefficient"),
    "hc3": (lambda: OLS.fit(cov_type="HC3"), N - 6, "coefficient"),
    "cluster": (lambda: OLS.fit(**clustered("g")), 39, "coefficient"),
    "two ways": (lambda: OLS.fit(**clustered("g", "h")), 30, "coefficient"),
    "hac": (lambda: OLS.fit(cov_type="HAC", cov_kwds={"maxlags": 1}), N / 1.5, "coefficient"),
    "gamma": (
        smf.glm(f"time ~ {TERMS}", FRAME, family=sm.families.Gamma(sm.families.links.Log())).fit,
        N - 6,
        "log mean ratio",
    ),
    "logit": (lambda: smf.logit(f"hit ~ {TERMS}", FRAME).fit(disp=0), None, "log odds ratio"),
    "probit": (lambda: smf.probit(f"hit ~ {TERMS}", FRAME).fit(disp=0), None, "coefficient"),
    "poisson": (
        lambda: smf.poisson(f"count ~ {TERMS}", FRAME).fit(disp=0, **clustered("g")),
        39,
        "log rate ratio",
    ),
    "negative binomial": (
        lambda: smf.negativebinomial(f"count ~ {TERMS}", FRAME).fit(disp=0),
        None,
        "log rate ratio",
    ),
    "zero-inflated": (inflated, None, "log rate ratio"),
    "ordered": (ordered, None, "log odds ratio"),
    "quantile": (lambda: smf.quantreg(f"y ~ {TERMS}", FRAME).fit(0.7), N - 6, "coefficient"),
    "robust": (smf.rlm(f"y ~ {TERMS}", FRAME).fit, N - 6, "coefficient"),
    "mixed": (smf.mixedlm(f"y ~ {TERMS}", FRAME, groups="g").fit, N - 45, "coefficient"),
    "gee": (
        smf.gee(f"hit ~ {TERMS}", "g", FRAME, family=sm.families.Binomial()).fit,
        39,
        "log odds ratio",
    ),
    "hazard": (
        lambda: sm.PHReg(FRAME["time"], X, FRAME["event"]).fit(groups=FRAME["g"]),
        39,
        "log hazard ratio",
    ),
}


def assert_proportional(first, second, tolerance=1e-6):
    first, second = np.asarray(first), np.asarray(second)
    np.testing.assert_allclose(first / first[0, 0], second / second[0, 0], atol=tolerance)


@pytest.mark.parametrize("name", FITS)
def test_statsmodels_own_numbers_are_read(name):
    fitted, freedom, quantity = FITS[name]
    fit = fitted()
    estimates = from_fit(fit)
    assert estimates.names == COLUMNS
    places = [list(fit.model.data.param_names).index(column) for column in COLUMNS]
    np.testing.assert_allclose(estimates.estimate, np.asarray(fit.params)[places])
    np.testing.assert_allclose(np.diag(estimates.cov) ** 0.5, np.asarray(fit.bse)[places])
    assert estimates.degrees_of_freedom == pytest.approx(freedom)
    table = pms.lasso(fit, random_seed=0).summary("exact")
    assert table.attrs["quantity"] == quantity
    assert table.attrs["n_rows"] == N


@pytest.mark.parametrize("name", ["ols", "hc3", "cluster", "hac", "quantile", "robust"])
def test_the_bread_is_not_the_sandwich(name):
    assert_proportional(from_fit(FITS[name][0]()).information, X.cov())


@pytest.mark.parametrize(
    ("name", "plain"),
    [
        ("poisson", lambda: smf.poisson(f"count ~ {TERMS}", FRAME).fit(disp=0)),
        ("gee", FITS["logit"][0]),
        ("hazard", sm.PHReg(FRAME["time"], X, FRAME["event"]).fit),
    ],
)
def test_the_bread_of_a_likelihood_is_its_information(name, plain):
    inverse = np.linalg.inv(from_fit(plain()).cov)
    assert_proportional(from_fit(FITS[name][0]()).information, inverse, 1e-4)


def test_the_projection_of_least_squares_is_the_refit_with_the_other_parameters():
    estimates = from_fit(OLS.fit(cov_type="HC3"), features=["a", "C(site)", "b"])
    assert estimates.names == ["a", *COLUMNS[:2], "b"]
    refit = smf.ols("y ~ a + b + c", FRAME).fit()
    np.testing.assert_allclose(estimates.without("C(site)").estimate, refit.params[["a", "b"]])
    table = pms.lasso(estimates, keep="C(site)", penalty=50.0, random_seed=0).summary("exact")
    refit = smf.ols("y ~ C(site) + c", FRAME).fit()
    np.testing.assert_allclose(table["naive_estimate"], refit.params[COLUMNS[:2]])


def test_a_multinomial_model_has_a_coefficient_for_each_class_and_a_term_for_each_column():
    fit = smf.mnlogit("grade ~ a + b + c", FRAME).fit(disp=0)
    estimates = from_fit(fit)
    assert estimates.names == ["a[1]", "b[1]", "c[1]", "a[2]", "b[2]", "c[2]"]
    assert estimates.estimate["b[2]"] == fit.params.loc["b", 1]
    assert estimates.p_values["b[2]"] == pytest.approx(fit.pvalues.loc["b", 1])
    assert list(pms.group_lasso(fit, random_seed=0).group_tests().index) == ["a", "b"]


def test_a_column_between_groups_has_the_groups_degrees_of_freedom():
    fit = smf.mixedlm("y ~ a + I(g % 2)", FRAME, groups="g").fit()
    assert from_fit(fit).degrees_of_freedom == 38


def test_fixed_effects_that_are_no_candidates_raise_no_doubt():
    fit = smf.ols("y ~ a + b + C(g)", FRAME).fit(**clustered("g"))
    table = pms.lasso(from_fit(fit, ["a", "b"]), random_seed=0).summary("exact")
    assert list(table.index) == ["a", "b"]
    assert not table.attrs["notes"]


def test_rubins_rules():
    rng = np.random.default_rng(1)
    frames = [FRAME.assign(a=FRAME["a"] + rng.standard_normal(N)) for _ in range(4)]
    fits = [smf.ols("y ~ a", frame).fit() for frame in frames]
    values, within = [fit.params["a"] for fit in fits], np.mean([f.bse["a"] ** 2 for f in fits])
    total = within + 1.25 * np.var(values, ddof=1)
    old, observed = 3 / (1 - within / total) ** 2, 599 / 601 * 598 * within / total
    estimates = from_fit(fits)
    assert estimates.estimate.item() == pytest.approx(np.mean(values))
    assert estimates.cov.loc["a", "a"] == pytest.approx(total)
    assert estimates.degrees_of_freedom == pytest.approx(old * observed / (old + observed))
    with pytest.raises(ValueError, match="same model"):
        from_fit([fits[0], OLS.fit()])


LOGIT = smf.logit(f"hit ~ {TERMS}", FRAME)
BINOMIAL = sm.families.Binomial()
REFUSED = {
    "penalized": [
        lambda: OLS.fit_regularized(alpha=0.1),
        lambda: OLS.fit_regularized(alpha=0.1, refit=True),
        lambda: LOGIT.fit_regularized(alpha=0.01, disp=0),
        lambda: smf.glm("hit ~ a + b", FRAME, family=BINOMIAL).fit_constrained("a = b"),
        # From arrays, since this method of statsmodels fails on the labels of pandas 3.
        lambda: sm.MixedLM(OLS.endog, OLS.exog, FRAME["g"].to_numpy()).fit_regularized(
            alpha=1.0, maxit=1
        ),
        lambda: smf.gee("y ~ a + b", "g", FRAME).fit_regularized(0.01),
    ],
    "did not converge": [
        lambda: LOGIT.fit(maxiter=1, disp=0),
        lambda: smf.glm("hit ~ a", FRAME, family=BINOMIAL).fit(maxiter=1),
        lambda: smf.quantreg("y ~ a", FRAME).fit(0.9, max_iter=3),
        lambda: smf.rlm("time ~ a", FRAME).fit(maxiter=2),
        lambda: smf.glm("hit ~ a + I(hit * (h < 9))", FRAME, family=BINOMIAL).fit(),
    ],
    "collinear": [smf.ols("y ~ a + b + I(a + b)", FRAME).fit],
    "no candidates": [smf.ols("y ~ 1", FRAME).fit],
    "not fitted": [lambda: OLS],
    "statsmodels or lifelines": [lambda: FRAME],
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("words", "fit"), [(k, fit) for k in REFUSED for fit in REFUSED[k]])
def test_refusals(words, fit):
    fit = fit()
    with pytest.raises((ValueError, TypeError), match=words):
        from_fit(fit)


@pytest.mark.parametrize(
    ("words", "fit"),
    [
        ("events for 6", lambda: smf.logit(f"hit ~ {TERMS}", FRAME[:50]).fit(disp=0)),
        ("rows beyond", lambda: smf.quantreg(f"y ~ {TERMS}", FRAME).fit(0.97)),
        ("12 clusters", lambda: OLS.fit(cov_type="cluster", cov_kwds={"groups": FRAME["g"] % 12})),
        (
            "own errors",
            lambda: OLS.fit(cov_type="cluster", cov_kwds={"groups": FRAME["g"].clip(0, 20)}),
        ),
        ("6 degrees", smf.ols("y ~ a + b + c", FRAME[:10]).fit),
        ("HAC", lambda: OLS.fit(cov_type="HAC", cov_kwds={"maxlags": 100})),
    ],
)
@pytest.mark.filterwarnings("ignore:The covariance has only 9")
def test_too_little_for_the_columns_is_warned_of_and_noted(words, fit):
    estimates = from_fit(fit())
    with pytest.warns(pms.SelectiveWarning, match=words):
        selection = pms.lasso(estimates, random_seed=0)
    assert words in " ".join(selection.summary("exact").attrs["notes"])


@pytest.mark.parametrize(
    "call",
    [
        lambda: pms.lasso(X, FRAME["time"], family="gamma"),
        lambda: pms.lasso(X, FRAME["y"], covariance="HAC"),
        lambda: pms.lasso(X, FRAME["y"], clusters=FRAME[["g", "h"]]),
        lambda: pms.lasso("y ~ a", FRAME, clusters=["g", "h"]),
        lambda: pms.lasso("y ~ a + (1 | g)", FRAME),
        lambda: pms.lasso(X, FRAME["grade"], family="binomial"),
        lambda: pms.lar(X, FRAME["count"], steps=1, family="poisson"),
        lambda: pms.stepwise(X, FRAME[["time", "event"]], family="cox"),
        lambda: pms.lasso("Surv(time, event) ~ a + strata(site)", FRAME, family="cox"),
        lambda: pms.lasso("Surv(entry, time, event) ~ a", FRAME, family="cox"),
        lambda: pms.lasso(X, FRAME[["time", "event"]], family="cox", strata=FRAME["site"]),
        lambda: pms.Cox(strata="site"),
    ],
)
def test_a_refusal_of_a_model_names_the_way_that_serves(call):
    with pytest.raises((ValueError, TypeError), match=r"Estimates\.from_fit"):
        call()


@pytest.mark.slow
def test_lifelines():
    lifelines = pytest.importorskip("lifelines")
    frame = FRAME.assign(entry=FRAME["time"] * FRAME["h"] / 60)
    cox = lifelines.CoxPHFitter().fit(
        frame, "time", "event", strata="site", entry_col="entry", formula="a + b + c"
    )
    peer = smf.phreg("time ~ a + b + c", frame, status="event", strata="site", entry="entry").fit()
    np.testing.assert_allclose(from_fit(cox).estimate, peer.params, atol=1e-4)
    np.testing.assert_allclose(from_fit(cox).cov, peer.cov_params(), atol=1e-6)

    varying = lifelines.CoxTimeVaryingFitter().fit(
        frame[["a", "b", "entry", "time", "event"]], "event", start_col="entry", stop_col="time"
    )
    np.testing.assert_allclose(from_fit(varying).p_values, varying.summary["p"])

    weibull = lifelines.WeibullAFTFitter().fit(frame, "time", "event", formula=TERMS, ancillary="a")
    estimates = from_fit(weibull)
    assert sorted(estimates.names) == COLUMNS
    reported = weibull.summary.loc["lambda_"].loc[estimates.names]
    np.testing.assert_allclose(estimates.p_values, reported["p"])
    assert estimates.without("C(site)").names == list("abc")
    table = pms.lasso(weibull, random_seed=0).summary("exact", exponentiate=True)
    assert table.attrs["quantity"] == "time ratio"

    frame = frame[["a", "b", "time", "event"]]
    with pytest.raises(pms.UnsupportedError, match="penalized"):
        from_fit(lifelines.CoxPHFitter(penalizer=0.1).fit(frame, "time", "event"))
    with pytest.raises(pms.UnsupportedError, match="the plain one"):
        from_fit(lifelines.CoxPHFitter().fit(frame, "time", "event", robust=True))
