"""Samplers of the selective density: a p-value's error at equal time, and a table's time."""

import logging
import time

import numpy as np
import pymc as pm
from scipy import special

import pm_selective as pms
from pm_selective.inference import mcmc, sov
from pm_selective.inference.table import make_request, p_values
from tests import rejection
from tests.benchmarks.workloads import seconds, small

BUDGET, REPEATS = 0.2, 16


def points_of(step, model):
    """An endless chain, after tuning."""
    point = model.initial_point()
    for _ in range(500):
        point, _ = step.step(point)
    step.stop_tuning()
    while True:
        point, _ = step.step(point)
        yield point


def within(budget, chain):
    """The points that a chain makes in this much processor time, by variable."""
    points, stop = [next(chain)], time.process_time() + budget
    while time.process_time() < stop:
        points.append(next(chain))
    return (np.array([point[name] for point in points]) for name in points[0])


def by_sampler(step, model):
    """As Liu does, average the estimate's normal tail given the variables."""
    source, chain, found = model._selective_source, points_of(step, model), []
    for _ in range(REPEATS):
        residual, free = within(BUDGET, chain)
        fitted = source.regression.to_coordinates(0 * residual, source.boxed.to_coordinates(free))
        above = special.ndtr(fitted / source.regression.factor).mean()
        found.append(2 * min(above, 1 - above))
    return np.array(found), BUDGET


def by_method(method, event):
    """At the smallest tolerance that keeps within the budget; the time includes an interval."""

    def p_value(tolerance, seed):
        request = make_request(event, tolerance=tolerance, random_seed=seed)
        return p_values(method.infer(event, request).log_odds, request)[0]

    tolerance = 0.05
    while (
        tolerance > 2e-4
        and seconds(lambda _, t=tolerance: p_value(0.7 * t, 0), repeats=1)[0] < BUDGET
    ):
        tolerance *= 0.7
    start = time.process_time()
    found = np.array([p_value(tolerance, seed) for seed in range(REPEATS)])
    return found, (time.process_time() - start) / REPEATS


def errors_at_equal_time():
    selection = small().select()
    nearest = np.abs(selection.summary("sov")["p_value"] - 0.1).argmin()
    contrast = np.eye(len(selection.selected))[[nearest]]
    event = selection._event(contrast)
    results = {'"sov"': by_method(sov, event), '"mcmc"': by_method(mcmc, event)}
    with selection.density(0, target=contrast) as model:
        steps = {
            "NUTS": pm.NUTS(rng=0),
            "Langevin, adjusted": pms.ProjectedLangevin(rng=0),
            "Langevin, projected": pms.ProjectedLangevin(metropolis=False, rng=0),
            "hit-and-run": pms.HitAndRun(rng=0),
        }
        results |= {name: by_sampler(step, model) for name, step in steps.items()}
    truth, least = results['"sov"'][0].mean(), results['"sov"'][0].std(ddof=1)
    print(f"A p-value of {truth:.4f}, {len(selection.selected)} features, {REPEATS} repeats")
    print(f"{'':22}{'seconds':>8}{'RMS error':>11}{'over SOV':>10}")
    for name, (found, spent) in results.items():
        error = least if name == '"sov"' else np.sqrt(np.mean((found - truth) ** 2))
        print(f"{name:22}{spent:8.2f}{error:11.1e}{error / least:10.0f}")


def table_against_nuts():
    workload = small()
    print("\nSeconds for a table, and for pm.sample with NUTS on 2 chains of 1,000 + 1,000 draws")
    print(f"{'noise':10}{'features':>9}{'table':>8}{'NUTS':>8}{'ratio':>8}{'its steps alone':>17}")
    arguments = {"sigma": 1.0, "randomization": pms.GradientNoise(0.8, "laplace"), "random_seed": 1}
    penalties = workload.penalty * 1.03 ** np.arange(60)
    path = (pms.lasso(workload.X, workload.y, penalty=each, **arguments) for each in penalties)
    laplace = next(each for each in path if len(each.selected) <= 10)
    for name, selection in (("normal", workload.select()), ("laplace", laplace)):
        table, _ = seconds(lambda _, s=selection: s.summary("mcmc", progressbar=False), repeats=1)
        with selection.density():
            start, settings = time.process_time(), {"nuts_sampler": "pymc", "progressbar": False}
            found = pm.sample(chains=2, cores=1, random_seed=1, **settings)
            nuts = time.process_time() - start
        # The statistic covers the kept draws, and tuning takes about as long.
        steps = 2 * float(found.sample_stats["process_time_diff"].sum())
        count = len(selection.selected)
        print(f"{name:10}{count:9}{table:8.2f}{nuts:8.2f}{table / nuts:8.2f}{steps:17.2f}")


def projection_bias():
    selection, law = rejection.against_a_wall()
    print("\nProjected Langevin beside a wall: bias of the variable's mean, in standard deviations")
    with selection.density(0) as model:
        boxed = model._selective_source.boxed
        for step_size, n_steps in ((0.8, 50), (0.4, 200), (0.2, 800), (None, 3000)):
            step = pms.ProjectedLangevin(
                metropolis=False, step_size=step_size, n_steps=n_steps, rng=0
            )
            _, free = within(1.5 if step_size else 6.0, points_of(step, model))
            found = boxed.observed + boxed.unit * boxed.to_coordinates(free)
            bias = (found - law.mean()) / law.std()
            error = np.std([part.mean() for part in np.array_split(bias, 25)], ddof=1) / 5
            how = "fixed" if step_size else "tuned"
            print(f"step {step.step_size:.3f} ({how}): {bias.mean():+.3f} ± {error:.3f}")


def main() -> None:
    logging.getLogger("pymc").setLevel(logging.ERROR)
    errors_at_equal_time()
    table_against_nuts()
    projection_bias()


if __name__ == "__main__":
    main()
