"""A distribution of the response may observe only the response that the selection saw."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.variable import TensorVariable

from pm_selective._typing import Array
from pm_selective.distributions._law import Law
from pm_selective.distributions._new_rows import RECIPE
from pm_selective.errors import UnsupportedError
from pm_selective.events.record import Record
from pm_selective.events.response import rows_of
from pm_selective.ops.graph import DataCheck, as_double, is_close

_OTHER_RESPONSE = "observed is not the response that the selection saw"
_CURE = (
    "The posterior would be wrong. Pass selection.response: the same order and units, not centred, "
    f"and without the rows that were dropped. {RECIPE}"
)


def record_of(selection: Any) -> Record:
    """Return the record behind a `Selection`."""
    record = getattr(selection, "_record", None)
    if not isinstance(record, Record):
        raise TypeError(
            "selection must be the result of a rule such as pms.lasso, got "
            f"{type(selection).__name__}."
        )
    return record


@contextmanager
def refusing(name: str) -> Iterator[None]:
    """Complete the reason of an `UnsupportedError` to a sentence."""
    try:
        yield
    except UnsupportedError as reason:
        raise UnsupportedError(f"{name} does not support this selection: {reason}.") from None


def response_of(record: Record) -> Array:
    """Return one number a row: with trials the successes, and for survival the time."""
    observed = rows_of(record.data).observed
    return observed if observed.ndim == 1 else observed[:, 0]


def current_values(observed: Any) -> Array:
    """Return the numbers in an array or in a graph of data, with NaN where they are masked."""
    if isinstance(observed, Variable):
        observed = observed.eval(mode=Mode(linker="py", optimizer=None))
    try:
        return np.ma.filled(np.ma.asarray(observed, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"{_OTHER_RESPONSE}: it does not hold numbers. {_CURE}") from None


def _tolerance(response: Array) -> Array:
    """Allow for the rounding of single precision or of a text file, and for no more."""
    return 1e-5 * response.std() + 1e-14 * abs(response) + abs(response - np.float32(response))


def difference(values: Array, response: Array) -> str | None:
    """Say how these values differ from the response, or return None if they do not."""
    if values.shape != response.shape:
        return f"its shape is {values.shape}, not {response.shape}"
    count = np.sum(~(np.abs(values - response) <= _tolerance(response)))
    if count and np.isin(response, (0, 1)).all() and np.array_equal(values, 1 - response):
        return "the two classes are swapped (in a Bambi formula, y['level'] names the 1)"
    return f"{count} of {len(values)} values differ" if count else None


def as_transform(record: Record, values: Array) -> Array | None:
    """Return the values if they are another monotone function of a response that was split.

    The unseen rows are then independent of the selection in any form, such as their logarithm.
    """
    response = response_of(record)
    if record.unseen_rows is None or values.shape != response.shape:
        return None
    if not difference(values, response) or not np.ptp(values) > 0:
        return None
    # Two classes that are swapped are a mistake far more often than a transform.
    directions = (1,) if np.isin(response, (0, 1)).all() else (1, -1)
    steps = (np.diff(each[np.lexsort((each, response))]) for each in np.outer(directions, values))
    return values if any(np.all(each >= 0) for each in steps) else None


def require_response(observed: Any, response: Array) -> None:
    """Raise a ValueError unless the observed values are the response."""
    if how := difference(current_values(observed), response):
        raise ValueError(f"{_OTHER_RESPONSE}: {how}. {_CURE}")


def checked_logp(value: TensorVariable, response: Array, logp: Any) -> TensorVariable:
    """Check that ``value`` is the response, now and after ``pm.set_data``, and return ``logp``.

    It is taken at the response as a constant, so what depends on that alone is computed once.
    """
    require_response(value, response)
    terms = as_double(logp(pt.constant(response)))
    if not any(isinstance(root, SharedVariable) for root in graph_inputs([value])):
        return terms
    check = DataCheck(ValueError, f"{_OTHER_RESPONSE}. {_CURE}")
    return check(terms, is_close(value, response, _tolerance(response)))


class ResponseLaw(Law):
    """This is a distribution of the response, which refuses any other observed data.

    With group effects it has two more parameters: the linear predictor at their mean, and a
    factor. The effects add ``basis @ factor`` times standard normal variables to that predictor.
    They change the normaliser alone, so draws and pointwise terms are given the effects.
    """

    basis: Array | None = None

    def observed_logp(self, value: TensorVariable, logp: Any) -> TensorVariable:
        return checked_logp(value, self.observed, logp)

    def marginal(self, parameters: Any, columns: Callable[[Array], Array]) -> tuple[Any, Any]:
        """Return the predictor without the effects, and their ``columns(basis)`` and factor."""
        if self.basis is None:
            return parameters[0], None
        return parameters[2], (columns(self.basis), as_double(parameters[3]))
