"""The scores and the cut-off of marginal screening, against their definitions."""

import numpy as np
from scipy import stats

import pm_selective as pms
from tests.checks.cases import for_cases
from tests.checks.closed_forms import assert_close, row_root, score_variances


def _noisy_score(case):
    """With the standard deviations of the score and of its noise."""
    X, seen, error = case.standardized, case.seen, np.sqrt(score_variances(case))
    rows, constant = case.likelihood.on(seen), case.with_intercept(X[:, case.kept])[seen]
    X = X[:, case.free]
    score = rows.score(constant @ rows.fit(constant)) @ X[seen] / case.share
    if case.randomization in ("split", "none"):
        return score, error, error * np.sqrt(1 / seen.mean() - 1)
    root = row_root(case.queries[-1].noise).T  # test_closed_forms.py vouches for it
    root = root if case.randomization == "gradient" else root @ X
    return score + case.draw @ root, error, np.linalg.norm(root, axis=0)


@for_cases(lambda case: case.rule.function is pms.screen)
def test_cutoff(case):
    (score, unit, noise), given = _noisy_score(case), case.arguments
    if "fdr" in given:
        unit = np.hypot(unit, noise)
        adjusted = stats.false_discovery_control(2 * stats.norm.sf(np.abs(score) / unit))
        level = stats.norm.isf(given["fdr"] * np.mean(adjusted <= given["fdr"]) / 2)
    else:
        level = given.get("threshold") or np.sort(np.abs(score) / unit)[-given["top"] - 1]
    kept = np.flatnonzero(np.abs(score) / unit > level * (1 + 1e-9))
    np.testing.assert_array_equal(case.selected, np.union1d(case.free[kept], case.kept))
    np.testing.assert_array_equal(
        case.selection.signs[np.isin(case.selected, case.free)], np.sign(score[kept])
    )
    # The top k may be stated by comparisons instead.
    if "top" not in given:
        assert_close(case.queries[-1].variables.value, np.abs(score[kept]))
        assert_close(case.queries[-1].variables.lower, level * unit[kept])
