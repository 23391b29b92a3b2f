"""Numbers as text, with the digits that their standard errors warrant."""

import math


def _magnitude(value: float) -> int:
    return math.floor(math.log10(abs(value)))


def rounded(value: float, std_error: float, ratio: float | None = None) -> str:
    """To the second digit of the standard error.

    With ``ratio``, the row's estimate, the error is that of the logarithm, and a value near 0
    keeps two digits.
    """
    if ratio is not None:
        # A value of another order than the estimate has an error of its own order.
        std_error = min((ratio if value < 100 * ratio else value) * min(std_error, 0.5), value)
    if not (math.isfinite(value) and 0 < std_error < math.inf):
        return f"{value:.3g}"
    decimals = 1 - _magnitude(std_error)
    is_plain = decimals <= 6 or (ratio is not None and value > 0.01 and decimals <= 12)
    if is_plain and abs(value) < 1e7 and std_error < 1e6:
        return f"{value:z.{max(decimals, 0)}f}"
    digits = _magnitude(value) + decimals if value else 0
    # An end point that is far out, as without noise, has no use for so many.
    return f"{value:.{min(max(digits, 1), 5)}e}"


def p_value(value: float) -> str:
    """To two digits. Zero comes only from underflow."""
    if value < 1e-300:
        return "<1e-300"
    return f"{value:.1e}" if value < 1e-4 else f"{value:#.2g}"
