"""One test for each selected group: that it adds nothing to the fit on the others.

Without noise these are the truncated chi and F tests of Loftus and Taylor (2015). With noise,
the test holds the direction of the group's noisy estimate, and its length modulo a spacing. Under
the null that length has a chi density on the lattice points at which the rule repeats its outcome,
and given it the statistic is noncentral chi.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats

from pm_selective._typing import Indices
from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError, check_choice, quoted, warn
from pm_selective.events.groups import Arc, GroupRule, SelectedGroups
from pm_selective.events.line_search import Search, grid
from pm_selective.events.record import Record
from pm_selective.events.targets.refit import fit
from pm_selective.events.targets.target import Target
from pm_selective.fitting.refit import Refit, independent_columns, span_of
from pm_selective.inference.table import labels
from pm_selective.numerics import radial
from pm_selective.randomization.noise import Noise

# The lattice reaches this many standard deviations beyond the statistic. It has at most this many
# points to either side: leaving out the lowest can only raise a p-value that is tiny anyway.
_REACH, _MOST_POINTS = 8.0, 250


class _Group(NamedTuple):
    """A group's coefficients, as a target with the identity for covariance, and their model."""

    target: Target
    model: Indices

    @property
    def df(self) -> int:
        return len(self.target.estimate)

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.target.estimate))


def group_tests(record: Record, method: str) -> pd.DataFrame:
    """Make the table of `Selection.group_tests`."""
    check_choice("method", method, ("auto", "exact", "holdout", "naive"))
    groups: SelectedGroups | None = record.details.get("groups")
    if groups is None:
        raise UnsupportedError(
            "group_tests needs a selection whose last stage chose groups: group_lasso, or stepwise "
            "with groups=. After another rule, joint_test tests several coefficients at once."
        )
    rule, design, unseen = groups.rule, record.data, record.unseen_rows
    if method == "auto":
        method = "holdout" if rule is None else "exact"
    noises = [query.noise for query in record.queries]
    if method == "exact" and rule is None:
        raise UnsupportedError('After a Split or an earlier stage, use the method "holdout".')
    if method == "holdout" and any(
        each is None or each.distribution != "normal" for each in noises
    ):
        raise UnsupportedError('"holdout" needs a split or normal noise at every stage.')
    if method == "holdout" and unseen is not None:
        design = design.on(unseen)
    # Without noise an F test needs no sigma. Noise has a variance of its own, and so breaks that.
    is_f = record.has_estimated_sigma and record.covariance == "parametric" and method != "holdout"
    is_f &= method == "naive" or noises[-1] is None

    rows = []
    for group in _groups(record, design, groups):
        if group is None:
            rows.append((0.0, 0, 1.0))
        elif is_f:
            rows.append(_f_test(design, group, rule if method == "exact" else None))
        elif method == "exact" and rule is not None:
            freedom = record.degrees_of_freedom
            rows.append(_chi_test(group, rule.search(), noises[-1], freedom))
        else:
            rows.append(_wald_test(record, group, design, held_out=method == "holdout"))
    table = pd.DataFrame(rows, labels(groups.labels), ["statistic", "df", "p_value"])
    table = table.astype({"statistic": float, "df": int, "p_value": float}).rename_axis("group")
    table.attrs.update(method=method, test="F" if is_f else "chi")
    return table


def _groups(record: Record, design: Design, groups: SelectedGroups) -> Iterator[_Group | None]:
    """Yield each group, reduced to the rank that it adds to the others, or None if that is 0."""
    selected, whole = record.selected, None
    if len(selected) and span_of(design, selected).has_full_rank:
        whole = fit(record, design, selected, np.arange(len(selected)))
    for members in groups.members:
        model = selected
        if whole is None:
            model = np.append(np.setdiff1d(selected, members), members)
            model = model[independent_columns(span_of(design, model))]
        own = np.flatnonzero(np.isin(model, members))
        if not len(own):
            yield None
            continue
        target = whole or fit(record, design, model, own)
        rows = np.eye(len(model))[own] if whole else np.eye(len(own))
        kept = target.combined(rows, tuple(own)).supported
        if len(kept) < len(own):
            names = quoted([design.names[j] for j in model[np.delete(own, kept)]])
            warn(
                f"The variance of {names} cannot be estimated, as for a level seen once, so their "
                "group is tested without them. Pool rare levels."
            )
        if not len(kept):
            yield None
            continue
        if design.clusters is not None and len(kept) >= design.n_units:
            raise ValueError(
                f"A group of {len(kept)} coefficients cannot be tested with {design.n_units} "
                "clusters. Pool its levels, or use summary."
            )
        rows = rows[kept]
        rows = linalg.solve_triangular(
            np.linalg.cholesky(rows @ target.cov @ rows.T), rows, lower=True
        )
        yield _Group(target.combined(rows, tuple(own[kept])), model)


