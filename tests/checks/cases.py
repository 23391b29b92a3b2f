"""Every rule × randomization × family × ridge × covariance, each with data of its own shape."""

import warnings
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product

import numpy as np
import pandas as pd
import pytest

import pm_selective as pms
from tests.checks.families import FAMILIES
from tests.checks.likelihood import Likelihood
from tests.checks.rules import RULES, halves, with_effects

FRACTION = 0.7
SEEN_BELOW = 0.5  # a split sees the rows whose normal draw is less: about the same fraction
# By name: what its draw has an entry for, and the randomization that replays a draw.
RANDOMIZATIONS = {
    "response": ("rows", lambda draw: pms.ResponseNoise(FRACTION, draw=draw)),
    "residual": ("rows", lambda draw: pms.ResidualNoise(FRACTION, draw=draw)),
    "gradient": ("columns", lambda draw: pms.GradientNoise(FRACTION, draw=draw)),
    "split": ("rows", lambda draw: pms.Split(rows=draw < SEEN_BELOW)),
    "none": ("seed", lambda draw: None),
}
# Other rules depart from their plainest case in one setting at a time, and their variants,
# whose names hold an underscore, leave out the Poisson family.
EVERY_SETTING = ("lasso", "screen")
# The rules that run under "residual", beside the randomizations of their lines.
WITH_RESIDUALS = ("lasso", "cv", "slope", "screen", "stepwise", "best_model", "holdout")


@contextmanager
def quietly():
    """The samples are small, and the package rightly says so."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pms.SelectiveWarning)
        yield


@dataclass(frozen=True)
class Data:
    """All that a rule is given. ``unit`` multiplies the arguments that are in the units of y."""

    X: pd.DataFrame
    y: np.ndarray
    per_row: dict
    draw: np.ndarray | None
    unit: float = 1.0


@cache
def _simulate(family, shape, draw_on):
    """Correlated columns in unequal units, and three signals. RandomState's stream is frozen."""
    (n, p), rng = shape, np.random.RandomState(0)
    X = rng.standard_normal(shape)
    X[:, 1:] += 0.4 * X[:, :-1]
    draws = {"rows": rng.standard_normal(n), "columns": rng.standard_normal(p), "seed": None}
    y = FAMILIES[family].draw(rng, X[:, [0, 2, 5]] @ [0.6, -0.6, 0.4])
    per_row = {name: make(rng, n) for name, make in FAMILIES[family].per_row.items()}
    if "clusters" in per_row:  # a draw, and so a split, goes by cluster
        draws["rows"] = draws["rows"][pd.factorize(per_row["clusters"])[0]]
    frame = pd.DataFrame(X * np.geomspace(0.5, 4, p) + 0.2, columns=[f"x{j}" for j in range(p)])
    return Data(frame, y, per_row, draws["columns" if draw_on == "candidates" else draw_on])


