import datetime as dt
import json
import os
import pickle
import shutil
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from zoneinfo import ZoneInfo

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pm_selective as pms
from pm_selective.events.record import Unavailable
from pm_selective.storage import file, schema, tree
from tests.storage.comparing import assert_same
from tests.support import weak_data

X, y = weak_data()
SELECTION = pms.lasso(X, y, random_seed=1)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    saved = tmp_path_factory.mktemp("original") / "selection.nc"
    SELECTION.save(saved)
    return saved


@pytest.fixture
def path(original, tmp_path):
    return shutil.copyfile(original, tmp_path / original.name)


def through_json(record):
    records, arrays = tree.encode(record)
    return tree.decode(json.loads(json.dumps(records, allow_nan=False)), arrays)


def rewrite(path, change_records=None, **attributes):
    dataset = xr.load_dataset(path, engine="h5netcdf")
    if change_records:
        records = json.loads(dataset["records"].to_numpy().tobytes())
        change_records(records)
        text = np.frombuffer(json.dumps(records).encode(), np.uint8)
        dataset = dataset.drop_vars("records").assign(records=("text", text))
        dataset.attrs["sha256"] = file.checksum({k: v.to_numpy() for k, v in dataset.items()})
    dataset.assign_attrs(attributes).to_netcdf(path, engine="h5netcdf")


NAMES = [
    "größe/kg $",
    "年齢\x00",
    "",
    2**70,
    -0.5,
    np.inf,
    ("dose", 2, (None, True)),
    np.float32(0.1),
    np.uint64(2**64 - 1),
    np.str_("text"),
    np.datetime64("2020-02-29"),
    pd.Timestamp("2021-10-31 01:30:00.000000001", tz="UTC").tz_convert("Europe/Paris"),
    pd.Timestamp("2020-01-01"),
    pd.Timedelta(5, "ns"),
    pd.Period("2020Q3"),
    pd.Interval(0, 1.5, "left"),
    dt.date(1, 2, 3),
    dt.datetime(2021, 10, 31, 2, 30, fold=1, tzinfo=ZoneInfo("Europe/Paris")),
    dt.time(23, 59),
    dt.timedelta(-1, 2, 3),
    Decimal("1.10"),
    Fraction(1, 3),
    b"\xff",
    frozenset({1}),
]


def test_names_come_out_as_they_went_in(tmp_path):
    values = np.random.default_rng(0).standard_normal((60, len(NAMES)))
    frame = pd.DataFrame(values, columns=pd.Index(NAMES, dtype=object, tupleize_cols=False))
    selection = pms.lasso(frame, y, penalty=0.0, random_seed=2**100)
    selection.save(tmp_path / "größe.nc")
    loaded = pms.load(str(tmp_path / "größe.nc"))
    assert_same(loaded.selected, NAMES)
    assert loaded.random_seed == 2**100


def test_arrays_keep_their_values_type_layout_and_flags(tmp_path):
    special = np.array([[np.nan, np.inf, 9.969209968386869e36], [-np.inf, -0.0, 5e-324]])
    arrays = [
        special,
        np.asfortranarray(special),
        np.array(np.nan),
        np.empty((3, 0)),
        np.array([True, False]),
        np.array([0.5, 2], dtype=np.float16),
        np.array([-(2**63), 2**63 - 1], dtype=">i8"),
        np.array(["2020-01-01", "NaT"], dtype="M8[s]"),
        np.array(["é", "", "年齢"]),
        np.fromiter([(1, 2), None, "a"], dtype=object),
    ]
    arrays[1].flags.writeable = False
    file.write(replace(SELECTION._record, details={"arrays": arrays}), tmp_path / "arrays.nc")
    assert_same(file.read(tmp_path / "arrays.nc").details["arrays"], arrays)


