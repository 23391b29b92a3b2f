"""Ways to draw a data set and select on it, with the true mean known."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from pm_selective._typing import Array
from pm_selective.data.containers import read_table, read_vector
from pm_selective.data.design import Design
from pm_selective.data.response import FAMILIES
from pm_selective.data.rows import check_index, check_length
from pm_selective.errors import UnsupportedError, check_choice
from pm_selective.events.outcome import Outcome, Recipe
from pm_selective.selection import Selection
from pm_selective.storage.unavailable import Unavailable
from pm_selective.studies.replay import replay
from pm_selective.studies.sampling import Sampler, checked_errors
from pm_selective.studies.truth import fitted_mean, looks


class Experiment(Protocol):
    """Its ``str`` says in words how the data are drawn."""

    def run(self, rng: np.random.Generator, seed: int) -> tuple[Outcome, Array]:
        """A selection on fresh data, and the true mean of the rows that it used."""


def checked_mean(mean: Any, size: int) -> Array:
    """From a number, or one for each row."""
    values = mean if np.ndim(mean) == 0 else read_vector(mean, "mean")[0]
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.isfinite(array).all():
        raise ValueError("mean must be a finite number, or one for each row, such as X @ beta.")
    if array.ndim:
        check_length(len(array), size, "mean")
    return np.broadcast_to(array, size).copy()


def require_complete(recipe: Recipe) -> None:
    """Refuse a recipe of which a file could not keep every argument."""
    for look in looks(recipe):
        for value in look.arguments.values():
            if isinstance(value, Unavailable):
                value.refuse()


@dataclass(frozen=True, eq=False)
class Replayed:
    """A selection's own recipe on its own design, whose factorizations are shared."""

    recipe: Recipe
    design: Design
    sampler: Sampler
    known_sigma: bool
    origin: str

    @classmethod
    def of(
        cls, outcome: Outcome, mean: Any, errors: Any, sigma: float | None, known_sigma: bool | None
    ) -> "Replayed":
        """From the arguments of `calibrate`."""
        design, origin = outcome.data, "the given mean"
        if mean is None:
            mean, origin = fitted_mean(outcome), "the fit on the selected columns"
        elif np.ndim(mean) == 0 and design.has_rows:
            mean = checked_mean(mean, design.n)
        elif design.has_rows or np.ndim(mean) or not (design.intercept or mean == 0):
            mean = checked_mean(design.per_row(mean, "mean"), design.n)
        else:
            mean = 0.0 * checked_mean(mean, len(design.X))  # a constant is centred away
        if not (design.has_rows or (isinstance(errors, str) and errors == "normal")):
            raise UnsupportedError(
                "Errors that are not normal need the rows of the data, and only their sufficient "
                "statistics were given. Select from X and y themselves."
            )
        errors = checked_errors(errors, lambda: design.response - fitted_mean(outcome))
        if design.family == "gaussian":
            sigma = outcome.sigma if sigma is None else sigma
        elif known_sigma is not None:
            raise ValueError(f"known_sigma has no meaning for the {design.family} family.")
        if known_sigma is None:
            known_sigma = outcome.sigma_source == "given"
        sampler = Sampler(mean, design.family, sigma, errors)
        return cls(outcome.recipe, design, sampler, known_sigma, origin)

    def run(self, rng: np.random.Generator, seed: int) -> tuple[Outcome, Array]:
        response, design, sigma = self.sampler.draw(rng), self.design, self.sampler.sigma
        if design.has_rows:
            design = design.with_response(response)
        else:
            # The stand-in's last row holds the length of all that the columns cannot fit.
            spare = design.n - design.intercept - len(response) + 1
            response[-1] = sigma * np.sqrt(rng.chisquare(spare)) if spare > 0 else 0.0
            design = replace(design, response=response)
        selection = replay(self.recipe, design, seed, sigma=sigma if self.known_sigma else None)
        return selection._outcome, self.sampler.mean

    def __str__(self) -> str:
        how = " (known)" if self.known_sigma else " (estimated each time)"
        return f"{self.sampler}{'' if self.sampler.sigma is None else how} around {self.origin}"


@dataclass(frozen=True, eq=False)
class OwnRule:
    """The user's rule, called with the features just as they were given."""

    X: Any
    rule: Callable[..., Selection]
    sampler: Sampler

    @classmethod
    def of(
        cls, X: Any, mean: Any, rule: Any, family: str, errors: Any, sigma: float | None
    ) -> "OwnRule":
        """From the arguments of `calibrate`."""
        if mean is None or not callable(rule):
            raise TypeError(
                "calibrate takes a Selection, or else X, the true mean and a callable rule, as in "
                "calibrate(X, X @ beta, functools.partial(pms.lasso, sigma=1.0))."
            )
        table = read_table(X)
        if np.ndim(mean):
            check_index(read_vector(mean, "mean")[2], table.index, "mean")
        if check_choice("family", family, FAMILIES) == "gaussian" and sigma is None:
            sigma = 1.0
        mean = checked_mean(mean, len(table.data))
        return cls(X, rule, Sampler(mean, family, sigma, checked_errors(errors)))

    def run(self, rng: np.random.Generator, seed: int) -> tuple[Outcome, Array]:
        response = self.sampler.draw(rng)
        selection = self.rule(self.X, response.copy(), random_seed=seed)
        if not (isinstance(selection, Selection) and isinstance(selection._outcome.data, Design)):
            raise TypeError(
                f"rule must return a Selection among the columns of X, got {selection!r:.60}."
            )
        design = selection._outcome.data
        if design.family != self.sampler.family:
            raise TypeError(
                f"rule fits the {design.family} family to {self.sampler.family} responses. Pass "
                "the same family to calibrate and to the rule."
            )
        rows = slice(None) if design.kept_rows is None else design.kept_rows
        if design.n_given != len(response) or not np.array_equal(design.response, response[rows]):
            raise TypeError(
                "rule must select on the y that it is given, in every row and in the same units: "
                "the truth is not known for any other response."
            )
        return selection._outcome, self.sampler.mean[rows]

    def __str__(self) -> str:
        return f"{self.sampler} around the given mean"
