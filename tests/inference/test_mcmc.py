"""The method "mcmc" against quadrature, rejection sampling, "sov", and repeated selection."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import pm_selective as pms
from pm_selective.inference import mcmc
from pm_selective.inference.table import make_request
from pm_selective.numerics.mcmc import umbrella_sampling
from tests import rejection
from tests.calibration import assert_calibrated, simulate
from tests.support import correlated_design, hiv_selection, projection, weak_data, weak_mean

pytestmark = pytest.mark.filterwarnings("error::pm_selective.SelectiveWarning")
ENDS = ["lower", "upper"]


def laplace_selection(X=None, y=None, sigma=1.0, **arguments):
    X, y = weak_data() if X is None else (X, y)
    noise = pms.GradientNoise(0.8, "laplace")
    return pms.lasso(X, y, sigma=sigma, randomization=noise, random_seed=1, **arguments)


def misses(table, reference):
    """At each end point, in units of mc_error."""
    return (table[ENDS] - reference[ENDS]).to_numpy() / table[["mc_error"]].to_numpy()


def lone_column(distribution, estimate, hard_cut=None):
    """A selection with standard error 1, and its pivot's log odds by quadrature."""
    x = np.tile([1.0, -1.0], 8)[:, None]
    y, shared = estimate * x[:, 0] + np.tile([4.0, 4.0, -4.0, -4.0], 4), {"sigma": 4.0}
    if hard_cut is not None:
        shared["after"] = pms.lasso(x, y, penalty=hard_cut, randomization=None, **shared)
    noise = pms.GradientNoise(0.8, distribution, draw=[0.9])
    selection = pms.lasso(x, y, penalty=2.0, randomization=noise, **shared)
    gaps = np.geomspace(1e-9, 200, 20_000)

    def log_mass(beta, side):
        widths = gaps if side > 0 or hard_cut is None else gaps * (estimate - hard_cut) / 200
        t = estimate + side * widths
        seen = rejection.NOISES[distribution].logsf((2.0 - t) / 0.5)
        return special.logsumexp(seen - (t - beta) ** 2 / 2, b=np.gradient(widths))

    return selection, lambda beta: log_mass(beta, 1) - log_mass(beta, -1)


@pytest.mark.parametrize(
    ("distribution", "estimate", "hard_cut"),
    [
        ("normal", 1.7, None),
        ("laplace", 1.7, None),
        ("laplace", 9.0, None),
        ("logistic", 2.2, None),
        ("laplace", 2.0, 1.0),
        ("logistic", 2.0, 1.97),
    ],
)
def test_one_column_matches_quadrature(distribution, estimate, hard_cut):
    selection, log_odds = lone_column(distribution, estimate, hard_cut)
    row = selection.summary("mcmc", tolerance=0.02).iloc[0]
    for column, share in (("lower", 0.025), ("estimate", 0.5), ("upper", 0.975)):
        root = optimize.brentq(
            lambda b, s=share: log_odds(b) - special.logit(s), -190, 50, xtol=1e-4
        )
        assert abs(row[column] - root) < 3.5 * row["mc_error"]
    assert row["mc_error"] < 0.02 * max(1, (row["upper"] - row["lower"]) / 10)

    # Far beyond the end points, down to p-values of 1e-200.
    event, parameters = (
        selection._event("selected"),
        estimate + np.array([-30, -12, -5, 0, 4, 10, 25.0]),
    )
    found = mcmc.log_odds(event, 0, parameters, make_request(event, tolerance=0.02))
    np.testing.assert_allclose(found, [log_odds(b) for b in parameters], rtol=0.015, atol=0.15)


