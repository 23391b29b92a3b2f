"""Posteriors after a model's lasso: ``python -m tests.simulations.model_posterior``.

The reference is the exact or saddlepoint law after the same lasso on ``X`` and ``y``, with the
same noise. Both posteriors are found by importance sampling from the same points.
"""

import argparse

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats
from scipy.special import expit, softmax

import pm_selective as pms
from tests.support import correlated_design


def observe(family, eta, y, sigma=1.0):
    y = pm.Data("response", y)
    if family == "binomial":
        pm.Bernoulli("y", logit_p=eta, observed=y)
    elif family == "poisson":
        pm.Poisson("y", pt.exp(eta), observed=y)
    else:
        pm.Normal("y", eta, sigma, observed=y)


def model_of(family, X, y):
    with pm.Model() as model:
        eta = pm.Flat("alpha") + pm.Data("X", X) @ pm.Flat("beta", shape=X.shape[1])
        observe(family, eta, y)
    return model


def data(family, n, p, rng):
    """Draw data with three signals of two and a half standard errors."""
    X = correlated_design(n, p, seed=rng)
    eta = X[:, [0, 2, 4]] @ [1, -1, 1] * 2.5 / np.sqrt(n)
    if family == "binomial":
        return X, rng.binomial(1, expit(2 * eta))
    return X, rng.poisson(np.exp(eta)) if family == "poisson" else eta + rng.standard_normal(n)


def log_density(model):
    """Compile the log density as a function of points that hold the intercept, then the slopes."""
    function = model.compile_logp()
    name = "beta_selected" if "beta_selected" in model.named_vars else "beta"
    return lambda points: np.array([function({"alpha": at[0], name: at[1:]}) for at in points])


def errors(family, model, X, y, seed, draws=4000):
    """Return the largest errors of a slope's mean, adjusted and not, and the ratios of spreads."""
    pm.set_data({"X": X, "response": y}, model)
    ours = pms.lasso(model, "beta", random_seed=seed)
    given = {"sigma": 1.0} if family == "gaussian" else {}
    noise = pms.GradientNoise(0.8)
    theirs = pms.lasso(
        X, y, family=family, penalty=ours.penalty, randomization=noise, random_seed=seed, **given
    )
    assert ours.selected == theirs.selected
    if not ours.selected:
        return None
    small = model_of(family, X[:, ours.selected], y)
    exact, found = (log_density(pms.adjust(*pair)) for pair in ((small, theirs), (model, ours)))
    table = theirs.summary("mle", intercept=True)
    proposal = stats.multivariate_t(table["estimate"], np.diag(1.3 * table["std_error"] ** 2), df=6)
    points = proposal.rvs(draws, random_state=seed)
    moments = []
    for density in (exact, found):
        weights = softmax(density(points) - proposal.logpdf(points))
        mean = weights @ points[:, 1:]
        moments.append((mean, np.sqrt(weights @ (points[:, 1:] - mean) ** 2)))
    (mean, spread), (our_mean, our_spread) = moments
    naive = table["naive_estimate"].to_numpy()[1:]
    return *(
        np.abs((each - mean) / spread).max() for each in (our_mean, naive)
    ), our_spread / spread


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=["gaussian", "binomial", "poisson"])
    parser.add_argument("--repeats", type=int, default=5)
    arguments = parser.parse_args()
    for family in arguments.families:
        for n in (100, 400):
            model, found = model_of(family, *data(family, n, 10, np.random.default_rng(0))), []
            for seed in range(arguments.repeats):
                X, y = data(family, n, 10, np.random.default_rng([n, seed]))
                found += filter(None, [errors(family, model, X, y, seed)])
            ours, naive, spreads = zip(*found, strict=True)
            spreads = np.concatenate(spreads)
            print(
                f"{family}, n = {n}: errors {np.round(ours, 2)}, unadjusted {np.round(naive, 1)}; "
                f"spreads {spreads.min():.2f} to {spreads.max():.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
