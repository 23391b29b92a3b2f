import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from sklearn import model_selection
from sklearn.compose import ColumnTransformer
from sklearn.feature_selection import SelectFromModel, SelectKBest, mutual_info_regression
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Lasso, LassoCV, enet_path
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import pm_selective as pms
from pm_selective.adapters.sklearn.estimators import RepeatableFit, splits_by_group
from tests.support import weak_data

pytestmark = pytest.mark.filterwarnings("error::pm_selective.SelectiveWarning")

X, y = weak_data(n=60, strength=3.0)
X = X[:, :6] - X[:, :6].mean(axis=0)
DRAW = np.random.default_rng(5).standard_normal(60)
NOISE = pms.ResponseNoise(0.8, draw=DRAW)
FRAME = pd.DataFrame(X[:, :3], columns=list("abc")).assign(g=list("pqr") * 20)


def two_largest(X, y):
    return np.argsort(-np.abs(X.T @ y))[:2]


def weights_of(columns):
    """Of y in each least-squares slope, one a row."""
    return np.linalg.pinv(np.column_stack([np.ones(len(columns)), columns]))[1:]


def lengths(table):
    return (table["upper"] - table["lower"]).to_numpy()


@pytest.mark.parametrize(("budget", "spacing"), [(None, 0.5), (6, 3.0)])
@pytest.mark.parametrize("target", ["selected", "full"])
def test_the_pivot_is_the_sum_over_an_endless_lattice(budget, spacing, target):
    selection = pms.select(two_largest, X, y, sigma=1.3, randomization=NOISE, budget=budget)
    seen, chosen = y + 0.5 * 1.3 * DRAW, selection.selected
    table = selection.summary(level=0.9, target=target)
    assert table.attrs["method"] == "exact"
    etas = weights_of(X[:, chosen]) if target == "selected" else weights_of(X)[chosen]
    for eta, (_, row) in zip(etas, table.iterrows(), strict=True):
        s = 1.3 * np.linalg.norm(eta)
        steps = spacing * s / 0.8**0.5 * np.arange(-60, 61)
        same = [sorted(two_largest(X, seen + d * eta / (eta @ eta))) == chosen for d in steps]
        points = eta @ seen + steps[same]
        assert 0 < len(points) < len(steps)
        for beta, expected in ((row["lower"], 0.95), (row["estimate"], 0.5), (row["upper"], 0.05)):
            mass = stats.norm.pdf(points, beta, s / 0.8**0.5)
            below = stats.norm.cdf(eta @ y, beta + 0.8 * (points - beta), s * 0.2**0.5)
            assert mass @ below / mass.sum() == pytest.approx(expected, abs=1e-4)
    assert np.all(lengths(table) < lengths(selection.summary("holdout", level=0.9, target=target)))


def test_the_two_ends_are_the_held_out_and_the_naive_interval():
    held_out = pms.holdout(two_largest, X, y, sigma=1, random_seed=3).summary()
    spent = pms.select(two_largest, X, y, sigma=1, budget=0, random_seed=3)
    np.testing.assert_allclose(spent.summary().iloc[:, :4], held_out.iloc[:, :4], atol=1e-6)
    np.testing.assert_allclose(spent.summary("holdout"), held_out)
    for noise in (NOISE, pms.ResponseNoise(0.97, draw=DRAW), None):
        fixed = pms.select(lambda X, y: [0, 3], X, y, sigma=1, randomization=noise)
        np.testing.assert_allclose(fixed.summary(), fixed.summary("naive").iloc[:, :6], atol=1e-5)


def test_without_noise_the_lasso_has_the_intervals_of_a_search():
    features, unchecked = np.asfortranarray(X[:, :4]), {"check_input": False, "precompute": False}

    def lasso(X, y):
        return (
            enet_path(features, y, l1_ratio=1, alphas=[0.1], tol=1e-15, **unchecked)[1][:, 0] != 0
        )

    selection = pms.select(lasso, features, y, sigma=1, randomization=None)
    chosen, table = selection.selected, selection.summary(level=0.9)
    columns, others = features[:, chosen], np.delete(features, chosen, axis=1)
    inverse = np.linalg.inv(columns.T @ columns)
    assert len(chosen) > 1
    for eta, (_, row) in zip(weights_of(columns), table.iterrows(), strict=True):
        # Each pattern of signs that the other columns allow holds on one interval.
        ends, rates = [], inverse @ columns.T @ eta / (eta @ eta)
        for signs in 2 * np.array(list(np.ndindex((2,) * len(chosen)))) - 1:
            slopes = inverse @ (columns.T @ y - 6.0 * signs)
            if np.all(np.abs(others.T @ (y - columns @ slopes)) <= 6.0):
                roots = eta @ y - slopes / rates
                low = roots[signs * rates > 0].max(initial=-np.inf)
                high = roots[signs * rates < 0].min(initial=np.inf)
                ends += [(low, high)] * int(low < high)

        ends = np.array(ends)

        def miss(beta, level, ends=ends, eta=eta):
            law = stats.norm(beta, np.linalg.norm(eta))
            return (
                np.diff(law.sf(ends.clip(max=eta @ y))).sum() / np.diff(law.sf(ends)).sum() - level
            )

        for end, level in ((row["lower"], 0.95), (row["upper"], 0.05)):
            assert optimize.brentq(miss, end - 0.01, end + 0.01, (level,)) == pytest.approx(
                end, abs=1e-6
            )


