"""random_effects, against the same model with the effects in the covariance of an MvNormal."""

import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pm_selective as pms
from tests.ops.compiling import PYTHON, differences, function
from tests.simulations.adjusted import group_level

RNG = np.random.default_rng(0)
N, GROUP, OTHER = 24, np.arange(24) // 6, np.arange(24) % 3
X = np.column_stack([RNG.standard_normal(4)[GROUP], RNG.standard_normal((N, 5))])
Y = X[:, 0] + X[:, 1] + RNG.standard_normal(4)[GROUP] + RNG.standard_normal(N)
BY_GROUP, BY_OTHER, BY_CLASS = np.eye(4)[GROUP], np.eye(3)[OTHER], np.eye(8)[np.arange(N) // 3]
pytestmark = pytest.mark.filterwarnings("ignore:After a Split")


@pytest.fixture(autouse=True)
def without_compiler():
    with pytensor.config.change_flags(mode=PYTHON, cxx=""):
        yield


def select(rule):
    if rule in ("holdout", "split"):
        noise = pms.Split(0.6) if rule == "split" else pms.ResponseNoise()
        return pms.holdout(lambda X, y: [0, 1], X, Y, randomization=noise, sigma=1, random_seed=0)
    noise = {"lasso": "auto", "gradient": pms.GradientNoise(), "carved": pms.Split()}.get(rule)
    return pms.lasso(X, Y, penalty=0.2, sigma=1, randomization=noise, random_seed=0)


def latent(form, s, t):
    """The effects on each row, their names, and their covariance."""
    square = BY_GROUP @ BY_GROUP.T
    if form == "centred":
        return pm.Normal("u", 0, s, shape=4)[GROUP], ["u"], s**2 * square
    if form == "scaled":
        effect = pm.Deterministic("u", s * pm.Normal("z", shape=4))
        return effect[pm.Data("group", GROUP)], ["u"], s**2 * square
    if form == "zero sum":
        return pm.ZeroSumNormal("u", s, shape=4)[GROUP], ["u"], s**2 * (square - 0.25)
    if form == "crossed":
        rows = s * pm.Normal("u", shape=4)[GROUP] + BY_OTHER @ pm.Normal("v", 0, t, shape=3)
        return rows, ["u", "v"], s**2 * square + t**2 * (BY_OTHER @ BY_OTHER.T)
    if form == "nested":
        inner = pm.Normal("v", pm.Normal("u", 0, s, shape=4)[np.arange(8) // 2], t, shape=8)
        return inner[np.arange(N) // 3], ["v", "u"], s**2 * square + t**2 * (BY_CLASS @ BY_CLASS.T)
    root = s * np.diag([1.0, 0.5]) + t * np.array([[0.0, 0], [1, 0]])
    if form == "slopes":
        pairs = pm.Normal("u", shape=(4, 2)) @ root.T
    else:
        pairs = pm.MvNormal("u", np.zeros(2), chol=root, shape=(4, 2))
    both = np.column_stack([np.ones(N), X[:, 2]])
    return (pairs[GROUP] * both).sum(axis=1), ["u"], square * (both @ root @ root.T @ both.T)


def model_of(form, is_latent=True):
    with pm.Model() as model:
        b, s, t, sigma = (pm.Flat(name) for name in ("b", "s", "t", "sigma"))
        rows, names, cov = latent(form, s, t)
        if is_latent:
            pm.Normal("y", b * X[:, 0] + rows, sigma, observed=Y)
        else:
            pm.MvNormal("y", b * X[:, 0], sigma**2 * np.eye(N) + cov, observed=Y)
    return model, names


def adjustment(model, selection, names):
    """The adjusted log likelihood less the plain one, at two points."""
    adjusted, rng = pms.adjust(model, selection, random_effects=names), np.random.default_rng(1)
    logps = [function(each.value_vars, each.observedlogp) for each in (adjusted, model)]
    effects = [rng.normal(size=each.type.shape) for each in model.value_vars[4:]]
    points = [(0.3, 0.8, 0.5, 1.1), (-1.0, 2.0, 0.2, 0.6)]
    return [np.subtract(*(logp(*point, *effects) for logp in logps)) for point in points]


FORMS = ["centred", "scaled", "zero sum", "crossed", "nested", "slopes", "MvNormal slopes"]
RULES = ["lasso", "gradient", "holdout", "split", "carved", "none"]
QUICK = [("scaled", "lasso"), ("slopes", "holdout"), ("nested", "split")]
SLOW = {(form, "gradient") for form in FORMS} | {("crossed", rule) for rule in RULES}


@pytest.mark.parametrize(
    ("form", "rule"), [*QUICK, *(pytest.param(*c, marks=pytest.mark.slow) for c in sorted(SLOW))]
)
def test_the_adjustment_is_that_of_the_covariance_form(form, rule):
    (model, names), selection = model_of(form), select(rule)
    expected = adjustment(model_of(form, False)[0], selection, [])
    np.testing.assert_allclose(adjustment(model, selection, names), expected, rtol=0, atol=1e-6)
    assert np.abs(np.subtract(adjustment(model, selection, []), expected)).max() > 0.1


def test_it_warns_of_effects_that_nobody_named():
    selection = select("lasso")
    for form, names in [("scaled", "'z'"), ("crossed", "'[uv]', '[uv]'")]:
        with pytest.warns(pms.SelectiveWarning, match=rf"random_effects=\[{names}\]"):
            pms.adjust(model_of(form)[0], selection)
    with pm.Model() as shrunken:
        beta = pm.Normal("z", shape=len(selection.selected)) * pm.HalfCauchy("scale", 1)
        pm.Normal("y", pm.Normal("alpha") + selection.design.to_numpy() @ beta, observed=Y)
    with warnings.catch_warnings(action="error", category=pms.SelectiveWarning):
        pms.adjust(shrunken, selection)
        pms.adjust(model_of("centred")[0], selection, random_effects=[])


def test_refusals_name_the_cause():
    selection = select("lasso")
    with pm.Model() as curved:
        heavy = pm.StudentT("heavy", 3, shape=4)
        pm.Normal("unused", shape=4)
        pm.Normal("y", pt.exp(pm.Normal("u", shape=4) + heavy)[GROUP], observed=Y)
    for model, names, message in [
        (curved, ["school"], "got 'school'"),
        (curved, ["heavy"], "'heavy' is StudentT"),
        (curved, ["unused"], "no part of the mean"),
        (curved, "u", "must be added to the mean"),
        (model_of("nested")[0], ["u"], "prior of 'v' depends on"),
    ]:
        with pytest.raises(ValueError, match=message):
            pms.adjust(model, selection, random_effects=names)
    adjusted = pms.adjust(model_of("scaled")[0], selection, random_effects=["u"])
    logp = function(adjusted.value_vars, adjusted.observedlogp)
    adjusted.set_data("group", GROUP[::-1])
    with pytest.raises(ValueError, match="have changed"):
        logp(0.0, 1.0, 1.0, 1.0, np.zeros(4))


def test_the_gradient_and_the_draws_given_the_effects():
    selection, (model, names) = select("holdout"), model_of("centred")
    adjusted, u = pms.adjust(model, selection, random_effects=names), np.array([3.0, -3, 3, -3])
    total, at = adjusted.observedlogp, np.array([0.3, 0.8, 0.5, 1.1])
    slopes = pt.grad(total, adjusted.value_vars[:4], disconnected_inputs="ignore")
    both = function(adjusted.value_vars, [total, pt.stack(slopes)])
    numeric = differences(lambda x: both(*x, u)[0], at, 1e-5)
    np.testing.assert_allclose(both(*at, u)[1], numeric, atol=1e-5)
    fixed = dict(zip(["b", "s", "t", "sigma", "u"], [*at, u], strict=True))
    draws = [
        pm.draw(pm.do(each, fixed)["y"], 200, random_seed=0).mean(axis=0)
        for each in (adjusted, pms.adjust(model, selection, random_effects=[]))
    ]
    np.testing.assert_allclose(*draws, atol=0.2)


@pytest.mark.slow
def test_null_predictors_of_the_groups_are_covered():
    hits, _, naive, _ = zip(*(group_level("gaussian", seed) for seed in range(30)), strict=True)
    assert np.mean(hits) > max(0.8, np.mean(naive))


@pytest.mark.slow
def test_counts_with_effects_have_no_mode_far_from_the_data():
    rng, group = np.random.default_rng(0), np.arange(96) // 8
    X = rng.standard_normal((12, 4))[group]
    y = rng.poisson(np.exp(0.5 + rng.normal(0, 0.7, 12)[group]))
    selection = pms.screen(X, y, top=1, family="poisson", random_seed=0)
    x = selection.design.to_numpy()[:, 0]
    with pm.Model() as model:
        eta = pm.Flat("b") * x + pm.Normal("u", 0, 0.7, shape=12)[group]
        pm.Poisson("y", pt.exp(0.5 + eta), observed=y)
    adjusted = pms.adjust(model, selection, random_effects=["u"])
    logp = function(adjusted.value_vars, adjusted.logp())
    fitted = np.log(y.reshape(12, 8).mean(axis=1) + 0.1) - 0.5
    near, *far = (logp(b, fitted - b * x[::8]) for b in (0.0, -30.0, -10.0, 10.0))
    assert max(far) < near - 5
