"""The winner's curse: selecting among estimates, without the data behind them."""

from dataclasses import replace
from typing import Any

import numpy as np

from pm_selective import seeds
from pm_selective._keywords import explains_keywords
from pm_selective._typing import Array, Indices, Seed
from pm_selective.data.estimates import Estimates, read_estimates
from pm_selective.errors import UnsupportedError, check_choice, check_positive, warn
from pm_selective.events.conditioning import Conditioning, OwnRegions, SelectionRegions
from pm_selective.events.estimates import SeparableEvent
from pm_selective.events.query import Query
from pm_selective.events.record import Call, Record
from pm_selective.fitting.quadratic import Quadratic
from pm_selective.numerics import linear
from pm_selective.numerics.linear import Span
from pm_selective.randomization.base import Randomization
from pm_selective.randomization.choice import UNRANDOMIZED
from pm_selective.randomization.gradient import GradientNoise
from pm_selective.randomization.noise import Noise
from pm_selective.randomization.response import ResponseNoise
from pm_selective.rules._core.lasso_problem import LassoProblem
from pm_selective.rules._core.thresholding import Cutoff, Ranking, the_one_given
from pm_selective.seeds import Streams, as_seed
from pm_selective.selection import Selection

# The l1 penalty inverts the covariance, which takes this many replicates to an estimate.
_REPLICATES_TO_INVERT = 10


@explains_keywords
def winners(
    estimates: Any,
    *,
    std_errors: Any = None,
    cov: Any = None,
    bootstrap: Any = None,
    threshold: float | None = None,
    top: int | None = None,
    fdr: float | None = None,
    penalty: float | None = None,
    two_sided: bool = True,
    rank_by: str = "z",
    randomization: ResponseNoise | GradientNoise | None = None,
    missing: str = "raise",
    random_seed: Seed = None,
) -> Selection:
    """Select the most significant of many normal estimates, and correct for having done so.

    Pass one of ``std_errors``, ``cov`` and ``bootstrap``, and one of ``threshold``, ``top``,
    ``fdr`` and ``penalty``. Below, z is an estimate, plus any noise, over its standard error.

    Parameters
    ----------
    estimates
        All the candidates, losers included. The index of a Series, or the keys of a mapping, name
        them; other arguments with labels are matched by those.
    std_errors
        For independent estimates: one each, or one number for all. No matrix is formed.
    cov
        Their covariance matrix. It may be singular, except with ``penalty``.
    bootstrap
        Replicates of the estimates, one a row, which give the covariance. It needs at least 20,
        and more than there are estimates.
    threshold
        Keep those with ``|z|`` above it. It is no p-value: 5e-8 corresponds to 5.45.
    top
        Keep this many, with the largest ``|z|``.
    fdr
        Keep what Benjamini-Hochberg rejects at this rate. Its p-values allow for the noise.
    penalty
        Keep the support of the b that minimises ``(z - b)'R⁻¹(z - b)/2 + penalty·Σ|b_j|``, for the
        correlation matrix R. For independent estimates it is a threshold. The target "full" is
        then the winners' own parameters, and "selected" their generalized least-squares fit with
        the losers' taken as 0. Under the other rules both are the winners' own.
    two_sided
        False puts z in place of ``|z|``, so that large positive estimates win.
    rank_by
        "z", or "estimate" for ``top`` and ``threshold`` to compare the estimates themselves, as
        when the arm with the best result is picked. Match it to how the choice was made.
    randomization
        None, for results that were picked already. `ResponseNoise` adds noise of covariance
        ``γ²·cov``; with ``bootstrap`` and ``penalty`` that is γ times the deviation of a random
        replicate. `GradientNoise` adds independent noise of variance γ² to each z; with
        ``penalty``, to the gradient, as in `lasso`. A ``draw`` has one entry an estimate.
    missing
        "raise", or "drop" to leave out the estimates whose value or spread is missing, and then
        the incomplete replicates.
    random_seed
        For the randomization.

    Returns
    -------
    Selection

    Examples
    --------
    >>> selection = winners([0.3, 2.4, -1.1, -3.9], std_errors=1.0, threshold=1.96)
    >>> selection.selected
    [1, 3]
    """
    spreads = {"std_errors": std_errors, "cov": cov, "bootstrap": bootstrap}
    rules = {"threshold": threshold, "top": top, "fdr": fdr, "penalty": penalty}
    source, kind = the_one_given(**spreads), the_one_given(**rules)
    if not isinstance(two_sided, bool | np.bool_):
        raise ValueError(f"two_sided must be True or False, got {two_sided!r}.")
    chosen = randomization if randomization is not None else UNRANDOMIZED
    if not isinstance(chosen, Randomization) or chosen._splits_rows:
        raise UnsupportedError(
            "randomization must be None, pms.ResponseNoise(0.8) or pms.GradientNoise(0.8), as "
            f"estimates have no rows to split; got {randomization!r}."
        )
    if penalty is not None:
        penalty = check_positive("penalty", penalty, cure="It is on the scale of z, as in 1.96.")
    if check_choice("rank_by", rank_by, ("z", "estimate")) != "z" and kind in ("fdr", "penalty"):
        raise ValueError(
            f'{kind} works on z, so it takes no rank_by="estimate". Leave that out, or pass top or '
            "threshold."
        )
    check_choice("missing", missing, ("raise", "drop"))
    seed, two_sided = as_seed(random_seed), bool(two_sided)
    data, spreads[source], given = read_estimates(estimates, source, spreads[source], missing)
    chosen = chosen._matched(given.in_use)
    noise = chosen._on_vector(len(data.values), 1.0, Streams(seed), "estimates")  # as z-scores
    caveats = [] if bootstrap is None else ["the covariance comes from bootstrap replicates"]

    regions, queries, details = None, list[Query](), {}
    if penalty is not None and data.root is not None:
        whitening = _whitening(data.root, spreads["bootstrap"])
        if bootstrap is not None and noise is not None and noise.on_rows and noise.source:
            deviations = (spreads[source] - spreads[source].mean(axis=0)) / data.std_errors
            noise = replace(
                noise, draw=whitening.matrix @ Streams(seed).rng(seeds.REPLICATE).choice(deviations)
            )
            caveats.append("a replicate is treated as normal noise")
        selected, signs, query = _penalized(data, whitening, penalty, two_sided, noise)
        queries.append(query)
    else:
        if penalty is None:
            cutoff = Cutoff.checked(kind, rules[kind], len(data.values), two_sided, rank_by)
        else:
            cutoff = Cutoff("threshold", penalty, two_sided)
        ranking = _rank(data, cutoff, noise)
        selected, signs = ranking.selected, ranking.signs
        details = {"cutoff": ranking.level, "sizes": ranking.sizes}
        details["size_unit"] = ranking.unit * data.std_errors  # a size of 1, in the data's units
        if data.root is not None:
            queries.append(ranking.query(Span(data.root), noise))
        else:
            regions = _regions(data, ranking, noise)
            if noise is not None and noise.distribution != "normal":
                event = SeparableEvent(data, selected, regions, signs)
                regions, queries = None, [event.query(noise.distribution)]
    settings = {"two_sided": two_sided, "rank_by": rank_by, "randomization": randomization}
    return Selection(
        Record(
            Call("winners", spreads | rules | settings, shown=("threshold", "top", "fdr")),
            data,
            Conditioning(tuple(queries)) if regions is None else OwnRegions((), regions=regions),
            selected,
            signs,
            seed,
            penalty=penalty,
            randomization=randomization,
            caveats=tuple(caveats),
            details=details,
            signed=np.full(len(selected), regions is None or not two_sided),
        )
    )