def _f_test(design: Design, group: _Group, rule: GroupRule | None) -> tuple[float, int, float]:
    spare = design.room - len(group.model)
    if spare < 1:
        raise ValueError(
            "The selected groups leave no residuals for an F test. Select fewer, or pass sigma."
        )
    part = group.target.covariation @ group.target.estimate
    arc = Arc(part, Refit.of(design, group.model).residual, spare)
    pieces = np.array([[0.0, np.pi / 2]])
    if rule is not None and arc.angle > 0:
        pieces = rule.on_arc(arc)
    statistic = float(np.tan(arc.angle) ** 2 * spare / group.df)
    return statistic, group.df, radial.truncated_f(arc.angle, group.df, spare, pieces)


def _chi_test(
    group: _Group, search: Search, noise: Noise | None, freedom: float
) -> tuple[float, int, float]:
    target, length, df = group.target, group.length, group.df
    if noise is not None:
        return length, df, _noisy_p_value(group, search, noise, freedom)
    if length < 1e-8:
        return length, df, 1.0
    steps = grid(None)
    steps = np.append(-length * (1 - 1e-6), steps[steps > -length * (1 - 1e-6)])
    line = target.covariation @ target.estimate[:, None] / length
    pieces = np.maximum(length + search.intervals(line, steps)[0], 0.0)

    def p_value(sigma: float) -> float:
        return radial.truncated_chi(length / sigma, df, pieces / sigma)

    return length, df, radial.over_variance(p_value, length, freedom)


def _noisy_p_value(group: _Group, search: Search, noise: Noise, freedom: float) -> float:
    """Compute the p-value with noise, in the axes along which the noise is independent."""
    whitened = noise.standardize(group.target.covariation)
    precisions, axes = np.linalg.eigh(whitened.T @ whitened)
    estimate, variances = group.target.estimate @ axes, 1.0 / precisions
    noisy = estimate + variances * (noise.draw @ whitened @ axes)
    radius = float(np.sqrt(np.sum(noisy**2 / (1.0 + variances))))
    direction = noisy / radius

    spacing = float(np.clip(np.sqrt(variances.min()), 0.05, 0.5))
    tails = 1.0 + 4.0 / np.sqrt(freedom)
    highest = max(radius, group.length, np.sqrt(group.df)) + _REACH * tails
    below, above = np.minimum([radius / spacing, (highest - radius) / spacing], _MOST_POINTS)
    steps = spacing * np.arange(1 - np.ceil(below), np.ceil(above) + 1)
    line = group.target.covariation @ axes @ direction[:, None]
    radii = radius + steps[search.repeats(line, [steps])[0]]

    def p_value(sigma: float) -> float:
        return radial.noisy_chi(estimate / sigma, direction, radii / sigma, variances / sigma**2)

    return radial.over_variance(p_value, group.length, freedom)


def _wald_test(
    record: Record, group: _Group, design: Design, *, held_out: bool
) -> tuple[float, int, float]:
    target, df = group.target, group.df
    estimate, cov = target.estimate.copy(), np.eye(df)
    for query in record.queries if held_out and design is record.data else ():
        assert query.noise is not None
        whitened = query.whitened_covariance(target)
        estimate -= query.noise.draw @ whitened
        cov += whitened.T @ whitened
    square = float(estimate @ np.linalg.solve(cov, estimate))
    own = target.degrees_of_freedom
    freedom = own if own < np.inf else record.degrees_of_freedom
    if freedom == np.inf:
        return square**0.5, df, float(stats.chi2.sf(square, df))
    # From clusters the whole covariance is estimated, not one factor of it: Hotelling's test.
    spare = freedom if design.clusters is None else freedom - df + 1
    return square**0.5, df, float(stats.f.sf(square * spare / (freedom * df), df, spare))
