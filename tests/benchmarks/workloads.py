"""The problems that the benchmark times, and its clock."""

import time
from typing import NamedTuple

import numpy as np

import pm_selective as pms
from tests.support import SHARED, correlated_design, hiv_data


class Workload(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    penalty: float
    sigma: float
    draw: np.ndarray

    def select(self):
        noise = pms.ResponseNoise(0.8, draw=self.draw)
        return pms.lasso(
            self.X, self.y, penalty=self.penalty, sigma=self.sigma, randomization=noise
        )


def simulated(n, p, rho, n_signals, size, n_selected):
    """Signals of this many standard errors, and the penalty that selects about so many."""
    rng = np.random.default_rng(1)
    X = correlated_design(n, p, rho)
    beta = np.zeros(p)
    beta[rng.choice(p, n_signals, replace=False)] = size * rng.choice([-1, 1], n_signals) / n**0.5
    workload = Workload(
        X, X @ beta + rng.standard_normal(n), 8 / n**0.5, 1.0, rng.standard_normal(n)
    )
    while len(workload.select().selected) < n_selected:
        workload = workload._replace(penalty=0.95 * workload.penalty)
    return workload


def small():
    return simulated(300, 100, 0.9, 10, np.sqrt(2 * 0.9 * np.log(100)), 10)


def hiv():
    if not (SHARED / "reference/response_draw.txt").exists():
        print("(HIV: the data are absent, so a simulated design of their shape stands in)")
        return simulated(633, 91, 0.4, 10, 8.0, 21)
    X, y = hiv_data()
    draw = np.loadtxt(SHARED / "reference/response_draw.txt")
    return Workload(X.to_numpy(float), y.to_numpy(), 0.06, 0.63, draw)


def large():
    return simulated(3000, 1000, 0.5, 30, 3.5, 95)


def seconds(work, fresh=lambda: None, repeats=5):
    """The median processor time of ``work(fresh())`` after one warm-up, and its last result."""
    times = []
    for _ in range(repeats + 1):
        argument = fresh()
        start = time.process_time()
        result = work(argument)
        times.append(time.process_time() - start)
    return float(np.median(times[1:])), result


def report(work, ours, peer, theirs):
    """One line with both times and their ratio."""
    print(f"{work}: {ours:.3g} s; {peer} {theirs:.3g} s; ratio {ours / theirs:.2f}", flush=True)
