import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import sparse, stats
from sklearn.decomposition import PCA
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.feature_selection import SelectFromModel, SelectKBest, f_regression
from sklearn.linear_model import Lasso
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import pm_selective as pms
from pm_selective.studies.replay import replay
from tests.support import weak_data

X, y = weak_data()
X, y = X * np.arange(1, 13) + 0.1, y + 5
FRAME = pd.DataFrame(X, columns=list("abcdefghijkl"), index=np.arange(60) + 100)
SPLIT = pms.Split(rows=np.arange(40))


def returning(result):
    return lambda X, y: result


def shown(*data, **arguments):
    """What a selector is given."""
    calls = []
    pms.holdout(lambda *given: calls.append(given) or [], *data, random_seed=0, **arguments)
    (given,) = calls
    return given


def least_squares(X, y):
    weights = np.linalg.pinv(np.column_stack([X, np.ones(len(X))]))
    residual = y - np.column_stack([X, np.ones(len(X))]) @ weights @ y
    return weights[:-1] @ y, np.linalg.norm(weights[:-1], axis=1), residual


@pytest.mark.parametrize("target", ["selected", "full"])
def test_response_noise_selects_on_u_and_infers_from_v(target):
    z = np.random.default_rng(5).standard_normal(60)
    arguments = {"randomization": pms.ResponseNoise(0.8, draw=z), "sigma": 2.0}
    np.testing.assert_allclose(shown(X, y, **arguments)[1], y + z)
    found = pms.holdout(returning([1, 3]), X, y, **arguments)
    table = found.summary(target=target)
    rows = [1, 3] if target == "full" else [0, 1]
    estimate, unit, _ = least_squares(X if target == "full" else X[:, [1, 3]], y - 4 * z)
    assert table.attrs["method"] == "holdout"
    np.testing.assert_allclose(table["estimate"], estimate[rows])
    np.testing.assert_allclose(table["std_error"], 2 * np.sqrt(5) * unit[rows])
    np.testing.assert_array_equal(found.signs, np.sign(least_squares(X[:, [1, 3]], y + z)[0]))


def test_a_split_gives_t_intervals_on_the_other_rows():
    found = pms.holdout(returning([1, 3]), X, y, randomization=SPLIT)
    estimate, unit, residual = least_squares(X[40:, [1, 3]], y[40:])
    sigma, table = np.sqrt(residual @ residual / 17), found.summary()
    assert found.sigma == pytest.approx(sigma)
    np.testing.assert_allclose(table["upper"], estimate + stats.t.ppf(0.975, 17) * sigma * unit)
    np.testing.assert_allclose(table["naive_estimate"], least_squares(X[:, [1, 3]], y)[0])
    np.testing.assert_array_equal(found.signs, np.sign(least_squares(X[:40, [1, 3]], y[:40])[0]))


def test_a_split_needs_no_sigma_from_all_columns():
    found = pms.holdout(returning([0]), X[:9], y[:9], randomization=pms.Split(0.5), random_seed=0)
    assert "held-out rows, 3 degrees" in found.sigma_source


def test_the_selector_gets_exact_copies_of_its_rows_alone():
    features, response = shown(FRAME, y, randomization=SPLIT)
    pd.testing.assert_frame_equal(features, FRAME[:40], check_exact=True)
    np.testing.assert_array_equal(response, y[:40])
    assert all(each.base is None for each in shown(X, y, randomization=SPLIT))


def test_a_selector_that_overwrites_its_arguments_changes_nothing():
    def vandal(X, y):
        X[:], y[:] = 0, 0
        return [2]

    for division in ("auto", SPLIT):
        first, second = (
            pms.holdout(each, X, y, randomization=division, random_seed=0).summary()
            for each in (vandal, returning([2]))
        )
        pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize(
    "data",
    [X, FRAME, pl.from_pandas(FRAME), pa.table(dict(FRAME)), xr.DataArray(X), sparse.csr_array(X)],
    ids=lambda data: type(data).__module__,
)
def test_the_container_is_the_users_also_on_replay(data):
    calls = []
    found = pms.holdout(lambda *given: calls.append(given) or [1], data, y, randomization=SPLIT)
    replay(found._record.call, found._record.data, 0)
    assert [type(features) for features, _ in calls] == [type(data)] * 2
    first = calls[0][0]
    np.testing.assert_array_equal(first.toarray() if sparse.issparse(first) else first, X[:40])
    by_sklearn = pms.holdout(SelectKBest(f_regression, k=2), data, y, randomization=SPLIT)
    assert len(by_sklearn.selected) == 2


def test_categories_are_expanded_and_classes_are_numbers():
    data = FRAME[["a"]].assign(site=list("xyz") * 20, ill=np.where(y > 5, "yes", "no"))
    features, response = shown(data, "ill", family="binomial", randomization=SPLIT)
    assert features.shape == (40, 3)
    assert response.tolist() == (y[:40] > 5).tolist()
    assert shown("ill ~ np.abs(a) + site", data, family="binomial")[0].shape == (48, 3)
    found = pms.holdout(returning("site"), data, "ill", family="binomial", random_seed=0)
    assert found.selected == list(features.columns[1:])
    assert isinstance(found.randomization, pms.Split)


MASK = np.isin(np.arange(12), [1, 3])


