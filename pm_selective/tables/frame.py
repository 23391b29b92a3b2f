"""The data frame that `Selection.summary` returns, and the facts in its ``attrs``."""

from collections.abc import Hashable
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from pm_selective import display
from pm_selective._typing import Array
from pm_selective.data.design import Design
from pm_selective.data.fit_design import FitDesign
from pm_selective.errors import UnsupportedError
from pm_selective.events.event import Event
from pm_selective.events.record import Record
from pm_selective.events.targets.contrasts import is_column_list
from pm_selective.inference.methods import METHODS
from pm_selective.inference.result import Request, RowNote
from pm_selective.tables import layout
from pm_selective.tables.notes import model_notes

_ON_THE_SCALE = ["estimate", "lower", "upper", "naive_estimate"]
_ERRORS = ("naive_std_error", "std_error", "mc_error")

_TARGETS = {
    "selected": "in the selected model",
    "terms": "in the model of the selected terms, whole",
    "full": "in the full model",
    "marginal": "of each feature on its own, beside any that are kept",
    "sequential": "each in the model at its own step",
    "columns": "in the model of the named columns",
}


class Summary(pd.DataFrame):
    """A data frame that prints as a report, for as long as its rows are those that were computed.

    Rows may be picked, sorted and renamed. Once a number or a column has changed, the header may
    no longer be true, and it prints as any data frame.
    """

    _metadata: ClassVar[list[str]] = ["_computed"]
    _computed: pd.DataFrame | None = None

    @classmethod
    def of(cls, table: pd.DataFrame, facts: dict[str, Any]) -> Self:
        """Build the summary from a table on the link's scale, and exponentiate it if asked."""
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
    def _constructor(self) -> type[Self]:
        return type(self)

    def _is_as_computed(self) -> bool:
        computed = self._computed
        if computed is None or "guarantee" not in self.attrs:
            return False
        if not (self.columns.equals(computed.columns) and (self.dtypes == np.float64).all()):
            return False
        rows = set(computed.itertuples(index=False, name=None))
        return rows.issuperset(self.itertuples(index=False, name=None))

    def _facts_shown(self) -> dict[Hashable, Any]:
        """Return the facts, with notes on the printed rows alone, under their present names."""
        assert self._computed is not None
        origins: dict[tuple[float, ...], list[Hashable]] = {}
        for name, *row in self._computed.itertuples(name=None):
            origins.setdefault(tuple(row), []).append(name)
        shown = []
        for name, *row in self.iloc[: pd.get_option("display.max_rows") or None].itertuples():
            alike = origins[tuple(row)]
            shown.append((name, name if name in alike else alike[0]))
        notes: list[str] = []
        for note in self.attrs["notes"]:
            if isinstance(note, RowNote):
                notes += RowNote.on([now for now, was in shown if was in note.rows], note.template)
            else:
                notes.append(note)
        return {**self.attrs, "notes": notes}

    def _report(self) -> tuple[pd.DataFrame, layout.Facts, layout.Formatter]:
        """The rows to print, what is said of them, and the function that formats their numbers."""
        return self, self._facts_shown(), layout.blocks

    def for_paper(self) -> pd.DataFrame:
        """A plain data frame with the naive limits too, for ``to_csv``, ``to_excel`` or the like.

        Beside ratios, each standard error is of the logarithm, and its name ends in ``_of_log``.
        """
        if not self._is_as_computed():
            raise ValueError(
                "The table's numbers or columns have changed, so the naive limits cannot be found. "
                "Call for_paper() first, and change its result."
            )
        table = pd.DataFrame(self.to_numpy(copy=True), self.index, self.columns)
        if "naive_estimate" not in table:
            return table
        _, lower, upper = layout.naive_ends(self, self.attrs)
        after = list(table.columns).index("naive_estimate") + 1
        table.insert(after, "naive_upper", upper)
        table.insert(after, "naive_lower", lower)
        return table.rename(columns={name: f"{name}_of_log" for name in self._logarithmic()})

    def _logarithmic(self) -> list[str]:
        """Return the columns that stayed on the scale of logarithms when the others left it."""
        return [name for name in _ERRORS if name in self.columns and self.attrs.get("exponentiate")]

    def to_csv(self, *arguments: Any, **keywords: Any) -> Any:
        """Write the table as pandas does. Beside ratios, a last column gives the errors' scale."""
        table, wanted = pd.DataFrame(self), keywords.get("columns")
        errors = [name for name in self._logarithmic() if wanted is None or name in wanted]
        if errors and isinstance(keywords.get("header", True), bool):
            table = table.assign(std_error_scale="log")
            keywords["columns"] = None if wanted is None else [*wanted, "std_error_scale"]
        return table.to_csv(*arguments, **keywords)

    def __repr__(self) -> str:
        return layout.as_text(*self._report()) if self._is_as_computed() else super().__repr__()

    def _repr_html_(self) -> str | None:
        if self._is_as_computed() and pd.get_option("display.notebook_repr_html"):
            return layout.as_html(*self._report())
        return super()._repr_html_()  # type: ignore[no-any-return]


