"""Ways to draw a data set and select on it, with the true mean known."""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import optimize, special

from pm_selective._typing import Array, Indices
from pm_selective.data.containers import as_floats, read_table, read_vector
from pm_selective.data.design import Design
from pm_selective.data.estimates import Estimates
from pm_selective.data.rows import check_index
from pm_selective.errors import UnsupportedError, check_choice, warn
from pm_selective.events.build import build_event
from pm_selective.events.event import Event
from pm_selective.events.record import Call, Record
from pm_selective.events.targets import debiased
from pm_selective.events.targets.refit import identified
from pm_selective.families.base import Family, Sigma
from pm_selective.fitting.refit import Refit
from pm_selective.selection import Selection
from pm_selective.studies.replay import replay, require_complete

ERRORS = ("normal", "heavy_tailed", "skewed", "residuals")

_NO_TIMES = (
    "calibrate cannot simulate survival times, which need a baseline hazard and a model of "
    "censoring. Simulate data of your own, and call the rule on each set."
)


def checked_errors(errors: Any, residuals: Callable[[], Array] | None = None) -> Any:
    """Check ``errors``, and return a word, a callable, or a standardized pool to resample."""
    if callable(errors):
        return errors
    if isinstance(errors, str):
        if check_choice("errors", errors, ERRORS) != "residuals":
            return errors
        if residuals is None:
            raise ValueError(
                'errors="residuals" needs a selection made from rows of data. Pass such a '
                "selection, or the residuals themselves as errors."
            )
        errors = residuals()
    pool = as_floats(errors)
    if pool.ndim != 1 or len(pool) < 2 or not np.isfinite(pool).all() or np.ptp(pool) == 0:
        raise ValueError(
            f"errors must be one of {ERRORS}, a callable (rng, size), or a vector of finite "
            "values to resample, not all the same."
        )
    return (pool - pool.mean()) / pool.std()


def standard_errors(errors: Any, size: int, rng: np.random.Generator) -> Array:
    """Draw errors of the kind that `checked_errors` returned."""
    if isinstance(errors, np.ndarray):
        return rng.choice(errors, size)
    if callable(errors):
        draw = np.asarray(errors(rng, size), dtype=float)
        if draw.shape != (size,):
            raise ValueError(f"errors(rng, {size}) must return {size} values, got {draw.shape}.")
        return draw
    if errors == "heavy_tailed":
        return rng.standard_t(5, size) * np.sqrt(3 / 5)
    return rng.standard_exponential(size) - 1.0 if errors == "skewed" else rng.standard_normal(size)


def describe_errors(errors: Any) -> str:
    """Describe in words the errors that `checked_errors` returned."""
    if isinstance(errors, str):
        return f"{errors.replace('_', '-')} errors"
    return "custom errors" if callable(errors) else "resampled errors"


