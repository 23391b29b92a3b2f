"""Which mutations of HIV go with resistance to a drug? Each method's intervals, and a posterior.

The data are those of Rhee et al. (PNAS 2006), public at the Stanford HIV Drug Resistance Database:
https://hivdb.stanford.edu/pages/published_analysis/genophenoPNAS2006/, file NRTI_DATA.txt. This
script takes them as a CSV file with a row for each isolate. The first six columns, 3TC, ABC, AZT,
D4T, DDI and TDF, hold the natural log of the fold change in resistance, empty where not measured.
Each other column is 1 or 0 for a mutation that was seen at least 11 times.
"""

import argparse

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pm_selective as pms

METHODS = ("naive", "sov", "exact", "mle", "approx_mle", "holdout")
# Panigrahi, Fry and Taylor, section 6: one draw for 3TC, on columns of norm 1.
PUBLISHED = pd.Series({"exact": 3.76, "approx_mle": 2.76, "split": 6.58})


def intervals(selection: pms.Selection) -> pd.DataFrame:
    tables = {method: selection.summary(method, level=0.9) for method in METHODS}
    return pd.concat({name: table[["lower", "upper"]] for name, table in tables.items()}, axis=1)


def mean_lengths(X: pd.DataFrame, y: pd.Series, seed: int) -> dict[str, float]:
    """For one draw of the noise and one split, on columns of norm 1."""
    noisy = pms.lasso(X, y, random_seed=seed)
    split = pms.lasso(X, y, randomization=pms.Split(0.8), random_seed=seed)
    tables = {method: noisy.summary(method, level=0.9, progressbar=False) for method in METHODS}
    # A rare mutation can be missing from the held-out rows, which then cannot fit the model.
    held_out = split.held_out.X
    if np.linalg.matrix_rank(held_out - held_out.mean()) == held_out.shape[1]:
        tables["split"] = split.summary("holdout", level=0.9)
    norms = X.std(ddof=0) * np.sqrt(len(X))
    return {
        name: ((table["upper"] - table["lower"]) * norms[table.index]).mean()
        for name, table in tables.items()
    }


def compare_lengths(X: pd.DataFrame, y: pd.Series, repeats: int) -> pd.DataFrame:
    lengths = pd.DataFrame(
        [mean_lengths(X, y, seed) for seed in range(repeats)], columns=[*METHODS, "split"]
    )
    ratios = lengths.div(lengths["exact"], axis=0)
    columns = {
        "draws": lengths.count(),
        "length": lengths.mean(),
        "length_se": lengths.sem(),
        "paper": PUBLISHED,
        "to_exact": ratios.mean(),
        "to_exact_se": ratios.sem(),
        "to_exact_5%": ratios.quantile(0.05),
        "to_exact_95%": ratios.quantile(0.95),
        "paper_to_exact": PUBLISHED / PUBLISHED["exact"],
    }
    return pd.DataFrame(columns, index=lengths.columns)


def posterior(selection: pms.Selection, y: pd.Series, draws: int) -> pd.DataFrame:
    design = selection.design - selection.design.mean()
    with pm.Model(coords=selection.coords):
        # Heavy tails: most mutations change resistance a little, and a few a hundredfold.
        beta = pm.StudentT("beta", nu=3, mu=0, sigma=0.5, dims="feature")
        alpha = pm.Normal("alpha", 0, 5)
        sigma = pm.HalfNormal("sigma", 1)
        mu = alpha + pm.math.dot(design.to_numpy(), beta)
        pms.SelectiveNormal("y", mu=mu, sigma=sigma, selection=selection, observed=y)
        idata = pm.sample(draws, tune=draws, chains=2, cores=1, random_seed=1, progressbar=False)
    print("\nDivergences:", int(idata["sample_stats"]["diverging"].sum()))
    return az.summary(idata, round_to=3)


def main(argv: list[str] | None = None) -> dict[str, pd.DataFrame]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="the CSV file")
    parser.add_argument("--drug", default="3TC", choices=["3TC", "ABC", "AZT", "D4T", "DDI", "TDF"])
    parser.add_argument("--repeats", type=int, default=500, help="draws of the randomization")
    parser.add_argument("--draws", type=int, default=1000, help="posterior draws in each chain")
    arguments = parser.parse_args(argv)

    data = pd.read_csv(arguments.path).dropna(subset=arguments.drug)
    X, y = data.iloc[:, 6:], data[arguments.drug]
    selection = pms.lasso(X, y, random_seed=1)
    print(selection)

    results = {"intervals": intervals(selection)}
    print("\n90% intervals for the log fold change:", results["intervals"].round(2), sep="\n")
    # This compares the methods. To report whichever draw pleases most would void the guarantee.
    results["lengths"] = compare_lengths(X, y, arguments.repeats)
    if arguments.drug != "3TC":
        results["lengths"] = results["lengths"].drop(columns=["paper", "paper_to_exact"])
    print("\nMean lengths over the draws:", results["lengths"].round(3).to_string(), sep="\n")
    results["posterior"] = posterior(selection, y, arguments.draws)
    print(results["posterior"].to_string())
    return results


if __name__ == "__main__":
    with pd.option_context("display.width", 120, "display.max_columns", None):
        main()
