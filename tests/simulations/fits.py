"""Coverage of 90% intervals after the lasso on a full fit.

    python -m tests.simulations.fits [repeats] [setting ...]

The features are correlated, and three have an effect of about 1.5 standard errors. The truth is
the projection of the true coefficients. "warned" is the share of data sets with a warning.
"""

import sys
import warnings
from functools import partial

import numpy as np
import statsmodels.api as sm
from scipy import signal, special

import pm_selective as pms
from tests.support import rate


def _features(rng, n, p, size):
    X = signal.lfilter([np.sqrt(1 - 0.3**2)], [1, -0.3], rng.standard_normal((n, p)), axis=1)
    return X, np.pad([size, -size, size], (0, p - 3))


def mixed(rng, groups=40, each=6, p=10):
    """Half of the features are constant within a group."""
    X, beta = _features(rng, groups * each, p, 0.15)
    labels = np.arange(len(X)) // each
    X[:, ::2] = X[labels * each, ::2]
    y = X @ beta + 0.7 * rng.standard_normal(groups)[labels] + rng.standard_normal(len(X))
    return sm.MixedLM(y, sm.add_constant(X), labels).fit(), beta


def quantile(rng, n=400, p=10, q=0.75):
    X, beta = _features(rng, n, p, 0.12)
    return sm.QuantReg(X @ beta + rng.standard_t(4, n), sm.add_constant(X)).fit(q), beta


def stratified_cox(rng, n=300, p=15):
    X, beta = _features(rng, n, p, 0.11)
    strata = np.arange(n) % 3
    time = rng.exponential(np.exp(-X @ beta - strata)) ** (1 / (1 + strata))
    end = rng.exponential(2.0, n)
    return sm.PHReg(np.minimum(time, end), X, time < end, strata=strata).fit(), beta


def logistic(rng, n=300, p=20):
    X, beta = _features(rng, n, p, 3 / np.sqrt(n))
    y = rng.random(n) < special.expit(X @ beta)
    return sm.Logit(y, sm.add_constant(X)).fit(disp=0), beta


def clusters(rng, count=50, each=10, p=10, kind="cluster"):
    """Half of each feature's variance, and of the error's, is shared within a cluster."""
    labels = np.arange(count * each) // each
    X, beta = _features(rng, len(labels), p, 0.85 / np.sqrt(count))
    X = X + _features(rng, count, p, 0.0)[0][labels]
    y = X @ beta + rng.standard_normal(count)[labels] + rng.standard_normal(len(X))
    return sm.OLS(y, sm.add_constant(X)).fit(cov_type=kind, cov_kwds={"groups": labels}), beta


def unequal_variances(rng, n=200, p=10):
    X, beta = _features(rng, n, p, 1.7 / np.sqrt(n))
    y = X @ beta + np.exp(X[:, 3] / 3) * rng.standard_normal(n)
    return sm.OLS(y, sm.add_constant(X)).fit(cov_type="HC1"), beta


def series(rng, n=400, p=10, rho=0.6, lags=8):
    """The features and the errors are autoregressive."""
    X, beta = _features(rng, n, p, 2.2 / np.sqrt(n))
    X, errors = (signal.lfilter([1], [1, -rho], z, axis=0) for z in (X, rng.standard_normal(n)))
    model = sm.OLS(X @ beta + errors, sm.add_constant(X))
    return model.fit(cov_type="HAC", cov_kwds={"maxlags": lags}), beta


def imputations(rng, n=200, p=8, count=10):
    """Two features lack 30% of their values each, which are drawn from a Bayesian regression."""
    X, beta = _features(rng, n, p, 0.13)
    y = X @ beta + rng.standard_normal(n)
    gaps, fits = rng.random(n) < 0.3, []
    for _ in range(count):
        filled = X.copy()
        for column, known in ((0, np.arange(2, p)), (1, np.r_[0, 2:p])):
            Z = np.column_stack([np.ones(n), y, filled[:, known]])
            slopes, (squares,), *_ = np.linalg.lstsq(Z[~gaps], X[~gaps, column])
            sigma = np.sqrt(squares / rng.chisquare(np.sum(~gaps) - Z.shape[1]))
            slopes = rng.multivariate_normal(
                slopes, sigma**2 * np.linalg.inv(Z[~gaps].T @ Z[~gaps])
            )
            filled[gaps, column] = Z[gaps] @ slopes + sigma * rng.standard_normal(gaps.sum())
        fits.append(sm.OLS(y, sm.add_constant(filled)).fit())
    return fits, beta


SETTINGS = {
    "mixed": mixed,
    "quantile": quantile,
    "quantile-few": partial(quantile, n=200, q=0.9),
    "cox": stratified_cox,
    "logistic": logistic,
    "logistic-few": partial(logistic, n=120),
    "clusters": clusters,
    "clusters-15-columns": partial(clusters, p=15),
    "clusters-jackknife": partial(clusters, p=15, kind="cluster-jk"),
    "clusters-few": partial(clusters, count=20, p=15),
    "hc1": unequal_variances,
    "hc1-few": partial(unequal_variances, n=60),
    "hac": partial(series, n=2000, rho=0.4, lags=12),
    "hac-short": series,
    "imputations": imputations,
}


def study(setting, repeats, methods=("exact", "naive")):
    """Each method's coverage with its standard error, and the share of data sets that warned."""
    covered, warned = {method: [] for method in methods}, []
    for repeat in range(repeats):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit, beta = SETTINGS[setting](np.random.default_rng([0, repeat]))
            try:
                estimates = pms.Estimates.from_fit(fit)
            except pms.UnsupportedError:  # it did not converge
                continue
            selection = pms.lasso(estimates, random_seed=repeat)
        warned.append(any(each.category is pms.SelectiveWarning for each in caught))
        if chosen := selection.selected:
            bread = estimates.information
            truth = np.linalg.solve(bread.loc[chosen, chosen], bread.loc[chosen] @ beta)
            for method, found in covered.items():
                table = selection.summary(method, level=0.9)
                found.append(((table["lower"] < truth) & (truth < table["upper"])).to_numpy())
    return {method: rate(found) for method, found in covered.items()}, warned


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 500
    for name in sys.argv[2:] or SETTINGS:
        rates, warned = study(name, count)
        said = "  ".join(f"{k} {share:.1%} ± {error:.1%}" for k, (share, error) in rates.items())
        print(f"{name:20} {said}  warned {np.mean(warned):.0%} of {len(warned)}", flush=True)