@pytest.mark.parametrize(
    "result",
    [
        *(
            ["d", "b", "d"],
            {"b", "d"},
            FRAME.columns[MASK],
            [3, 1],
            np.nonzero(MASK),
            range(1, 4, 2),
        ),
        *(MASK, MASK.tolist(), pd.Series(MASK, FRAME.columns)[::-1], pl.Series(["b", "d"])),
    ],
)
def test_forms_of_the_result(result):
    assert pms.holdout(returning(result), FRAME, y).selected == ["b", "d"]


@pytest.mark.filterwarnings("ignore:Constant columns")
def test_positions_are_among_the_columns_handed_over():
    padded = np.column_stack([np.ones(60), X])
    assert pms.holdout(returning([0, 4]), padded, y).selected == [1, 5]
    assert pms.holdout(lambda X, y: X.columns[[0, 4]], pd.DataFrame(padded), y).selected == [1, 5]
    with pytest.raises(ValueError, match="other columns as names than as positions"):
        pms.holdout(returning([1, 4]), pd.DataFrame(padded), y)
    first = pms.holdout(returning(["c", "f"]), FRAME, y)
    assert pms.holdout(returning([1]), FRAME, y, after=first).selected == ["f"]
    with pytest.raises(ValueError, match="after= had left out: 'a'"):
        pms.holdout(returning(["a"]), FRAME, y, after=first)


@pytest.mark.parametrize("division", ["auto", SPLIT])
def test_nothing_may_be_selected(division):
    found = pms.holdout(returning([]), X, y, randomization=division)
    assert found.summary().empty
    assert found.held_out.X.shape[1] == 0


def test_scikit_learn_objects_are_cloned_and_read():
    lasso = Lasso(0.25)
    scaled = make_pipeline(StandardScaler(), lasso)
    expected = np.flatnonzero(Lasso(0.25).fit(stats.zscore(X[:40]), y[:40]).coef_).tolist()
    assert 0 < len(expected) < 12
    for each in (scaled, GridSearchCV(scaled, {"lasso__alpha": [0.25]}, cv=2)):
        assert pms.holdout(each, X, y, randomization=SPLIT).selected == expected
    assert not hasattr(lasso, "coef_")
    best = SelectKBest(f_regression, k=3)
    chain = make_pipeline(best, Lasso(1e-6))
    found = pms.holdout(chain, X, y, randomization=SPLIT)
    assert found.selected == best.fit(X[:40], y[:40]).get_support(True).tolist()


@pytest.mark.parametrize(
    "selector", [SelectFromModel(ExtraTreesRegressor(1)), pms.StabilitySelection(splits=1)]
)
def test_unseeded_selectors_follow_the_seed(selector):
    def picks(seed):
        return tuple(pms.holdout(selector, X, y, randomization=SPLIT, random_seed=seed).selected)

    first = [picks(seed) for seed in range(6)]
    assert first == [picks(seed) for seed in range(6)]
    assert len(set(first)) > 1


@pytest.mark.parametrize(
    ("selector", "error", "message"),
    [
        (returning(["z"]), ValueError, "unknown columns: 'z'"),
        (returning([12]), ValueError, "out of range: 12"),
        (returning([-1]), ValueError, "out of range: -1"),
        (returning([True, False]), ValueError, "mask of length 2 for the 12"),
        (returning(MASK.astype(int)), ValueError, "a 0 or a 1 for each"),
        (returning([0.5]), TypeError, "floating-point"),
        (returning(None), TypeError, "returned None"),
        (returning(FRAME), TypeError, "DataFrame of shape"),
        (
            returning(range(11)),
            ValueError,
            "11 columns, but the 12 held-out rows can fit at most 10",
        ),
        (lambda X, y: 1 / 0, ZeroDivisionError, "division"),
        (pms.Knockoffs, TypeError, "Pass an instance"),
        (FRAME, TypeError, "It comes first"),
        (ExtraTreesRegressor(1), TypeError, "SelectFromModel"),
        (make_pipeline(PCA(), Lasso()), TypeError, "PCA makes new columns"),
    ],
)
def test_bad_selectors(selector, error, message):
    with pytest.raises(error, match=message):
        pms.holdout(selector, FRAME, y, randomization=pms.Split())


@pytest.mark.parametrize("division", [None, pms.GradientNoise()])
def test_something_must_be_held_out(division):
    with pytest.raises(ValueError, match="nothing would be held out"):
        pms.holdout(returning([0]), X, y, randomization=division)


@pytest.mark.parametrize("division", ["auto", SPLIT])
@pytest.mark.parametrize("method", ["sov", "exact", "mle", "mcmc"])
def test_conditional_methods_refuse(division, method):
    with pytest.raises(pms.UnsupportedError, match=r"arbitrary selector.*'holdout', 'naive'"):
        pms.holdout(returning([0]), X, y, randomization=division).summary(method)


def test_a_saved_selection_needs_no_selector(tmp_path):
    split = pms.Split(0.6, strata=list("xyz") * 20)
    found = pms.holdout(returning(["b"]), FRAME, y, randomization=split)
    found.save(tmp_path / "selection.nc")
    loaded = pms.load(tmp_path / "selection.nc")
    pd.testing.assert_frame_equal(loaded.summary(), found.summary())
    np.testing.assert_array_equal(loaded.randomization.strata, split.strata)
    with pytest.raises(pms.UnsupportedError, match="holds no code"):
        pms.stability(loaded)
