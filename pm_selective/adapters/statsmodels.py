"""This module reads the results of statsmodels, through their attributes and without an import."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pm_selective._typing import Array, Indices
from pm_selective.adapters import fit as shared
from pm_selective.adapters.fit import Origin, Pick, Reading, lineage
from pm_selective.errors import UnsupportedError
from pm_selective.numerics.linear import Span

_RATIOS = {
    "odds": {"Logit", "MNLogit", "ConditionalLogit"},
    "rate": {"CountModel", "ConditionalPoisson"},
    "hazard": {"PHReg"},
}
_COUNTS = {"CountModel", "Poisson", "NegativeBinomial"}
# These begin the names of parameters that stand before those of the design's columns.
_OTHER_PARTS = ("inflate_", "zm_")
# A last step of more standard errors than this is no convergence.
_SETTLED = 0.01
# A kernel, or a sum over clusters, that misses more of the variance leaves 90% intervals below 87%.
# The kernel's share is itself estimated too low.
_MOST_MISSED, _MOST_LEVERAGE = 0.1, 0.2


def imputations(fit: Any) -> list[Any]:
    """Return the fits that statsmodels' own imputation has pooled, or else this one alone."""
    return list(getattr(getattr(fit, "model", None), "results_list", None) or [fit])


def read(fit: Any, pick: Pick) -> Reading:
    """Read the candidates, or refuse a fit that cannot be used."""
    model: Any = getattr(fit, "model", None)
    # A GLM goes by the classes of its family too, which are statsmodels' and not ours.
    kinds = lineage(model, "statsmodels") | lineage(getattr(model, "family", None), "statsmodels")
    _check(fit, model, kinds)
    # A multinomial model has a column of parameters for each class, and orders its covariance so.
    estimate = np.asarray(fit.params, dtype=float).ravel(order="F")
    try:
        cov = np.asarray(fit.cov_params(), dtype=float)
    except ValueError:  # the Hessian could not be inverted
        raise shared.unconverged("Remove collinear columns, or rescale the features.") from None
    _check_last_step(fit, kinds, cov)
    names, terms, columns = _names(model, kinds, len(estimate))
    inverse_bread, n = _inverse_bread(fit, kinds), len(model.exog)
    ratio_of = _ratio_of(model, kinds)
    varies = np.ptp(model.exog, axis=0) > 0
    if kinds & {"OrdinalGEE", "NominalGEE"}:  # their designs repeat each row, once for each class
        n = len(model.endog_orig)
        varies &= [not str(name).startswith(("I(y>", "Intercept[", "const[")) for name in names]
    default = np.array([j for j, column in columns.items() if varies[column]], dtype=np.intp)
    chosen = pick(names, terms, default)
    own = {j: columns[j] for j in chosen.tolist() if j in columns}
    if ratio_of or kinds & {"BinaryModel", "OrderedModel"}:
        spreads = model.exog.std(axis=0)[list(own.values())]
        shared.refuse_separation([names[j] for j in own], cov.diagonal()[list(own)], spreads)

    kind = str(getattr(fit, "cov_type", "nonrobust"))
    freedom, doubts = _residual_freedom(fit, kinds), list[str]()
    if (labels := _clusters(fit, kinds)) is not None:
        count = int(labels.max()) + 1
        if kind.lower() in ("cluster", "robust", "nonrobust"):  # the others allow for leverage
            doubts += _leverage(model.exog, labels, sorted(set(own.values())))
        doubts = shared.too_few(count, "clusters", len(chosen)) or doubts
        freedom, kind = count - 1.0, f"{count} clusters"
    elif kind.lower().startswith("hac"):
        freedom, doubts = _serial(fit, inverse_bread[chosen])
    elif kind.upper() in ("HC0", "HC1"):
        doubts += shared.too_few(n, "rows under a sandwich", len(estimate))
    if (events := _events(fit, kinds)) is not None:
        doubts += shared.too_few(*events, len(estimate))
    words = type(model).__name__ + ("" if kind in ("nonrobust", "naive") else f" ({kind})")
    response = model.endog_names if isinstance(model.endog_names, str) else None
    origin = Origin(f"statsmodels' {words}", ratio_of, n, response, terms, tuple(doubts))
    return Reading(names, estimate, cov, inverse_bread, freedom, origin).of(chosen)


