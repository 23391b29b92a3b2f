"""How a user's selector is called on `Estimates`, in the place of the rows."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from pm_selective._typing import Array, Indices
from pm_selective.adapters.sklearn.estimators import is_estimator
from pm_selective.data.full_fit import Estimates
from pm_selective.errors import UnsupportedError, thread_filter
from pm_selective.rules._core.randomized_data import RandomizedData
from pm_selective.rules.holdout.runner import read_positions
from pm_selective.selectors.base import Selector
from pm_selective.selectors.built import Built


class FitRunner:
    """A selector, and the noisy estimates of the columns that it may choose from.

    Their covariance includes that of the noise, so that the selector's own tests keep their level.
    Kept columns are in the model, and are not shown.
    """

    def __init__(self, selector: Any, randomized: RandomizedData) -> None:
        if is_estimator(selector) or isinstance(selector, Selector):
            raise UnsupportedError(
                f"A {type(selector).__name__} needs the rows of the data, and these are estimates. "
                "Pass a function that takes the Estimates and returns the names of columns."
            )
        self._context = context = randomized.context
        design, noise = context.design, randomized.drawn
        X = context.baseline.residuals(design.X[:, context.columns])
        scale = design.scale[context.columns]
        self._weights = np.linalg.pinv(X).T / scale
        roots = [context.baseline.information.root_times(self._weights)]
        roots += [] if noise is None else [noise.reach(self._weights)]
        self._y = design.y + (0.0 if noise is None else noise.values)
        self._seen = Estimates._of_design(
            design,
            context.columns,
            np.vstack(roots).T @ np.vstack(roots),
            (X * scale).T @ (X * scale),
        )
        self.selector = selector
        self.fitted: Any = None  # there is no estimator
        self.observed: Hashable = None

    def _run(self, change: Array | float) -> Indices:
        result = self.selector(self._seen._at((self._y + change) @ self._weights))
        names = result.estimate.index if isinstance(result, Estimates) else result
        return np.unique(read_positions(names, self._context)).astype(np.intp)

    def outcome(self, change: Array) -> Hashable:
        """Run the selector on the response plus ``change``, as a `line_search.Outcome` does."""
        with thread_filter("ignore"):  # warnings would be about estimates that nobody has
            return self._run(change).tobytes()

    def first(self) -> tuple[Indices, Built]:
        """Run the selector once, and return the positions that it picks. It builds no columns."""
        columns = self._context.columns
        picked = self._run(0.0) if len(columns) else columns
        self.observed = picked.tobytes()
        return picked, Built((), np.empty((len(self._y), 0)))