@dataclass(frozen=True, eq=False)
class Sampler:
    """A simulator of a family's responses. ``sigma`` and ``errors`` are for the Gaussian one.

    A row is the mean of ``counts`` responses. Within ``clusters`` the rows are joined by a normal
    copula with this ``correlation``.
    """

    mean: Array
    family: Family
    sigma: float | None
    errors: Any
    counts: Array | None = None
    clusters: Indices | None = None
    correlation: float = 0.0

    def __post_init__(self) -> None:
        if self.family.noise_level(self.sigma, lambda: Sigma(1.0)):
            return
        if not (isinstance(self.errors, str) and self.errors == "normal"):
            raise ValueError(
                f"errors have no meaning for the {self.family} family. Leave them out."
            )
        self.family.check_mean(self.mean)

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw the response of every row once."""
        draw = standard_errors(self.errors, len(self.mean), rng)
        if self.clusters is not None:
            shared = standard_errors(self.errors, int(self.clusters.max()) + 1, rng)[self.clusters]
            draw = np.sqrt(1 - self.correlation) * draw + np.sqrt(self.correlation) * shared
        counts = np.ones(len(draw)) if self.counts is None else self.counts
        if self.sigma is None:
            return self.family.quantile(special.ndtr(draw), self.mean, counts)
        return self.mean + self.sigma * draw / np.sqrt(counts)

    def matching(self, residual: Array) -> "Sampler":
        """Return a copy whose errors are as correlated within clusters as these residuals are."""
        if self.clusters is None:
            return self
        clusters, wanted = self.clusters, _agreement(residual, self.clusters)

        def excess(correlation: float) -> float:
            trial, rng = replace(self, correlation=correlation), np.random.default_rng(0)
            found = [_agreement(trial.draw(rng) - self.mean, clusters) for _ in range(20)]
            return float(np.mean(found)) - wanted

        if wanted <= 0 or excess(0.0) >= 0 or excess(0.999) <= 0:
            return replace(self, correlation=0.999 * (wanted > 0 and excess(0.0) < 0))
        return replace(self, correlation=optimize.brentq(excess, 0.0, 0.999, xtol=1e-2))

    def __str__(self) -> str:
        within = (
            "" if self.clusters is None else f" (correlation {self.correlation:.2f} in clusters)"
        )
        if self.family.refitted_as:
            return f"normal draws of {self.family.description}"
        if self.sigma is None:
            spread = self.family.description.removeprefix(self.family.name)
            return f"{self.family} responses{spread}{within}"
        return f"{describe_errors(self.errors)}{within} with sigma = {self.sigma:.4g}"


def _agreement(errors: Array, clusters: Indices) -> float:
    """The mean product of two errors in one cluster, over the mean square."""
    sizes, squares = np.bincount(clusters), errors @ errors
    products = np.sum(np.bincount(clusters, errors) ** 2) - squares
    return float(products / max(int(sizes @ (sizes - 1)), 1) / (squares / len(errors)))


def fitted_mean(record: Record) -> Array:
    """The mean of the response under the unpenalized fit on the selected columns."""
    return record.data.likelihood.mean(Refit.of(record.data, identified(record).selected).fitted)


def require_known_truth(event: Event, record: Record) -> None:
    """Refuse a target whose true value does not follow from the true mean."""
    if debiased.CAVEAT in (*record.caveats, *event.caveats):
        raise UnsupportedError(
            "With more columns than rows the true mean does not determine the full model's "
            'coefficients. Calibrate target="selected", or simulate from coefficients of your own.'
        )


def true_values(record: Record, mean: Array, target: Any, *, held_out: bool) -> Array:
    """Return the estimate that the target would have if the data equalled their true mean.

    After a split, ``held_out`` takes it on the unseen rows, which is what "holdout" estimates.
    """
    data = record.data
    changes = (
        {"response": mean} if isinstance(data, Design) else {"values": mean, "follow_up": None}
    )
    data = replace(data, **changes)
    event = build_event(replace(record, data=data, covariance="parametric"), target)
    require_known_truth(event, record)
    return event.held_out().estimate if held_out else event.estimate


def directions(record: Record, names: Sequence[Hashable], truth: Array) -> Array:
    """The sign by which to orient each pivot, so that errors on the two sides do not cancel.

    It is the selected sign only where inference conditions on that: a pivot that is uniform given
    the selection need not be uniform given more. Elsewhere it is the sign of the truth.
    """
    fixed = dict(zip(record.names, record.fixed_signs, strict=True))
    pairs = zip(names, np.where(truth < 0, -1.0, 1.0), strict=True)
    return np.array([fixed.get(name) or otherwise for name, otherwise in pairs])


class Experiment(Protocol):
    """A way to draw data and select on them. Its ``str`` says in words how the data are drawn."""

    def run(self, rng: np.random.Generator, seed: int) -> tuple[Record, Array]:
        """Select on fresh data, and return the record and the true mean of its rows."""


def checked_mean(mean: Any, size: int, unit: str = "row of X") -> Array:
    """Return the true mean of each row, from a single number or from one for each."""
    array = as_floats(mean if np.ndim(mean) == 0 else read_vector(mean, "mean")[0])
    if not np.isfinite(array).all() or array.shape not in ((), (size,)):
        raise ValueError(
            f"mean must be a finite number, or one for each {unit}, {size} in all; got "
            f"{mean!r:.60}."
        )
    return np.broadcast_to(array, size).copy()


def of_selection(
    record: Record, mean: Any, errors: Any, sigma: float | None, known_sigma: bool | None
) -> Experiment:
    """The experiment that repeats a selection."""
    require_complete(record.call)
    if isinstance(record.data, Design):
        return Replayed.of(record, mean, errors, sigma, known_sigma)
    if sigma is not None or known_sigma is not None:
        raise ValueError(
            "Estimates have their own standard errors. Leave out sigma and known_sigma."
        )
    return Redrawn.of(record, mean, errors)


@dataclass(frozen=True, eq=False)
class Replayed:
    """A selection's own call on its own design, whose factorizations are shared."""

    call: Call
    design: Design
    sampler: Sampler
    known_sigma: bool
    origin: str

    @classmethod
    def of(
        cls, record: Record, mean: Any, errors: Any, sigma: float | None, known_sigma: bool | None
    ) -> "Replayed":
        """Set up the experiment from the arguments of `calibrate`."""
        design, origin = record.data, "the given mean"
        design.family.require_row_distribution(_NO_TIMES)
        if mean is None:
            mean, origin = fitted_mean(record), "the fit on the selected columns"
        elif np.ndim(mean) == 0 and design.has_rows:
            mean = checked_mean(mean, design.n)
        elif design.has_rows or np.ndim(mean) or not (design.intercept or mean == 0):
            mean = checked_mean(design.per_row(mean, "mean"), design.n)
        else:
            mean = 0.0 * checked_mean(mean, len(design.X))  # a constant is centred away
        if not (design.has_rows or (isinstance(errors, str) and errors == "normal")):
            raise UnsupportedError(
                "Errors that are not normal need the rows of the data, and only their "
                f"{design.stands_for} were given. Select from X and y themselves."
            )
        errors = checked_errors(
            errors, lambda: design.likelihood.unit * (design.response - fitted_mean(record))
        )
        if record.sigma is not None:
            sigma = record.sigma.value if sigma is None else sigma
        elif known_sigma is not None:
            raise ValueError(f"known_sigma has no meaning for the {design.family} family.")
        if known_sigma is None:
            known_sigma = not record.has_estimated_sigma
        # Under a sandwich the weights may be sampling weights, which say nothing of the variance.
        precise = record.sigma is not None or record.covariance == "parametric"
        counts = design.weights if precise and design.has_rows else design.trials
        sampler = Sampler(mean, design.family, sigma, errors, counts, design.clusters)
        if design.clusters is not None:
            sampler = sampler.matching(design.response - fitted_mean(record))
        return cls(record.call, design, sampler, known_sigma, origin)

    def run(self, rng: np.random.Generator, seed: int) -> tuple[Record, Array]:
        response, design, sigma = self.sampler.draw(rng), self.design, self.sampler.sigma
        if design.has_rows and self.sampler.counts is not None:
            design = replace(design, response=response)
        elif design.has_rows:
            design = design.with_response(response)
        elif sigma is None:  # estimates have no residuals
            design = replace(design, response=response)
        else:
            # The stand-in's last row holds the length of all that the columns cannot fit.
            spare = design.n - design.intercept - design.span.rank
            response = design.span.project(response)
            response[-1] = sigma * np.sqrt(rng.chisquare(spare)) if spare > 0 else 0.0
            design = replace(design, response=response)
        selection = replay(self.call, design, seed, sigma=sigma if self.known_sigma else None)
        return selection._record, self.sampler.mean

    def __str__(self) -> str:
        how = " (known)" if self.known_sigma else " (estimated each time)"
        return f"{self.sampler}{'' if self.sampler.sigma is None else how} around {self.origin}"


