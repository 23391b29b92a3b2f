import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pm_selective as pms
from pm_selective.studies.replay import replay
from tests.calibration import assert_calibrated, coverage, simulate
from tests.simulations.model_choice import DISJOINT, SUBSETS, fixed_design, main, measure
from tests.support import weak_data

NOISES = ["auto", None, pms.ResponseNoise(), pms.Split()]
MIXED = [*DISJOINT, [0, 3], [0, 3, 6], [0, 6], [3, 6, 9], [0, 1, 3, 6]]


def by_refitting(X, y, candidates, price=2.0, variance=1.0):
    fits = [np.column_stack([np.ones(len(y)), X[:, columns]]) for columns in candidates]
    squares = [np.sum((y - A @ np.linalg.lstsq(A, y)[0]) ** 2) for A in fits]
    return np.array(squares) / variance + price * np.array([len(each) for each in candidates])


@pytest.mark.parametrize(("criterion", "price"), [("aic", 2.0), ("bic", np.log(60))])
@pytest.mark.parametrize("top", [1, 3])
def test_the_plain_choice_is_that_of_refitting(criterion, price, top):
    X, y = weak_data()
    selection = pms.best_model(X, y, MIXED, criterion=criterion, top=top, randomization=None)
    scores = by_refitting(X, y, MIXED, price, selection.sigma**2)
    best = np.argsort(scores)[:top]
    np.testing.assert_allclose(selection.curve["score"], scores)
    assert set(np.flatnonzero(selection.curve["chosen"])) == set(best)
    assert selection.selected == sorted({j for index in best for j in MIXED[index]})
    np.testing.assert_array_equal(selection.signs, np.sign(selection.event().estimate))
    assert "quadratic" in selection.guarantee


def test_what_each_randomization_scores():
    X, y = weak_data()
    rng, rows = np.random.default_rng(1), np.arange(45)
    on_rows, on_curve = rng.standard_normal(60), rng.standard_normal(len(MIXED))
    plain = by_refitting(X, y, MIXED)
    for randomization, expected in [
        (pms.GradientNoise(0.8, "logistic", on_curve), plain + on_curve),
        (pms.ResponseNoise(0.8, on_rows), by_refitting(X, y + on_rows / 2, MIXED, 2, 1 / 0.8)),
        (pms.Split(rows=rows), by_refitting(X[rows], y[rows], MIXED)),
    ]:
        curve = pms.best_model(X, y, MIXED, sigma=1, randomization=randomization).curve
        np.testing.assert_allclose(curve[["score", "noisy_score"]].T, [plain, expected])


def test_one_column_against_none_is_a_truncated_normal():
    X = np.linalg.qr(weak_data()[0])[0]
    selection = pms.best_model(
        X, 2.5 * X[:, 0] + X[:, 1], [[], [0]], sigma=1, intercept=False, randomization=None
    )
    expected = 2 * stats.norm.sf(2.5) / stats.norm.sf(np.sqrt(2))
    assert selection.summary()["p_value"].item() == pytest.approx(expected)


@pytest.mark.parametrize("top", [1, 3])
@pytest.mark.parametrize("noisy", [False, True])
def test_the_event_ends_where_the_choice_changes_as_one_estimate_moves(top, noisy):
    ends = 0
    for seed in range(6):
        X, y = weak_data(seed=seed, strength=2.0)
        draw = np.random.default_rng(seed).standard_normal(60)
        randomization = pms.ResponseNoise(0.8, draw) if noisy else None
        selection = pms.best_model(X, y, MIXED, top=top, sigma=1, randomization=randomization)
        (query,) = selection._record.queries

        def choice(change, X=X, seen=y + noisy * draw / 2):
            best = np.argsort(by_refitting(X, seen + change, MIXED, 2, 1.25 if noisy else 1))[:top]
            return set(best), best[-1]

        columns = X[:, selection.selected]
        lines = np.linalg.pinv(columns - columns.mean(axis=0))
        for line in [*lines, *-lines]:
            line = line / np.linalg.norm(line)
            rate = np.max(-(line @ query.loadings.matrix) / query.slack.value)
            end = 1 / max(rate, 1e-2)
            assert all(choice(part * end * line) == choice(0) for part in (0.1, 0.5, 0.999))
            if rate > 1e-2:
                assert choice(1.001 * end * line) != choice(0)
                ends += 1
    assert ends >= 8


@pytest.mark.parametrize("top", [1, 2])
def test_the_noisy_curve_holds_to_first_order(top):
    X, y = weak_data(strength=2.0)
    rng, verdicts = np.random.default_rng(0), []
    draw = rng.standard_normal(len(MIXED))
    scores = by_refitting(X, y, MIXED)
    first, second = np.argsort(scores + draw)[top - 1 : top + 1]
    draw[second] = scores[first] + draw[first] - scores[second] + 0.02  # a near tie

    def select(y, draw):
        noise = pms.GradientNoise(0.8, draw=draw)
        return pms.best_model(X, y, MIXED, top=top, sigma=1, randomization=noise)

    selection = select(y, draw)
    (query,) = selection._record.queries
    for _ in range(60):
        change, shift = 0.01 * rng.standard_normal(60), 0.01 * rng.standard_normal(len(MIXED))
        same = select(y + change, draw + shift).curve["chosen"].equals(selection.curve["chosen"])
        verdicts.append((query.holds(change @ query.loadings.matrix + shift), same))
    inside, same = np.transpose(verdicts)
    assert 5 < same.sum() < 55 and np.sum(inside != same) <= 1


