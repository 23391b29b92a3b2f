"""New estimates of the winners, as from a replication or from a trial's second stage."""

from typing import Any

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.data.containers import is_default, read_only
from pm_selective.data.estimates import Estimates, FollowUp, Given, order, vector
from pm_selective.errors import quoted, warn

_SAME_RULE = "Pass the rule that really chose them, with the random_seed of any noise."


def _labelled(values: Any, given: Given) -> tuple[Array, pd.Index]:
    """Read the follow-up, and return its numbers with a name for each."""
    numbers, index = vector(values, "follow_up")
    if index is not None and not (is_default(index) and len(index) == len(given.kept)):
        return numbers, index
    if len(numbers) != len(given.kept):
        raise ValueError(
            "follow_up is matched by name: pass a Series or a mapping, whose names are positions "
            f"if the estimates have none. An array needs an entry for each of the {len(given.kept)}"
            f" estimates, with NaN where there is none, and this one has {len(numbers)}."
        )
    numbered = index is not None and pd.api.types.is_integer_dtype(given.names)
    return numbers, index if numbered else given.names


def _std_errors(given: Any, names: pd.Index, present: np.ndarray) -> Array:
    """Read the standard errors of the entries of the follow-up that are ``present``."""
    values, index = vector(given, "follow_up_std_errors")
    if index is None and len(values) == 1:
        return np.full(present.sum(), values[0])
    rows = order(index, names[present], "follow_up_std_errors", "follow_up")
    if not isinstance(rows, slice) or (index is not None and index.equals(names[present])):
        return values[rows]
    if len(values) != len(names):
        raise ValueError(
            f"follow_up_std_errors has {len(values)} values for the {len(names)} of follow_up. "
            "Give one for each, or a single number for all."
        )
    return values[present]


def read_follow_up(
    values: Any, std_errors: Any, given: Given, data: Estimates, selected: Indices
) -> FollowUp | None:
    """Check the follow-up, and return that of the ``selected`` estimates, if they have any."""
    if (values is None) != (std_errors is None):
        raise ValueError("Pass follow_up and follow_up_std_errors together, or neither.")
    if values is None:
        return None
    numbers, names = _labelled(values, given)
    positions = given.positions(names, "follow_up")
    present = ~np.isnan(numbers) & (positions >= 0)
    errors = _std_errors(std_errors, names, present)
    numbers, names, positions = numbers[present], names[present], positions[present]
    if (bad := ~(np.isfinite(numbers) & np.isfinite(errors) & (errors > 0))).any():
        raise ValueError(
            "follow_up needs finite estimates, with finite positive follow_up_std_errors, and "
            f"those of {quoted(names[bad][:100].tolist(), 5)} are not. Correct them, or leave "
            "them out."
        )
    used = np.isin(positions, selected)
    losers = ~used
    # A replication of the whole scan says nothing against the rule.
    if 0 < 2 * losers.sum() <= len(data.values) - len(selected):
        problem = f"follow_up names {quoted(names[losers][:100].tolist(), 5)}, which did not win"
        if np.isin(positions[used], data.keep).all():
            raise ValueError(f"{problem}, and none that did. {_SAME_RULE}")
        warn(f"{problem}; those entries are not used. Were they chosen too? {_SAME_RULE}")
    rows = np.flatnonzero(used)[np.argsort(positions[used])]
    if len(rows) == 0:
        return None
    found = FollowUp(positions[rows], read_only(numbers[rows]), read_only(errors[rows]))
    if data.root is not None:
        _check_independence(data, found)
    return found


def _check_independence(data: Estimates, follow_up: FollowUp) -> None:
    """Warn if it would matter that the new estimates are correlated as the first ones are."""
    assert data.root is not None
    columns = data.root[:, follow_up.positions]
    correlation, ratios = columns.T @ columns, follow_up.in_z_units(data)[1]
    gain = np.linalg.solve(correlation + np.diag(ratios**2), correlation).T
    stated = 1.0 - np.einsum("ij,ij->i", gain, correlation)
    weights = gain * ratios
    excess = np.einsum("ij,ij->i", weights @ (correlation - np.eye(len(gain))), weights)
    if (factor := np.sqrt(1.0 + excess / np.maximum(stated, 1e-12)).max()) > 1.1:
        warn(
            "The estimates in follow_up are taken to be independent of each other. If they are "
            "correlated as the first ones are, as for linked variants, standard errors are too "
            f"small by a factor of up to {factor:.2f}. Then pass the follow-up of only one "
            "estimate in each correlated group."
        )
