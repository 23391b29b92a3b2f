"""Selection among estimates: what wins, its event, its targets, and bad input."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pm_selective as pms

SIZE = 8
STD_ERRORS = np.linspace(0.5, 3.0, SIZE)
CORRELATION = (-0.6) ** np.abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE)))
COV = CORRELATION * np.outer(STD_ERRORS, STD_ERRORS)
Z = np.array([0.3, 2.6, -1.1, -3.9, 2.1, 0.2, -0.7, 1.4])
VALUES = Z * STD_ERRORS
DRAW = np.random.default_rng(0).standard_normal(SIZE)
NOISE = pms.ResponseNoise(0.8, draw=DRAW)
REPLICATES = np.random.default_rng(1).multivariate_normal(VALUES, COV, 200)
RULES = [{"threshold": 1.96}, {"top": 3}, {"fdr": 0.2}, {"penalty": 1.5}]


@pytest.mark.parametrize("spread", [{"std_errors": STD_ERRORS}, {"cov": COV}])
def test_what_wins(spread):
    assert pms.winners(VALUES, threshold=1.96, **spread).selected == [1, 3, 4]
    assert pms.winners(VALUES, threshold=1.96, two_sided=False, **spread).selected == [1, 4]
    assert pms.winners(VALUES, top=2, **spread).signs.tolist() == [1, -1]
    assert pms.winners(VALUES, top=3, two_sided=False, **spread).selected == [1, 4, 7]


@pytest.mark.parametrize("two_sided", [True, False])
def test_fdr_is_benjamini_hochberg_on_p_values_that_allow_for_the_noise(two_sided):
    for seed in range(30):
        z, draw = np.random.default_rng(seed).normal([[0.5], [0.0]], [[1.5], [1.0]], (2, 50))
        noisy = (z + 0.5 * draw) / np.sqrt(1.25)
        p_values = 2 * stats.norm.sf(np.abs(noisy)) if two_sided else stats.norm.sf(noisy)
        noise = pms.ResponseNoise(0.8, draw=draw)
        found = pms.winners(z, std_errors=1, fdr=0.2, two_sided=two_sided, randomization=noise)
        assert found.selected == list(np.flatnonzero(stats.false_discovery_control(p_values) < 0.2))


def test_two_sided_threshold_does_not_condition_on_the_sign():
    table = pms.winners(VALUES, std_errors=STD_ERRORS, threshold=1.96).summary(level=0.9)
    norm = stats.norm
    for column, chance in (("lower", 0.05), ("estimate", 0.5), ("upper", 0.95)):
        mean = table.loc[1, column] / STD_ERRORS[1]
        seen = norm.sf(1.96 - mean) + norm.cdf(-1.96 - mean)
        assert norm.sf(Z[1] - mean) / seen == pytest.approx(chance, abs=1e-8)


def test_the_l1_penalty_is_the_lasso_on_whitened_scores():
    from sklearn.linear_model import Lasso

    X = np.linalg.inv(np.linalg.cholesky(CORRELATION))
    fitted = Lasso(1.2 / SIZE, fit_intercept=False, tol=1e-12).fit(X, X @ Z).coef_
    selection, kept = pms.winners(VALUES, cov=COV, penalty=1.2), np.flatnonzero(fitted)
    assert selection.selected == list(kept)
    refit = np.linalg.lstsq(X[:, kept], X @ Z)[0] * STD_ERRORS[kept]
    np.testing.assert_allclose(selection.event().estimate, refit)
    np.testing.assert_allclose(selection.event("full").estimate, VALUES[kept])
    np.testing.assert_allclose(selection.event("full").cov, COV[np.ix_(kept, kept)])


def test_the_l1_penalty_takes_its_noise_from_a_replicate():
    noise = pms.ResponseNoise(0.5)
    found = pms.winners(VALUES, bootstrap=REPLICATES, penalty=1, randomization=noise, random_seed=1)
    record = found._record
    added = record.data.std_errors * (record.data.root @ record.queries[0].noise.draw)
    assert np.abs(REPLICATES - REPLICATES.mean(axis=0) - added).max(axis=1).min() < 1e-9
    assert found.guarantee.startswith("asymptotic")
    with pytest.warns(pms.SelectiveWarning, match="at least 80"):
        pms.winners(VALUES, bootstrap=REPLICATES[:30], penalty=1)


@pytest.mark.parametrize("rule", RULES)
def test_units_order_and_a_diagonal_cov_change_nothing(rule):
    def table(values, order=slice(None), **spread):
        noise = pms.ResponseNoise(0.8, draw=DRAW[order])
        return pms.winners(values, **spread, **rule, randomization=noise).summary("exact")

    named = pd.Series(VALUES, index=list("abcdefgh"))
    cov = pd.DataFrame(COV, named.index, named.index)
    expected, units = table(named, cov=COV), pd.Series(np.logspace(-6, 6, SIZE), named.index)
    backwards = table(named[::-1], slice(None, None, -1), cov=cov)
    pd.testing.assert_frame_equal(backwards[::-1], expected)
    scaled = table(named * units, cov=cov * np.outer(units, units))
    np.testing.assert_allclose(scaled["lower"] / units[scaled.index], expected["lower"])
    pd.testing.assert_frame_equal(
        table(named, cov=np.diag(STD_ERRORS**2)),
        table(named, std_errors=pd.Series(STD_ERRORS, named.index)[::-1]),
    )


@pytest.mark.parametrize("spread", [{"std_errors": STD_ERRORS}, {"bootstrap": REPLICATES}])
def test_the_recipe_repeats_the_selection(spread):
    first = pms.winners(VALUES, **spread, top=3, randomization=pms.ResponseNoise(0.5))
    again = pms.winners(VALUES, **first._record.call.arguments, random_seed=first.random_seed)
    pd.testing.assert_frame_equal(first.summary("exact"), again.summary("exact"))


@pytest.mark.parametrize("spread", [{"std_errors": STD_ERRORS}, {"cov": COV}])
def test_targets_agree(spread):
    selection = pms.winners(VALUES, **spread, top=3, two_sided=False, randomization=NOISE)
    expected, (first, second, _) = selection.summary("exact"), selection.selected
    for target in ("full", np.eye(3), np.eye(SIZE)[selection.selected]):
        np.testing.assert_allclose(selection.summary("exact", target=target), expected, rtol=1e-6)
    listed = selection.summary("exact", target=[second, first])
    pd.testing.assert_frame_equal(listed, expected.loc[[second, first]])
    difference = selection.summary("mle", target={first: 1, second: -1})
    assert difference["naive_estimate"].item() == pytest.approx(VALUES[first] - VALUES[second])
    with pytest.raises(ValueError, match="no estimate is called"):
        selection.event(["z"])


def test_losers_are_targets_only_with_a_covariance():
    assert pms.winners(VALUES, cov=COV, top=1).event({3: 1, 0: -1}).estimate == pytest.approx(
        VALUES[3] - VALUES[0]
    )
    with pytest.raises(pms.UnsupportedError, match="did not win"):
        pms.winners(VALUES, std_errors=STD_ERRORS, top=1).event({3: 1, 0: -1})


@pytest.mark.parametrize("spread", [{"std_errors": STD_ERRORS}, {"cov": COV}])
def test_when_all_win_nothing_is_adjusted(spread):
    with pytest.warns(pms.SelectiveWarning, match="No candidate lost"):
        selection = pms.winners(VALUES, **spread, top=SIZE, randomization=NOISE)
    for method in ("exact", "sov", "mle", "approx_mle"):
        np.testing.assert_allclose(
            selection.summary(method)["lower"], selection.summary("naive")["lower"], rtol=1e-6
        )


@pytest.mark.parametrize("spread", [{"std_errors": STD_ERRORS}, {"cov": COV}])
@pytest.mark.parametrize("rule", [{"threshold": 9}, {"fdr": 1e-12}, {"penalty": 50}])
@pytest.mark.parametrize("noise", [None, NOISE])
def test_no_winner_gives_an_empty_table(spread, rule, noise):
    table = pms.winners(VALUES, **spread, **rule, randomization=noise).summary()
    assert table.empty
    assert "p_value" in table


def test_without_noise_only_exact_and_naive_serve():
    with pytest.raises(pms.UnsupportedError, match=r"These do: 'exact', 'hybrid', 'naive'\."):
        pms.winners(VALUES, std_errors=STD_ERRORS, top=2).summary("mle")


def test_other_noise_gives_a_query_over_the_winners():
    noise = pms.GradientNoise(0.8, "laplace", DRAW)
    selection = pms.winners(VALUES, std_errors=STD_ERRORS, threshold=1.96, randomization=noise)
    (query,) = selection._record.queries
    margins = np.abs(Z + 0.5 * DRAW)[selection.selected] - 1.96
    assert query.holds(-0.99 * margins * selection.signs)
    assert not query.holds(-1.01 * margins * selection.signs)
    with pytest.raises(pms.UnsupportedError, match="laplace"):
        selection.summary("exact")


def test_a_million_scores_need_no_matrix():
    z = np.random.default_rng(0).standard_normal(10**6)
    assert len(pms.winners(z, std_errors=1.0, top=1000).summary()) == 1000
    many = pms.winners(z, std_errors=1.0, threshold=2.2, randomization=pms.ResponseNoise())
    assert len(many.summary("approx_mle")) == len(many.selected) > 45_000


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"top": None}, "exactly one of threshold, top, fdr and penalty; got none"),
        ({"fdr": 0.1}, "got top and fdr"),
        ({"cov": COV}, "got std_errors and cov"),
        ({"top": 9}, "more than the 8"),
        ({"top": 1.5}, "top must be a whole number"),
        ({"top": None, "fdr": 5}, "fdr must be"),
        ({"top": None, "threshold": -1}, "threshold must be"),
        ({"top": None, "threshold": np.nan, "two_sided": False}, "threshold must be"),
        ({"top": None, "penalty": 0}, "penalty must be"),
        ({"two_sided": "no"}, "two_sided must be"),
        ({"estimates": [3, 2, -2, 1], "std_errors": 1}, "1, 2 tie at place 2"),
        ({"estimates": []}, "empty"),
        ({"estimates": np.r_[VALUES[1:], np.nan]}, "estimates has missing"),
        ({"estimates": list("abcdefgh")}, "real numbers"),
        ({"estimates": pd.Series(VALUES, index=list("abcdefga"))}, "used twice"),
        ({"std_errors": np.r_[STD_ERRORS[1:], 0]}, "must be positive, and that of 7"),
        ({"std_errors": -1}, "must be positive"),
        ({"std_errors": [1, 2]}, "2 values for 8"),
        ({"randomization": pms.Split()}, "no rows to split"),
        ({"randomization": pms.ResponseNoise(draw=[0.1])}, "draw has 1 values"),
        (
            {"estimates": {"a": 1, "b": 2}, "std_errors": {"a": 1, "c": 2}},
            "labels of std_errors differ",
        ),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        pms.winners(**{"estimates": VALUES, "std_errors": STD_ERRORS, "top": 2} | changes)


@pytest.mark.parametrize(
    ("spread", "message"),
    [
        ({"cov": np.triu(COV)}, "not symmetric"),
        ({"cov": 2 * np.eye(SIZE) - np.ones((SIZE, SIZE))}, "not positive semidefinite"),
        ({"cov": -COV}, "must be positive"),
        ({"cov": STD_ERRORS}, r"shape \(8, 8\)"),
        ({"cov": np.ones((SIZE, SIZE))}, "singular"),
        ({"bootstrap": REPLICATES[:10]}, "too few replicates"),
        ({"bootstrap": REPLICATES.T}, "one replicate a row"),
        ({"bootstrap": np.column_stack([REPLICATES[:, 1:], np.full(200, 0.1)])}, "positive"),
    ],
)
def test_bad_covariance(spread, message):
    with pytest.raises(ValueError, match=message):
        pms.winners(VALUES, **spread, penalty=1.0)
