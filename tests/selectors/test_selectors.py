import numpy as np
import pytest

import pm_selective as pms
from pm_selective.selectors.base import unit_columns
from pm_selective.selectors.knockoffs import knockoff_copies
from tests.support import correlated_design, weak_data


def picks(selector, n, p, rho, signals, size, repeats):
    """Per data set, the numbers of true and of false picks."""
    counts = []
    for repeat in range(repeats):
        rng = np.random.default_rng([1, repeat])
        X, beta = correlated_design(n, p, rho, seed=repeat), np.zeros(p)
        beta[rng.permutation(p)[:signals]] = size * rng.choice([-1, 1], signals)
        mask = selector(random_seed=repeat)(X, 3 + X @ beta + rng.standard_normal(n))
        counts.append([mask[beta != 0].sum(), mask[beta == 0].sum()])
    return np.transpose(counts)


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.999])
def test_copies_have_the_same_correlations(rho):
    X = unit_columns(correlated_design(21, 10, rho))
    copies = knockoff_copies(X, np.random.default_rng(0))
    np.testing.assert_allclose(copies.T @ copies, X.T @ X, atol=1e-9)
    np.testing.assert_allclose(copies.sum(axis=0), 0, atol=1e-9)
    gaps = X.T @ (X - copies)
    np.testing.assert_allclose(gaps, np.diag(gaps.diagonal()), atol=1e-9)
    assert gaps.diagonal().min() > 0.5 * np.linalg.eigvalsh(X.T @ X)[0]


@pytest.mark.parametrize("signals", [0, 6])
@pytest.mark.slow
def test_knockoffs_hold_their_rate(signals):
    true, false = picks(pms.Knockoffs, 100, 20, 0.5, signals, 0.6, 200)
    shares = false / np.maximum(true + false, 1)
    assert shares.mean() < 0.3 + 2 * shares.std() / np.sqrt(200)
    assert true.mean() >= 0.7 * signals


@pytest.mark.slow
def test_stability_selection_holds_its_bound():
    def selector(random_seed):
        return pms.StabilitySelection(1, splits=8, random_seed=random_seed)

    true, false = picks(selector, 80, 120, 0.0, 3, 0.8, 50)
    assert false.mean() < 1
    assert true.mean() > 2.5


@pytest.mark.parametrize(
    "selector", [pms.Knockoffs(random_seed=1), pms.StabilitySelection(splits=5, random_seed=1)]
)
def test_a_seed_repeats_and_units_do_not_matter(selector):
    X, y = weak_data(strength=8.0)
    X[:, 0], X[:, 5], y = X[:, 0] + X[:, 1], 0.1, y + X[:, 8] + X[:, 10]
    mask = selector(X, y)
    assert mask.any()
    assert not mask[5]
    np.testing.assert_array_equal(selector(X * np.logspace(-6, 6, 12), 1e-9 * (y + 4)), mask)
    assert not selector(X, np.ones(60)).any()


def test_bad_input():
    X, y = weak_data()
    with pytest.raises(ValueError, match="at least 25 rows for 12 columns, and got 24"):
        pms.holdout(pms.Knockoffs(), X, y, randomization=pms.Split(0.4))
    with pytest.raises(ValueError, match="linearly independent"):
        pms.Knockoffs()(np.column_stack([X, X[:, 0] - X[:, 1]]), y)
    with pytest.raises(ValueError, match="fdr must be"):
        pms.Knockoffs(10)
    with pytest.raises(ValueError, match="cutoff must be above"):
        pms.StabilitySelection(cutoff=0.5)
    with pytest.raises(ValueError, match=r"Raise it above 0\.208"):
        pms.StabilitySelection(0.1)(X, y)


def test_knockoffs_that_cannot_select_say_so():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 8))
    y = X.sum(axis=1) + rng.standard_normal(300)
    with pytest.warns(pms.SelectiveWarning, match=r"cannot select.*an fdr of 0\.13 or more"):
        assert not pms.holdout(pms.Knockoffs(fdr=0.1), X, y, random_seed=1).selected
    assert len(pms.holdout(pms.Knockoffs(fdr=0.13), X, y, random_seed=1).selected) == 8
