"""A random-effects meta-analysis of a literature that favours significant results.

It fits Vevea and Hedges's selection model beside the ordinary one, compares the two by
leave-one-out cross-validation, and draws a funnel plot.
"""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm

import pm_selective as pms

TRUE_MEAN, TRUE_SPREAD = 0.10, 0.20
STEPS = [0.025, 0.5]  # one-sided p-values: significant, and of the hoped-for sign
TRUE_CHANCES = np.array([0.1, 0.3, 1.0])  # of publication, from the lowest estimates upwards


def published_studies(count: int = 400) -> pd.DataFrame:
    """Simulate the studies that were run, and return those that were published."""
    rng = np.random.default_rng(1)
    std_error = rng.uniform(0.05, 0.4, count)
    estimate = rng.normal(rng.normal(TRUE_MEAN, TRUE_SPREAD, count), std_error)
    chance = TRUE_CHANCES[np.digitize(estimate / std_error, [0.0, 1.96])]
    return pd.DataFrame({"estimate": estimate, "std_error": std_error})[rng.random(count) < chance]


def random_effects(studies: pd.DataFrame, *, step_weights: bool) -> pm.Model:
    estimate, std_error = studies["estimate"].to_numpy(), studies["std_error"].to_numpy()
    with pm.Model(coords={"study": studies.index, "step": ["negative", "insignificant"]}) as model:
        mean, spread = pm.Normal("mean", 0, 1), pm.HalfNormal("spread", 0.5)
        # The studies' effects are integrated out, so that the selection acts on them too.
        sigma = pm.math.sqrt(spread**2 + std_error**2)
        if step_weights:
            weights = pm.math.concatenate([pm.LogNormal("weight", 0, 1.5, dims="step"), [1.0]])
            cutpoints = pms.StepWeightedNormal.cutpoints(STEPS, std_error)
            pms.StepWeightedNormal(
                "d", mean, sigma, cutpoints, weights, observed=estimate, dims="study"
            )
        else:
            pm.Normal("d", mean, sigma, observed=estimate, dims="study")
    return model


def funnel_plot(studies: pd.DataFrame, table: pd.DataFrame) -> plt.Axes:
    """The studies thin out to the left of each cutpoint, where fewer were published."""
    _, ax = plt.subplots(layout="constrained")
    ax.plot(studies["estimate"], studies["std_error"], "o", color="0.4", markersize=3)
    errors = np.array([1e-6, 1.05 * studies["std_error"].max()])
    lines = ax.plot(pms.StepWeightedNormal.cutpoints(STEPS, errors), errors, ":", color="0.5")
    lines[0].set_label("one-sided p of 0.5 and 0.025")
    for (name, mean), colour in zip(table["mean"].items(), ["C1", "C0"], strict=True):
        ax.axvline(mean, color=colour, label=f"mean, {name}")
    ax.set(xlabel="estimate", ylabel="standard error", ylim=(errors[1], 0))
    ax.figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return ax


def main(draws: int = 1000, chains: int = 2) -> tuple[pd.DataFrame, pd.DataFrame]:
    studies, fits = published_studies(), {}
    for name in ("ordinary", "step weights"):
        with random_effects(studies, step_weights=name == "step weights"):
            fits[name] = pm.sample(
                draws, tune=draws, chains=chains, random_seed=1, progressbar=False
            )
            pm.compute_log_likelihood(fits[name], progressbar=False)
    means = pd.DataFrame(
        {name: fit["posterior"]["mean"].values.ravel() for name, fit in fits.items()}
    )
    table, comparison = pd.DataFrame({"mean": means.mean(), "sd": means.std()}), az.compare(fits)
    print(f"{len(studies)} published studies; the true mean is {TRUE_MEAN}.")
    print(table.round(3))
    print("\nThe chance of publication, over that of a significant study:")
    print(fits["step weights"]["posterior"]["weight"].mean(("chain", "draw")).to_series().round(2))
    print(comparison.to_string())
    funnel_plot(studies, table)
    return table, comparison


if __name__ == "__main__":
    main()
    plt.show()
