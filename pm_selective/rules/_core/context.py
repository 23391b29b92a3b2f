"""What every regression rule does before and after it looks: the shared arguments."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pm_selective._typing import Array, Indices, Seed
from pm_selective.data.design import Design
from pm_selective.data.prepare import prepare
from pm_selective.data.sigma import check_sigma, estimate_sigma
from pm_selective.errors import check_choice, check_positive
from pm_selective.events.query import Noise, Query
from pm_selective.events.record import Call, Record
from pm_selective.numerics.linear import Span
from pm_selective.randomization.noise import GradientNoise, ResponseNoise
from pm_selective.randomization.split import Split
from pm_selective.rules._core.diagnostics import check_errors
from pm_selective.seeds import as_seed, stream
from pm_selective.selection import Selection

Randomization = ResponseNoise | GradientNoise | Split | str | None

FAMILIES = ("gaussian", "binomial", "poisson")
COVARIANCES = ("parametric", "sandwich", "bootstrap")
_MEAN_AT_ZERO = {"gaussian": 0.0, "binomial": 0.5, "poisson": 1.0}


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
        The shared arguments as they were given, for the `Call`.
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

    @cached_property
    def null_residual(self) -> Array:
        """The response less its mean under the model without columns."""
        design = self.design
        return design.y if design.intercept else design.y - _MEAN_AT_ZERO[design.family]

    def _position(self, purpose: int) -> tuple[int, int]:
        return (0 if self.earlier is None else len(self.earlier.queries), purpose)

    def rng(self, purpose: int = 0) -> np.random.Generator:
        """Random numbers of this look alone; independent for each purpose."""
        return stream(self.seed, *self._position(purpose))

    def source(self, purpose: int = 0) -> str:
        """The name of that stream, for `Noise.source`."""
        return "/".join(map(str, (self.seed, *self._position(purpose))))

    def randomization(self, *, needs_full_rank: bool = False) -> Any:
        """The randomization, with "auto" resolved.

        ``needs_full_rank`` says that noise on the response gives this rule a box only if the
        columns are independent.
        """
        given = self.arguments["randomization"]
        if not isinstance(given, str):
            return given
        if self.design.family != "gaussian" or (needs_full_rank and not self.span.has_full_rank):
            return GradientNoise()
        return ResponseNoise()

    def finish(
        self,
        rule: str,
        arguments: dict[str, Any],
        queries: list[Query],
        selected: Indices,
        signs: Array,
        *,
        caveats: tuple[str, ...] = (),
        **fields: Any,
    ) -> Selection:
        """The selection. ``arguments`` are the rule's own; ``fields`` go to the `Record`."""
        earlier, order = self.earlier, np.argsort(selected)
        if earlier is not None:
            require_independent(earlier.queries, tuple(queries))
            queries, caveats = [*earlier.queries, *queries], (*earlier.caveats, *caveats)
        if len(selected) and self.design.family == "gaussian" and self.covariance == "parametric":
            # An earlier look has warned of its sigma, and `holdout` is the cure itself.
            if self.sigma_source != "given" and earlier is None and rule != "holdout":
                check_sigma(self.design)
            check_errors(self.design, self.columns[selected[order]])
        return Selection(
            Record(
                Call(rule, self.arguments | arguments, None if earlier is None else earlier.call),
                self.design,
                tuple(queries),
                self.columns[selected[order]],
                np.asarray(signs, dtype=float)[order],
                self.seed,
                sigma=self.sigma,
                sigma_source=self.sigma_source,
                covariance=self.covariance,
                caveats=tuple(dict.fromkeys(caveats)),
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
    if not design.same_data(earlier.data):
        raise ValueError(
            "after= holds a selection made on other data. Pass the same X, with all its columns, "
            "and the same y, family and missing."
        )
    if earlier.regions is not None:
        raise ValueError('A selection with condition_on="variable" cannot be followed by another.')
    return earlier


def _noise_level(design: Design, sigma: float | None, earlier: Record | None) -> tuple[float, str]:
    if design.family != "gaussian":
        if sigma is not None:
            raise ValueError(f"sigma has no meaning for the {design.family} family. Leave it out.")
        mean = design.response.mean() if design.intercept else _MEAN_AT_ZERO[design.family]
        variance = mean * (1 - mean) if design.family == "binomial" else mean
        return float(np.sqrt(variance)), "the null fit"
    if sigma is not None:
        return check_positive("sigma", sigma, cure="Leave it out to have it estimated."), "given"
    if earlier is not None and earlier.sigma is not None:
        return earlier.sigma, earlier.sigma_source
    return estimate_sigma(design)


def begin(
    X: Any,
    y: Any,
    *,
    family: str = "gaussian",
    randomization: Randomization = "auto",
    sigma: float | None = None,
    covariance: str = "parametric",
    intercept: bool = True,
    standardize: bool = True,
    missing: str = "raise",
    after: Selection | None = None,
    random_seed: Seed = None,
    without: tuple[str, ...] = (),
) -> Context:
    """Check the shared arguments and the data. ``without`` names those that the rule lacks."""
    check_choice("family", family, FAMILIES)
    check_choice("covariance", covariance, COVARIANCES)
    is_auto = isinstance(randomization, str) and randomization == "auto"
    if not (is_auto or isinstance(randomization, ResponseNoise | GradientNoise | Split | None)):
        raise ValueError(
            'randomization must be "auto", None, or an instance such as pms.ResponseNoise(0.8), '
            f"pms.GradientNoise(0.8) or pms.Split(0.8); got {randomization!r}."
        )
    if family != "gaussian" and isinstance(randomization, ResponseNoise):
        raise ValueError(
            f"ResponseNoise adds normal noise to y, which a {family} response cannot take. Use "
            "GradientNoise or Split."
        )
    seed = as_seed(random_seed)
    settings = {"intercept": intercept, "standardize": standardize, "missing": missing}
    design = prepare(X, y, family=family, **settings)  # type: ignore[arg-type]
    if not design.has_rows and (covariance != "parametric" or isinstance(randomization, Split)):
        needs = "Split" if covariance == "parametric" else f"covariance={covariance!r}"
        raise ValueError(
            f"{needs} needs the rows of the data, and these are sufficient statistics."
        )
    earlier = _earlier_record(after, design)
    arguments = settings | {
        "family": family,
        "randomization": randomization,
        "sigma": sigma,
        "covariance": covariance,
    }
    return Context(
        design,
        np.arange(len(design.names)) if earlier is None else earlier.selected,
        *_noise_level(design, sigma, earlier),
        covariance,
        seed,
        earlier,
        {name: value for name, value in arguments.items() if name not in without},
    )
