"""Fits of any smooth log likelihood, given as its terms and the gradient of their sum.

Curvatures and the terms' scores are central differences of those, a thousandth of a standard
error apart, which leaves about eight digits. So one compiled graph serves, and no operation in it
needs a second derivative.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pm_selective._typing import Array, Indices
from pm_selective.errors import quoted
from pm_selective.numerics.solvers.lasso import NoUniqueSolution, solve_lasso

_STEP = 1e-3
# A combination of parameters with less than this share of their curvature is not identified.
_FLAT = 1e-7
# A transformed parameter moves by no more in one step, lest it land where all is flat.
_LONGEST_STEP = 3.0
_SMOOTH = (
    "The likelihood must be smooth, with a finite maximum. A feature that separates the response "
    "has none: remove it, or raise the penalty. For a loss with corners, as in quantile "
    "regression, select from pms.Estimates.from_fit. A mixture may need an initval."
)


class NoFit(ValueError):
    """Newton's method found no maximum."""


class Penalty(NamedTuple):
    """``Σ l1·|b| + Σ l2·b²/2 - noise'b``, with one entry of each array for every parameter."""

    l1: Array
    l2: Array
    noise: Array
    positive: NDArray[np.bool_]

    @classmethod
    def none(cls, size: int) -> "Penalty":
        """Return the penalty that is 0."""
        return cls(np.zeros(size), np.zeros(size), np.zeros(size), np.zeros(size, dtype=bool))

    def at(self, point: Array) -> float:
        """Return its value."""
        return float(self.l1 @ np.abs(point) + (self.l2 * point / 2 - self.noise) @ point)


class Fit(NamedTuple):
    """A maximum in the parameters ``free``, with the curvature's columns for those.

    A parameter whose maximum lies at infinity, where the model becomes a simpler one, is left near
    that limit and is not among them.
    """

    point: Array
    free: Indices
    columns: Array

    @property
    def curvature(self) -> Array:
        """Minus the Hessian in the free parameters."""
        block = self.columns[self.free]
        return (block + block.T) / 2


