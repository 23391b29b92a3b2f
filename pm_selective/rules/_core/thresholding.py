"""Keeping the largest z-scores: by a threshold, by their number, or by Benjamini-Hochberg."""

import math
import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse, special

from pm_selective._typing import Array, Indices
from pm_selective.errors import check_count, check_positive, check_share, quoted, warn
from pm_selective.events.query import Bounded, Query, Slack, no_variables
from pm_selective.numerics.linear import Span
from pm_selective.randomization.noise import Noise

# Entries in the loadings of all comparisons of a winner with a loser; they take 64 MB at most.
_MOST_ENTRIES = 2**23
# The largest p-value that anyone selects by. As a z it keeps 84% of pure noise.
_LIKE_A_P_VALUE = 0.2


def the_one_given(**options: Any) -> str:
    """The name of the only argument that is not None."""
    given = [name for name, value in options.items() if value is not None]
    if len(given) != 1:
        *others, last = options
        raise ValueError(
            f"Pass exactly one of {', '.join(others)} and {last}; got "
            f"{' and '.join(given) or 'none of them'}."
        )
    return given[0]


@dataclass(frozen=True)
class Cutoff:
    """A checked rule; ``kind`` is "threshold", "top" or "fdr", and ``value`` that argument.

    ``ranked`` names what is compared: "z", or what else the score over its unit is.
    """

    kind: str
    value: float
    two_sided: bool = True
    ranked: str = "z"

    @classmethod
    def checked(
        cls, kind: str, value: Any, size: int, two_sided: bool = True, ranked: str = "z"
    ) -> "Cutoff":
        """Check the argument of a rule that has ``size`` candidates."""
        if kind == "fdr":
            check_share("fdr", value, 0.1)
        elif kind == "top":
            if check_count("top", value) > size:
                raise ValueError(f"top={value} is more than the {size} candidates. Lower it.")
        elif two_sided:
            check_positive(
                kind, value, zero=True, cure=f"It is compared with |{ranked}|, as in 1.96."
            )
        elif isinstance(value, bool) or not (
            isinstance(value, numbers.Real) and math.isfinite(value)
        ):
            raise ValueError(f"{kind} must be a finite number, such as 1.645; got {value!r}.")
        if kind == "threshold" and ranked == "z" and 0 < value <= _LIKE_A_P_VALUE:
            scale, sides = ("|z|", "two") if two_sided else ("z", "one")
            warn(
                f"threshold={value:g} is compared with {scale}, and is no p-value: it keeps most "
                f"of pure noise, and corrects next to nothing. For a {sides}-sided p-value below "
                f"{value:g}, pass threshold={-special.ndtri(value / (1 + two_sided)):.4f}."
            )
        return cls(kind, float(value), two_sided, ranked)

    def apply(
        self, score: Array, std_error: Array, noise: Array | float, names: Sequence[Hashable]
    ) -> "Ranking":
        """Select on a score that holds noise of this standard deviation.

        Only Benjamini-Hochberg counts the noise into z, as it needs p-values that are uniform.
        """
        unit = np.hypot(std_error, noise) if self.kind == "fdr" else std_error
        sizes = (np.abs(score) if self.two_sided else score) / unit
        if self.kind == "fdr":
            levels = self._falling_counts(sizes)
        else:
            levels = [self._runner_up(sizes, names) if self.kind == "top" else self.value]
        selected = np.flatnonzero(sizes > levels[-1])
        return Ranking(self, score, unit, sizes, np.array(levels), selected)

    def _runner_up(self, sizes: Array, names: Sequence[Hashable]) -> float:
        count = int(self.value)
        if count >= len(sizes):
            return -np.inf
        runner_up, last = np.partition(sizes, [-count - 1, -count])[-count - 1 :][:2]
        if last - runner_up <= 1e-13 * abs(last):
            tied = [names[int(j)] for j in np.flatnonzero((runner_up <= sizes) & (sizes <= last))]
            raise ValueError(
                f"top={count} is not defined: {quoted(tied, 6)} tie at place {count}, with "
                f"{self.ranked} = {last:.6g}. Change top, use a threshold, or give the values with "
                "more digits."
            )
        return float(runner_up)

    def _falling_counts(self, sizes: Array) -> list[float]:
        """Return the critical value for all, then for as many as passed it, until none drops out.

        The last is the cut-off of Benjamini and Hochberg.
        """
        ordered, count, levels = np.sort(sizes), len(sizes), []
        while count:
            levels.append(-special.ndtri(self.value * count / len(sizes) / (1 + self.two_sided)))
            passed = len(sizes) - int(np.searchsorted(ordered, levels[-1], side="right"))
            if passed == count:
                break
            count = passed
        return levels or [np.inf]


