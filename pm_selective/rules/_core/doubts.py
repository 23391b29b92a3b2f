"""Warnings for data on which the intervals were measured to cover too seldom.

They read the data and change no result. Their limits are from tests/simulations/validity.py.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import special

from pm_selective._typing import Array, Indices
from pm_selective.data.design import Design
from pm_selective.data.scaling import probe
from pm_selective.errors import quoted, warn
from pm_selective.events.record import Record
from pm_selective.families.base import SANDWICH_CURE, Sigma
from pm_selective.fitting.pilot import pilot_fit
from pm_selective.fitting.refit import Refit
from pm_selective.numerics import linear
from pm_selective.rules._core import serial

_FEWEST_ROWS = 10
# With fewer degrees of freedom, or fewer rows for a lasso's residuals, averaging over sigma is a
# rough correction.
_STEADY, _STEADY_ROWS = 10, 25
# With this many times the variance that it assumes, a 90% interval covers 82%.
_MOST_INFLATION = 1.5
# A trend of this many standard errors arises by chance in under one sample of 10,000.
_CLEAR_TREND = 4.5
# Jarque and Bera's statistic passes this in about one normal sample of a thousand.
_FAR_FROM_NORMAL = 30.0
# With this dispersion, a 90% interval covers 86%.
_MOST_DISPERSION = 1.25
# In standard errors. The statistic is skewed, so this is passed by chance once in a thousand.
_CLEAR_DISPERSION = 4.0
# The ranks of counts' residuals follow their means, so no trend confirms this test: it is strict.
_COUNTS_LEVEL = 1e-4

# Weights whose mean is this far from 1, either way, are not scaled to the sample.
_FAR = 10.0


def warn_of_rows(design: Design, covariance: str) -> None:
    """Warn of an offset or weights that are probably a mistake, before a fit can fail on them."""
    if design.offset is not None and (doubt := design.family.offset_doubt(design.likelihood)):
        warn(doubt)
    if (
        covariance == "parametric"
        and (weights := design.family.counted(design.weights)) is not None
    ):
        _check_weights(design, weights)


def warn_of_selection(record: Record, n_columns: int, *, of_sigma: bool) -> None:
    """Warn of what the fit shows, after a rule has chosen among this many columns."""
    design, used = record.data, record.randomization
    parametric = len(record.selected) > 0 and record.covariance == "parametric"
    if parametric and record.sigma is not None and of_sigma:
        _check_sigma(design, record.sigma, randomized=used is not None)
    # Each cure mends what the later checks would find, so one warning is enough.
    checks = [_dependence] * (design.clusters is None)
    checks += [_dispersion, _variances if record.sigma is None else _errors] * parametric
    for check in checks if len(record.selected) and design.has_rows else ():
        if doubt := check(design, record.selected):
            # A split needs no other noise, and may be all that the rule accepts.
            splits = used is not None and used._splits_rows
            warn(doubt.replace(SANDWICH_CURE, 'covariance="sandwich"') if splits else doubt)
            break
    if used is not None and (doubt := used._doubt(design)):
        warn(doubt)
    if used and used._splits_rows and "cv" in record.call.arguments and n_columns >= design.n:
        warn(
            "With more columns than rows and a cross-validated penalty, intervals that carve a "
            'Split are too short. Use summary("holdout"), or select with the default randomization.'
        )


def _check_sigma(design: Design, sigma: Sigma, *, randomized: bool) -> None:
    """Warn if the estimate of sigma has too little to go on."""
    if sigma.fit == "full" and sigma.degrees_of_freedom < _STEADY:
        basis = f"{sigma.degrees_of_freedom:.0f} residual degrees of freedom"
    elif sigma.fit == "lasso" and design.n < _STEADY_ROWS:
        basis = f"{design.n} rows with {len(design.names)} columns"
    else:
        return
    warn(
        f"sigma is estimated from only {basis}. The tables allow for that, but roughly, so their "
        "intervals are long and may be off their level. Pass sigma if you know it"
        + (', or use summary("holdout"), which depends on it least.' if randomized else ".")
    )


def _fits(design: Design, selected: Indices) -> Iterator[tuple[Array, int]]:
    """Yield fitted values and their number of columns, from the cheapest fit to the fullest."""
    yield design.likelihood.null_fitted, 0
    with suppress(ValueError):
        yield Refit.of(design, selected).fitted, len(selected)
    columns, model = pilot_fit(design)
    yield model.fitted, len(columns)


def _least_squares(design: Design, selected: Indices) -> tuple[Array, Array, Array] | None:
    """Return the columns, their inverse Gram matrix, and what they leave of the null scores.

    The result is None if there is too little left to judge by.
    """
    X, y = design.X[:, selected], design.y
    # The target's own error names any dependent columns.
    if len(selected) >= design.n / 2 or (factor := linear.cholesky(X.T @ X)) is None:
        return None
    inverse = linear.solve(factor, np.eye(len(selected)))
    residual = y - X @ (inverse @ (y @ X))
    return (X, inverse, residual) if residual @ residual > 1e-20 * (y @ y) else None


def _named(design: Design, columns: Indices) -> str:
    return quoted([design.names[j] for j in columns])


def _dependence(design: Design, selected: Indices) -> str | None:
    """Say if neighbouring rows have like errors, around the selected fit and the fullest one."""
    if (rough := _least_squares(design, selected)) is None:
        return None
    X, inverse, residual = rough
    if serial.neighbourliness(residual) < serial.CLEAR:
        return None
    with suppress(ValueError):
        residual = Refit.of(design, selected).residual
    inflated = serial.inflation(X @ inverse, residual, design.y) > _MOST_INFLATION
    if not inflated.any() or serial.is_sorted(design, selected):
        return None
    # A column that was left out can make independent errors look alike.
    fullest = pilot_fit(design)[1].residual
    if min(map(serial.neighbourliness, (residual, fullest))) < serial.CLEAR:
        return None
    return (
        "Neighbouring rows depend on each other: the residuals have a serial correlation of "
        f"{serial.autocorrelations(residual)[0]:.2f}, so the intervals of "
        f"{_named(design, selected[inflated])} are too short. If the rows come in groups, pass "
        "their labels as clusters=. If they are a series, pass blocks of them, as in "
        f"clusters=np.arange({design.n_given}) // {round(design.n_given**0.5)}; and if it trends "
        "or wanders like a random walk, which blocks do not cure, take differences of X and y."
    )


def _dispersion(design: Design, selected: Indices) -> str | None:
    """Say if counts vary more than their family allows, around every fit that is tried."""
    family, likelihood = design.family, design.likelihood
    if (cure := family.overdispersion_cure(design.trials)) is None:
        return None
    lowest = np.inf
    for fitted, size in _fits(design, selected):
        spare = design.room - size
        variances = likelihood.information(fitted).diagonal
        # A ratio of sums, as Pearson's sum of ratios is ruled by the rows with the least means.
        ratio = np.sum(likelihood.score(fitted) ** 2) / variances.sum() * design.n / max(spare, 1)
        spread = (
            np.sum(2 * variances**2 + variances / likelihood.unit**2) * design.n / max(spare, 1)
        )
        if ratio < max(_MOST_DISPERSION, 1 + _CLEAR_DISPERSION * spread**0.5 / variances.sum()):
            return None
        lowest = min(lowest, ratio)
    return (
        f'The counts in y vary {lowest:.1f} times as much as family="{family}" allows '
        f"(overdispersion), so the intervals are too short. Pass {cure}."
    )


def _variances(design: Design, selected: Indices) -> str | None:
    """Say if the responses that determine an estimate vary more than the family has it."""
    family = design.family
    # The mean of a class or of an event leaves its variance no freedom.
    if family.strata(design.response) is not None or len(selected) >= design.n / 2:
        return None
    try:
        model = Refit.of(design, selected)
    except ValueError:  # the target's own error says what is wrong with these columns
        return None
    variances = family.dispersion * model.information.diagonal
    weights = model.weights(selected, np.arange(len(selected))) * np.sqrt(variances)[:, None]

    def too_large(residual: Array) -> np.ndarray:
        squares = residual**2 / variances
        found = squares @ _shares(weights) > _MOST_INFLATION
        if not found.any():
            return found
        return found & _inflated(weights, squares / squares.mean(), _COUNTS_LEVEL)

    inflated = too_large(model.residual)
    if inflated.any() and design.weights is not None and design.trials is None:
        inflated &= too_large(model.residual / design.likelihood.unit)  # they may count rows
    if inflated.any():  # a column that was left out adds to the residuals
        inflated &= too_large(pilot_fit(design)[1].residual)
    if not inflated.any():
        return None
    return (
        f'The responses have unequal variances beyond what family="{family}" allows, larger in the '
        f"rows that determine {_named(design, selected[inflated])}, so those intervals are too "
        f"short. Pass {SANDWICH_CURE}."
    )


def _errors(design: Design, selected: Indices) -> str | None:
    """Say if the residuals of least squares show errors that its intervals cannot stand."""
    if (fit := _least_squares(design, selected)) is None:
        return None
    X, inverse, residual = fit
    weights = X @ inverse
    # Under equal variances these have equal variances too. A row that fits itself keeps 0.
    spare = (
        1.0
        - design.intercept * design.likelihood.unit**2 / design.total_weight
        - np.einsum("ij,ij->i", X, weights)
    )
    residual /= np.sqrt(np.maximum(spare, 1e-8))
    residual /= np.sqrt(np.mean(residual**2))
    rare = _rows_in_effect(_shares(X)) < _FEWEST_ROWS
    if rare.any() and _jarque_bera(residual) > _FAR_FROM_NORMAL:
        return (
            "The errors are far from normal, and the coefficients of "
            f"{_named(design, selected[rare])} each rest on fewer than {_FEWEST_ROWS} rows in "
            "effect, too few to average that out, so their intervals may be too short. Transform "
            "y, or pool or remove the features that are rare or have outlying values."
        )
    if (inflated := _inflated(weights, residual**2)).any():
        return (
            "The errors have unequal variances, larger in the rows that determine "
            f"{_named(design, selected[inflated])}, so those intervals are too short. Pass "
            f"{SANDWICH_CURE}; or transform y."
        )
    return None


def _shares(matrix: Array) -> Array:
    """Each row's part in each column's sum of squares."""
    squares = matrix * matrix
    return squares / squares.sum(axis=0)


def _rows_in_effect(shares: Array) -> Array:
    """Count the rows that carry each column: a rare indicator's ones, or n/3 of a normal column."""
    return 1.0 / np.einsum("ij,ij->j", shares, shares)


