"""Checking the guarantee by simulation, on the user's own design."""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pm_selective import seeds
from pm_selective._keywords import explains_keywords
from pm_selective._typing import Array, Seed
from pm_selective._work import track
from pm_selective.data.design import Design
from pm_selective.errors import (
    UnsupportedError,
    check_choice,
    check_count,
    check_positive,
    check_share,
    warn,
)
from pm_selective.events.build import build_event
from pm_selective.events.event import Event
from pm_selective.events.record import Record
from pm_selective.families import GAUSSIAN, family_of
from pm_selective.inference.methods import METHODS, choose
from pm_selective.inference.table import make_request, run
from pm_selective.seeds import as_seed, stream
from pm_selective.selection import Selection
from pm_selective.studies.calibrate.experiments import (
    Experiment,
    OwnRule,
    directions,
    of_selection,
    require_known_truth,
    true_values,
)
from pm_selective.studies.engine import Engine, attempt
from pm_selective.studies.report import Calibration, measures, uniformity

_COLUMNS = ("truth", "estimate", "lower", "upper", "pivot")


@explains_keywords
def calibrate(
    X: Any,
    mean: Any = None,
    rule: Callable[..., Selection] | None = None,
    *,
    method: str | Sequence[str] = "auto",
    level: float = 0.95,
    target: Any = "selected",
    repeats: int = 500,
    family: str | None = None,
    errors: Any = "normal",
    sigma: float | None = None,
    known_sigma: bool | None = None,
    tolerance: float | None = None,
    n_jobs: int = 1,
    client: Any = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Calibration:
    """Simulate responses, repeat the whole analysis on each, and see how the intervals fare.

    Call it as ``calibrate(selection)``, or as ``calibrate(X, mean, rule)``. The features stay
    fixed. The truth follows the target: it is what the unpenalized fit would give on the true mean.

    Parameters
    ----------
    X
        A `Selection`, whose rule is repeated with its arguments and fresh noise; or the features.
    mean
        The true mean of the response: a number, or one per row. For a selection the default is the
        unpenalized fit on the selected columns, whose effects are if anything too strong; a
        constant, for no effect at all, is the harder test. After `winners` it is the mean of the
        estimates: by default the winners as observed, and 0 for the others.
    rule
        With features: called as ``rule(X, y, random_seed=seed)``, it returns a `Selection`. For
        example ``pms.lasso``, or ``functools.partial(pms.screen, top=5, sigma=1.0)``.
    method
        One or several methods of `Selection.summary`. "naive" is always added.
    level, target, tolerance
        As in `Selection.summary`, except for the target "loco".
    repeats
        The number of data sets.
    family
        The family of the simulated responses: by default the selection's, or "gaussian".
    errors
        For the Gaussian family: "normal", "heavy_tailed" (Student's t with 5 degrees of freedom),
        "skewed" (exponential), "residuals" (resampled from the selection's fit), or a vector to
        resample; each is brought to mean 0 and variance 1. Or a callable ``(rng, size)``. The draw
        is multiplied by ``sigma``.
    sigma
        The true noise level: by default the selection's, or 1.
    known_sigma
        For a selection: whether each repeat is told the true ``sigma``, or estimates it. The
        default is as the selection did. A ``rule`` decides this for itself.
    n_jobs, client
        As in `lasso_many`. The result does not depend on them.
    progressbar
        Whether to show progress on a terminal when the work is long.
    random_seed
        For the data and the randomization. The seed that was used is kept on the result.

    Returns
    -------
    Calibration
        With ``table`` and ``std_errors`` by method, ``pivots``, ``failures`` and ``plot()``.

    Examples
    --------
    >>> import pm_selective as pms
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> check = calibrate(pms.lasso(X, y, random_seed=1), method="exact", repeats=50)
    """
    asked = method if isinstance(method, list | tuple) else [method]
    methods = [check_choice("method", name, ("auto", *METHODS)) for name in (*asked, "naive")]
    repeats, level = check_count("repeats", repeats, 2), check_share("level", level, 0.95)
    sigma = None if sigma is None else check_positive("sigma", sigma)
    tolerance = None if tolerance is None else check_positive("tolerance", tolerance)
    if known_sigma not in (None, True, False):
        raise ValueError(f"known_sigma must be True, False or None, got {known_sigma!r}.")
    if isinstance(target, str) and target == "loco":
        raise UnsupportedError(
            'The true value of target="loco" does not follow from the true mean on fixed features. '
            'Calibrate "selected", "full", a list of columns, or contrasts.'
        )
    engine, seed = Engine(n_jobs, client), as_seed(random_seed)
    if isinstance(X, Selection):
        own = X._record.data.family if isinstance(X._record.data, Design) else GAUSSIAN
        if rule is not None or (family is not None and family_of(family).name != own.name):
            raise ValueError("A selection brings its own rule and family. Leave them out.")
        event = build_event(X._record, target)
        require_known_truth(event, X._record)
        for name in methods:
            choose(name, event)
        experiment = of_selection(X._record, mean, errors, sigma, known_sigma)
    elif known_sigma is not None:
        raise ValueError(
            "known_sigma is for a selection. To tell a rule the noise level, pass "
            "rule=functools.partial(pms.lasso, sigma=...)."
        )
    else:
        experiment = OwnRule.of(X, mean, rule, family_of(family or GAUSSIAN), errors, sigma)

    study = _Study(experiment, tuple(dict.fromkeys(methods)), level, target, tolerance, seed)
    size = engine.chunk_size(repeats, 25)
    chunks = (range(start, min(start + size, repeats)) for start in range(0, repeats, size))
    found = chain.from_iterable(engine.map(study, chunks))
    done = sorted(track(found, repeats, "Data sets", progressbar), key=lambda each: each.index)
    _complain(study.methods, done)
    return _report(study, done)


class _Intervals(NamedTuple):
    method: str
    names: list[Hashable]
    values: Array


@dataclass
class _Repeat:
    """The outcome of one data set: each method's intervals or failure, if anything is reported."""

    index: int
    empty: bool = False
    intervals: dict[str, _Intervals] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    warnings: set[str] = field(default_factory=set)


@dataclass(frozen=True, eq=False)
class _Study:
    experiment: Experiment
    methods: tuple[str, ...]
    level: float
    target: Any
    tolerance: float | None
    seed: int

    def __call__(self, indices: range) -> list[_Repeat]:
        return [self._repeat(index) for index in indices]

    def _repeat(self, index: int) -> _Repeat:
        selected = attempt(self._select, index)
        repeat = _Repeat(index, warnings=set(selected.warnings))
        if selected.value is None:
            repeat.failures = dict.fromkeys(self.methods, str(selected.failure))
            return repeat
        record, _, event, _ = selected.value
        repeat.empty = len(record.selected) == 0
        for method in self.methods if event.names else ():
            inferred = attempt(self._infer, method, index, *selected.value)
            repeat.warnings.update(inferred.warnings)
            if inferred.value is None:
                repeat.failures[method] = str(inferred.failure)
            else:
                repeat.intervals[method] = inferred.value
        return repeat

    def _select(self, index: int) -> tuple[Record, Array, Event, Array]:
        seed = as_seed(stream(self.seed, index, seeds.STUDY_RULE))
        record, mean = self.experiment.run(stream(self.seed, index, seeds.STUDY_DATA), seed)
        event = build_event(record, self.target)
        return record, mean, event, true_values(record, mean, self.target, held_out=False)

    def _infer(
        self,
        method: str,
        index: int,
        record: Record,
        mean: Array,
        event: Event,
        truth: Array,
    ) -> _Intervals:
        method = choose(method, event).name if method == "auto" else method
        if method == "holdout" and record.unseen_rows is not None:
            truth = true_values(record, mean, self.target, held_out=True)
        truth = np.where(np.abs(truth) < 1e-7 * event.std_error, 0.0, truth)  # rounding error
        seed = as_seed(stream(self.seed, index, seeds.STUDY_METHOD))
        request = make_request(
            event, level=self.level, null=truth, tolerance=self.tolerance, random_seed=seed
        )
        result = run(event, method, request)[1]
        pivots = special.expit(directions(record, event.names, truth) * result.log_odds)
        values = np.column_stack([truth, result.estimate, result.lower, result.upper, pivots])
        return _Intervals(method, event.names, values)


def _complain(methods: tuple[str, ...], done: list[_Repeat]) -> None:
    """Raise if a method never gave a result, and warn once of all else that went wrong."""
    for method in methods:
        reasons = Counter(each.failures[method] for each in done if method in each.failures)
        if reasons and not any(method in each.intervals for each in done):
            raise ValueError(
                f"No data set gave a result for {method!r}. {reasons.most_common(1)[0][0]}"
            )
    if failed := [each for each in done if each.failures]:
        warn(
            f"{len(failed)} of {len(done)} data sets failed for some method, and its measures "
            f"leave them out; see .failures. The first: {next(iter(failed[0].failures.values()))}"
        )
    messages = Counter(message for each in done for message in sorted(each.warnings))
    if messages:
        count = sum(bool(each.warnings) for each in done)
        warn(
            f"{count} of {len(done)} data sets gave warnings. The most frequent: "
            f"{messages.most_common(1)[0][0]}"
        )
    if all(each.empty for each in done) and not any(each.intervals for each in done):
        warn("Nothing was ever selected, so there is no interval to judge. Use a stronger mean.")


def _report(study: _Study, done: list[_Repeat]) -> Calibration:
    empty = np.array([each.empty for each in done])
    table, std_errors, pivots, failures = {}, {}, [], []
    for method in study.methods:
        found = {each.index: each.intervals[method] for each in done if method in each.intervals}
        used = {each.method for each in found.values()}
        label = used.pop() if len(used) == 1 and used.isdisjoint(study.methods) else method
        values = np.vstack([np.empty((0, len(_COLUMNS))), *(f.values for f in found.values())])
        groups = np.array([i for i, each in found.items() for _ in each.names], dtype=np.intp)
        names = [name for each in found.values() for name in each.names]
        labels = {"method": label, "repeat": groups, "feature": pd.Series(names, dtype=object)}
        rows = pd.DataFrame(labels | dict(zip(_COLUMNS, values.T, strict=True)))
        pivots.append(rows)
        failures += [(label, e.index, e.failures[method]) for e in done if method in e.failures]
        measured = measures(rows, empty, np.array([method in each.failures for each in done]))
        table[label] = {name: value for name, (value, _) in measured.items()}
        table[label]["uniformity_p_value"] = uniformity(values[:, -1], groups).p_value
        std_errors[label] = {name: error for name, (_, error) in measured.items()}
    return Calibration(
        pd.DataFrame(table).T.rename_axis("method"),
        pd.DataFrame(std_errors).T.rename_axis("method"),
        pd.concat(pivots, ignore_index=True),
        pd.DataFrame(failures, columns=["method", "repeat", "reason"]),
        study.level,
        len(done),
        study.seed,
        str(study.experiment),
    )
