"""Whatever carries labels for rows, columns or estimates is matched by them, or refused."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pm_selective as pms
from tests.data.samples import NAMES, frame

FRAME, SERIES = frame()
RNG = np.random.default_rng(0)
ORDER = RNG.permutation(40)
SITE, DRAW = pd.Series(np.arange(40) // 2), pd.Series(RNG.standard_normal(40))
FIXED = {"penalty": 0.5, "sigma": 3.0, "random_seed": 1}

ESTIMATES = pd.Series([3.0, 0.5, -4.0], list("abc"))
COV = pd.DataFrame([[1, 0.3, 0], [0.3, 2, 0.5], [0, 0.5, 3]], list("abc"), list("abc"))
REPLICATES = pd.DataFrame(RNG.multivariate_normal([0, 0, 0], COV, 50), columns=list("abc"))
TURNED = list("cab")


@pytest.mark.filterwarnings("ignore:Split.groups")
@pytest.mark.parametrize("convert", [lambda values: values, pd.Series.to_xarray])
@pytest.mark.parametrize(
    ("make", "values"),
    [
        (lambda values: pms.Split(0.5, groups=values), SITE),
        (lambda values: pms.Split(0.5, strata=values), SITE),
        (lambda values: pms.Split(rows=values), SITE < 12),
        (lambda values: pms.ResponseNoise(draw=values), DRAW),
        (lambda values: pms.ResidualNoise(draw=values), DRAW),
    ],
)
def test_a_randomizations_rows(make, values, convert):
    X, y = FRAME.iloc[ORDER], SERIES[ORDER]
    for features in (X, X.to_numpy()):
        with pytest.raises(ValueError, match=r"another order.*\.loc\[X.index\]"):
            pms.lasso(features, y, randomization=make(convert(values)), **FIXED)
    tables = [
        pms.lasso(X, y, randomization=make(each), **FIXED).summary("exact")
        for each in (convert(values.loc[X.index]), values.to_numpy()[ORDER])
    ]
    assert_array_equal(*tables)


def test_labels_are_not_taken_for_positions():
    X, y = FRAME.iloc[ORDER], SERIES[ORDER]
    train, test = X.index[:30], X.index[30:]
    with pytest.raises(ValueError, match="get_indexer"):
        pms.lasso(X, y, randomization=pms.Split(rows=train), **FIXED)
    with pytest.raises(ValueError, match="get_indexer"):
        pms.lasso(X, y, penalty="cv", cv=[(train, test)])
    selection = pms.lasso(X, y, randomization=pms.Split(rows=X.index.get_indexer(train)), **FIXED)
    assert selection.held_out.X.index.equals(test)


def test_a_draw_over_columns():
    draw = pd.Series([3.0, -2.0, 1.0, 4.0], NAMES)
    tables = [
        pms.lasso(FRAME, SERIES, randomization=pms.GradientNoise(draw=z), **FIXED).summary("exact")
        for z in (draw[::-1], draw.to_numpy())
    ]
    assert_array_equal(*tables)


@pytest.mark.parametrize(
    "convert", [lambda c: xr.DataArray(c.iloc[0]), xr.DataArray, pl.from_pandas, pa.table]
)
def test_contrasts(convert):
    selection = pms.lasso(FRAME, SERIES, **FIXED | {"penalty": 1e-3})
    contrast = pd.DataFrame([[1.0, 2.0, 3.0, 4.0]], columns=NAMES)
    found = selection.event(convert(contrast[NAMES[::-1]])).estimate
    assert_allclose(found, contrast @ selection.event().estimate)


@pytest.mark.parametrize(
    ("argument", "plain", "labelled"),
    [
        ("std_errors", [1.0, 2.0, 1.5], xr.DataArray(pd.Series([1.5, 1.0, 2.0], TURNED))),
        ("cov", COV, xr.DataArray(COV.loc[TURNED, ::-1])),
        ("cov", COV, pl.from_pandas(COV.loc[TURNED, TURNED])),
        ("cov", COV, pa.table(COV.loc[TURNED, ::-1])),
        ("cov", COV, COV.loc[TURNED, TURNED].reset_index(drop=True)),
        ("bootstrap", REPLICATES, xr.DataArray(REPLICATES[TURNED])),
        ("bootstrap", REPLICATES, xr.DataArray(REPLICATES[TURNED]).T),
        ("bootstrap", REPLICATES, pl.from_pandas(REPLICATES[TURNED])),
        ("bootstrap", REPLICATES, pa.table(REPLICATES[TURNED])),
        ("bootstrap", REPLICATES, REPLICATES[TURNED].to_dict("list")),
    ],
)
def test_every_argument_of_winners(argument, plain, labelled):
    draw = pd.Series([1.0, -1.0, 0.5], ESTIMATES.index)
    tables = [
        pms.winners(
            ESTIMATES, **{argument: spread}, threshold=1.5, randomization=pms.ResponseNoise(draw=z)
        ).summary("exact")
        for spread, z in ((np.asarray(plain), draw.to_numpy()), (labelled, draw[TURNED]))
    ]
    assert len(tables[0]) == 2
    assert_allclose(*tables)


@pytest.mark.parametrize(
    ("estimates", "argument", "spread"),
    [
        (ESTIMATES.mask(ESTIMATES == 0.5), "cov", COV),
        (ESTIMATES, "std_errors", pd.Series([1.0, None, 1.5], list("abc"), dtype="Float64")),
        (ESTIMATES, "cov", COV.drop(index="b", columns="b").reindex_like(COV)),
        (ESTIMATES, "bootstrap", REPLICATES.assign(b=np.nan)),
    ],
)
def test_winners_with_a_missing_value(estimates, argument, spread):
    with pytest.raises(ValueError, match=r"missing.*'b'.*missing=\"drop\""):
        pms.winners(estimates, **{argument: spread}, top=1)
    kept = ["a", "c"]
    clean = spread.loc[kept, kept] if argument == "cov" else spread[kept]
    expected = pms.winners(ESTIMATES[kept], **{argument: clean}, threshold=2).summary()
    with pytest.warns(pms.SelectiveWarning, match="Dropped 1 of 3"):
        found = pms.winners(estimates, **{argument: spread}, threshold=2, missing="drop")
    assert found.summary().equals(expected)


def test_dropped_estimates_keep_their_positions_as_names():
    with pytest.warns(pms.SelectiveWarning, match="Dropped 1 of 3"):
        assert pms.winners([np.nan, 0, 5], std_errors=1, top=1, missing="drop").selected == [2]
    with pytest.raises(ValueError, match=r"infinite.*: 1\."):
        pms.winners([0, np.inf, 5], std_errors=1, top=1, missing="drop")


def test_what_is_paired_by_position_refuses_another_order():
    A = pd.DataFrame(np.eye(3), list("uvw"), ESTIMATES.index)
    b = pd.Series([4.0, 5.0, 6.0], A.index)
    pms.polyhedral(ESTIMATES, A=A, b=b, cov=COV)
    moments = {"n": 9, "y_mean": 0, "centered_yty": 99, "centered_xtx": COV, "x_mean": ESTIMATES}
    pms.SufficientStatistics(**moments, centered_xty=ESTIMATES)
    for call in (
        lambda: pms.polyhedral(ESTIMATES, A=A[TURNED], b=b, cov=COV),
        lambda: pms.polyhedral(ESTIMATES, A=A, b=b[::-1], cov=COV),
        lambda: pms.polyhedral(FRAME, SERIES, DRAW[ORDER], 1e3),
        lambda: pms.SufficientStatistics(**moments, centered_xty=ESTIMATES[TURNED]),
    ):
        with pytest.raises(ValueError, match="another order"):
            call()


def test_null_values():
    selection = pms.winners(ESTIMATES, std_errors=1.0, threshold=2)
    null = xr.DataArray(pd.Series({"c": -3.0, "a": 1.0}))
    assert_allclose(selection.summary(null=null), selection.summary(null=[1.0, -3.0]))
