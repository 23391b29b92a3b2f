"""From a scikit-learn pipeline to valid intervals.

The pipeline is fitted to a training set, as usual. The intervals then use the test rows, and also
what the selection left unused of the training rows: data carving.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pm_selective as pms


def main() -> pms.Selection:
    X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
    train, test = train_test_split(np.arange(len(X)), test_size=0.2, random_state=0)

    # alpha is fixed beforehand. A LassoCV is taken too, and then only the test rows count.
    pipeline = make_pipeline(StandardScaler(), Lasso(alpha=3.0))
    pipeline.fit(X.iloc[train], y.iloc[train])
    print(f"R^2 on the test rows: {pipeline.score(X.iloc[test], y.iloc[test]):.2f}")

    selection = pms.from_sklearn(pipeline, X, y, rows=train)
    print(selection)
    print(selection.summary().round(3).to_string())

    # "holdout" uses the test rows alone, and "naive" ignores the selection.
    selection.plot(["auto", "holdout"])
    return selection


if __name__ == "__main__":
    main()
    plt.show()
