"""Warnings for an offset or weights that are valid, and are probably not what was meant."""

from dataclasses import replace

import numpy as np

from pm_selective.data.design import Design
from pm_selective.errors import warn
from pm_selective.families.likelihood import Likelihood

# Fractional weights of this mean are neither counts of rows nor scaled to the sample.
_LARGE_WEIGHT = 10.0


def _null_deviance(likelihood: Likelihood) -> float:
    with np.errstate(over="ignore"):
        return float(likelihood.deviance(likelihood.null_fitted).sum())


def check_offset(design: Design) -> None:
    """Warn of an exposure whose logarithm was not taken: the logarithm then fits far better."""
    family, offset = design.family, design.offset
    if offset is None or family.is_linear or family.has_classes or family.has_times:
        return
    if offset.min() <= 0 or not design.intercept:
        return
    logged = replace(design.likelihood, offset=np.log(offset))
    if _null_deviance(design.likelihood) > 2 * _null_deviance(logged):
        warn(
            f"offset runs from {offset.min():.3g} to {offset.max():.3g}, and its logarithm fits y "
            "far better. It is added to the log of the mean: if it holds exposures, pass "
            "np.log of them."
        )


def check_weights(design: Design) -> None:
    """Warn of sampling weights, under a parametric covariance that has no scale to absorb them."""
    family, weights = design.family, design.weights
    if weights is None or family.is_linear or family.dispersion_freedom < np.inf:
        return
    weights = weights if design.trials is None else weights / design.trials
    if weights.mean() > _LARGE_WEIGHT and not np.allclose(weights, np.round(weights), 0, 1e-9):
        warn(
            f"The weights count as {weights.sum():.3g} rows, where there are {design.n}. If they "
            'are sampling weights, the intervals are far too short: pass covariance="sandwich".'
        )
