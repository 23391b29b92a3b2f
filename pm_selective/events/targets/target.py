"""A target: estimates that would be normal around the parameters, had nothing been selected."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from pm_selective._typing import Array, Indices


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
    blind
        (k, k): the combination c of the estimates has no standard error if ``c' blind c > 0``.
        None if all have one.
    blind_because
        Why some have none, if it is not that the model fits their rows exactly.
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
    blind: Array | None = None
    blind_because: str | None = None

    @property
    def supported(self) -> Indices:
        """The positions of the estimates whose variances the data can show."""
        if self.blind is None:
            return np.arange(len(self.names))
        return np.flatnonzero(self.blind.diagonal() <= 0)

    def only(self, rows: Indices) -> "Target":
        """Return the estimates at these ascending positions."""
        if len(rows) == len(self.names):
            return self
        part = self.combined(np.eye(len(self.names))[rows], tuple(self.names[j] for j in rows))
        return replace(part, base=None, contrasts=None)

    def combined(self, contrasts: Array, names: tuple[Hashable, ...]) -> "Target":
        """The linear combinations ``contrasts @ t``, which keep this target as their base."""
        is_whole = len(self.supported) == len(self.names)
        return Target(
            names,
            contrasts @ self.estimate,
            contrasts @ self.cov @ contrasts.T,
            self.covariation @ contrasts.T,
            None if self.influence is None else self.influence @ contrasts.T,
            self if is_whole else None,
            contrasts if is_whole else None,
            self.degrees_of_freedom,
            self.is_determined,
            None if self.blind is None else contrasts @ self.blind @ contrasts.T,
        )
