"""A full model's estimates and their covariance, which every rule takes in place of data."""

from collections.abc import Hashable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pm_selective._keywords import explains_keywords
from pm_selective._typing import Array, Indices
from pm_selective.adapters import lifelines, statsmodels
from pm_selective.adapters.fit import Origin, Reading, lineage, pooled
from pm_selective.data import estimates as vectors
from pm_selective.data.containers import as_index, read_only, refuse_repeated_names
from pm_selective.data.design import Design
from pm_selective.data.fit_design import FitDesign, columns_of
from pm_selective.errors import check_positive, quoted, warn
from pm_selective.numerics import linear

# On the scale of correlations; it lets a matrix pass that was kept in single precision.
_ROUNDING = 1e-6
# An estimated covariance can be inverted if it has this many degrees of freedom a column.
_FREEDOM_TO_INVERT = 15
# With fewer degrees of freedom, averaging over them is a rough correction.
_STEADY = 10


def _checked_matrix(
    given: Any, argument: str, names: tuple[Hashable, ...], index: pd.Index | None
) -> Array:
    """Read a symmetric, positive semidefinite matrix, in the order of the estimates."""
    try:
        matrix = vectors.READERS["cov"](given, len(names), index)
    except ValueError as error:
        said = str(error).partition(" For independent")[0]
        raise ValueError(said.replace("cov", argument, 1)) from None
    sizes = matrix.diagonal()
    if (bad := ~((sizes > 0) & (sizes < np.inf))).any() or not np.isfinite(matrix).all():
        bad = bad if bad.any() else ~np.isfinite(matrix).all(axis=0)
        raise ValueError(
            f"{argument} must be finite, with a positive diagonal, and is not for "
            f"{quoted([names[j] for j in np.flatnonzero(bad)])}. Correct it, or leave those out."
        )
    scaled = matrix / np.sqrt(sizes) / np.sqrt(sizes)[:, None]
    values = np.linalg.eigvalsh(scaled)
    if np.abs(scaled - scaled.T).max() > _ROUNDING or values[0] < -_ROUNDING * values[-1]:
        raise ValueError(
            f"{argument} must be symmetric and positive semidefinite, and is not. Pass the whole "
            "matrix, with all its digits."
        )
    return read_only((matrix + matrix.T) / 2)


def _require_invertible(matrix: Array, names: tuple[Hashable, ...], what: str, cure: str) -> None:
    if linear.cholesky(matrix) is None:
        scaled = matrix / np.sqrt(np.abs(matrix.diagonal()))[:, None]
        which = quoted([names[j] for j in linear.dependent_columns(scaled)])
        raise ValueError(f"{what} is singular, in {which}. {cure}")


