"""Calls of release 0.1.0, whose selections and tables every later release must repeat.

``python -m tests.released.cases`` recorded them with that release (commit da48d7e), in tables.json
and files/. They are never recorded again. NumPy never changes RandomState's stream.
"""

import json
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

import pm_selective as pms

FOLDER = Path(__file__).parent
COLUMNS = ["estimate", "lower", "upper", "p_value", "naive_estimate", "naive_std_error"]
NOISES = {
    "auto": "auto",
    "gradient": pms.GradientNoise(0.7),
    "split": pms.Split(0.7),
    "none": None,
}


@cache
def data(family="gaussian", n=80, p=7):
    rng = np.random.RandomState(n + p)
    X = rng.standard_normal((n, p))
    X[:, 1:] += 0.4 * X[:, :-1]
    predictor = X[:, [0, 2, 5]] @ [0.7, -0.5, 0.3]
    y = {
        "gaussian": 3 + predictor + rng.standard_normal(n),
        "binomial": rng.binomial(1, 1 / (1 + np.exp(-1.5 * predictor))),
        "poisson": rng.poisson(np.exp(0.3 + 0.6 * predictor)),
    }[family]
    return X * np.linspace(0.5, 4, p) + np.arange(p), y


def frame():
    X, y = data()
    table = pd.DataFrame(X[:, :4], columns=list("abcd")).assign(y=y)
    return table.assign(site=np.array(["east", "west", "north"])[np.arange(len(y)) % 3])


def estimates():
    rng = np.random.RandomState(3)
    cov = 0.5 ** np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
    values = np.linalg.cholesky(cov) @ rng.standard_normal(8) + [3, 0, 0, -3.5, 0, 0, 2.5, 0]
    return values, cov, values + rng.standard_normal((120, 8)) @ np.linalg.cholesky(cov).T


def three_largest(X, y):
    return np.argsort(-np.abs(np.corrcoef(X.T, y)[-1, :-1]))[:3]


def positive_first(X, y):
    column = X.to_numpy()[:, 0] - X.to_numpy()[:, 0].mean()
    return [0, 2], -column[None], 0.0


def _on(rule, /, family="gaussian", shape=(), **arguments):
    """A call on the family's data; Gaussian ones have sigma = 1 unless it is set to None."""
    arguments = ({"sigma": 1.0} if family == "gaussian" else {"family": family}) | arguments
    return lambda: rule(*data(family, *shape), random_seed=4, **arguments)


def _holdout(X, y, **arguments):
    return pms.holdout(three_largest, X, y, **arguments)


def _two_stages(X, y, **arguments):
    return pms.lasso(X, y, after=pms.screen(X, y, top=5, **arguments), **arguments)


def _union(X, y, random_seed, **arguments):
    first = pms.screen(X, y, top=2, random_seed=random_seed, **arguments)
    return pms.combine(first, pms.lasso(X, y, random_seed=random_seed + 1, **arguments))


def _winners(spread, **arguments):
    values, cov, replicates = estimates()
    given = {"std_errors": 1.0, "cov": cov, "bootstrap": replicates}[spread]
    return lambda: pms.winners(values, **{spread: given}, random_seed=4, **arguments)


