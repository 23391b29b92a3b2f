"""A lasso on three columns, small enough to draw its selective law by rejection."""

from functools import cache

import numpy as np
from scipy import stats

import pm_selective as pms
from tests.support import correlated_design

N, PENALTY, FRACTION = 40, 0.15, 0.7
ALL = [0, 1, 2]
BETA = np.array([0.2, -0.3, 0.1])
NOISES = {
    "normal": stats.norm(),
    "laplace": stats.laplace(scale=0.5**0.5),
    "logistic": stats.logistic(scale=3**0.5 / np.pi),
}

_raw = correlated_design(N, 3, rho=0.6)
X = (_raw - _raw.mean(axis=0)) / _raw.std(axis=0)
GRAM = X.T @ X
COV = np.linalg.inv(GRAM)


@cache
def small_selection(distribution, coefficients=(0.7, -0.75, 0.05)):
    """Given the signs alone. Its target `ALL` is sufficient, so nothing else is held fixed."""
    noise = pms.GradientNoise(FRACTION, distribution, draw=[0.3, -0.2, 0.1])
    return pms.lasso(
        X, X @ coefficients, penalty=PENALTY, sigma=1.0, randomization=noise, condition_on="signs"
    )


def kept(selection, estimates, rng):
    """The estimates, (n, 3), at which fresh noise selects the same; and the coefficients' sizes."""
    noise = NOISES[selection.randomization.distribution].rvs(estimates.shape, random_state=rng)
    score = estimates @ GRAM + np.sqrt((1 - FRACTION) / FRACTION * N) * noise
    active, signs = selection.selected, selection.signs
    fit = (score[:, active] - N * PENALTY * signs) @ np.linalg.inv(GRAM[np.ix_(active, active)])
    within = np.abs(score - fit @ GRAM[active]) <= N * PENALTY + 1e-9
    same = np.all(fit * signs > 0, axis=1) & np.all(within, axis=1)
    return estimates[same], np.abs(fit[same])


def joint_draws(selection, beta, count=600_000):
    """The estimates, followed by the sizes of the lasso's coefficients."""
    rng = np.random.default_rng(0)
    return np.hstack(kept(selection, rng.multivariate_normal(beta, COV, count), rng))


def against_a_wall():
    """A lasso on one column, and the law of its coefficient's size when the parameter is 0."""
    x, noise = np.tile([1.0, -1.0], 8), pms.ResponseNoise(0.5, draw=np.zeros(16))
    y = 2 * x + np.repeat([4.0, -4.0], 8)
    selection = pms.lasso(x[:, None], y, penalty=1.0, sigma=4.0, randomization=noise)
    return selection, stats.truncnorm(0.5**0.5, np.inf, loc=-1.0, scale=2**0.5)
