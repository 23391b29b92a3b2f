"""Values for columns, and new rows, in every container."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import pm_selective as pms
from pm_selective.data.groups import read_groups
from pm_selective.data.prepare import prepare

X = pd.DataFrame(np.random.default_rng(0).standard_normal((30, 3)), columns=list("abc"))
Y = 3 * X["a"] + np.random.default_rng(1).standard_normal(30)
CONTAINERS = [
    pa.array,
    pl.Series,
    xr.DataArray,
    lambda values: xr.DataArray(values[::-1], {"feature": list("cba")}),
]


def members(groups, features=X):
    found = read_groups(groups, prepare(features, Y))[0]
    return {label: each.tolist() for label, each in zip(*found, strict=True)}


@pytest.mark.parametrize("convert", CONTAINERS)
def test_groups_come_in_any_container(convert):
    assert members(convert(["u", "u", "v"])) == {"u": [0, 1], "v": [2]}


def test_groups_are_matched_to_columns_that_are_named_by_numbers():
    features = X.set_axis([2, 0, 1], axis=1)
    assert members(pd.Series(["u", "u", "v"]), features) == {"v": [0], "u": [1, 2]}


@pytest.mark.parametrize("convert", [np.array, pd.Series])
def test_groups_of_rows_are_pointed_to_clusters(convert):
    with pytest.raises(ValueError, match="clusters="):
        members(convert(np.arange(30) // 2))


@pytest.mark.parametrize("convert", CONTAINERS)
def test_a_file_keeps_penalty_weights_from_any_container(convert, tmp_path):
    pms.lasso(X, Y, penalty_weights=convert([1e6, 1e6, 0.0])).save(tmp_path / "selection.nc")
    again = pms.stability(pms.load(tmp_path / "selection.nc"), repeats=2)
    assert again.frequencies.to_dict() == {"a": 0.0, "b": 0.0, "c": 1.0}


@pytest.mark.parametrize("row", [{"b": 2.0, "a": 1.0}, [{"b": 2.0, "a": 1.0}]])
def test_a_record_is_one_new_row(row):
    selection = pms.screen(X, Y, top=1, random_seed=1)
    assert selection.transform(row).to_dict("list") == {"a": [1.0]}