@dataclass(frozen=True, eq=False)
class Ranking:
    """What a `Cutoff` made of a noisy score; ``sizes`` are z, or |z|, for ``z = score / unit``.

    ``levels`` rise to the cut-off. Given the losers' scores, the selection stays the same exactly
    as long as every winner's size is above it.
    """

    rule: Cutoff
    score: Array
    unit: Array
    sizes: Array
    levels: Array
    selected: Indices

    @property
    def level(self) -> float:
        """The cut-off; minus infinity where all are kept whatever their size."""
        return float(self.levels[-1])

    @property
    def signs(self) -> Array:
        """The side on which each winner passed."""
        return self._sides(self.selected)

    def _sides(self, entries: Indices) -> Array:
        return np.where(self.rule.two_sided & (self.score[entries] < 0), -1.0, 1.0)

    def query(self, loadings: Span, noise: Noise | None, *, loose: bool = False) -> Query:
        """The event, given the winners' signs; the variables are their signed scores.

        With ``loose``, and noise on the score, the losers' scores are `Slack.loose`.
        """
        winners, signs = self.selected, self.signs
        losers = np.flatnonzero(self.sizes <= self.level)
        directions = np.zeros((len(self.score), len(winners)))
        directions[winners, np.arange(len(winners))] = signs
        variables = Bounded(
            signs * self.score[winners],
            self.level * self.unit[winners],
            np.full(len(winners), np.inf),
        )
        slack = self._slack(losers)
        # The runner-up of the top k sets the others' bounds, so it stays held.
        others = np.flatnonzero((self.sizes[losers] < self.level) | (self.rule.kind != "top"))
        if loose and len(others) and noise is not None and not noise.on_rows:
            slack = replace(slack, loose=others)
        query = Query(loadings, directions, variables, noise, slack)
        if self.rule.kind == "top" and len(winners) and len(losers) and not _holds_slack(query):
            return self._comparisons(loadings, noise, losers)
        return query

    def _slack(self, losers: Indices) -> Slack:
        """Each loser stays between the two levels where it is.

        Bounds by rank would also keep the count of Benjamini and Hochberg, but boxes that overlap
        are not events that one can condition on. These boxes partition the scores.
        """
        place = np.searchsorted(self.levels, self.sizes[losers])
        far = self.levels[place]
        near = np.where(place > 0, self.levels[place - 1], -far if self.rule.two_sided else -np.inf)
        lower, upper = (
            np.sort(np.stack([near, far]) * self._sides(losers), axis=0) * self.unit[losers]
        )
        # The runner-up lies on its bound, and rounding may take it across.
        return Slack(losers, np.clip(self.score[losers], lower, upper), lower, upper)

    def _comparisons(self, loadings: Span, noise: Noise | None, losers: Indices) -> Query:
        """The top k where the cut-off moves with the data: differences that must stay positive.

        Every winner beats every loser (Lee and Taylor 2014). Where those pairs are too many, the
        event also says which loser came first, and on which side.
        """
        winners, size = self.selected, len(self.score)
        # A contestant is an entry of z, or from position `size` on, of -z.
        ahead = winners + size * (self.signs < 0)
        behind = np.concatenate([losers, losers + size]) if self.rule.two_sided else losers
        z = np.concatenate([self.score, -self.score]) / np.tile(self.unit, 2)
        if len(ahead) * len(behind) * max(len(loadings.matrix), len(ahead)) <= _MOST_ENTRIES:
            first, second = np.repeat(ahead, len(behind)), np.tile(behind, len(ahead))
        else:
            runner_up = behind[np.argmax(z[behind])]
            rest = behind[behind != runner_up]
            first = np.concatenate([ahead, np.full(len(rest), runner_up)])
            second = np.concatenate([np.full(len(ahead), runner_up), rest])
        scaling = sparse.diags_array(1.0 / self.unit)
        contestants = sparse.vstack([scaling, -scaling], format="csr")
        differences = (contestants[first] - contestants[second]) @ loadings.matrix.T
        count = len(first)
        slack = Slack(
            np.arange(count), z[first] - z[second], np.zeros(count), np.full(count, np.inf), False
        )
        return Query(Span(differences.T), np.empty((count, 0)), no_variables(), noise, slack)


def _holds_slack(query: Query) -> bool:
    """Whether the noise can move the winners' scores while the losers' stay as they are."""
    if query.noise is None or not query.noise.on_rows:
        return query.noise is not None
    return query.box_directions(1e-12) is not None
