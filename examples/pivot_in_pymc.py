"""The exact pivot and the selective MLE, computed in PyMC, beside those of ``summary``."""

import numpy as np
import pandas as pd
import pymc as pm

import pm_selective as pms


def main() -> pd.DataFrame:
    rng = np.random.default_rng(3)
    x = rng.standard_normal(100)
    y = 0.25 * x + rng.standard_normal(100)
    noise = pms.ResponseNoise(0.8, draw=rng.standard_normal(100))
    selection = pms.lasso(x[:, None], y, penalty=0.2, sigma=1.0, randomization=noise)
    event = selection.event()
    estimate, std_error = event.estimate[0], event.std_error[0]

    # The lasso keeps a lone column, with a positive sign, when the slope fitted to the noisy
    # response passes the penalty. That slope is the estimate plus normal noise.
    assert selection.signs.tolist() == [1.0]
    cut = {
        "lower": selection.penalty / x.std(),
        "noise": np.sqrt((1 - noise.fraction) / noise.fraction) * std_error,
    }

    # The pivot is the distribution function at the estimate. It is uniform at the true slope, so
    # it tests a slope of 0, and is 0.975 and 0.025 at the ends of the 95% interval.
    exact = selection.summary("exact").iloc[0]
    slopes = np.array([0.0, exact["lower"], exact["upper"]])
    law = pms.SoftTruncatedNormal.dist(slopes, std_error, **cut)
    at_zero, at_lower, at_upper = np.exp(pm.logcdf(law, estimate).eval())

    # With a flat prior the posterior's mode is the selective MLE, and its curvature gives the
    # standard error. selection.model() is this model, for any number of columns.
    with pm.Model():
        slope = pm.Flat("slope")
        pms.SelectiveMvNormal("estimate", slope, event=event, observed=event.estimate)
        mode = pm.find_MAP(progressbar=False)
        curvature = -pm.find_hessian(mode, negate_output=False).item()
    mle = selection.summary("mle").iloc[0]

    rows = {
        "p-value": [2 * min(at_zero, 1 - at_zero), exact["p_value"]],
        "pivot at the lower end": [at_lower, 0.975],
        "pivot at the upper end": [at_upper, 0.025],
        "selective MLE": [float(mode["slope"]), mle["estimate"]],
        "its standard error": [curvature**-0.5, mle["std_error"]],
    }
    comparison = pd.DataFrame(rows, index=["PyMC", "summary"]).T
    print(f"The naive estimate is {estimate:.4f}, with standard error {std_error:.4f}.")
    print(comparison.round(4))
    return comparison


if __name__ == "__main__":
    main()
