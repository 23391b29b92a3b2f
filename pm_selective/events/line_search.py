"""Where on a line through the response a rule repeats its outcome, found by running it again.

A line is ``step * direction`` for a change of what the rule saw. With noise, the steps are a
lattice, on which inference conditions. Without, they are a grid whose edges are then bisected.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, ClassVar, Protocol, TypeVar

import cloudpickle
import numpy as np
from numpy.typing import NDArray
from scipy import special

from pm_selective._typing import Array
from pm_selective._work import watched
from pm_selective.errors import held_back, warn

T = TypeVar("T")

Outcome = Callable[[Array], Hashable]
"""From a change of the response that a rule saw, (n,), to all that inference conditions on."""

GRID_BUDGET, LEAST_GRID_BUDGET = 200, 20
# In standard errors: the grid is nearly even within the first, widens to the second, and doubles.
_EVEN, _NEAR, _FAR = 4.0, 30.0, 1000.0
_NARROWEST = 1e-7
_RECHECKS = 2
# A proposed edge is confirmed to this share of its distance from the estimate.
_MARGIN = 0.004
_SPOT_CHECKS = (-6.0, -2.0, 2.0, 6.0)
_MOST_MISSES = 3  # on the grid; with more, a shortcut is not to be trusted on that line


class NotRepeatable(ValueError):
    """A rule gave two outcomes on the same data."""

    def __init__(self) -> None:
        super().__init__(
            "The selector does not repeat itself: it gave two results on the same data, so its "
            "reruns would say nothing of this selection. Seed its random numbers inside the "
            "function, as in rng = numpy.random.default_rng(0), and keep no state between calls. "
            "Or use pms.holdout, which runs it once."
        )


def lattice(fraction: float, draw: float, budget: int | None, freedom: float) -> Array:
    """Return steps from the noisy estimate, in its standard deviations; 0 is among them.

    They reach four standard errors of the held-out estimate to either side of a centre, which lies
    towards that estimate: ``draw`` is the standardized noise. Points further out could only
    shorten an interval or lower a small p-value. A smaller budget widens the spacing. The default
    moves the estimate's conditional mean by one of its standard deviations a step. A variance
    with few degrees of ``freedom`` stretches the reach, as it does an interval.
    """
    stretch = 1.0
    if freedom < np.inf:
        stretch = min(special.stdtrit(freedom, 0.999) / special.ndtri(0.999), 4.0)
    reach = stretch * max(9.0 * math.sqrt(0.2 / (1.0 - fraction)), 6.0)
    if budget is None:
        budget = 2 * round(stretch * np.clip(4 * math.sqrt(fraction) / (1.0 - fraction), 10, 200))
    if budget < 2:
        return np.zeros(1)
    spacing = 2 * reach / budget
    centre = np.clip(-draw / math.sqrt(1.0 - fraction), -reach / 2, reach / 2)
    below = int(np.clip(round((reach - centre) / spacing), 1, budget - 1))
    return spacing * np.arange(-below, budget - below + 1)


def grid(budget: int | None) -> Array:
    """Return steps from the estimate, in its standard errors; 0 is among them."""
    side = (GRID_BUDGET if budget is None else budget) // 2
    far = np.geomspace(_NEAR, _FAR, max(side // 16, 1) + 1)[1:]
    near = _EVEN * np.sinh(np.linspace(0.0, np.arcsinh(_NEAR / _EVEN), side - len(far) + 1))
    return np.concatenate([-far[::-1], -near[:0:-1], near, far])


def _reach(ends: Array) -> float:
    """Return the step beyond which no piece bears on a 99.9% interval, given the pieces' ``ends``.

    If the pieces near the estimate extend m standard errors above it, the upper limit is below
    ``4 + 7.6 / m``. A piece at twice that distance has less density there than the estimate has.
    """
    near = ends.reshape(-1, 2)[ends[::2] < _EVEN]
    return float(8.0 + 15.2 / near.max())


class Search(Protocol):
    """A `LineSearch`, or a rule that can solve for the sets, which then ``is_exact``."""

    is_exact: ClassVar[bool]

    def repeats(self, directions: Array, steps: Sequence[Array]) -> list[NDArray[np.bool_]]: ...
    def intervals(self, directions: Array, steps: Array) -> list[Array]: ...


@dataclass(frozen=True, eq=False)
class LineSearch:
    """A search that runs a rule along lines.

    Attributes
    ----------
    observed
        The ``outcome`` with no change.
    precision
        Of an edge, in standard errors. It is finer near the estimate, where an end point of the
        interval is about the inverse of the distance.
    shortcut
        A quick imitation of the rule, which says whether the outcome repeats. It only proposes the
        `intervals`: the rule is run to confirm them, and searches anew wherever it does not.
    """

    outcome: Outcome
    observed: Hashable
    n_jobs: int = 1
    progressbar: bool = True
    precision: float = 1e-8
    shortcut: Outcome | None = None

    is_exact: ClassVar[bool] = False

    def __reduce__(self) -> tuple[Any, ...]:
        """The outcome may be a lambda or a local function, which plain pickle cannot take."""
        return _unpickle, (cloudpickle.dumps(vars(self)),)

    def _repeats(self, change: Array) -> bool | Exception:
        """Whether the outcome is the observed one. To fail on these data is another outcome."""
        # Warnings would be about data that nobody has.
        with held_back(), np.errstate(all="ignore"):
            try:
                return bool(self.outcome(change) == self.observed)
            except (ValueError, ArithmeticError, LookupError) as error:
                return error

    def _on_steps(self, direction: Array, steps: Array) -> list[bool | Exception]:
        return [step == 0 or self._repeats(step * direction) for step in steps.tolist()]

    def _edge(self, direction: Array, inside: float, outside: float, share: float = 0.0) -> float:
        while True:
            middle = (inside + outside) / 2
            enough = max(self.precision * min(middle**2, 1.0), share * abs(middle), 1e-12)
            if abs(outside - inside) <= enough:
                return middle
            if self._repeats(middle * direction) is True:
                inside = middle
            else:
                outside = middle

    def _map(self, work: Callable[..., T], tasks: list[tuple[Any, ...]], title: str) -> list[T]:
        results: Iterator[T] = (work(*task) for task in tasks)
        if self.n_jobs != 1 and tasks:
            from joblib import Parallel, delayed

            parallel = Parallel(self.n_jobs, return_as="generator")
            results = parallel(delayed(work)(*task) for task in tasks)
        found = []
        with watched(title, len(tasks), self.progressbar) as advance:
            for result in results:
                found.append(result)
                advance()
        return found

    def repeats(self, directions: Array, steps: Sequence[Array]) -> list[NDArray[np.bool_]]:
        """Say for each direction, a column of (n, k), whether the outcome repeats at its steps."""
        if not len(steps):
            return []
        if self._repeats(np.zeros(len(directions))) is not True:
            raise NotRepeatable
        lines = np.ascontiguousarray(directions.T)
        tasks = [
            (line, own[start : start + 8])
            for line, own in zip(lines, steps, strict=True)
            for start in range(0, len(own), 8)
        ]
        found = [each for part in self._map(self._on_steps, tasks, "Reruns") for each in part]
        if failures := [each for each in found if isinstance(each, Exception)]:
            warn(
                f"The selector failed in {len(failures)} of {len(found)} reruns on a changed "
                "response. These count as other selections, which is valid if it always fails "
                f"there, and can lengthen the intervals. The first error: {failures[0]}"
            )
        ends = np.cumsum([len(own) for own in steps])[:-1]
        masks = np.split(np.array([each is True for each in found]), ends)
        # Chance shows first where the outcome is about to change.
        changes = [(j, i) for j, mask in enumerate(masks) for i in np.flatnonzero(np.diff(mask))]
        for j, i in changes[:_RECHECKS]:
            again = self._on_steps(lines[j], steps[j][i : i + 2])
            if [each is True for each in again] != masks[j][i : i + 2].tolist():
                raise NotRepeatable
        return masks

    def intervals(self, directions: Array, steps: Array) -> list[Array]:
        """Return for each direction the (m, 2) intervals of steps on which the outcome repeats.

        Pieces and gaps between two of the ascending ``steps`` can be missed. An outcome that holds
        at the first or the last is taken to hold beyond it.
        """
        if self.shortcut is None:
            return self._searched(directions, steps)
        quick = replace(self, outcome=self.shortcut, observed=True, shortcut=None)
        proposed = zip(directions.T.copy(), quick.intervals(directions, steps), strict=True)
        tasks = [(line, own.ravel(), steps) for line, own in proposed]
        found = self._map(self._confirmed, tasks, "Checks")
        refuted = [j for j, own in enumerate(found) if own is None]
        if 2 * len(refuted) > len(found):  # the imitation is of some other rule
            return self._searched(directions, steps)
        anew = iter(self._searched(directions[:, refuted], steps))
        return [next(anew) if own is None else own for own in found]

    def _confirmed(self, direction: Array, ends: Array, steps: Array) -> Array | None:
        """Return the intervals with these proposed ``ends``, as the rule itself has them.

        It is run on both sides of each edge within `_reach`, at a few other steps, and next to each
        step where it differs. The result is None if it differs too often.
        """
        edges = ends[np.isfinite(ends)]
        gaps = np.diff([-np.inf, *edges, np.inf])
        margins = np.minimum(_MARGIN * np.abs(edges), 0.4 * np.minimum(gaps[:-1], gaps[1:]))
        brackets = dict(zip(zip(edges - margins, edges + margins, strict=True), edges, strict=True))
        holds, misses = {0.0: True}, 0
        waiting, low, high = [*_SPOT_CHECKS], -_reach(-ends[::-1]), _reach(ends)
        for pair, edge in brackets.items():
            if low < edge < high:
                waiting += pair
            else:
                holds |= {side: bool(np.searchsorted(ends, side) % 2) for side in pair}
        while waiting:
            if (step := waiting.pop()) in holds:
                continue
            holds[step] = self._repeats(step * direction) is True
            if holds[step] != bool(np.searchsorted(ends, step) % 2):
                misses += step in _SPOT_CHECKS or (step in steps and abs(step) < _NEAR)
                if misses > _MOST_MISSES:
                    return None
                waiting += [*steps[steps < step][-1:], *steps[steps > step][:1]]
        points, found = sorted(holds), []
        for pair in pairwise(points):
            if holds[pair[0]] != holds[pair[1]]:
                inside, outside = pair if holds[pair[0]] else pair[::-1]
                found.append(brackets.get(pair) or self._edge(direction, inside, outside, _MARGIN))
        first, last = holds[points[0]], holds[points[-1]]
        return np.reshape([-np.inf] * first + found + [np.inf] * last, (-1, 2))

    def _searched(self, directions: Array, steps: Array) -> list[Array]:
        masks = self.repeats(directions, [steps] * directions.shape[1])
        tasks = [
            (np.array(line), *steps[[i, i + 1] if mask[i] else [i + 1, i]].tolist())
            for line, mask in zip(directions.T, masks, strict=True)
            for i in np.flatnonzero(np.diff(mask))
        ]
        edges, found = iter(self._map(self._edge, tasks, "Edges")), []
        for mask in masks:
            own = [next(edges) for _ in range(np.count_nonzero(np.diff(mask)))]
            ends = [-np.inf] * int(mask[0]) + own + [np.inf] * int(mask[-1])
            found.append(np.reshape(ends, (-1, 2)))
            if np.diff(found[-1]).sum() < _NARROWEST:
                raise ValueError(
                    "The selector's result changes with the least change of the response, so "
                    "given that result nothing is left to infer from. It may build columns from "
                    "the response's values, or need whole numbers. Select with "
                    "randomization=pms.ResponseNoise(0.8) or pms.Split(0.8)."
                )
        return found


def _unpickle(state: bytes) -> LineSearch:
    return LineSearch(**cloudpickle.loads(state))
