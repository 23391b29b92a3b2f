"""A whole table from a fresh selection, beside lassoinf's exact pivot.

Errors are the largest over the end points, in naive standard errors. For "exact" and lassoinf the
truth is mpmath's; for the Monte Carlo methods it is a run at an eighth of the tolerance.
"""

import mpmath
import numpy as np
from lassoinf import LassoInference
from sklearn.linear_model import Lasso

from tests.benchmarks import workloads
from tests.benchmarks.workloads import seconds

LEVEL = 0.9


class Peer:
    """The same problem in lassoinf's terms, solved by scikit-learn."""

    def __init__(self, workload):
        X, y, penalty, sigma, draw = workload
        self.scale = X.std(axis=0)
        X = (X - X.mean(axis=0)) / self.scale
        noisy = y + 0.5 * sigma * draw
        self.fit = Lasso(penalty, tol=1e-13, max_iter=100_000).fit(X, noisy).coef_
        self.gram, self.score, self.sigma = X.T @ X, X.T @ y, sigma
        self.arguments = {
            "beta_hat": self.fit,
            "G_hat": self.gram @ self.fit - X.T @ noisy,
            "Q_hat": self.gram,
            "D": np.full(len(self.fit), len(y) * penalty),
            "L": None,
            "U": None,
            "Z_full": self.score,
            "Sigma": sigma**2 * self.gram,
            "scalar_noise": 0.25,
            "level": LEVEL,
        }
        self.active = np.flatnonzero(self.fit)
        self.inverse = np.linalg.inv(self.gram[np.ix_(self.active, self.active)])
        self.noisy_estimate = self.inverse @ (X.T @ noisy)[self.active]

    def table(self, _):
        table = LassoInference(**self.arguments).summary_
        return table[["lower_conf", "upper_conf"]].to_numpy() / self.scale[self.active, None]

    def true_end_points(self, j, near):
        """Roots of the pivot by mpmath, from the polyhedron on the noisy estimate."""
        error = self.sigma * np.sqrt(self.inverse[j, j])
        estimate = self.inverse[j] @ self.score[self.active] / error
        room = -self.fit[self.active] * self.inverse[j, j] / self.inverse[j] / error
        low = self.noisy_estimate[j] / error + room[room < 0].max(initial=-np.inf)
        high = self.noisy_estimate[j] / error + room[room > 0].min(initial=np.inf)

        def kept(x, spread):
            a, b = (low - x) / spread, (high - x) / spread
            return mpmath.ncdf(-a) - mpmath.ncdf(-b) if a > 0 else mpmath.ncdf(b) - mpmath.ncdf(a)

        def above(mean):
            total = kept(mean, mpmath.sqrt(1.25))
            steps = [estimate + step for step in (0, 1, 3, 6, 12)]
            return mpmath.quad(lambda x: mpmath.npdf(x - mean) * kept(x, 0.5) / total, steps)

        unit = error / self.scale[self.active[j]]
        chances = ((1 - LEVEL) / 2, (1 + LEVEL) / 2)
        return [
            unit * float(mpmath.findroot(lambda m, c=c: above(m) - c, (x, x + 1e-3), tol=1e-22))
            for c, x in zip(chances, near / unit, strict=True)
        ]


def main():
    print(f"{'workload':<22}{'method':<12}{'ms':>9}{'lassoinf/ours':>15}{'error':>10}{'length':>8}")
    for name in ("small", "hiv", "large"):
        workload = getattr(workloads, name)()
        peer, selection = Peer(workload), workload.select()
        assert selection.selected == peer.active.tolist()
        exact = selection.summary("exact", level=LEVEL)
        errors = exact[["naive_std_error"]].to_numpy()
        theirs, their_ends = seconds(peer.table, repeats=3)
        # mpmath is slow, so it checks the three rows on which the two tools differ most.
        ours = exact[["lower", "upper"]].to_numpy()
        rows = np.argsort(-(np.abs(ours - their_ends) / errors).max(axis=1))[:3]
        truth = np.array([peer.true_end_points(j, ours[j]) for j in rows])

        results = {"lassoinf": (theirs, their_ends)}
        for method in ("exact", "sov", "mle", "approx_mle"):
            time, table = seconds(lambda s, m=method: s.summary(m, level=LEVEL), workload.select)
            results[method] = time, table[["lower", "upper"]].to_numpy()
        for method, (time, ends) in results.items():
            if method in ("sov", "mle"):
                precise = selection.summary(method, level=LEVEL, tolerance=0.001, random_seed=1)
                error = (
                    f"{np.max(np.abs(ends - precise[['lower', 'upper']].to_numpy()) / errors):.1e}"
                )
            elif method == "approx_mle":
                error = "-"
            else:
                error = f"{np.max(np.abs(ends[rows] - truth) / errors[rows]):.1e}"
            print(
                f"{f'{name}, {len(errors)} selected':<22}{method:<12}{1e3 * time:>9.1f}"
                f"{theirs / time:>15.1f}{error:>10}{np.mean(np.diff(ends) / errors):>8.2f}",
                flush=True,
            )
