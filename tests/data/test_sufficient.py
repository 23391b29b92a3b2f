import dataclasses
import json
import tracemalloc
from functools import partial

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import pm_selective as pms
from tests.calibration import assert_calibrated, simulate
from tests.support import correlated_design, projection, weak_data, weak_mean

Statistics = pms.SufficientStatistics
X, Y = weak_data(n=90, p=8, strength=4.0)
X, Y = X * np.arange(1, 9) + np.arange(8), Y + 2
FRAME = pd.DataFrame(X, columns=list("abcdefgh")).assign(y=Y)


def in_parts(X, y, count=4):
    parts = zip(np.array_split(X, count), np.array_split(y, count), strict=True)
    return Statistics.from_chunks(parts)


def assert_same_table(X, y, method="exact", rtol=1e-7, **arguments):
    arguments = {
        "penalty": 0.12,
        "randomization": pms.GradientNoise(),
        "random_seed": 3,
    } | arguments
    rows, reduced = pms.lasso(X, y, **arguments), pms.lasso(in_parts(X, y), **arguments)
    assert rows.selected
    assert reduced.sigma == pytest.approx(rows.sigma, rel=rtol)
    assert reduced.sigma_source == rows.sigma_source
    pd.testing.assert_frame_equal(reduced.summary(method), rows.summary(method), rtol=rtol)


BUILDERS = {
    "array": lambda: Statistics.from_data(X, Y),
    "single rows": lambda: in_parts(X, Y, 95),
    "frame": lambda: Statistics.from_data(FRAME, "y"),
    "nullable": lambda: Statistics.from_data(FRAME.convert_dtypes(), "y"),
    "frames": lambda: Statistics.from_chunks([FRAME[:7], FRAME[7:].iloc[:, ::-1]], "y"),
    "sum": lambda: sum(Statistics.from_data(FRAME[i::3], "y") for i in range(3)),
    "dask array": lambda: Statistics.from_data(da.from_array(X, (8, 3)), da.from_array(Y, 25)),
    "dask and numpy": lambda: Statistics.from_data(da.from_array(X, (40, 8)), Y),
    "dask frame": lambda: Statistics.from_data(dd.from_pandas(FRAME, 4), "y"),
    "dask series": lambda: Statistics.from_data(
        (frame := dd.from_pandas(FRAME, 4)).drop(columns="y"), frame["y"]
    ),
}


@pytest.mark.parametrize("source", BUILDERS)
def test_every_source_gives_the_moments(source):
    found, cross = BUILDERS[source](), np.cov(FRAME, rowvar=False, ddof=0) * len(X)
    assert found.n == len(X)
    assert found.names in (tuple(range(8)), tuple("abcdefgh"))
    np.testing.assert_allclose([*found.x_mean, found.y_mean], FRAME.mean())
    np.testing.assert_allclose(found.centered_xtx, cross[:-1, :-1])
    np.testing.assert_allclose([*found.centered_xty, found.centered_yty], cross[-1])


@pytest.mark.parametrize("method", ["exact", "approx_mle", "holdout"])
@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("standardize", [True, False])
def test_the_table_is_that_of_the_rows(method, intercept, standardize):
    assert_same_table(X, Y, method, intercept=intercept, standardize=standardize)


def test_the_table_without_randomization_is_that_of_the_rows():
    assert_same_table(X, Y, randomization=None)


@pytest.mark.parametrize(
    ("rule", "arguments"),
    [
        ("screen", {"top": 3}),
        ("slope", {}),
        ("stepwise", {}),
        ("best_model", {"candidates": [[0], [1, 2], [0, 3, 6]]}),
    ],
)
def test_the_other_rules_give_the_table_of_the_rows(rule, arguments):
    select = partial(getattr(pms, rule), randomization=pms.GradientNoise(), random_seed=3)
    tables = [select(*d, **arguments).summary("exact") for d in ((X, Y), (in_parts(X, Y), None))]
    assert len(tables[0])
    pd.testing.assert_frame_equal(*tables, rtol=1e-7)


def test_large_means_cost_only_the_digits_that_the_data_lose():
    assert_same_table(X + 1e7, Y - 1e7, rtol=1e-6)
    plain, shifted = in_parts(X, Y), in_parts(X + 1e7, Y)
    np.testing.assert_allclose(shifted.centered_xtx, plain.centered_xtx, atol=1e-5)


def test_dependent_columns_and_more_columns_than_rows():
    assert_same_table(np.column_stack([X, X[:, 0] - 2 * X[:, 1]]), Y)
    assert_same_table(*weak_data(n=20, p=40), sigma=1.0, penalty=0.3)
    with pytest.raises(ValueError, match="Pass sigma"):
        pms.lasso(in_parts(*weak_data(n=20, p=40)))


@pytest.mark.parametrize("intercept", [True, False])
def test_constant_and_copied_columns_are_left_out_as_from_rows(intercept):
    wide = np.column_stack([np.full(90, 0.1), X, X[:, 3], np.zeros(90)])
    with pytest.warns(pms.SelectiveWarning) as caught:
        assert_same_table(wide, Y, intercept=intercept, penalty_weights=np.linspace(0.5, 1, 11))
    messages = [str(each.message) for each in caught]
    assert len(messages) == 4
    assert messages[:2] == messages[2:]


