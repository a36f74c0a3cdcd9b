import json
import shutil

import h5py
import numpy as np
import pytest
import xarray as xr
from support import JOB, ROOT, assert_ncdump_reads, document, execute, read_exactly

import parspm


def test_h5py_and_xarray_read_the_file(job):
    results = parspm.run(
        job, "out.h5", overrides={"output.times": [1, 2], "ladder.levels": 2, "stationary": {}, "sweep.c": [0.1, 99]}
    )
    with h5py.File("out.h5") as file:
        assert (file.attrs["format_version"], file.attrs["writer"], file.attrs["job_text"]) == (2, "serial", JOB)
        assert json.loads(file.attrs["overrides"])["ladder.levels"] == 2
        assert file["mass"].dims[0][0].name == "/task"
        assert file["message"].asstr()[:].tolist() == results.column("message").tolist()
        low, high = file["snapshots/offsets"][2 * 4 + 1 :][:2]
        np.testing.assert_array_equal(file["snapshots/mass"][low:high], results.snapshots(4)[2].masses)
    with xr.open_datatree("out.h5") as tree:
        np.testing.assert_array_equal(tree["mass"], results.column("mass"))
        assert tree["final"]["position"].dims == ("entry",)


WITH_TEXT = {"sweep": {"c": [0.1, 99], "solver.scheme": ["euler"]}, "stationary": {}}


def test_text_columns_are_text_in_xarray(job):
    results = parspm.run(job, "out.h5", overrides=WITH_TEXT)
    with xr.open_datatree("out.h5", engine="h5netcdf") as tree:
        assert (tree["status"] == "done").values.tolist() == [True, False]
        for name in ("status", "state", "message", "solver.scheme"):
            assert tree[name].values.tolist() == results.column(name).tolist()
        assert tree["ledger/release"].values.tolist() == [parspm.__version__] * 2
        assert tree["axes/solver.scheme/solver.scheme"].values.tolist() == ["euler"]


@pytest.mark.netcdf
def test_netcdfs_own_tools_read_and_copy_the_file(job):
    parspm.run(job, "out.h5", overrides=WITH_TEXT)
    assert_ncdump_reads("out.h5")
    execute(["nccopy", "out.h5", "copy.nc"])
    with xr.open_datatree("out.h5") as ours, xr.open_datatree("copy.nc", engine="h5netcdf") as copy:
        xr.testing.assert_equal(ours, copy)


def test_a_copy_in_chunks_gives_the_same_statuses_and_messages(job):
    results = parspm.run(job, "out.h5", workers=1, overrides=WITH_TEXT)
    with h5py.File(shutil.copy("out.h5", "copy.h5"), "r+") as file:
        for name in ("status", "message"):
            texts = file.pop(name)[:]
            file.create_dataset(name, data=texts, dtype=h5py.string_dtype(), chunks=(1,))
    for one in (results, parspm.load("copy.h5")):
        assert (one.column("status").tolist(), one.remarkable_rows().tolist()) == (["done", "failed"], [1])


def test_a_status_that_is_none_of_ours_is_damage(job):
    parspm.run(job, "out.h5", workers=1)
    with h5py.File(shutil.copy("out.h5", "copy.h5"), "r+") as file:
        file["status"][0] = "gone"
    with pytest.raises(parspm.InputError, match=r"copy\.h5 .* is damaged"):
        parspm.load("copy.h5").counts()


def test_a_file_of_format_version_1_still_opens():
    results = parspm.load(ROOT / "tests" / "store" / "version-1.h5")
    table, expected = results.table(), read_exactly(ROOT / "tests" / "store" / "version-1.csv")
    assert list(table) == list(expected)
    for name, column in expected.items():
        assert (
            table[name].astype(object).where(table[name].notna(), "").tolist()
            == column.astype(object).fillna("").tolist()
        )
    assert results.measure(1).mass == pytest.approx(table["mass"][1], rel=1e-14)
    assert results.peaks(1).mass == pytest.approx(table["mass"][1], rel=1e-14)
    assert results.snapshots(1)[0].mass == pytest.approx(1)
    assert results.series(1)["mass"].iloc[-1] == table["mass"][1]


def test_other_files_are_refused_and_left_alone(job, tmp_path):
    parspm.run(job, "newer.h5")
    with h5py.File("newer.h5", "r+") as file:
        file.attrs["format_version"] = 99
    h5py.File("foreign.h5", "w").close()
    (tmp_path / "notes.h5").write_text("precious")
    for name, cause in (("newer.h5", "newer parspm"), ("foreign.h5", "not a parspm"), ("notes.h5", "not a parspm")):
        content = (tmp_path / name).read_bytes()
        for action in (parspm.load, lambda path: parspm.run(job, path)):
            with pytest.raises(parspm.InputError, match=cause):
                action(name)
        assert (tmp_path / name).read_bytes() == content
    assert not list(tmp_path.glob("*.journal"))


def test_loaded_results_outlive_their_file(tmp_path):
    results = parspm.run(document(), "out.h5")
    mass = results.measure(-1).mass
    parspm.run(document(), "out.h5", overrides={"parameters.c": 0.5}, overwrite=True)
    assert results.measure(2).mass == mass
    assert parspm.run(document()).measure(2).mass == mass
    assert [path.name for path in tmp_path.iterdir()] == ["out.h5"]


def test_rows_without_a_result_say_so():
    results = parspm.run(document(sweep={"c": [0.1, 99]}, stationary={}))
    assert results.table()["peaks"].isna().tolist() == [False, True]
    with pytest.raises(parspm.InputError, match=r"it is failed\. mass turned negative"):
        results.measure(1)
    with pytest.raises(IndexError):
        results.measure(2)


def test_many_rows_cross_block_boundaries():
    job = document(sweep={"c": {"start": 0.1, "stop": 0.2, "count": 1500}}, ladder={"levels": 3})
    results = parspm.run(job, overrides={"solver.t_end": 0.2})
    assert [results.measure(row).mass for row in (0, 4094, 4095, 4499)] == pytest.approx(
        results.column("mass")[[0, 4094, 4095, 4499]], rel=1e-14
    )
    assert np.isfinite(results.column("order")[1::3]).all()
