"""Many draws of the noise, merged into one table (Schultheiss, Renaux and Bühlmann 2021).

In each draw Bonferroni's correction bounds the expected number of false findings at half the
level. A finding of the merged table needs more than half of the draws, so by Markov's inequality
the chance of any false one is within the level, however the draws depend on each other.
"""

import numbers
from collections import Counter
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pm_selective._keywords import explains_keywords
from pm_selective._typing import Array, Indices, Seed
from pm_selective._work import track
from pm_selective.data.clustering import correlated_groups
from pm_selective.data.design import Design
from pm_selective.data.groups import Groups, read_groups
from pm_selective.errors import UnsupportedError, check_choice, check_count, check_share, warn
from pm_selective.events.build import build_event
from pm_selective.events.record import Call, Record
from pm_selective.inference.methods import METHODS
from pm_selective.inference.table import labels, make_request, p_values, run
from pm_selective.seeds import as_seed, stream
from pm_selective.selection import Selection
from pm_selective.studies.engine import Engine, attempt
from pm_selective.studies.replay import randomized_record, replay, settled
from pm_selective.tables.merged import Merged, merged_facts

# In naive standard errors. A median over draws averages out the Monte Carlo errors of the tables.
_TOLERANCE = 0.1
# A verdict is settled if draws that were evenly divided would be this seldom so one-sided.
_SETTLED = 0.01
# The warnings of a smaller share of the draws say little of a median, and are only recorded.
_OFTEN = 0.1
# Members of a group with a correlation below minus this measure one thing with opposite signs.
_OPPOSED = 0.7


class Draw(NamedTuple):
    """What one draw selected, and its table, in which ``values`` has a row for each of ``columns``.

    A row holds the estimate, the two limits and the p-value, all corrected for the merging.
    """

    selected: Indices
    columns: Indices
    values: Array
    method: str | None
    failure: str | None
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Carving:
    """The analysis of a chunk of draws, with all that a worker needs to run it."""

    call: Call
    design: Design
    known: dict[str, Any]
    method: str
    level: float
    seed: int

    def _select(self, index: int) -> Record:
        return replay(
            self.call, self.design, as_seed(stream(self.seed, index)), **self.known
        )._record

    def _table(self, record: Record) -> tuple[Indices, Array, str]:
        event = build_event(record, "selected")
        factor = 2 * len(event.names)
        request = make_request(event, level=1 - (1 - self.level) / factor, tolerance=_TOLERANCE)
        method, result = run(event, self.method, request)
        corrected = factor * p_values(result.log_odds, request)
        position = dict(zip(record.names, record.selected, strict=True))
        columns = np.array([position[name] for name in event.names], dtype=np.intp)
        values = np.column_stack([result.estimate, result.lower, result.upper, corrected])
        return columns, values, method

    def _one(self, index: int) -> Draw:
        none = np.empty(0, dtype=np.intp)
        record, failure, warnings = attempt(self._select, index)
        if record is None or not len(record.selected):
            return Draw(none, none, np.empty((0, 4)), None, failure, warnings)
        table, failure, later = attempt(self._table, record)
        columns, values, method = table or (none, np.empty((0, 4)), None)
        return Draw(record.selected, columns, values, method, failure, warnings + later)

    def __call__(self, indices: range) -> list[tuple[int, Draw]]:
        return [(index, self._one(index)) for index in indices]