@pytest.mark.parametrize("distribution", rejection.NOISES)
def test_given_signs_matches_rejection_sampling(distribution):
    selection, null = rejection.small_selection(distribution), np.array([0.2, -0.3, 0.1])
    assert selection.selected == [0, 1]
    event = selection._event(rejection.ALL)
    found = mcmc.infer(event, make_request(event, null=null, tolerance=0.02))
    rng = np.random.default_rng(0)
    for j, line in enumerate(rejection.COV / rejection.COV.diagonal()[:, None]):
        moves = rng.normal(null[j] - event.estimate[j], event.std_error[j], 200_000)
        draws, _ = rejection.kept(selection, event.estimate + np.outer(moves, line), rng)
        share = np.mean(draws[:, j] > event.estimate[j])
        error = np.hypot(
            (len(draws) * share * (1 - share)) ** -0.5, found.attrs["log_odds_error"][j]
        )
        assert abs(found.log_odds[j] - special.logit(share)) < 3.5 * error < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("case", ["response", "gradient"])
def test_matches_sov_on_hiv(case):
    selection = hiv_selection(case)
    table, reference = selection.summary("mcmc"), selection.summary("sov", tolerance=0.003)
    gaps = np.abs(misses(table, reference))
    assert gaps.max() < 3
    assert np.all(gaps.max(axis=1) * table["mc_error"] < 0.15 * table["naive_std_error"])
    seen = reference["p_value"] > 0
    assert np.array_equal(table["p_value"] > 0, seen) and reference["p_value"][seen].min() < 1e-20
    np.testing.assert_allclose(
        *np.log([table["p_value"][seen], reference["p_value"][seen]]), 0.02, 0.2
    )


@pytest.mark.slow
@pytest.mark.parametrize("noise", [pms.ResponseNoise(0.95), pms.GradientNoise(0.95)], ids=repr)
def test_errors_are_honest_with_correlated_columns_and_little_noise(noise):
    X = correlated_design(100, 12, rho=0.9)
    y = weak_mean(X, 6.0) + np.random.default_rng(1).standard_normal(100)
    selection = pms.lasso(X, y, penalty=0.06, sigma=1.0, randomization=noise, random_seed=1)
    reference = selection.summary("sov", tolerance=0.003)
    tables = [selection.summary("mcmc", tolerance=0.08, random_seed=seed) for seed in range(12)]
    errors = np.array([misses(table, reference) for table in tables])
    assert len(reference) >= 3 and 0.5 < np.sqrt(np.mean(errors**2)) < 1.0
    assert np.abs(errors.mean(axis=0)).max() < 3.5 / np.sqrt(len(tables))


def test_several_queries_multiply():
    X, y = weak_data()
    arguments = {"sigma": 1.0, "randomization": pms.GradientNoise(0.7), "condition_on": "signs"}
    first = pms.lasso(X, y, penalty=0.1, sigma=1.0, random_seed=1)
    selection = pms.lasso(X, y, penalty=0.2, after=first, random_seed=2, **arguments)
    table = selection.summary("mcmc", target="full")
    assert np.abs(misses(table, selection.summary("sov", target="full"))).max() < 3.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("distribution", "condition_on"), [("laplace", "subgradient"), ("logistic", "signs")]
)
def test_calibrated(distribution, condition_on):
    X = correlated_design(60, 12)
    mean, noise = weak_mean(X), pms.GradientNoise(0.8, distribution)

    def analyse(rng):
        selection = pms.lasso(
            X,
            mean + rng.standard_normal(60),
            sigma=1.0,
            randomization=noise,
            condition_on=condition_on,
            random_seed=rng,
        )
        return selection, projection(X, mean, selection.selected)

    assert_calibrated(simulate(analyse, ["mcmc"], 300, tolerance=0.15))


def test_auto_picks_it_and_the_gaussian_methods_name_it():
    selection = laplace_selection()
    table = selection.summary()
    assert table.attrs["method"] == "mcmc"
    assert max(table.attrs["r_hat"]) < 1.05 and min(table.attrs["ess"]) > 100
    for method in ("sov", "exact", "mle", "approx_mle"):
        with pytest.raises(pms.UnsupportedError, match=r"needs normal noise.*'mcmc'"):
            selection.summary(method)


def test_repeats_and_follows_the_seed():
    selection = laplace_selection()
    table = selection.summary()
    pd.testing.assert_frame_equal(table, selection.summary(), check_exact=True)
    pd.testing.assert_frame_equal(table[ENDS], selection.summary(null=5.0)[ENDS], check_exact=True)
    assert 0 < np.abs(misses(selection.summary(random_seed=1), table)).max() < 5


