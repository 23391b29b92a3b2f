import json
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from pandas.testing import assert_frame_equal
from scipy import sparse
from sklearn.model_selection import KFold

import pm_selective as pms
from pm_selective.studies.many import batch
from tests.studies.data import Recorded, X, Y, assert_identical, many
from tests.support import shared_file


def assert_as_loop(table, X, Y, seed=5, method="exact", summary=None, **arguments):
    seeds = np.random.SeedSequence(seed).spawn(Y.shape[1])
    names = Y.columns if isinstance(Y, pd.DataFrame) else range(Y.shape[1])
    for j, name in enumerate(names):
        y = Y[name] if isinstance(Y, pd.DataFrame) else Y[:, j]
        wanted = pms.lasso(X, y, random_seed=seeds[j], **arguments).summary(method, **summary or {})
        assert (name in table.attrs["empty"]) == wanted.empty
        if not wanted.empty:
            assert_frame_equal(table.loc[name], wanted, rtol=1e-8, check_frame_type=False)
    assert len(table)


@pytest.mark.parametrize(
    ("method", "summary", "arguments"),
    [
        ("auto", {}, {}),
        ("approx_mle", {"level": 0.8, "target": "full"}, {"sigma": 1.0, "penalty": 0.2}),
        ("exact", {"alternative": "less", "null": 0.1}, {"randomization": None, "positive": True}),
        ("holdout", {}, {"randomization": pms.Split(), "intercept": False, "standardize": False}),
        ("exact", {"target": [2, 0]}, {"penalty_weights": {1: 0.0}}),
    ],
)
def test_each_response_has_the_table_of_lasso(method, summary, arguments):
    table = many(Y[:, :6], method=method, **summary, **arguments)
    assert type(table) is pd.DataFrame
    assert table.index.names == ["response", "feature"]
    assert_as_loop(table, X, Y[:, :6], 5, method, summary, **arguments)


def test_names_categories_and_a_fresh_seed():
    frame = pd.DataFrame(X, columns=list("zyxwvutsrqpo"), index=np.arange(60) + 100)
    frame["site"] = np.where(Y[:, 0] > 0, "north", "south")
    genes = pd.DataFrame(Y[:, :3], columns=["tp53", "brca1", "egfr"], index=frame.index)
    table = pms.lasso_many(frame, genes, method="exact")
    assert ("tp53", "site[T.south]") in table.index
    assert_as_loop(table, frame, genes, table.attrs["random_seed"])


def test_two_classes_keep_their_own_labels():
    labels = pd.DataFrame({"a": np.where(Y[:, 0] > 0, "yes", "no"), "b": 1 + (Y[:, 1] > 0)})
    labels = labels.astype("category")
    table = many(labels, family="binomial", penalty=0.08)
    assert_as_loop(table, X, labels, family="binomial", penalty=0.08)


def test_every_container_gives_the_same_table(tmp_path):
    np.save(tmp_path / "Y.npy", Y)
    wanted = many()
    for source in (
        np.load(tmp_path / "Y.npy", mmap_mode="r"),
        np.asfortranarray(Y),
        da.from_array(Y, (25, 7)),
        pd.DataFrame(Y),
        xr.DataArray(Y),
        sparse.csr_array(Y),
        Y.tolist(),
    ):
        assert_identical(many(source), wanted)
    np.testing.assert_array_equal(many(pl.DataFrame(Y)), wanted)


@pytest.mark.parametrize("size", [1, 7, 1000])
def test_the_chunk_size_changes_nothing(size):
    assert_identical(many(chunk_size=size), many())


def test_no_response_vanishes():
    broken = Y.copy()
    broken[:, 1], broken[4, 2], broken[0, 3], broken[:, 5] = 7.0, np.nan, np.inf, X[:, 2]
    with pytest.warns(pms.SelectiveWarning, match="4 of 24 responses failed"):
        table = many(broken)
    failures, empty = table.attrs["failures"], table.attrs["empty"]
    for j, reason in {1: "constant", 2: 'missing="drop"', 3: "infinite", 5: "among"}.items():
        assert reason in failures[j]
    assert empty
    assert sorted([*failures, *empty, *table.index.unique("response")]) == list(range(24))
    assert_frame_equal(table, many().drop(list(failures), level="response"), check_exact=True)
    assert json.loads(json.dumps(table.head().attrs))["empty"] == empty


