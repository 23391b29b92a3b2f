"""What every regression rule does before and after it selects: the shared arguments."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypedDict, Unpack

import numpy as np
from numpy.typing import NDArray

from pm_selective._typing import Array, Indices, RowValues, Seed
from pm_selective.data.design import Design
from pm_selective.data.prepare import prepare
from pm_selective.data.row_arguments import ROW_ARGUMENTS
from pm_selective.errors import check_choice
from pm_selective.events.query import Query
from pm_selective.events.record import Call, Record
from pm_selective.families import family_of
from pm_selective.families.base import Family
from pm_selective.fitting.pilot import with_dispersion
from pm_selective.fitting.quadratic import Scores, noise_level
from pm_selective.fitting.sigma import check_sigma
from pm_selective.randomization.base import Randomization
from pm_selective.randomization.choice import (
    ANY_SCORE,
    UNRANDOMIZED,
    RandomizationArgument,
    checked,
    resolve,
)
from pm_selective.rules._core.doubts import (
    check_dispersion,
    check_errors,
    check_offset,
    check_split,
    check_weights,
)
from pm_selective.rules._core.stages import (
    Model,
    check_same_data,
    require_independent,
    require_known_event,
    warn_of_other_model,
)
from pm_selective.seeds import Streams, as_seed
from pm_selective.selection import Selection

COVARIANCES = ("parametric", "sandwich", "bootstrap")
# The arguments that `begin` handles for every rule that has them, with their defaults.
_SHARED: dict[str, Any] = {
    "family": "gaussian",
    **dict.fromkeys(ROW_ARGUMENTS),
    "randomization": "auto",
    "sigma": None,
    "covariance": "parametric",
    "intercept": True,
    "standardize": True,
    "missing": "raise",
    "after": None,
    "random_seed": None,
}


class Shared(TypedDict, total=False):
    """The arguments that regression rules have in common. A rule passes those that it offers."""

    family: str | Family
    sample_weight: RowValues
    offset: RowValues
    trials: RowValues
    clusters: RowValues
    randomization: RandomizationArgument
    sigma: float | None
    covariance: str
    intercept: bool
    standardize: bool
    missing: str
    after: Selection | None
    random_seed: Seed


@dataclass(frozen=True, eq=False)
class Context(Scores):
    """Checked data and settings for one rule.

    Attributes
    ----------
    earlier
        The stage that this one follows, and which kept its ``columns``.
    arguments
        The shared arguments as they were given, for the `Call`; those with a value for each row
        are part of the design.
    """

    seed: int
    earlier: Record | None
    arguments: dict[str, Any]

    @property
    def streams(self) -> Streams:
        """The random numbers of this stage alone."""
        return Streams(self.seed, 0 if self.earlier is None else len(self.earlier.queries))

    def randomization(
        self, preferred: Sequence[Randomization] = ANY_SCORE, *, needs_full_rank: bool = False
    ) -> Randomization:
        """The one to apply; for "auto", the first of ``preferred`` that suits the data.

        ``needs_full_rank`` says that noise on the rows gives this rule a box only if the columns
        are independent.
        """
        asked = checked(self.arguments.get("randomization", "auto"))
        if asked is None and needs_full_rank and not self.span.has_full_rank:
            preferred = [option for option in preferred if option._on_score]
        return resolve(asked, self.design, preferred)

    def finish(
        self,
        rule: str,
        arguments: dict[str, Any],
        queries: list[Query],
        selected: Indices,
        signs: Array,
        randomization: Randomization,
        *,
        signed: NDArray[np.bool_] | bool = False,
        shown: tuple[str, ...] = (),
        caveats: tuple[str, ...] = (),
        warn_of_sigma: bool = True,
        **fields: Any,
    ) -> Selection:
        """The selection. ``arguments`` are the rule's own; the keywords go to the `Record`."""
        earlier, order = self.earlier, np.argsort(selected)
        if earlier is not None:
            require_independent(earlier.queries, tuple(queries))
            queries, caveats = [*earlier.queries, *queries], (*earlier.caveats, *caveats)
        if len(selected) and self.design.family.is_linear and self.covariance == "parametric":
            if warn_of_sigma and self.sigma_source != "given" and earlier is None:
                check_sigma(self.design)
            check_errors(self.design, self.columns[selected[order]])
        if len(selected) and self.covariance == "parametric":
            check_dispersion(self.design, self.columns[selected[order]])
        check_split(self.design, randomization, len(self.columns), tuned="cv" in arguments)
        return Selection(
            Record(
                Call(
                    rule,
                    self.arguments | arguments,
                    None if earlier is None else earlier.call,
                    shown=shown,
                ),
                self.design,
                tuple(queries),
                self.columns[selected[order]],
                np.asarray(signs, dtype=float)[order],
                self.seed,
                sigma=self.sigma,
                sigma_source=self.sigma_source,
                covariance=self.covariance,
                caveats=tuple(dict.fromkeys(caveats)),
                randomization=None if randomization is UNRANDOMIZED else randomization,
                signed=np.broadcast_to(signed, len(order))[order],
                **fields,
            )
        )


def _earlier_record(after: Any, design: Design) -> Record | None:
    if after is None:
        return None
    if not isinstance(after, Selection) or not isinstance(after._record.data, Design):
        raise TypeError(f"after must be a Selection among the columns of X, got {after!r:.60}.")
    earlier = after._record
    check_same_data(design, earlier.data, "after=")
    if earlier.regions is not None:
        raise ValueError('A selection with condition_on="variable" cannot be followed by another.')
    require_known_event(earlier, "after=")
    return earlier


def begin(X: Any, y: Any, any_response: bool = False, /, **given: Unpack[Shared]) -> Context:
    """Check the data, and those of the shared arguments that the rule has.

    ``any_response`` is as in `prepare`.
    """
    arguments = {**_SHARED, **given}
    family = family_of(arguments["family"])
    covariance = check_choice("covariance", arguments["covariance"], COVARIANCES)
    asked, seed = checked(arguments["randomization"]), as_seed(arguments["random_seed"])
    settings = {
        name: arguments[name] for name in ("intercept", "standardize", "missing", *ROW_ARGUMENTS)
    }
    design = prepare(X, y, family=family, any_response=any_response, **settings)
    if not design.has_rows and covariance != "parametric":
        raise ValueError(
            f"covariance={covariance!r} needs the rows of the data, and these are sufficient "
            "statistics."
        )
    robust = resolve(asked, design, ANY_SCORE)._needs_sandwich or design.clusters is not None
    covariance = "sandwich" if robust and covariance == "parametric" else covariance
    earlier = _earlier_record(arguments["after"], design)
    check_offset(design)
    if design.family.has_dispersion:
        design = with_dispersion(design)
    if covariance == "parametric":
        check_weights(design)
    context = Context(
        design,
        np.arange(len(design.names)) if earlier is None else earlier.selected,
        *noise_level(design, arguments["sigma"], earlier),
        covariance,
        seed,
        earlier,
        {
            name: value
            for name, value in given.items()
            if name not in ("after", "random_seed", *ROW_ARGUMENTS)
        },
    )
    if earlier is not None:
        warn_of_other_model(Model(design, covariance, context.sigma), Model.of(earlier), "after=")
    return context