def _jarque_bera(standard: Array) -> float:
    squares = standard * standard
    skewness, kurtosis = squares @ standard / len(standard), squares @ squares / len(standard)
    return float(len(standard) * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24))


def _inflated(weights: Array, squares: Array, level: float = 0.02) -> np.ndarray:
    """Mark the estimates whose sandwich variance far exceeds the parametric one, beyond chance.

    ``squares`` have mean 1. The ratio is compared with the gamma distribution that has its mean
    and variance under permutations of the rows, so heavy tails alone are no alarm. That test is
    weak, so its level is mild, and a rank test of a trend keeps the false alarms rare.
    """
    shares, n = _shares(weights), len(squares)
    ratio = squares @ shares
    shape = 1.0 / np.maximum(squares.var() * (1.0 / _rows_in_effect(shares) - 1.0 / n), 1e-12)
    inflated = (ratio > _MOST_INFLATION) & (special.gammaincc(shape, shape * ratio) < level)
    if not inflated.any():
        return inflated
    ranks = (squares.argsort().argsort() - (n - 1) / 2) * np.sqrt(12) / n

    def trend(along: Array) -> Array:
        along = along - along.mean(axis=0)
        return np.abs(ranks @ along) / np.maximum(linear.column_norms(along), 1e-300)

    return inflated & (np.maximum(trend(weights), trend(np.abs(weights))) > _CLEAR_TREND)


