"""adjust, and what a model with a selective variable checks."""

import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from pymc.model.transform import optimization
from scipy import stats

import pm_selective as pms
from tests.ops.compiling import PYTHON, evaluate

RNG = np.random.default_rng(0)
X = RNG.standard_normal((40, 3))
Y = 1 + X[:, 0] + RNG.standard_normal(40)
COUNTS = RNG.poisson(np.exp(0.6 * X[:, 0]))
LIKELIHOODS = {
    "normal": (Y, pm.Normal, lambda eta: {"mu": eta, "sigma": 1.2}),
    "counts": (COUNTS, pm.Poisson, lambda eta: {"mu": pm.math.exp(eta)}),
    "unseen": (Y, pm.Laplace, lambda eta: {"mu": eta, "b": 1.0}),
}


@pytest.fixture(autouse=True)
def without_compiler():
    with pytensor.config.change_flags(mode=PYTHON, cxx=""):
        yield


def select(kind):
    if kind == "unseen":
        return pms.holdout(lambda X, y: [0], X, Y, randomization=pms.Split(rows=np.arange(25)))
    family = "poisson" if kind == "counts" else "gaussian"
    return pms.lasso(X, LIKELIHOODS[kind][0], family=family, random_seed=1)


def ordinary(kind, **beta):
    y, likelihood, parameters = LIKELIHOODS[kind]
    with pm.Model(coords={"row": range(40)}) as model:
        eta = pm.Data("x", X[:, 0], dims="row") * pm.Normal("beta", **beta)
        seen = likelihood(
            "y",
            **parameters(pm.Deterministic("eta", eta, dims="row")),
            observed=pm.Data("data", y, dims="row"),
            dims="row",
        )
        pm.Deterministic("total", seen.sum())
    return model


def posterior(draws):
    draws = np.reshape(draws, (2, -1))
    coords = {"chain": [0, 1], "draw": range(draws.shape[1])}
    dataset = xr.Dataset({"beta": (("chain", "draw"), draws)}, coords)
    return (
        xr.DataTree.from_dict({"posterior": dataset})
        if int(pm.__version__[0]) > 5
        else az.InferenceData(posterior=dataset)
    )


def predict(model, **arguments):
    draws = pm.sample_posterior_predictive(
        posterior([0.5] * 20), model, var_names=["y"], random_seed=0, progressbar=False, **arguments
    )
    return draws["posterior_predictive"]["y"].values.reshape(20, -1)


@pytest.mark.parametrize("kind", LIKELIHOODS)
def test_it_wraps_the_likelihood_of_a_copy(kind):
    model, selection, point = ordinary(kind, initval=0.3), select(kind), {"beta": 0.7}
    y, likelihood, parameters = LIKELIHOODS[kind]
    before, adjusted = model.compile_logp()(point), pms.adjust(model, selection)
    dist = pms.Selective.dist(likelihood.dist(**parameters(0.7 * X[:, 0])), selection)
    expected = stats.norm.logpdf(0.7) + evaluate(pm.logp(dist, y))
    assert adjusted.compile_logp()(point) == pytest.approx(expected, abs=1e-8)
    assert model.compile_logp()(point) == before != pytest.approx(expected)
    assert adjusted.initial_point() == {"beta": 0.3}
    is_split = kind == "unseen"
    assert list(adjusted.named_vars_to_dims["y"]) == ["row_unseen" if is_split else "row"]
    assert "y ~ Selective" in str(adjusted) and "Adjusted for a selection" in str(adjusted)
    draws, total = pm.draw([adjusted["y"], adjusted["total"]], random_seed=0)
    assert total == pytest.approx(draws.sum() + is_split * y[:25].sum()) and draws.dtype == y.dtype


@pytest.mark.parametrize("kind", LIKELIHOODS)
def test_new_rows_are_never_predicted_in_silence(kind):
    model = ordinary(kind)
    adjusted = pms.adjust(model, select(kind))
    with warnings.catch_warnings(action="error", category=pms.SelectiveWarning):
        assert predict(adjusted).shape == (20, 15 if kind == "unseen" else 40)
    with pytest.warns(pms.SelectiveWarning, match="biased.*pms.adjust"):
        predict(pm.do(adjusted, {"x": np.zeros(40)}))
    adjusted.set_data("x", X[:, 1])
    with pytest.warns(pms.SelectiveWarning, match="biased.*pms.adjust"):
        predict(adjusted)
    new, coords = {"x": np.linspace(-4, 4, 7), "data": np.zeros(7, int)}, {"row": range(7)}
    pm.set_data(new, adjusted, coords=coords)
    with pytest.raises(ValueError, match=r"the 40 rows.*pms.adjust"):
        predict(adjusted)
    pm.set_data(new, model, coords=coords)
    assert predict(model).shape == (20, 7)


