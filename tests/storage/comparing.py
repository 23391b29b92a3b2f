"""Strict equality of everything that a selection holds."""

from dataclasses import fields, is_dataclass

import numpy as np
import pandas as pd


def assert_same(found, expected):
    assert type(found) is type(expected), (found, expected)
    if is_dataclass(expected):
        for field in (each for each in fields(expected) if each.metadata.get("stored", True)):
            assert_same(getattr(found, field.name), getattr(expected, field.name))
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(found, expected, strict=True)
        assert found.flags.writeable == expected.flags.writeable
        assert found.flags.f_contiguous >= expected.flags.f_contiguous
        assert found.flags.c_contiguous >= expected.flags.c_contiguous
    elif isinstance(expected, pd.Series | pd.DataFrame | pd.Index):
        assert found.equals(expected)
        assert repr(found) == repr(expected)
    elif isinstance(expected, pd.Categorical):  # pandas chooses how it holds the levels' text
        assert_same(*([c.codes, list(c.categories), c.ordered] for c in (found, expected)))
    elif isinstance(expected, dict):
        assert_same(list(found.items()), list(expected.items()))
    elif isinstance(expected, list | tuple):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    else:
        assert repr(found) == repr(expected)
