"""A Wald test of several parameters at once, from the selective likelihood."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pm_selective._typing import Seed
from pm_selective.errors import check_choice, quoted
from pm_selective.events.event import Event
from pm_selective.inference.methods import require, serving
from pm_selective.inference.table import make_request, per_estimate
from pm_selective.numerics import linear


def joint_test(event: Event, features: Any, method: str, null: Any, random_seed: Seed) -> pd.Series:
    """See `Selection.joint_test`."""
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
