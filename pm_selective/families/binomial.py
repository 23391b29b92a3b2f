"""Logistic regression."""

import re
from collections.abc import Hashable
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy import special

from pm_selective._typing import Array, Indices
from pm_selective.errors import ANY_MODEL, UnsupportedError, quoted, warn
from pm_selective.families.base import SANDWICH_CURE
from pm_selective.families.exponential import ExponentialFamily

_DENIAL = re.compile(
    r"[\W\d_]*(?:no|n|not|non|none|nein|nee|nej|nei|nie|não|never|without|false|neg|negative"
    r"|absent|controls?|ctrl|placebo|healthy|normal|benign|fail|failed|failure|censored|low)"
    r"(?![^\W\d_])|[<≤]|[-−]$"
)


def _in_order(column: pd.Categorical) -> list[Hashable]:
    """The classes in their declared order, or else in that of the alphabet, whatever their case."""
    labels = column.remove_unused_categories().categories.tolist()
    text = all(isinstance(label, str) for label in labels)
    if text and not column.ordered and column.categories.is_monotonic_increasing:
        return sorted(labels, key=lambda label: label.strip().casefold())
    return labels


def _denies(success: str, failure: str) -> bool:
    """Whether the success is named as an absence or as the lesser, and the failure is not."""
    success, failure = success.strip().casefold(), failure.strip().casefold()
    with suppress(ValueError):
        return float(success) < float(failure)
    if re.fullmatch(rf"(?:no[nt]?|un|in)[\W_]*{re.escape(failure)}", success):
        return True
    return bool(_DENIAL.match(success)) and not _DENIAL.match(failure)


class Binomial(ExponentialFamily):
    """The response is a share of successes. Each function is accurate in both tails."""

    name = "binomial"
    reads = "classes"
    pymc = ("Bernoulli", "Binomial")
    ratio_of = "odds"
    separated = "the two classes"

    def encode(self, column: Array | pd.Categorical) -> tuple[Array, Hashable]:
        if isinstance(column, pd.Categorical):
            labels = _in_order(column)
        else:
            labels = [int(v) if v.is_integer() else v for v in np.unique(column).tolist()]
        if len(labels) == 1:
            raise ValueError(
                f'y is constant: it has the single class {labels[0]!r}, and family="binomial" '
                "needs two. Give rows of both classes."
            )
        if len(labels) > 2:
            raise ValueError(
                f'y has {len(labels)} distinct values ({quoted(labels, 5)}), and family="binomial" '
                "needs two classes. Recode it as 0 and 1, or choose another family. For several "
                "trials a row, y counts the successes, and trials= takes their number. "
                f"{ANY_MODEL}"
            )
        success = labels[1].item() if isinstance(labels[1], np.generic) else labels[1]
        declared = isinstance(column, pd.Categorical) and column.ordered
        if not declared and _denies(str(success), str(labels[0])):
            warn(
                f"The success in y is {success!r}, which comes after {labels[0]!r}, so a positive "
                f"coefficient makes {success!r} more likely. Say which you mean: pass "
                f"y == {labels[0]!r} or y == {success!r}."
            )
        storable = isinstance(success, str | int | float)
        return np.asarray(column == success, dtype=float), success if storable else str(success)

    def events(self, observed: Array) -> int:
        return int(observed.sum())

    def check_trials(self) -> None:
        """With trials, the response counts the successes."""

    def overdispersion_cure(self, trials: Array | None) -> str | None:
        return None if trials is None or trials.max() == 1 else SANDWICH_CURE

    def link(self, mean: float) -> float:
        return float(special.logit(mean))

    def mean(self, eta: Array) -> Array:
        return special.expit(eta)

    def score(self, y: Array, eta: Array) -> Array:
        return y * special.expit(-eta) - (1 - y) * special.expit(eta)

    def information(self, eta: Array) -> Array:
        return special.expit(eta) * special.expit(-eta)

    def deviance(self, y: Array, eta: Array) -> Array:
        loss = np.log1p(np.exp(-np.abs(eta))) + np.where(eta > 0, 1 - y, -y) * eta
        return 2 * (loss - special.entr(y) - special.entr(1 - y))

    def edge(self, y: Array) -> Array:
        return (y == 1) - (y == 0).astype(float)

    def quantile(self, shares: Array, mean: Array, counts: Array) -> Array:
        from scipy import stats

        if np.any(counts % 1):
            raise UnsupportedError(
                "Binomial responses cannot be simulated with fractional weights as precisions. "
                'If they are sampling weights, select with covariance="sandwich".'
            )
        return stats.binom.ppf(shares, counts, mean) / counts

    def check_mean(self, mean: Array) -> None:
        if not (mean.min() >= 0 and mean.max() <= 1 and 0 < mean.mean() < 1):
            raise ValueError(
                "For the binomial family, mean must hold probabilities between 0 and 1: it is the "
                "mean of the response, and not the linear predictor."
            )

    def strata(self, response: Array) -> Indices | None:
        return None if np.any(response % 1) else response.astype(np.intp)

    def fold_problem(self, response: Array, train: Indices, test: Indices | None) -> str | None:
        if all(part is None or 0 < response[part].mean() < 1 for part in (train, test)):
            return None
        rarer = int(min(response.sum(), len(response) - response.sum()))
        return (
            f"lacks one of the two classes; the rarer one has {rarer} rows in all. Use fewer "
            "folds, or a stratified splitter."
        )