def _calls():
    models, wide = [[0], [0, 2], [0, 2, 5], [0, 1, 2, 3]], (40, 60)
    for name, noise in NOISES.items():
        shared = {"randomization": noise}
        for family in ("gaussian", "binomial", "poisson"):
            yield f"lasso-{family}-{name}", _on(pms.lasso, family, **shared)
            yield f"cv-{family}-{name}", _on(pms.lasso, family, penalty="cv", **shared)
            yield f"screen-{family}-{name}", _on(pms.screen, family, top=3, **shared)
            sandwich = shared | {"covariance": "sandwich"}
            yield f"sandwich-{family}-{name}", _on(pms.lasso, family, **sandwich)
            yield f"origin-{family}-{name}", _on(pms.lasso, family, intercept=False, **shared)
            if name in ("auto", "split"):
                yield f"holdout-{family}-{name}", _on(_holdout, family, **shared)
        yield f"ridge-{name}", _on(pms.lasso, ridge=0.1, **shared)
        yield f"signs-{name}", _on(pms.lasso, condition_on="signs", **shared)
        yield f"wide-{name}", _on(pms.lasso, shape=wide, **shared)
        yield f"fdr-{name}", _on(pms.screen, fdr=0.2, **shared)
        yield f"stepwise-{name}", _on(pms.stepwise, **shared)
        yield f"best-{name}", _on(pms.best_model, candidates=models, **shared)
        yield f"stages-{name}", _on(_two_stages, **shared)
        if noise is not None:
            yield f"slope-{name}", _on(pms.slope, **shared)
            yield f"slope-ridge-{name}", _on(pms.slope, ridge=0.1, **shared)
            yield f"union-{name}", _on(_union, **shared)
    yield "bootstrap", _on(pms.lasso, covariance="bootstrap")
    yield "cv-1se", _on(pms.lasso, penalty="cv_1se")
    yield "cv-curve", _on(pms.lasso, penalty="cv", condition_on_curve=True)
    yield "cv-sandwich", _on(pms.lasso, "binomial", penalty="cv", covariance="sandwich")
    yield "laplace", _on(pms.lasso, randomization=pms.GradientNoise(0.8, "laplace"))
    yield "variable", _on(pms.lasso, randomization=None, condition_on="variable")
    yield "forced", _on(pms.lasso, penalty_weights=[1, 0, 1, 2, 1, 1, 1], positive=True)
    yield "unscaled", _on(pms.lasso, standardize=False)
    yield "wide-binomial", _on(pms.lasso, "binomial", wide, penalty=0.12)
    yield "strata", _on(pms.lasso, "binomial", randomization=pms.Split(strata="response"))
    yield "groups", _on(pms.lasso, randomization=pms.Split(groups=np.arange(80) // 2))
    yield "duplex", _on(pms.lasso, randomization=pms.Split(0.7, duplex=True))
    yield "polyhedral", _on(pms.polyhedral, rule=positive_first)
    yield "estimated", _on(pms.lasso, sigma=None)
    yield "estimated-wide", _on(pms.lasso, shape=wide, sigma=None)
    yield "estimated-holdout", _on(_holdout, sigma=None, randomization=pms.Split(0.6))
    yield "formula", lambda: pms.lasso(frame(), "y ~ a * c + site", sigma=1.0, random_seed=4)
    yield "frame", lambda: pms.stepwise(frame(), "y", steps=5, sigma=1.0, random_seed=4)
    yield "knockoffs", lambda: pms.holdout(pms.Knockoffs(0.5), *data(), sigma=1.0, random_seed=4)
    yield "statistics", lambda: pms.lasso(_statistics(), sigma=1.0, random_seed=4)
    yield "sklearn", _from_sklearn
    for name, noise in {**NOISES, "auto": pms.ResponseNoise(), "split": None}.items():
        if name != "split":
            yield f"winners-{name}", _winners("std_errors", threshold=1.96, randomization=noise)
            yield f"winners-cov-{name}", _winners("cov", top=2, randomization=noise)
            yield f"winners-l1-{name}", _winners("bootstrap", penalty=1.5, randomization=noise)


def _statistics():
    return pms.SufficientStatistics.from_data(*data())


def _from_sklearn():
    from sklearn.linear_model import Lasso

    X, y = data()
    return pms.from_sklearn(Lasso(0.2).fit(X[:60], y[:60]), X, y, rows=range(60), sigma=1.0)


CALLS = dict(_calls())
SAVED = (
    *("cv-binomial-split", "sandwich-poisson-auto", "holdout-gaussian-split", "stepwise-gradient"),
    *("best-auto", "slope-auto", "union-auto", "stages-none", "variable", "formula", "statistics"),
    *("winners-auto", "winners-cov-none", "estimated"),
)


def tables(selection):
    """By method and target, those that the selection supports."""
    asked = [(method, "selected") for method in ("exact", "sov", "approx_mle", "holdout")]
    found = {}
    for method, target in [*asked, ("exact", "full"), ("approx_mle", "loco")]:
        try:
            table = selection.summary(method, level=0.9, target=target)
        except ValueError:
            continue
        found[f"{method} {target}"] = table[COLUMNS].to_numpy()
    return found


def _record():
    warnings.simplefilter("ignore", pms.SelectiveWarning)
    (FOLDER / "files").mkdir()
    lines = []
    for name, call in CALLS.items():
        selection = call()
        found = {
            key: [[float(f"{value:.9g}") for value in row] for row in table]
            for key, table in tables(selection).items()
        }
        entry = {"selected": selection.selected, "signs": selection.signs.tolist(), "tables": found}
        lines.append(f"{json.dumps(name)}: {json.dumps(entry, separators=(',', ':'))}")
        if name in SAVED:
            selection.save(FOLDER / "files" / f"{name}.nc")
    (FOLDER / "tables.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    _record()