def _check_weights(design: Design, weights: Array) -> None:
    """Warn of sampling weights, under a parametric covariance that has no scale to absorb them."""
    if design.trials is None and _are_exposures(design.response, weights):
        return
    weights = weights if design.trials is None else weights / design.trials
    large = weights.mean() > _FAR and not _are_frequencies(design, weights)
    if large or weights.mean() < 1 / _FAR:
        effect = "intervals are far too short" if large else "penalty is far too large"
        warn(
            f"The weights count as {weights.sum():.3g} rows, where there are {design.n}. If they "
            f'are sampling weights, the {effect}: pass covariance="sandwich".'
        )


def _are_exposures(response: Array, weights: Array) -> bool:
    """Say whether the response holds rates, which the weights turn into counts."""
    if response.ndim > 1 or not np.any(response % 1):
        return False
    return np.allclose(response * weights, np.round(response * weights), 1e-6, 1e-6)


def _are_frequencies(design: Design, weights: Array) -> bool:
    """Say whether the weights are whole, in a table whose cells share their features."""
    if not np.allclose(weights, np.round(weights), 0, 1e-9):
        return False
    marks = design.X @ (probe(len(design.names)) / design.span.norms) / design.likelihood.unit
    cells = 1 + np.sum(np.diff(np.sort(marks)) > 1e-11 * np.ptp(marks))
    return bool(cells <= 0.75 * design.n)