def test_weights_and_an_offset_are_those_of_the_rescaled_problem():
    weights, offset = np.linspace(0.5, 3, 60), np.sin(np.arange(60))
    roots = np.sqrt(weights)
    settings = {"sigma": 1, "randomization": NOISE, "intercept": False}

    def weighted(X, y, sample_weight):
        return two_largest(X, sample_weight * y)

    found = pms.select(weighted, X, y + offset, sample_weight=weights, offset=offset, **settings)
    expected = pms.select(two_largest, X * roots[:, None], y * roots, **settings)
    np.testing.assert_allclose(found.summary(), expected.summary(), atol=1e-9)


@pytest.mark.parametrize(
    "settings",
    [{"family": "binomial"}, {"clusters": np.arange(60) // 2, "randomization": pms.Split(0.3)}],
)
def test_a_split_is_held_out(settings):
    settings = {"randomization": pms.Split(0.3), "random_seed": 1} | settings
    found, expected = (
        rule(lambda X, y: [0], X, (y > 0) * 1, **settings) for rule in (pms.select, pms.holdout)
    )
    np.testing.assert_array_equal(found.summary(), expected.summary())


@pytest.mark.parametrize("noise", [NOISE, None])
def test_a_file_keeps_the_table_and_a_pickle_the_selector(noise, tmp_path):
    selection = pms.select(lambda X, y: two_largest(X, y), X, y, randomization=noise)
    selection.save(tmp_path / "selection.nc")
    loaded = pms.load(tmp_path / "selection.nc")
    np.testing.assert_array_equal(loaded.summary(), selection.summary())
    with pytest.raises(pms.UnsupportedError, match="Call the rule again"):
        loaded.summary("exact", target="full")
    copy = pickle.loads(pickle.dumps(selection))
    np.testing.assert_array_equal(copy.summary(target="full"), selection.summary(target="full"))


def test_nothing_takes_a_grid_for_a_known_event():
    plain = pms.select(two_largest, X, y, sigma=1, randomization=None)
    assert "grid" in plain.guarantee
    for method in ("sov", "mle", "approx_mle", "mcmc", "holdout"):
        with pytest.raises(pms.UnsupportedError, match="These do: 'exact'"):
            plain.summary(method)
    with pytest.raises(pms.UnsupportedError):
        plain._event("selected").truncated_gaussian()
    with pytest.raises(ValueError, match="reruns"):
        pms.lasso(X, y, after=plain)
    with pytest.raises(ValueError, match="reruns"):
        pms.combine(plain, pms.lasso(X, y, sigma=1))


def test_selectors_that_cannot_be_run_again_are_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="does not repeat itself"):
        pms.select(lambda X, y: rng.permutation(6)[:3], X, y)
    pms.select(lambda X, y: np.random.default_rng(0).permutation(6)[:3], X, y)
    with pytest.raises(ValueError, match="least change"):
        pms.select(lambda X, y: pd.DataFrame({"fit": X @ (X.T @ y)}), X, y, randomization=None)
    with pytest.raises(ValueError, match="budget must be 20 or more"):
        pms.select(two_largest, X, y, randomization=None, budget=4)
    with pytest.raises(pms.UnsupportedError, match="Split"):
        pms.select(two_largest, X, y > 0, family="binomial", randomization=None)


def test_a_selector_may_spoil_its_arguments_or_fail_far_away():
    def spoiling(X, y):
        found = two_largest(X, y)
        X[:], y[:] = 0, 0
        return found

    def failing(X, y):
        if np.abs(y).max() > 50:
            raise ValueError("too large")
        return two_largest(X, y)

    expected = pms.select(two_largest, X, y, randomization=None).summary()
    np.testing.assert_array_equal(
        pms.select(spoiling, X, y, randomization=None).summary(), expected
    )
    with pytest.warns(pms.SelectiveWarning, match="failed in .* too large"):
        pms.select(failing, X, y, randomization=None)


def test_a_selector_that_finds_nothing_to_index_has_another_outcome():
    def passing(X, y):
        return np.flatnonzero(X.T @ y > bound)

    bound = 0.9 * (X.T @ y).max()
    expected = pms.select(lambda X, y: passing(X, y)[:1], X, y, randomization=None, budget=20)
    with pytest.warns(pms.SelectiveWarning, match="failed in .* out of bounds"):
        found = pms.select(lambda X, y: passing(X, y)[0], X, y, randomization=None, budget=20)
    np.testing.assert_array_equal(found.summary(), expected.summary())


@pytest.mark.slow
def test_processes_give_the_same_table():
    found, expected = (
        pms.select(lambda X, y: np.abs(X.T @ y) > 15, X, y, randomization=None, n_jobs=n_jobs)
        for n_jobs in (2, 1)
    )
    np.testing.assert_allclose(found.summary(), expected.summary())


def best_cut(X, y):
    gains = [abs(y[:k].mean() - y[k:].mean()) * (k * (60 - k)) ** 0.5 for k in range(5, 56, 5)]
    late = np.arange(60) >= 5 + 5 * np.argmax(gains)
    return pd.DataFrame({"early": ~late, "late": late})


def test_built_columns_are_the_target():
    time, response = np.arange(60.0) ** 2, DRAW + 2.0 * (np.arange(60) >= 20)
    segments = pms.select(best_cut, time, response, sigma=1, random_seed=0)
    assert segments.selected == ["early", "late"]
    np.testing.assert_array_equal(segments.design["late"], np.arange(60) >= 20)
    table = segments.summary()
    np.testing.assert_allclose(
        table["naive_estimate"], [response[:20].mean(), response[20:].mean()]
    )
    np.testing.assert_allclose(table["naive_std_error"], [20**-0.5, 40**-0.5])

    step = pms.select(lambda X, y: best_cut(X, y)[["late"]], time, response, sigma=1, random_seed=0)
    jump = segments.summary(target={"early": -1, "late": 1})
    np.testing.assert_allclose(step.summary(), jump, atol=1e-8)
    with pytest.raises(pms.UnsupportedError, match="columns that best_cut built"):
        pms.stability(segments)
    with pytest.raises(ValueError, match="held-out rows lack them"):
        pms.holdout(lambda X, y: pd.DataFrame({"z": X[:, 0] ** 2}), X, y, randomization=pms.Split())
    with pytest.raises(TypeError, match="given 60 rows"):
        pms.select(lambda X, y: pd.DataFrame({"z": [1, 2, 3]}), X, y)


def test_a_frame_of_given_columns_picks_them():
    found = pms.select(lambda X, y: X[["c"]].assign(a=X["a"] ** 2), FRAME, y, random_seed=0)
    assert found.selected == ["c", "a (built)"]
    expected = weights_of(np.column_stack([X[:, 2], X[:, 0] ** 2])) @ y
    np.testing.assert_allclose(found.event().estimate, expected)


@pytest.mark.parametrize("noise", [NOISE, pms.Split(0.5)])
@pytest.mark.parametrize(("level", "name"), [("p", "g[p]"), ("r", "g[T.r]")])
def test_a_pipeline_encodes_the_columns_itself(level, name, noise):
    encode = ColumnTransformer([("g", OneHotEncoder(), ["g"])], remainder=StandardScaler())
    marked = (FRAME["g"] == level) * 1.0
    data = FRAME.assign(y=0.1 * DRAW + 3 * FRAME["b"] + 5 * marked)
    selection = pms.select(
        make_pipeline(encode, Lasso(0.4)), data, "y", randomization=noise, budget=2, random_seed=0
    )
    assert selection.selected == ["b", name]
    expected = weights_of(np.column_stack([FRAME["b"], marked])) @ data["y"]
    np.testing.assert_allclose(selection.summary()["naive_estimate"], expected)
    np.testing.assert_allclose(selection.transform(FRAME), selection.design)


FITTED = Lasso(0.05).fit(X, y)


@pytest.mark.parametrize(
    "selector",
    [
        FrozenEstimator(FITTED),
        make_pipeline(StandardScaler(), SelectFromModel(FrozenEstimator(FITTED))),
        SelectFromModel(FITTED, prefit=True),
        GridSearchCV(make_pipeline(Lasso()), {"lasso": [FrozenEstimator(FITTED)]}),
    ],
    ids=["top", "nested", "prefit", "in a grid"],
)
def test_what_keeps_an_earlier_fit_is_refused(selector):
    with pytest.raises(ValueError, match="keeps an earlier fit"):
        pms.holdout(selector, X, y)
    assert pms.holdout(SelectFromModel(FITTED), X, y, random_seed=0).selected


def test_the_seed_reaches_splitters_and_scores():
    seen = []

    class Recording(KFold):
        def split(self, X, y=None, groups=None):
            folds = list(super().split(X))
            seen.append(folds[0][1].tolist())
            return iter(folds)

    def scores(X, y):
        seen.append(np.random.rand())  # noqa: NPY002
        return mutual_info_regression(X[:20], y[:20])

    cv, before = Recording(3, shuffle=True), np.random.get_state()[1:3]  # noqa: NPY002
    steps = SelectKBest(scores, k=4), LassoCV(cv=cv, alphas=3)
    runs = []
    for seed in (1, 1, 2):
        pms.holdout(make_pipeline(*steps), X, y, random_seed=seed)
        runs.append(seen[-2:])  # the fit that counts follows one that is seen to draw
    assert runs[0] == runs[1] and runs[2][0] != runs[0][0] and runs[2][1] != runs[0][1]
    assert cv.random_state is None
    np.testing.assert_equal(np.random.get_state()[1:3], before)  # noqa: NPY002


@pytest.mark.parametrize("score", [mutual_info_regression, partial(mutual_info_regression)])
def test_mutual_information_gets_its_stream_without_the_global_generator(score, monkeypatch):
    def fitted(score):
        search = GridSearchCV(
            make_pipeline(SelectKBest(score), Lasso(0.1, random_state=0)), {"selectkbest__k": [2]}
        )
        return RepeatableFit(search, 3)(X.round(), y.round()).best_estimator_[0].scores_

    expected = fitted(lambda X, y: mutual_info_regression(X, y))
    monkeypatch.delattr(np.random, "seed")
    np.testing.assert_array_equal(fitted(score), expected)


def test_splitters_are_known_by_what_they_do():
    class ByPatient(KFold):
        def split(self, X, y=None, groups=None):
            return model_selection.GroupKFold(2).split(X, y, groups)

    class GroupFree(KFold):
        pass

    grouped = model_selection.StratifiedGroupKFold(), model_selection.LeaveOneGroupOut()
    assert all(map(splits_by_group, (ByPatient(), *grouped)))
    assert not any(map(splits_by_group, (GroupFree(), KFold(500), 5, None)))


MODELS = [[], [0], [0, 3], [0, 1, 3], [2, 3], [0, 5]]


def criterion(X, y, model, variance):
    columns = np.column_stack([np.ones(60), X[:, model]])
    return np.sum((y - columns @ np.linalg.lstsq(columns, y)[0]) ** 2) / variance + 2 * len(model)


def forward(variance, X, y):
    model = []
    while True:
        options = [model, *([*model, j] for j in range(X.shape[1]) if j not in model)]
        if (best := min(options, key=lambda each: criterion(X, y, each, variance))) is model:
            return model
        model = best


def best_two(variance, X, y):
    first, second = sorted(MODELS, key=lambda each: criterion(X, y, each, variance))[:2]
    return list({*first, *second})


@pytest.mark.parametrize(
    ("rule", "by_hand", "noise"),
    [
        (pms.stepwise, partial(forward, 1.25), NOISE),
        (partial(pms.best_model, candidates=MODELS, top=2), partial(best_two, 1.25), NOISE),
        (partial(pms.best_model, candidates=MODELS, top=2), partial(best_two, 1.0), None),
    ],
    ids=["stepwise", "best_model", "no noise"],
)
def test_rules_can_condition_on_the_set_alone(rule, by_hand, noise):
    settings = {"sigma": 1, "randomization": noise}
    found = rule(X, y, condition_on="selected", **settings)
    assert found.selected == rule(X, y, **settings).selected
    assert found.guarantee.startswith("exact")
    expected = pms.select(by_hand, X, y, **settings)
    np.testing.assert_allclose(found.summary(), expected.summary(), atol=1e-6)
    with pytest.raises(pms.UnsupportedError, match="ResponseNoise"):
        rule(X, y, condition_on="selected", randomization=pms.Split())


def test_the_sequential_target_still_conditions_on_the_order():
    found, expected = (
        pms.stepwise(X, y, condition_on=each, random_seed=0).summary("exact", target="sequential")
        for each in ("selected", "order")
    )
    np.testing.assert_array_equal(found, expected)


def test_a_labelled_mask_is_matched_by_name():
    frame, mask = FRAME[list("abc")], pd.Series([True, False, False], list("cba"))
    for result in (mask, mask.to_xarray()):
        assert pms.holdout(lambda X, y, result=result: result, frame, y).selected == ["c"]
    with pytest.raises(ValueError, match="mask whose labels"):
        pms.holdout(lambda X, y: mask.rename(str.upper), frame, y)
