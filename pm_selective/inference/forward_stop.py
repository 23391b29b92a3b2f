"""Where to stop along a path of sequential tests."""

import numpy as np
from numpy.typing import ArrayLike

from pm_selective._keywords import explains_keywords
from pm_selective.data.containers import as_floats
from pm_selective.errors import check_share


@explains_keywords
def forward_stop(p_values: ArrayLike, fdr: float) -> int:
    """Return how many steps of a path to keep, by the rule ForwardStop.

    It is the largest k at which the mean of ``-log(1 - p)`` over the first k p-values is at most
    ``fdr`` (G'Sell, Wager, Chouldechova and Tibshirani 2016). That controls the false discovery
    rate if the null p-values are independent and uniform. Those of a path are uniform but may
    depend on each other, so there the control is approximate.

    Parameters
    ----------
    p_values
        One p-value for each step, as in ``summary(target="sequential")["p_value"]``. With
        ``groups`` that table has a row for each column, so the count is of columns.
    fdr
        The false discovery rate to aim for.

    Returns
    -------
    int
        0 if no step is kept. The intervals of a table do not account for this stop.

    Examples
    --------
    >>> forward_stop([0.001, 0.15, 0.02, 0.7, 0.4], 0.1)
    3
    """
    fdr = check_share("fdr", fdr, 0.1)
    values = as_floats(p_values)
    if values.ndim != 1 or not np.all((values >= 0) & (values <= 1)):
        got = f"an array of shape {values.shape}" if values.ndim > 1 else f"{p_values!r:.60}"
        raise ValueError(
            "p_values must be one number from 0 to 1 for each step, such as "
            f'summary(target="sequential")["p_value"]; got {got}.'
        )
    steps = np.arange(1, len(values) + 1)
    with np.errstate(divide="ignore"):
        return int(steps[-np.cumsum(np.log1p(-values)) <= fdr * steps].max(initial=0))
