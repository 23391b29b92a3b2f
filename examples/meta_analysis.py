"""A random-effects meta-analysis of studies that were published only if significant."""

import numpy as np
import pandas as pd
import pymc as pm

import pm_selective as pms

TRUE_MEAN, TRUE_SPREAD, CRITICAL = 0.10, 0.20, 1.96


def published_studies(count: int = 1000) -> pd.DataFrame:
    """Of all the studies that were run, those with a significant result."""
    rng = np.random.default_rng(1)
    std_error = rng.uniform(0.05, 0.4, count)
    estimate = rng.normal(rng.normal(TRUE_MEAN, TRUE_SPREAD, count), std_error)
    studies = pd.DataFrame({"estimate": estimate, "std_error": std_error})
    return studies[np.abs(estimate) > CRITICAL * std_error]


def random_effects(studies: pd.DataFrame, *, latent: bool) -> pm.Model:
    estimate, std_error = studies["estimate"].to_numpy(), studies["std_error"].to_numpy()
    with pm.Model() as model:
        mean = pm.Normal("mean", 0, 1)
        spread = pm.HalfNormal("spread", 0.5)
        if latent:
            # Wrong: this prior describes all studies, but large effects got published more often.
            mu, sigma = mean + spread * pm.Normal("offset", shape=len(studies)), std_error
        else:
            # Right: with the effects integrated out, the truncation acts on them too.
            mu, sigma = mean, pm.math.sqrt(spread**2 + std_error**2)
        bound = CRITICAL * std_error
        pms.SoftTruncatedNormal(
            "estimate", mu, sigma, lower=-bound, upper=bound, outside=True, observed=estimate
        )
    return model


def main(draws: int = 1000, chains: int = 2, with_latent: bool = True) -> pd.DataFrame:
    studies = published_studies()
    plain = studies["estimate"]
    rows = {"plain mean": [plain.mean(), plain.sem()]}
    for latent in (False, True) if with_latent else (False,):
        with random_effects(studies, latent=latent):
            idata = pm.sample(draws, tune=draws, chains=chains, random_seed=1, progressbar=False)
        mean = idata["posterior"]["mean"].to_numpy()
        rows["latent effects" if latent else "effects integrated out"] = [mean.mean(), mean.std()]
    table = pd.DataFrame(rows, index=["mean", "sd"]).T
    print(f"{len(studies)} published studies; the true mean is {TRUE_MEAN}.")
    print(table.round(3))

    # One study at a time, with no model of how the effects are related.
    selection = pms.winners(
        studies["estimate"], std_errors=studies["std_error"], threshold=CRITICAL
    )
    print(selection.summary().head().round(3).to_string())
    return table


if __name__ == "__main__":
    main()
