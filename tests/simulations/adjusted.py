"""Coverage of the posterior from `adjust`: ``python -m tests.simulations.adjusted sigma``.

"sigma" has a free sigma and vague priors after each rule. "groups" and "counts" have null
predictors at the level of the groups, which are picked by screening.

Compiling NUTS for each data set would take hours. So the adjusted model's own log density is
evaluated in batches, without a compiler, and sampled by importance. The search for the mode starts
both at the plain fit and at PyMC's default start, and a tenth of the proposals are ten times as
wide, so that a plateau would be found. ``--nuts`` checks the first data sets against NUTS.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph
from scipy import optimize, special, stats
from scipy.linalg import block_diag

import pm_selective as pms
from tests.ops.compiling import function
from tests.support import correlated_design, projection, rate

N, LEVEL, SIZE = 100, 0.9, 3.0
ENDS = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]


def best_five(X, y):
    return np.argsort(-np.abs((np.asarray(y) - np.mean(y)) @ np.asarray(X)))[:5]


RULES = {
    "lasso": lambda X, y, **k: pms.lasso(X, y, **k),
    "cv": lambda X, y, **k: pms.lasso(X, y, penalty="cv", **k),
    "screen": lambda X, y, **k: pms.screen(X, y, top=5, **k),
    "group_lasso": lambda X, y, **k: pms.group_lasso(X, y, groups=np.arange(len(X.T)) // 2, **k),
    "select": lambda X, y, **k: pms.select(best_five, X, y, **k),
    "holdout": lambda X, y, **k: pms.holdout(best_five, X, y, **k),
}


def batched(model):
    """The log density at each row of a matrix, and the default start."""
    start, points = model.initial_point(), pt.matrix("points")
    ends = np.cumsum([0, *(start[each.name].size for each in model.value_vars)])
    parts = {
        each: pt.specify_shape(points[:, first:last], (None, int(last - first)))
        if each.ndim
        else points[:, first]
        for each, first, last in zip(model.value_vars, ends, ends[1:], strict=False)
    }
    logp = model.logp()
    compiled = function([points], vectorize_graph(logp, parts))
    return compiled, np.concatenate([start[each.name].ravel() for each in model.value_vars])


def weighted_draws(compiled, start, guess, scale, rng, count=600):
    """Draws of the unconstrained variables, with their weights."""
    size = len(start)

    def logp(points):
        with np.errstate(all="ignore"):
            return np.nan_to_num(compiled(guess + points @ scale.T), nan=-1e300, neginf=-1e300)

    def loss(point):
        values = logp(point + 1e-5 * np.eye(size + 1, size, -1))
        return -values[0], (values[0] - values[1:]) / 1e-5

    fits = [
        optimize.minimize(
            loss, each, jac=True, method="L-BFGS-B", options={"ftol": 1e-5, "maxfun": 12}
        )
        for each in (np.zeros(size), np.linalg.solve(scale, start - guess))
    ]
    mode, steps = min(fits, key=lambda fit: fit.fun).x, 0.3 * np.eye(size + 1, size, -1)
    upper, table = np.triu_indices(size + 1), np.zeros((size + 1, size + 1))
    table[upper] = table.T[upper] = logp(mode + steps[upper[0]] + steps[upper[1]] - 0.3 / size)
    curvature = (table[1:, :1] + table[:1, 1:] - table[1:, 1:] - table[0, 0]) / 0.09
    values, vectors = np.linalg.eigh(curvature)
    cov = vectors / np.maximum(values, 0.02) @ vectors.T
    for number in (count // 3, count):
        near, far = (stats.multivariate_t(mode, k * cov, 12, seed=rng) for k in (1.1, 100))
        draws = np.vstack([near.rvs(number - number // 10), far.rvs(number // 10)])
        proposal = np.logaddexp(np.log(9) + near.logpdf(draws), far.logpdf(draws))
        weights = special.softmax(logp(draws) - proposal)
        trust = 1 / (1 + 3 * size * (weights @ weights))
        mode = mode + trust * (weights @ draws - mode)
        cov = cov + trust * (np.cov(draws.T, aweights=weights, ddof=0) - cov)
    return guess + draws @ scale.T, weights


def intervals(model, guess, scale, rng, size, nuts=False, density=None):
    """The intervals of the first variables, (2, size), and the effective number of draws."""
    draws, weights = weighted_draws(*density or batched(model), guess, scale, rng)
    found = np.quantile(draws[:, :size], ENDS, 0, weights=weights, method="inverted_cdf")
    if nuts:
        settings = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
        beta = pm.sample(model=model, **settings)["posterior"]["beta"]
        ends = beta.quantile(ENDS, ("chain", "draw")).values
        print(
            f"NUTS: an end differs by at most {np.max(abs(ends - found) / np.diff(ends.T).T):.2f}"
            " of its interval"
        )
    return found, 1 / (weights @ weights)


def free_sigma(rule, p, seed, given=False, nuts=False):
    """One data set's hits, lengths over the table's, naive hits, and effective draws."""
    rng, X = np.random.default_rng([seed, p]), correlated_design(N, p, seed=seed)
    sigma = (1.0, 0.3)[seed % 2]
    mean = sigma * X[:, [0, 3, 6]] @ [0.6, -0.4, 0.2]
    y = mean + sigma * rng.standard_normal(N)
    selection = RULES[rule](X, y, sigma=sigma if given else None, random_seed=seed)
    if not (size := len(selection.selected)):
        return None
    method = "auto" if rule in ("lasso", "cv", "screen") else "holdout"
    table = selection.summary(method, level=LEVEL, tolerance=0.05, progressbar=False)
    with pm.Model(check_bounds=False) as model:
        mu = selection.design.to_numpy() @ pm.Normal("beta", 0, 100, shape=size)
        pm.Normal("y", mu + pm.Normal("alpha", 0, 100), pm.HalfNormal("sigma", 100), observed=y)
    naive, error = table["naive_estimate"].to_numpy(), table["naive_std_error"].to_numpy()
    guess = np.r_[naive, y.mean(), np.log(selection.sigma)]
    scale = np.diag(np.r_[1.5 * error, selection.sigma / N**0.5, (2 * N) ** -0.5])
    adjusted = pms.adjust(model, selection, n_points=64)
    (lower, upper), effective = intervals(adjusted, guess, scale, rng, size, nuts)
    truth = projection(X, mean, selection.selected)
    lengths = (upper - lower) / (table["upper"] - table["lower"]).to_numpy()
    hits = (lower < truth) & (truth < upper)
    return hits, lengths, abs(naive - truth) < special.ndtri(ENDS[1]) * error, effective


def _terms(family, eta, means, points):
    """A group's score and curvature in its linear predictor, from the mean of its 8 rows."""
    if family == "gaussian":
        weight = 8 * np.exp(-2 * points[:, [4]]) * np.ones(20)
        return (means - eta) * weight, weight
    if family == "binomial":
        return 8 * (means - special.expit(eta)), 8 * special.expit(eta) * special.expit(-eta)
    size = np.inf if family == "poisson" else SIZE
    fitted, damping = np.exp(eta), 1 / (1 + np.exp(eta) / size)
    return 8 * (means - fitted) * damping, 8 * fitted * (1 + means / size) * damping**2