def _check(fit: Any, model: Any, kinds: set[str]) -> None:
    if hasattr(fit, "fit") and hasattr(fit, "exog"):
        raise TypeError("This model is not fitted yet. Pass the result of its method fit().")
    marks = [getattr(model, name, None) for name in ("penal", "fe_pen")]
    marks += [getattr(fit, name, None) for name in ("nnz_params", "regularized", "constraints")]
    # These two models' fit_regularized leaves no mark, but omits what their fit() sets.
    needed = "reml" if "MixedLM" in kinds else "converged" if "GEE" in kinds else "params"
    if (
        any(mark is not None for mark in marks)
        or (kinds & {"MixedLM", "GEE"} and not hasattr(fit, needed))
        or any(name.startswith("Regularized") for name in lineage(fit, "statsmodels"))
    ):
        raise UnsupportedError(shared.PENALIZED)
    if "LikelihoodModel" not in kinds or "TimeSeriesModel" in kinds or model.exog is None:
        raise UnsupportedError(
            f"This {type(fit).__name__} is not the fit of a regression with its data. Pass the "
            "candidates' part of its estimates and covariance to pms.Estimates."
        )
    reported = (getattr(fit, "mle_retvals", None) or {}).get("converged", True)
    # GLSAR is consistent after any number of rounds.
    if not (reported and getattr(fit, "converged", True)) and "GLSAR" not in kinds:
        raise shared.unconverged(
            "Raise maxiter, try another method, or remove columns that separate the response."
        )
    shared.refuse_collinear(model.exog, model.data.xnames)


def _check_last_step(fit: Any, kinds: set[str], cov: Array) -> None:
    """Quantile and robust regression keep their steps, and not whether those converged."""
    if kinds & {"QuantReg", "RLM"}:
        steps = (fit.history if "QuantReg" in kinds else fit.fit_history)["params"]
        last = np.abs(steps[-1] - steps[-2]) if len(steps) > 1 else np.inf
        if np.any(last > _SETTLED * np.sqrt(cov.diagonal())):
            raise shared.unconverged("Allow it more iterations.")


def _names(
    model: Any, kinds: set[str], size: int
) -> tuple[tuple[Hashable, ...], dict[Hashable, Hashable], dict[int, int]]:
    """Return the parameters' names and terms, and the design's column for each that has one."""
    data, width = model.data, model.exog.shape[1]
    terms = shared.terms_of(getattr(data, "model_spec", None) or getattr(data, "design_info", None))
    if "MultinomialModel" in kinds:
        named = {f"{column}[{level}]": column for level, column in data.cov_names}
        terms = {name: terms.get(column, column) for name, column in named.items()}
        return tuple(named), terms, {j: j % width for j in range(size)}
    names = [*data.param_names, *range(len(data.param_names), size)][:size]
    own = [j for j, name in enumerate(names) if not str(name).startswith(_OTHER_PARTS)]
    own = own if kinds & {"GenericZeroInflated", "HurdleCountModel"} else list(range(size))
    return tuple(names), terms, dict(zip(own, range(width), strict=False))


def _inverse_bread(fit: Any, kinds: set[str]) -> Array:
    """Most models keep it as ``normalized_cov_params``, but these keep their sandwich there."""
    model = fit.model
    if "GEE" in kinds:
        return np.asarray(fit.cov_naive)
    if "QuantReg" in kinds:  # it takes the errors' density to be the same in all rows
        return np.linalg.inv(model.exog.T @ model.exog)
    if "PHReg" in kinds:
        return np.linalg.inv(-model.hessian(np.asarray(fit.params)))
    if "MixedLM" in kinds:
        return np.asarray(fit.cov_params())
    return np.asarray(fit.normalized_cov_params)


def _ratio_of(model: Any, kinds: set[str]) -> str:
    if "GLM" in kinds:
        counts = kinds & _COUNTS
        link = type(model.family.link).__name__.lower()
        return {"logit": "odds", "log": "rate" if counts else "mean"}.get(link, "")
    if "OrderedModel" in kinds:
        return "odds" if model.distr.name == "logistic" else ""
    return next((ratio for ratio, models in _RATIOS.items() if kinds & models), "")


def _residual_freedom(fit: Any, kinds: set[str]) -> float:
    """Return the degrees of freedom of an estimated scale; infinite where there is none."""
    model = fit.model
    if "MixedLM" in kinds:
        # A column that is constant within groups, or has a random slope, is measured by the groups.
        X, rows = model.exog, model.row_indices.values()
        between = np.all([np.ptp(X[own], axis=0) == 0 for own in rows], axis=0)
        slopes = model.k_re > 1 or model.k_vc > 0
        if model.n_groups > 1 and (slopes or np.any(between & (np.ptp(X, axis=0) > 0))):
            return max(model.n_groups - float(between.sum()), 1.0)
        return max(float(len(X) - model.n_groups - np.sum(~between)), 1.0)
    if getattr(fit, "cov_type", "") in ("fixed scale", "fixed_scale"):
        return np.inf
    estimated = kinds & {"RegressionModel", "RLM"} or ("GLM" in kinds and fit.scale != 1)
    return float(fit.df_resid) if estimated else np.inf