def target_kind(target: object) -> str:
    """The target's name, or "columns" for a list of them, or "contrasts"."""
    if isinstance(target, str):
        return target
    return "columns" if is_column_list(target) else "contrasts"


def quantity(record: Record, target: object, exponentiate: bool = False) -> str:
    """Say what one estimate is, such as "log odds ratio"."""
    kind, data = target_kind(target), record.data
    ratio_of = data.family.ratio_of if isinstance(data, Design) and kind != "loco" else ""
    if exponentiate not in (True, False):
        raise ValueError(f"exponentiate must be True or False, got {exponentiate!r:.60}.")
    if exponentiate and not ratio_of:
        raise UnsupportedError(
            "exponentiate=True is for the coefficients of a family with a log or logit link, whose "
            "exponentials are odds, rate or hazard ratios. Leave it out. If your numbers are "
            'logarithms, take numpy.exp(table[["estimate", "lower", "upper"]]).'
        )
    if kind == "contrasts":
        return "exponentiated contrast" if exponentiate else "contrast"
    if ratio_of:
        return f"{ratio_of} ratio" if exponentiate else f"log {ratio_of} ratio"
    if kind == "loco":
        return "LOCO parameter"
    return "coefficient" if isinstance(data, Design) else "mean"


def plain(value: Hashable) -> Hashable:
    """Return a name in a form that JSON can hold."""
    value = value.item() if isinstance(value, np.generic) else value
    return value if value is None or isinstance(value, str | int | float) else str(value)


def data_facts(record: Record, kind: str) -> dict[str, Any]:
    """Return what every table says of the data, and of the model for this kind of target."""
    data = record.data
    notes = list(data.doubts) if isinstance(data, FitDesign) else []
    said = {"target": kind, "model": _model(record, kind), "notes": notes}
    if not isinstance(data, Design):
        return said
    return said | {
        "response": plain(data.response_name),
        "family": data.family.description,
        "success": plain(data.success) if data.trials is None else None,
        "n_rows": None if isinstance(data, FitDesign) and not data.knows_n else int(data.n),
        "n_events": data.family.events(data.observed) if data.has_rows else None,
        "n_dropped": int(data.n_given - data.n),
        "rows_have": display.row_extras(data),
    }


def _model(record: Record, kind: str) -> str:
    """Say in which model the estimates are."""
    if not isinstance(record.data, Design):
        return ""
    words, refit = _TARGETS.get(kind, ""), record.data.family.refitted_as
    return f"{words} ({refit})".strip() if refit and kind != "full" else words


def _reversals(table: pd.DataFrame, record: Record, kind: str) -> list[RowNote]:
    """Note the estimates whose sign is not the naive one, and the cause where that is known."""
    values = dict(zip(table.columns, table.to_numpy().T, strict=True))
    estimate, naive = values["estimate"], values["naive_estimate"]
    far = (estimate * naive < 0) & (abs(estimate) > 0.5 * values["naive_std_error"])
    if not far.any():
        return []
    chosen = set(record.names) if kind in ("selected", "sequential") else set()
    if isinstance(data := record.data, Design):
        chosen -= {data.names[j] for j in data.keep}
    passed = np.array([name in chosen for name in table.index])
    start = "The adjustment reverses the direction of {rows}"
    end = "go by the interval, not by the estimate's sign."
    return [
        *RowNote.on(
            table.index[far & passed].tolist(),
            f"{start}. That happens to what only just passed the selection: {end}",
        ),
        *RowNote.on(
            table.index[far & ~passed].tolist(), f"{start}, on which the selection bears: {end}"
        ),
    ]


def _one_or_each(values: Array) -> float | list[float]:
    return float(values[0]) if len(set(values.tolist())) == 1 else values.tolist()


def facts(
    table: pd.DataFrame,
    record: Record,
    event: Event,
    request: Request,
    target: object,
    exponentiate: bool,
    adjust: str | None,
) -> dict[str, Any]:
    """Return the ``attrs`` of a table that is not yet exponentiated.

    All of them are plain enough for JSON, as Parquet files need.
    """
    method, kind = METHODS[table.attrs["method"]], target_kind(target)
    below, above = request.tails
    further = [*event.caveats, *["the LOCO estimates are not linear in y"] * (kind == "loco")]
    said = data_facts(record, kind)
    modelled = model_notes(record, table.index) if kind in ("selected", "terms", "columns") else []
    return {
        **table.attrs,
        **said,
        "selection": display.outcome(record),
        "quantity": quantity(record, target, exponentiate),
        "exponentiate": bool(exponentiate),
        "level": round(1.0 - below - above, 15),
        "alternative": "two-sided" if below and above else "greater" if below else "less",
        "null": _one_or_each(request.null),
        "adjust": adjust,
        "method_title": method.title,
        "guarantee": display.guarantee(record, method, further),
        "notes": [
            *said["notes"],
            *modelled,
            *_reversals(table, record, kind),
            *table.attrs.get("notes", ()),
            *record.details.get("notes", ()),
        ],
    }
