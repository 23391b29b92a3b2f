"""A table as text and as HTML: a header, the adjusted and the naive intervals, and the notes."""

import html
import math
import textwrap
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

WIDTH = 80
_SHORT_NAME = 16
_ENDS = ["estimate", "lower", "upper"]
_P_VALUES = {"p_value": "p_value", "adjusted_p_value": "adj_p"}
_ADJUSTMENTS = {"bh": "Benjamini and Hochberg", "by": "Benjamini and Yekutieli"}

Facts = Mapping[Hashable, Any]


def _magnitude(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def rounded(value: float, std_error: float, ratio: float | None = None) -> str:
    """Format a value to the second digit of its standard error.

    If ``ratio``, the row's estimate, is given, the error is that of the logarithm, and a value near
    0 keeps two digits.
    """
    if ratio is not None:
        # A value of another order than the estimate has an error of its own order.
        std_error = min((ratio if value < 100 * ratio else value) * min(std_error, 0.5), value)
    if not (math.isfinite(value) and 0 < std_error < math.inf):
        return f"{value:.3g}"
    decimals = 1 - _magnitude(std_error)
    is_plain = decimals <= 6 or (ratio is not None and value > 0.01 and decimals <= 12)
    if is_plain and abs(value) < 1e7 and std_error < 1e6:
        return f"{value:z.{max(decimals, 0)}f}"
    digits = _magnitude(value) + decimals if value else 0
    # An end point that is far out, as without noise, has no use for so many.
    return f"{value:.{min(max(digits, 1), 5)}e}"


def p_value(value: float) -> str:
    """Format a p-value to two digits. Zero comes only from underflow."""
    if value < 1e-300:
        return "<1e-300"
    return f"{value:.1e}" if value < 1e-4 else f"{value:#.2g}"


class Block(NamedTuple):
    """Columns of text, by name, under one title."""

    title: str
    columns: dict[str, list[str]]


Formatter = Callable[[pd.DataFrame, Facts], list[Block]]


def _response(facts: Facts) -> str:
    name = "" if facts["response"] is None else f"{facts['response']}; "
    success = "" if facts["success"] is None else f", success is {facts['success']!r}"
    dropped = f" ({facts['n_dropped']} left out)" if facts["n_dropped"] else ""
    extras = f", with {', '.join(facts['rows_have'])}" if facts["rows_have"] else ""
    rows = "" if facts["n_rows"] is None else f"; {facts['n_rows']} rows"
    events = "" if facts.get("n_events") is None else f"; {facts['n_events']} events"
    return f"{name}{facts['family']}{success}{rows}{dropped}{extras}{events}"


def _tested(facts: Facts) -> str:
    null, side, phrases = facts["null"], facts["alternative"], []
    if isinstance(null, list):
        phrases += [f"{side}, of each row's own null value"] * bool(null)
    elif null or side != "two-sided":
        value = np.exp(null) if facts["exponentiate"] else null
        phrases.append(f"{side}, of the null value {value:.4g}")
    if facts["adjust"] is not None:
        phrases.append(f"adj_p is the adjusted_p_value of {_ADJUSTMENTS[facts['adjust']]}")
    return "; ".join(phrases)


def header(facts: Facts) -> dict[str, str]:
    """The lines that stand above the numbers."""
    sides = "" if facts["alternative"] == "two-sided" else "one-sided "
    sides += "simultaneous " * facts.get("simultaneous", False)
    what = f"{facts['quantity']}s {facts['model']}".strip()
    lines = {
        "Response": _response(facts) if "family" in facts else None,
        "Selection": facts["selection"],
        "Estimates": f"{what}, with {sides}{100 * facts['level']:g}% intervals",
        "Tests": _tested(facts),
        "Method": f'{facts["method_title"]} ("{facts["method"]}")',
        "Guarantee": facts["guarantee"],
        "Assumes": facts.get("assumption"),
    }
    return {key: value for key, value in lines.items() if value}


def naive_ends(table: pd.DataFrame, facts: Facts) -> np.ndarray:
    """Return the naive estimates, and their lower and upper limits, as three rows."""
    miss, side = 1.0 - facts["level"], facts["alternative"]
    z = -special.ndtri(miss / 2 if side == "two-sided" else miss)
    quantiles = [0.0, -np.inf if side == "less" else -z, np.inf if side == "greater" else z]
    steps, estimate = np.zeros((3, len(table))), table["naive_estimate"]
    steps[1:] = np.outer(quantiles[1:], table["naive_std_error"])  # which may be infinite
    if facts["exponentiate"]:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(estimate.to_numpy() * np.exp(steps))
    return np.asarray(estimate.to_numpy() + steps)


def blocks(table: pd.DataFrame, facts: Facts) -> list[Block]:
    """Format the table's numbers as blocks of text."""

    errors = table["naive_std_error"].tolist()
    ratios = table["naive_estimate"].tolist() if facts["exponentiate"] else [None] * len(table)

    def as_text(ends: np.ndarray) -> dict[str, list[str]]:
        return {
            name: list(map(rounded, values, errors, ratios))
            for name, values in zip(_ENDS, ends.tolist(), strict=True)
        }

    own = as_text(table[_ENDS].to_numpy().T)
    for name in table.columns.intersection(list(_P_VALUES)):
        own[_P_VALUES[name]] = [p_value(value) for value in table[name]]
    if facts["method"] == "naive":
        return [Block("naive", own)]
    if facts["method"] == "wald":  # the naive intervals are the same
        return [Block("effect", own)]
    return [Block("adjusted", own), Block("naive", as_text(naive_ends(table, facts)))]


def _shown(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str], list[str]]:
    """The rows that pandas' limit allows, their names, and the lines beneath them."""
    most, count = pd.get_option("display.max_rows") or len(table), len(table)
    below = [] if count else ["The table has no rows."]
    if count > most:
        below = [
            f"These are the first {most} of {count} rows. To see all, use "
            'pandas.set_option("display.max_rows", None).'
        ]
    table = table.iloc[:most]
    return table, [" ".join(str(name).splitlines()) for name in table.index], below


