"""The lasso with its inference, as a scikit-learn estimator."""

from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from pandas.api.types import infer_dtype
from scipy import sparse
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.feature_selection import SelectorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from pm_selective._keywords import explains_keywords, lacks
from pm_selective._typing import Array, Seed
from pm_selective.data.containers import container_of, read_table, read_vector
from pm_selective.data.prepare import prepare
from pm_selective.data.response import form_of
from pm_selective.data.rows import FEWEST_ROWS, check_index
from pm_selective.errors import quoted, warn
from pm_selective.events.targets.refit import identified
from pm_selective.families import family_of
from pm_selective.families.base import Family
from pm_selective.inference.prediction import coefficients
from pm_selective.randomization.choice import RandomizationArgument
from pm_selective.rules.lasso.rule import lasso
from pm_selective.selection import Selection

_LABELLED = ("pandas", "polars", "pyarrow", "xarray")
_MATRICES = {"accept_sparse": "csr", "dtype": np.float64}


def _has_no_noise(X: pd.DataFrame, y: Array, intercept: bool) -> bool:
    columns = np.column_stack([X, np.full(len(y), float(intercept))])
    solution, _, rank, _ = np.linalg.lstsq(columns, y)
    return bool(rank < len(y) and np.std(y - columns @ solution) < 1e-10 * np.std(y))


def _refuse_text(X: pd.DataFrame) -> None:
    kinds = {name: infer_dtype(np.asarray(column)) for name, column in X.items()}
    if text := [name for name, kind in kinds.items() if kind == "string"]:
        raise ValueError(
            f"SelectiveLasso takes only numbers, and the columns {quoted(text)} of X hold text. "
            "Put a OneHotEncoder before it in a Pipeline, or use pms.lasso, which codes factors."
        )


def _labels(X: Any, y: Any) -> tuple[pd.Index | None, pd.Series | None]:
    """Keep what scikit-learn's checks drop: the rows' labels, and a response's name and classes."""
    index = None
    if container_of(X) in _LABELLED:
        table = read_table(X, y)
        if len(table.names) < X.shape[1]:
            raise ValueError(
                "X holds its index as a column, which scikit-learn would take for a feature. Pass "
                "X.to_pandas(), or drop that column."
            )
        index = table.index
    if container_of(y) not in _LABELLED:
        return index, None
    response, _, labels = read_vector(y, "y")
    check_index(labels, index, "y")
    return labels if index is None else index, response


def _select(X: pd.DataFrame, y: ArrayLike, settings: dict[str, Any]) -> Selection:
    """`lasso` refuses a response without noise, which a regressor has to fit all the same."""
    try:
        return lasso(X, y, **settings)
    except ValueError:
        normal, intercept = "Normal" in family_of(settings["family"]).pymc, settings["intercept"]
        if not (normal and _has_no_noise(X, values := np.asarray(y, dtype=float), intercept)):
            raise
    warn(
        "The features fit y exactly, so there is no noise, and the intervals mean nothing. Remove "
        "the columns that y was computed from."
    )
    coding = {"intercept": intercept, "standardize": settings["standardize"]}
    design = prepare(X, values, any_response=True, **coding)
    return lasso(design, **settings | {"sigma": settings["sigma"] or 1e-6 * values.std()})