@pytest.mark.parametrize(
    ("signal", "arguments", "methods", "slack"),
    [
        pytest.param("null", {}, ("sov", "exact"), 0.01, marks=pytest.mark.slow),
        ("weak", {"criterion": "bic", "randomization": None}, ("exact",), 0.0),
    ],
)
def test_calibration(signal, arguments, methods, slack):
    analyse = fixed_design(pms.best_model, signal, candidates=SUBSETS, sigma=1.0, **arguments)
    assert_calibrated(simulate(analyse, methods, 150), slack)


@pytest.mark.slow
def test_coverage_among_candidates_that_are_not_nested():
    """The signs are not part of this event, so pivots oriented by them are not uniform."""
    analyse = fixed_design(pms.best_model, "null", candidates=DISJOINT, sigma=1.0)
    pivots = simulate(analyse, ("sov",), 200)
    share, error = coverage(pivots["sov"])
    assert abs(share - 0.9) < 3 * error and coverage(pivots["naive"])[0] < 0.7


@pytest.mark.slow
def test_the_noise_usually_keeps_the_choice_and_strong_signals_cost_little():
    analyse = fixed_design(pms.best_model, "weak", candidates=SUBSETS)
    assert np.mean(measure(analyse, "selected", (), 100)[1]) > 0.7
    table = pms.best_model(*weak_data(strength=12), SUBSETS, random_seed=1).summary().loc[[0, 3, 6]]
    students = 2 * stats.t.ppf(0.975, 60 - 12 - 1) * table.naive_std_error
    np.testing.assert_allclose(table["upper"] - table["lower"], students, 0.01)


@pytest.mark.parametrize("randomization", NOISES)
def test_units_do_not_matter_and_the_recipe_repeats(randomization):
    X, y = weak_data()
    arguments = {"randomization": randomization, "top": 2, "random_seed": 1}
    first = pms.best_model(X, y, MIXED, **arguments)
    second = pms.best_model(X * 1e3 - 2, 1e-5 * y + 1, MIXED, standardize=False, **arguments)
    ends = [each.summary("exact")[["lower", "upper"]].to_numpy() for each in (first, second)]
    np.testing.assert_allclose(ends[1] * 1e8, ends[0], rtol=1e-5)
    assert replay(first._record.call, first._record.data, 1).curve.equals(first.curve)


@pytest.mark.parametrize("randomization", NOISES)
def test_the_empty_candidate_and_a_lone_one(randomization):
    X, y = weak_data()
    arguments = {"randomization": randomization, "random_seed": 1}
    assert pms.best_model(X, y, [[], range(12)], sigma=50, **arguments).summary().empty
    lone = pms.best_model(X, y, [[0, 3]], **arguments | {"sigma": 1.0})
    ends = ["lower", "upper"]
    np.testing.assert_allclose(lone.summary()[ends], lone.summary("naive")[ends], atol=1e-6)


def test_categories_and_an_earlier_look():
    X, y = weak_data(strength=8)
    X = pd.DataFrame(X, columns=list("abcdefghijkl")).assign(site=["x", "y", "z"] * 20)
    y = y + 2.0 * (X["site"] == "y").to_numpy()
    candidates = [["a"], ["a", "site"], ["a", "b"]]
    assert len(pms.best_model(X, y, candidates, random_seed=1).selected) == 3
    earlier = pms.lasso(X, y, penalty=0.4, random_seed=1)
    selection = pms.best_model(X, y, candidates, after=earlier, random_seed=1)
    assert "b" not in earlier.selected and selection.curve.index.tolist() == [0, 1]
    assert set(selection.summary().index) < set(earlier.selected)


@pytest.mark.parametrize(
    ("candidates", "arguments", "message"),
    [
        ([["a"], ["a", "z"]], {}, r"candidates\[1\] names unknown columns: 'z'"),
        ([["a", "a"]], {}, r"candidates\[0\]"),
        ([["a", "b"], [], ["b", "a"]], {}, r"candidates\[0\] and candidates\[2\] are the same"),
        ([["a"], ["a", "b", "sum"]], {}, r"candidates\[1\] are collinear"),
        ([["a", "b"], ["sum"]], {"top": 2}, "best 2 candidates together are collinear"),
        ([], {}, "one or more lists of columns"),
        (["a", "b"], {}, "one or more lists of columns"),
        (None, {}, "one or more lists of columns"),
        ([["a"], ["b"]], {"top": 3}, "top=3 is more than the 2 candidates"),
        ([["a"], ["b"]], {"top": 0}, "top must be a whole number"),
        ([["a"], ["b"]], {"criterion": "AIC"}, "Unknown criterion"),
        ([["a"], ["b"]], {"randomization": pms.GradientNoise(draw=[1, 2, 3])}, "2 candidates"),
    ],
)
def test_bad_input(candidates, arguments, message):
    X, y = weak_data()
    X = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "sum": X[:, 0] + X[:, 1]})
    with pytest.raises(ValueError, match=message):
        pms.best_model(X, y, candidates, **arguments)


@pytest.mark.slow
def test_the_long_study_runs(capsys):
    main(["--repeats", "3"])
    assert capsys.readouterr().out.count("naive") >= 18


@pytest.mark.parametrize("randomization", [pms.ResponseNoise(), pms.Split()], ids=str)
def test_a_rival_that_cannot_win_does_not_break_the_likelihood(randomization):
    # Its constraint is all rounding error, 1e16 standard deviations from its bound.
    X, noise = weak_data(strength=0.0)
    y, nested = noise + 0.8 * X[:, 0] - 0.7 * X[:, 1], [[], [0], [0, 1], [0, 1, 2]]
    served = 0
    for seed in range(20):
        selection = pms.best_model(X, y, nested, randomization=randomization, random_seed=seed)
        if selection.summary().attrs["method"] == "sov":
            table, served = selection.summary("mle"), served + 1
            assert np.all(table["std_error"] >= 0.99 * table["naive_std_error"])
    assert served > 5