def _clusters(fit: Any, kinds: set[str]) -> Indices | None:
    """Label the rows by the clusters of a sandwich; of two ways to cluster, by the fewer."""
    groups = None
    if "PHReg" in kinds or ("GEE" in kinds and fit.cov_type != "naive"):
        groups = fit.model.groups
    elif str(getattr(fit, "cov_type", "")).lower().startswith("cluster"):
        groups = fit.cov_kwds["groups"]
    if groups is None:
        return None
    ways = np.reshape(np.asarray(groups), (len(groups), -1)).T
    return min((pd.factorize(way)[0] for way in ways), key=np.max)


def _leverage(X: Array, labels: Indices, columns: list[int]) -> list[str]:
    """Return a doubt if the fit takes up much of its clusters' errors, as when a few are large.

    Under independent errors, the sandwich of least squares misses this share of a coefficient's
    variance (Bell and McCaffrey 2002). The usual factor gives about one cluster's worth back.
    """
    span, order = Span(np.asarray(X, dtype=float)), np.argsort(labels, kind="stable")
    weights = span.preimage(np.eye(X.shape[1])[:, columns])
    if weights is None or not columns:
        return []
    clusters = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    missed = sum(np.sum((span.basis[rows].T @ weights[rows]) ** 2, axis=0) for rows in clusters)
    share = float(np.max(missed / np.sum(weights**2, axis=0))) - 1 / len(clusters)
    if share < _MOST_LEVERAGE:
        return []
    return [
        f"The fit takes up its clusters' own errors, so the sandwich misses up to {share:.0%} of a "
        'variance, and intervals are too short. Fit with cov_type="cluster-jk", or for GEE with '
        '"bias_reduced"; and leave the clusters\' own indicators out of features.'
    ]


def _serial(fit: Any, inverse_bread: Array) -> tuple[float, list[str]]:
    """Return a kernel estimate's degrees of freedom (Tukey's), and any doubt of its length.

    A kernel misses the covariances that it weighs down. They are reckoned for a first-order
    autoregression of the rows' influence (Andrews 1991).
    """
    model, settings, kind = fit.model, fit.cov_kwds, fit.cov_type.lower()
    weights = np.asarray(settings["weights_func"](settings["maxlags"]), dtype=float)[1:]
    n = len(model.exog)
    periods = len(np.unique(settings["time"])) if kind == "hac-groupsum" else n
    freedom = periods / (1 + 2 * weights @ weights)
    if kind == "hac-panel":
        freedom = min(freedom, float(getattr(fit, "df_resid_inference", freedom)))
    if hasattr(model, "wexog") and hasattr(fit, "wresid"):
        scores = model.wexog * np.asarray(fit.wresid)[:, None]
    else:
        scores = model.score_obs(np.asarray(fit.params))
    influence = scores @ inverse_bread.T
    if kind == "hac-groupsum":
        times = np.unique(settings["time"], return_inverse=True)[1]
        influence = np.column_stack([np.bincount(times, column) for column in influence.T])
    lagged = np.sum(influence[1:] * influence[:-1], axis=0) / np.sum(influence**2, axis=0)
    rho = max(float(lagged.mean()), 0.0)
    whole = (1 + rho) / (1 - rho)
    kept = (1 + 2 * weights @ rho ** np.arange(1, len(weights) + 1)) / whole
    # The fit itself takes up some of each row's residual, and the scores' sum.
    kept *= 1 - (1 + 2 * weights.sum()) / periods - scores.shape[1] * whole / n
    if 1 - kept < _MOST_MISSED:
        return freedom, []
    return freedom, [
        f"A HAC covariance with maxlags={len(weights)} from {periods} periods is expected to miss "
        f"about {min(1 - kept, 1):.0%} of the variance, so the intervals are too short. Model the "
        "dependence, as GLSAR or lagged columns do, or use a longer series."
    ]


def _events(fit: Any, kinds: set[str]) -> tuple[float, str] | None:
    """Count what limits the normal approximation; None for least squares, which needs none."""
    model = fit.model
    y, n = np.asarray(getattr(model, "endog_orig", model.endog)), len(model.exog)
    if "PHReg" in kinds:
        return float(np.sum(model.status)), "events"
    if "QuantReg" in kinds:
        return n * min(fit.q, 1 - fit.q), "rows beyond the quantile"
    if kinds & {"MultinomialModel", "OrderedModel", "OrdinalGEE", "NominalGEE"}:
        largest = float(np.unique(y, return_counts=True)[1].max())
        return len(y) - largest, "rows outside the largest class"
    counts = np.ones(n) * getattr(model, "freq_weights", 1.0)
    if kinds & {"BinaryModel", "Binomial"}:
        counts = counts * getattr(model, "n_trials", 1.0) * getattr(model, "var_weights", 1.0)
        return min(float(counts @ y), float(counts @ (1 - y))), "events"
    if kinds & _COUNTS:
        return float((counts * getattr(model, "var_weights", 1.0)) @ y), "events"
    if kinds & {"RegressionModel", "MixedLM", "Gaussian"}:
        return None
    return float(counts.sum()), "rows"
