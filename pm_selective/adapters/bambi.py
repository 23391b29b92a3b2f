"""This module adjusts a Bambi model's fit, and alone uses Bambi's private names.

Bambi predicts without PyMC, so its predictions stay as they are.
"""

from collections.abc import Callable, Sequence
from copy import copy, deepcopy
from typing import Any

import bambi
import pymc as pm
from bambi.utils import get_aliased_name

from pm_selective.adapters.pymc import ADJUSTED
from pm_selective.errors import UnsupportedError

_ROWS, _UNSEEN = "__obs__", "__obs___unseen"


class AdjustedModel(bambi.Model):
    """This ``bambi.Model`` is adjusted for a selection each time that it is built."""

    def __init__(
        self,
        model: bambi.Model,
        adjust: Callable[[pm.Model, Sequence[str]], pm.Model],
        new_rows: Callable[[Any, Sequence[str]], Any],
        pointwise: Callable[..., Any],
    ) -> None:
        """Copy ``model``, so that priors and aliases that are set later reach one model alone.

        Bambi has no method that copies a model. Its constructor would lose what was set since,
        and ``deepcopy`` fails on the formula's namespace, so the attributes are copied here.

        ``adjust`` also takes the names of the group effects. ``new_rows`` adds to data those of
        the named columns that the selection made, and ``pointwise`` is `compute_log_likelihood`.
        """
        if isinstance(model, AdjustedModel):
            raise ValueError(
                "The model is adjusted for a selection already. For several selections, join them "
                "with pms.combine, and adjust once."
            )
        state = vars(model) | {"backend": None, "built": False}
        self.__dict__.update(_copied(state, {id(model): self}))
        self._adjust, self._new_rows, self._pointwise = adjust, new_rows, pointwise
        self.build()

    def build(self) -> None:
        """Build the PyMC model, and adjust it."""
        super().build()
        self.built = False
        mean = self.backend.distributional_components[self.family.likelihood.parent].component
        groups = [get_aliased_name(term) for term in mean.group_specific_terms.values()]
        self.backend.model = self._adjust(self.backend.model, groups)
        self.built = True

    def __str__(self) -> str:
        return f"{super().__str__()}\n{ADJUSTED}"

    def fit(self, *arguments: Any, **keywords: Any) -> Any:
        """Sample as Bambi does. The unseen rows of a split get Bambi's name for the rows."""
        idata = super().fit(*arguments, **keywords)
        for group in {"observed_data", "log_likelihood"} & set(getattr(idata, "children", ())):
            idata[group] = _on_rows(idata[group].to_dataset())
        return idata

    def predict(
        self,
        idata: Any,
        kind: str = "response_params",
        data: Any = None,
        inplace: bool = True,
        *arguments: Any,
        **keywords: Any,
    ) -> Any:
        """Predict as Bambi does, also from rows as the selection got them or transforms them.

        Without ``data``, draws of the response are of the rows that the likelihood uses.
        """
        rows = None if data is None else self._new_rows(data, list(self.data.columns))
        result = super().predict(idata, kind, rows, inplace, *arguments, **keywords)
        if not self.built:
            self.build()
        if data is None and kind == "response" and _UNSEEN in self.backend.model.coords:
            found, unseen = idata if inplace else result, list(self.backend.model.coords[_UNSEEN])
            draws = found["posterior_predictive"].to_dataset()
            found["posterior_predictive"] = draws.sel({_ROWS: unseen})
        return result

    def compute_log_likelihood(self, idata: Any, data: Any = None, inplace: bool = True) -> Any:
        """Compute the adjusted log likelihood, or the ordinary one if new ``data`` are given."""
        if data is not None:
            rows = self._new_rows(data, list(self.data.columns))
            return super().compute_log_likelihood(idata, rows, inplace)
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
        terms = self._pointwise(sampled, model=model, extend_inferencedata=False, progressbar=False)
        idata["log_likelihood"] = _on_rows(terms)
        return None if inplace else idata


def _on_rows(dataset: Any) -> Any:
    return dataset.rename({_UNSEEN: _ROWS}) if _UNSEEN in dataset.dims else dataset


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
