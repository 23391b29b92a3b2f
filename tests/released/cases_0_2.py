"""Calls of release 0.2.0, whose results every later release must repeat.

``python -m tests.released.cases_0_2`` recorded them with that release (commit c5e0bec), in the
folder 0.2. They are never recorded again.
"""

import json
import warnings

import numpy as np
import pandas as pd
from scipy import sparse

import pm_selective as pms
from tests.released import cases
from tests.released.cases import COLUMNS, estimates, frame, three_largest

FOLDER = cases.FOLDER / "0.2"
N = 80
WEIGHTS, OFFSET, CLUSTERS = 0.5 + np.arange(N) % 3, np.sin(np.arange(N)) / 3, np.arange(N) // 2
GROUPS = [0, 0, 1, 1, 2, 3, 3]
FAMILIES = ("gaussian", "binomial", "poisson", "quasipoisson", "negative_binomial", "cox")


def data(family="gaussian", *shape):
    if family in FAMILIES[:3]:
        return cases.data(family, *shape)
    (X, y), rng = cases.data("gaussian", *shape), np.random.RandomState(11)
    rate = np.exp(0.6 * (y - y.mean()))
    if family != "cox":
        return X, rng.poisson(3 * rate)
    time = np.ceil(20 * rng.exponential(1 / rate**2)) / 20
    return X, np.column_stack([time, rng.random_sample(len(y)) < 0.8])


def _on(rule, /, family="gaussian", shape=(), **arguments):
    return lambda: rule(*data(family, *shape), family=family, random_seed=4, **arguments)


def _select(X, y, **arguments):
    return pms.select(three_largest, X, y, **arguments)


def _holdout(X, y, **arguments):
    return pms.holdout(lambda X, y: [0, 2], X, y, **arguments)


def _trials():
    X, y = data("poisson")
    return pms.lasso(X, y, family="binomial", trials=y + 1 + np.arange(N) % 3, random_seed=4)


def _sparse():
    X, y = data()
    return pms.lasso(sparse.csr_array(X * (np.median(X, axis=0) < X)), y, random_seed=4)


def _statistics():
    statistics = pms.SufficientStatistics.from_data(*data(), sample_weight=WEIGHTS)
    return pms.stepwise(statistics, random_seed=4)


def _union():
    X, y = data()
    return pms.combine(pms.lar(X, y, steps=2, random_seed=4), pms.lasso(X, y, random_seed=5))


def _tuned():
    from sklearn.linear_model import LassoCV

    X, y = data()
    return pms.from_sklearn(LassoCV(alphas=[0.05, 0.3, 0.6], cv=3).fit(X, y), X, y)


def _pipeline(rule, score):
    from sklearn import feature_selection
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    best = feature_selection.SelectKBest(getattr(feature_selection, score), k=3)
    extra = {"budget": 4} if rule is pms.select else {}
    return rule(make_pipeline(StandardScaler(), best), *data(), random_seed=4, **extra)


def _formula():
    def squared(values):
        return values**2

    return pms.lasso("y ~ a + squared(b) + bs(c, df=4) + site", data=frame(), random_seed=4)


def _calls():
    split, residual, wide = pms.Split(0.7), pms.ResidualNoise(0.7), (40, 60)
    for family in FAMILIES:
        yield f"lasso-{family}", _on(pms.lasso, family)
        yield f"weights-{family}", _on(pms.lasso, family, sample_weight=WEIGHTS, offset=OFFSET)
        yield f"clusters-{family}", _on(pms.lasso, family, clusters=CLUSTERS)
        yield f"residual-{family}", _on(pms.lasso, family, randomization=residual)
        yield f"split-{family}", _on(pms.lasso, family, randomization=split)
        yield (
            f"split-clusters-{family}",
            _on(pms.lasso, family, randomization=split, clusters=CLUSTERS),
        )
        yield f"screen-split-{family}", _on(pms.screen, family, top=3, randomization=split)
    for family in FAMILIES[3:]:
        yield f"cv-{family}", _on(pms.lasso, family, penalty="cv")
        yield f"none-{family}", _on(pms.lasso, family, randomization=None)
        yield f"holdout-{family}", _on(_holdout, family)
    for name, noise in {"auto": "auto", "split": split, "none": None}.items():
        yield f"lar-{name}", _on(pms.lar, steps=3, randomization=noise)
        yield f"select-{name}", _on(_select, randomization=noise)
        yield f"group-{name}", _on(pms.group_lasso, groups=GROUPS, randomization=noise)
        yield f"group-steps-{name}", _on(pms.stepwise, groups=GROUPS, randomization=noise)
        yield f"steps-binomial-{name}", _on(pms.stepwise, "binomial", randomization=noise)
    yield "group-poisson", _on(pms.group_lasso, "poisson", groups=GROUPS, randomization=split)
    yield "group-binomial", _on(pms.group_lasso, "binomial", groups=GROUPS)
    yield "steps-set", _on(pms.stepwise, condition_on="selected")
    yield "best-set", _on(pms.best_model, candidates=[[0], [0, 2], [1]], condition_on="selected")
    yield "debiased", _on(pms.lasso, shape=wide)
    yield (
        "debiased-variable",
        _on(pms.lasso, shape=wide, randomization=None, condition_on="variable"),
    )
    yield "few-rows", _on(pms.lasso, shape=(17, 7), penalty=0.2)
    yield "holdout-noise", _on(_holdout)
    yield "duplex", _on(pms.lasso, randomization=pms.Split(0.7, duplex=True))
    yield "pipeline", lambda: _pipeline(pms.select, "f_regression")
    yield "mutual-information", lambda: _pipeline(pms.holdout, "mutual_info_regression")
    for call in (_trials, _sparse, _statistics, _union, _tuned, _formula):
        yield call.__name__[1:], call
    spread = pd.Series(1 + np.arange(8) / 4)
    yield "arms", lambda: pms.winners(estimates()[0], std_errors=spread, top=2, rank_by="estimate")


