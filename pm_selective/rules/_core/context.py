"""What every regression rule does before and after it selects: the shared arguments."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypedDict, Unpack

import numpy as np
from numpy.typing import NDArray

from pm_selective._typing import Array, Indices, RowValues, Seed
from pm_selective.data.design import Design
from pm_selective.data.prepare import prepare
from pm_selective.data.row_arguments import DATA_ARGUMENTS
from pm_selective.errors import FROM_A_FIT, check_choice, quoted, warn
from pm_selective.events.conditioning import Conditioning, conditioning_on
from pm_selective.events.query import Query
from pm_selective.events.record import Call, Record
from pm_selective.events.targets.terms import hidden_candidates
from pm_selective.families import family_of
from pm_selective.families.base import Family, Sigma
from pm_selective.fitting.baseline import Baseline
from pm_selective.fitting.pilot import with_dispersion
from pm_selective.fitting.quadratic import DesignQuadratic
from pm_selective.fitting.refit import span_of
from pm_selective.fitting.sigma import estimate_sigma
from pm_selective.numerics.linear import Span, column_norms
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
    **dict.fromkeys(DATA_ARGUMENTS),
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
    keep: Any
    absorb: Any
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
        order. The rule works with positions among these. Kept columns are not among them: the
        `quadratic` has those profiled out, and `finish` adds them to what was selected.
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

    @property
    def weight_unit(self) -> float:
        """The mean sampling weight, by which a likelihood overstates the evidence; or else 1."""
        design = self.design
        if self.covariance == "parametric" or design.family.counted(design.weights) is None:
            return 1.0
        return design.total_weight / float(
            design.n if design.trials is None else design.trials.sum()
        )

    @cached_property
    def sigma(self) -> float:
        """The noise level; in a family without one, the response's spread under the null fit."""
        if self.noise_level:
            return self.noise_level.value
        return float(np.sqrt(self.dispersion * self.design.likelihood.null_variance))

    @cached_property
    def baseline(self) -> Baseline:
        """The fit on the kept columns alone."""
        return Baseline.of(self.design)

    @cached_property
    def _candidates(self) -> tuple[Span, Array]:
        """What the columns add to the kept ones, and the factors by which that was stretched."""
        design, baseline, stretch = self.design, self.baseline, np.ones(len(self.columns))
        if baseline.is_null:
            return span_of(design, self.columns), stretch
        X = baseline.residuals(design.X[:, self.columns])
        if self.arguments.get("standardize", True):
            alike = design.likelihood.noise_shape is None
            lengths = column_norms(X if alike else baseline.information.root_times(X))
            stretch = np.sqrt(design.total_weight) / lengths
        if not design.likelihood.is_quadratic:
            X = baseline.residuals(X, baseline.information)
        return Span(np.asfortranarray(X * stretch)), stretch

    @property
    def stretch(self) -> Array:
        """The factors that turn coefficients of the `span` into those of the design's columns."""
        return self._candidates[1]

    @cached_property
    def quadratic(self) -> DesignQuadratic:
        """The problem that the data pose to the rule, before any randomization."""
        return DesignQuadratic(
            self._candidates[0],
            self.baseline.score,
            self.sigma,
            design=self.design,
            columns=self.columns,
            dispersion=self.dispersion,
            is_robust=self.covariance != "parametric",
            baseline=self.baseline,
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
        design, earlier = self.design, self.earlier
        selected, signed = self.columns[selected], np.broadcast_to(signed, len(selected))
        if design.keep:
            selected = np.append(selected, design.kept)
            slopes = np.linalg.lstsq(design.X[:, selected], design.y)[0][len(signed) :]
            signs = np.append(signs, np.where(slopes < 0, -1.0, 1.0))
            signed = np.append(signed, np.zeros(len(slopes), dtype=bool))
            if isinstance(outcome, list):
                outcome = [replace(query, ignored=self.baseline.X) for query in outcome]
        order = np.argsort(selected)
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
            selected[order],
            np.asarray(signs, dtype=float)[order],
            self.seed,
            sigma=self.noise_level,
            covariance=self.covariance,
            caveats=tuple(dict.fromkeys(caveats)),
            randomization=None if self.randomization is UNRANDOMIZED else self.randomization,
            signed=signed[order],
            **fields,
        )
        doubts.warn_of_selection(
            record, len(self.columns), of_sigma=warn_of_sigma and earlier is None
        )
        for advice in hidden_candidates(record):
            warn(advice)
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


def _beside_kept(design: Design, columns: Indices) -> tuple[Indices, Indices]:
    """Return the columns that add to the kept ones, and those with the independent kept ones."""
    if not design.keep:
        return columns, columns
    baseline = Baseline.of(design)
    if len(baseline.columns) >= design.room:
        raise ValueError(
            f"keep has {len(design.keep)} columns, which fit all {design.n} rows exactly. Keep "
            "fewer; for the effects of a factor with many levels, use absorb."
        )
    adding = baseline.candidates(design, columns)[0]
    if spent := [design.names[j] for j in np.setdiff1d(columns, design.with_kept(adding))]:
        warn(f"The kept columns determine {quoted(spent)}, which therefore cannot be selected.")
    return adding, np.union1d(adding, baseline.columns)


def begin(
    X: Any,
    y: Any,
    auto: Auto | None = None,
    *,
    any_response: bool = False,
    estimate: Callable[[Design], Sigma] = estimate_sigma,
    penalty_weights: Any = None,
    **given: Unpack[Shared],
) -> Context:
    """Check the data and the shared arguments, and settle sigma and the randomization.

    ``auto`` is the rule's choice of randomization, ``estimate`` finds a sigma that was not given,
    and ``any_response`` and ``penalty_weights`` are as in `prepare`.
    """
    arguments = {**_SHARED, **given}
    family = family_of(arguments["family"])
    covariance = check_choice("covariance", arguments["covariance"], COVARIANCES, FROM_A_FIT)
    asked, seed = checked(arguments["randomization"]), as_seed(arguments["random_seed"])
    settings = {
        name: arguments[name] for name in ("intercept", "standardize", "missing", *DATA_ARGUMENTS)
    }
    settings["penalty_weights"] = penalty_weights
    design = prepare(X, y, family=family, any_response=any_response, **settings)
    if not design.has_rows and covariance != "parametric":
        raise ValueError(
            f"covariance={covariance!r} needs the rows of the data, and these are "
            f"{design.stands_for}. Leave covariance out, or pass X and y themselves."
        )
    earlier = _earlier_record(arguments["after"], design)
    columns = np.arange(len(design.names)) if earlier is None else earlier.selected
    if earlier is not None:  # what an earlier stage kept stays in
        design = design.keeping(np.append(design.kept, earlier.data.kept))
    columns, model = _beside_kept(design, columns)
    randomization = resolve(asked, auto or Auto(), design, span_of(design, model))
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
    stored = {k: v for k, v in given.items() if k not in ("after", "random_seed", *DATA_ARGUMENTS)}
    if "keep" in given:  # the stages of one call share a design, and may keep different columns
        stored["keep"] = [design.names[j] for j in design.keep]
    return Context(design, columns, sigma, covariance, randomization, seed, earlier, stored)
