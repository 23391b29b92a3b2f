"""`Selection.density` and its three samplers against rejection sampling."""

import runpy
from functools import cache

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pm_selective as pms
from pm_selective.distributions.density import Boxed
from pm_selective.numerics.mcmc.log_concave import log_density
from tests import rejection
from tests.rejection import ALL, BETA
from tests.support import ROOT, weak_data

STEPS = [pms.HitAndRun, pms.ProjectedLangevin]


@cache
def problem(distribution, *coefficients):
    """The model, and draws from its law."""
    selection = rejection.small_selection(distribution, *coefficients)
    return selection.density(BETA, target=ALL), rejection.joint_draws(selection, BETA)


def assert_same_law(draws, reference):
    """Means, variances and covariances agree within 4 standard errors; draws are (chain, n, d)."""
    centre, scale = reference.mean(axis=0), reference.std(axis=0)
    first, second = np.triu_indices(len(centre))

    def moments(values):
        values = (values - centre) / scale
        return np.concatenate([values, values[..., first] * values[..., second]], axis=-1)

    found, expected = moments(draws), moments(reference)
    batches = found.reshape(40, -1, found.shape[-1]).mean(axis=1)
    error = np.sqrt(batches.var(axis=0, ddof=1) / 40 + expected.var(axis=0) / len(expected))
    assert error[: len(centre)].max() < 0.04
    assert np.abs((batches.mean(axis=0) - expected.mean(axis=0)) / error).max() < 4


def run(model, kind, count, **arguments):
    """One chain, (1, count, d), with no graph compiled; and its statistics.

    The estimates are in standard errors from the observed ones, the variables in their own units.
    """
    step, source = kind(model=model, rng=0, **arguments), model._selective_source
    boxed, sizes = source.boxed, (len(source.regression.factor), len(source.boxed.unit))
    point = dict(zip(step.var_names, map(np.zeros, sizes), strict=False))
    draws, statistics = [], []
    for index in range(300 + count):
        if index == 300:
            step.stop_tuning()
        point, (found,) = step.step(point)
        residual, *free = point.values()
        variables = boxed.to_coordinates(np.ravel(free))
        moves = source.regression.to_coordinates(residual, variables)
        draws.append(np.append(moves, boxed.observed + boxed.unit * variables))
        statistics.append(found)
    return np.array(draws[300:])[None], statistics[300:]


def moved(reference, *selection):
    event = rejection.small_selection(*selection).event(ALL)
    return np.hstack([(reference[:, :3] - event.estimate) / event.std_error, reference[:, 3:]])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [pm.NUTS, *STEPS])
def test_samplers_match_rejection_sampling_in_several_processes(kind):
    model, reference = problem("laplace")
    with model:
        found = pm.sample(
            1000, tune=400, chains=2, cores=2, step=kind(), random_seed=1, progressbar=False
        )
    draws = np.concatenate([found.posterior["estimate"], found.posterior["variables"]], axis=-1)
    assert_same_law(draws, reference)
    assert not np.array_equal(draws[0], draws[1])
    assert az.rhat(found)["estimate"].max() < 1.02
    if kind is pm.NUTS:
        assert not found.sample_stats["diverging"].any()
    else:
        assert set(kind.stats_dtypes_shapes) <= set(found.sample_stats)


@pytest.mark.parametrize("kind", STEPS)
@pytest.mark.parametrize(
    "selection", [("normal", (0.9, -1.3, 0.9)), ("normal",), ("logistic",)], ids=str
)
@pytest.mark.slow
def test_steps_match_rejection_sampling_for_every_noise(kind, selection):
    model, reference = problem(*selection)
    draws, statistics = run(model, kind, 3000)
    assert_same_law(draws, moved(reference, *selection))
    if kind is pms.HitAndRun:
        # With all columns selected and normal noise the density is Gaussian: one try a move.
        assert (statistics[-1]["n_tries"] == 1) == (len(selection) == 2)
    else:
        assert np.mean([each["acceptance_rate"] for each in statistics]) == pytest.approx(0.6, 0.1)


@pytest.mark.parametrize("kind", STEPS)
def test_a_density_with_no_variables(kind):
    selection = rejection.small_selection("laplace", (0.05, 0.02, -0.03))
    model, reference = problem("laplace", (0.05, 0.02, -0.03))
    assert not selection.selected and "variables" not in model.named_vars
    assert_same_law(run(model, kind, 2000)[0], moved(reference, "laplace", (0.05, 0.02, -0.03)))


@pytest.mark.slow
def test_projection_is_biased_towards_the_wall_and_less_so_with_smaller_steps():
    selection, law = rejection.against_a_wall()
    model, biases = selection.density(0), []
    for step_size, n_steps in ((0.6, 100), (None, 3000)):
        arguments = {"metropolis": False, "step_size": step_size, "n_steps": n_steps}
        draws, statistics = run(model, pms.ProjectedLangevin, 5000, **arguments)
        biases.append((draws[0, :, 1].mean() - law.mean()) / law.std())
    assert biases[0] < -0.1 and abs(biases[1]) < 0.06
    assert 0.01 < np.mean([each["projected"] for each in statistics]) < 0.03


