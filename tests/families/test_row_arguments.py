"""Weights, offsets, trials and clusters: against statsmodels, and against equivalent data."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special

import pm_selective as pms

N, FIRST = 240, ["a", "b", "c"]
NAIVE = ["naive_estimate", "naive_std_error"]
GLMS = {
    "gaussian": sm.families.Gaussian(),
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.standard_normal((N, 5)) * [1, 2, 3, 1, 1] + 1, columns=list("abcde"))
    extra = pd.DataFrame(
        {
            "w": rng.integers(1, 4, N).astype(float),
            "o": rng.normal(0, 0.4, N),
            "m": rng.integers(1, 6, N),
            "site": rng.permutation(np.arange(N) % 40),
        }
    )
    eta = 0.5 * X["a"] - 0.2 * X["b"] + extra["o"]
    extra["gaussian"] = eta + rng.standard_normal(N) / np.sqrt(extra["w"])
    extra["binomial"] = rng.binomial(1, special.expit(eta))
    extra["successes"] = rng.binomial(extra["m"], special.expit(eta))
    extra["poisson"] = rng.poisson(np.exp(eta))
    extra["spread"] = rng.negative_binomial(2, 2 / (2 + 4 * np.exp(eta)))
    return X, extra


def naive(selection, target=FIRST):
    return selection.summary("naive", target=target)[NAIVE].to_numpy().T


def assert_same(first, second, method="exact", **tolerance):
    assert first.selected == second.selected != []
    np.testing.assert_allclose(first.summary(method), second.summary(method), **tolerance)


# The weights are not the counts' precisions, and the package rightly says so.
@pytest.mark.filterwarnings("ignore:The counts in y vary")
@pytest.mark.parametrize("family", GLMS)
def test_the_naive_fit_is_statsmodels(data, family):
    X, extra = data
    sigma = {"sigma": 1.0} if family == "gaussian" else {}
    selection = pms.lasso(
        X, extra[family], family=family, sample_weight=extra["w"], offset=extra["o"], **sigma
    )
    model = sm.GLM(
        extra[family], sm.add_constant(X[FIRST]), GLMS[family], extra["o"], var_weights=extra["w"]
    ).fit(scale=1.0, tol=1e-13)
    np.testing.assert_allclose(naive(selection), [model.params[1:], model.bse[1:]], rtol=1e-6)


def test_sigma_is_that_of_weighted_least_squares(data):
    X, extra = data
    selection = pms.lasso(X, extra["gaussian"], sample_weight=extra["w"], offset=extra["o"])
    model = sm.WLS(extra["gaussian"] - extra["o"], sm.add_constant(X), extra["w"]).fit()
    assert selection.sigma**2 == pytest.approx(model.scale)
    np.testing.assert_allclose(selection.design, X[selection.selected])


def test_the_cluster_sandwich_is_the_jackknife_over_clusters(data):
    X, extra = data
    y, w, site = extra["gaussian"], extra["w"], extra["site"]
    selection = pms.lasso(X, y, sample_weight=w, clusters=site, randomization=None)
    Z = sm.add_constant(X[FIRST])
    whole = sm.WLS(y, Z, w).fit(cov_type="cluster", cov_kwds={"groups": site})
    moves = [sm.WLS(y[site != g], Z[site != g], w[site != g]).fit().params for g in range(40)]
    jackknife = np.sqrt(np.sum((np.array(moves) - whole.params.to_numpy()) ** 2, axis=0))
    np.testing.assert_allclose(naive(selection), [whole.params[1:], jackknife[1:]], rtol=1e-9)
    np.testing.assert_allclose(naive(selection)[1], whole.bse[1:], rtol=0.08)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_the_cluster_sandwich_of_a_glm_is_a_step_of_the_jackknife(data, family):
    X, extra = data
    y, site, Z = extra[family].to_numpy(), extra["site"].to_numpy(), sm.add_constant(X[FIRST])
    selection = pms.lasso(X, y, family=family, clusters=site, randomization=None)
    mean, Z = sm.GLM(y, Z, GLMS[family]).fit(tol=1e-13).mu, Z.to_numpy()
    variance = GLMS[family].variance(mean)
    moves = [
        np.linalg.solve(Z[kept].T * variance[kept] @ Z[kept], Z[kept].T @ (y - mean)[kept])
        for kept in (site != g for g in range(40))
    ]
    np.testing.assert_allclose(naive(selection)[1], np.linalg.norm(moves, axis=0)[1:], rtol=1e-6)


def test_the_dispersions_are_statsmodels(data):
    X, extra = data
    y, Z, every = extra["spread"], sm.add_constant(X), list(X)
    quasi = pms.lasso(X, y, family="quasipoisson", offset=extra["o"], random_seed=0)
    model = sm.GLM(y, Z, GLMS["poisson"], extra["o"]).fit(scale="X2", tol=1e-13)
    np.testing.assert_allclose(naive(quasi, every), [model.params[1:], model.bse[1:]], rtol=1e-6)
    plain = pms.lasso(X, y, family="poisson", offset=extra["o"], covariance="sandwich")
    assert quasi.penalty / plain.penalty == pytest.approx(np.sqrt(model.scale), rel=1e-6)

    selection = pms.lasso(X, y, family="negative_binomial", offset=extra["o"], random_seed=0)
    alpha = selection._record.data.family.alpha
    # The adjustment for six fitted coefficients raises it by a few percent.
    likeliest = sm.NegativeBinomial(y, Z, offset=extra["o"]).fit(disp=0).params["alpha"]
    assert 1.0 < alpha / likeliest < 1.08
    model = sm.GLM(y, Z, sm.families.NegativeBinomial(alpha=alpha), extra["o"]).fit(tol=1e-13)
    np.testing.assert_allclose(
        naive(selection, every), [model.params[1:], model.bse[1:]], rtol=1e-5
    )


@pytest.mark.parametrize("family", GLMS)
def test_weights_of_one_and_an_offset_of_zero_change_nothing(data, family):
    X, extra = data
    plain = pms.lasso(X, extra[family], family=family, covariance="sandwich", random_seed=1)
    given = {"sample_weight": np.ones(N), "offset": np.zeros(N), "covariance": "sandwich"}
    assert_same(plain, pms.lasso(X, extra[family], family=family, **given, random_seed=1), rtol=0)


def test_trials_are_as_many_rows(data):
    X, extra = data
    rows = np.repeat(np.arange(N), extra["m"])
    y = pd.Series(rows).groupby(rows).cumcount() < extra["successes"].to_numpy()[rows]
    shared = {"family": "binomial", "penalty": 0.03, "random_seed": 2}
    long = pms.lasso(X.iloc[rows].reset_index(drop=True), y, **shared)
    short = pms.lasso(X, extra["successes"], trials=extra["m"], **shared)
    assert_same(short, long, rtol=1e-6)


def test_a_weight_of_zero_leaves_a_row_out_whatever_it_holds(data):
    X, extra = data
    kept = np.arange(N) % 7 > 0
    y, w = extra["gaussian"].where(kept), extra["w"] * kept
    with_zeros = pms.lasso(X, y, sample_weight=w, random_seed=1)
    assert_same(with_zeros, pms.lasso(X[kept], y[kept], sample_weight=w[kept], random_seed=1))


@pytest.mark.parametrize("penalty", ["theory", "cv"])
@pytest.mark.parametrize("family", GLMS)
def test_the_unit_of_sampling_weights_does_not_matter(data, family, penalty):
    X, extra = data
    shared = {"family": family, "covariance": "sandwich", "penalty": penalty, "random_seed": 3}
    first, second = (
        pms.lasso(X, extra[family], sample_weight=unit * extra["w"], **shared) for unit in (1, 1e3)
    )
    assert_same(first, second, rtol=1e-3)


def test_names_and_formulas_give_the_same_as_vectors(data):
    X, extra = data
    frame, shared = X.join(extra[["w", "o", "site", "poisson"]]), {"family": "poisson"}
    given = {"sample_weight": "w", "offset": "o", "clusters": "site"}
    vectors = {name: extra[column] for name, column in given.items()}
    expected = pms.lasso(X, extra["poisson"], **vectors, **shared, random_seed=1)
    assert isinstance(expected.randomization, pms.ResidualNoise)
    assert_same(expected, pms.lasso(frame, "poisson", **given, **shared, random_seed=1))
    frame["o"] = np.exp(frame["o"])
    del given["offset"]
    formula = "poisson ~ a + b + c + d + e + offset(log(o))"
    assert_same(expected, pms.lasso(frame, formula, **given, **shared, random_seed=1), rtol=1e-6)


def test_splits_and_folds_keep_clusters_whole(data):
    X, extra = data
    y, site = extra["gaussian"], extra["site"].to_numpy()
    held = pms.holdout(lambda X, y: ["a"], X, y, clusters=site, random_seed=0).held_out.rows
    assert len(np.unique(site[held])) == 8 == len(held) / 6
    from sklearn.model_selection import GroupKFold, KFold

    assert pms.lasso(X, y, clusters=site, penalty="cv", cv=GroupKFold(4), random_seed=0).selected
    with pytest.raises(ValueError, match="clusters that it trains on"):
        pms.lasso(X, y, clusters=site, penalty="cv", cv=KFold(4))
    with pytest.raises(ValueError, match="both sides"):
        pms.lasso(X, y, clusters=site, randomization=pms.Split(rows=np.arange(150)))


def test_a_selector_gets_the_weights_if_it_takes_them(data):
    X, extra = data
    seen = {}

    def selector(X, y, sample_weight):
        seen.update(y=y, w=sample_weight)
        return ["a"]

    given = {"sample_weight": extra["w"], "offset": extra["o"], "randomization": pms.Split()}
    pms.holdout(selector, X, extra["gaussian"], **given, random_seed=0)
    rows = seen["y"].index
    np.testing.assert_array_equal(seen["w"], extra["w"][rows])
    np.testing.assert_allclose(seen["y"], (extra["gaussian"] - extra["o"])[rows])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sample_weight": np.r_[-1.0, np.ones(N - 1)]}, "negative or infinite"),
        ({"sample_weight": np.r_[np.inf, np.ones(N - 1)]}, "negative or infinite"),
        ({"sample_weight": np.r_[np.nan, np.ones(N - 1)]}, "1 in sample_weight"),
        ({"sample_weight": np.zeros(N)}, "weight above 0"),
        ({"sample_weight": "weight"}, "not the name of a column"),
        ({"offset": np.r_[-np.inf, np.ones(N - 1)]}, "infinite values: 1 in offset"),
        ({"trials": np.ones(N)}, "more successes than there are trials"),
        ({"trials": np.full(N, 7.5)}, "fractional"),
        ({"trials": np.full(N, 9), "family": "poisson"}, "needs family"),
        ({"clusters": np.zeros(N)}, "one label"),
        ({"clusters": np.arange(N - 1)}, "lengths differ"),
        ({"clusters": pd.Series(np.arange(N) % 30, index=np.arange(N) + 1)}, "index of clusters"),
        ({"family": "gamma"}, "negative_binomial"),
    ],
)
def test_bad_input_is_named(data, arguments, message):
    X, extra = data
    family = "binomial" if "trials" in arguments else "gaussian"
    with pytest.raises(ValueError, match=message):
        pms.lasso(X, extra["successes"], **{"family": family} | arguments)


def test_few_clusters_draw_a_warning(data):
    with pytest.warns(pms.SelectiveWarning, match="only 12 clusters"):
        pms.lasso(data[0], data[1]["gaussian"], clusters=np.arange(N) % 12)


@pytest.mark.parametrize("family", ["quasipoisson", "negative_binomial"])
def test_a_file_keeps_it_all(data, family, tmp_path):
    X, extra = data
    given = {"sample_weight": extra["w"], "offset": extra["o"], "clusters": extra["site"]}
    selection = pms.lasso(X, extra["spread"], family=family, **given, random_seed=0)
    selection.save(tmp_path / "counts.nc")
    loaded = pms.load(tmp_path / "counts.nc")
    assert_same(selection, loaded, rtol=0)
    assert repr(loaded) == repr(selection)


def test_residual_noise_keeps_the_bound_that_other_noise_breaks():
    rng = np.random.default_rng(2)
    X = rng.lognormal(size=(800, 1)) * rng.lognormal(0, 0.4, size=(800, 10))
    y = X[:, :3].sum(axis=1) + X[:, 0] * rng.normal(size=800)
    with pytest.warns(pms.SelectiveWarning, match=r"pms.ResidualNoise\(0.8\)"):
        pms.lasso(X, y, covariance="sandwich", random_seed=1).summary()
    table = pms.lasso(X, y, randomization=pms.ResidualNoise(0.8), random_seed=1).summary()
    assert np.all((table["upper"] - table["lower"]) / table["naive_std_error"] < 3.92 * 5**0.5)


@pytest.mark.parametrize("intercept", [True, False])
def test_sufficient_statistics_take_weights(data, intercept):
    X, extra = data
    frame = X.assign(y=extra["gaussian"], w=extra["w"] * (np.arange(N) % 9 > 0) / 3)
    first = pms.SufficientStatistics.from_data(
        X[:50], frame["y"][:50], sample_weight=frame["w"][:50]
    )
    rest = pms.SufficientStatistics.from_chunks([frame[50:90], frame[90:]], "y", sample_weight="w")
    shared = {"penalty": 0.1, "randomization": pms.GradientNoise(), "intercept": intercept}
    expected = pms.lasso(frame, "y", sample_weight="w", **shared, random_seed=0)
    assert_same(pms.lasso(first + rest, **shared, random_seed=0), expected, rtol=1e-7)


@pytest.mark.parametrize(
    "y", ["birth weight", "weight.gain", "`birth weight` ~ . - `weight.gain`", "weight.gain ~ ."]
)
def test_a_column_of_weights_is_no_feature_whatever_the_response_is_called(data, y):
    X, extra = data
    names = [name for name in ("birth weight", "weight.gain") if name in y]
    table = X.assign(weight=extra["w"], **dict.fromkeys(names, extra["gaussian"]))
    assert pms.lasso(table, y, sample_weight="weight")._record.data.names == tuple("abcde")


def test_a_formula_may_still_name_the_weights(data):
    X, extra = data
    selection = pms.lasso(X.join(extra[["w", "gaussian"]]), "gaussian ~ . + a:w", sample_weight="w")
    assert selection._record.data.names == (*"abcde", "a:w")


def test_successes_and_failures_are_no_features(data):
    X, extra = data
    for leak in (extra["successes"], extra["m"] - extra["successes"]):
        with pytest.raises(ValueError, match="among the features: column 'leak'"):
            pms.lasso(X.assign(leak=leak), extra["successes"], family="binomial", trials=extra["m"])


def test_an_offset_cannot_be_subtracted(data):
    table = data[0].join(data[1])
    with pytest.raises(ValueError, match=r"offset\(-baseline\)"):
        pms.lasso(table, "gaussian ~ a - offset(o)")
    offset = pms.lasso(table, "gaussian ~ a + offset(-o)")._record.data.offset
    np.testing.assert_array_equal(offset, -table["o"])


def test_other_forms_of_grouped_counts_point_to_their_argument(data):
    X, extra = data
    table = X.assign(s=extra["successes"], f=extra["m"] - extra["successes"])
    for y in (table[["s", "f"]], ("s", "f"), "s + f ~ a", table["s"], table["s"] / extra["m"]):
        with pytest.raises(ValueError, match="trials="):
            pms.lasso(table, y, family="binomial")
    with pytest.raises(ValueError, match=r"offset=np.log\(exposure\)"):
        pms.lasso(X, extra["poisson"] / np.exp(extra["o"]), family="poisson")


@pytest.mark.filterwarnings("error::pm_selective.SelectiveWarning")
@pytest.mark.parametrize("unit", [1000, 1 / N])
def test_sampling_weights_draw_a_warning_whether_whole_or_summing_to_little(data, unit):
    X, extra = data
    given = {"family": "binomial", "sample_weight": extra["w"] * unit, "random_seed": 1}
    with pytest.warns(pms.SelectiveWarning, match='weights count as .* covariance="sandwich"'):
        pms.lasso(X, extra["binomial"], **given)
    assert {"a", "b"} <= set(
        pms.lasso(X, extra["binomial"], **given, covariance="sandwich").selected
    )


@pytest.mark.filterwarnings("error::pm_selective.SelectiveWarning")
def test_a_table_of_frequencies_draws_none():
    cells = pd.DataFrame({"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "count": [400, 100, 200, 300]})
    selection = pms.lasso(cells, "y", family="binomial", sample_weight="count", random_seed=1)
    woolf = np.sqrt(np.sum(1 / cells["count"]))
    np.testing.assert_allclose(naive(selection, ["x"])[:, 0], [np.log(6), woolf], 1e-6)


def test_a_split_by_the_successes_is_refused(data):
    X, extra = data
    split = pms.Split(groups=extra["successes"])
    with pytest.raises(ValueError, match="groups holds the response"):
        pms.lasso(X, extra["successes"], family="binomial", trials=extra["m"], randomization=split)
