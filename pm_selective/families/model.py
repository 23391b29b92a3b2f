"""The likelihood of a PyMC model, of which a selection keeps the refit."""

from dataclasses import dataclass
from typing import NoReturn

from pm_selective._typing import Array
from pm_selective.errors import UnsupportedError
from pm_selective.families.fitted import Fitted


@dataclass(frozen=True)
class OwnLikelihood(Fitted):
    """The estimates are those of maximum likelihood in the selected model."""

    name = "own_likelihood"
    refitted_as = ""

    @property
    def caveat(self) -> str:
        return "the model's fit is only approximately normal"

    def mean(self, eta: Array) -> NoReturn:
        raise UnsupportedError(
            "A selection from a model does not keep the model, and cannot predict. Sample "
            "pms.adjust(model, selection), and call pm.sample_posterior_predictive."
        )
