"""The change in each feature whose effect a forest plot shows."""

from typing import NamedTuple

import numpy as np

from pm_selective._typing import Array
from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError, check_choice
from pm_selective.events.event import Event
from pm_selective.events.record import Record
from pm_selective.plots import style
from pm_selective.tables.facts import target_kind

_ALIKE = 1.5  # features whose spreads are within this factor share their unit already


class Scale(NamedTuple):
    """What multiplies each row's numbers; the words for it in the caption, and in each row."""

    factors: Array
    words: str = ""
    steps: list[str] | None = None


def _step(design: Design, position: int | None) -> tuple[float, str]:
    """A standard deviation; or, for a feature with two values, the change between them."""
    if position is None:  # the intercept
        return 1.0, ""
    if not design.has_rows:
        spread = design.scale[position] * design.span.norms[position] / np.sqrt(design.n - 1)
        return spread, style.number(spread)
    values = design.frame(np.array([position])).to_numpy()[:, 0]
    low, high = values.min(), values.max()
    if low == high:
        return 1.0, ""
    if np.all(np.minimum(values - low, high - values) <= 1e-9 * (high - low)):
        return high - low, f"{style.number(low)} → {style.number(high)}"
    return values.std(ddof=1), style.number(values.std(ddof=1))


def scale_of(scale: str, record: Record, event: Event, target: object, rows: list[int]) -> Scale:
    """See `Selection.plot`."""
    check_choice("scale", scale, ("auto", "sd", "data", "std_error"))
    design, as_given = record.data, Scale(np.ones(len(rows)))
    if scale == "std_error":
        return Scale(1 / event.std_error[rows], ", in naive standard errors")
    if scale == "data" or not rows:
        return as_given
    if not isinstance(design, Design) or target_kind(target) in ("loco", "contrasts"):
        if scale == "sd":
            raise UnsupportedError(
                'scale="sd" is for the coefficients of features, and these rows are not. Use '
                '"data" or "std_error".'
            )
        return as_given
    places = {name: position for position, name in enumerate(design.names)}
    sizes, steps = zip(*(_step(design, places.get(event.names[row])) for row in rows), strict=True)
    spreads = [size for size, step in zip(sizes, steps, strict=True) if "→" not in step and step]
    # Two values lie at least two standard deviations apart.
    halved = [size / (1 + ("→" in step)) for size, step in zip(sizes, steps, strict=True) if step]
    if scale == "auto" and max(halved, default=0) <= _ALIKE * min(halved, default=0):
        return as_given
    words = ["per standard deviation"] * bool(spreads)
    words += ["per step of a binary feature"] * any("→" in step for step in steps)
    return Scale(np.array(sizes), ",\n" + ", or ".join(words), list(steps))
