"""From the user's argument ``randomization`` to the one that a rule applies."""

from collections.abc import Sequence

from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError
from pm_selective.randomization.base import Randomization, Unrandomized
from pm_selective.randomization.gradient import GradientNoise
from pm_selective.randomization.residual import ResidualNoise
from pm_selective.randomization.response import ResponseNoise

RandomizationArgument = Randomization | str | None

UNRANDOMIZED = Unrandomized()
ANY_SCORE = (ResponseNoise(), GradientNoise())
"""What "auto" tries, in this order, unless a rule has another list."""
_BY_CLUSTER: dict[type, Randomization] = {ResponseNoise: ResidualNoise()}


def checked(given: object) -> Randomization | None:
    """The randomization that was asked for, or None for "auto"."""
    if given is None or isinstance(given, Randomization):
        return given or UNRANDOMIZED
    if isinstance(given, str) and given == "auto":
        return None
    raise ValueError(
        'randomization must be "auto", None, or an instance such as pms.ResponseNoise(0.8), '
        f"pms.GradientNoise(0.8) or pms.Split(0.8); got {given!r}."
    )


def resolve(
    asked: Randomization | None, design: Design, preferred: Sequence[Randomization]
) -> Randomization:
    """What was asked for; for "auto", the first of ``preferred`` that suits the data."""
    options = preferred if asked is None else [asked]
    if asked is None and design.clusters is not None:
        options = [_BY_CLUSTER.get(type(option), option) for option in options]
    for option in options:
        if option._refusal(design) is None:
            return option
    raise UnsupportedError(options[-1]._refusal(design))