@dataclass(frozen=True, eq=False)
class Redrawn:
    """The call of `winners` on new estimates with the same covariance."""

    call: Call
    truth: Estimates
    errors: Any
    origin: str

    @classmethod
    def of(cls, record: Record, mean: Any, errors: Any) -> "Redrawn":
        """Set up the experiment from the arguments of `calibrate`."""
        data, origin = record.data, "the given mean"
        if mean is None:
            mean, origin = np.zeros(len(data.values)), "the winners as observed, and 0 for the rest"
            mean[record.selected] = data.values[record.selected]
        elif isinstance(mean, pd.Series | Mapping):
            mean = [mean.get(name, np.nan) for name in data.names]
        elif np.ndim(mean):
            values, _, labels = read_vector(mean, "mean")
            if labels is not None and labels.is_unique and set(labels) == set(data.names):
                mean = [values[name] for name in data.names]
        truth = replace(data, values=checked_mean(mean, len(data.values), "estimate"))
        return cls(record.call, truth, checked_errors(errors), origin)

    def run(self, rng: np.random.Generator, seed: int) -> tuple[Record, Array]:
        truth = self.truth
        draw = standard_errors(self.errors, len(truth.values), rng)
        draw = draw if truth.root is None else truth.root @ draw
        data = replace(truth, values=truth.values + truth.std_errors * draw)
        return replay(self.call, data, seed, **self._follow_up(rng))._record, truth.values

    def _follow_up(self, rng: np.random.Generator) -> dict[str, Array]:
        """Draw a follow-up of whatever wins. A new winner's has the median standard error."""
        truth, observed = self.truth, self.truth.follow_up
        if observed is None:
            return {}
        errors = np.full(len(truth.values), np.median(observed.std_errors))
        errors[observed.positions] = observed.std_errors
        values = truth.values + errors * standard_errors(self.errors, len(errors), rng)
        return {"follow_up": values, "follow_up_std_errors": errors}

    def __str__(self) -> str:
        return f"estimates with {describe_errors(self.errors)} around {self.origin}"