def _rank(data: Estimates, cutoff: Cutoff, noise: Noise | None) -> Ranking:
    z, scale = data.values / data.std_errors, 0.0 if noise is None else noise.scale
    if noise is not None:
        z += scale * (
            noise.draw if data.root is None or not noise.on_rows else data.root @ noise.draw
        )
    unit = np.ones(len(z)) if cutoff.ranked == "z" else 1.0 / data.std_errors
    return cutoff.apply(z, unit, scale, data.names)


def _regions(data: Estimates, ranking: Ranking, noise: Noise | None) -> SelectionRegions:
    """Given the losers, each winner only has to pass the cut-off, on either side."""
    selected = ranking.selected
    std_errors = data.std_errors[selected]
    bound = ranking.level * ranking.unit[selected] * std_errors
    if ranking.rule.two_sided and ranking.level > 0:
        regions = SelectionRegions(-bound, bound, True)
    else:
        lower = np.full(len(bound), -np.inf) if ranking.rule.two_sided else bound
        regions = SelectionRegions(lower, np.full(len(bound), np.inf), False)
    if noise is None:
        return regions
    return replace(regions, noise_scale=noise.scale * std_errors, noise_draw=noise.draw[selected])


def _whitening(root: Array, replicates: Array | None) -> Span:
    """Return ``R^(-1/2)``, the design of the lasso that the l1 penalty amounts to."""
    if linear.cholesky(root @ root, 1e-9) is None:
        raise ValueError(
            "penalty needs the inverse of the covariance, which is singular: some estimates are "
            "linear combinations of others. Leave those out, or use threshold, top or fdr."
        )
    if replicates is not None and len(replicates) < _REPLICATES_TO_INVERT * len(root):
        warn(
            f"penalty inverts the covariance of {len(root)} estimates, and {len(replicates)} "
            "bootstrap replicates are few for that: intervals will be too short. Draw at least "
            f"{_REPLICATES_TO_INVERT * len(root)}."
        )
    return Span(linear.inverse(root))


def _penalized(
    data: Estimates, whitening: Span, penalty: float, two_sided: bool, noise: Noise | None
) -> tuple[Indices, Array, Query]:
    """Run the lasso of Panigrahi, Fry and Taylor (2024, section 4.5) on the z-scores."""
    quadratic = Quadratic(whitening, whitening.matrix @ (data.values / data.std_errors))
    if noise is not None and not noise.on_rows:
        noise = replace(noise, scale=noise.scale * float(np.sqrt(np.mean(whitening.norms**2))))
    size = len(data.values)
    problem = LassoProblem(np.full(size, penalty), 0.0, np.full(size, not two_sided))
    solution = problem.solve(quadratic if noise is None else noise.added_to(quadratic))
    active, query = problem.active(solution), problem.query(quadratic, solution, noise, held=True)
    return active, np.sign(solution.coefficients[active]), query
