"""Selecting on some of the rows."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pm_selective._keywords import explains_fields
from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.data.kinds import warn_of_spellings
from pm_selective.fitting.baseline import Baseline
from pm_selective.fitting.quadratic import DesignQuadratic, Quadratic
from pm_selective.numerics.duplex import duplex
from pm_selective.numerics.linear import Span
from pm_selective.randomization.base import Randomization, Seen
from pm_selective.randomization.noise import Noise, noise_ratio
from pm_selective.seeds import Streams

_UNITS_A_COLUMN = 4
# Each level that a split divides costs a row, and carving takes no such loss into account.
_DIVIDED_LEVELS = 0.05


@explains_fields
@dataclass(frozen=True, eq=False, repr=False)
class Split(Randomization):
    """Select on a share of the rows, by default a simple random sample of them.

    The method "holdout" then uses the other rows alone. The conditional methods use all rows (data
    carving), and are asymptotic. Give at most one of ``rows``, ``strata``, ``groups``, ``duplex``.

    Parameters
    ----------
    fraction
        The share of the rows that selection sees, strictly between 0 and 1.
    rows
        Their positions, or a mask, to replay a given split; it then sets the fraction. The split
        must not depend on the response.
    strata
        One label a row, not derived from the response: selection sees this share of each label.
        Or "response", for the two classes of a binomial one. That fixes the share of successes
        among the held-out rows, so the interval for the intercept is no longer to be trusted.
    groups
        One label a row: rows with the same label stay together, and the share is met as nearly as
        whole groups allow. Standard errors still take the rows to be independent, and a warning
        says so: pass ``clusters`` to the rule instead, and the split goes by them.
    duplex
        Whether to split by Snee's DUPLEX, which spreads both parts over the range of ``X``. It is
        random only in how it breaks ties, so it cannot be carved: "holdout" supports it.
    """

    fraction: float = 0.8
    rows: Any = None
    _: KW_ONLY
    strata: Any = None
    groups: Any = None
    duplex: bool = False

    _splits_rows = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.duplex, bool | np.bool_):
            raise ValueError(f"duplex must be True or False, got {self.duplex!r:.60}.")
        given = [name for name in ("rows", "strata", "groups") if getattr(self, name) is not None]
        if len(kinds := given + ["duplex"] * int(self.duplex)) > 1:
            raise ValueError(
                f"Split got {' and '.join(kinds)}, which exclude each other. Give one."
            )
        if given and not self._by_class:
            name = given[0]
            values = np.array(getattr(self, name))
            if name != "rows" and values.ndim == 0:
                other = ', or "response" for the classes of a binomial y' * (name == "strata")
                raise ValueError(
                    f"{name} must hold one label a row, such as data['site']{other}; got "
                    f"{getattr(self, name)!r:.60}."
                )
            self._keep(name, values)

    @property
    def _by_class(self) -> bool:
        return isinstance(self.strata, str) and self.strata == "response"

    def __repr__(self) -> str:
        if self.rows is not None:
            return "Split(rows=...)"
        kind = ", duplex=True" if self.duplex else "" if self.groups is None else ", groups=..."
        if self.strata is not None:
            kind = ", strata='response'" if self._by_class else ", strata=..."
        return f"Split({self.fraction:g}{kind})"

    def _carving_problem(self, design: Design, covariance: str) -> str | None:
        if self.duplex:
            return (
                "carving needs a random split, and DUPLEX gives the smaller part the extreme rows"
            )
        if problem := design.family.carving_problem(covariance):
            return problem
        if design.clusters is not None and design.n_units < _UNITS_A_COLUMN * len(design.names):
            return (
                f"carving needs {_UNITS_A_COLUMN} clusters for each column, to estimate how the "
                "split moves the scores (ResidualNoise does not)"
            )
        if (effects := design.absorbed) is not None:
            is_plain = self.rows is None and self.strata is None and self.groups is None
            divided = effects.crossing(design.blocks if is_plain else design.clusters)
            if sum(effects.sizes[each] for each in divided) > _DIVIDED_LEVELS * design.room:
                return "the split divides many absorbed levels, whose effects both parts must fit"
        return None

    @property
    def _replays(self) -> bool:
        return self.rows is not None

    def _refusal(self, design: Design) -> str | None:
        if design.has_rows:
            return None
        return f"Split needs the rows of the data, and these are {design.stands_for}."

    def _doubt(self, design: Design) -> str | None:
        if self.groups is None or design.clusters is not None:
            return None
        return (
            "Split(groups=...) keeps the groups whole, but the standard errors still take their "
            "rows to be independent, and are far too small if they are not. Pass the same labels "
            "to the rule as clusters=."
        )

    def _fresh(self, design: Design | None) -> Self:
        if self.rows is None or design is None:
            return self
        share = len(design.row_positions(self.rows, "rows")) / design.n
        return replace(self, fraction=share, rows=None)

    def _describe(self, noise: Noise | None, design: Design) -> str:
        assert noise is not None and noise.seen_rows is not None
        return f"{self}: selection saw {len(noise.seen_rows)} of {design.n} rows"

    def _apply(self, problem: DesignQuadratic, streams: Streams) -> Seen:
        """The rows are centred anew and scaled up, so that their sums stand for all rows.

        The noise is yet without its draw and the rows' spread, which depend on the rule's fit.
        """
        design = problem.design
        rows = self._seen_rows(design, streams.rng())
        if not 2 <= len(rows) < design.n:
            raise ValueError(
                f"The split gives selection {len(rows)} of the {design.n} rows. It needs at least "
                "2, and must leave some out: change fraction or rows."
            )
        if design.clusters is not None:
            _require_whole_clusters(design.clusters, rows)
        X, y = (each / np.sqrt(seen_share(design, rows)) for each in problem.on(rows))
        scale = noise_ratio(len(rows) / design.n)
        source = "" if self._replays else streams.name()
        noise = Noise(np.empty(0), scale, True, seen_rows=rows, source=source)
        return Quadratic(Span(X), y, problem.sigma), noise

    def _seen_rows(self, design: Design, rng: np.random.Generator) -> Indices:
        """The sorted positions of the rows that selection sees."""
        if self.rows is not None:
            return design.row_positions(self._as_given("rows", design), "rows")
        count = round(self.fraction * design.n)
        if self.groups is not None:
            return _whole_groups(
                _codes(self._as_given("groups", design), design, "groups"), count, rng
            )
        if design.clusters is not None and not self.duplex:
            return self._seen_clusters(design, design.clusters, rng)
        if design.blocks is not None and self.strata is None and not self.duplex:
            return _whole_groups(design.blocks, count, rng)
        order = rng.permutation(design.n)
        if self.duplex:
            # In a random order, since the rows may be sorted by the response and ties go by order.
            return np.sort(order[duplex(design.X[order], count)])
        if self.strata is not None:
            return np.sort(order[_from_each(self._strata(design)[order], count, rng)])
        return np.sort(order[:count])

    def _seen_clusters(
        self, design: Design, clusters: Indices, rng: np.random.Generator
    ) -> Indices:
        strata = np.zeros(design.n_units, dtype=np.intp)
        if self.strata is not None:
            strata[clusters] = by_row = self._strata(design)
            if np.any(strata[clusters] != by_row):
                raise ValueError(
                    "strata vary within clusters, which a split must keep whole. Give strata that "
                    "hold whole clusters, or leave them out."
                )
        order = rng.permutation(design.n_units)
        taken = order[_from_each(strata[order], round(self.fraction * design.n_units), rng)]
        return np.flatnonzero(np.isin(clusters, taken))

    def _strata(self, design: Design) -> Indices:
        if not self._by_class:
            return _codes(self._as_given("strata", design), design, "strata")
        if (strata := design.family.strata(design.response)) is None:
            raise ValueError(
                'strata="response" needs two classes, or events and censored rows, and this '
                f"{design.family} response has neither. Give labels that do not depend on y."
            )
        return strata


def _require_whole_clusters(clusters: Indices, rows: Indices) -> None:
    seen, unseen = np.unique(clusters[rows]), np.unique(np.delete(clusters, rows))
    if divided := len(np.intersect1d(seen, unseen)):
        raise ValueError(
            f"The split puts rows of {divided} clusters on both sides, so the held-out rows depend "
            "on what selection saw. Pass a plain Split(fraction), which keeps clusters whole."
        )
    if len(unseen) < 2:
        raise ValueError(
            "The split holds out a single cluster, which has no variance. Lower the fraction, or "
            "use ResidualNoise."
        )


def seen_share(design: Design, rows: Indices) -> float:
    """The share of the total weight that these rows have."""
    return design.likelihood.on(rows).total_weight / design.total_weight


def split_gap(
    design: Design, rows: Indices, scores: Array, fitted: Array | None, *, own_intercept: bool
) -> Array:
    """A split as noise: each row's part in the seen rows' score, scaled up, less that in all rows'.

    ``scores`` are the rows' at the fit ``fitted``, which only a likelihood with dependent rows
    needs; None is the null fit. With ``own_intercept`` the seen rows fit theirs anew, and
    any kept columns.
    """
    seen = design.likelihood.scores_on(rows, scores, fitted)
    seen = Baseline.of(design).on(rows).refitted(seen) if own_intercept else seen
    gap = -scores
    gap[rows] += seen / seen_share(design, rows)
    return gap


def _codes(labels: Any, design: Design, argument: str) -> Indices:
    """The labels of the design's rows as 0, 1, ..."""
    values = design.per_row(labels, argument)
    parts = design.observed.reshape(design.n, -1).T
    if argument == "strata" and (classes := design.family.strata(design.response)) is not None:
        parts = parts[np.any(parts != classes, axis=1)]  # as strata="response" has them
    if values.dtype.kind in "biuf" and np.all(parts == values, axis=1).any():
        raise ValueError(
            f"{argument} holds the response, and a split that depends on it voids the inference. "
            "Give labels that do not depend on y."
        )
    codes, levels = pd.factorize(values)
    warn_of_spellings(levels, argument, declared=True)
    return codes


def _from_each(strata: Indices, count: int, rng: np.random.Generator) -> Indices:
    """Line the strata up and take evenly spaced rows, so that each is within a row of its share."""
    n = len(strata)
    lined_up = np.argsort(rng.permutation(strata.max() + 1)[strata], kind="stable")
    marks = (np.arange(n + 1) * count + rng.integers(n)) // n
    return lined_up[np.diff(marks) > 0]


def _whole_groups(groups: Indices, count: int, rng: np.random.Generator) -> Indices:
    sizes = np.bincount(groups)
    if len(sizes) < 2:
        raise ValueError("groups has one label for all rows. A split needs at least two groups.")
    order = rng.permutation(len(sizes))
    taken = 1 + np.argmin(np.abs(np.cumsum(sizes[order])[:-1] - count))
    return np.flatnonzero(np.isin(groups, order[:taken]))
