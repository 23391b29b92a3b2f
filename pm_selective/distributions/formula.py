"""A selection as a formula and its data, for Bambi or statsmodels."""

import keyword
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError, warn
from pm_selective.events.record import Record
from pm_selective.events.targets.refit import identified
from pm_selective.inference.prediction import transform

# Bambi's own names for parameters, and the functions that the formula may call.
_RESERVED: tuple[str, ...] = ("Intercept", "alpha", "mu", "nu", "offset", "p", "sigma")
# The dimensions of a posterior, and those that Bambi and ArviZ add to it.
_RESERVED += ("chain", "draw", "sample", "samples")


def _identifier(name: Hashable, taken: set[str]) -> str:
    """A new name that a formula reads as one plain column."""
    text = re.sub(r"\W+", "_", str(name).replace("[T.", "[")).strip("_")
    text = text if text.isidentifier() else f"x{re.sub('[^0-9A-Za-z_]', '', text)}"
    # Bambi drops from the posterior whatever ends like the offsets of its group effects.
    while text in taken or keyword.iskeyword(text) or text.endswith("_offset"):
        text += "_"
    taken.add(text)
    return text


def _plain_names(record: Record) -> list[str]:
    """Name the response, and then each selected column."""
    taken, response = set(_RESERVED), record.data.response_name
    columns = record.data.frame(record.selected).columns
    return [_identifier(name, taken) for name in ("y" if response is None else response, *columns)]


def formula_rows(record: Record, rows: Any, wanted: Sequence[str]) -> Any:
    """Add to new rows the wanted columns of `formula_and_data` that they lack.

    The rows may be as the rule got them, or as `Selection.transform` returns them.
    """
    record = identified(record)
    labels = dict(zip(_plain_names(record)[1:], record.data.frame(record.selected), strict=True))
    given = rows if isinstance(rows, pd.DataFrame) else pd.DataFrame(index=range(len(rows)))
    missing = {
        name: label for name, label in labels.items() if name in wanted and name not in given
    }
    made = given if all(label in given for label in missing.values()) else transform(record, rows)
    return given.assign(**{name: made[label].to_numpy() for name, label in missing.items()})


def formula_and_data(record: Record) -> tuple[str, pd.DataFrame]:
    """See `Selection.to_formula`."""
    design = record.data
    if not (isinstance(design, Design) and design.has_rows and design.response.ndim == 1):
        raise UnsupportedError(
            "A formula needs the rows of a regression, with one response a row. Use "
            "selection.model(), or SelectiveMvNormal with selection.event()."
        )
    attempts = 1.0 if design.trials is None else design.trials
    if design.weights is not None and np.ptp(np.log(design.weights / attempts)) > 1e-9:
        warn(
            "A formula holds no weights, so a model made from it counts all rows alike. In a PyMC "
            "model, precisions enter as sigma / sqrt(sample_weight)."
        )
    data, (response, *terms) = design.frame(record.selected), _plain_names(record)
    taken = {*_RESERVED, response, *terms}
    data.columns = pd.Index(terms)
    data[response] = design.observed
    if design.success is not None:
        data[response] = data[response].astype(int)
    if design.trials is not None:
        trials = _identifier("trials", taken)
        data[trials], response = design.trials.astype(int), f"p({response}, {trials})"
    if design.offset is not None:
        offset = _identifier("known_part", taken)
        data[offset] = design.offset
        terms.append(f"offset({offset})")
    if design.absorbed is not None:
        for name, labels in zip(design.absorbed.names, design.absorbed.labels, strict=True):
            terms.append(_identifier(name, taken))
            data[terms[-1]] = pd.Categorical(labels)
    first = [] if design.intercept and terms else [str(int(design.intercept))]
    return f"{response} ~ {' + '.join(first + terms)}", data
