"""The calibration loop that the tests of all rules share."""

import numpy as np

import pm_selective as pms
from tests.support import assert_uniform, oriented_pivots, rate

LEVEL = 0.9
PIVOTS = ("sov", "exact", "mcmc", "holdout")
# These intervals rest on a normal approximation, so only their coverage is tested.
LEAST_COVERAGE = {"mle": 0.87, "approx_mle": 0.84}


def _assert_intervals_match(table, pivots, truth):
    """The interval must agree with the test, so that uniform pivots imply coverage."""
    covers = (table["lower"].to_numpy() < truth) & (truth < table["upper"].to_numpy())
    off_level = np.abs(pivots - 0.5) - LEVEL / 2
    assert np.all((covers == (off_level < 0)) | (np.abs(off_level) < 0.01))


def simulate(analyse, methods, repeats, seed=0, **summary_arguments):
    """Sign-oriented pivots at the truth: per method, and "naive", one array for each data set.

    ``analyse(rng)`` draws data, selects, and returns the selection and the target's true value.
    """
    pivots = {method: [] for method in (*methods, "naive")}
    for repeat in range(repeats):
        selection, truth = analyse(np.random.default_rng([seed, repeat]))
        if not selection.selected:
            continue
        for method, found in pivots.items():
            table = selection.summary(method, level=LEVEL, null=truth, **summary_arguments)
            found.append(oriented_pivots(table, selection.signs, truth))
            _assert_intervals_match(table, found[-1], truth)
    return pivots


def coverage(pivots):
    """Of the 90% intervals, and its standard error across data sets."""
    return rate([np.abs(each - 0.5) < LEVEL / 2 for each in pivots])


def assert_calibrated(pivots, slack=0.0):
    """Every method is calibrated, and "naive" is not. ``slack`` is for asymptotic guarantees."""
    for method, found in pivots.items():
        share, error = coverage(found)
        if method == "naive":
            assert share < LEVEL - 3 * error, ("naive covers, so the test cannot fail", share)
        elif method in PIVOTS:
            assert_uniform(found, slack)
        else:
            assert LEAST_COVERAGE[method] < share < LEVEL + 3.5 * error, (method, share, error)


def calibrated_pivots(X, mean, rule, methods, repeats, seed=0, **arguments):
    """What `simulate` returns, from `pms.calibrate`. ``X`` may be a selection, with no rule."""
    check = pms.calibrate(
        X, mean, rule, method=methods, level=LEVEL, repeats=repeats, random_seed=seed, **arguments
    )
    assert check.failures.empty, check.failures
    rows = check.pivots
    _assert_intervals_match(rows, rows["pivot"].to_numpy(), rows["truth"].to_numpy())
    return {
        method: [each.to_numpy() for _, each in found.groupby("repeat")["pivot"]]
        for method, found in rows.groupby("method", sort=False)
    }
