"""Infections on hospital wards: counts with an exposure, and wards that share their hospital."""

import numpy as np
import pandas as pd

import pm_selective as pms


def simulate(hospitals: int = 60, wards_each: int = 8) -> pd.DataFrame:
    """Only occupancy and staffing matter. Each hospital has its own level of every column."""
    rng = np.random.default_rng(0)
    hospital = np.repeat(np.arange(hospitals), wards_each)
    names = ["occupancy", "staffing", "turnover", "single_rooms", "age", "surgery", "audits"]
    shared = rng.standard_normal((hospitals, len(names)))[hospital]
    wards = pd.DataFrame(shared + rng.standard_normal(shared.shape), columns=names)
    days = rng.integers(500, 5000, len(wards))
    log_rate = 0.15 * wards["occupancy"] - 0.1 * wards["staffing"]
    log_rate += rng.normal(np.log(0.002), 0.4, hospitals)[hospital]
    return wards.assign(
        hospital=hospital, days=days, infections=rng.poisson(days * np.exp(log_rate))
    )


def main() -> pd.DataFrame:
    wards = simulate()
    selection = pms.lasso(
        wards.drop(columns="days"),
        "infections",
        family="poisson",
        offset=np.log(wards["days"]),
        clusters="hospital",
        random_seed=1,
    )
    table = selection.summary(exponentiate=True)
    print(selection, table, sep="\n\n")
    return table


if __name__ == "__main__":
    main()