class Estimates:
    """The estimates of a model with all the candidates in it, and their covariance. Immutable.

    Every rule takes it in place of ``X`` and ``y``. A table then holds the full fit's projection
    on the selected columns: for least squares that is the refit, and otherwise its one-step
    form. The guarantee is asymptotic, as the full fit's own is. A penalty is on the scale of
    z-scores. `from_fit` and `from_posterior` read a fitted model.

    Parameters
    ----------
    estimate
        One for each candidate. The index of a Series, or the keys of a mapping, name them.
    cov
        Their covariance matrix. It may be singular if ``information`` is given.
    information
        The curvature of the fit's loss, up to a factor, with any other parameters profiled out:
        the bread of a sandwich, such as ``X'X`` for centred columns. It defines the projection.
        The default is the inverse of ``cov``, which suits a likelihood but not a sandwich.
    degrees_of_freedom
        Those of ``cov``, such as the number of clusters less one. None takes it as known.

    Examples
    --------
    >>> import pm_selective as pms
    >>> estimates = Estimates({"age": 0.9, "dose": 0.02}, [[0.04, 0.01], [0.01, 0.09]])
    >>> pms.lasso(estimates, random_seed=1).selected
    ['age']
    """

    _row_cure = "Give it to the model that you fit, and select from that fit."

    @explains_keywords
    def __init__(
        self,
        estimate: Any,
        cov: Any,
        *,
        information: Any = None,
        degrees_of_freedom: float | None = None,
    ) -> None:
        values, index = vectors.vector(estimate, "estimate")
        if index is None and isinstance(cov, pd.DataFrame) and len(cov) == len(values):
            index = cov.columns
        names = tuple(range(len(values)) if index is None else index.tolist())
        refuse_repeated_names(names, "estimate")
        if not names or not np.isfinite(values).all():
            raise ValueError("estimate must hold one or more finite numbers, one a candidate.")
        self._names, self._estimate, self._origin = names, read_only(values), Origin()
        self._cov, self._freedom = _checked_matrix(cov, "cov", names, index), np.inf
        if degrees_of_freedom is not None and degrees_of_freedom != np.inf:
            self._freedom = check_positive("degrees_of_freedom", degrees_of_freedom)
        if information is not None:
            self._bread = _checked_matrix(information, "information", names, index)
            _require_invertible(self._bread, names, "information", "Leave one of those out.")
            return
        cure = "Leave one of those out; or, if the clusters are too few, pass information=."
        _require_invertible(self._cov, names, "cov", cure)
        self._bread = read_only(linear.inverse(self._cov))
        if self._freedom < _FREEDOM_TO_INVERT * len(names):
            doubt = (
                f"cov is inverted, and its {self._freedom:.0f} degrees of freedom are too few for "
                f"{len(names)} columns: if it is a sandwich, the intervals are too short. Pass its "
                "bread as information=, or use Estimates.from_fit."
            )
            self._origin = Origin(doubts=(doubt,))

    @classmethod
    @explains_keywords
    def from_fit(cls, fit: Any, features: Any = None) -> "Estimates":
        """Read a model that statsmodels or lifelines has fitted, with all the candidates in it.

        It takes the covariance that the fit reports, the bread, the degrees of freedom, and the
        names and terms. A fit that is passed straight to a rule is read in the same way. One that
        is penalized, or says that it did not converge, is refused.

        Parameters
        ----------
        fit
            Of statsmodels: least squares, a GLM, a discrete, ordered, quantile, robust, mixed or
            hazard model, or GEE, with any ``cov_type``. Of lifelines: a Cox or an accelerated
            failure time model. Or a list of fits to imputed data, which Rubin's rules pool.
        features
            The candidates, as names of columns or terms. The default is the design's columns,
            less the intercept. All other parameters stay in every model, and are not reported.

        Examples
        --------
        >>> import pm_selective as pms
        >>> import statsmodels.api as sm
        >>> data = sm.datasets.fair.load_pandas().data
        >>> fit = sm.formula.quantreg("age ~ educ + children + religious", data).fit(q=0.75)
        >>> table = pms.lasso(Estimates.from_fit(fit), random_seed=1).summary()
        """
        fits = list(fit) if isinstance(fit, list | tuple) else statsmodels.imputations(fit)
        if not fits:
            raise ValueError("fit is an empty list. Pass one fit for each imputation.")
        readings = [_read(each, features) for each in fits]
        first = readings[0]
        for index, other in enumerate(readings):
            alike = type(fits[index]) is type(fits[0]) and other.origin.n == first.origin.n
            if not alike or set(other.names) != set(first.names):
                raise ValueError(
                    f"A list of fits is pooled as imputations, and fit {index} has another model, "
                    "other columns or other rows than the first. Fit the same model to each."
                )
            readings[index] = other.of(np.array([*map(other.names.index, first.names)]))
        return cls._of(first if len(fits) == 1 else pooled(readings))

    @classmethod
    @explains_keywords
    def from_posterior(cls, idata: Any, coefficients: Any = None, *, model: Any) -> "Estimates":
        """Read a PyMC or Bambi fit, such as a multilevel one, with all the candidates in it.

        The posterior of the coefficients is taken as normal, and their prior is taken out of it.
        That prior must be flat, or normal with fixed parameters and wide. The other parameters
        may have any priors. It needs 15 effective draws a coefficient, and at least 200.

        Parameters
        ----------
        idata
            What ``pm.sample`` or Bambi's ``fit`` returned.
        coefficients
            The name of the variable that holds the candidates, or a list of names. The default is
            a Bambi model's common terms, less the intercept, or a PyMC model's only vector.
        model
            The model that was fitted, from which the prior is read.
        """
        from pm_selective.adapters import posterior

        return cls._of(posterior.read(idata, coefficients, model))

    @classmethod
    def _of(cls, reading: Reading) -> "Estimates":
        names, cov, origin = reading.names, (reading.cov + reading.cov.T) / 2, reading.origin
        inverse = (reading.inverse_bread + reading.inverse_bread.T) / 2
        finite = np.isfinite([*reading.estimate, *cov.flat, *inverse.flat]).all()
        if not finite or (root := linear.cholesky(inverse)) is None or not cov.diagonal().all():
            raise ValueError(
                "The fit's covariance is not finite and positive definite, so it did not converge "
                "to a unique optimum. Remove collinear columns, or simplify the model."
            )
        whitening = np.linalg.inv(root)
        values, axes = np.linalg.eigh(whitening @ cov @ whitening.T)
        if values[0] < -1e-9 * values[-1]:  # the repair of Cameron, Gelbach and Miller (2011)
            cov = (root @ axes * np.maximum(values, 0.0)) @ (root @ axes).T
            doubt = (
                "The fit's covariance has negative eigenvalues, as that of two ways to cluster "
                "can. They are set to 0, and the intervals may be off their level."
            )
            origin = replace(origin, doubts=(*origin.doubts, doubt))
        made = cls(
            pd.Series(reading.estimate, as_index(names)),
            cov,
            information=whitening.T @ whitening,
            degrees_of_freedom=reading.freedom,
        )
        made._origin = origin
        return made

    @property
    def names(self) -> list[Hashable]:
        """The candidates' names; their positions if they have none."""
        return list(self._names)

    @property
    def estimate(self) -> pd.Series:
        """The estimates, by name."""
        return pd.Series(self._estimate, as_index(self._names), copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        """Their covariance matrix."""
        return pd.DataFrame(self._cov, as_index(self._names), as_index(self._names), copy=True)

    @property
    def information(self) -> pd.DataFrame:
        """The matrix ``H``. The projection on the columns E is ``H_EE⁻¹ H_E· estimate``."""
        return pd.DataFrame(self._bread, as_index(self._names), as_index(self._names), copy=True)

    @property
    def degrees_of_freedom(self) -> float | None:
        """Those of `cov`; None if it counts as known."""
        return None if self._freedom == np.inf else self._freedom

    @property
    def p_values(self) -> pd.Series:
        """The two-sided Wald p-values, which ignore any selection. They are for selectors."""
        sizes = np.abs(self._estimate) / np.sqrt(self._cov.diagonal())
        return pd.Series(2 * special.stdtr(self._freedom, -sizes), as_index(self._names))

    def without(self, columns: Any) -> "Estimates":
        """Return the estimates of the model without these columns or terms, by projection."""
        dropped = columns_of(self._names, self._origin.terms).positions(columns, "without")
        kept = np.setdiff1d(np.arange(len(self._names)), dropped)
        bread = self._bread[np.ix_(kept, kept)]
        weights = np.linalg.solve(bread, self._bread[kept])
        other = self._at(weights @ self._estimate)
        other._names = tuple(self._names[j] for j in kept)
        other._cov, other._bread = weights @ self._cov @ weights.T, bread
        return other

    def _at(self, estimate: Array) -> "Estimates":
        other = copy(self)
        other._estimate = estimate
        return other

    @classmethod
    def _of_design(cls, design: Design, columns: Indices, cov: Array, bread: Array) -> "Estimates":
        """Return unchecked estimates of a design's columns, whose values `_at` has yet to give."""
        made, known = cls.__new__(cls), design._columns
        terms = {name: known.given[j] for name, j in zip(design.names, known.source, strict=True)}
        made._names, made._cov, made._bread = tuple(design.names[j] for j in columns), cov, bread
        made._freedom = design.family.dispersion_freedom
        made._origin = Origin(design.family.description, terms=terms)
        return made

    def _as_design(self, *, intercept: bool, standardize: bool) -> FitDesign:
        if not self._names:
            raise ValueError("These Estimates are empty. Leave some candidates in.")
        origin, freedom = self._origin, self._freedom
        if freedom < _STEADY:
            doubt = (
                f"The covariance has only {freedom:.0f} degrees of freedom. The tables allow for "
                "that, but roughly, so their intervals may be off their level."
            )
            origin = replace(origin, doubts=(*origin.doubts, doubt))
        for doubt in origin.doubts:
            warn(doubt)
        parts = self._names, self._estimate, self._cov, self._bread
        return FitDesign.of(*parts, freedom, origin, standardize=standardize)

    def __repr__(self) -> str:
        return f"Estimates({self._origin.model}, {len(self._names)} features)"


def _read(fit: Any, features: Any) -> Reading:
    """Read the candidates' part of a fit."""
    if not is_fit(fit) or isinstance(fit, list | tuple):
        raise TypeError(
            f"fit must be a fitted model of statsmodels or lifelines, got {type(fit).__name__}. "
            "For PyMC or Bambi use Estimates.from_posterior, and for any other library "
            "Estimates(estimate, cov)."
        )

    def pick(
        names: tuple[Hashable, ...], terms: Mapping[Hashable, Hashable], positions: Indices
    ) -> Indices:
        if features is not None:
            positions = columns_of(names, terms).positions(features, "features")
        if not len(positions):
            raise ValueError("The fit has no candidates. Give it features beside the intercept.")
        return positions

    return (lifelines if lineage(fit, "lifelines") else statsmodels).read(fit, pick)


def is_fit(value: Any) -> bool:
    """Tell whether this is a model of statsmodels or lifelines, or a list of them."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    return bool(lineage(first, "statsmodels") or lineage(first, "lifelines"))


def as_estimates(value: Any) -> Any:
    """Read a fit as `Estimates`, and pass anything else through."""
    return Estimates.from_fit(value) if is_fit(value) else value
