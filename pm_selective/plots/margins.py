"""The text beside a forest plot: names on the left, and columns of numbers on the right."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from pm_selective.plots import style

_GAP = 9.0  # points between columns


def set_names(ax: Axes, names: Sequence[str]) -> tuple[float, float]:
    """Stripe and name the rows; returns a row's height and the size of its text, in points."""
    height = ax.get_window_extent().height * 72 / ax.figure.dpi / len(names)
    size = float(np.clip(0.9 * height, 3.0, 9.0))
    ax.set_yticks(range(len(names)), names, fontsize=size, **style.LITERAL)
    ax.tick_params(axis="y", length=0)
    for row in range(1, len(names), 2):
        ax.axhspan(row - 0.5, row + 0.5, color="0.5", alpha=0.08, linewidth=0, zorder=0)
    ax.set_ylim(len(names) - 0.5, -0.5)
    return height, size


def _width(text: str, size: float, weight: str) -> float:
    font = FontProperties(size=size, weight=weight)
    return float(text_to_path.get_text_width_height_descent(text, font, False)[0])


def set_columns(ax: Axes, columns: Mapping[str, Sequence[str]], size: float) -> None:
    """Each column flush right, under its header."""
    edge = 0.0
    shared: dict[str, Any] = {"textcoords": "offset points", "ha": "right", "fontsize": size}
    for header, cells in columns.items():
        widths = [_width(line, size, "bold") for line in header.splitlines()]
        edge += _GAP + max(*widths, *(_width(cell, size, "normal") for cell in cells))
        ax.annotate(
            header, (1, 1), (edge, 3), "axes fraction", va="bottom", weight="bold", **shared
        )
        for row, cell in enumerate(cells):
            across = ax.get_yaxis_transform()
            ax.annotate(cell, (1, row), (edge, 0), across, va="center", **shared, **style.LITERAL)