def test_shared_objects_are_stored_once_and_shared_again(path):
    record = pms.load(path)._record
    assert record.queries[0].loadings is record.data.span
    with xr.open_dataset(path, engine="h5netcdf") as dataset:
        assert dataset.attrs["format_version"] == 2
        assert [each.shape for each in dataset.values()].count(X.shape) == 1


def with_arguments(**arguments):
    record = SELECTION._record
    return replace(record, call=replace(record.call, arguments=arguments))


def test_plain_arguments_are_kept():
    record = with_arguments(
        candidates=[["a", ("b", 1)], range(3), {2}, pd.Index(["a", "b"], name="columns")],
        weights={1: 0.0, ("b", 1): np.float64(2), None: np.nan},
        series=pd.Series([1.0, 2.0], index=["a", "b"], name="weights"),
        groups=pd.Series(
            ["x", "y"], dtype="category", index=pd.MultiIndex.from_arrays([[1, 2]] * 2)
        ),
        cov=pd.DataFrame(np.eye(2), columns=[3, 4]),
    )
    assert_same(through_json(record).call.arguments, record.call.arguments)


def test_code_among_the_arguments_becomes_a_marker():
    endless = []
    endless.append(endless)
    record = with_arguments(selector=len, folds=[1, object()], endless=endless, penalty=0.1)
    loaded = through_json(record)
    arguments = loaded.call.arguments
    assert arguments["selector"] == Unavailable("<built-in function len>")
    assert [type(value) for value in arguments.values()] == [Unavailable] * 3 + [float]
    assert_same(through_json(loaded), loaded)
    with pytest.raises(pms.UnsupportedError, match=r"holds no code.*function len"):
        arguments["selector"](X, y)


def test_a_name_that_cannot_be_stored_is_refused_before_writing(path):
    before = path.read_bytes()
    selection = pms.lasso(pd.DataFrame(X).rename(columns={0: int}), y, random_seed=1)
    with pytest.raises(TypeError, match=r"among its names is <class 'int'>.*Nothing was written"):
        selection.save(path)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize(("step", "error"), [("fsync", OSError), ("replace", KeyboardInterrupt)])
def test_a_failed_write_leaves_the_old_file_whole(path, monkeypatch, step, error):
    def fail(*arguments):
        raise error

    before = path.read_bytes()
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(error):
        pms.lasso(X, y, random_seed=2).save(path)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.skipif(os.name != "posix", reason="needs links and permissions")
def test_saving_again_keeps_links_and_permissions(path):
    link = path.with_name("link.nc")
    link.symlink_to(path)
    path.chmod(0o600)
    pms.load(link)
    pms.lasso(X, y, random_seed=2).save(link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert pms.load(path).random_seed == 2


def test_bad_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match="folder of path"):
        SELECTION.save(tmp_path / "absent" / "selection.nc")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        SELECTION.save(tmp_path)
    with pytest.raises(FileNotFoundError, match="absent"):
        pms.load(tmp_path / "absent.nc")
    with pytest.raises(TypeError, match="path must be"):
        pms.load(3)


