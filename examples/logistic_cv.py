"""A cross-validated logistic lasso on the breast cancer data, with valid intervals."""

import pandas as pd
from sklearn.datasets import load_breast_cancer

import pm_selective as pms


def main() -> list[pd.DataFrame]:
    X, benign = load_breast_cancer(return_X_y=True, as_frame=True)
    X = (X - X.mean()) / X.std()  # so a coefficient is a log odds ratio per standard deviation
    diagnosis = benign.map({0: "malignant", 1: "benign"})  # the later label is the success

    # The ten mean measurements leave some doubt about each diagnosis. All thirty hardly do.
    tables = []
    for features in (X.filter(like="mean "), X):
        selection = pms.lasso(features, diagnosis, family="binomial", penalty="cv", random_seed=1)
        print(selection)
        try:
            table = selection.summary()[["estimate", "lower", "upper", "p_value"]]
        except ValueError as error:  # the selected columns may separate the classes
            print(error, end="\n\n")
        else:
            print(table.to_string(float_format="{:.3g}".format), end="\n\n")
            tables.append(table)
    return tables


if __name__ == "__main__":
    main()