@pytest.mark.parametrize("distribution", rejection.NOISES)
@pytest.mark.parametrize("positive", [False, True])
def test_the_graph_is_the_density_that_the_steps_sample(distribution, positive):
    noise = pms.GradientNoise(0.8, distribution)
    model = pms.lasso(
        *weak_data(), randomization=noise, positive=positive, condition_on="signs", random_seed=1
    ).density(0.1)
    density, _, regression, boxed, *_ = model._selective_source
    log_p = model.compile_logp(jacobian=False, mode="FAST_COMPILE")
    gaps = []
    for residual, free in 4 * np.random.default_rng(0).normal(size=(10, 2, len(boxed.unit))):
        variables = boxed.to_coordinates(free)
        point = np.append(regression.to_coordinates(residual, variables), variables)
        expected = log_density(density, point, np.empty(len(density.offset)))
        gaps.append(log_p({"residual": residual, "variables_boxed__": free}) - expected)
    assert np.ptp(gaps) < 1e-8


def test_the_transform_serves_every_kind_of_bound():
    lower, upper = np.array([-np.inf, -1, -np.inf, -2]), np.array([np.inf, np.inf, 3, 50])
    boxed = Boxed(np.arange(4.0), np.array([1e-4, 1, 2, 1e4]), lower, upper, np.ones(4), np.ones(4))
    free = stats.norm.rvs(scale=3, size=(20, 4), random_state=0)
    coordinates = boxed.to_coordinates(free)
    values = boxed.observed + boxed.unit * coordinates
    assert np.all((lower < coordinates) & (coordinates < upper))
    np.testing.assert_allclose(boxed.to_free(coordinates), free, atol=1e-9)
    np.testing.assert_allclose(boxed.backward(free).eval(mode="FAST_COMPILE"), values)
    with np.errstate(invalid="ignore"):
        np.testing.assert_allclose(boxed.forward(values).eval(mode="FAST_COMPILE"), free)
    slopes = boxed.unit * (boxed.to_coordinates(free + 1e-6) - coordinates) / 1e-6
    jacobian = boxed.log_jac_det(free).eval(mode="FAST_COMPILE")
    np.testing.assert_allclose(jacobian, np.log(np.abs(slopes)), atol=1e-4)


def test_units_do_not_reach_the_sampler():
    X, y = weak_data()
    point, found = {"residual": 1.0, "variables_boxed__": -1.0}, []
    for x_unit, y_unit in ((1.0, 1.0), (np.geomspace(1e-7, 1e7, 12), 1e-9)):
        selection = pms.lasso(X * x_unit, y * y_unit, random_seed=1)
        slopes = selection.density(0).compile_dlogp(mode="FAST_COMPILE")
        found.append(
            slopes({name: np.full(len(selection.selected), point[name]) for name in point})
        )
    np.testing.assert_allclose(*found, rtol=1e-6)
    assert np.abs(found).max() < 5


@pytest.mark.parametrize("kind", STEPS)
def test_steps_pickle_and_restore_their_state(kind):
    step = kind(model=problem("laplace")[0], rng=0)
    point = {"residual": np.zeros(3), "variables_boxed__": np.zeros(2)}
    copy, state = cloudpickle.loads(cloudpickle.dumps(step)), step.sampling_state
    first = step.step(point)[0]["residual"]
    step.sampling_state = state
    for each in (copy, step):
        np.testing.assert_array_equal(each.step(point)[0]["residual"], first)
    assert not point["residual"].any()


def test_a_random_parameter_is_refused():
    selection = rejection.small_selection("laplace")
    with pm.Model():
        beta = pm.Normal("beta", shape=2)
        for value in (beta, 2 * beta, [beta[0], 0.0], {0: beta[0], 1: 0.0}):
            with pytest.raises(pms.UnsupportedError, match="SelectiveMvNormal"):
                selection.density(value)


def test_density_refusals():
    X, y = weak_data()
    plain = pms.lasso(X, y, randomization=None)
    for selection, reason in (
        (plain, "needs a randomized selection"),
        (pms.lasso(X, y, penalty=0.01, after=plain, random_seed=1), "every stage"),
        (pms.lasso(X, y, penalty=50.0, random_seed=1), "Nothing was selected"),
    ):
        with pytest.raises(pms.UnsupportedError, match=reason):
            selection.density()
    with pytest.raises(ValueError, match="beta must be a finite number"):
        rejection.small_selection("laplace").density([1.0, 2.0, 3.0])


@pytest.mark.parametrize("kind", STEPS)
def test_steps_refuse_what_they_would_sample_wrongly(kind):
    with pm.Model(), pytest.raises(pms.UnsupportedError, match=r"selection\.density\(\)"):
        kind([pm.Normal("x")])
    with rejection.small_selection("laplace").density() as model:
        with pytest.raises(ValueError, match="Leave out vars"):
            kind([model["residual"]])
        with pytest.raises(ValueError, match="n_steps"):
            kind(n_steps=0)
        pm.Deterministic("sum", model["estimate"].sum())
        assert kind().vars == model.value_vars
        pm.Potential("more", -model["sum"])
        with pytest.raises(pms.UnsupportedError, match="would ignore"):
            kind()


@pytest.mark.slow
def test_the_example_runs(tmp_path):
    main = runpy.run_path(str(ROOT / "examples" / "laplace_mcmc.py"))["main"]
    table = main(draws=100, folder=tmp_path)
    assert table.attrs["method"] == "mcmc"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["rank.png", "trace.png"]
