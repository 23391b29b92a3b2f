"""What every regression rule does before and after it selects: the shared arguments."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.data.prepare import prepare
from pm_selective.data.row_arguments import ROW_ARGUMENTS
from pm_selective.data.sigma import check_sigma, estimate_sigma
from pm_selective.errors import check_choice, check_positive
from pm_selective.events.query import Query
from pm_selective.events.record import Call, Record
from pm_selective.events.targets.refit import Refit
from pm_selective.families import family_of
from pm_selective.numerics.linear import Span
from pm_selective.randomization.base import Randomization
from pm_selective.randomization.choice import ANY_SCORE, UNRANDOMIZED, checked, resolve
from pm_selective.randomization.noise import Noise
from pm_selective.rules._core.diagnostics import check_dispersion, check_errors, check_split
from pm_selective.rules._core.pilot import pilot_fit, score_root, with_dispersion
from pm_selective.rules._core.same_model import (
    Model,
    check_same_data,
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


@dataclass(frozen=True, eq=False)
class Context:
    """Checked data and settings for one rule.

    Attributes
    ----------
    columns
        The positions in the design of the columns that the rule may choose from: all, or what
        ``earlier`` kept. The rule works with positions among these.
    sigma
        The noise level; outside the Gaussian family, the response's under the null fit.
    arguments
        The shared arguments as they were given, for the `Call`; those with a value for each row
        are part of the design.
    """

    design: Design
    columns: Indices
    sigma: float
    sigma_source: str
    covariance: str
    seed: int
    earlier: Record | None
    arguments: dict[str, Any]

    @cached_property
    def span(self) -> Span:
        """The columns that the rule may choose from."""
        return self.design.span if self.earlier is None else Span(self.design.X[:, self.columns])

    @property
    def streams(self) -> Streams:
        """The random numbers of this stage alone."""
        return Streams(self.seed, 0 if self.earlier is None else len(self.earlier.queries))

    @property
    def dispersion(self) -> float:
        """What multiplies the likelihood's information to give the scores' covariance."""
        return self.sigma**2 if self.design.family.is_linear else self.design.family.dispersion

    @cached_property
    def _pilot(self) -> Refit:
        return pilot_fit(self.design)[1]

    @property
    def residuals(self) -> Array:
        """Of a fit that precedes selection, with each row or cluster left out."""
        residuals = self._pilot.left_out
        if not residuals @ residuals > 1e-20 * (self.design.y @ self.design.y):
            raise ValueError(
                "There are no residuals: the features fit the response exactly. Remove the "
                "columns that the response was computed from."
            )
        return residuals

    @cached_property
    def _score_root(self) -> tuple[float, Span]:
        """A factor and a matrix, whose product's cross-products are the scores' covariance."""
        design, X = self.design, self.span.matrix
        weighted = design.weights is not None and self.covariance != "parametric"
        if X.size and (design.clusters is not None or weighted):
            return 1.0, score_root(self._pilot, X)
        if design.family.is_linear or (design.offset is None and not design.family.has_times):
            return self.sigma, self.span
        information = design.likelihood.information(design.likelihood.null_fitted)
        return self.dispersion**0.5, Span(information.root_times(information.centred(X)[0]))

    @property
    def score_errors(self) -> Array:
        """The standard deviation of each column's score."""
        factor, root = self._score_root
        return factor * root.norms

    @property
    def expected_max_score(self) -> float:
        """The expected largest absolute score of pure noise."""
        factor, root = self._score_root
        return factor * root.expected_max_score if len(self.columns) else 0.0

    @property
    def spread(self) -> float:
        """The ``sigma`` with which independent rows would give the scores their mean variance."""
        factor, root = self._score_root
        if root is self.span or not len(self.columns):
            return self.sigma
        return factor * float(np.linalg.norm(root.norms) / np.linalg.norm(self.span.norms))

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


def _share_noise(first: Noise, second: Noise) -> bool:
    if first.source and first.source == second.source:
        return True
    if first.seen_rows is not None and second.seen_rows is not None:
        # Independent splits overlap by chance alone; allow six standard deviations of that.
        n, a, b = len(first.draw), len(first.seen_rows), len(second.seen_rows)
        overlap = len(np.intersect1d(first.seen_rows, second.seen_rows))
        variance = a * b * (n - a) * (n - b) / (n * n * (n - 1))
        same = np.array_equal(first.seen_rows, second.seen_rows)
        return same or (overlap - a * b / n) ** 2 > 36 * variance
    sizes = [np.unique(np.abs(noise.draw)) for noise in (first, second)]
    return 2 * len(np.intersect1d(sizes[0], sizes[1])) > min(map(len, sizes)) > 0


def require_independent(first: tuple[Query, ...], second: tuple[Query, ...]) -> None:
    """Refuse two sets of queries that share a draw."""
    for one in first:
        for other in second:
            if one.noise and other.noise and _share_noise(one.noise, other.noise):
                raise ValueError(
                    "Two looks share a draw of their noise, or their split of the rows, and each "
                    "needs its own. Give them different values of random_seed, draw or rows."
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


def _noise_level(design: Design, sigma: float | None, earlier: Record | None) -> tuple[float, str]:
    if not design.family.is_linear:
        if sigma is not None:
            raise ValueError(f"sigma has no meaning for the {design.family} family. Leave it out.")
        variance = design.family.dispersion * design.likelihood.null_variance
        return float(np.sqrt(variance)), "the null fit"
    if sigma is not None:
        return check_positive("sigma", sigma, cure="Leave it out to have it estimated."), "given"
    if earlier is not None and earlier.sigma is not None:
        return earlier.sigma, earlier.sigma_source
    return estimate_sigma(design)


def shared(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Of a rule's ``locals()``, the arguments that `begin` takes."""
    return {name: arguments[name] for name in _SHARED if name in arguments}


def begin(X: Any, y: Any, any_response: bool = False, /, **given: Any) -> Context:
    """Check the data, and those of the shared arguments that the rule has.

    ``any_response`` is as in `prepare`.
    """
    arguments = _SHARED | given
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
    if design.family.has_dispersion:
        design = with_dispersion(design)
    context = Context(
        design,
        np.arange(len(design.names)) if earlier is None else earlier.selected,
        *_noise_level(design, arguments["sigma"], earlier),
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
