"""Special functions without branches or library calls, so that loops over them vectorize.

The polynomials interpolate SciPy's functions at Chebyshev points. They are built at import, and
become constants of the compiled code. Each function holds only on its stated range.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numpy.polynomial import chebyshev
from scipy import special

from pm_selective.numerics.compile import faster_than, inlined

LARGEST_DISTANCE = 30.0
LARGEST_RADIUS = 30.0
_SMALLEST_RADIUS = 1.17  # just under √(2 log 2), the radius of the median
_LOG_TWO = math.log(2.0)
# log 2 in two parts; the first has trailing zeros, so that its multiples are exact.
_LOG_TWO_HIGH = float(np.float32(_LOG_TWO))
_LOG_TWO_LOW = _LOG_TWO - _LOG_TWO_HIGH
# Adding this rounds to a whole number, which then stands in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


def _interpolate(function: Callable[[Any], Any], degree: int) -> tuple[float, ...]:
    """Return the coefficients of the interpolating polynomial on [-1, 1], highest power first."""
    return tuple(chebyshev.cheb2poly(chebyshev.chebinterpolate(function, degree))[::-1].tolist())


def _reciprocal_map(low: float, high: float, pole: float) -> tuple[float, float]:
    """Return ``(a, b)`` such that ``a / (x + pole) + b`` takes [low, high] to [-1, 1]."""
    factor = 2.0 / (1.0 / (low + pole) - 1.0 / (high + pole))
    return factor, 1.0 - factor / (low + pole)


_TAIL_POLE, _QUANTILE_POLE = 4.0, 5.0
_TAIL_FACTOR, _TAIL_SHIFT = _reciprocal_map(0.0, LARGEST_DISTANCE, _TAIL_POLE)
_QUANTILE_FACTOR, _QUANTILE_SHIFT = _reciprocal_map(
    _SMALLEST_RADIUS, LARGEST_RADIUS, _QUANTILE_POLE
)


def _scaled_tail(mapped: Any) -> Any:
    x = _TAIL_FACTOR / (mapped - _TAIL_SHIFT) - _TAIL_POLE
    return 0.5 * special.erfcx(x * math.sqrt(0.5)) * (x + _TAIL_POLE)


def _quantile_gap(mapped: Any) -> Any:
    radius = _QUANTILE_FACTOR / (mapped - _QUANTILE_SHIFT) - _QUANTILE_POLE
    return radius + special.ndtri_exp(-0.5 * radius**2)


_TAIL = _interpolate(_scaled_tail, 17)
_QUANTILE = _interpolate(_quantile_gap, 23)
_EXP = tuple(1.0 / math.factorial(power) for power in range(11, -1, -1))
_ARCTANH = tuple(2.0 / (2 * power + 1) for power in range(7, -1, -1))


def _reinterpret(source: Any, target: Any) -> Any:
    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(target))

    return target(source), codegen


@faster_than(lambda value: np.float64(value).view(np.int64))
def _bits(typing_context: Any, value: Any) -> Any:
    return _reinterpret(types.float64, types.int64)


@faster_than(lambda value: np.int64(value).view(np.float64))
def _from_bits(typing_context: Any, value: Any) -> Any:
    return _reinterpret(types.int64, types.float64)


def _horner(coefficients: tuple[float, ...], x: float) -> float:
    total = 0.0
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@faster_than(_horner)
def _polynomial(typing_context: Any, coefficients: Any, x: Any) -> Any:
    """Evaluate a polynomial by Estrin's scheme. A loop would keep the caller from vectorizing."""

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        terms = [builder.extract_value(arguments[0], i) for i in range(coefficients.count)][::-1]
        power, fuse = arguments[1], ("contract",)
        while len(terms) > 1:
            pairs = zip(terms[::2], terms[1::2], strict=False)
            odd_one = terms[len(terms) // 2 * 2 :]
            terms = [
                builder.fadd(a, builder.fmul(b, power, flags=fuse), flags=fuse) for a, b in pairs
            ]
            terms += odd_one
            power = builder.fmul(power, power)
        return terms[0]

    return types.float64(coefficients, types.float64), codegen


@inlined
def exp(x: float) -> float:
    """Return ``exp(x)`` for x in [-700, 700], to a relative 1e-13."""
    shifted = x * (1.0 / _LOG_TWO) + _ROUNDER
    whole = shifted - _ROUNDER
    rest = (x - whole * _LOG_TWO_HIGH) - whole * _LOG_TWO_LOW
    return _from_bits(_bits(_polynomial(_EXP, rest)) + (_bits(shifted) << 52))


@inlined
def split_exponent(x: float) -> tuple[float, float]:
    """Return ``(m, log(x/m))`` with m in [√½, √2), for a positive x that is not subnormal."""
    exponent = (_bits(x) - _ROOT_HALF_BITS) >> 52
    whole = _from_bits(exponent + _ROUNDER_BITS) - _ROUNDER
    return _from_bits(_bits(x) - (exponent << 52)), whole * _LOG_TWO


@inlined
def log(x: float) -> float:
    """Return ``log(x)`` for a positive x that is not subnormal, to 1e-13."""
    mantissa, log_rest = split_exponent(x)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return log_rest + ratio * _polynomial(_ARCTANH, ratio * ratio)


@inlined
def tail_and_height(distance: float) -> tuple[float, float]:
    """Return ``Φ(-x)`` and ``exp(-x²/2)`` for x in [0, 30], to a relative 1e-12."""
    height = exp(-0.5 * distance * distance)
    reciprocal = 1.0 / (distance + _TAIL_POLE)
    return height * reciprocal * _polynomial(_TAIL, _TAIL_FACTOR * reciprocal + _TAIL_SHIFT), height


@inlined
def upper_quantile_of_radius(radius: float) -> float:
    """The x with ``Φ(-x) = exp(-radius²/2)``, for x in [0, 29], to 1e-11."""
    mapped = _QUANTILE_FACTOR / (radius + _QUANTILE_POLE) + _QUANTILE_SHIFT
    return radius - _polynomial(_QUANTILE, mapped)


@inlined
def quantile(below: float, above: float) -> float:
    """The x that has these two probabilities, which sum to 1, below and above it."""
    point = upper_quantile_of_radius(np.sqrt(-2.0 * log(min(below, above))))
    return point if above < below else -point
