"""The columns that a model should have together: whole terms, and those that were forced in."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from pm_selective._typing import Indices
from pm_selective.data.design import Design
from pm_selective.data.terms import Terms
from pm_selective.errors import quoted, warn
from pm_selective.events.record import Record
from pm_selective.fitting.refit import unaliased
from pm_selective.numerics.linear import Span, column_norms

# A weight of 0 hides a candidate if the forced columns leave less than this share of its length.
_HIDDEN = 0.5


def term_columns(record: Record) -> Indices:
    """Return the model of ``target="terms"``, which follows from the selected set and ``X``."""
    return unaliased(record.data, Terms.of(record.data).completed(record.selected))


def with_whole_terms(record: Record, target: Any) -> Any:
    """Turn the target "terms" into the list of its columns, and leave any other as it is."""
    if not (isinstance(target, str) and target == "terms" and isinstance(record.data, Design)):
        return target
    columns = term_columns(record)
    if np.array_equal(columns, record.selected):
        return "selected"
    return [record.data.names[j] for j in columns]


def rows_of_terms(record: Record, features: Any, rows: Sequence[Hashable]) -> Any:
    """Put in the place of each term's name in ``features`` those of its columns among the rows."""
    design = record.data
    if features is None or not isinstance(design, Design):
        return features
    found: list[Hashable] = []
    for name in [features] if np.isscalar(features) else features:
        is_term = name not in rows and design._columns._is_name(name)
        own = [design.names[j] for j in design.positions([name], "features")] if is_term else []
        present = [each for each in own if each in rows]
        if 0 < len(present) < len(own):
            warn(
                f"The model has only {len(present)} of the {len(own)} columns of {name!r}, and the "
                'test is of those. To test the whole term, pass target="terms".'
            )
        found += present or [name]
    return found


def _unpenalized(record: Record) -> Indices:
    """Return the selected columns that a penalty weight of 0 forced in."""
    found, groups = list[int](), record.details.get("groups")
    for stage in record.call.stages():
        weights = stage.arguments.get("penalty_weights")
        found += record.data._columns.wanted(None, weights) if weights is not None else []
        if groups is not None and stage is record.call and isinstance(weights, dict):
            pairs = zip(groups.labels, groups.members, strict=True)
            found += [j for label, members in pairs if weights.get(label) == 0 for j in members]
    return np.intersect1d(record.selected, np.array(found, dtype=np.intp))


def forced_columns(record: Record) -> Indices:
    """Return the selected columns that the user kept, or forced in by a penalty weight of 0."""
    kept = {name for stage in record.call.stages() for name in stage.arguments.get("keep") or ()}
    named = np.array([name in kept for name in record.names], dtype=bool)
    return np.union1d(record.selected[named], _unpenalized(record))


def warn_of_dropped(record: Record, columns: Indices) -> None:
    """Warn if a model that the user listed lacks forced columns, which its own do not span."""
    design = record.data
    if len(lacking := np.setdiff1d(forced_columns(record), columns)) == 0:
        return
    left = design.X[:, lacking]
    left = left - Span(design.X[:, columns]).project(left) if len(columns) else left
    if len(lacking := lacking[column_norms(left) > 1e-6 * design.span.norms[lacking]]):
        warn(
            f"target leaves out the kept columns {quoted([design.names[j] for j in lacking], 5)}. "
            "A list names a whole model, so its coefficients are not adjusted for them. To see "
            "fewer rows of the selected model, use summary().loc[names]."
        )


def hidden_candidates(record: Record) -> list[str]:
    """Name the candidates that had little chance, as columns of weight 0 explain most of them."""
    design, forced = record.data, _unpenalized(record)
    if len(forced) == 0 or not record.call.arguments.get("standardize", True):
        return []
    shares = column_norms((design.X.T @ Span(design.X[:, forced]).basis).T) / design.span.norms
    left = 1.0 - shares**2
    hidden = np.setdiff1d(np.flatnonzero((left > 1e-10) & (left < _HIDDEN**2)), record.selected)
    if len(hidden) == 0:
        return []
    return [
        f"The columns with a penalty weight of 0 explain most of "
        f"{quoted([design.names[j] for j in hidden], 4)}, which the penalty therefore hides even "
        "if they matter. Pass the forced columns as keep= instead: it scales the others by what "
        "they add."
    ]
