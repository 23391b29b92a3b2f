"""A target: estimates that would be normal around the parameters, had nothing been selected."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from pm_selective._typing import Array


@dataclass(frozen=True, eq=False)
class Target:
    """A target holds k estimates from n rows, in the data's own units.

    Attributes
    ----------
    covariation
        (n, k): ``Cov(y, t)``. Every score's covariance with the target follows from it.
    influence
        (n, k): where covariances are estimated from the rows, the matrix whose product with any
        statistic's per-row influence values is that statistic's covariance with the target.
    base, contrasts
        For ``t = contrasts @ base``. The likelihood methods then fit all of ``base``.
    degrees_of_freedom
        Of the noise level, where it was estimated from residuals independent of all selection.
    is_determined
        False if the data put no bounds on the parameters, as under complete separation.
    """

    names: tuple[Hashable, ...]
    estimate: Array
    cov: Array
    covariation: Array
    influence: Array | None = None
    base: "Target | None" = None
    contrasts: Array | None = None
    degrees_of_freedom: float = np.inf
    is_determined: bool = True

    def combined(self, contrasts: Array, names: tuple[Hashable, ...]) -> "Target":
        """The linear combinations ``contrasts @ t``, which keep this target as their base."""
        return Target(
            names,
            contrasts @ self.estimate,
            contrasts @ self.cov @ contrasts.T,
            self.covariation @ contrasts.T,
            None if self.influence is None else self.influence @ contrasts.T,
            self,
            contrasts,
            self.degrees_of_freedom,
            self.is_determined,
        )
