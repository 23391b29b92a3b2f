"""The posterior of a count model with the saddlepoint, beside that with a simulated normaliser.

A lasso with GradientNoise selects one weak column of four. Under a flat prior, the posterior of
the intercept and the slope is computed on a grid. Run ``python -m tests.simulations.counts``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special, stats

import pm_selective as pms
from tests.ops.compiling import function


class Model(NamedTuple):
    """Each function takes the linear predictor, the trials, and the size of a negative binomial."""

    family: str
    dist: Callable
    scipy: Callable


def _poisson(eta, trials, size):
    return pm.Poisson.dist(pm.math.exp(eta))


MODELS = {
    "binomial": Model(
        "binomial",
        lambda eta, *_: pm.Bernoulli.dist(logit_p=eta),
        lambda eta, *_: stats.bernoulli(special.expit(eta)),
    ),
    "trials": Model(
        "binomial",
        lambda eta, trials, _: pm.Binomial.dist(trials, logit_p=eta),
        lambda eta, trials, _: stats.binom(trials, special.expit(eta)),
    ),
    "poisson": Model("poisson", _poisson, lambda eta, *_: stats.poisson(np.exp(eta))),
    "weights and offset": Model("poisson", _poisson, lambda eta, *_: stats.poisson(np.exp(eta))),
    "negative_binomial": Model(
        "negative_binomial",
        lambda eta, _, size: pm.NegativeBinomial.dist(mu=pm.math.exp(eta), alpha=size),
        lambda eta, _, size: stats.nbinom(size, size / (size + np.exp(eta))),
    ),
}
SIZE = 2.0


class Case(NamedTuple):
    model: Model
    X: np.ndarray
    y: np.ndarray
    rows: dict
    selection: pms.Selection

    @property
    def x(self):
        return self.X[:, self.selection.selected[0]]

    def selective(self, eta, size=SIZE):
        dist = self.model.dist(eta + self.rows.get("offset", 0), self.rows.get("trials"), size)
        return pms.Selective.dist(dist, self.selection)

    def plain(self, eta):
        return self.model.scipy(eta + self.rows.get("offset", 0), self.rows.get("trials"), SIZE)

    def grid(self, count, reach):
        """Of intercepts and slopes, so many standard errors around the estimates."""
        event = self.selection.event(
            pd.DataFrame(np.eye(2), columns=["Intercept", *self.selection.selected])
        )
        steps = reach * np.linspace(-1, 1, count)
        slopes = steps * 2.2 - 0.3 * reach * self.selection.signs[0]
        return event.estimate + event.std_error * np.stack(np.meshgrid(steps, slopes), -1).reshape(
            -1, 2
        )


def case(name, seed, n=60):
    rng, model = np.random.default_rng(seed), MODELS[name]
    X, rows = stats.zscore(rng.standard_normal((n, 4))), {}
    if name == "trials":
        rows = {"trials": rng.integers(1, 5, n)}
    if name == "weights and offset":
        rows = {"sample_weight": rng.uniform(0.5, 2, n), "offset": rng.normal(0, 0.5, n)}
    while True:
        eta = 0.3 + X[:, 0] / np.sqrt(n) + rows.get("offset", 0)
        y, noise = (
            model.scipy(eta, rows.get("trials"), SIZE).rvs(random_state=rng),
            pms.GradientNoise(),
        )
        selection = pms.lasso(
            X, y, family=model.family, randomization=noise, random_seed=rng, **rows
        )
        if len(selection.selected) == 1:
            return Case(model, X, y, rows, selection)


def _loadings(case):
    """The derivatives of the scores in the response, with the intercept fitted anew."""
    design, rows = case.selection._record.data, case.rows
    weights = rows.get("sample_weight", np.ones(len(case.y)))
    mass = weights * rows.get("trials", 1) * np.exp(rows.get("offset", 0))
    X = (case.X - np.average(case.X, axis=0, weights=mass)) / design.scale
    alpha = getattr(design.family, "alpha", 0.0)
    return X * weights[:, None] / (1 + alpha * case.y.mean())


def log_normaliser(case, eta, rng, count):
    """By importance sampling from the family itself, moved to where the outcome is likely."""
    (query,), loadings = case.selection._record.queries, _loadings(case)
    scale, direction = query.noise.scale, query.directions[:, 0]
    length = np.linalg.norm(direction)

    def log_h(responses):
        gap = (
            query.noise.draw
            - ((responses - case.y) @ loadings + direction * query.variables.value) / scale
        )
        along = gap @ direction / length
        return -0.5 * (np.sum(gap**2, axis=-1) - along**2) + special.log_ndtr(-along)

    moved, plain = eta, case.plain(eta)
    for size in [count // 20] * 6 + [count]:
        proposal = case.plain(moved)
        responses = proposal.rvs((size, len(eta)), random_state=rng)
        table = np.arange(responses.max() + 1)[:, None]
        with np.errstate(invalid="ignore"):
            ratios = plain.logpmf(table) - proposal.logpmf(table)
        logs = log_h(responses) + np.take_along_axis(ratios, responses, axis=0).sum(axis=1)
        miss = (special.softmax(logs) @ responses - proposal.mean()) @ loadings
        slope = (case.plain(moved + 1e-4).mean() - proposal.mean()) / 1e-4
        step = loadings @ np.linalg.solve(loadings.T * slope @ loadings, miss)
        moved = moved + step / max(1.0, abs(step).max())
    return special.logsumexp(logs) - np.log(count)


class Errors(NamedTuple):
    """The worse of the two parameters: in standard deviations, and as a share."""

    mean: float
    spread: float


def errors(case, count=4000):
    """Of the adjusted posterior, and of the unadjusted."""
    rng, grid = np.random.default_rng(0), case.grid(9, 4.0)
    etas = grid @ [np.ones(len(case.y)), case.x]
    plain = case.plain(etas).logpmf(case.y).sum(axis=1)
    simulated = plain - [log_normaliser(case, eta, rng, count) for eta in etas]

    def moments(log_likelihood):
        weights = special.softmax(log_likelihood)
        return weights @ grid, np.sqrt(weights @ (grid - weights @ grid) ** 2)

    mean, spread = moments(simulated)
    found = map(moments, (function([], pm.logp(case.selective(etas), case.y))(), plain))
    return [Errors(max(abs(m - mean) / spread), max(abs(s / spread - 1))) for m, s in found]


if __name__ == "__main__":
    print("worst of 3 data sets: error of a mean and of a spread, adjusted and then unadjusted")
    for name in MODELS:
        print(
            f"{name:20}",
            np.max([errors(case(name, seed)) for seed in range(3)], axis=0).ravel().round(3),
        )
