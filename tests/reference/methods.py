"""The inference methods, slowly and by their definitions. Nothing here imports the package.

Given the selection, the estimates t and the optimization variables o have the density

    φ(t; β, Σ) · φ(w + Q(o - observed o) - Γ(t - observed t); 0, Ω)    on a box,

where ``Γ = Cov(S, t) Σ⁻¹``. Every matrix is formed, and every integral is a quadrature.
"""

from dataclasses import dataclass
from functools import cache, cached_property, reduce

import numpy as np
from scipy import optimize, special, stats


@dataclass(frozen=True)
class Event:
    estimate: np.ndarray
    cov: np.ndarray
    score_cov: np.ndarray  # Cov(S, t)
    Q: np.ndarray
    variables: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    noise: np.ndarray | None = None
    noise_cov: np.ndarray | None = None

    @cached_property
    def whitened(self):
        """Q, Cov(S, t) and w, in coordinates where the noise is standard normal."""
        root = np.linalg.cholesky(self.noise_cov)
        return [np.linalg.solve(root, each) for each in (self.Q, self.score_cov, self.noise)]

    @cached_property
    def nodes(self):
        """A product Gauss-Legendre rule for o less its observed value, with log weights."""
        Q, score_cov, _ = self.whitened
        slope = np.linalg.lstsq(Q, score_cov)[0]
        variance = np.linalg.inv(Q.T @ Q) + slope @ np.linalg.solve(self.cov, slope.T)
        reach = 9 * np.sqrt(variance.diagonal())
        assert len(reach) <= 3
        starts = np.maximum(self.lower - self.variables, -reach)
        stops = np.minimum(self.upper - self.variables, reach)
        points, weights = zip(*map(gauss_legendre, starts, stops, [40] * len(reach)), strict=True)
        grid = np.stack(np.meshgrid(*points, indexing="ij"), axis=-1).reshape(-1, len(reach))
        return grid, np.log(reduce(np.multiply.outer, weights).ravel())

    def limits(self, slope):
        """How far the variables may move along ``slope``, down and up, within the box."""
        moving = np.abs(slope) > 1e-10 * np.abs(slope).max(initial=0.0)
        ends = (np.stack([self.lower, self.upper]) - self.variables)[:, moving] / slope[moving]
        return ends.min(axis=0).max(initial=-np.inf), ends.max(axis=0).min(initial=np.inf)


_legendre = cache(special.roots_legendre)


def gauss_legendre(start, stop, count):
    points, weights = _legendre(count)
    return start + (stop - start) * (points + 1) / 2, weights * (stop - start) / 2


def log_mass(lower, upper):
    """Of a standard normal between the bounds."""
    lower, upper = np.where(lower > 0, -upper, lower), np.where(lower > 0, -lower, upper)
    larger = special.log_ndtr(upper)
    return larger + np.log1p(-np.exp(special.log_ndtr(lower) - larger))


def polyhedral_pivot(event, j, beta):
    """Without noise: the distribution function of a truncated normal. Q is square."""
    error = np.sqrt(event.cov[j, j])
    down, up = event.limits(np.linalg.solve(event.Q, event.score_cov[:, j] / error))
    z = (event.estimate[j] - beta) / error
    return np.exp(log_mass(z + down, z) - log_mass(z + down, z + up))


def exact_pivot(event, j, beta):
    """The variables move only along the direction in which estimate j moves their mean."""
    if event.noise is None:
        return polyhedral_pivot(event, j, beta)
    Q, score_cov, noise = event.whitened
    error = np.sqrt(event.cov[j, j])
    shift = score_cov[:, j] / error
    slope = np.linalg.lstsq(Q, shift)[0]
    (down, up), length = event.limits(slope), np.linalg.norm(Q @ slope)

    def log_density(x):
        """Of the estimate, x standard errors from where it was observed."""
        needed = noise - np.outer(x, shift)
        value = -((x + (event.estimate[j] - beta) / error) ** 2 + np.sum(needed**2, axis=1)) / 2
        if length < 1e-10:
            return value
        along = needed @ Q @ slope / length
        return value + along**2 / 2 + log_mass(along + length * down, along + length * up)

    sides = (gauss_legendre(start, start + 25, 400) for start in (-25, 0))
    below, above = (special.logsumexp(log_density(x), b=weights) for x, weights in sides)
    return special.expit(below - above)


