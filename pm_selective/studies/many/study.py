"""The lasso for many responses on one design, with all results in one table."""

import inspect
import os
from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pm_selective import seeds
from pm_selective._keywords import refuse_unknown
from pm_selective._typing import Seed
from pm_selective._work import track
from pm_selective.data.containers import read_table
from pm_selective.data.prepare import prepare
from pm_selective.data.row_arguments import DATA_ARGUMENTS, read_row_arguments
from pm_selective.errors import check_count, check_positive, held_back, quoted, warn
from pm_selective.families import family_of
from pm_selective.families.base import Sigma
from pm_selective.rules.lasso.rule import lasso
from pm_selective.seeds import as_seed, stream
from pm_selective.studies.engine import Engine, one_thread
from pm_selective.studies.many.batch import COLUMNS, Analysis, Batch, Responses, tabulate
from pm_selective.studies.many.checkpoint import Checkpoint, fingerprint

_UNKNOWN = Sigma(1.0)
_NOT_PASSED_ON = ("X", "y", "data", "after", "random_seed")


def lasso_many(
    X: Any,
    Y: Any,
    *,
    method: str = "auto",
    level: float = 0.95,
    target: Any = "selected",
    null: float = 0.0,
    alternative: str = "two-sided",
    tolerance: float | None = None,
    n_jobs: int = 1,
    client: Any = None,
    chunk_size: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
    **arguments: Any,
) -> pd.DataFrame:
    """Run `lasso` and `Selection.summary` for each of many responses on one design.

    Work that depends on ``X`` alone is done once. The rows of the response at position j are
    those of ``lasso(X, Y[:, j], random_seed=numpy.random.SeedSequence(seed, spawn_key=[j]))``
    and its ``summary``, whatever the engine, the number of workers and the chunk size.

    Parameters
    ----------
    X
        The features, as in `lasso`.
    Y
        One column for each response: an array or a data frame; or a memory map, a Dask array or
        anything else with ``shape`` and slicing, which is read a few columns at a time.
    method, level, target, null, alternative, tolerance
        As in `Selection.summary`.
    n_jobs
        The number of processes on this machine; -1 for one on each core.
    client
        A ``distributed.Client``, to run on its Dask cluster instead.
    chunk_size
        The number of responses in a task: by default at most 100, and several tasks a worker.
    checkpoint
        A folder that keeps each finished chunk. The same call resumes from it; one with other
        data or settings is refused.
    progressbar
        Whether to show progress on a terminal when the work is long.
    random_seed
        The ``seed`` above. None takes the checkpoint's, or else a fresh one.
    **arguments
        Those of `lasso`, except ``after``. With ``missing="drop"``, a response's own missing
        values drop rows for that response only.

    Returns
    -------
    pandas.DataFrame
        The columns of `Selection.summary`, indexed by "response" and "feature". Each response
        either has rows, or is in ``attrs["empty"]`` because nothing was selected, or is in
        ``attrs["failures"]``, which maps it to the reason. ``attrs["warnings"]`` maps a response to
        its warnings; ``attrs["method"]`` and ``attrs["random_seed"]`` are those that were used.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.standard_normal((100, 10))
    >>> Y = X[:, :3] + rng.standard_normal((100, 3))
    >>> table = lasso_many(X, Y, method="exact", random_seed=1)
    """
    engine, seed = Engine(n_jobs, client), as_seed(random_seed)
    saved = None if checkpoint is None else Checkpoint(checkpoint)
    if isinstance(X, str) or hasattr(type(X), "_as_design"):
        raise TypeError("X must be a matrix or a data frame of features, with the rows of Y.")
    features = read_table(X)
    responses = Responses.of(Y, len(features.data), features.index)
    count = len(responses)
    size = engine.chunk_size(count, 100) if chunk_size is None else chunk_size
    size = check_count("chunk_size", size)
    summary = {"level": level, "null": null, "alternative": alternative, "tolerance": tolerance}
    with one_thread():
        analysis, columns = _rehearse(
            X, responses, _with_defaults(arguments), method, target, summary
        )

    batches = []
    if saved is not None:
        values = (y for _, chunk in responses.chunks([range(count)], size) for y in chunk)
        data = {"X": (features.names, features.data), "Y": (responses.names, values)}
        settings = analysis.arguments | summary | {"method": method, "target": target}
        # Checkpoints of earlier releases know nothing of these.
        settings = {k: v for k, v in settings.items() if k not in DATA_ARGUMENTS or v is not None}
        fingerprints = {name: fingerprint(value) for name, value in (data | settings).items()}
        sigma = analysis.design.family.noise_level(analysis.arguments["sigma"], lambda: _UNKNOWN)
        seed = saved.claim(
            fingerprints, seed, any_seed=random_seed is None, estimates_sigma=sigma is _UNKNOWN
        )
        batches = saved.load()
    spans = list(_unfinished(batches, count))
    n_chunks = sum(-(-len(span) // size) for span in spans)
    results = engine.map(replace(analysis, seed=seed), responses.chunks(spans, size))
    for batch in track(results, n_chunks, "Responses", progressbar):
        if saved is not None:
            saved.save(batch)
        batches.append(batch)

    table = _assemble(batches, responses.names, analysis.labels, columns)
    table.attrs.update(method=analysis.usual_method, random_seed=seed)
    _complain(table.attrs, count)
    return table


def _with_defaults(arguments: dict[str, Any]) -> dict[str, Any]:
    parameters = inspect.signature(lasso).parameters
    defaults = {k: each.default for k, each in parameters.items() if k not in _NOT_PASSED_ON}
    refuse_unknown("lasso_many", arguments, [*defaults, *inspect.signature(lasso_many).parameters])
    if isinstance(arguments.get("cv"), Iterator):  # every response needs the folds
        return defaults | arguments | {"cv": list(arguments["cv"])}
    return defaults | arguments


def _rehearse(
    X: Any,
    responses: Responses,
    arguments: dict[str, Any],
    method: str,
    target: Any,
    summary: dict[str, Any],
) -> tuple[Analysis, list[str]]:
    """Analyse pure noise. That fills the design's caches, and shows which columns the table has.

    It also raises the errors that are due to the arguments, and not to any one response.
    """
    rng, trial = stream(0, *seeds.REHEARSAL), dict(arguments)
    if not isinstance(trial["penalty"], str):  # it is in the responses' units, and the noise is not
        check_positive("penalty", trial["penalty"], zero=True, cure='Pass a number, or "theory".')
        trial["penalty"] = "theory"
    family = family_of(trial["family"])
    noise = family.placeholder(responses.source.shape[0], rng)
    if trial["trials"] is not None:  # a row without trials has no success
        counts = read_row_arguments(read_table(X), None, {"trials": trial["trials"]})[1]["trials"]
        noise = np.fmin(noise, counts)
    if sigma := family.noise_level(trial["sigma"], lambda: _UNKNOWN):
        noise *= sigma.value
    shared = {
        name: arguments[name]
        for name in (
            "family",
            "intercept",
            "standardize",
            "missing",
            "penalty_weights",
            *DATA_ARGUMENTS,
        )
    }
    # With the labels of Y, against which every other argument with labels is then checked.
    y = noise if responses.row_labels is None else pd.Series(noise, responses.row_labels)
    design = replace(prepare(X, y, **shared), success=None)
    with held_back():
        selection = lasso(design, **trial, random_seed=0)
        usual, names, columns = tabulate(selection, method, target, summary)
    labels = tuple(dict.fromkeys((*design._columns.expanded, *design._columns.given, *names)))
    given = X if arguments["missing"] == "drop" else None
    analysis = Analysis(design, given, arguments, method, usual, target, summary, labels, 0)
    return analysis, list(columns)


def _unfinished(batches: list[Batch], count: int) -> Iterator[range]:
    start = 0
    for batch in batches:
        yield range(start, batch.start)
        start = batch.span.stop
    yield range(start, count)


class _Shared:
    """A value that is never copied: pandas would copy ``attrs`` deeply at every step, slowly."""

    def __deepcopy__(self, memo: Any) -> Self:
        return self


class _Names(_Shared, list[Hashable]):
    pass


class _Notes(_Shared, dict[Hashable, Any]):
    pass


def _assemble(
    batches: list[Batch], responses: pd.Index, labels: tuple[Hashable, ...], columns: list[str]
) -> pd.DataFrame:
    batches = sorted(batches, key=lambda batch: batch.start)
    sizes = np.concatenate([batch.sizes for batch in batches])
    used, codes = np.unique(np.concatenate([b.features for b in batches]), return_inverse=True)
    index = pd.MultiIndex(
        [responses, pd.Index([labels[code] for code in used], tupleize_cols=False)],
        [np.repeat(np.arange(len(sizes)), sizes), codes],
        names=["response", "feature"],
    )
    table = pd.DataFrame(np.vstack([b.values for b in batches]), index, COLUMNS, copy=False)
    table = table[[name for name in COLUMNS if name in columns or table[name].notna().any()]]

    names, failures, warnings = responses.tolist(), _Notes(), _Notes()
    for batch in batches:
        failures.update((names[position], reason) for position, reason in batch.failures)
        for position, message in batch.warnings:
            warnings.setdefault(names[position], []).append(message)
    empty = _Names(names[j] for j in np.flatnonzero(sizes == 0) if names[j] not in failures)
    table.attrs.update(empty=empty, failures=failures, warnings=warnings)
    return table


def _complain(attrs: dict[Hashable, Any], count: int) -> None:
    if failures := attrs["failures"]:
        name, reason = next(iter(failures.items()))
        warn(
            f"{len(failures)} of {count} responses failed and have no rows: {quoted(failures, 5)}. "
            f'The table\'s attrs["failures"] has the reasons. For {name!r}: {reason}'
        )
    if warnings := attrs["warnings"]:
        messages = Counter(message for each in warnings.values() for message in each)
        warn(
            f'{len(warnings)} of {count} responses gave warnings, which are in attrs["warnings"]. '
            f"The most frequent: {messages.most_common(1)[0][0]}"
        )
