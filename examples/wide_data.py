"""More columns than rows: which measurements of a tumour tell how concave its worst nuclei are?

The response is the "worst concavity" of the Wisconsin breast cancer data. The measurements are
real, but the data are made wide: we take 100 of the 569 tumours, and add the products of all pairs
of the 20 other "mean" and "error" measurements, which gives 210 columns.
"""

from itertools import combinations

import matplotlib.pyplot as plt
import pandas as pd
from sklearn.datasets import load_breast_cancer

import pm_selective as pms


def wide_data() -> tuple[pd.DataFrame, pd.Series]:
    data = load_breast_cancer(as_frame=True).data.iloc[::5].iloc[:100]
    X = data.loc[:, ~data.columns.str.startswith("worst")]
    X = (X - X.mean()) / X.std()
    products = {f"{a} × {b}": X[a] * X[b] for a, b in combinations(X.columns, 2)}
    return pd.concat([X, pd.DataFrame(products)], axis=1), data["worst concavity"]


def main(draws: int = 200) -> pd.DataFrame:
    X, y = wide_data()
    # Each seed gives another model.
    for seed in range(4):
        table = pms.lasso(X, y, random_seed=seed).summary()
        found = table.index[table["p_value"] * len(table) <= 0.05].tolist()
        print(f"Seed {seed} selects {len(table)} columns, and finds {found}.")

    # Radius, perimeter and area are near copies, so they are tested together.
    merged = pms.multicarve(pms.lasso(X, y, random_seed=0), draws=draws, groups=0.9, random_seed=0)
    print(f"\n{merged}")
    merged.plot()
    return merged


if __name__ == "__main__":
    main()
    plt.show()