def _given_variables(event, shift, cov, mean):
    """Integrate out ``δ ~ N(mean, cov)``, which moves the score by ``shift @ δ``.

    Returns each node's probability, the mean of δ there, and its covariance at any node.
    """
    (Q, _, noise), (grid, log_weights) = event.whitened, event.nodes
    needed = noise + grid @ Q.T
    precision = np.linalg.inv(cov)
    spread = np.linalg.inv(precision + shift.T @ shift)
    linear = needed @ shift + precision @ mean
    centres = linear @ spread
    exponent = (np.sum(linear * centres, axis=1) - np.sum(needed**2, axis=1)) / 2
    return special.softmax(exponent + log_weights), centres, spread


def sov_pivot(event, j, beta):
    """All variables are integrated over their box."""
    variance = event.cov[[j]][:, [j]]
    shift = event.whitened[1][:, [j]] / variance
    shares, centres, spread = _given_variables(event, shift, variance, beta - event.estimate[[j]])
    return shares @ special.ndtr(-centres[:, 0] / np.sqrt(spread[0, 0]))


def invert(pivot, event, level):
    """Rows of the median-unbiased estimate, the interval, and the two-sided p-value of 0."""
    rows = []
    for j, (estimate, variance) in enumerate(
        zip(event.estimate, event.cov.diagonal(), strict=True)
    ):
        row = []
        for share in (0.5, (1 + level) / 2, (1 - level) / 2):

            def excess(beta, j=j, share=share):
                return pivot(event, j, beta) - share

            reach = 2 * np.sqrt(variance)
            while excess(estimate - reach) < 0 or excess(estimate + reach) > 0:
                reach *= 2
            row.append(optimize.brentq(excess, estimate - reach, estimate + reach, xtol=1e-10))
        rows.append([*row, 1 - abs(1 - 2 * pivot(event, j, 0.0))])
    return np.array(rows)


def _wald(event, estimate, variance, level):
    """``variance`` is that of t given the selection."""
    error = np.sqrt(np.diag(event.cov @ np.linalg.solve(variance, event.cov)))
    half = stats.norm.ppf((1 + level) / 2) * error
    p_value = 2 * stats.norm.sf(np.abs(estimate) / error)
    return np.column_stack([estimate, estimate - half, estimate + half, p_value])


def mle(event, level):
    """Solve ``E[t | selection] = t`` by Newton's method."""
    shift, mean = event.whitened[1] @ np.linalg.inv(event.cov), np.zeros(len(event.cov))
    for _ in range(50):
        shares, centres, spread = _given_variables(event, shift, event.cov, mean)
        moment = shares @ centres
        variance = spread + (centres - moment).T * shares @ (centres - moment)
        if moment @ np.linalg.solve(variance, moment) < 1e-18:
            return _wald(event, event.estimate + mean, variance, level)
        mean = mean - event.cov @ np.linalg.solve(variance, moment)
    raise AssertionError("Newton's method did not converge.")


def approx_mle(event, level):
    """Laplace's method in (t, o), with the barrier ``Σ log(1 + s/o)`` for the bounds ``o > 0``."""
    assert np.all(event.lower == 0) and np.all(event.upper == np.inf)
    (Q, score_cov, noise), precision = event.whitened, np.linalg.inv(event.cov)
    shift, s = score_cov @ precision, np.sqrt(np.linalg.inv(Q.T @ Q).diagonal())

    def gradient(logs):
        o = s * np.exp(logs)
        return s * (Q.T @ (noise + Q @ (o - event.variables)) + 1 / (o + s) - 1 / o)

    logs = optimize.root(gradient, np.log1p(event.variables / s), tol=1e-12).x
    assert np.abs(gradient(logs)).max() < 1e-8
    o = s * np.exp(logs)
    hessian = np.block(
        [
            [precision + shift.T @ shift, -shift.T @ Q],
            [-Q.T @ shift, Q.T @ Q + np.diag(1 / o**2 - 1 / (o + s) ** 2)],
        ]
    )
    estimate = event.estimate - score_cov.T @ (noise + Q @ (o - event.variables))
    size = len(estimate)
    return _wald(event, estimate, np.linalg.inv(hessian)[:size, :size], level)


def table(event, method, level):
    """Columns estimate, lower, upper and p_value."""
    if method in ("exact", "sov"):
        return invert(exact_pivot if method == "exact" else sov_pivot, event, level)
    return {"mle": mle, "approx_mle": approx_mle}[method](event, level)
