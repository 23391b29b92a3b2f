"""The same numbers give the same table, from the door to the intervals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pm_selective as pms
from pm_selective.errors import SelectiveWarning
from tests.data.test_forms import FORMS, X, Y

ENDS = ["estimate", "lower", "upper"]


def table(features, y, **options):
    return pms.lasso(features, y, penalty=0.5, sigma=3, random_seed=1, **options).summary("exact")


@pytest.fixture(scope="module")
def clean():
    result = table(X, Y)
    assert {0, 1} <= set(result.index)
    return result


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_table(form, clean):
    assert_allclose(table(*FORMS[form][:2]), clean, rtol=1e-7, atol=1e-10)


def test_units_and_offsets_change_only_the_units(clean):
    units = np.array([1e-8, 1e8, 1, 1e3])
    result = table((X + 1e7) * units, Y + 1e7)
    assert_allclose(result[ENDS].mul(units[result.index], axis=0), clean[ENDS], rtol=1e-6)


def test_what_is_left_out_changes_only_the_positions(clean):
    padded = np.r_[np.full((1, 6), np.nan), np.c_[np.ones(40), X, X[:, 0]]]
    with pytest.warns(SelectiveWarning):
        result = table(padded, np.r_[0, Y], missing="drop")
    assert list(result.index) == [position + 1 for position in clean.index]
    assert_allclose(result, clean, rtol=1e-7, atol=1e-10)
