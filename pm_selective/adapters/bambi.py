"""This module adjusts a Bambi model's fit, and alone uses Bambi's private names.

Bambi predicts without PyMC, so its predictions stay as they are.
"""

from collections.abc import Callable
from copy import copy, deepcopy
from typing import Any

import bambi
import pymc as pm

from pm_selective.errors import UnsupportedError, warn

_NOT_POINTWISE = (
    "Selection makes the rows dependent, so this log likelihood is one number a draw, and az.loo "
    "and az.compare would take the data for a single observation. Their results would mean "
    "nothing. For a pointwise log likelihood, select with pms.holdout and model independent rows."
)


class AdjustedModel(bambi.Model):
    """This ``bambi.Model`` is adjusted for a selection each time that it is built."""

    def __init__(self, model: bambi.Model, adjust: Callable[[pm.Model], pm.Model]) -> None:
        """Copy ``model``, so that priors and aliases that are set later reach one model alone.

        Bambi has no method that copies a model. Its constructor would lose what was set since,
        and ``deepcopy`` fails on the formula's namespace, so the attributes are copied here.
        """
        if isinstance(model, AdjustedModel):
            raise ValueError(
                "The model is adjusted for a selection already. For several selections, join them "
                "with pms.combine, and adjust once."
            )
        state = vars(model) | {"backend": None, "built": False}
        self.__dict__.update(_copied(state, {id(model): self}))
        self._adjust = adjust
        self.build()

    def build(self) -> None:
        """Build the PyMC model, and adjust it."""
        super().build()
        self.built = False
        self.backend.model = self._adjust(self.backend.model)
        self.built = True

    def compute_log_likelihood(self, idata: Any, data: Any = None, inplace: bool = True) -> Any:
        """Compute the adjusted log likelihood, or the ordinary one if new ``data`` are given."""
        if data is not None:
            return super().compute_log_likelihood(idata, data, inplace)
        if not self.built:
            self.build()
        idata, model = idata if inplace else deepcopy(idata), self.backend.model
        # Bambi reports another intercept than it samples, and has no public way back.
        sampled = self._re_center_intercept(idata)
        if missing := [rv.name for rv in model.free_RVs if rv.name not in sampled["posterior"]]:
            raise UnsupportedError(
                f"The adjusted log likelihood needs the draws of {missing}. Fit with "
                "omit_offsets=False."
            )
        idata["log_likelihood"] = terms = pm.compute_log_likelihood(
            sampled, model=model, extend_inferencedata=False, progressbar=False
        )
        if any(each.ndim == 2 for each in terms.values()):  # only chains and draws
            warn(_NOT_POINTWISE)
        return None if inplace else idata


def _copied(value: Any, memo: dict[int, Any]) -> Any:
    """Copy Bambi's own objects, but share the data and the namespace of the formula."""
    if id(value) in memo:
        return memo[id(value)]
    if type(value) is dict:
        return {key: _copied(each, memo) for key, each in value.items()}
    if type(value) is list:
        return [_copied(each, memo) for each in value]
    if not (type(value).__module__.startswith("bambi.") and hasattr(value, "__dict__")):
        return value
    memo[id(value)] = new = copy(value)
    vars(new).update(_copied(vars(value), memo))
    return new
