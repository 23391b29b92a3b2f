"""Constraints on independent normal variables. Their probability is a product, and so exact."""

from typing import NamedTuple

import numpy as np

from pm_selective._typing import Array
from pm_selective.numerics.compile import plain
from pm_selective.numerics.normal.univariate import truncated_moments_of


class Windows(NamedTuple):
    """Given x, the variables are ``N(slope @ x, I)``, and each lies between its bounds."""

    slope: Array
    lower: Array
    upper: Array

    @classmethod
    def stacked(cls, parts: "list[Windows | None]") -> "Windows | None":
        """Join the parts that there are, or return None if there are none."""
        found = [part for part in parts if part is not None]
        return cls(*map(np.concatenate, zip(*found, strict=True))) if found else None

    def along(self, directions: Array) -> "Windows":
        """Return the windows as a function of v, where ``x = directions @ v``."""
        return self._replace(slope=self.slope @ directions)

    def moments(self, means: Array | float = 0.0) -> Array:
        """Return the log probabilities, and the means and variances of the noise, as (3, m)."""
        return truncated_moments_of(plain(self.lower - means), plain(self.upper - means))
