"""What every regression rule does before and after it selects: the shared arguments."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypedDict, Unpack

import numpy as np
from numpy.typing import NDArray

from pm_selective._typing import Array, Indices, RowValues, Seed
from pm_selective.data.design import Design
from pm_selective.data.prepare import prepare
from pm_selective.data.row_arguments import ROW_ARGUMENTS
from pm_selective.errors import check_choice
from pm_selective.events.conditioning import Conditioning, conditioning_on
from pm_selective.events.query import Query
from pm_selective.events.record import Call, Record
from pm_selective.families import family_of
from pm_selective.families.base import Family, Sigma
from pm_selective.fitting.pilot import with_dispersion
from pm_selective.fitting.quadratic import DesignQuadratic
from pm_selective.fitting.refit import span_of
from pm_selective.fitting.sigma import estimate_sigma
from pm_selective.numerics.linear import Span
from pm_selective.randomization.base import Randomization
from pm_selective.randomization.choice import (
    UNRANDOMIZED,
    Auto,
    RandomizationArgument,
    checked,
    resolve,
)
from pm_selective.rules._core import doubts
from pm_selective.rules._core.stages import (
    Model,
    check_same_data,
    require_independent,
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
class Context:
    """Checked data and settings for one rule.

    Attributes
    ----------
    columns
        The positions in the design of the columns that the rule may choose from, in ascending
        order. The rule works with positions among these.
    noise_level
        The errors' standard deviation; None in a family that has none.
    earlier
        The stage that this one follows, and which kept its ``columns``.
    arguments
        The shared arguments as they were given, for the `Call`; those with a value for each row
        are part of the design.
    """

    design: Design
    columns: Indices
    noise_level: Sigma | None
    covariance: str
    randomization: Randomization
    seed: int
    earlier: Record | None
    arguments: dict[str, Any]

    @property
    def streams(self) -> Streams:
        """The random numbers of this stage alone."""
        return Streams(self.seed, 0 if self.earlier is None else len(self.earlier.queries))

    @property
    def dispersion(self) -> float:
        """The factor that turns the likelihood's information into the scores' covariance."""
        return self.noise_level.value**2 if self.noise_level else self.design.family.dispersion

    @cached_property
    def sigma(self) -> float:
        """The noise level; in a family without one, the response's spread under the null fit."""
        if self.noise_level:
            return self.noise_level.value
        return float(np.sqrt(self.dispersion * self.design.likelihood.null_variance))

    @cached_property
    def quadratic(self) -> DesignQuadratic:
        """The problem that the data pose to the rule, before any randomization."""
        return DesignQuadratic(
            span_of(self.design, self.columns),
            self.design.y,
            self.sigma,
            design=self.design,
            columns=self.columns,
            dispersion=self.dispersion,
            is_robust=self.covariance != "parametric",
        )

    @property
    def span(self) -> Span:
        """The columns that the rule may choose from."""
        return self.quadratic.span

    def finish(
        self,
        rule: str,
        arguments: dict[str, Any],
        outcome: list[Query] | Conditioning,
        selected: Indices,
        signs: Array,
        *,
        signed: NDArray[np.bool_] | bool = False,
        shown: tuple[str, ...] = (),
        caveats: tuple[str, ...] = (),
        warn_of_sigma: bool = True,
        **fields: Any,
    ) -> Selection:
        """Return the selection. ``arguments`` are the rule's own; keywords go to the `Record`.

        ``outcome`` is the rule's queries, or a conditioning of another kind.
        """
        design, earlier, order = self.design, self.earlier, np.argsort(selected)
        after = None if earlier is None else earlier.call
        call = Call(rule, self.arguments | arguments, after, shown=shown)
        if isinstance(outcome, list):
            if earlier is not None:
                require_independent(earlier.queries, tuple(outcome))
                outcome, caveats = [*earlier.queries, *outcome], (*earlier.caveats, *caveats)
            problem = call.carving_problem(design, self.covariance)
            outcome = conditioning_on(outcome, design.n, problem)
        record = Record(
            call,
            design,
            outcome,
            self.columns[selected[order]],
            np.asarray(signs, dtype=float)[order],
            self.seed,
            sigma=self.noise_level,
            covariance=self.covariance,
            caveats=tuple(dict.fromkeys(caveats)),
            randomization=None if self.randomization is UNRANDOMIZED else self.randomization,
            signed=np.broadcast_to(signed, len(order))[order],
            **fields,
        )
        doubts.warn_of_selection(
            record, len(self.columns), of_sigma=warn_of_sigma and earlier is None
        )
        return Selection(record)


def _earlier_record(after: Any, design: Design) -> Record | None:
    if after is None:
        return None
    if not isinstance(after, Selection) or not isinstance(after._record.data, Design):
        raise TypeError(f"after must be a Selection among the columns of X, got {after!r:.60}.")
    earlier = after._record
    check_same_data(design, earlier.data, "after=")
    earlier.conditioning.require_joinable("after=")
    return earlier


def begin(
    X: Any,
    y: Any,
    auto: Auto | None = None,
    *,
    any_response: bool = False,
    estimate: Callable[[Design], Sigma] = estimate_sigma,
    **given: Unpack[Shared],
) -> Context:
    """Check the data and the shared arguments, and settle sigma and the randomization.

    ``auto`` is the rule's choice of randomization, ``any_response`` is as in `prepare`, and
    ``estimate`` finds a sigma that was not given.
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
            f"covariance={covariance!r} needs the rows of the data, and these are "
            f"{design.stands_for}."
        )
    earlier = _earlier_record(arguments["after"], design)
    columns = np.arange(len(design.names)) if earlier is None else earlier.selected
    randomization = resolve(asked, auto or Auto(), design, span_of(design, columns))
    if covariance == "parametric" and (
        randomization._needs_sandwich or design.clusters is not None
    ):
        covariance = "sandwich"
    doubts.warn_of_rows(design, covariance)
    design = with_dispersion(design)
    sigma = design.family.noise_level(
        arguments["sigma"], lambda: (earlier and earlier.sigma) or estimate(design)
    )
    if earlier is not None:
        warn_of_other_model(Model(design, covariance, sigma), Model.of(earlier), "after=")
    kept = {k: v for k, v in given.items() if k not in ("after", "random_seed", *ROW_ARGUMENTS)}
    return Context(design, columns, sigma, covariance, randomization, seed, earlier, kept)
