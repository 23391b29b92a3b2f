"""A call changes nothing that the rest of the process shares."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import pm_selective as pms
from pm_selective.errors import held_back, thread_filter, warn
from tests.support import weak_data


def test_calls_in_threads_leave_the_warning_filters_alone():
    X, y = weak_data()
    pms.group_lasso(X, y, random_seed=0).summary()  # imports may add filters
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda seed: pms.group_lasso(X, y, random_seed=seed).summary(), range(8)))
    assert warnings.filters == before


def test_another_threads_warning_is_not_lost_during_reruns():
    def selector(X, y):
        calls.append(None)
        if len(calls) == 5:
            warnings.warn("from a rerun", stacklevel=1)
            other = threading.Thread(target=warnings.warn, args=("from elsewhere",))
            other.start()
            other.join()
        return [int(np.argmax(np.abs(y @ X)))]

    calls = []
    with pytest.warns(UserWarning) as caught:
        pms.select(selector, *weak_data(), sigma=1.0, budget=6, random_seed=0)
    assert [str(each.message) for each in caught] == ["from elsewhere"]


def test_warnings_are_held_back_within_the_block_alone():
    before = list(warnings.filters)
    with held_back() as held, thread_filter("ignore", seen=held):
        warn("ours")
        warnings.warn("theirs", stacklevel=1)
    assert held == ["ours", "theirs"] and warnings.filters == before
    with pytest.warns(pms.SelectiveWarning, match="later"):
        warn("later")
