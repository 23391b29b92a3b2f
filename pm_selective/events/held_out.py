"""What selection did not see, as data for a model of the user's own."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pm_selective._typing import Indices
from pm_selective.data.design import Design
from pm_selective.errors import UnsupportedError
from pm_selective.events.record import Record


@dataclass(frozen=True, eq=False, repr=False)
class HeldOut:
    """Data that are independent of the selection: any ordinary model of them is valid.

    Attributes
    ----------
    X : pandas.DataFrame
        The selected columns on the held-out rows, in their own units.
    y : pandas.Series
        After a `Split`, the response on those rows; 0 and 1 if it is binomial. After
        `ResponseNoise`, ``y - σz/γ`` on every row, which has the same mean as the response.
        For survival it is a frame of ``time`` and ``event``. Any offset is still in it.
    rows : numpy.ndarray
        The positions of those rows in the data as given.
    sigma : float or None
        The standard deviation of the errors in this ``y``; None outside the Gaussian family.
        With weights, it is that of a row of weight 1.
    inflation : float
        That over the response's own: ``1 / sqrt(1 - fraction)``, or 1 after a `Split`.
    """

    X: pd.DataFrame
    y: pd.Series | pd.DataFrame
    rows: Indices
    sigma: float | None
    inflation: float

    def __repr__(self) -> str:
        noise = "" if self.sigma is None else f", sigma {self.sigma:.4g}"
        return f"HeldOut({len(self.y)} rows, {self.X.shape[1]} features{noise})"


def _refusal(reason: str) -> UnsupportedError:
    return UnsupportedError(
        f"This selection has no held-out data: {reason}. They exist after a regression rule with "
        "randomization=pms.Split(...) or, for the Gaussian family with its parametric covariance, "
        "pms.ResponseNoise(...), if no stage has other noise."
    )


def _noise_on_response(record: Record) -> tuple[np.ndarray, float]:
    """Return the sums of ``draw / scale`` and of ``1 / scale²`` over all stages."""
    pull, precision = np.zeros(record.data.n), 0.0
    for noise in [query.noise for query in record.queries] or [None]:
        if noise is None:
            raise _refusal("it saw the data as they are")
        if noise.seen_rows is not None:
            raise _refusal("its stages mix Split with other noise")
        if not noise.on_rows:
            raise _refusal("it added noise to scores, and so saw the response itself")
        if record.covariance != "parametric":
            raise UnsupportedError(
                "The response can be divided only if all its errors have one variance, and "
                f"covariance={record.covariance!r} does not assume so. Select with pms.Split(...), "
                "and no other noise in any stage."
            )
        pull, precision = pull + noise.draw / noise.scale, precision + float(noise.scale) ** -2
    return pull, precision


def held_out_data(record: Record) -> HeldOut:
    """See `Selection.held_out`."""
    design = record.data
    if not (isinstance(design, Design) and design.has_rows):
        raise _refusal("it was not made from the rows of a regression")
    sigma = record.sigma.value if record.sigma else None
    rows, response, inflation = record.unseen_rows, design.observed, 1.0
    if rows is None:
        pull, precision = _noise_on_response(record)
        assert sigma is not None
        rows, response = np.arange(design.n), response - sigma**2 * pull / design.likelihood.unit
        inflation = float(np.sqrt(1.0 + sigma**2 * precision))
    elif len(rows) == 0:
        raise _refusal("its stages together saw every row")
    X = design.frame(record.selected).iloc[rows].copy()
    return HeldOut(
        X,
        pd.DataFrame(response[rows], X.index, ["time", "event"])
        if response.ndim == 2
        else pd.Series(response[rows], index=X.index, name=design.response_name),
        design._in_use(np.arange(design.n_given))[rows],
        None if sigma is None else sigma * inflation,
        inflation,
    )
