"""What the scripts for the papers share: options, the loop over data sets, and the table.

A script has ``main(argv=None)``, which prints its table and returns it.
"""

import argparse
import io
import sys
import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

# What one data set gives: for each (row, measure), a number or an array of numbers.
Measures = Mapping[tuple[str, str], Any]


def _count(text: str) -> int:
    if not text.isdigit() or int(text) < 2:
        raise argparse.ArgumentTypeError(f"needs a whole number, 2 or more; got {text!r}")
    return int(text)


def options(doc: str | None, repeats: int, parts: Sequence[str] = ()) -> argparse.ArgumentParser:
    """A parser with ``--repeats``, ``--jobs``, ``--seed``, and ``--parts`` if there are any."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # on Windows, a file would get no Greek letters
        sys.stdout.reconfigure(encoding="utf-8")
    parser = argparse.ArgumentParser(
        description=doc, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--repeats", type=_count, default=repeats, help="data sets in each setting")
    parser.add_argument("--jobs", type=int, default=1, help="processes; -1 for one a core")
    parser.add_argument("--seed", type=int, default=0)
    if parts:
        parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    return parser


def _one(trial: Callable[..., Measures], seed: list[int], settings: dict) -> tuple[dict, set[str]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            measures = dict(trial(np.random.default_rng(seed), **settings))
        except Exception as failure:
            failure.add_note(f"In {trial.__name__}, with numpy.random.default_rng({seed}).")
            raise
    return measures, {f"{each.category.__name__}: {str(each.message)[:50]}" for each in caught}


def mean_and_error(values: Sequence[Any]) -> tuple[float, float]:
    """The mean of all entries, and its standard error across data sets: one array for each."""
    sums = np.array([np.sum(each) for each in values], dtype=float)
    sizes = np.array([np.size(each) for each in values])
    sums, sizes = sums[sizes > 0], sizes[sizes > 0]
    count = len(sizes)
    mean = sums.sum() / sizes.sum() if count else np.nan
    if count < 2 or not np.isfinite(mean):
        return mean, np.nan
    return mean, np.sqrt(np.sum((sums - mean * sizes) ** 2) * count / (count - 1)) / sizes.sum()


def study(
    name: str,
    trial: Callable[..., Measures],
    arguments: argparse.Namespace,
    paper: Mapping[tuple[str, str], float] | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Average ``trial(rng, **settings)`` over data sets, beside the paper's figures.

    The seed of a data set depends on ``name`` and on its position, and not on ``--jobs``. A trial
    leaves out a measure that it has no value for. Arrays are pooled over the data sets; to weigh
    data sets equally, return their means. Warnings are counted, and errors stop the run.
    """
    seeds = [[arguments.seed, zlib.crc32(name.encode()), i] for i in range(arguments.repeats)]
    results = Parallel(arguments.jobs)(delayed(_one)(trial, seed, settings) for seed in seeds)
    for message, count in Counter(text for _, texts in results for text in texts).items():
        print(f"{name}: in {count} of {len(seeds)} data sets, {message}...")
    rows = []
    for key in dict.fromkeys(key for measures, _ in results for key in measures):
        values = [each[key] for each, _ in results if key in each and np.size(each[key])]
        if any(np.isnan(each).any() for each in values):
            raise FloatingPointError(f"{name}: {key} is NaN in some data set.")
        if values:
            published = (paper or {}).get(key, np.nan)
            rows.append((name, *key, *mean_and_error(values), published, len(values)))
    columns = ["study", "row", "measure", "ours", "std_error", "paper", "data_sets"]
    return pd.DataFrame(rows, columns=columns)


def published(measures: Sequence[str], rows: Mapping[str, Sequence[Any]]) -> dict:
    """A paper's table, typed in by rows, as `study` takes it. None stands for no figure."""
    return {
        (row, measure): value
        for row, values in rows.items()
        for measure, value in zip(measures, values, strict=True)
        if value is not None
    }


def _cell(ours: float, error: float, paper: float) -> str:
    text = f"{ours:.3g}"
    if error >= 1e-6:
        digits = max(0, 1 - int(np.floor(np.log10(error))))
        text = f"{ours:.{digits}f} +/- {error:.{digits}f}"
    elif error > 1e-12:
        text += f" +/- {error:.1g}"
    return text if np.isnan(paper) else f"{text} [{paper:g}]"


def show(table: pd.DataFrame) -> pd.DataFrame:
    """Print each study in Markdown, as ours +/- standard error [paper's]; return ``table``."""
    for name, part in table.groupby("study", sort=False):
        cells = {(r.row, r.measure): _cell(r.ours, r.std_error, r.paper) for r in part.itertuples()}
        measures = list(part["measure"].unique())
        lines = [["", *measures]]
        lines += [[r, *(cells.get((r, m), "") for m in measures)] for r in part["row"].unique()]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        print(f"\n{name}: {part['data_sets'].max()} data sets; ours +/- standard error [paper]\n")
        for line in lines:
            print("| " + " | ".join(map(str.ljust, line, widths)) + " |", flush=True)
    return table


def fewer(arguments: argparse.Namespace, factor: int) -> argparse.Namespace:
    """The same options with a share of the repeats, for a costly study."""
    repeats = max(2, arguments.repeats // factor)
    return argparse.Namespace(**vars(arguments) | {"repeats": repeats})
