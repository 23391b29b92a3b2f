"""The models of the response, stated anew for the checks. A new one is one line of `FAMILIES`.

The line says how to draw y, and gives the score; the information, refits and a lasso follow from
it. Arguments that go by row are a line too: ``per_row={"offset": lambda rng, n: rng.rand(n)}``.
The rules that the line names then run on it: ``python -m pytest tests/checks -m "" -k name``.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import optimize, stats


@dataclass(frozen=True)
class Family:
    """A family, with any arguments that go by row, such as weights, offsets or clusters.

    Attributes
    ----------
    family
        The rules' argument of that name.
    draw
        ``(rng, predictor) -> y``, with one entry or one row of entries for each row of X.
    score
        ``(predictor, y, weights) ->`` the log likelihood's gradient in the predictor, at a
        dispersion of 1. It must take complex predictors and weights, for the complex-step
        derivative. The information need not be diagonal.
    per_row
        By the name of a rule's argument, ``(rng, n) ->`` its values.
    arguments
        Any others that every rule gets.
    covariances
        Those that it takes, if not all.
    runs
        The pairs "rule-randomization" that run on it, without a ridge; None for every case.
    mean
        ``predictor ->`` that of y, if the link is not canonical.
    estimated
        ``(likelihood, Z) ->`` the family with the spread that the fit on all columns shows.
    """

    family: object
    draw: Callable
    score: Callable
    per_row: dict = field(default_factory=dict)
    arguments: dict = field(default_factory=dict)
    covariances: tuple | None = None
    runs: tuple | None = None
    mean: Callable | None = None
    estimated: Callable | None = None
    dispersion: float = 1.0
    has_intercept: bool = True
    has_independent_rows: bool = True

    @property
    def is_gaussian(self):
        """Whether y has units, and can move by any amount."""
        return self.family == "gaussian"


def _canonical(mean):
    return lambda predictor, y, weights: weights * (y - mean(predictor))


def _expit(predictor):
    return 1 / (1 + np.exp(-predictor))


def _normal(rng, eta):
    return rng.normal(3 + eta, SIGMA)


def _counts(rng, eta):
    return rng.poisson(np.exp(0.3 + 0.6 * eta))


def _spread_counts(rng, eta):
    return rng.poisson(np.exp(0.3 + 0.6 * eta) * rng.gamma(2, 1 / 2, len(eta)))


def _pearson(likelihood, Z):
    predictor = Z @ likelihood.fit(Z)
    squares = likelihood.score(predictor) ** 2 / likelihood.variance(predictor)
    return replace(likelihood.family, dispersion=squares.sum() / (len(Z) - Z.shape[1]))


def _negative_binomial(alpha):
    return lambda eta, y, weights: weights * (y - np.exp(eta)) / (1 + alpha * np.exp(eta))


def _cox_reid(likelihood, Z):
    """In turn: the fit, and the alpha of the greatest adjusted likelihood at its means."""

    def loss(alpha, mean):
        volume = np.linalg.slogdet(Z.T * (mean / (1 + alpha * mean)) @ Z)[1]
        each = stats.nbinom.logpmf(likelihood.y, 1 / alpha, 1 / (1 + alpha * mean))
        return volume / 2 - each.sum()

    for _ in range(8):
        mean = np.exp(Z @ likelihood.fit(Z))
        alpha = optimize.fminbound(loss, 0.01, 10, (mean,), xtol=1e-9)
        family = replace(likelihood.family, score=_negative_binomial(alpha))
        likelihood = replace(likelihood, family=family)
    return family


def _survival(rng, eta):
    """Rounded up, so that events tie; about a third are censored."""
    time, end = rng.exponential(np.exp(-eta)), rng.exponential(2, len(eta))
    return np.column_stack([np.ceil(10 * np.minimum(time, end)), time <= end])


def _efron(eta, y, weights):
    """The k-th of d tied events has their mean weight, and finds k/d of each of them gone."""
    time, event = y.T
    at = time[event == 1, None]
    tied = (time == at) * event
    gone = np.tril(at == at.T, -1).sum(axis=1) / tied.sum(axis=1)
    risks = ((time >= at) - gone[:, None] * tied) * (weights * np.exp(eta))
    return weights * event - (tied @ weights / tied.sum(axis=1) / risks.sum(axis=1)) @ risks


SIGMA, TRIALS = 1.3, 2 + np.arange(90) % 4
WEIGHTED = {
    "sample_weight": lambda rng, n: rng.uniform(0.3, 3, n),
    "offset": lambda rng, n: rng.normal(0.3, 0.3, n),
}
# Of unequal sizes, and each within one fold of the cross-validation.
CLUSTERED = {"clusters": lambda rng, n: 3 * rng.randint(12, size=n) + np.arange(n) % 3}
FEW = ("lasso-gradient", "lasso-split", "lasso-residual", "cv-gradient", "screen-split")
LINEAR = (*FEW, "slope-response", "stepwise-gradient", "best_model-none", "holdout-split")
ROBUST = ("sandwich",)

_gaussian = partial(
    Family, "gaussian", _normal, _canonical(np.positive), arguments={"sigma": SIGMA}
)
_some = partial(Family, runs=FEW, covariances=("parametric",))
# fmt: off
FAMILIES = {
    "gaussian": _gaussian(),
    "binomial": Family("binomial", lambda rng, eta: rng.binomial(1, _expit(2 * eta)), _canonical(_expit)),  # noqa: E501
    "poisson": Family("poisson", _counts, _canonical(np.exp)),
    "quasipoisson": _some("quasipoisson", _spread_counts, _canonical(np.exp), estimated=_pearson),
    "negative_binomial": _some("negative_binomial", _spread_counts, _negative_binomial(1.0), mean=np.exp, estimated=_cox_reid),  # noqa: E501
    "cox": Family("cox", _survival, _efron, runs=FEW, covariances=("parametric", "sandwich"), has_intercept=False, has_independent_rows=False),  # noqa: E501
    "weighted": _gaussian(WEIGHTED, runs=LINEAR, covariances=("parametric", "sandwich")),
    "exposures": _some("poisson", _counts, _canonical(np.exp), WEIGHTED),
    "trials": _some("binomial", lambda rng, eta: rng.binomial(TRIALS, _expit(eta)), _canonical(_expit), {"trials": lambda rng, n: TRIALS}),  # noqa: E501
    "clustered": _gaussian(CLUSTERED, runs=LINEAR, covariances=ROBUST),
    "clustered_exposures": Family("poisson", _counts, _canonical(np.exp), WEIGHTED | CLUSTERED, runs=FEW, covariances=ROBUST),  # noqa: E501
}
# fmt: on