def _spectrum(matrix: Array) -> tuple[Array, Array, Array]:
    """Return the roots of the diagonal, and the eigenpairs of the matrix once scaled by those."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    scale[scale == 0] = 1.0
    return scale, *np.linalg.eigh((matrix + matrix.T) / 2 / np.outer(scale, scale))


@dataclass(eq=False)
class Surface:
    """A log likelihood in ``size`` coefficients, which other parameters follow in the vector.

    ``constrained`` lists the parameters that are transformed, and ``names`` serve the messages.
    """

    evaluate: Callable[[Array], tuple[Array, Array]]
    start: Array
    size: int
    constrained: Indices
    names: Sequence[Hashable]

    def __post_init__(self) -> None:
        self.steps = np.full(len(self.start), 1e-5)
        self.nuisance = np.arange(self.size, len(self.start))
        terms, gradient = self.evaluate(self.start)
        if not (np.isfinite(terms).all() and np.isfinite(gradient).all()):
            raise ValueError(
                "The log likelihood or its gradient is not finite where the coefficients are 0 and "
                "the other variables are at their starting values. Check the data for missing "
                "values, give the model an intercept or a link, or set an initval."
            )

    def value(self, point: Array) -> float:
        """Return the log likelihood, or minus infinity where it has none."""
        terms, gradient = self.evaluate(point)
        is_finite = np.isfinite(terms).all() and np.isfinite(gradient).all()
        return float(terms.sum()) if is_finite else -np.inf

    def along(self, point: Array, step: Array) -> tuple[Array, Array]:
        """Return how the terms rise, and how the gradient falls, over this short step."""
        above, below = self.evaluate(point + step), self.evaluate(point - step)
        with np.errstate(invalid="ignore", over="ignore"):
            return (above[0] - below[0]) / 2, (below[1] - above[1]) / 2

    def _partial(self, point: Array, index: int) -> tuple[Array, Array]:
        """Differentiate in one parameter, with a step that follows its curvature."""
        step, length = np.zeros(len(point)), self.steps[index]
        for _ in range(6):
            step[index] = length
            rise, fall = self.along(point, step)
            if not (np.isfinite(rise).all() and np.isfinite(fall).all()):
                length /= 1e3
                continue
            # The terms' own spread stands in where their curvatures happen to cancel.
            moved = max(abs(fall[index] * length) ** 0.5, 0.1 * float(np.abs(rise).max()))
            if moved == 0:
                return rise, fall
            length *= np.clip(_STEP / moved, 1e-3, 1e3)
            if _STEP / 30 < moved < 3 * _STEP:
                break
        if not (np.isfinite(rise).all() and np.isfinite(fall).all()):
            raise self._failure([index])
        self.steps[index] = length
        return rise / step[index], fall / step[index]

    def columns(self, point: Array, which: Indices) -> Array:
        """Return these columns of minus the Hessian."""
        found = [self._partial(point, index)[1] for index in which]
        return np.reshape(found, (len(which), len(point))).T

    def scores(self, point: Array, which: Indices, units: Indices) -> Array:
        """Return these parameters' scores, one row a unit. ``units`` gives each term's."""
        found = [np.bincount(units, self._partial(point, index)[0]) for index in which]
        return np.reshape(found, (len(which), units.max() + 1)).T

    def _named(self, which: Sequence[int] | Indices) -> str:
        return quoted(dict.fromkeys(self.names[index] for index in which))

    def _failure(self, which: Sequence[int] | Indices) -> NoFit:
        return NoFit(f"The fit does not converge in {self._named(which)}. {_SMOOTH}")

    def maximum(self, point: Array, free: Indices, penalty: Penalty | None = None) -> Fit:
        """Maximise the penalized likelihood in ``free`` by proximal Newton on a working set.

        The result's ``free`` leaves out the coefficients that the penalty sets to 0.
        """
        penalty = penalty or Penalty.none(len(point))
        is_free, bounded = np.isin(np.arange(len(point)), free), (penalty.l1 > 0) | penalty.positive
        point, value = point.copy(), self.value(point) - penalty.at(point)
        working, bent, gain, moving = free[:0], np.empty(0), np.inf, free
        for _ in range(200):
            pull = self.evaluate(point)[1] + penalty.noise - penalty.l2 * point
            excess = (np.where(penalty.positive, pull, np.abs(pull)) - penalty.l1) * self.steps
            active = is_free & ((point != 0) | ~bounded)
            entering = np.flatnonzero(is_free & ~active & (excess > 1e-10 * _STEP))
            entering = entering[np.argsort(-excess[entering])[: max(10, active.sum())]]
            before, working = working, np.union1d(np.flatnonzero(active), entering)
            columns = self.columns(point, working)
            hessian = columns[working] + np.diag(penalty.l2[working])
            step, length = self._step(hessian, pull, point, working, penalty)
            if length < 1e-7 and not len(entering):
                scale, values, vectors = _spectrum(hessian)
                if values.min(initial=0.0) > -1e-3:
                    point[working] += step
                    return Fit(point, working, columns)
                step, length = (
                    vectors[:, 0] / scale,
                    1.0,
                )  # off a saddle, as between equal components
            # Near a maximum the curvature settles. Where it keeps falling, there is none.
            if gain < 1e-3 and np.array_equal(before, working):
                drifting = working[np.abs(hessian.diagonal()) < 0.7 * bent]
                if np.any(drifting < self.size):
                    raise self._failure(drifting[drifting < self.size])
                is_free[drifting] = False
            bent, gain = np.abs(hessian.diagonal()), length**2
            moving = working[[np.argmax(np.abs(step) / self.steps[working])]]
            farthest = np.abs(step[np.isin(working, self.constrained)]).max(initial=_LONGEST_STEP)
            for share in _LONGEST_STEP / farthest * 0.5 ** np.arange(50):
                trial = point.copy()
                trial[working] += share * step
                found = self.value(trial) - penalty.at(trial)
                if found >= value - 1e-11 * (1.0 + abs(value)):
                    break
            else:
                break
            if share < 1e-12 or np.abs(trial).max() > 1e100:
                break
            point, value = trial, found
        raise self._failure(moving)

    def _step(
        self, hessian: Array, pull: Array, point: Array, working: Indices, penalty: Penalty
    ) -> tuple[Array, float]:
        """Return Newton's step, and its length in standard errors. Upward bends count as down."""
        scale, values, vectors = _spectrum(hessian)
        values, gradient = np.maximum(np.abs(values), 1e-9), pull[working] / scale
        root, l1, positive = (
            (vectors * values**0.5).T,
            penalty.l1[working],
            penalty.positive[working],
        )
        if not (l1.any() or positive.any()):
            step = vectors @ (gradient @ vectors / values)
            return step / scale, float(np.linalg.norm(root @ step))
        here = point[working] * scale
        try:
            score = gradient + root.T @ (root @ here)
            there = solve_lasso(root, score, l1 / scale, 0.0, positive, here).coefficients
        except NoUniqueSolution as failure:
            raise self._failure(working[failure.args[0]]) from None
        return there / scale - point[working], float(np.linalg.norm(root @ (there - here)))

    def require_identified(self, fit: Fit, advice: str = "") -> None:
        """Refuse a fit at which the likelihood is flat, or bends upward, in some direction."""
        _, values, vectors = _spectrum(fit.curvature)
        if len(values) and values[0] < _FLAT:
            weights = np.linalg.norm(vectors[:, values < _FLAT], axis=1)
            raise ValueError(
                f"The parameters {self._named(fit.free[weights > 0.05 * weights.max()])} are not "
                "identified: the likelihood has no single maximum in them. Fix or remove what is "
                "redundant, such as an intercept beside cutpoints, a baseline category's "
                f"coefficients, or a collinear feature; or break a symmetry with initval. {advice}"
            )

    def refit(self, near: Array, selected: Indices) -> Fit:
        """Fit these coefficients and all other parameters, with no penalty."""
        point = near.copy()
        point[np.setdiff1d(np.arange(self.size), selected)] = 0.0
        return self.maximum(point, np.concatenate([selected, self.nuisance]))

    def require_peak(self, fit: Fit, cov: Array) -> None:
        """Refuse unless the likelihood falls one standard error to each side of each estimate."""
        top = self.value(fit.point)
        for place in np.flatnonzero(fit.free < self.size):
            step = np.zeros(len(fit.point))
            step[fit.free] = cov[place] / np.sqrt(cov[place, place])
            if max(self.value(fit.point + step), self.value(fit.point - step)) > top - 0.02:
                raise self._failure([fit.free[place]])

    def shifts(self, point: Array, block: Indices, probes: Indices) -> bool:
        """Tell whether a variable acts as an intercept or as cutpoints do, and not as a scale.

        It does if its first entry, or all of them together, move each term as one of the
        coefficients ``probes`` does, in a ratio that the fit does not change. Or if the curvature
        in the coefficients does not depend on it.
        """
        count = len(point)
        other = point.copy()
        noise = np.random.default_rng(0).standard_normal(self.size) / np.sqrt(self.size)
        other[: self.size] += noise * self.steps[: self.size] / _STEP

        def step(entries: Indices) -> Array:
            return np.isin(np.arange(count), entries) * self.steps[entries].min()

        theirs = [
            [self.along(at, step(probes[[i]])) for at in (point, other)] for i in range(len(probes))
        ]
        for entries in (block[:1], block):
            here, there = (self.along(at, step(entries))[0] for at in (point, other))
            for (first, _), (second, _) in theirs:
                if np.abs(here * second - there * first).sum() < 1e-6 * np.abs(here * second).sum():
                    return True
        moved = point + np.isin(np.arange(count), block) * self.steps / _STEP
        before = np.array([pair[0][1][j] for pair, j in zip(theirs, probes, strict=True)])
        after = np.array([self.along(moved, step(np.array([j])))[1][j] for j in probes])
        return bool(np.allclose(before, after, rtol=1e-7, atol=0.0))
