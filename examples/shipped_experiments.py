"""Of 200 experiments, the significant ones shipped. What did they add up to?

The sum of their estimates is too large, since each shipped partly by luck.
"""

import numpy as np
import pandas as pd
import pymc as pm

import pm_selective as pms

CRITICAL = 1.96


def experiments() -> pd.DataFrame:
    """Simulated lifts in percent, most of them small beside their standard errors."""
    rng = np.random.default_rng(0)
    truth, std_error = rng.normal(0.0, 0.5, 200), rng.uniform(0.3, 0.9, 200)
    return pd.DataFrame({"truth": truth, "lift": rng.normal(truth, std_error), "se": std_error})


def hierarchy(rows: pd.DataFrame) -> pm.Model:
    """The lifts come from one normal distribution, and are integrated out."""
    with pm.Model() as model:
        mean, spread = pm.Normal("mean", 0, 0.5), pm.HalfNormal("spread", 1)
        sigma = pm.math.sqrt(spread**2 + rows["se"].to_numpy() ** 2)
        pm.Normal("lift", mean, sigma, observed=rows["lift"].to_numpy())
    return model


def posterior_total(model: pm.Model, shipped: pd.DataFrame, draws: int, chains: int) -> np.ndarray:
    """Given the mean and the spread, each lift has its usual posterior, shipped or not."""
    idata = pm.sample(
        draws, tune=draws, chains=chains, model=model, random_seed=1, progressbar=False
    )
    mean, spread = (idata["posterior"][name].values.reshape(-1, 1) for name in ("mean", "spread"))
    lift, se = shipped["lift"].to_numpy(), shipped["se"].to_numpy()
    share = spread**2 / (spread**2 + se**2)
    lifts = np.random.default_rng(1).normal(mean + share * (lift - mean), se * np.sqrt(share))
    return np.quantile(lifts.sum(axis=1), [0.5, 0.025, 0.975])


def main(draws: int = 1000, chains: int = 2) -> tuple[pd.DataFrame, float]:
    data, columns = experiments(), ["estimate", "lower", "upper"]
    selection = pms.winners(
        data["lift"], std_errors=data["se"], threshold=CRITICAL, two_sided=False
    )
    shipped, total = data.loc[selection.selected], dict.fromkeys(selection.selected, 1.0)
    rows = {
        "naive": selection.summary("naive", target=total)[columns].to_numpy()[0],
        # This needs no prior, but the experiment that only just shipped makes it very long.
        "exact": selection.summary("exact", target=total)[columns].to_numpy()[0],
        # With every experiment on record, an ordinary hierarchy needs no adjustment.
        "hierarchy of all": posterior_total(hierarchy(data), shipped, draws, chains),
        # If only those that shipped were recorded, it does.
        "hierarchy of the shipped, adjusted": posterior_total(
            pms.adjust(hierarchy(shipped), selection), shipped, draws, chains
        ),
    }
    table, truth = pd.DataFrame(rows, index=columns).T, shipped["truth"].sum()
    print(f"{len(shipped)} experiments shipped. Their true total lift is {truth:.1f}%.")
    print(table.round(1))
    return table, truth


if __name__ == "__main__":
    main()
