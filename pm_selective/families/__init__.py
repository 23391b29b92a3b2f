"""The families, one a file. Nothing outside this folder tells them apart by name."""

from pm_selective.errors import ANY_MODEL, check_choice
from pm_selective.families.base import Family
from pm_selective.families.binomial import Binomial
from pm_selective.families.cox import Cox
from pm_selective.families.gaussian import Gaussian
from pm_selective.families.negative_binomial import NegativeBinomial
from pm_selective.families.poisson import Poisson
from pm_selective.families.quasipoisson import QuasiPoisson

GAUSSIAN = Gaussian()
FAMILIES = {
    family.name: family
    for family in (GAUSSIAN, Binomial(), Poisson(), QuasiPoisson(), NegativeBinomial(), Cox())
}


def family_of(family: str | Family) -> Family:
    """Return the family that the user's argument names."""
    if isinstance(family, Family):
        return family
    return FAMILIES[check_choice("family", family, FAMILIES, ANY_MODEL)]