def test_a_table_without_rows_keeps_its_columns():
    table = many(penalty=100.0, method="approx_mle")
    assert table.empty
    assert table.attrs["empty"] == list(range(24))
    assert table.columns[-1] == "std_error"


@pytest.mark.filterwarnings("ignore:Dropped")
def test_missing_values_drop_rows_for_their_own_response():
    features, gappy = X.copy(), Y[:, :4].copy()
    features[0, 3] = gappy[0, 0] = gappy[5:9, 1] = gappy[20, 3] = np.nan
    with pytest.warns(pms.SelectiveWarning, match="2 of 4 responses gave warnings"):
        table = pms.lasso_many(features, gappy, method="exact", missing="drop", random_seed=5)
    assert list(table.attrs["warnings"]) == [1, 3]
    assert_as_loop(table, features, gappy, missing="drop")


@pytest.mark.filterwarnings("ignore::pm_selective.SelectiveWarning")
def test_the_six_drugs():
    data = pd.read_csv(shared_file("data/hiv_nrti.csv"))
    mutations, drugs = data.iloc[:, 6:], data.iloc[:, :6]
    table = pms.lasso_many(mutations, drugs, method="exact", missing="drop", random_seed=5)
    assert list(table.index.unique("response")) == list(drugs)
    assert_as_loop(table, mutations, drugs, missing="drop")


def test_work_on_the_design_is_done_once(monkeypatch):
    from pm_selective.data import prepare

    calls, scale = [], prepare.scale_columns
    monkeypatch.setattr(prepare, "scale_columns", lambda *a, **k: calls.append(1) or scale(*a, **k))
    many()
    assert len(calls) == 1


@pytest.mark.slow
def test_responses_are_read_a_few_at_a_time(monkeypatch):
    monkeypatch.setattr(batch, "_BLOCK_ENTRIES", 1)
    tall = np.random.default_rng(0).standard_normal((5000, 101))
    source = Recorded(tall[:, 1:])
    settings = {"method": "exact", "chunk_size": 2, "sigma": 1.0, "penalty": 0.1}
    pms.lasso_many(tall[:, :1], tall[:, 1:2], **settings)
    monkeypatch.setattr("pm_selective.numerics.linear.Span.expected_max_score", 300.0)
    tracemalloc.start()
    pms.lasso_many(tall[:, :1], source, **settings)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert source.reads == [(j, j + 2) for j in range(0, 100, 2)]
    assert peak < tall.nbytes / 3


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"Y": Y.T}, ValueError, "Transpose"),
        ({"Y": Y[:, 0]}, ValueError, "use lasso"),
        ({"Y": pd.DataFrame(Y[:, :2], columns=["a", "a"])}, ValueError, "twice or more in Y"),
        ({"method": "best"}, ValueError, "Unknown method"),
        ({"method": "mle", "randomization": None}, pms.UnsupportedError, "does not support"),
        ({"penalty": -1}, ValueError, "penalty must"),
        ({"level": 95}, ValueError, "level must"),
        ({"penality": 1}, TypeError, "no argument 'penality'"),
        ({"n_jobs": 0}, ValueError, "n_jobs"),
        ({"client": "cluster"}, TypeError, "distributed.Client"),
        ({"chunk_size": 0}, ValueError, "chunk_size"),
        ({"checkpoint": True}, ValueError, "folder"),
    ],
)
def test_bad_arguments_raise_and_are_not_failed_responses(arguments, error, message):
    with pytest.raises(error, match=message):
        many(**arguments)


def test_rows_in_another_order_are_refused():
    with pytest.raises(ValueError, match="index of Y"):
        pms.lasso_many(pd.DataFrame(X), pd.DataFrame(Y)[::-1])


def test_the_labels_of_y_are_checked_against_those_of_other_arguments():
    labelled, values = pd.DataFrame(Y[:, :2]), pd.Series(1.0 + np.arange(len(Y)) % 2)[::-1]
    for argument in ({"sample_weight": values}, {"randomization": pms.Split(strata=values)}):
        with pytest.raises(ValueError, match="same labels in another order"):
            pms.lasso_many(X, labelled, **argument)


@pytest.mark.filterwarnings("ignore::pm_selective.SelectiveWarning")
def test_folds_from_a_generator_serve_every_response():
    table = pms.lasso_many(X, Y[:, :2], penalty="cv", cv=KFold(3).split(X), random_seed=5)
    assert_as_loop(table, X, Y[:, :2], method="auto", penalty="cv", cv=KFold(3))