class SelectiveLasso(SelectorMixin, RegressorMixin, BaseEstimator):
    """Select with `lasso`, and predict from estimates that account for the selection.

    In a ``Pipeline``, earlier steps that look at ``y``, such as ``SelectKBest`` or
    ``TargetEncoder``, are not accounted for, and neither is a search over its parameters.

    Parameters
    ----------
    penalty, ridge, family, randomization, sigma, covariance, standardize, penalty_weights
        As in `lasso`. The family must have a mean, which `predict` gives: for "binomial", the
        probability of success.
    positive, cv, intercept
        As in `lasso`.
    method
        For ``coef_``, and the default of `summary`.
    random_state, random_seed
        The seed of the randomization, under scikit-learn's name or this package's, which
        prevails.

    Attributes
    ----------
    selection_ : Selection
        For plots, models, and intervals around predictions.
    coef_ : numpy.ndarray
        The adjusted estimates in the units of ``X``, and 0 for what was not selected.
    intercept_ : float
        The constant that goes with them.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> model = pms.SelectiveLasso(random_state=1).fit(X, y)
    >>> model.transform(X).shape
    (442, 6)
    """

    @explains_keywords
    def __init__(
        self,
        penalty: float | str = "theory",
        *,
        ridge: float | None = None,
        family: str | Family = "gaussian",
        randomization: RandomizationArgument = "auto",
        sigma: float | None = None,
        covariance: str = "parametric",
        intercept: bool = True,
        standardize: bool = True,
        penalty_weights: ArrayLike | None = None,
        positive: bool = False,
        cv: object = 5,
        method: str = "auto",
        random_state: Seed = None,
        random_seed: Seed = None,
    ) -> None:
        self.penalty = penalty
        self.ridge = ridge
        self.family = family
        self.randomization = randomization
        self.sigma = sigma
        self.covariance = covariance
        self.intercept = intercept
        self.standardize = standardize
        self.penalty_weights = penalty_weights
        self.positive = positive
        self.cv = cv
        self.method = method
        self.random_state = random_state
        self.random_seed = random_seed

    @explains_keywords
    @lacks("clusters offset trials keep absorb missing", "use pms.lasso(X, y, ...)")
    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Select among the columns of ``X``, all numbers, and estimate their coefficients."""
        family = family_of(self.family)
        family.require_row_distribution(
            "SelectiveLasso predicts a mean, which a model of hazards does not have. Use "
            "pms.lasso, and the predict of its selection."
        )
        if isinstance(X, pd.DataFrame):
            _refuse_text(X)
        index, declared = _labels(X, y)
        checks = {"y_numeric": not form_of(family).takes_labels, "ensure_min_samples": FEWEST_ROWS}
        values, response = validate_data(self, X, y, **checks, **_MATRICES)
        features = pd.DataFrame(
            values.toarray() if sparse.issparse(values) else values,
            index=index,
            columns=getattr(self, "feature_names_in_", None),
        )
        response = response if declared is None else declared.set_axis(features.index)
        settings = self.get_params(deep=False)
        method, seed = settings.pop("method"), settings.pop("random_state")
        if settings["random_seed"] is None:
            settings["random_seed"] = seed
        self.selection_ = _select(features, response, settings)
        places = features.columns.get_indexer(self.selection_.selected)
        self._support = np.isin(np.arange(self.n_features_in_), places)
        self.coef_ = np.zeros(self.n_features_in_)
        record = identified(self.selection_._record, announce=True)
        places = features.columns.get_indexer(list(record.names))
        self.coef_[places], self.intercept_ = coefficients(record, method)
        return self

    @explains_keywords
    def predict(self, X: ArrayLike) -> Array:
        """Predict the mean response at these rows."""
        check_is_fitted(self)
        values = validate_data(self, X, reset=False, **_MATRICES)
        return self.selection_._record.data.family.mean(values @ self.coef_ + self.intercept_)  # type: ignore[no-any-return]

    @explains_keywords
    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the R² of `predict`. Of two classes, the success counts as 1, the other as 0."""
        check_is_fitted(self)
        design = self.selection_._record.data
        if design.success is not None:
            y = np.asarray(y) == design.success
        return float(super().score(X, y, sample_weight))

    def summary(self, method: str | None = None, **arguments: Any) -> pd.DataFrame:
        """The table of `Selection.summary`, which explains the arguments."""
        check_is_fitted(self)
        return self.selection_.summary(self.method if method is None else method, **arguments)

    def _get_support_mask(self) -> NDArray[np.bool_]:
        check_is_fitted(self)
        return self._support.copy()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
