"""The user's arguments become a request, and a method's result becomes a table or a joint test."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pm_selective._typing import Array, Seed
from pm_selective._work import interruptible
from pm_selective.data.containers import as_index, axis_labels
from pm_selective.errors import check_choice, check_positive, check_share, quoted, warn
from pm_selective.events.event import Event, Promise
from pm_selective.inference.methods import choose, require, serving
from pm_selective.inference.result import Request, Result, RowNote, unbounded
from pm_selective.numerics import linear
from pm_selective.seeds import as_seed


def labels(names: Sequence[Hashable]) -> pd.Index:
    """Make the index of a table's features, in which a tuple is one name."""
    return as_index(list(names)).rename("feature")


def per_estimate(values: Any, names: Sequence[Hashable], argument: str) -> Array:
    """Return one finite number per estimate, from a number, a sequence, or values by name."""
    if len(axes := axis_labels(values)) == 1 and axes[0] is not None:
        values = pd.Series(np.asarray(values), axes[0])
    if isinstance(values, pd.Series | Mapping):
        by_name = dict(values.items())
        absent = [name for name in names if name not in by_name]
        if absent:
            raise ValueError(
                f"{argument} has no value for {quoted(absent)}. Give one for each row."
            )
        values = [by_name[name] for name in names]
    try:
        array = np.array(np.broadcast_to(np.asarray(values, dtype=float), (len(names),)))
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if not np.all(np.isfinite(array)):
        raise ValueError(
            f"{argument} must be a finite number, or one for each of the {len(names)} rows of the "
            f"table; got {values!r:.80}."
        )
    return array


def make_request(
    event: Event,
    *,
    level: float = 0.95,
    null: Any = 0.0,
    alternative: str = "two-sided",
    tolerance: float | None = None,
    progressbar: bool = False,
    random_seed: Seed = None,
) -> Request:
    """Check the arguments of `Selection.summary`, and return them as a request."""
    miss = 1.0 - check_share("level", level, 0.95)
    tails = {"two-sided": (miss / 2, miss / 2), "greater": (miss, 0.0), "less": (0.0, miss)}
    return Request(
        tails[check_choice("alternative", alternative, tails)],
        per_estimate(null, event.names, "null"),
        0 if random_seed is None else as_seed(random_seed),
        None if tolerance is None else check_positive("tolerance", tolerance),
        progressbar,
    )


def p_values(log_odds: Array, request: Request) -> Array:
    """The p-values for the request's alternative. They reach 0 only by underflow."""
    if all(request.tails):
        return np.minimum(np.exp(special.log_expit(-np.abs(log_odds)) + np.log(2.0)), 1.0)
    return np.exp(special.log_expit(log_odds if request.tails[0] else -log_odds))


def run(event: Event, method: str, request: Request) -> tuple[str, Result]:
    """Run the method, and return its name and its result. A result with NaN is an error."""
    chosen = choose(method, event)
    method = chosen.name
    if not (event.names and event.is_determined):
        return method, unbounded(event.estimate, chosen)
    with interruptible():
        result = chosen.infer(event, request)
    broken = np.isnan([result.estimate, result.lower, result.upper, result.log_odds]).any(axis=0)
    if broken.any():
        names = [name for name, bad in zip(event.names, broken, strict=True) if bad]
        raise FloatingPointError(
            f"Method {method!r} broke down numerically for {quoted(names)}. Look for nearly "
            "collinear columns, or try another method."
        )
    if event.promise is not None and event.promise.method in (None, method):
        _check_lengths(event, event.promise, result, request)
    return method, result


def _check_lengths(event: Event, promise: Promise, result: Result, request: Request) -> None:
    if not all(request.tails):
        return
    normal, freedom = special.ndtri(request.tails[0]), event.degrees_of_freedom
    lengths = np.where(np.isfinite(event.std_error), result.upper - result.lower, 0.0)
    ratios = lengths / (-2 * normal * event.std_error)
    # An estimated scale adds Student's factor, and its error in an adjustment of up to three
    # standard errors. The margin is for the sandwich's own error.
    widening = special.stdtrit(freedom, request.tails[0]) / normal * np.sqrt(1.0 + 18.0 / freedom)
    if (long := ratios > 1.25 * widening * promise.length).any():
        names = [name for name, bad in zip(event.names, long, strict=True) if bad]
        warn(
            f"The intervals of {quoted(names)} are up to {ratios.max():.1f} times the naive ones, "
            f"where this much noise should give at most {promise.length:.1f}: {promise.advice}"
        )


def table_columns(event: Event, result: Result, request: Request) -> dict[str, Array]:
    """Return the columns that every table has, followed by the method's own."""
    return {
        "estimate": result.estimate,
        "lower": result.lower,
        "upper": result.upper,
        "p_value": p_values(result.log_odds, request),
        "naive_estimate": event.estimate,
        "naive_std_error": event.std_error,
        **result.columns,
    }


def summarize(
    event: Event, method: str, request: Request, adjust: str | None = None
) -> pd.DataFrame:
    """The table of `Selection.summary`."""
    if adjust is not None:
        check_choice("adjust", adjust, ("bh", "by"))
    method, result = run(event, method, request)
    columns = table_columns(event, result, request)
    if adjust is not None:
        from scipy.stats import false_discovery_control

        columns["adjusted_p_value"] = false_discovery_control(columns["p_value"], method=adjust)
    values = np.column_stack(list(columns.values()))
    table = pd.DataFrame(values, index=labels(event.names), columns=list(columns))
    table.attrs.update(method=method, **result.attrs)
    lost = np.isinf(result.columns.get("std_error", 0.0)) & np.isfinite(event.std_error)
    if lost.any() and event.is_determined:
        notes = RowNote.on(
            table.index[lost].tolist(),
            "No interval: the held-out rows alone do not bound {rows}. Hold out more, or pool rare "
            "levels.",
        )
        table.attrs["notes"] = [*table.attrs.get("notes", ()), *notes]
    return table


def joint_test(event: Event, features: Any, method: str, null: Any, random_seed: Seed) -> pd.Series:
    """Test several parameters at once by Wald's statistic, for `Selection.joint_test`."""
    check_choice("method", method, ("mle", "approx_mle"))
    lookup = {name: row for row, name in enumerate(event.names)}
    names = (
        event.names if features is None else [features] if np.isscalar(features) else list(features)
    )
    unknown = [name for name in names if name not in lookup]
    if unknown or not names:
        problem = f"features names {quoted(unknown)}" if unknown else "There is nothing to test"
        raise ValueError(f"{problem}; the rows of the table are [{quoted(event.names)}].")
    rows = [lookup[name] for name in names]
    null = per_estimate(null, names, "null")
    request = make_request(event, random_seed=random_seed)
    cure = "After a rule that chose groups, use group_tests; for single rows, summary."
    if method == "mle" and "approx_mle" in serving(event):
        cure = 'Pass method="approx_mle".'
    fit = require(method, event, f"joint_test by {method!r}", cure).likelihood
    assert fit is not None
    estimate, cov = fit(event, rows, request)
    factor = linear.cholesky(cov)
    if factor is None:
        raise ValueError(
            "The parameters to test are linearly dependent. Leave out those that repeat others."
        )
    statistic = float((estimate - null) @ linear.solve(factor, estimate - null))
    p_value = special.chdtrc(len(names), statistic)
    if event.degrees_of_freedom < np.inf:
        p_value = special.fdtrc(len(names), event.degrees_of_freedom, statistic / len(names))
    return pd.Series({"statistic": statistic, "df": len(names), "p_value": p_value})
