"""Before the lasso on a model's likelihood: which parameters to hold, and the scores' sizes.

A scale or a shape that is free beside the penalty lets a wide model fit its data exactly. So each
is held at a pilot's value, while intercepts and cutpoints stay free.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pm_selective._typing import Array, Indices
from pm_selective.adapters.pymc_likelihood import FROM_POSTERIOR, ModelLikelihood
from pm_selective.errors import quoted
from pm_selective.fitting.smooth import Fit, NoFit, Penalty, Surface
from pm_selective.numerics.linear import Span, column_norms
from pm_selective.numerics.memory import require_memory

_GROUPS = f"If they are group effects, the likelihood alone does not fit them. {FROM_POSTERIOR}"


@dataclass(frozen=True, eq=False)
class Sizing:
    """A fit that precedes selection, and a root of the covariance of the candidates' scores there.

    ``information`` is the diagonal of their curvature. Both are net of the other parameters.
    """

    fit: Fit
    root: Array
    information: Array
    is_concave: bool

    @cached_property
    def errors(self) -> Array:
        """The standard deviation of each candidate's score."""
        return column_norms(self.root)

    def expected_max_score(self, scale: Array) -> float:
        """Return the expected largest absolute score of pure noise, in these units."""
        return Span(self.root / scale).expected_max_score


@dataclass(frozen=True, eq=False)
class Layout:
    """The parts of a model's parameters. ``units`` numbers each term's row or cluster."""

    surface: Surface
    candidates: Indices
    kept: Indices
    n: int
    units: Indices
    is_robust: bool

    def others(self, fit: Fit) -> Indices:
        """Return the places, among a fit's free parameters, of those that are not candidates."""
        return np.flatnonzero(~np.isin(fit.free, self.candidates))

    def through(self, fit: Fit, places: Indices) -> Array:
        """Return the regression of the candidates' scores on those of these free parameters."""
        block = fit.curvature[np.ix_(places, places)]
        return np.linalg.solve(block, fit.columns[np.ix_(self.candidates, places)].T)

    def net_scores(self, fit: Fit, places: Indices) -> tuple[Array, Array]:
        """Return the units' scores of the candidates, net of these parameters'; and the latter."""
        own = self.surface.scores(fit.point, fit.free[places], self.units)
        scores = self.surface.scores(fit.point, self.candidates, self.units)
        return scores - own @ self.through(fit, places), own

    def sizing(self, fit: Fit) -> Sizing:
        """Measure the candidates' scores at this fit."""
        candidates, others = self.candidates, self.others(fit)
        cure = "Use fewer, or screen them without looking at the response."
        require_memory(5 * len(candidates) ** 2, f"A model of {len(candidates):,} features", cure)
        raw = self.surface.columns(fit.point, candidates)[candidates]
        net = raw - fit.columns[np.ix_(candidates, others)] @ self.through(fit, others)
        information = np.abs(net.diagonal())
        if len(flat := candidates[information <= 1e-8 * np.abs(raw.diagonal())]):
            raise ValueError(
                f"The coefficients {quoted([self.surface.names[j] for j in flat])} are not "
                "identified: the likelihood does not bend in them, beside the other parameters. "
                "Remove features that are constant, or copies of kept ones. The likelihood must be "
                "smooth: for quantile regression, select from pms.Estimates.from_fit."
            )
        if self.is_robust:
            scores = self.net_scores(fit, others)[0]
            return Sizing(fit, scores - scores.mean(axis=0), information, True)
        lengths = np.sqrt(information)
        values, vectors = np.linalg.eigh((net + net.T) / 2 / np.outer(lengths, lengths))
        root = (vectors * np.sqrt(np.abs(values))) @ vectors.T
        return Sizing(fit, root * lengths / column_norms(root), information, values[0] > -1e-5)

    def penalty(
        self, l1: Array, l2: Array | float, noise: Array | float, signs: NDArray[np.bool_]
    ) -> Penalty:
        """Spread the candidates' penalty over all parameters. ``signs`` marks positive ones."""
        penalty = Penalty.none(len(self.surface.start))
        for whole, part in zip(penalty, (l1, l2, noise, signs), strict=True):
            whole[self.candidates] = part
        return penalty

    def refit(self, near: Fit, selected: Indices, free: Indices) -> Fit:
        """Fit these coefficients and all the other parameters, starting from another fit."""
        surface = self.surface
        # What lay at its limit there need not do so here.
        point = np.where(np.isin(np.arange(len(near.point)), free), near.point, surface.start)
        fit = surface.refit(point, selected)
        surface.require_identified(fit, _GROUPS)
        return fit


def held_parameters(likelihood: ModelLikelihood, surface: Surface, null: Fit) -> Indices:
    """Return the positions of the scales and shapes."""
    count = len(likelihood.coefficients)
    probes = np.array([block[0] for block in likelihood.blocks[:count]])
    held = [b for b in likelihood.blocks[count:] if not surface.shifts(null.point, b, probes)]
    return np.concatenate([np.empty(0, dtype=np.intp), *held])


def pilot(layout: Layout, likelihood: ModelLikelihood, weights: Array) -> tuple[Sizing, Indices]:
    """Return the sizing, and the parameters to hold at its fit.

    A concave likelihood without a scale is sized at the null fit, as a GLM is. Otherwise a lasso
    without noise and its refit take turns, each round taking less of the response for noise.
    """
    surface, candidates = layout.surface, layout.candidates
    try:
        null = surface.refit(surface.start, layout.kept)
    except NoFit as failure:
        if len(surface.nuisance) <= 10:
            raise
        raise NoFit(f"{failure} {_GROUPS}") from None
    surface.require_identified(null, _GROUPS)
    sizing, held = layout.sizing(null), held_parameters(likelihood, surface, null)
    if sizing.is_concave and not (len(held) or layout.is_robust):
        return sizing, held
    seen = {tuple(layout.kept)}
    for _ in range(8):
        fit, errors = sizing.fit, sizing.errors
        l1 = sizing.expected_max_score(errors) * errors * weights
        free = np.union1d(candidates, np.setdiff1d(fit.free, held))
        try:
            lasso = surface.maximum(fit.point, free, layout.penalty(l1, 0.0, 0.0, l1 < 0))
            selected = lasso.free[lasso.free < surface.size]
            if tuple(selected) in seen or 2 * len(selected) > layout.n:
                break
            seen.add(tuple(selected))
            sizing = layout.sizing(layout.refit(lasso, selected, np.union1d(selected, fit.free)))
        except ValueError:  # they separate the response or are collinear; the last fit stands
            break
    return sizing, held


def standardizing(likelihood: ModelLikelihood, layout: Layout, sizing: Sizing) -> Array:
    """Return the scale of each candidate, by which their scores have about one variance.

    Where the model holds a matrix of features that accounts for their information, it is their
    standard deviation, so that a penalty means what it does in `lasso` on that matrix.
    """
    lengths, shape, size = np.sqrt(sizing.information), likelihood.shapes[0], likelihood.size
    for X in likelihood.matrices():
        if len(likelihood.coefficients) > 1 or X.shape != (layout.n, *shape[:1]):
            continue
        X = X - X.mean(axis=0)
        if len(shape) == 1 and len(layout.kept):
            X = X - Span(X[:, layout.kept]).project(X)
        spread = np.repeat(X.std(axis=0), size // shape[0])[layout.candidates]
        if spread.min() > 0 and (ratio := lengths / spread).max() < 3 * ratio.min():
            return spread
    return lengths / np.sqrt(layout.n)
