"""A rule of the user's own, whose event is a set of linear inequalities in the response."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like
from scipy import sparse

from pm_selective._keywords import explains_keywords
from pm_selective._typing import Array, RowValues, Seed
from pm_selective.data.containers import axis_labels, refuse_other_order
from pm_selective.data.estimates import read_estimates
from pm_selective.data.prepare import with_data
from pm_selective.errors import UnsupportedError, quoted
from pm_selective.events.conditioning import Conditioning
from pm_selective.events.query import Query, Slack, no_variables
from pm_selective.events.record import Call, Record
from pm_selective.numerics.linear import Span
from pm_selective.randomization.base import Randomization
from pm_selective.randomization.choice import UNRANDOMIZED, Auto, RandomizationArgument, checked
from pm_selective.randomization.response import ResponseNoise
from pm_selective.rules._core.context import begin
from pm_selective.rules._core.randomized_data import randomize
from pm_selective.seeds import Streams, as_seed
from pm_selective.selection import Selection


def _inequalities(
    A: Any, b: Any, response: Array, labels: pd.Index, noisy: bool
) -> tuple[Array, Slack]:
    """The rows of A that say something, and their values and bounds; checked against the data."""
    *_, constraints, entries = None, None, *axis_labels(A)
    refuse_other_order(entries, labels, "A's columns")
    refuse_other_order(next(iter(axis_labels(b)), None), constraints, "b")
    try:
        matrix = np.atleast_2d(np.array(A.toarray() if sparse.issparse(A) else A, dtype=float))
        bounds = np.array(np.broadcast_to(np.asarray(b, dtype=float), matrix.shape[:1]))
    except (TypeError, ValueError):
        raise ValueError(
            "A must be a matrix of numbers, and b one number or one for each of its rows."
        ) from None
    if matrix.shape[1:] != response.shape:
        raise ValueError(
            f"A must have one row for each constraint and one column for each of the "
            f"{len(response)} entries of y; got shape {matrix.shape}."
        )
    if not np.all(np.isfinite(matrix)) or np.any(np.isnan(bounds)):
        raise ValueError("A or b holds NaN, or A holds infinity. Give finite numbers.")
    values = matrix @ response
    broken = np.flatnonzero(values - bounds > 1e-12 * (np.abs(matrix) @ np.abs(response)))
    if len(broken):
        raise ValueError(
            f"The data do not satisfy A @ y <= b in rows {quoted(broken.tolist())}, by up to "
            f"{np.max(values - bounds):.3g}. The constraints must describe the outcome that you "
            f"observed, on {'y + γσ·draw' if noisy else 'y'} in its own units."
        )
    keep = np.any(matrix != 0, axis=1) & np.isfinite(bounds)
    if not keep.any():
        raise ValueError("A and b constrain nothing. Give at least one row that does.")
    values, bounds = np.minimum(values, bounds)[keep], bounds[keep]
    slack = Slack(np.arange(len(values)), values, np.full(len(values), -np.inf), bounds, held=False)
    return matrix[keep], slack


def _check_noise(chosen: Randomization, past: bool, has_scale: bool) -> None:
    if not (chosen is UNRANDOMIZED or chosen._on_response):
        raise UnsupportedError(
            "The constraints are on y, so randomization must be ResponseNoise or None."
        )
    if past and chosen._on_response and not (chosen._replays and has_scale):
        raise ValueError(
            "A past query has used its noise already: pass ResponseNoise(fraction, draw=z) "
            "and the sigma that scaled it. To have the noise drawn, pass a rule instead of A and b."
        )


def _returned(returned: Any) -> tuple[Any, Any, Any]:
    if not (isinstance(returned, tuple) and len(returned) == 3):
        raise ValueError(f"rule must return (selected, A, b), got {returned!r:.60}.")
    return returned


@explains_keywords
def polyhedral(
    X: Any = None,
    y: Any = None,
    A: Any = None,
    b: Any = None,
    *,
    data: Any = None,
    selected: Any = None,
    rule: Callable[..., tuple[Any, Any, Any]] | None = None,
    cov: Any = None,
    sample_weight: RowValues = None,
    offset: RowValues = None,
    clusters: RowValues = None,
    randomization: RandomizationArgument = "auto",
    sigma: float | None = None,
    covariance: str = "parametric",
    intercept: bool = True,
    after: Selection | None = None,
    random_seed: Seed = None,
) -> Selection:
    """Account for having looked at some features because ``A @ y <= b``.

    Give either ``A``, ``b`` and ``selected``, for a past query, or a ``rule`` that makes
    the query and returns them. Every response that meets the constraints must lead to the same
    selection and the same constraints; only that the observed one meets them can be checked.

    Parameters
    ----------
    X, y, data
        As in `lasso`.
    A, b
        One row of ``A`` and one entry of ``b`` for each constraint on ``y``, in its own units.
        There may be more constraints than rows of data. With noise, the method "exact" always
        applies; the other methods need the rows of ``A`` to be linearly independent.
    selected
        The columns to report; by default all.
    rule
        A function of ``X``, as a DataFrame, and the noisy response, as an array, that returns
        ``(selected, A, b)``.
    cov
        For a bare normal vector, its covariance. ``X`` is then that vector, ``y`` is left out, the
        constraints are ``A @ X <= b``, and ``selected`` names entries. A rule gets the noisy
        vector alone, as a Series. Pass contrasts as the ``target`` of the table.
    sample_weight, offset, clusters
        As in `lasso`. Each row's noise is divided by the root of its weight.
    randomization
        None or `ResponseNoise`. "auto" is ``ResponseNoise(0.8)`` for a rule, and None for a past
        query. If that query had noise, give its ``draw`` and ``sigma``.
    sigma, covariance, intercept, after, random_seed
        As in `lasso`.

    Returns
    -------
    Selection
        Its signs are those of least squares on the response that was looked at.
    """
    X, y = with_data(X, y, data)
    past = rule is None
    if not (past or callable(rule)):
        raise TypeError(f"rule must be a function (X, y) -> (selected, A, b), got {rule!r:.60}.")
    if cov is not None:
        rows = {"y": y, "sample_weight": sample_weight, "offset": offset, "clusters": clusters}
        _refuse_regression_arguments(covariance, **rows, sigma=sigma, after=after)
    given = [part is not None for part in (A, b, selected)]
    if not all(given[:2]) if past else any(given):
        raise ValueError("Give either A and b, with selected, or a rule that returns all three.")
    arguments = {"A": A, "b": b, "selected": selected, "rule": rule}
    if cov is not None:
        return _of_vector(X, cov, randomization, as_seed(random_seed), **arguments)
    context = begin(
        X,
        y,
        Auto([UNRANDOMIZED if past else ResponseNoise()]),
        any_response=sigma is not None,
        sample_weight=sample_weight,
        offset=offset,
        clusters=clusters,
        randomization=randomization,
        sigma=sigma,
        covariance=covariance,
        intercept=intercept,
        after=after,
        random_seed=random_seed,
    )
    chosen = context.randomization
    _check_noise(chosen, past, sigma is not None)
    if (
        past
        and chosen._on_response
        and (chosen._needs_sandwich or context.quadratic.spread != context.sigma)
    ):
        raise ValueError(
            "Under ResidualNoise, with clusters, or with weights under a sandwich, the noise is "
            "scaled by residuals and not by sigma, so noise that you added cannot be replayed. "
            "Pass a rule instead of A and b, to have the noise drawn."
        )
    design, randomized = context.design, randomize(context)
    offered, noise = design.frame(context.columns), randomized.noise()
    response = design.response + (0.0 if noise is None else noise.values / design.likelihood.unit)
    if rule is not None:
        selected, A, b = _returned(rule(offered, response.copy()))
    matrix, slack = _inequalities(A, b, response, offered.index, noise is not None)

    positions = context.columns if selected is None else design.positions(selected, "selected")
    positions = np.setdiff1d(positions, design.kept)
    if not np.all(np.isin(positions, context.columns)):
        raise ValueError("selected names columns that the selection in after= did not keep.")
    active = np.searchsorted(context.columns, np.unique(positions))
    signs = np.where(
        np.linalg.lstsq(randomized.seen.X[:, active], randomized.seen.y)[0] < 0, -1.0, 1.0
    )
    query = Query(
        Span((matrix / design.likelihood.unit).T),
        np.empty((len(matrix), 0)),
        no_variables(),
        noise,
        slack,
    )
    return context.finish("polyhedral", arguments, [query], active, signs)


def _refuse_regression_arguments(covariance: str, **given: object) -> None:
    extra = [name for name, value in given.items() if value is not None]
    if extra := extra + ["covariance"] * (covariance != "parametric"):
        raise ValueError(
            f"With cov the first argument is a normal vector, which takes no {quoted(extra)}. "
            "Give the constraints by name: polyhedral(z, A=A, b=b, cov=cov)."
        )


def _of_vector(
    vector: Any, cov: Any, randomization: RandomizationArgument, seed: int, **arguments: Any
) -> Selection:
    """The response is the vector's independent coordinates, as for `winners`."""
    data, cov, given = read_estimates(vector, "cov", cov, None)
    size, rule = len(data.values), arguments["rule"]
    root = np.eye(size) if data.root is None else data.root
    chosen = checked(randomization) or (UNRANDOMIZED if rule is None else ResponseNoise())
    _check_noise(chosen, rule is None, True)
    noise = chosen._matched(given.in_use)._on_vector(size, 1.0, Streams(seed), "entries")
    seen = data.values + (0.0 if noise is None else data.std_errors * (root @ noise.values))
    selected, A, b = (arguments[name] for name in ("selected", "A", "b"))
    labels = pd.Index(data.names, tupleize_cols=False)
    if rule is not None:
        selected, A, b = _returned(rule(pd.Series(seen, labels, copy=True)))
    matrix, slack = _inequalities(A, b, seen, labels, noise is not None)
    names = data.names if selected is None else selected
    positions = np.sort(data.positions(names if is_list_like(names) else [names], "selected"))
    loadings = Span(root @ (matrix * data.std_errors).T)
    query = Query(loadings, np.empty((len(matrix), 0)), no_variables(), noise, slack)
    return Selection(
        Record(
            Call("polyhedral", arguments | {"cov": cov, "randomization": randomization}, shown=()),
            replace(data, root=root),
            Conditioning((query,)),
            positions,
            np.where(seen[positions] < 0, -1.0, 1.0),
            seed,
            randomization=None if noise is None else chosen,
            signed=np.zeros(len(positions), dtype=bool),
        )
    )