def working(family, means):
    """The groups' working response and their rows' weights."""
    if family == "binomial":
        share = (8 * means + 0.5) / 9
        return special.logit(share), share * (1 - share)
    return (means, np.ones(20)) if family == "gaussian" else (np.log(means + 0.1), means + 0.1)


def without_effects(compiled, family, design, y, points):
    """Integrate the effects out by Laplace's method, which is exact for a normal response."""
    eta, means = points[:, :3] @ design.T, y.reshape(20, 8).mean(axis=1)
    prior, is_normal = np.exp(-2 * points[:, [3]]), family == "gaussian"
    u = working(family, means)[0] - eta
    for _ in range(1 if is_normal else 12):
        score, weight = _terms(family, eta + u, means, points)
        step = (score - prior * u) / (weight + prior)
        u = u + (step if is_normal else np.clip(step, -2.0, 2.0))
    joint = compiled(np.hstack([points[:, :4], u, points[:, 4:]]))
    return joint - 0.5 * np.log(weight + prior).sum(axis=1)


def group_level(family, seed, effects=("u",), nuts=False):
    """The same for two of 10 null predictors of 20 groups; lengths are over the naive ones."""
    rng, group = np.random.default_rng(seed), np.arange(160) // 8
    X, u = rng.standard_normal((20, 10))[group], 0.7 * rng.standard_normal(20)[group]
    is_normal = family == "gaussian"
    y = {
        "gaussian": lambda: u + rng.standard_normal(160),
        "poisson": lambda: rng.poisson(np.exp(0.5 + u)),
        "binomial": lambda: rng.binomial(1, special.expit(1.5 * u)),
        "negative_binomial": lambda: rng.negative_binomial(SIZE, SIZE / (SIZE + np.exp(0.5 + u))),
    }[family]()
    selection = pms.screen(X, y, top=2, family=family, random_seed=seed)
    with pm.Model(check_bounds=False) as model:
        eta = selection.design.to_numpy() @ pm.Normal("beta", 0, 2, shape=2)
        eta += pm.Normal("alpha", 0, 10) + pm.Normal("u", 0, pm.HalfNormal("s"), shape=20)[group]
        if is_normal:
            pm.Normal("y", eta, pm.HalfNormal("sigma", 2), observed=y)
        elif family == "binomial":
            pm.Bernoulli("y", logit_p=eta, observed=y)
        elif family == "poisson":
            pm.Poisson("y", pm.math.exp(eta), observed=y)
        else:
            pm.NegativeBinomial("y", mu=pm.math.exp(eta), alpha=SIZE, observed=y)
    adjusted = pms.adjust(model, selection, random_effects=effects, n_points=64)
    # The guess is the penalized fit of a working response, and the scale is its error.
    design = np.column_stack([selection.design, np.ones(160), np.eye(20)[group]])
    response, weights = (each[group] for each in working(family, np.bincount(group, y) / 8))
    cov = np.linalg.inv(design.T * weights @ design + np.diag([0.25, 0.25, 0.01] + [2.0] * 20))
    fit = cov @ design.T @ (weights * response)
    order = [0, 1, 2, 23, *range(3, 23), 24][: 24 + is_normal]
    scale = block_diag(np.linalg.cholesky(cov), 0.2, 0.06)[np.ix_(order, order)]
    guess = np.r_[fit, np.log(0.7), 0.0][order]
    density = None
    if effects:
        kept = [0, 1, 2, 3, 24][: 4 + is_normal]
        compiled, start = batched(adjusted)
        density = partial(without_effects, compiled, family, design[::8, :3], y), start[kept]
        guess, scale = guess[kept], scale[np.ix_(kept, kept)]
    (lower, upper), effective = intervals(adjusted, guess, scale, rng, 2, nuts, density)
    error = special.ndtri(ENDS[1]) * cov.diagonal()[:2] ** 0.5
    return (lower < 0) & (upper > 0), (upper - lower) / (2 * error), abs(fit[:2]) < error, effective


