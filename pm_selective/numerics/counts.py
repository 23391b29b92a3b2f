"""Linear scores of independent counts: their saddlepoint, and draws given a noisy view of them."""

import numpy as np

from pm_selective._typing import Array
from pm_selective.numerics.compile import kernel
from pm_selective.numerics.inverse_factor import factor_of_inverse
from pm_selective.numerics.normal import vectorized
from pm_selective.numerics.normal.barrier import minimize_barrier_from
from pm_selective.numerics.normal.univariate import truncated_quantile
from pm_selective.numerics.weighted_gram import weighted_gram

BINOMIAL, POISSON, NEGATIVE_BINOMIAL = range(3)


@kernel
def _cumulants(kind: int, eta: Array, size: Array) -> tuple[float, Array, Array]:
    """Return ``Σ size·b(η)``, infinite outside its domain, and each row's mean and variance."""
    value, mean, variance = np.empty(len(eta)), np.empty(len(eta)), np.empty(len(eta))
    if kind == POISSON:
        for i in range(len(eta)):
            value[i] = vectorized.exp(min(max(eta[i], -700.0), 700.0))
            mean[i] = variance[i] = size[i] * value[i]
    elif kind == BINOMIAL:
        for i in range(len(eta)):
            small = vectorized.exp(max(-abs(eta[i]), -700.0))
            value[i], large = max(eta[i], 0.0) + vectorized.log(1.0 + small), 1.0 / (1.0 + small)
            mean[i] = size[i] * (large if eta[i] > 0.0 else small * large)
            variance[i] = size[i] * small * large * large
    else:
        for i in range(len(eta)):
            if not eta[i] < 0.0:
                return np.inf, mean, variance
            rest = -np.expm1(eta[i])
            value[i], mean[i] = -np.log(rest), size[i] * np.exp(eta[i]) / rest
            variance[i] = mean[i] / rest
    return np.dot(size, value), mean, variance


@kernel
def _inverse(matrix: Array) -> Array:
    factor = factor_of_inverse(matrix)
    return np.dot(factor, factor.T)


@kernel
def _precision(loadings: Array, variance: Array, noise: float) -> Array:
    """The precision matrix of the scores plus their noise."""
    cov = weighted_gram(loadings, variance)
    for j in range(len(cov)):
        cov[j, j] += noise
    return _inverse(cov)


@kernel
def _of_variables(precision: Array, directions: Array, rest: Array) -> tuple[Array, Array, Array]:
    """Return ``directions @ precision``, and the precision and covariance of the variables o."""
    weighted = np.dot(directions, precision)
    inner = np.dot(weighted, directions.T) + rest
    return weighted, inner, _inverse(inner)


@kernel
def saddlepoint(
    kind: int,
    noise: float,
    eta: Array,
    size: Array,
    loadings: Array,
    target: Array,
    usual: Array,
    directions: Array,
    rest: Array,
    bounds: Array,
) -> tuple[Array, Array]:
    """The tilt a under which the r scores ``loadings y`` and their noise explain a selection.

    It solves ``m(a) + noise·a = target + directions' o``, where m is the scores' tilted mean. The
    variables o, at least one, minimise ``(directions a + pull)'o + o' rest o / 2`` plus the barrier
    of `minimize_barrier`, which stands for their truncated mean. The rows of ``bounds`` are lower,
    upper and pull. This is a convex problem in a, solved by a proximal Newton method that begins
    with the ``usual`` precision of the noisy scores.

    Returns a, (r,), and minus its derivative in a shift of m, (r, r); NaN if the search fails.
    """
    tilt, shifted, precision, is_current = np.zeros(len(target)), eta.copy(), usual, False
    total, mean, variance = _cumulants(kind, shifted, size)
    weighted, inner, cov = _of_variables(precision, directions, rest)
    last, variables = np.inf, np.full(len(rest), np.nan)
    for _ in range(200):
        miss = target - np.dot(loadings, mean) - noise * tilt
        pull = np.dot(directions, tilt) + np.dot(weighted, miss) + bounds[2]
        centre = -np.dot(cov, pull)
        if not (total < np.inf and np.isfinite(centre.sum() + inner.sum())):
            break
        _, variables, curvature = minimize_barrier_from(
            variables, centre, inner, bounds[0], bounds[1]
        )
        miss += np.dot(variables, directions)
        step = np.dot(precision, miss)
        decrement = np.dot(step, miss)
        if is_current and decrement < 1e-6:
            for k in range(len(inner)):
                inner[k, k] += curvature[k]
            return tilt + step, precision - np.dot(weighted.T, np.dot(_inverse(inner), weighted))
        move, length = np.dot(step, loadings), 1.0
        slope, own = np.dot(mean, move), 0.5 * noise * np.dot(step, step)
        for _ in range(60):
            trial, mean, variance = _cumulants(kind, shifted + length * move, size)
            excess = trial - total - length * slope + length**2 * own
            # The last term allows for the error of `vectorized`, a relative 1e-13.
            if excess <= 0.75 * length * decrement + 1e-12 * abs(total):
                break
            length *= 0.5
        tilt, shifted, total = tilt + length * step, shifted + length * move, trial
        # A new precision costs as much as several steps, so it waits for the end or for a stall.
        is_current = length < 1.0 or decrement > 0.1 * last or decrement**2 < 2e-7 * min(last, 1.0)
        last = decrement
        if is_current:
            precision = _precision(loadings, variance, noise)
            weighted, inner, cov = _of_variables(precision, directions, rest)
    return tilt * np.nan, usual * np.nan


@kernel
def chain(
    start: Array,
    loadings: Array,
    draw: Array,
    directions: Array,
    rest: Array,
    pull: Array,
    moves: Array,
    lower: Array,
    upper: Array,
    proposals: Array,
    uniforms: Array,
) -> Array:
    """The last state of a Markov chain on counts y and variables o, from ``start`` and 0.

    Its target is the counts' own distribution times ``exp(-|z|²/2 - o' rest o/2 - pull'o)`` on
    the box, where ``z = draw + directions' o - loadings'(y - start)``. Each row of ``proposals`` is
    a draw from that own distribution, and makes one sweep: Metropolis steps on the counts, and
    then Gibbs steps on o along ``moves``, whose lengths are conditional standard deviations.
    """
    y, noise, variables = start.copy(), draw.copy(), np.zeros(len(lower))
    for sweep in range(len(proposals)):
        for i in range(len(y)):
            change, cost = proposals[sweep, i] - y[i], 0.0
            if change == 0.0:
                continue
            for j in range(len(noise)):
                cost += change * loadings[i, j] * (0.5 * change * loadings[i, j] - noise[j])
            if uniforms[sweep, i] < np.exp(-cost):
                y[i] += change
                for j in range(len(noise)):
                    noise[j] -= change * loadings[i, j]
        for k in range(len(moves)):
            along, low, high = np.dot(moves[k], directions), -np.inf, np.inf
            centre = -np.dot(along, noise) - np.dot(moves[k], np.dot(rest, variables) + pull)
            for j in range(len(variables)):
                if moves[k, j] != 0.0:
                    one = (lower[j] - variables[j]) / moves[k, j]
                    other = (upper[j] - variables[j]) / moves[k, j]
                    low, high = max(low, min(one, other)), min(high, max(one, other))
            if low < high:
                share = max(uniforms[sweep, len(y) + k], 2.0**-53)
                step = centre + truncated_quantile(low - centre, high - centre, share)
                variables, noise = variables + step * moves[k], noise + step * along
    return y
