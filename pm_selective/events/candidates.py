"""All the estimates that a selection could have reported, and a bound on their errors at once."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pm_selective._typing import Array
from pm_selective.data.design import Design
from pm_selective.events.record import Record
from pm_selective.events.sequential import Coefficients
from pm_selective.events.targets.contrasts import is_column_list


def _radius(chances: Array, dimension: int, degrees_of_freedom: float) -> Array:
    """What the length of a standard normal vector, over its estimated scale, exceeds so often."""
    if degrees_of_freedom == np.inf:
        return np.sqrt(special.chdtri(dimension, chances))
    share = special.betaincinv(degrees_of_freedom / 2, dimension / 2, chances)
    with np.errstate(divide="ignore", over="ignore"):
        return np.sqrt(degrees_of_freedom * (1.0 - share) / share)


@dataclass(frozen=True)
class Candidates:
    """Linear functions of normal data.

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
        """Standard errors beyond which any reported estimate errs with at most these chances."""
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


def candidates_of(record: Record, target: object) -> Candidates | str:
    """For the user's ``target``; or the reason, as a refusal, why they are of no use."""
    data, count = record.data, len(record.data.names)
    name = target if isinstance(target, str) else None
    if not isinstance(data, Design):
        if name == "selected" and record.penalty is not None and data.root is not None:
            return Candidates(count, count, len(record.selected))
        return Candidates(count, count if name or is_column_list(target) else None)
    if all(query.noise is not None for query in record.queries) and record.regions is None:
        return "it is for selections without noise, and this one was randomized"
    if name == "loco":
        return "it needs estimates that are linear in the response, and LOCO's are not"
    if record.details.get("built_columns"):
        return Candidates(data.n)
    dimension = min(count, data.n - data.intercept)
    if name == "full":
        return Candidates(dimension, count)
    if name is not None or isinstance(target, Coefficients):
        return Candidates(dimension, count, len(record.selected))
    if is_column_list(target):
        return Candidates(dimension, count, len(target))  # type: ignore[arg-type]
    return Candidates(dimension + data.intercept)
