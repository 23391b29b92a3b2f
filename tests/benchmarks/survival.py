"""The Cox lasso at n = 5,000, p = 500, beside scikit-survival's CoxnetSurvivalAnalysis."""

import numpy as np
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.util import Surv

import pm_selective as pms
from tests.benchmarks.workloads import report, seconds
from tests.support import correlated_design


def main():
    rng, X = np.random.default_rng(1), correlated_design(5000, 500)
    time = rng.exponential(np.exp(-0.15 * X[:, ::25].sum(axis=1)))
    end = rng.exponential(1.5, 5000)
    y = Surv.from_arrays(time < end, np.minimum(time, end))

    def ours(**arguments):
        return seconds(lambda _: pms.lasso(X, y, family="cox", random_seed=0, **arguments))

    def theirs(**arguments):
        return seconds(lambda _: CoxnetSurvivalAnalysis(l1_ratio=1.0, **arguments).fit(X, y))[0]

    default, selection = ours()
    report("each at its defaults", default, "Coxnet's path", theirs())
    given = selection.penalty
    report("one given penalty", ours(penalty=given)[0], "Coxnet", theirs(alphas=[given]))