def report(label, results):
    hits, lengths, naive, effective = zip(*filter(None, results), strict=True)
    (share, error), length = rate(hits), np.median(np.concatenate(lengths))
    print(
        f"| {label} | {len(hits)} | {100 * share:.1f} ± {100 * error:.1f} | {length:.2f} | "
        f"{100 * rate(naive)[0]:.0f} | {np.median(effective):.0f} |",
        flush=True,
    )
    # In some forty dimensions the weights collapse, and the intervals shrink to a few draws.
    sound = [each for each, count in zip(hits, effective, strict=True) if count >= 20]
    if 0 < len(sound) < len(hits):
        coverage = f"{100 * rate(sound)[0]:.1f} ± {100 * rate(sound)[1]:.1f}"
        print(f"| the same, with 20 effective draws or more | {len(sound)} | {coverage} | | | |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["sigma", "groups", "counts"])
    parser.add_argument("--repeats", type=int, default=200)
    parser.add_argument("--nuts", type=int, default=0, help="repeats that also run NUTS")
    parser.add_argument("--given", action="store_true", help="give the rules the true sigma")
    options = parser.parse_args()
    warnings.simplefilter("ignore", pms.SelectiveWarning)
    if options.study == "sigma":
        cases = {
            f"{rule}, p = {p}": partial(free_sigma, rule, p, given=options.given)
            for p in (200, 10)
            for rule in RULES
        }
    else:
        counts = ("binomial", "negative_binomial", "poisson")
        cases = {
            family: partial(group_level, family)
            for family in (counts if options.study == "counts" else ["gaussian"])
        }
    print("| case | data sets | coverage | length | naive coverage | effective draws |")
    print("|---" * 6 + "|")
    for label, case in cases.items():
        report(label, [case(seed, nuts=seed < options.nuts) for seed in range(options.repeats)])


if __name__ == "__main__":
    main()
