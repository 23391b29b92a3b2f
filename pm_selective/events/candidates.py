"""All the estimates that a selection could have reported, and a bound on their errors at once."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pm_selective._typing import Array


def _radius(chances: Array, dimension: int, degrees_of_freedom: float) -> Array:
    """What the length of a standard normal vector, over its estimated scale, exceeds so often."""
    if degrees_of_freedom == np.inf:
        return np.sqrt(special.chdtri(dimension, chances))
    share = special.betaincinv(degrees_of_freedom / 2, dimension / 2, chances)
    with np.errstate(divide="ignore", over="ignore"):
        return np.sqrt(degrees_of_freedom * (1.0 - share) / share)


@dataclass(frozen=True)
class Candidates:
    """The estimates that could have been reported, which are linear functions of normal data.

    Attributes
    ----------
    dimension
        Of the space that they span.
    count
        How many there are; or with ``size``, how many columns. None for any in that space.
    size
        The number of columns in the reported model, if the coefficients depend on the model.
    """

    dimension: int
    count: int | None = None
    size: int | None = None

    def reach(self, chances: Array, degrees_of_freedom: float) -> Array:
        """Return the standard errors by which any reported estimate errs with these chances."""
        if self.count is None:  # Scheffé
            return _radius(chances, self.dimension, degrees_of_freedom)
        if self.size is None:  # Šidák
            return _radius(-np.expm1(np.log1p(-chances) / self.count), 1, degrees_of_freedom)
        # Half goes to Scheffé's bound, and half to Bonferroni's, in equal parts for each size.
        log_models = -special.betaln(self.count - self.size + 1, self.size + 1)
        share = np.exp(-log_models) * (self.count + 1) / (self.size * self.dimension)
        return np.minimum(
            _radius(chances / 2, self.dimension, degrees_of_freedom),
            _radius(chances / 2 * share, 1, degrees_of_freedom),
        )