def test_a_seed_means_the_same_however_the_rows_were_divided():
    first, second = (pms.lasso(in_parts(X, Y, k), random_seed=1).summary("exact") for k in (1, 7))
    assert len(first)
    pd.testing.assert_frame_equal(first, second, rtol=1e-7)


def test_response_noise_on_the_score_is_calibrated():
    design = correlated_design(60, 12)
    mean = weak_mean(design)

    def analyse(rng):
        statistics = Statistics.from_data(design, mean + rng.standard_normal(60))
        selection = pms.lasso(statistics, sigma=1.0, random_seed=rng)
        return selection, projection(design, mean, selection.selected)

    assert_calibrated(simulate(analyse, ["exact"], 400))


def test_response_noise_has_the_covariance_that_it_has_from_rows():
    selection = pms.lasso(in_parts(X, Y), sigma=2.0, standardize=False)
    query = selection._record.queries[0]
    loadings = query.loadings.matrix * query.noise.scale
    np.testing.assert_allclose(loadings.T @ loadings, 0.25 * 4 * 90 * np.cov(X.T, ddof=0))


def test_missing_values():
    frame = FRAME.copy()
    frame.loc[[3, 50], "b"] = frame.loc[80, "y"] = np.nan
    with pytest.raises(ValueError, match=r"'b', 'y'.*missing=\"drop\""):
        Statistics.from_data(frame, "y")
    with pytest.warns(pms.SelectiveWarning, match="Dropped 3 of 90 rows"):
        found = Statistics.from_chunks([frame[3:4], frame[:3], frame[4:]], "y", missing="drop")
    np.testing.assert_allclose(found.x_mean, frame.dropna().mean()[:-1])
    np.testing.assert_allclose(found.centered_yty, frame.dropna()["y"].var() * 86)


def test_the_attributes_carry_it_between_sites():
    sent = Statistics.from_data(FRAME, "y")
    text = json.dumps(dataclasses.asdict(sent), default=np.ndarray.tolist)
    tables = [
        pms.lasso(each, random_seed=1).summary("exact")
        for each in (sent, Statistics(**json.loads(text)))
    ]
    pd.testing.assert_frame_equal(*tables, check_exact=True)


def test_memory_does_not_grow_with_the_rows():
    rng = np.random.default_rng(0)
    tracemalloc.start()
    found = Statistics.from_chunks((rng.random((1000, 20)), rng.random(1000)) for _ in range(100))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.n == 100_000
    assert peak < 100_000 * 20 * 8 / 10


WHOLE = Statistics.from_data(FRAME, "y")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pms.lasso(WHOLE, randomization=pms.Split()), "Split needs the rows"),
        (lambda: pms.lasso(WHOLE, covariance="bootstrap"), "needs the rows"),
        (lambda: pms.lasso(WHOLE, family="poisson"), "needs the rows"),
        (lambda: pms.lasso(WHOLE, Y), "Leave y out"),
        (lambda: pms.lasso(WHOLE).design, "needs the rows"),
        (lambda: pms.lasso(in_parts(X, np.full(90, 0.3))), "y is constant"),
        (lambda: pms.lasso(in_parts(X, 3 - 2 * X[:, 1])), "among the features, as 1"),
        (lambda: pms.lasso(in_parts(X, X[:, 0] + X[:, 1])), "fit the response exactly"),
        (lambda: pms.lasso(in_parts(X[:2], Y[:2])), "too few rows"),
        (lambda: pms.lasso(dataclasses.replace(WHOLE, centered_yty=1.0)), "among|cannot come"),
        (lambda: pms.lasso(dataclasses.replace(WHOLE, n=5)), "cannot come from any 5 rows"),
        (lambda: dataclasses.replace(WHOLE, x_mean=[1.0]), r"x_mean must have shape \(8,\)"),
        (lambda: dataclasses.replace(WHOLE, centered_xtx=np.tri(8)), "symmetric"),
        (lambda: WHOLE + Statistics.from_data(FRAME.drop(columns="c"), "y"), "only some have 'c'"),
        (
            lambda: WHOLE + Statistics.from_data(FRAME.rename(columns={"y": "z"}), "z"),
            "different responses",
        ),
        (lambda: Statistics.from_data(FRAME.assign(g="low"), "y"), "'g' of X holds text"),
        (lambda: Statistics.from_data(FRAME.assign(a=np.inf), "y", missing="drop"), "infinite"),
        (lambda: Statistics.from_data(FRAME, "z"), "name of a column"),
        (lambda: Statistics.from_data(X, Y[1:]), "lengths differ"),
        (lambda: Statistics.from_data(da.from_array(X), Y[1:]), "lengths differ"),
        (lambda: Statistics.from_data(dd.from_pandas(FRAME, 2), Y), "divided"),
        (lambda: Statistics.from_chunks([]), "empty"),
        (lambda: Statistics.from_chunks([X]), "pairs"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
