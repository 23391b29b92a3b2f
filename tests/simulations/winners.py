"""Studies of `winners` and of `StepWeightedNormal`.

``python -m tests.simulations.winners {routes,follow_up,step_weights} [repeats]``
"""

import sys
from collections import defaultdict

import numpy as np
from scipy import special, stats

import pm_selective as pms
from tests.support import rate


def routes(repeats=300):
    """Compare the hierarchies for 200 effects from N(0, 1), of which about 7 pass z = 2.56.

    Each posterior is summed on a grid, under mean ~ N(0, 2) and spread ~ HalfNormal(2).
    """
    bound, effects = 2.56, np.arange(-25, 12, 0.04)
    mean, spread = map(np.ravel, np.meshgrid(np.arange(-6, 6, 0.08), np.arange(0.04, 6, 0.08)))
    log_prior, sigma = -(mean**2 + spread**2) / 8, np.hypot(1, spread)
    prior = special.softmax(-0.5 * ((effects - mean[:, None]) / spread[:, None]) ** 2, axis=1)
    errors, covered = defaultdict(list), defaultdict(list)

    def log_marginal(z):
        squares = np.sum(z**2) - 2 * mean * z.sum() + len(z) * mean**2
        return -0.5 * squares / sigma**2 - len(z) * np.log(sigma)

    for repeat in range(repeats):
        truth, noise = np.random.default_rng([0, repeat]).standard_normal((2, 200))
        everything = truth + noise
        z, truth = everything[everything > bound], truth[everything > bound]
        if len(z) == 0:
            continue
        plain = stats.norm.pdf(effects[:, None] - z)
        cut = np.exp(
            stats.norm.logpdf(effects[:, None] - z) - special.log_ndtr(effects - bound)[:, None]
        )
        of_plain, of_cut = np.split(prior @ np.hstack([plain, cut]) + 1e-300, 2, axis=1)
        seen = len(z) * special.log_ndtr((mean - bound) / sigma)
        posteriors = {"no prior, unadjusted": plain}
        for route, likelihood, evidence, log_likelihood in [
            ("all candidates, unadjusted", plain, of_plain, log_marginal(everything)),
            ("winners, effects integrated out", plain, of_plain, log_marginal(z) - seen),
            ("winners, latent effects", cut, of_cut, np.log(of_cut).sum(axis=1)),
        ]:
            weights = special.softmax(log_prior + log_likelihood)
            used = weights > 1e-9
            posteriors[route] = likelihood * (prior[used].T @ (weights[:, None] / evidence)[used])
        for route, posterior in posteriors.items():
            posterior = posterior / posterior.sum(axis=0)
            errors[route] += list(effects @ posterior - truth)
            below = np.sum(posterior * (effects[:, None] < truth), axis=0)
            covered[route].append(np.abs(below - 0.5) < 0.45)
    for route, found in errors.items():
        share, error = rate(covered[route])
        print(
            f"{route:33}error {np.sqrt(np.mean(np.square(found))):.2f}, "
            f"bias {np.mean(found):+.2f}, 90% intervals cover {share:.3f} ± {error:.3f}"
        )


def follow_up(repeats=2000):
    """The best of 20 equal arms against a control, with a second stage as large as the first."""
    covered, lengths = defaultdict(list), defaultdict(list)
    for repeat in range(repeats):
        first, second = np.random.default_rng([1, repeat]).standard_normal((2, 21))
        selection = pms.winners(
            first, std_errors=1.0, top=1, two_sided=False, keep=0,
            follow_up=second, follow_up_std_errors=1.0,
        )  # fmt: skip
        for method in ("naive", "exact"):
            row = selection.summary(method, level=0.9, target=[[-1.0, 1.0]]).iloc[0]
            covered[method].append(row["lower"] < 0 < row["upper"])
            lengths[method].append(
                (row["upper"] - row["lower"]) / (2 * special.ndtri(0.95) * 2**0.5)
            )
    for method, found in lengths.items():
        print(
            f"{method:6}covers {np.mean(covered[method]):.3f}; length over that of the follow-up "
            f"alone: mean {np.mean(found):.2f}, most {np.max(found):.2f}"
        )


def step_weight_ranks(repeats, adjusted=(True, False)):
    """Return the posterior's share below the truth, (repeats, 4), with and without the weights.

    The parameters are drawn from the prior, and 40 published studies by rejection.
    """
    import nutpie
    import pymc as pm

    std_error = np.linspace(0.1, 0.4, 40)
    with pm.Model() as model:
        mean, spread = pm.Normal("mean", 0, 0.3), pm.HalfNormal("spread", 0.3)
        chances = pm.Beta("chances", 1.5, 3, shape=2) ** pm.Data("adjusted", 1.0)
        pms.StepWeightedNormal(
            "d",
            mean,
            pm.math.sqrt(spread**2 + std_error**2),
            pms.StepWeightedNormal.cutpoints([0.025, 0.5], std_error),
            pm.math.concatenate([chances, [1.0]]),
            observed=pm.Data("estimate", np.linspace(-1, 2, 40)),
        )
    compiled, ranks = nutpie.compile_pymc_model(model), defaultdict(list)
    for repeat in range(repeats):
        rng = np.random.default_rng([2, repeat])
        truth = np.array([rng.normal(0, 0.3), abs(rng.normal(0, 0.3)), *rng.beta(1.5, 3, 2)])
        run = rng.normal(truth[0], np.hypot(truth[1], std_error), (3000, 40))
        p = stats.norm.sf(run / std_error)
        seen = rng.random(run.shape) < np.select([p > 0.5, p > 0.025], truth[2:], 1.0)
        estimate = run[seen.argmax(axis=0), np.arange(40)]
        for each in adjusted:
            posterior = nutpie.sample(
                compiled.with_data(estimate=estimate, adjusted=np.array(float(each))),
                draws=400, tune=200, chains=1, cores=1, seed=repeat + 1, progress_bar=False,
            ).posterior  # fmt: skip
            draws = np.column_stack([posterior[name][0] for name in ("mean", "spread", "chances")])
            ranks[each].append(np.mean(draws < truth, axis=0))
    return {each: np.array(found) for each, found in ranks.items()}


def step_weights(repeats=200):
    """Simulation-based calibration of Vevea and Hedges's model under NUTS."""
    for adjusted, ranks in step_weight_ranks(repeats).items():
        names = ["mean", "spread", "weight 0", "weight 1"][: 4 if adjusted else 2]
        for name, found in zip(names, ranks.T, strict=False):
            print(
                f"{'step weights' if adjusted else 'plain normal':14}{name:10}90% intervals cover "
                f"{np.mean(np.abs(found - 0.5) < 0.45):.3f}; Kolmogorov-Smirnov p-value of the "
                f"ranks {stats.kstest(found, 'uniform').pvalue:.2g}"
            )


if __name__ == "__main__":
    study = {each.__name__: each for each in (routes, follow_up, step_weights)}[sys.argv[1]]
    study(*map(int, sys.argv[2:]))
