"""This module reads the fitters of lifelines, through their attributes and without an import."""

from typing import Any

import numpy as np

from pm_selective.adapters import fit as shared
from pm_selective.adapters.fit import Origin, Pick, Reading, lineage
from pm_selective.errors import UnsupportedError

_ROBUST = (
    "With robust=True or cluster_col, lifelines keeps only the robust standard errors, and its "
    'variance_matrix_ is the plain one. Give the rule the data, with family="cox" and clusters= '
    'or covariance="sandwich". Or take cov from a bootstrap, and pass pms.Estimates(fit.params_, '
    "cov, information=numpy.linalg.inv(fit.variance_matrix_))."
)
# Each model's parameter whose columns are the candidates, and what their exponentials compare.
_PARTS = {
    "WeibullAFTFitter": ("lambda_", "time"),
    "LogNormalAFTFitter": ("mu_", "time"),
    "LogLogisticAFTFitter": ("alpha_", "time"),
    "GeneralizedGammaRegressionFitter": ("mu_", "time"),
    "CoxPHFitter": ("beta_", "hazard"),
    "CoxTimeVaryingFitter": ("beta_", "hazard"),
}


def read(fit: Any, pick: Pick) -> Reading:
    """Read the candidates, or refuse a fit that cannot be used."""
    kinds = lineage(fit, "lifelines")
    if not (known := kinds & _PARTS.keys()):
        raise UnsupportedError(
            f"A {type(fit).__name__} is no Cox or accelerated failure time model. Pass the "
            "candidates' part of its estimates and covariance to pms.Estimates."
        )
    if not hasattr(fit, "params_"):
        raise TypeError("This model is not fitted yet. Call its method fit() first.")
    if np.any(np.asarray(fit.penalizer) != 0):
        raise UnsupportedError(shared.PENALIZED)
    if fit.robust or getattr(fit, "cluster_col", None):
        raise UnsupportedError(_ROBUST)
    part, ratio_of = _PARTS[min(known)]
    pairs = [each if isinstance(each, tuple) else (part, each) for each in fit.params_.index]
    names = tuple(column if own == part else f"{own}:{column}" for own, column in pairs)
    default = np.flatnonzero([own == part and column != "Intercept" for own, column in pairs])
    terms = shared.terms_of(fit.regressors.mappings.get(part))
    chosen = pick(names, terms, default)
    cov = np.asarray(fit.variance_matrix_, dtype=float)
    # lifelines only warns of a fit that runs away, and keeps no public measure of the columns.
    spreads = np.asarray(getattr(fit, "_norm_std", np.zeros(len(names))), dtype=float)
    shared.refuse_separation([names[j] for j in chosen], cov.diagonal()[chosen], spreads[chosen])
    weights = np.asarray(fit.weights, dtype=float)
    doubts = shared.too_few(float(weights @ np.asarray(fit.event_observed)), "events", len(names))
    if np.any(weights % 1):
        doubts.append(
            "The weights are not whole numbers. If they are sampling weights, the fit's plain "
            "covariance is wrong, and so are the intervals: they need a robust one."
        )
    origin = Origin(f"lifelines' {min(known)}", ratio_of, len(weights), None, terms, tuple(doubts))
    return Reading(names, fit.params_.to_numpy(dtype=float), cov, cov, np.inf, origin).of(chosen)