CALLS = dict(_calls())
SAVED = (
    *("clusters-cox", "split-cox", "weights-quasipoisson", "cv-negative_binomial", "trials"),
    *("lar-none", "select-auto", "select-none", "select-split", "group-auto", "group-steps-none"),
    *("steps-binomial-auto", "debiased-variable", "few-rows", "duplex", "union", "tuned", "arms"),
)


def results(selection):
    """By what was asked, the numbers of all that the selection supports."""
    asked = {method: {"method": method} for method in ("exact", "sov", "holdout", "hybrid")}
    asked |= {target: {"method": "exact", "target": target} for target in ("full", "sequential")}
    asked["intercept"] = {"method": "naive", "intercept": True}
    if selection._record.call.rule in ("select", "from_sklearn", "group_lasso"):
        del asked["full"]  # it would run the rule again
    found = {}
    for key, arguments in asked.items():
        try:
            found[key] = selection.summary(level=0.9, **arguments)[COLUMNS].to_numpy()
        except ValueError:
            continue
    if "groups" in selection._record.details:
        found["group_tests"] = selection.group_tests().to_numpy(float)
    return found


def _models():
    """Each selection, with a function from its linear predictor to the likelihood."""
    import pymc as pm

    def normal(eta, y):
        return pm.Normal("y", 3 + eta, 1.1, observed=y)

    def by_row(eta, y):
        return pm.Normal("y", 3 + eta, WEIGHTS**-0.5, observed=y)

    def dependent(eta, y):
        return pm.MvNormal("y", 3 + eta, np.eye(N) + np.equal.outer(CLUSTERS, CLUSTERS), observed=y)

    def student(eta, y):
        return pm.StudentT("y", nu=4, mu=3 + eta, sigma=1.1, observed=y)

    def bernoulli(eta, y):
        return pm.Bernoulli("y", logit_p=eta, observed=y)

    def poisson(eta, y):
        return pm.Poisson("y", pm.math.exp(eta), observed=y)

    def negative(eta, y):
        return pm.NegativeBinomial("y", mu=3 * pm.math.exp(eta), alpha=2.0, observed=y)

    old = ("lasso-gaussian-gradient", "lasso-gaussian-none", "wide-auto", "stages-auto")
    new = ("lasso-gaussian", "split-gaussian", "select-auto", "holdout-noise", "select-split")
    for name in (*old, *new, "cv-gaussian-auto", "group-auto", "residual-gaussian"):
        yield name, normal
    yield "weights-gaussian", by_row
    yield "lar-auto", dependent
    yield "duplex", student
    yield "lasso-binomial", bernoulli
    yield "split-poisson", poisson
    yield "lasso-negative_binomial", negative


MODELS = dict(_models())


def log_densities(name):
    """The adjusted model's log likelihood, with a constant sigma, at three sets of coefficients."""
    import pymc as pm

    selection = (cases.CALLS | CALLS)[name]()
    X = selection.design.to_numpy()
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    with pm.Model() as model:
        MODELS[name](X @ pm.Flat("beta", shape=X.shape[1]), selection.response)
    logp = pms.adjust(model, selection).compile_logp(mode="FAST_COMPILE")
    return [float(logp({"beta": size * selection.signs})) for size in (0.4, 0.0, -0.2)]


def _record():
    warnings.simplefilter("ignore", pms.SelectiveWarning)
    FOLDER.mkdir()
    lines = []
    for name, call in CALLS.items():
        selection = call()
        found = {
            key: [[float(f"{value:.9g}") for value in row] for row in table]
            for key, table in results(selection).items()
        }
        entry = {"selected": selection.selected, "signs": selection.signs.tolist(), "tables": found}
        entry["words"] = [selection.guarantee, selection.sigma_source]
        lines.append(f"{json.dumps(name)}: {json.dumps(entry, separators=(',', ':'))}")
        if name in SAVED:
            selection.save(FOLDER / f"{name}.nc")
    (FOLDER / "tables.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    densities = json.dumps({name: log_densities(name) for name in MODELS}, indent=1)
    (FOLDER / "log_densities.json").write_text(densities + "\n", encoding="utf-8")


if __name__ == "__main__":
    _record()
