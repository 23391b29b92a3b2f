"""From the user's argument ``randomization`` to the one that a rule applies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError
from pm_selective.numerics.linear import Span
from pm_selective.randomization.base import Randomization, Unrandomized
from pm_selective.randomization.gradient import GradientNoise
from pm_selective.randomization.residual import ResidualNoise
from pm_selective.randomization.response import ResponseNoise
from pm_selective.randomization.split import Split

RandomizationArgument = Randomization | str | None

UNRANDOMIZED = Unrandomized()


@dataclass(frozen=True)
class Auto:
    """What ``randomization="auto"`` means for a rule: the first option that suits the data.

    Attributes
    ----------
    for_clusters
        What takes the place of `ResponseNoise` when the rows come in clusters.
    needs_full_rank
        Whether noise on the rows gives the rule a box only if the columns are independent.
    objection
        Why the rule cannot use a randomization on these data, in one sentence and without a cure;
        or None.
    otherwise
        A cure other than another randomization.
    """

    options: Sequence[Randomization] = (ResponseNoise(), GradientNoise())
    for_clusters: Randomization = field(default_factory=ResidualNoise)
    needs_full_rank: bool = False
    objection: Callable[[Randomization, Design], str | None] = lambda option, design: None
    otherwise: str = ""

    def refusal(self, option: Randomization, design: Design) -> str | None:
        """Say why the rule or the data rule this option out, or return None."""
        return self.objection(option, design) or option._refusal(design)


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


def resolve(asked: Randomization | None, auto: Auto, design: Design, span: Span) -> Randomization:
    """Return what was asked for, or what "auto" means for these candidate columns."""
    options = auto.options if asked is None else [asked]
    if asked is None and auto.needs_full_rank and not span.has_full_rank:
        options = [option for option in options if option._on_score]
    if asked is None and design.clusters is not None:
        options = [auto.for_clusters if type(each) is ResponseNoise else each for each in options]
    for option in options:
        if auto.refusal(option, design) is None:
            return option
    words = auto.refusal(options[-1], design), _cure(auto, design, span), auto.otherwise
    raise UnsupportedError(" ".join(filter(None, words)))


def _cure(auto: Auto, design: Design, span: Span) -> str:
    """Name the randomizations that this rule accepts on these data."""
    options: list[Randomization] = [ResponseNoise(), ResidualNoise(), GradientNoise(), Split()]
    if auto.needs_full_rank and not span.has_full_rank:
        options = [option for option in options if option._on_score]
    names = [type(each).__name__ for each in options if auto.refusal(each, design) is None]
    if not names:
        return "Pass randomization=None." * (auto.refusal(UNRANDOMIZED, design) is None)
    listed = " or ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
    return f"Use {listed}, as in randomization=pms.{names[-1]}(0.8)."
