"""The winner's curse: selecting among estimates, without the data behind them."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pm_selective import seeds
from pm_selective._keywords import explains_keywords
from pm_selective._typing import Array, Indices, Seed
from pm_selective.data import full_fit
from pm_selective.data.containers import as_index
from pm_selective.data.estimates import Estimates, Given, read_estimates
from pm_selective.data.follow_up import read_follow_up
from pm_selective.errors import UnsupportedError, check_choice, check_positive, warn
from pm_selective.events.conditioning import Conditioning, OwnRegions, SelectionRegions
from pm_selective.events.estimates import SeparableEvent
from pm_selective.events.query import Query
from pm_selective.events.record import Call, Record
from pm_selective.families.base import Family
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
_NO_LOSERS = (
    "No candidate lost. If these are only the hits of a larger scan, the intervals do not cover. "
    "Pass all the candidates, losers included; or pass std_errors and the threshold that the hits "
    "had to pass, for which the hits are enough."
)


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
    keep: Any = None,
    follow_up: Any = None,
    follow_up_std_errors: Any = None,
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
        them; other arguments with labels are matched by those. `Estimates`, or a fit that
        `Estimates.from_fit` reads, bring their own covariance and degrees of freedom.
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
    keep
        The names of estimates that do not compete and are always reported, such as a control.
        ``top`` and ``fdr`` do not count them, and a contrast in ``target`` may name them.
    follow_up, follow_up_std_errors
        New estimates of the winners and of those kept, as a Series or a mapping by name; some may
        have none. They must be independent of the first stage and of each other. Tables and
        models are then for the pooled estimates, given the selection.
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
    caveats = [] if bootstrap is None else ["the covariance comes from bootstrap replicates"]
    freedom = np.inf
    if isinstance(fit := full_fit.as_estimates(estimates), full_fit.Estimates):
        family = _checked_fit(fit, spreads, penalty)
        estimates, spreads["cov"], freedom = fit.estimate, fit.cov, family.dispersion_freedom
        caveats.append(str(family.caveat))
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
    data = replace(data, keep=_kept(keep, given))
    competing, chosen = data.competing, chosen._matched(given.in_use)
    noise = chosen._on_vector(len(data.values), 1.0, Streams(seed), "estimates")  # as z-scores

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
            cutoff = Cutoff.checked(kind, rules[kind], len(competing), two_sided, rank_by)
        else:
            cutoff = Cutoff("threshold", penalty, two_sided)
        ranking = _rank(data, cutoff, noise)
        selected = np.union1d(competing[ranking.selected], data.keep)
        signs = np.where(two_sided & (data.values[selected] < 0), -1.0, 1.0)
        signs[~np.isin(selected, data.keep)] = ranking.signs
        # These hold the competitors alone. The unit is a size of 1, in the data's units.
        details = {"cutoff": ranking.level, "sizes": ranking.sizes}
        details["size_unit"] = ranking.unit * data.std_errors[competing]
        if data.root is not None:
            is_on_scores = noise is not None and not noise.on_rows
            seen = replace(noise, draw=noise.draw[competing]) if noise and is_on_scores else noise
            queries.append(ranking.query(Span(data.root[:, competing]), seen))
        else:
            regions = _regions(data, selected, ranking, noise)
            if noise is not None and noise.distribution != "normal":
                event = SeparableEvent(data, selected, regions, signs)
                regions, queries = None, list(event.queries(noise.distribution))
    if freedom < np.inf:
        details["degrees_of_freedom"] = freedom
    if len(selected) == len(data.values):
        details["no_losers"] = True
        if kind in ("top", "fdr") or data.root is not None:
            warn(_NO_LOSERS)
    settings = {"two_sided": two_sided, "rank_by": rank_by, "randomization": randomization}
    if len(data.keep):
        settings["keep"] = [data.names[j] for j in data.keep.tolist()]
    if later := read_follow_up(follow_up, follow_up_std_errors, given, data, selected):
        _check_noise(noise, random_seed)
        data, names = (
            replace(data, follow_up=later),
            [data.names[j] for j in later.positions.tolist()],
        )
        settings["follow_up"] = pd.Series(later.values, as_index(names))
        settings["follow_up_std_errors"] = pd.Series(later.std_errors, as_index(names))
    return Selection(
        Record(
            Call("winners", spreads | rules | settings, shown=("threshold", "top", "fdr", "keep")),
            data,
            Conditioning(tuple(queries)) if regions is None else OwnRegions((), regions=regions),
            selected,
            signs,
            seed,
            penalty=penalty,
            randomization=randomization,
            caveats=tuple(caveats),
            details=details,
            signed=~np.isin(selected, data.keep) & (regions is None or not two_sided),
        )
    )


def _checked_fit(fit: full_fit.Estimates, spreads: dict[str, Any], penalty: Any) -> Family:
    """Check the arguments that go with a full fit, warn of its doubts, and return its family."""
    if given := [name for name, value in spreads.items() if value is not None]:
        raise ValueError(f"Estimates have their own covariance. Leave {given[0]} out.")
    design = fit._as_design(intercept=False, standardize=True)
    if penalty is not None and not design.likelihood.has_equal_variances:
        raise UnsupportedError(
            "penalty inverts the covariance, and that of these Estimates is a sandwich. Use "
            "pms.lasso(estimates, penalty=...), which takes their bread."
        )
    return design.family


def _kept(keep: Any, given: Given) -> Indices:
    """Return the ascending positions of the estimates that ``keep`` names."""
    if keep is None:
        return np.empty(0, dtype=np.intp)
    is_one = not pd.api.types.is_list_like(keep) or (
        isinstance(keep, tuple) and keep in given.names
    )
    positions = np.sort(given.positions(as_index([keep] if is_one else list(keep)), "keep"))
    if np.any(positions < 0):
        raise ValueError("keep names an estimate that is missing. Fill it in, or leave it out.")
    if len(positions) == given.kept.sum():
        raise ValueError("keep names every estimate, so none competes. Name only the controls.")
    return positions


def _check_noise(noise: Noise | None, random_seed: Seed) -> None:
    """Check that a follow-up can be pooled after a selection with this noise."""
    if noise is not None and noise.distribution != "normal":
        raise UnsupportedError(
            f"A follow-up can be pooled only after normal noise or none, and the noise was "
            f"{noise.distribution}. Leave follow_up out, or use it alone: it needs no adjustment."
        )
    if noise is not None and noise.source and random_seed is None:
        warn(
            "The noise was drawn anew, so this is not the selection that was followed up. Pass "
            "that one's random_seed."
        )


def _rank(data: Estimates, cutoff: Cutoff, noise: Noise | None) -> Ranking:
    z, scale = data.values / data.std_errors, 0.0 if noise is None else noise.scale
    if noise is not None:
        z += scale * (
            noise.draw if data.root is None or not noise.on_rows else data.root @ noise.draw
        )
    unit = np.ones(len(z)) if cutoff.ranked == "z" else 1.0 / data.std_errors
    competing, names = data.competing, data.names
    if len(data.keep):
        z, unit, names = z[competing], unit[competing], [names[j] for j in competing.tolist()]
    return cutoff.apply(z, unit, scale, names)


def _regions(
    data: Estimates, selected: Indices, ranking: Ranking, noise: Noise | None
) -> SelectionRegions:
    """Given the losers, each winner only has to pass the cut-off, on either side."""
    std_errors, won = data.std_errors[selected], ~np.isin(selected, data.keep)
    outside = ranking.rule.two_sided and ranking.level > 0
    bound = np.full(len(selected), 0.0 if outside else -np.inf)
    if outside or not ranking.rule.two_sided:
        bound[won] = ranking.level * ranking.unit[ranking.selected] * std_errors[won]
    lower, upper = (-bound, bound) if outside else (bound, np.full(len(bound), np.inf))
    regions = SelectionRegions(lower, upper, outside)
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
    competes = ~np.isin(np.arange(size), data.keep)
    problem = LassoProblem(np.where(competes, penalty, 0.0), 0.0, competes & (not two_sided))
    solution = problem.solve(quadratic if noise is None else noise.added_to(quadratic))
    active, query = problem.active(solution), problem.query(quadratic, solution, noise, held=True)
    return active, np.sign(solution.coefficients[active]), query
