"""The rules that the checks run. A new one, or a new option of one, is one line of `RULES`:

    "mine": Rule(pms.mine, {"penalty": 0.06}, GAUSSIAN, ("response", "none")),

`Rule` lists what a line can say. Choose arguments that select at least two of the six columns, and
run ``python -m pytest tests/checks -m "" -k mine``.

If the rule's event is not a `Query`, say ``event="other"``. It then gets the checks that need only
the `Selection`: the target, units, the order of rows and columns, and save and load. Give it
``conditions_on`` too, and its unrandomized Gaussian pivot is checked by running it along each line.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import linalg
from sklearn.linear_model import Lasso

import pm_selective as pms


@dataclass(frozen=True)
class Rule:
    """A call ``function(X, y, **arguments, **shared)``, and the settings that it takes.

    X is a frame whose labels follow its rows and columns: name columns, and do not count them.

    Attributes
    ----------
    arguments
        Of these, "penalty" and "grid" are in the units of y.
    families
        Keys of `FAMILIES`; "gaussian" stands for every entry of that family, and None for all.
    draws
        By randomization, what its draw has an entry for, if not the usual: "columns",
        "candidates" (as many as columns), or "seed" if the rule takes no draw.
    event
        "linear" in y. "expanded": linear for Gaussian data, and otherwise an expansion.
        "smooth": right to the first order. "secant": exact where one selected coefficient moves,
        and to the first order where none does. "opaque": conditions on all that the rule saw.
        "other": not stated as queries.
    method
        Of the tables that are compared: one without Monte Carlo error.
    response
        ``(X, y, sigma) ->`` what the loadings apply to, for a rule that is given estimates.
    pilot
        Whether a split's variance comes from a fit on other columns than the selected ones.
    stages
        Whether it is several rules, of which only the last gets the draw.
    unscaled
        Whether the selection depends on the units of the columns.
    full
        Whether its tables are for the full target, and not the selected one.
    conditions_on
        ``(selection, name) ->`` all of the outcome on which inference for that column conditions.
    """

    function: Callable
    arguments: dict = field(default_factory=dict)
    families: tuple | None = None
    randomizations: tuple = ("response", "gradient", "split", "none")
    ridges: tuple = (None,)
    covariances: tuple = ("parametric", "sandwich")
    shape: tuple = (90, 6)
    draws: dict = field(default_factory=dict)
    event: str = "linear"
    method: str = "exact"
    response: Callable | None = None
    pilot: bool = False
    stages: bool = False
    unscaled: bool = False
    full: bool = False
    conditions_on: Callable | None = None


def folds(X):
    labels = X.index.to_numpy() % 3
    return [(np.flatnonzero(labels != k), np.flatnonzero(labels == k)) for k in range(3)]


def cross_validated(X, y, *, choice="cv", **arguments):
    return pms.lasso(X, y, penalty=choice, cv=folds(X), **arguments)


def halves(X):
    """Two sets of fixed effects, one a column."""
    return np.column_stack([X.index % 2, X.index < 40])


def with_effects(X, y, **arguments):
    return pms.lasso(X, y, absorb=halves(X), **arguments)


def _screened(X, y, **shared):
    """A first stage, with noise of its own if the second has any."""
    if shared["randomization"] is not None:
        draw = [np.sin(3.0 * int(name[1:]) + 1) for name in X.columns]
        shared["randomization"] = pms.GradientNoise(0.6, draw=draw)
    return pms.screen(X, y, threshold=1.0, **shared)


def two_stages(X, y, *, penalty, **shared):
    return pms.lasso(X, y, penalty=penalty, after=_screened(X, y, **shared), **shared)


def union(X, y, *, penalty, **shared):
    return pms.combine(_screened(X, y, **shared), pms.lasso(X, y, penalty=penalty, **shared))


def _signs_of_two(X, y):
    columns = (X - X.mean())[["x0", "x2"]].to_numpy()
    return ["x0", "x2"], -(columns * np.sign(y @ columns)).T, 0.0


def _three_largest(X, y):
    return X.columns[np.argsort(-np.abs(np.corrcoef(X.to_numpy().T, y)[-1, :-1]))[:3]]


def _without(name, function):
    return lambda *data, **arguments: function(*data, **{k: arguments[k] for k in arguments.keys() - {name}})  # fmt: skip  # noqa: E501


def fitted(X, y, *, penalty, sigma, **_):
    return pms.from_sklearn(Lasso(penalty, tol=1e-12).fit(X, y), X, y, sigma=sigma)


def _marginal(X):
    centred = X.to_numpy() - X.to_numpy().mean(axis=0)
    return centred / np.sum(centred**2, axis=0)


def winners(X, y, *, sigma, family, covariance, l1=None, **arguments):
    """Among the slopes of y on each column alone."""
    weights = _marginal(X)
    slopes = pd.Series(y @ weights, X.columns)
    return pms.winners(slopes, cov=sigma**2 * weights.T @ weights, penalty=l1, **arguments)


def independent_winners(X, y, *, sigma, family, covariance, **arguments):
    """Among the slopes on the orthogonal columns that are nearest to those of X."""
    lengths = np.linalg.norm(_marginal(X), axis=0)
    slopes = pd.Series(y @ linalg.polar(_marginal(X) / lengths)[0] * lengths, X.columns)
    return pms.winners(slopes, std_errors=sigma * lengths, **arguments)


def is_selected(selection, name):
    return name in selection.selected


def selected_set(selection, name):
    return selection.selected


def order_of_entry(selection, name):
    return selection.curve["feature"].tolist()


def signed_set(selection, name):
    return dict(zip(selection.selected, selection.signs, strict=True))


def _whitened_slopes(X, y, sigma):
    unit = _marginal(X) / np.linalg.norm(_marginal(X), axis=0)
    return np.linalg.solve(linalg.sqrtm(unit.T @ unit), y @ unit / sigma)


GAUSSIAN, PARAMETRIC, RIDGES, WIDE = ("gaussian",), ("parametric",), (0.0, 0.1), (30, 36)
EVERY_COVARIANCE, NOISY = ("parametric", "sandwich", "bootstrap"), ("response", "gradient", "split")
UNSPLIT, L1, GRID = (
    ("response", "gradient", "none"),
    {"penalty": 0.06},
    np.array([8, 5, 3, 2]) / 100,
)
GROUPS, ON_ROWS = {"groups": {"one": ["x0", "x1"], "other": ["x3", "x4"]}}, ("response", "none")
KEPT = {"keep": ["x1"]}
MODELS = [["x0"], ["x0", "x2"], ["x0", "x2", "x5"], ["x0", "x1", "x2"], ["x2", "x4"], ["x0", "x5"]]

_lasso = partial(Rule, pms.lasso, event="expanded", covariances=PARAMETRIC)
_tuned = partial(Rule, cross_validated, event="smooth", covariances=PARAMETRIC)
_screen = partial(Rule, pms.screen, pilot=True)
_stepwise = partial(Rule, pms.stepwise, families=GAUSSIAN, draws={"gradient": "seed"})
_best = partial(Rule, pms.best_model, families=GAUSSIAN, draws={"gradient": "candidates"})
_staged = partial(
    Rule, randomizations=UNSPLIT, covariances=PARAMETRIC, event="expanded", stages=True
)
_winners = partial(
    Rule,
    winners,
    families=GAUSSIAN,
    randomizations=UNSPLIT,
    covariances=PARAMETRIC,
    draws={"response": "columns"},
    response=_whitened_slopes,
)

# fmt: off
RULES = {
    "lasso": _lasso(L1, ridges=RIDGES, covariances=EVERY_COVARIANCE),
    "lasso_signs": _lasso(L1 | {"condition_on": "signs"}, ridges=RIDGES, conditions_on=signed_set),
    "lasso_forced": _lasso(L1 | {"penalty_weights": {"x1": 0, "x5": 0.5}, "positive": True}),
    "lasso_kept": _lasso(L1 | KEPT, ridges=RIDGES),
    "lasso_absorbed": replace(_lasso(L1 | KEPT, GAUSSIAN), function=with_effects),
    "lasso_origin": _lasso(L1 | {"intercept": False}),
    "lasso_variable": _lasso(L1 | {"condition_on": "variable"}, GAUSSIAN, ("none",), event="other", full=True, conditions_on=is_selected),  # noqa: E501
    "lasso_wide": _lasso({"penalty": 0.3}, GAUSSIAN, ridges=(0.1,), shape=WIDE),
    "cv": _tuned({"grid": GRID}, ridges=RIDGES, covariances=("parametric", "sandwich")),
    "cv_kept": _tuned({"grid": GRID} | KEPT, GAUSSIAN),
    "cv_1se": _tuned({"grid": GRID, "choice": "cv_1se"}, GAUSSIAN),
    "cv_curve": _tuned({"grid": GRID, "condition_on_curve": True}, GAUSSIAN, UNSPLIT),
    "slope": Rule(pms.slope, {"penalty": 0.25}, GAUSSIAN, NOISY, RIDGES),
    "screen": _screen({"threshold": 1.5}),
    "screen_top": _screen({"top": 3}, covariances=PARAMETRIC),
    "screen_kept": _screen({"threshold": 1.5} | KEPT, covariances=PARAMETRIC),
    "screen_fdr": _screen({"fdr": 0.2}, covariances=PARAMETRIC),
    "screen_wide": _screen({"top": 2}, GAUSSIAN, UNSPLIT, covariances=PARAMETRIC, shape=WIDE),
    "stepwise": _stepwise({"steps": 3}),
    "stepwise_aic": _stepwise(covariances=PARAMETRIC),
    "stepwise_kept": _stepwise({"steps": 2} | KEPT, covariances=PARAMETRIC),
    "stepwise_scores": _stepwise({"steps": 3}, families=("binomial", "poisson"), event="other"),
    "stepwise_groups": Rule(pms.stepwise, {"steps": 2} | GROUPS, ("gaussian", "binomial"), ON_ROWS, event="other", conditions_on=order_of_entry),  # noqa: E501
    "group_lasso": Rule(pms.group_lasso, L1 | GROUPS, None, ON_ROWS, event="other", conditions_on=selected_set),  # noqa: E501
    "groups_kept": Rule(pms.group_lasso, L1 | GROUPS | KEPT, ("gaussian", "binomial"), ON_ROWS, covariances=PARAMETRIC, event="other", conditions_on=selected_set),  # noqa: E501
    "lar_kept": Rule(pms.lar, {"steps": 3} | KEPT, GAUSSIAN, covariances=PARAMETRIC),
    "lar": Rule(pms.lar, {"steps": 4}, GAUSSIAN),
    "lar_wide": Rule(pms.lar, {"steps": 4}, GAUSSIAN, UNSPLIT, covariances=PARAMETRIC, shape=WIDE),
    "best_model": _best({"candidates": MODELS}, event="secant"),
    "best_two": _best({"candidates": MODELS, "top": 2, "criterion": "bic"}, event="secant"),
    "polyhedral": Rule(_without("family", pms.polyhedral), {"rule": _signs_of_two}, GAUSSIAN, ("response", "none")),  # noqa: E501
    "holdout": Rule(partial(pms.holdout, _three_largest), {}, None, ("response", "split"), event="opaque", method="holdout"),  # noqa: E501
    "select": Rule(partial(pms.select, _three_largest), {}, GAUSSIAN, ("response",), covariances=PARAMETRIC, event="other"),  # noqa: E501
    "stepwise_set": _stepwise({"steps": 3, "condition_on": "selected"}, randomizations=("response",), covariances=PARAMETRIC, event="other"),  # noqa: E501
    "stages": _staged(two_stages, L1),
    "combine": _staged(union, L1),
    "from_sklearn": Rule(fitted, L1, GAUSSIAN, ("none",), covariances=PARAMETRIC, unscaled=True),
    "winners": _winners({"threshold": 1.5}),
    "winners_top": _winners({"top": 2, "two_sided": False}),
    "winners_apart": replace(_winners({"threshold": 1.5}), function=independent_winners, event="other", conditions_on=is_selected),  # noqa: E501
    "winners_l1": _winners({"l1": 1.2}),
}
# fmt: on
