"""A selection as a formula and its data, for Bambi or statsmodels."""

import keyword
import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError, warn
from pm_selective.events.record import Record

# Bambi's own names for parameters, and the functions that the formula may call.
_RESERVED = ("Intercept", "alpha", "mu", "nu", "offset", "p", "sigma")


def _identifier(name: Hashable, taken: set[str]) -> str:
    """A new name that a formula reads as one plain column."""
    text = re.sub(r"\W+", "_", str(name).replace("[T.", "[")).strip("_")
    text = text if text.isidentifier() else f"x{re.sub('[^0-9A-Za-z_]', '', text)}"
    while text in taken or keyword.iskeyword(text):
        text += "_"
    taken.add(text)
    return text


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
    data, taken = design.frame(record.selected), set(_RESERVED)
    response = _identifier("y" if design.response_name is None else design.response_name, taken)
    terms = [_identifier(name, taken) for name in data.columns]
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