def test_units_do_not_matter():
    X, y = weak_data()
    units = np.geomspace(1e-6, 1e6, X.shape[1])
    table, scaled = (
        laplace_selection().summary(),
        laplace_selection(X * units, y * 1e5, 1e5).summary(),
    )
    back = scaled[ENDS].mul(units[table.index] / 1e5, axis=0)
    assert np.abs(misses(table, back)).max() < 5


def test_one_sided_intervals_are_halves_of_two_sided_ones():
    selection = laplace_selection()
    both = selection.summary(level=0.9)
    above, below = (selection.summary(alternative=side) for side in ("greater", "less"))
    assert np.all(above["upper"] == np.inf) and np.all(below["lower"] == -np.inf)
    assert np.abs(misses(both, above.assign(upper=below["upper"]))).max() < 5
    np.testing.assert_allclose(above["p_value"] + below["p_value"], 1, atol=0.03)


def test_p_values_fall_steadily_and_meet_the_end_points():
    selection = laplace_selection()
    event, row = selection._event("selected"), selection.summary().iloc[0]
    reach = np.geomspace(0.01, 1e9, 200) * event.std_error[0]
    parameters = np.concatenate([row["lower"] - reach[::-1], row[ENDS], row["upper"] + reach])
    found = mcmc.log_odds(event, 0, parameters, make_request(event))
    assert np.all(np.isfinite(found)) and np.all(np.diff(found) > 0)
    np.testing.assert_allclose(special.expit(found[200:202]), [0.025, 0.975], atol=1e-5)


def test_warns_when_the_draws_run_out(monkeypatch):
    monkeypatch.setattr(umbrella_sampling, "_LONGEST", 256)
    with pytest.warns(pms.SelectiveWarning, match="did not reach tolerance=0.001"):
        laplace_selection().summary(tolerance=0.001)


def test_warns_when_the_chains_mix_poorly(monkeypatch):
    monkeypatch.setattr(umbrella_sampling, "_LONGEST", 256)
    monkeypatch.setattr(umbrella_sampling, "_DURATION", 0.2)
    with pytest.warns(pms.SelectiveWarning, match="mixed poorly"):
        laplace_selection().summary(tolerance=10.0)


def test_refusals():
    X, y = weak_data()
    with pytest.raises(pms.UnsupportedError, match=r"needs a randomized selection.*'exact'"):
        pms.lasso(X, y, randomization=None).summary("mcmc")
    X, y = weak_data(n=20, p=30)
    noise = pms.ResponseNoise()
    singular = pms.lasso(X, y, sigma=1, penalty=0.2, ridge=0.1, randomization=noise, random_seed=1)
    with pytest.raises(pms.UnsupportedError, match=r"cannot move each.*'exact'"):
        singular.summary("mcmc")
    with pytest.raises(pms.UnsupportedError, match="closed form"):
        pms.winners([3.0, 0.0], std_errors=[1.0, 1.0], threshold=2).mcmc_draws()


def test_nothing_selected():
    selection = laplace_selection(penalty=50.0)
    assert selection.summary().empty and "mc_error" in selection.summary()
    with pytest.raises(pms.UnsupportedError, match="Nothing was selected"):
        selection.mcmc_draws()


def test_arviz_reads_the_chains():
    import arviz as az

    selection = laplace_selection()
    draws, table = selection.mcmc_draws(), selection.summary()
    estimates = draws.posterior["estimate"]
    assert estimates.dims == ("chain", "draw", "feature", "near")
    assert estimates["feature"].values.tolist() == selection.selected
    assert az.rhat(draws)["estimate"].max() < 1.05 and az.ess(draws)["estimate"].min() > 100
    above = (estimates > table[["naive_estimate"]].to_numpy()).mean(("chain", "draw")).values
    assert np.all(np.diff(above) > 0) and np.all(np.abs(above[:, 1] - 0.5) < 0.25)
    assert np.all(np.diff(draws.constant_data["parameter"]) > 0)