def test_a_cut_off_file_is_refused(path):
    content = path.read_bytes()
    for size in (0, 5, 100, len(content) // 2, len(content) - 1):
        path.write_bytes(content[:size])
        with pytest.raises(ValueError, match="truncated or corrupt"):
            pms.load(path)


def test_damage_is_found_before_hdf5_meets_it(path, monkeypatch):
    monkeypatch.delattr(xr, "open_dataset")
    content = path.read_bytes()
    for position in np.random.default_rng(0).integers(8, len(content) - 100, 20):
        path.write_bytes(
            content[:position] + bytes([content[position] ^ 1]) + content[position + 1 :]
        )
        with pytest.raises(ValueError, match="bytes do not match its checksum"):
            pms.load(path)


def test_a_file_that_another_tool_rewrote_opens_unless_its_data_changed(path):
    rewrite(path, comment="archived")
    assert_same(pms.load(path)._record, SELECTION._record)
    content = bytearray(path.read_bytes())
    content[content.index(y.tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match="contents do not match its checksum"):
        pms.load(path)


def test_foreign_files_are_refused(tmp_path):
    xr.Dataset({"a": ("x", [1.0])}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    (tmp_path / "pickle.nc").write_bytes(pickle.dumps(SELECTION))
    for name in ("other.nc", "pickle.nc"):
        with pytest.raises(ValueError, match="is not a pm_selective selection"):
            pms.load(tmp_path / name)


def test_a_newer_version_is_refused(path):
    with h5netcdf.File(path, "a") as opened:
        opened.attrs["format_version"] = schema.VERSION + 1
    with pytest.raises(ValueError, match=r"newer release.*format version 3.*Upgrade"):
        pms.load(path)


@pytest.mark.parametrize(
    "change",
    [
        lambda records: records[-1].update(type="collections.OrderedDict"),
        lambda records: records[-1]["fields"].update(weights=[1, 2]),
        lambda records: records[-1]["fields"].update(sigma={"quantity": [1, "kg"]}),
    ],
)
def test_unknown_types_and_fields_are_not_passed_over(path, change):
    rewrite(path, change)
    with pytest.raises(ValueError, match=r"newer release.*does not know"):
        pms.load(path)


def test_a_file_cannot_set_a_field_that_is_never_stored():
    frame = pd.DataFrame({"a": np.asarray(X)[:, 0], "y": np.asarray(y)})
    records, arrays = tree.encode(pms.lasso(frame, "y ~ a", random_seed=1)._record)
    (terms,) = (each for each in records if each["type"] == "fitted_terms")
    terms["fields"]["functions"] = {"dict": []}
    with pytest.raises(tree.Unknown, match="functions"):
        tree.decode(records, arrays)


def test_absent_fields_take_their_defaults(path):
    rewrite(path, lambda records: [records[-1]["fields"].pop(k) for k in ("details", "caveats")])
    assert_same(pms.load(path)._record, replace(SELECTION._record, details={}))


def test_older_versions_are_migrated_step_by_step(path, monkeypatch):
    def changing_seed(change):
        def migration(records):
            records[-1]["fields"]["seed"] = change(records[-1]["fields"]["seed"])
            return records

        return migration

    steps = {2: changing_seed(lambda seed: seed + 1), 3: changing_seed(lambda seed: seed * 10)}
    monkeypatch.setattr(schema, "VERSION", 4)
    monkeypatch.setattr(schema, "MIGRATIONS", steps)
    assert pms.load(path).random_seed == 20


def test_a_broken_library_is_not_reported_as_a_corrupt_file(path, monkeypatch):
    def fail(*arguments, **options):
        raise ValueError("unknown keyword")

    unsealed = path.with_name("unsealed.nc")
    unsealed.write_bytes(path.read_bytes().partition(b"\nsha256 of the above")[0])
    monkeypatch.setattr("xarray.open_dataset", fail)
    for each in (path, unsealed):
        with pytest.raises(RuntimeError, match="libraries that are installed") as caught:
            pms.load(each)
        assert "corrupt" not in str(caught.value).replace(str(each), "")


def test_a_save_over_a_read_only_file_as_on_windows(path, monkeypatch):
    def refusing(action, position):
        def call(*paths):
            if not os.stat(paths[position]).st_mode & 0o200:
                raise PermissionError(13, "Access is denied")
            action(*paths)

        return call

    before = path.read_bytes()
    path.chmod(0o444)
    monkeypatch.setattr(os, "replace", refusing(os.replace, 1))
    monkeypatch.setattr(os, "unlink", refusing(os.unlink, 0))
    with pytest.raises(PermissionError, match="read-only"):
        SELECTION.save(path)
    assert list(path.parent.iterdir()) == [path] and path.read_bytes() == before
    path.chmod(0o644)
    SELECTION.save(path)
