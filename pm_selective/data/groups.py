"""The user's ``groups``: which of the design's columns are chosen together."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pm_selective._typing import Indices
from pm_selective.data.columns import Columns
from pm_selective.data.containers import familiar, is_default, plain
from pm_selective.data.design import Design
from pm_selective.errors import quoted

_FORMS = (
    'Pass "terms", one label for each column, a mapping from columns to labels, or a mapping from '
    "labels to lists of columns."
)


class Groups(NamedTuple):
    """The groups' labels and the sorted positions of their columns, ordered by first column."""

    labels: tuple[Hashable, ...]
    members: tuple[Indices, ...]

    def among(self, columns: Indices) -> "Groups":
        """Restrict the groups to these columns, and drop those that become empty."""
        members = [each[np.isin(each, columns)] for each in self.members]
        kept = [index for index, each in enumerate(members) if len(each)]
        return Groups(tuple(self.labels[i] for i in kept), tuple(members[i] for i in kept))


def read_groups(groups: Any, design: Design) -> tuple[Groups, Any]:
    """Return the groups, and the argument in a form that a file can keep.

    A column that a mapping does not name stays with its term, under the term's name.
    """
    columns = design._columns
    terms = [
        _term(columns.given[s], n) for s, n in zip(columns.source, columns.expanded, strict=True)
    ]
    if isinstance(groups := familiar(groups, "groups"), pd.Series):
        _refuse_rows(len(groups), design)
        # Positions as labels are names too, where the columns have them in another order.
        index = tuple(groups.index)
        renumbered = index != columns.given and set(index) == set(columns.given)
        by_name = renumbered or not is_default(groups.index)
        groups = list(groups.items()) if by_name else groups.tolist()
        labels = _by_name(groups, terms, design) if by_name else _in_order(groups, columns)
        groups = dict(groups) if by_name else groups
    elif isinstance(groups, Mapping):
        groups = {
            plain(key): list(map(plain, value)) if _is_list(value) else plain(value)
            for key, value in groups.items()
        }
        labels = _by_name(_pairs(groups), terms, design)
    elif isinstance(groups, str) and groups == "terms":
        labels = terms
    elif _is_list(groups) or isinstance(groups, tuple):
        groups = [plain(label) for label in groups]
        _refuse_rows(len(groups), design)
        labels = _in_order(groups, columns)
    else:
        raise ValueError(f"Unknown groups {groups!r:.60}. {_FORMS}")
    members: dict[Hashable, list[int]] = {}
    for position, source in enumerate(columns.kept.tolist()):
        members.setdefault(labels[source], []).append(position)
    return Groups(tuple(members), tuple(np.array(each) for each in members.values())), groups


def _refuse_rows(size: int, design: Design) -> None:
    columns = design._columns
    if size == design.n_given and size > len(columns.expanded):
        raise ValueError(
            f"groups joins columns, and has a label for each of the {size} rows. Pass the labels "
            "of rows that depend on each other as clusters=."
        )


def _term(source: Hashable, column: Hashable) -> Hashable:
    """Name a column's term as the formula spells it: ``C(site)`` for the source ``site``."""
    return f"C({source})" if str(column).startswith(f"C({source})[") else source


def _is_list(value: Any) -> bool:
    """Tell whether this is a list of names. A tuple is not, as it can be one name."""
    return pd.api.types.is_list_like(value) and not isinstance(value, tuple)


def _pairs(groups: dict[Hashable, Any]) -> list[tuple[Any, Hashable]]:
    """Pair each column that the mapping names with the label of its group."""
    listed = [isinstance(value, list) for value in groups.values()]
    if not any(listed):
        return list(groups.items())
    if not all(listed):
        raise ValueError(f"groups mixes lists of columns with labels. {_FORMS}")
    return [(name, label) for label, names in groups.items() for name in names]


def _check_labels(labels: list[Any]) -> None:
    if not all(map(pd.api.types.is_hashable, labels)):
        raise ValueError(f"groups holds lists, which have no labels. {_FORMS}")
    if any(pd.isna(label) is True for label in labels):
        raise ValueError("groups has missing labels. Give a lone column a label of its own.")


def _in_order(labels: list[Any], columns: Columns) -> list[Hashable]:
    _check_labels(labels)
    if len(labels) == len(columns.expanded):
        return labels
    if len(labels) == len(columns.given):
        return [labels[source] for source in columns.source]
    raise ValueError(
        f"groups has {len(labels)} labels for the {len(columns.given)} features "
        f"{quoted(columns.given)}. {_FORMS}"
    )


def _by_name(
    pairs: list[tuple[Any, Hashable]], terms: list[Hashable], design: Design
) -> list[Hashable]:
    columns, named = design._columns, dict[int, Hashable]()
    _check_labels([label for _, label in pairs])
    for name, label in pairs:
        for position in columns.expanded_positions(name, "groups", design.response_name):
            if named.setdefault(position, label) != label:
                raise ValueError(
                    f"The groups {named[position]!r} and {label!r} overlap: both hold "
                    f"{columns.expanded[position]!r}. Put each column in one group."
                )
    others = {term for position, term in enumerate(terms) if position not in named}
    if taken := [label for label in dict.fromkeys(named.values()) if label in others]:
        raise ValueError(
            f"The labels {quoted(taken)} in groups are also the names of columns that it does not "
            "list, and which so form groups of their own. List those too, or use other labels."
        )
    return [named.get(position, term) for position, term in enumerate(terms)]
