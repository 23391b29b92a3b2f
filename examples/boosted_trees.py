"""Boosted trees as the selector.

The trees rank the features, and a linear model is fitted to the best three. `pms.select` runs the
trees again along each coefficient's line, which makes the intervals shorter than "holdout".
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.feature_selection import SelectFromModel

import pm_selective as pms


def main(budget: int | None = None) -> pms.Selection:
    X, y = load_diabetes(return_X_y=True, as_frame=True)
    trees = GradientBoostingRegressor(n_estimators=20, learning_rate=0.2, max_depth=2)
    selector = SelectFromModel(trees, threshold=-np.inf, max_features=3)

    # For a slow selector, pass n_jobs=-1 or a smaller budget. Coverage does not depend on either.
    selection = pms.select(selector, X, y, budget=budget, random_seed=1)
    print(selection)
    print(selection.summary())

    selection.plot(["exact", "holdout"])
    return selection


if __name__ == "__main__":
    main()
    plt.show()