def _block_lines(block: Block, gap: int) -> list[str]:
    columns = [[name, *cells] for name, cells in block.columns.items()]
    padded = [[cell.rjust(max(map(len, column))) for cell in column] for column in columns]
    lines = [(" " * gap).join(cells) for cells in zip(*padded, strict=True)]
    return [f" {block.title} ".center(len(lines[0]), "-"), *lines]


def _numbers(parts: list[Block], gap: int) -> list[str]:
    """The lines of blocks that stand side by side, each with the space before it."""
    rows = zip(*(_block_lines(block, gap) for block in parts), strict=True)
    return [" " * gap + (" " * (gap + 1)).join(pieces) for pieces in rows]


def _beside(names: list[str], parts: list[Block]) -> list[str]:
    """Set the blocks beside the names. A name that finds no room stands above its row."""
    numbers = _numbers(parts, 2)
    if max(map(len, names)) + len(numbers[0]) > WIDTH:
        numbers = _numbers(parts, 1)
    room = WIDTH - len(numbers[0])
    width = max((len(name) for name in names if len(name) <= room), default=0)
    lines = []
    for name, line in zip(["", "", *names], numbers, strict=True):
        if len(name) > width:
            lines += textwrap.wrap(name, WIDTH)
        lines.append(f"{name if len(name) <= width else '':<{width}}{line}")
    return lines


def _bodies(names: list[str], parts: list[Block]) -> list[list[str]]:
    """Lay the blocks side by side, or one under the other if a short name would have no room."""
    if min(max(map(len, names)), _SHORT_NAME) + len(_numbers(parts, 1)[0]) <= WIDTH:
        return [_beside(names, parts)]
    return [_beside(names, [part]) for part in parts]


def as_text(table: pd.DataFrame, facts: Facts, formatter: Formatter = blocks) -> str:
    """Lay the table out as text, within `WIDTH` columns."""
    top = [
        textwrap.fill(value, WIDTH, initial_indent=f"{key:<11}", subsequent_indent=" " * 11)
        for key, value in header(facts).items()
    ]
    table, names, below = _shown(table)
    bodies = _bodies(names, formatter(table, facts)) if names else []
    notes = [textwrap.fill(note, WIDTH) for note in (*below, *facts["notes"])]
    return "\n\n".join("\n".join(lines) for lines in (top, *bodies, notes) if lines)


def _cell(tag: str, text: str, style: str = "", span: int = 1) -> str:
    style = f"padding: 3px 8px; white-space: nowrap; text-align: right; {style}"
    return f'<{tag} colspan="{span}" style="{style}">{html.escape(text)}</{tag}>'


def as_html(table: pd.DataFrame, facts: Facts, formatter: Formatter = blocks) -> str:
    """Lay the table out as HTML. Names are escaped, and never typeset as mathematics."""
    table, names, below = _shown(table)
    parts = formatter(table, facts)
    # A rule opens each block, and the naive one is the fainter.
    columns = [
        (name, cells, "border-left: 1px solid #8886;" * (j == 0) + "opacity: 0.7;" * (i > 0))
        for i, block in enumerate(parts)
        for j, (name, cells) in enumerate(block.columns.items())
    ]
    centred = "text-align: center; border-left: 1px solid #8886"
    titles = "".join(_cell("th", part.title, centred, len(part.columns)) for part in parts)
    heads = "".join(_cell("th", name, style) for name, _, style in columns)
    rows = "".join(
        f"<tr>{_cell('th', name, 'text-align: left')}"
        + "".join(_cell("td", cells[row], style) for _, cells, style in columns)
        + "</tr>"
        for row, name in enumerate(names)
    )
    grid = (
        '<table class="dataframe" style="border-collapse: collapse; margin: 0.7em 0; '
        'font-variant-numeric: tabular-nums"><thead style="border-bottom: 1px solid #888">'
        f"<tr><th></th>{titles}</tr><tr><th></th>{heads}</tr></thead><tbody>{rows}</tbody></table>"
    )
    top = "".join(
        f"<strong>{key}</strong><span>{html.escape(value)}</span>"
        for key, value in header(facts).items()
    )
    notes = "".join(f"<p>{html.escape(note)}</p>" for note in (*below, *facts["notes"]))
    return (
        '<div class="tex2jax_ignore mathjax_ignore"><div style="display: grid; '
        f'grid-template-columns: max-content auto; column-gap: 1em">{top}</div>'
        f'{grid * bool(names)}<div style="max-width: 50em">{notes}</div></div>'
    )
