"""Responses for the tests of `lasso_many`."""

import numpy as np
import pandas as pd

import pm_selective as pms
from tests.support import correlated_design, weak_mean

X = correlated_design(60, 12)
Y = np.outer(weak_mean(X), np.linspace(3, 0, 24))
Y = Y + np.random.default_rng(1).standard_normal(Y.shape)


def many(Y=Y, **arguments):
    return pms.lasso_many(X, Y, **{"method": "exact", "random_seed": 5} | arguments)


def assert_identical(found, wanted):
    pd.testing.assert_frame_equal(found, wanted, check_exact=True)
    assert found.attrs == wanted.attrs


class Recorded:
    """A matrix that notes which columns are read, and calls ``on_read`` with the first."""

    def __init__(self, values, on_read=None):
        self.values, self.shape, self.on_read, self.reads = values, values.shape, on_read, []

    def __getitem__(self, key):
        self.reads.append((key[1].start, key[1].stop))
        if self.on_read:
            self.on_read(key[1].start)
        return self.values[key]
