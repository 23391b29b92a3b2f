import os
import threading
import time

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from threadpoolctl import threadpool_info

import pm_selective as pms
from pm_selective._work import in_threads
from pm_selective.studies.engine import Engine
from pm_selective.studies.many import batch
from tests.studies.data import Recorded, X, Y, assert_identical, many


@pytest.fixture(scope="module")
def client():
    settings = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, threads_per_worker=2, processes=True, **settings) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(params=["joblib", "dask"])
def engine(request):
    if request.param == "joblib":
        return {"n_jobs": 2}
    return {"client": request.getfixturevalue("client")}


@pytest.mark.slow
def test_the_table_is_identical(engine):
    # Large enough for joblib to map the design into memory, and for BLAS to want threads.
    rng = np.random.default_rng(0)
    features = rng.standard_normal((901, 150))
    outcomes = features[:, :10] / 4 + rng.standard_normal((901, 10))
    outcomes[3, 4], outcomes[:, 7] = np.nan, 1.0
    settings = {"method": "exact", "missing": "drop", "random_seed": 1}
    with pytest.warns(pms.SelectiveWarning):
        wanted = pms.lasso_many(features, outcomes, **settings)
        found = pms.lasso_many(features, da.from_array(outcomes), **settings, **engine)
    assert len(wanted) >= 9
    assert_identical(found, wanted)


@pytest.mark.slow
def test_the_calibration_is_identical(engine):
    def rule(X, y, random_seed):
        return pms.lasso(X, y, sigma=1.0, random_seed=random_seed)

    settings = {"method": "exact", "repeats": 12, "random_seed": 1}
    found, wanted = (pms.calibrate(X, 0, rule, **settings, **each) for each in (engine, {}))
    pd.testing.assert_frame_equal(found.pivots, wanted.pivots, check_exact=True)


@pytest.mark.slow
def test_tasks_run_in_other_processes_on_one_thread(engine):
    def threads(_):
        counts = {pool["num_threads"] for pool in threadpool_info()}
        used = set(in_threads(lambda _: time.sleep(0.01) or threading.get_ident(), 4))
        return os.getpid(), counts, len(used)

    for process, counts, own in Engine(**engine).map(threads, range(4)):
        assert process != os.getpid()
        assert (counts, own) == ({1}, 1)


def test_n_jobs_and_client_exclude_each_other(client):
    with pytest.raises(ValueError, match="not both"):
        many(n_jobs=2, client=client)


@pytest.mark.slow
def test_a_worker_that_dies_in_mid_run_loses_nothing(client, monkeypatch):
    monkeypatch.setattr(batch, "_BLOCK_ENTRIES", 1)
    process = client.cluster.workers[0].process.process
    assert process.is_alive()

    def end_worker(start):
        if start == 12:
            os.kill(process.pid, 9)

    assert_identical(many(Recorded(Y, end_worker), client=client, chunk_size=1), many())
    assert not process.is_alive()


@pytest.mark.slow
def test_merged_draws_are_identical(engine):
    selection = pms.lasso(X, np.asarray(Y)[:, 0], random_seed=0)
    here = pms.multicarve(selection, draws=12, random_seed=1)
    there = pms.multicarve(selection, draws=12, random_seed=1, **engine)
    pd.testing.assert_frame_equal(there, here, check_exact=True)
    assert there.attrs == here.attrs and here["frequency"].any()
