"""What the package's own selectors share."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from pm_selective import seeds
from pm_selective._typing import Array, Seed
from pm_selective.errors import UnsupportedError
from pm_selective.numerics.linear import column_norms
from pm_selective.seeds import as_seed, stream


def unit_columns(X: Array) -> Array:
    """Centre the columns and scale them to length 1. A constant column becomes 0."""
    centred = X - X.mean(axis=0)
    norms = column_norms(centred)
    return centred / np.where(norms > 1e-13 * column_norms(X), norms, np.inf)


@dataclass(frozen=True, repr=False)
class Selector(ABC):
    """A randomized choice among numeric columns, beside an intercept."""

    random_seed: Seed = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.random_seed is not None:
            object.__setattr__(self, "random_seed", as_seed(self.random_seed))

    def __repr__(self) -> str:
        values = [(each.name, getattr(self, each.name)) for each in fields(self)]
        shown = (f"{name}={value}" for name, value in values[1:] + values[:1] if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    def __call__(self, X: Any, y: Any) -> np.ndarray:
        """Return the mask of the selected columns of the numeric matrix or data frame ``X``."""
        from sklearn.utils import check_X_y

        if np.ndim(y) == 1 and np.asarray(y).dtype.names:
            raise UnsupportedError(
                f"{type(self).__name__} fits least squares, and cannot take survival times. Use "
                'pms.lasso(family="cox"), or give holdout a selector for survival, such as '
                "scikit-survival's CoxnetSurvivalAnalysis."
            )
        X, y = check_X_y(X, y, accept_sparse=True, dtype=float, y_numeric=True)
        X = unit_columns(X if isinstance(X, np.ndarray) else X.toarray())
        y, mask = unit_columns(y.astype(float)[:, None])[:, 0], X.any(axis=0)
        if not (mask.any() and y.any()):
            return np.zeros(len(mask), dtype=bool)
        rng = stream(as_seed(self.random_seed), *seeds.OWN_SELECTOR)
        mask[mask.copy()] = self._select(X[:, mask], y, rng)
        return mask

    @abstractmethod
    def _select(self, X: Array, y: Array, rng: np.random.Generator) -> np.ndarray:
        """Return the mask, given columns and a response that are centred and of length 1."""
