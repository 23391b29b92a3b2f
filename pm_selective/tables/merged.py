"""The data frame that `multicarve` returns, and the facts in its ``attrs``."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pm_selective import display
from pm_selective._typing import Array
from pm_selective.errors import quoted
from pm_selective.events.record import Record
from pm_selective.inference.result import Method
from pm_selective.tables import layout
from pm_selective.tables.frame import Summary, data_facts, plain, quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A long table shows all its findings, and then other rows up to this number.
_LEADING = 15

_ASSUMPTION = (
    "that the draws select every feature with an effect. A missed one lends its effect to those "
    "that are correlated with it, so with many weak effects some findings may be stand-ins"
)


class Merged(Summary):
    """The table of `multicarve`: a data frame that prints as a report, and has a plot."""

    _metadata: ClassVar[list[str]] = [*Summary._metadata, "_spreads"]
    _spreads: pd.Series | None = None

    @classmethod
    def with_spreads(
        cls, table: pd.DataFrame, facts: dict[str, Any], spreads: Array | float
    ) -> "Merged":
        """Build the table, with the standard deviation of each row's column for the plot."""
        made = cls.of(table, facts)
        made._spreads = pd.Series(spreads, table.index)
        return made

    def _is_as_computed(self) -> bool:
        """The marks go by the rows' names, so these must be as they were too."""
        computed = self._computed
        if computed is None or not super()._is_as_computed():
            return False
        return set(computed.itertuples(name=None)).issuperset(self.itertuples(name=None))

    def _leading(self) -> pd.DataFrame:
        """Of the whole table, the most significant and frequent rows; of a user's choice, all."""
        assert self._computed is not None
        table = pd.DataFrame(self)
        if not table.index.equals(self._computed.index) or len(table) <= _LEADING:
            return table
        table = table.sort_values(["p_value", "frequency"], ascending=[True, False], kind="stable")
        wanted = (table["p_value"] <= 1 - self.attrs["level"]) | self._marks(table)
        filling = min(_LEADING, max(np.sum(table["frequency"] > 0), 1))
        return table[wanted | (np.arange(len(table)) < filling)]

    def _marks(self, table: pd.DataFrame) -> NDArray[np.bool_]:
        unsettled = set(self.attrs["unsettled"])
        return np.array([plain(name) in unsettled for name in table.index], dtype=bool)

    def _blocks(self, table: pd.DataFrame, facts: layout.Facts) -> list[layout.Block]:
        widths = table["upper"] - table["lower"]
        errors = np.where(widths < np.inf, widths / 6, table["estimate"].abs()).tolist()
        columns = {"frequency": [f"{share:.2f}" for share in table["frequency"]]}
        for name in ("estimate", "lower", "upper"):
            columns[name] = list(map(layout.rounded, table[name], errors))
        columns["p_value"] = [layout.p_value(value) for value in table["p_value"]]
        if (marks := self._marks(table)).any():
            columns[""] = ["?" if mark else "" for mark in marks]
        return [layout.Block("merged", columns)]

    def _report(self) -> tuple[pd.DataFrame, layout.Facts, layout.Formatter]:
        shown, facts = self._leading(), dict(self.attrs)
        if hidden := len(self) - len(shown):
            note = f"{hidden} of the {len(self)} rows are not shown. None of them is a finding."
            facts["notes"] = [note, *facts["notes"]]
        return shown, facts, self._blocks

    def plot(self, ax: "Axes | None" = None, **keywords: Any) -> "Axes":
        """Plot the intervals and frequencies of the rows that are printed.

        With further keywords, or once the table has been changed, this is the plot of pandas.
        """
        if keywords or self._spreads is None or not self._is_as_computed():
            return pd.DataFrame(self).plot(ax=ax, **keywords)  # type: ignore[no-any-return]
        from pm_selective.plots.studies import plot_merged

        shown = self._leading()
        spreads = self._spreads.to_numpy()[self._spreads.index.get_indexer(shown.index)]
        return plot_merged(shown, spreads, self._marks(shown), self.attrs, ax)


def merged_facts(
    table: pd.DataFrame,
    record: Record,
    method: Method,
    level: float,
    draws: int,
    unsettled: NDArray[np.bool_],
    members: list[list[Hashable]] | None,
) -> dict[str, Any]:
    """Return the ``attrs`` of a merged table, all of them plain enough for JSON."""
    said, groups = data_facts(record, "selected"), None
    if unsettled.any():
        said["notes"].append(
            f"? More draws could overturn the verdict at {1 - level:.3g} on "
            f"{quoted(table.index[unsettled].tolist(), 6)}. Raise draws; do not try other seeds."
        )
    if members is not None:
        pairs = zip(table.index, members, strict=True)
        groups = {plain(label): list(map(plain, names)) for label, names in pairs}
        said["notes"].append(
            "A group's p_value tests that all its coefficients are 0. Its estimate and limits "
            'describe near copies only, in the units of its first member in attrs["groups"].'
        )
    rule = display.outcome(record).partition(":")[0]
    guarantee = display.guarantee(record, method)
    if method.adjusts:
        bound = (
            f"a family-wise error of at most {100 * (1 - level):.3g}% under the assumption below"
        )
        guarantee = f"{bound}. In each draw it is {guarantee}"
    return said | {
        "selection": f"{rule}, with {draws} draws of its noise",
        "quantity": quantity(record, "selected"),
        "exponentiate": False,
        "level": level,
        "simultaneous": True,
        "alternative": "two-sided",
        "null": 0.0,
        "adjust": None,
        "method": method.name,
        "method_title": f"twice the median over the draws; in each, {method.title}",
        "guarantee": guarantee,
        "assumption": _ASSUMPTION,
        "draws": draws,
        "unsettled": [plain(name) for name in table.index[unsettled]],
        "groups": groups,
    }
