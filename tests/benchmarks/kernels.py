"""Box probabilities beside SciPy's, and the kernel's cost per point and dimension.

The truth is the one-factor integral. Errors are root mean squares of the log over seeds.
"""

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy import special, stats

import pm_selective as pms
from pm_selective.numerics.sov import sweep
from pm_selective.numerics.sov.box import Box
from pm_selective.numerics.sov.sobol import sobol_points
from tests.benchmarks.workloads import seconds

SEEDS = range(6)


def one_factor(size, distance):
    rng = np.random.default_rng(size)
    loadings, mean = rng.uniform(0.3, 0.9, size), 0.3 * rng.standard_normal(size) - distance
    factor, step = np.linspace(-80, 80, 16_001, retstep=True)
    inner = special.log_ndtr((mean + np.outer(factor, loadings)) / np.sqrt(1 - loadings**2))
    truth = special.logsumexp(stats.norm.logpdf(factor) + inner.sum(axis=1)) + np.log(step)
    return mean, np.outer(loadings, loadings) + np.diag(1 - loadings**2), truth


def ours(mean, cov, truth):
    variable = pt.dvector(shape=mean.shape)
    outputs = [pms.ops.log_box_probability(variable, cov, random_seed=seed) for seed in SEEDS]
    function = pytensor.function([variable], outputs)
    time, values = seconds(lambda _: function(mean))
    return time / len(SEEDS), np.sqrt(np.mean((np.array(values) - truth) ** 2))


def theirs(mean, cov, truth):
    def each_seed(_):
        with np.errstate(divide="ignore"):
            return [stats.multivariate_normal(cov=cov, seed=seed).logcdf(mean) for seed in SEEDS]

    time, values = seconds(each_seed, repeats=1)
    return time / len(SEEDS), np.sqrt(np.mean((np.array(values) - truth) ** 2))


def main():
    print(
        f"{'d':>4}{'mean out':>10}{'ms':>8}{'error':>10}{'SciPy ms':>10}{'error':>10}{'ratio':>8}"
    )
    for size in (10, 20, 50):
        for distance in (0, 3, 8):
            problem = one_factor(size, distance)
            (time, error), (their_time, their_error) = ours(*problem), theirs(*problem)
            print(
                f"{size:>4}{distance:>10}{1e3 * time:>8.2f}{error:>10.1e}"
                f"{1e3 * their_time:>10.1f}{their_error:>10.1e}{their_time / time:>8.1f}",
                flush=True,
            )
    print("\nThe kernel with its tilt and gradient, at 4,096 points:")
    for size in (10, 20, 50):
        mean, cov, _ = one_factor(size, 0)
        box, points = Box.around(mean, cov, 0, np.inf), sobol_points(size, 4096, 0)
        arguments = (mean[box.order], box.factor, box.lower, box.upper, points, False)
        time, _ = seconds(lambda _, a=arguments: sweep.log_probability_and_gradient(*a), repeats=21)
        peer, _ = seconds(lambda _, u=points: special.ndtr(special.ndtri(u)), repeats=21)
        print(
            f"d = {size}: {1e9 * time / points.size:.1f} ns per point and dimension; "
            f"ndtr plus ndtri {1e9 * peer / points.size:.1f} ns; ratio {peer / time:.1f}"
        )
