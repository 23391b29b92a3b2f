"""The data frame that `Selection.summary` returns."""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from pm_selective.tables import layout

_ON_THE_SCALE = ["estimate", "lower", "upper", "naive_estimate"]


class Summary(pd.DataFrame):
    """A data frame that prints as a report, for as long as its rows are those that were computed.

    Rows may be picked, sorted and renamed. Once a number or a column has changed, the header may
    no longer be true, and it prints as any data frame.
    """

    _metadata: ClassVar[list[str]] = ["_computed"]
    _computed: pd.DataFrame | None = None

    @classmethod
    def of(cls, table: pd.DataFrame, facts: dict[str, Any]) -> "Summary":
        """From the table on the link's scale."""
        values = table.to_numpy(copy=True)
        if facts["exponentiate"]:
            places = table.columns.get_indexer(_ON_THE_SCALE)
            with np.errstate(over="ignore"):
                values[:, places] = np.exp(values[:, places])
        made = cls(values.copy(), table.index, table.columns)
        made._computed = pd.DataFrame(values, table.index, table.columns)
        made.attrs = facts
        return made

    @property
    def _constructor(self) -> type["Summary"]:
        return Summary

    def _is_as_computed(self) -> bool:
        computed = self._computed
        if computed is None or "guarantee" not in self.attrs:
            return False
        if not (self.columns.equals(computed.columns) and (self.dtypes == np.float64).all()):
            return False
        rows = set(computed.itertuples(index=False, name=None))
        return rows.issuperset(self.itertuples(index=False, name=None))

    def __repr__(self) -> str:
        return layout.as_text(self, self.attrs) if self._is_as_computed() else super().__repr__()

    def _repr_html_(self) -> str | None:
        if self._is_as_computed() and pd.get_option("display.notebook_repr_html"):
            return layout.as_html(self, self.attrs)
        return super()._repr_html_()  # type: ignore[no-any-return]