@pytest.mark.parametrize("kind", LIKELIHOODS)
def test_another_response_is_refused_however_it_comes(kind):
    adjusted, y = pms.adjust(ordinary(kind), select(kind)), LIKELIHOODS[kind][0]
    assert np.isfinite(pm.observe(adjusted, {"y": y}).compile_logp()({"beta": 0.1}))
    with pytest.raises(ValueError, match="not the response"):
        pm.observe(adjusted, {"y": y[::-1]}).logp()
    logp = adjusted.compile_logp()
    adjusted.set_data("data", y[::-1])
    with pytest.raises(ValueError, match="not the response"):
        logp({"beta": 0.1})


def test_it_says_which_variable_it_could_not_find():
    selection = select("normal")
    with pm.Model() as model:
        mu = pm.Normal("mu")
        with pytest.raises(ValueError, match="no observed variable"):
            pms.adjust(model, selection)
        pm.Normal("centred", mu, observed=Y - Y.mean())
        pm.Normal("short", mu, observed=Y[1:])
        with pytest.raises(ValueError, match=r"'centred', 40 of 40 .*'short', its shape is \(39,"):
            pms.adjust(model, selection)
        pm.Normal("one", mu, observed=Y)
        pm.Normal("two", mu, observed=Y)
        with pytest.raises(ValueError, match=r"Several.*'one', 'two'.*var_name="):
            pms.adjust(model, selection)
        pm.Normal("batches", mu, observed=Y[:10], total_size=40)
        with pytest.raises(pms.UnsupportedError, match="minibatches"):
            pms.adjust(model, selection, var_name="batches")
    adjusted = pms.adjust(model, selection, var_name="two")
    assert "two ~ Selective" in adjusted.str_repr() and "one ~ Normal" in adjusted.str_repr()
    with pytest.raises(ValueError, match="already"):
        pms.adjust(adjusted, selection, var_name="two")
    with pytest.raises(TypeError, match=r"adjust\(model, selection\)"):
        pms.adjust(selection, model)


def test_it_names_swapped_classes_and_knows_the_prefix_of_a_model():
    y = (Y > 1).astype(int)
    selection = pms.lasso(X, y, family="binomial", random_seed=1)
    with pm.Model("study") as model:
        pm.Bernoulli("other", logit_p=pm.Normal("eta"), observed=1 - y)
        with pytest.raises(ValueError, match="classes are swapped"):
            pms.adjust(model, selection)
        pm.Bernoulli("y", logit_p=model["eta"], observed=y)
    for name in ("y", "study::y"):
        assert "y ~ Selective" in pms.adjust(model, selection, var_name=name).str_repr()


def test_the_log_likelihood_is_pointwise_where_rows_are_independent():
    idata = posterior(np.random.default_rng(1).normal(1, 0.2, 200))
    pm.compute_log_likelihood(
        idata, model=pms.adjust(ordinary("unseen"), select("unseen")), progressbar=False
    )
    expected = stats.laplace.logpdf(
        Y[25:], idata["posterior"]["beta"].values[..., None] * X[25:, 0]
    )
    np.testing.assert_allclose(idata["log_likelihood"]["y"], expected)
    assert az.loo(idata).n_data_points == 15
    noisy = pms.holdout(lambda X, y: [0], X, Y, randomization=pms.ResponseNoise(), random_seed=0)
    terms = pm.compute_log_likelihood(
        posterior([0, 1.0] * 2), model=pms.adjust(ordinary("normal"), noisy), progressbar=False
    )
    assert terms["log_likelihood"]["y"].dims == ("chain", "draw", "row")


@pytest.mark.parametrize("kind", ["normal", "unseen"])
def test_a_density_follows_from_how_the_variable_was_built(kind):
    (_, likelihood, parameters), selection = LIKELIHOODS[kind], select("unseen")

    def plain(beta):
        return likelihood.dist(**parameters(beta * X[:, 0]))

    parts = [pms.Selective.dist(plain(beta), selection) for beta in (0.0, 1.0)]
    joint = [evaluate(pm.logp(part, Y)) for part in parts]
    with pm.Model() as model:
        mixture = pm.Mixture("mixture", [0.5, 0.5], parts, observed=Y)
        named = pms.Selective("named", plain(1.0), selection, observed=Y)
    assert evaluate(model.logp(mixture)) == pytest.approx(np.logaddexp(*joint) - np.log(2))
    terms = evaluate(pm.logp(named, Y))
    assert terms.shape == (15,) and terms.sum() == pytest.approx(joint[1])
    np.testing.assert_allclose(evaluate(model.logp(named, sum=False)[0]), terms)


