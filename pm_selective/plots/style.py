"""What the plots share: colours, text that is shown as it is, and the arguments' checks."""

import math
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, FuncFormatter, Locator, LogLocator, MaxNLocator
from numpy.typing import ArrayLike

from pm_selective.errors import quoted
from pm_selective.events.event import Event
from pm_selective.inference.methods import choose

# Okabe and Ito's palette, which stays distinct under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
ADJUSTED, ACCENT = COLOURS[:2]
NAIVE, GUIDE = "0.55", "0.3"

# Without these, matplotlib would typeset what stands between two dollar signs.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_LONGEST_LABEL = 40


def label(name: Hashable) -> str:
    """Put a name on one line. A very long one loses its middle."""
    text, half = " ".join(str(name).splitlines()), _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}"


def phrase(name: Hashable) -> str:
    """Word a name for use in a sentence, where a bare position would read as a value."""
    return label(name) if isinstance(name, str) else f"feature {label(name)}"


def number(value: float, digits: int = 3) -> str:
    """Format a number to so many significant digits, with a true minus sign."""
    whole = 10**digits - 1 < abs(value) < 1e6
    text = f"{value:.0f}" if whole else f"{value:.{digits}g}"
    return typeset(text)


def typeset(text: str) -> str:
    """Replace the signs in a formatted number by those of print."""
    return text.replace("inf", "∞").replace("-", "−")


def method_label(method: str, among: Collection[str]) -> str:
    """Return a legend's label, which names a method only to tell it from another adjusted one."""
    if method == "naive":
        return method
    return "adjusted" if len(among) <= 2 else f"adjusted ({method})"


def axes_or_new(ax: Axes | None, width: float = 6.4, height: float = 4.0) -> Axes:
    """The user's axes, or those of a new figure of this size in inches."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
        ax.spines[["top", "right"]].set_visible(False)
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, or None for a new one; got {ax!r:.60}.")
    return ax


def compress_axis(ax: Axes, low: float, high: float, linear: float) -> str:
    """Show low to high on an x axis that is linear to about ±``linear``, and logarithmic beyond.

    Returns the note for its caption.
    """
    inner = MaxNLocator(2, steps=[1, 2, 3, 4, 5, 6, 8, 10]).tick_values(0, linear)
    edge = float(inner[-1])
    decades = math.log10(max(high / edge, 1.0)) + math.log10(max(-low / edge, 1.0))
    ax.set_xscale("symlog", linthresh=edge, linscale=max(0.9 * decades, 0.5))
    scale = ax.xaxis.get_transform()
    left, right = scale.transform(np.array([low, high]))
    width = right - left
    limits = scale.inverted().transform(np.array([left - 0.04 * width, right + 0.04 * width]))
    for start, stop in ((limits[0], -edge), (edge, limits[1])):
        if start < stop:
            ax.axvspan(start, stop, color="#E69F00", alpha=0.07, linewidth=0, zorder=0)

    # Ticks in order of merit, each if it leaves room for its label.
    powers = 10.0 ** np.arange(math.ceil(math.log10(max(high, -low))), math.log10(edge) - 1, -1)
    ticks = [0.0]
    for tick in np.outer([edge, *powers[powers > edge], *inner, *3 * powers], [1, -1]).ravel():
        gaps = np.abs(scale.transform(np.array(ticks)) - scale.transform(np.array([tick])))
        if limits[0] <= tick <= limits[1] and gaps.min() > 0.11 * width:
            ticks.append(tick)
    ax.xaxis.set_major_locator(FixedLocator(sorted(ticks)))
    ax.xaxis.set_minor_locator(FixedLocator([]))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: number(value)))
    ax.set_xlim(*limits)
    return f"\n(the axis is logarithmic beyond ±{number(edge)})"


def ratio_axis(ax: Axes, low: float, high: float) -> None:
    """Make the x axis one of ratios, whose logarithms run from low to high."""
    low, high = max(low, -300.0), min(high, 300.0)
    ax.set(xscale="log", xlim=np.exp([low, high]))
    locator: Locator = LogLocator(subs=(1, 2, 5) if high - low < 6 else (1,), numticks=12)
    if high - low < 1.6:
        locator = MaxNLocator(6, steps=[1, 2, 5, 10])
    elif high - low > 12:  # few, since their labels are long, and with 1 among them
        powers = MaxNLocator(5, integer=True).tick_values(low / math.log(10), high / math.log(10))
        locator = FixedLocator([10.0**power for power in powers])
    ticks = [tick for tick in locator.tick_values(*ax.get_xlim()) if tick > 0]
    ticks = [tick for tick in ticks if low <= math.log(tick) <= high]
    # Each side of 1 that has room for a label gets one: the roundest number far enough out.
    for end in (low, high):
        bare = not any(math.log(tick) * end > 1e-9 * end**2 for tick in ticks)
        if bare and low < 0 < high and abs(end) > 0.1 * (high - low):
            near = max(0.09 * (high - low), abs(end) / 2) * np.sign(end)
            ticks.append(_roundest(*sorted(np.exp([near, end]))))
    ax.xaxis.set_major_locator(FixedLocator(sorted(ticks)))
    ax.xaxis.set_minor_locator(FixedLocator([]))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: typeset(f"{value:.8g}")))


def _roundest(low: float, high: float) -> float:
    """Return a number with the fewest digits between these positive ones."""
    step = 10.0 ** math.floor(math.log10(high))
    while math.ceil(low / step) * step > high:
        step /= 10
    return math.ceil(low / step) * step


def name_ticks(ax: Axes, places: ArrayLike, names: Sequence[str]) -> None:
    """Write names along the x axis, slanted or upright where they are many."""
    crowded = len(names) > 20
    ax.set_xticks(places, names, fontsize=float(np.clip(420 / len(names), 3.0, 9.0)), **LITERAL)
    if len(names) * max(map(len, names)) > 50:
        for text in ax.get_xticklabels():
            text.set(rotation=90 if crowded else 40, ha="right", rotation_mode="anchor")
            text.set_verticalalignment("center" if crowded else "top")


def legend_above(ax: Axes, handles: Sequence[Any]) -> None:
    """Put the legend above the axes, where it can hide nothing."""
    ax.legend(
        handles=handles,
        loc="lower center",
        bbox_to_anchor=(0.5, 1.0),
        ncols=min(len(handles), 4),
        frameon=False,
        fontsize="small",
        borderaxespad=0.2,
        columnspacing=1.2,
        handletextpad=0.5,
    )


def colours_of(method: str | Sequence[str], event: Event) -> dict[str, str]:
    """Return the methods to draw and their colours, with "auto" resolved and "naive" last."""
    asked = list(method) if isinstance(method, list | tuple) else [method]
    names = dict.fromkeys(choose(str(each), event).name for each in asked)
    names.pop("naive", None)
    naive = {} if "wald" in names else {"naive": NAIVE}  # those would be the same
    return dict(zip(names, COLOURS, strict=False)) | naive


def row_of(feature: Hashable, event: Event, argument: str = "feature") -> int:
    """The position of a name among the event's."""
    for row, name in enumerate(event.names):
        if isinstance(feature, Hashable) and _is_same(name, feature):
            return row
    rows = f"Choose among {quoted(event.names)}." if event.names else "Nothing was selected."
    raise ValueError(f"{argument} names {feature!r}, which is not a row of the table. {rows}")


def _is_same(name: Hashable, other: Hashable) -> bool:
    return other in {name}  # by hash first: NumPy would compare a tuple entry by entry