@explains_keywords
def multicarve(
    selection: Selection,
    *,
    draws: int = 200,
    level: float = 0.95,
    groups: Any = None,
    method: str = "auto",
    n_jobs: int = 1,
    client: Any = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Repeat a selection with fresh noise, and merge the draws into one table for all columns.

    The findings then hardly depend on the seed. In each draw the p-values are multiplied by the
    number selected, and the merged one is twice their median. That holds the family-wise error,
    **if the draws select every column with an effect**: a missed one lends its effect to the
    columns that are correlated with it. So it suits a few clear effects, and not many weak ones.

    Parameters
    ----------
    selection
        From any randomized regression rule. Its data and settings are used, and not its draw.
    draws
        How often to select. The table marks the verdicts that more draws could overturn.
    level
        The chance that all the intervals cover at once. A finding has ``p_value <= 1 - level``.
    groups
        Tests for each set of columns that all its coefficients are 0, so that near copies do not
        split their votes. A number between 0 and 1 clusters the columns so that all absolute
        correlations within a group are at least that. Or labels, as in `group_lasso`, which must
        not depend on ``y``.
    method
        Makes each draw's table, as in `Selection.summary`.
    n_jobs, client, progressbar
        As in `lasso_many`. The table is the same however the work is spread.
    random_seed
        Repeats the draws. The seed that was used is in ``attrs["random_seed"]``.

    Returns
    -------
    pandas.DataFrame
        One row for each column or group, in column order. ``frequency`` is the share of the draws
        that selected it, and ``estimate`` the median over those, or 0 if there were none.
        ``lower``, ``upper`` and ``p_value`` need no further correction; the limits are infinite
        unless most draws selected it. A group's estimate and limits come from its most significant
        member in each draw, in the units of the one that most often is. ``attrs["unsettled"]``
        lists the marked rows, and ``attrs["groups"]`` each group's members, with that one first.
        ``attrs["warnings"]`` counts those of the draws.
        It prints as a report, and ``plot()`` draws the leading rows.

    Examples
    --------
    >>> import pm_selective as pms
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((60, 100))
    >>> y = 2 * X[:, 0] + rng.standard_normal(60)
    >>> table = multicarve(pms.lasso(X, y, random_seed=1), draws=20, random_seed=2)
    >>> findings = table[table["p_value"] <= 0.05]
    """
    record = _with_fresh_noise(selection)
    draws, level = check_count("draws", draws), check_share("level", level, 0.95)
    check_choice("method", method, ("auto", *METHODS))
    engine, seed, design = Engine(n_jobs, client), as_seed(random_seed), record.data
    sets = _groups(groups, design)

    work = Carving(record.call, design, settled(record), method, level, seed)
    size = engine.chunk_size(draws, 20)
    chunks = (range(start, min(start + size, draws)) for start in range(0, draws, size))
    pairs = (pair for chunk in engine.map(work, chunks) for pair in chunk)
    finished = dict(track(pairs, draws, "Draws", progressbar))
    found = [finished[index] for index in range(draws)]
    troubles, warnings = _complain(found)

    spreads = design.scale * design.span.norms / np.sqrt(design.total_weight)
    table, votes, leaders = _merge(found, sets, design, spreads, 1 - level)
    fewer = np.minimum(votes, draws - votes)
    unsettled = (votes > 0) & (2 * special.bdtr(fewer, draws, 0.5) > _SETTLED)
    members = None
    if groups is not None:
        members = [
            [design.names[j] for j in (leader, *each[each != leader])]
            for leader, each in zip(leaders, sets.members, strict=True)
        ]
    used = Counter(draw.method for draw in found if draw.method).most_common(1)
    method = used[0][0] if used else "exact" if method == "auto" else method
    said = merged_facts(table, record, METHODS[method], level, draws, unsettled, members)
    said.update(random_seed=seed, warnings=warnings, notes=[*said["notes"], *troubles])
    return Merged.with_spreads(table, said, spreads[leaders] if design.has_rows else 1.0)


def _with_fresh_noise(selection: Selection) -> Record:
    """Return the selection's record, or refuse it if its draws would not differ."""
    record = randomized_record(selection, "multicarve")
    for stage in record.call.stages():
        used = stage.arguments.get("randomization")
        if getattr(used, "_replays", False) or getattr(used, "duplex", False):
            raise UnsupportedError(
                f"multicarve draws the noise anew, and this selection's was fixed: {used!r}. "
                "Select again without draw=, rows= or duplex=True, and pass that selection."
            )
    return record


def _groups(groups: Any, design: Design) -> Groups:
    if groups is None:
        return Groups(design.names, tuple(np.arange(len(design.names))[:, None]))
    if isinstance(groups, numbers.Real):
        return correlated_groups(design, check_share("groups", groups, 0.9))
    return read_groups(groups, design)[0]


def _complain(draws: list[Draw]) -> tuple[list[str], dict[str, int]]:
    """Warn of failures, and of frequent warnings. Return those messages, and count the draws'."""
    failures = Counter(draw.failure for draw in draws if draw.failure)
    warnings = Counter(message for draw in draws for message in draw.warnings)
    messages = []
    if failures:
        reason = failures.most_common(1)[0][0]
        if not any(draw.method for draw in draws):
            raise UnsupportedError(f"None of the {len(draws)} draws gave a table. {reason}")
        messages.append(
            f"{failures.total()} of {len(draws)} draws gave no table. They count against every "
            f"finding, which is valid but costs power. The most frequent reason: {reason}"
        )
    if (warned := sum(bool(draw.warnings) for draw in draws)) >= _OFTEN * len(draws):
        messages.append(
            f"{warned} of {len(draws)} draws gave warnings. "
            f"The most frequent: {warnings.most_common(1)[0][0]}"
        )
    for message in messages:
        warn(message)
    return messages, dict(warnings.most_common())


def _merge(
    draws: list[Draw], groups: Groups, design: Design, spreads: Array, miss: float
) -> tuple[pd.DataFrame, Indices, Indices]:
    """Return the table; and for each row, how many draws found it, and its leading column."""
    count, owner = len(groups.labels), np.empty(len(design.names), dtype=np.intp)
    owner[np.concatenate(groups.members)] = np.repeat(range(count), list(map(len, groups.members)))
    times, strongest = np.zeros(count), []
    for draw in draws:
        times[np.unique(owner[draw.selected])] += 1
        order = np.argsort(draw.values[:, 3], kind="stable")
        first = order[np.unique(owner[draw.columns[order]], return_index=True)[1]]
        strongest.append((draw.columns[first], draw.values[first]))
    columns, values = map(np.concatenate, zip(*strongest, strict=True))

    merged = np.tile([0.0, -np.inf, np.inf, 1.0], (count, 1))
    votes, leaders = np.zeros(count, dtype=np.intp), np.array([m[0] for m in groups.members])
    majority, rows = len(draws) // 2, owner[columns]  # the place that more than half reach
    for row in np.unique(rows):
        own, ends, tests = columns[rows == row], values[rows == row, :3], values[rows == row, 3]
        leaders[row] = np.bincount(own).argmax()
        if np.any(own != leaders[row]):
            ends = _in_units_of(leaders[row], own, ends, design, spreads)
        merged[row, 0], votes[row] = np.median(ends[:, 0]), np.sum(tests <= miss)
        if len(own) > majority:
            lower, upper = np.sort(ends[:, 1])[::-1], np.sort(ends[:, 2])
            merged[row, 1:] = lower[majority], upper[majority], min(np.sort(tests)[majority], 1.0)
    table = pd.DataFrame(
        np.column_stack([times / len(draws), merged]),
        index=labels(groups.labels),
        columns=["frequency", "estimate", "lower", "upper", "p_value"],
    )
    return table, votes, leaders


def _in_units_of(
    leader: int, columns: Indices, ends: Array, design: Design, spreads: Array
) -> Array:
    """Restate the estimates and limits of ``columns`` as if each were a copy of the leader."""
    X, norms = design.X[:, np.append(columns, leader)], design.span.norms
    opposed = X[:, -1] @ X[:, :-1] < -_OPPOSED * norms[columns] * norms[leader]
    ends = ends * (spreads[columns] / spreads[leader])[:, None]
    return np.where(opposed[:, None], -ends[:, [0, 2, 1]], ends)