def test_single_precision():
    truncated, point = pms.lasso(X, Y, randomization=None, sigma=1), {"beta": np.float32(0.5)}
    cases = [("normal", truncated), ("counts", select("counts")), ("unseen", select("unseen"))]

    def values():
        with pm.Model() as prior:
            pms.TruncatedMvNormal("z", 0, np.eye(2), 0)
        others = (
            prior,
            truncated.model(),
            pms.lasso(X * 1e5, Y, random_seed=1).model(),
            select("normal").density(),
        )
        found = [pms.adjust(ordinary(kind), each).compile_logp()(point) for kind, each in cases]
        return found + [model.compile_logp()(model.initial_point()) for model in others]

    expected = values()
    with pytensor.config.change_flags(floatX="float32"):
        np.testing.assert_allclose(values(), expected, rtol=1e-4)


def test_the_density_can_be_intervened_on():
    model = select("normal").density()
    point = model.initial_point()
    fixed = pm.do(model, {"residual": point["residual"]})
    assert fixed.compile_logp()(fixed.initial_point()) == pytest.approx(model.compile_logp()(point))


def test_plot_shows_both_posteriors():
    draws = np.linspace(0, 1, 1002)
    ax = pms.plot_posteriors(posterior(2 * draws - 1), posterior(draws), level=0.8)
    ends = {each.get_label(): each.get_segments()[0][:, 0] for each in ax.collections}
    np.testing.assert_allclose([ends["adjusted"], ends["unadjusted"]], [[-0.8, 0.8], [0.1, 0.9]])
    plt.close(ax.figure)
    with pytest.raises(ValueError, match="They share 'beta'"):
        pms.plot_posteriors(posterior(draws), posterior(draws), "alpha")
    with pytest.raises(TypeError, match="unadjusted must be"):
        pms.plot_posteriors(posterior(draws), draws)


def test_plot_explains_a_reversed_sign():
    draws = np.linspace(0, 1, 1002)
    for shift, notes in [(-0.55, 0), (-1.0, 1)]:
        ax = pms.plot_posteriors(posterior(draws + shift), posterior(draws))
        assert sum("reverses the direction of 'beta'" in t.get_text() for t in ax.texts) == notes
        plt.close(ax.figure)


def test_it_keeps_the_settings_of_a_model():
    with pm.Model("study", check_bounds=False) as model:
        pm.Normal("y", pm.Normal("beta") * X[:, 0], observed=Y)
    adjusted = pms.adjust(model, select("normal"))
    assert (adjusted.name, adjusted.check_bounds, adjusted["y"].name) == (
        "study",
        False,
        "study::y",
    )
    if hasattr(optimization, "freeze_model"):
        frozen = optimization.freeze_model(model)
        again, point = pms.adjust(frozen, select("normal")), {"study::beta": 0.3}
        assert type(again) is type(frozen)
        assert again.compile_logp()(point) == pytest.approx(adjusted.compile_logp()(point))


def test_a_refusal_names_the_distribution_as_it_was_written():
    for name, dist in {
        "ZeroInflatedPoisson": pm.ZeroInflatedPoisson.dist(0.5, 1),
        "HurdlePoisson": pm.HurdlePoisson.dist(0.5, 1),
        "HurdleGamma": pm.HurdleGamma.dist(0.5, 1, 1),
        "NormalMixture": pm.NormalMixture.dist([0.5, 0.5], [0, 1], 1),
        "OrderedLogistic": pm.OrderedLogistic.dist(X[:, 0], [0, 1]),
        "OrderedProbit": pm.OrderedProbit.dist(X[:, 0], [0, 1]),
        "Categorical": pm.Categorical.dist([0.5, 0.5]),
        "Censored Weibull": pm.Censored.dist(pm.Weibull.dist(1, 1), None, 3),
        "TruncatedGamma": pm.Truncated.dist(pm.Gamma.dist(1, 1), None, 3),
    }.items():
        with pytest.raises(pms.UnsupportedError, match=f"and {name} has no normaliser"):
            pms.Selective.dist(dist, select("counts"))