@dataclass(frozen=True, eq=False)
class OwnRule:
    """The user's rule, called with the features just as they were given."""

    X: Any
    rule: Callable[..., Selection]
    sampler: Sampler

    @classmethod
    def of(
        cls, X: Any, mean: Any, rule: Any, family: Family, errors: Any, sigma: float | None
    ) -> "OwnRule":
        """Set up the experiment from the arguments of `calibrate`."""
        if mean is None or not callable(rule):
            raise TypeError(
                "calibrate takes a Selection, or else X, the true mean and a callable rule, as in "
                "calibrate(X, X @ beta, functools.partial(pms.lasso, sigma=1.0))."
            )
        try:
            inspect.signature(rule).bind(X, mean, random_seed=0)
        except TypeError as mismatch:
            raise TypeError(
                f"rule is called as rule(X, y, random_seed=seed), and fails: {mismatch}. "
                "Give it a random_seed argument, and pass that on to the selection."
            ) from None
        family.require_row_distribution(_NO_TIMES)
        table = read_table(X)
        if np.ndim(mean):
            check_index(read_vector(mean, "mean")[2], table.index, "mean")
        if sigma is None and (default := family.noise_level(None, lambda: Sigma(1.0))):
            sigma = default.value
        mean = checked_mean(mean, len(table.data))
        return cls(X, rule, Sampler(mean, family, sigma, checked_errors(errors)))

    def run(self, rng: np.random.Generator, seed: int) -> tuple[Record, Array]:
        response = self.sampler.draw(rng)
        selection = self.rule(self.X, response.copy(), random_seed=seed)
        if not (isinstance(selection, Selection) and isinstance(selection._record.data, Design)):
            raise TypeError(
                f"rule must return a Selection among the columns of X, got {selection!r:.60}."
            )
        design = selection._record.data
        if design.family.name != self.sampler.family.name:
            raise TypeError(
                f"rule fits the {design.family} family to {self.sampler.family} responses. Pass "
                "the same family to calibrate and to the rule."
            )
        if design.trials is not None:
            raise TypeError(
                "rule has trials, and is given responses of one trial each. Select once, and pass "
                "that selection: calibrate(selection, mean) simulates with its trials."
            )
        rows = slice(None) if design.kept_rows is None else design.kept_rows
        if design.n_given != len(response) or not np.array_equal(design.response, response[rows]):
            raise TypeError(
                "rule must select on the y that it is given, in every row and in the same units: "
                "the truth is not known for any other response."
            )
        precisions = design.weights is not None and selection._record.covariance == "parametric"
        if (precisions or design.clusters is not None) and not callable(self.sampler.errors):
            warn(
                "rule has weights or clusters, but the simulated rows are independent and "
                "unweighted. Select once, and pass that selection: calibrate(selection, mean) "
                "simulates with both."
            )
        return selection._record, self.sampler.mean[rows]

    def __str__(self) -> str:
        return f"{self.sampler} around the given mean"