class Case:
    def __init__(self, rule, randomization, family, ridge, covariance):
        self.rule, self.family = RULES[rule], FAMILIES[family]
        self.randomization, self.ridge, self.covariance = randomization, ridge, covariance
        self.name = "-".join([rule, randomization, family, *["ridge"] * bool(ridge), covariance])
        self.draw_on = self.rule.draws.get(randomization, RANDOMIZATIONS[randomization][0])
        self.data = _simulate(family, self.rule.shape, self.draw_on)
        self.arguments = self.family.arguments | self.rule.arguments
        self.intercept = self.family.has_intercept and self.arguments.get("intercept", True)
        # The fits in the folds of a cross-validation stop at about three digits, by design.
        self.tolerance = 1e-2 if self.rule.event == "smooth" else 1e-5
        self.sigma = self.arguments.get("sigma", 1.0)

    def run(self, **changes):
        """The selection, on the case's data with these fields changed."""
        data = replace(self.data, **changes)
        arguments = {
            name: value * data.unit if name in ("sigma", "penalty", "grid") else value
            for name, value in self.arguments.items()
        }
        if self.ridge is not None:
            arguments["ridge"] = self.ridge
        with quietly():
            return self.rule.function(
                data.X,
                data.y,
                family=self.family.family,
                randomization=RANDOMIZATIONS[self.randomization][1](data.draw),
                covariance=self.covariance,
                random_seed=1,
                **data.per_row,
                **arguments,
            )

    def table(self, selection, **arguments):
        target = {"target": "full"} if self.rule.full else {}
        with quietly():
            return selection.summary(self.rule.method, **target, **arguments)

    @cached_property
    def selection(self):
        selection = self.run()
        assert len(selection.selected) > 1, "These checks need a case that selects two columns."
        return selection

    @property
    def queries(self):
        return self.selection._record.queries

    @cached_property
    def selected(self):
        return self.data.X.columns.get_indexer(self.selection.selected)

    @cached_property
    def likelihood(self):
        n, given = len(self.data.X), self.data.per_row
        y = self.data.y / given["trials"] if "trials" in given else self.data.y
        plain = Likelihood(self.family, y, self.weights, given.get("offset", np.zeros(n)))
        if self.family.estimated is None:
            return plain
        Z = self.with_intercept(self.standardized)
        return replace(plain, family=self.family.estimated(plain, Z))

    @property
    def dispersion(self):
        return self.sigma**2 * self.likelihood.family.dispersion

    @property
    def has_robust_scores(self):
        """Whether selection, too, takes the scores' variances from residuals."""
        return self.covariance != "parametric" and bool(self.data.per_row.keys() - {"offset"})

    @cached_property
    def weights(self):
        given = self.data.per_row
        return given.get("sample_weight", np.ones(len(self.data.X))) * given.get("trials", 1)

    @property
    def root(self):
        """What each row of the columns, of the scores and of any noise carries."""
        return np.sqrt(self.weights)

    @property
    def units(self):
        """Which rows each cluster has, one cluster a row. Without clusters, the identity."""
        labels = self.data.per_row.get("clusters", np.arange(len(self.data.X)))
        return 1.0 * (np.unique(labels)[:, None] == labels)

    @cached_property
    def standardized(self):
        """The columns as a rule sees them."""
        X, weights = self.data.X.to_numpy(), self.weights
        centred = X - np.average(X, axis=0, weights=weights)
        spread = np.sqrt(np.average(centred**2, axis=0, weights=weights))
        plain = centred if self.arguments.get("intercept", True) else X
        X = self.root[:, None] * plain / spread
        if len(self.kept):  # the others are scaled by what they add to the kept ones
            model = self.with_intercept(X[:, self.kept])
            left = X[:, self.free] - model @ np.linalg.lstsq(model, X[:, self.free])[0]
            X[:, self.free] = left * np.sqrt(weights.sum() / np.sum(left**2, axis=0))
        return X

    @cached_property
    def kept(self):
        return self.data.X.columns.get_indexer(self.arguments.get("keep", []))

    @cached_property
    def free(self):
        """The columns among which the rule chooses."""
        return np.setdiff1d(np.arange(self.data.X.shape[1]), self.kept)

    @property
    def draw(self):
        """The draw, less its entries for kept columns, which get no noise."""
        return self.data.draw[self.free] if self.draw_on == "columns" else self.data.draw

    @property
    def seen(self):
        """The rows that the rule sees, as a mask."""
        if self.randomization == "split":
            return self.data.draw < SEEN_BELOW
        return np.ones(len(self.data.X), dtype=bool)

    @property
    def share(self):
        """Of the total weight, what the rule sees."""
        return np.average(self.seen, weights=self.weights)

    def with_intercept(self, X):
        """The columns, followed by the intercept's if the model has one, and any effects'."""
        if self.rule.function is with_effects:
            X = np.column_stack([X, self.root[:, None] * halves(self.data.X)])
        return np.column_stack([X, self.root]) if self.intercept else X

    @property
    def departures(self):
        """In how many of family, ridge and covariance it differs from the plainest case."""
        usual = (self.family.covariances or ["parametric"])[0]
        family = bool(self.family.runs) or not self.family.is_gaussian
        return family + bool(self.ridge) + (self.covariance != usual)


def _suits(name, randomization, family, ridge, covariance):
    rule, model = RULES[name], FAMILIES[family]
    if rule.families is not None and not {family, model.family} & set(rule.families):
        return False
    if model.runs is not None and (f"{name}-{randomization}" not in model.runs or ridge):
        return False
    if covariance not in (model.covariances or [covariance]):
        return False
    if name not in EVERY_SETTING:
        plain = family == "gaussian" or model.runs, not ridge, covariance == rule.covariances[0]
        if sum(map(bool, plain)) < 2 or (family == "poisson" and "_" in name):
            return False
    if randomization == "residual":  # it implies the sandwich
        taken = name in WITH_RESIDUALS if model.is_gaussian else name == "lasso"
        return taken and covariance == "sandwich" and not ridge
    if randomization == "split" and not model.has_independent_rows:
        return covariance == "parametric"  # the package refuses to carve the rest
    return model.is_gaussian or randomization != "response"


def _cases():
    for name, rule in RULES.items():
        randomizations = dict.fromkeys([*rule.randomizations, "residual"])
        for settings in product(randomizations, FAMILIES, rule.ridges, rule.covariances):
            if _suits(name, *settings):
                yield Case(name, *settings)


CASES = list(_cases())
FIRST = {*{id(case.rule): case for case in reversed(CASES)}.values()}


def for_cases(applies=lambda case: True, *, departures=1, costly=False, needs_queries=True):
    """Parametrize a check over the cases to which it applies.

    Cases with more ``departures`` are marked slow; of a costly check, all but each rule's first.
    """
    slow = {c for c in CASES if (c not in FIRST if costly else c.departures > departures)}
    chosen = [
        pytest.param(case, id=case.name, marks=[pytest.mark.slow] * (case in slow))
        for case in CASES
        if not (needs_queries and case.rule.event == "other") and applies(case)
    ]
    assert chosen
    return pytest.mark.parametrize("case", chosen)
