import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import pm_selective as pms
from pm_selective.studies.many.batch import Analysis
from tests.released import checkpoints as released
from tests.studies.data import X, Y, assert_identical, many
from tests.support import ROOT

# Dies without any clean-up, with the third batch written but not yet in place.
KILLED = """
import os, pathlib, sys
from tests.studies.data import many
move = pathlib.Path.replace
pathlib.Path.replace = lambda a, b: os._exit(9) if "000000010-" in b.name else move(a, b)
many(checkpoint=sys.argv[1], chunk_size=5)
"""


@pytest.fixture
def analysed(monkeypatch):
    """The positions of the responses that are analysed."""
    positions, one = [], Analysis._one
    monkeypatch.setattr(Analysis, "_one", lambda s, j, y: positions.append(j) or one(s, j, y))
    return positions


@pytest.mark.slow
def test_a_killed_run_resumes_with_another_chunk_size(tmp_path, analysed):
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path], cwd=ROOT).returncode == 9
    resumed = many(checkpoint=tmp_path, chunk_size=3)
    assert analysed == list(range(10, 24))
    assert_identical(resumed, many())


@pytest.mark.filterwarnings("ignore:1 of 24 responses failed")
def test_a_finished_run_is_read_back_with_its_seed_and_its_failures(tmp_path, analysed):
    genes = pd.DataFrame(Y, columns=[("gene", j) for j in range(24)])
    genes[("gene", 2)] = 1.0
    first = many(genes, checkpoint=tmp_path / "new", random_seed=None)
    assert_identical(many(genes.copy(), checkpoint=tmp_path / "new", random_seed=None), first)
    assert list(first.attrs["failures"]) == [("gene", 2)]
    assert len(analysed) == 24


def test_a_damaged_batch_is_done_again(tmp_path, analysed):
    wanted = many(checkpoint=tmp_path, chunk_size=6)
    damaged = sorted(tmp_path.glob("batch-*"))[1]
    damaged.write_bytes(damaged.read_bytes()[:200])
    with pytest.warns(pms.SelectiveWarning, match="damaged"):
        assert_identical(many(checkpoint=tmp_path), wanted)
    assert analysed[24:] == list(range(6, 12))


def test_other_data_or_settings_are_refused(tmp_path):
    settings = {"checkpoint": tmp_path, "randomization": pms.ResponseNoise(draw=X[:, 0])}
    many(**settings)
    nudged = Y.copy()
    nudged[-1, -1] += 1e-12
    for change in (
        {"Y": nudged},
        {"Y": Y[:, :-1]},
        {"Y": pd.DataFrame(Y).add_prefix("gene")},
        {"method": "naive"},
        {"level": 0.9},
        {"sigma": 1.0},
        {"random_seed": 6},
        {"randomization": pms.ResponseNoise(draw=X[:, 1])},
    ):
        with pytest.raises(ValueError, match=f"differs in '{next(iter(change))}'\\."):
            many(**settings | change)
    with pytest.raises(ValueError, match="differs in 'X'"):
        pms.lasso_many(X[::-1], Y, method="exact", **settings)
    assert len(many(np.asfortranarray(Y), **settings, penalty="theory"))


def test_another_version_or_a_lost_manifest_is_refused(tmp_path):
    many(checkpoint=tmp_path)
    manifest = tmp_path / "checkpoint.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format": 0}))
    with pytest.raises(ValueError, match="another version"):
        many(checkpoint=tmp_path)
    manifest.write_text("{")
    with pytest.raises(ValueError, match="damaged"):
        many(checkpoint=tmp_path)
    manifest.unlink()
    with pytest.raises(ValueError, match=r"no checkpoint\.json"):
        many(checkpoint=tmp_path)


def test_an_unknown_release_is_refused(tmp_path):
    many(checkpoint=tmp_path)
    manifest = tmp_path / "checkpoint.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": "9.0.0"}))
    with pytest.raises(ValueError, match=r"another version, 9\.0\.0"):
        many(checkpoint=tmp_path)


@pytest.mark.parametrize("name", ["given", "binomial"])
def test_a_run_of_the_first_release_resumes(name, tmp_path, analysed):
    shutil.copytree(released.FOLDER / name, tmp_path, dirs_exist_ok=True)
    resumed = released.run(name, checkpoint=tmp_path)
    assert analysed == [3, 4, 5]
    pd.testing.assert_frame_equal(resumed, released.run(name, random_seed=5), rtol=1e-5)


def test_its_tables_with_an_estimated_sigma_are_done_again_once(tmp_path, analysed):
    shutil.copytree(released.FOLDER / "estimated", tmp_path, dirs_exist_ok=True)
    (old,) = (released.FOLDER / "estimated").glob("batch-*")
    with pytest.raises(ValueError, match="differs in 'level'"):
        released.run("estimated", checkpoint=tmp_path, level=0.5)
    assert (tmp_path / old.name).exists()

    with pytest.warns(pms.SelectiveWarning, match="estimated sigma"):
        resumed = released.run("estimated", checkpoint=tmp_path)
    assert_identical(released.run("estimated", checkpoint=tmp_path), resumed)
    assert analysed == list(range(6))
    assert_identical(resumed, released.run("estimated", random_seed=5))
    assert (tmp_path / "0.1.0" / old.name).read_bytes() == old.read_bytes()
    with np.load(old) as stored:  # the same features, whose intervals were too short
        before = np.diff(stored["values"][:, 1:3])
    assert (np.diff(resumed.loc[:2, ["lower", "upper"]]) > before).all()
