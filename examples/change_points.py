"""Intervals for the jumps at change points that ruptures found.

The selector returns columns that it built: one step for each change point. Each coefficient is then
the difference between the means of two neighbouring segments. A low penalty also finds changes in
pure noise, which the naive intervals take for real ones.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import ruptures

import pm_selective as pms


def steps(X: pd.DataFrame, y: pd.Series) -> pd.DataFrame:
    search = ruptures.KernelCPD(kernel="linear", min_size=10).fit(y.to_numpy())
    days = X["day"].iloc[search.predict(pen=4.5)[:-1]]
    return pd.DataFrame({f"from day {day:.0f}": X["day"] >= day for day in days})


def main() -> pms.Selection:
    day = np.arange(240)
    level = 2.0 * (day >= 60) - 1.5 * (day >= 170)
    data = pd.DataFrame({"day": day, "y": level + np.random.default_rng(1).standard_normal(240)})

    # Give sigma: it would otherwise come from a fit on X, which takes the jumps for noise.
    selection = pms.select(steps, "y ~ day", data, sigma=1.0, random_seed=1)
    print(selection)
    print(selection.summary())

    _, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    segments = selection.design.sum(axis=1)
    left.plot(day, data["y"], ".", color="0.7")
    left.step(day, data["y"].groupby(segments).transform("mean"), where="post")
    left.set(xlabel="day", ylabel="y")
    selection.plot(ax=right)
    return selection


if __name__ == "__main__":
    main()
    plt.show()
