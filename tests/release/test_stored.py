"""Files and stopped runs that parspm 0.1.0 left on disk still open, widen and resume."""

import gzip
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from release import stored_jobs
from release.stored_jobs import FINISHED, STOPPED, STORED, arithmetic, arrays_of, columns_of, job
from scipy.integrate import solve_ivp

import parspm

# For each finished file: the columns that tell its rows apart, a wider job, and how many rows that has at least.
WIDER = [
    ("ladder", ("b", "level"), {"sweep.b": [7, 6, 5.5, 5]}, 12),
    ("ladder", ("b", "level"), {"ladder.levels": 4}, 8),
    ("ensemble", ("b", "c"), {"ensemble.count": 16}, 16),
    ("tolerance", ("b",), {"sweep.b": [4, 5, 6]}, 3),
    ("scan", ("A",), {"sweep.A": [0.25, 0.5, 1.5]}, 6),
    ("species", ("b",), {"sweep.b": [1, 1.5, 2]}, 3),
    ("function", ("c",), {"sweep.c": [0.05, 0.1, 0.2]}, 3),
]
# In each stopped run two rows are done, the one with b = 5 has a checkpoint, and the last has not begun.
DONE, INTERRUPTED = (0, 2), 1

pytestmark = pytest.mark.filterwarnings("ignore:.*holds tasks that parspm")


def copied(name):
    """Put a copy in the current folder, and return what the release read from it."""
    if name in STOPPED:
        shutil.copytree(STORED / f"{name}.h5.journal", f"{name}.h5.journal")
    else:
        shutil.copy(STORED / f"{name}.h5", f"{name}.h5")
    return json.loads(gzip.decompress((STORED / f"{name}.json.gz").read_bytes()))


def run(name, overrides=None):
    return parspm.run(job(name), f"{name}.h5", workers=1, overrides=overrides)


def on_disk(name):
    """The contents of an output and its journal. Lock files are empty, and may come and go."""
    paths = [*Path().glob(f"{name}.h5"), *Path().glob(f"{name}.h5.journal/*")]
    return {path: path.read_bytes() for path in paths if path.stat().st_size}


def assert_refused(name, overrides, reason):
    before = on_disk(name)
    with pytest.raises(parspm.InputError, match=reason):
        run(name, overrides)
    assert on_disk(name) == before


def has_other_bytecode(name, read):
    """A function is known by its bytecode, which changes with Python's minor version."""
    return name == "function" and tuple(read["python"]) != sys.version_info[:2]


def assert_row_is_kept(results, row, read, old_row, filling=()):
    """The same bits, and the same start. In the columns `filling`, a missing value may have been filled in."""
    columns, arrays = columns_of(results), arrays_of(results, row)
    for name, values in read["columns"].items():
        if not (name in filling and np.isnan(values[old_row])):
            np.testing.assert_equal(columns[name][row], values[old_row], err_msg=name)
    for name, values in read["arrays"][str(old_row)].items():
        np.testing.assert_array_equal(arrays[name], values, err_msg=name, strict=True)


@pytest.mark.parametrize("name", [*FINISHED, "function", *STOPPED])
def test_it_opens_whole(name):
    read, results = copied(name), parspm.load(f"{name}.h5")
    columns, table = columns_of(results), results.table()
    for column, values in read["columns"].items():
        np.testing.assert_array_equal(columns[column], values, err_msg=column)
    assert set(read["columns"]) - {"started"} <= set(table)
    np.testing.assert_array_equal(table["mass"], read["columns"]["mass"])
    assert len(read["arrays"]) == results.counts()["done"] >= 2
    for row in map(int, read["arrays"]):
        assert_row_is_kept(results, row, read, row)


@pytest.mark.parametrize("name", [*FINISHED, "function"])
def test_a_complete_file_is_left_untouched(name):
    read, path = copied(name), Path(f"{name}.h5")
    if has_other_bytecode(name, read):
        assert_refused(name, None, "different job.*Python function")
        return
    before = on_disk(name), path.stat().st_mtime_ns
    assert run(name).counts()["done"] == len(read["arrays"])
    assert (on_disk(name), path.stat().st_mtime_ns) == before


@pytest.mark.parametrize(
    ("name", "inputs", "overrides", "least"), WIDER, ids=[f"{name} {next(iter(wider))}" for name, _, wider, _ in WIDER]
)
def test_widening_keeps_the_old_rows(name, inputs, overrides, least):
    read = copied(name)
    if has_other_bytecode(name, read):
        assert_refused(name, overrides, "different job.*Python function")
        return
    results, old = run(name, overrides), read["columns"]
    assert results.counts()["done"] == len(results.column("status")) >= least > len(old["status"])
    # What was the finest level of a ladder had nothing to be compared with.
    filling = ("error", "order") if "ladder.levels" in overrides else ()
    points = list(zip(*(results.column(column).tolist() for column in inputs), strict=True))
    for old_row, point in enumerate(zip(*(old[column] for column in inputs), strict=True)):
        assert_row_is_kept(results, points.index(point), read, old_row, filling)
    assert np.isfinite(results.column("mass")).all()
    assert run(name, overrides).ledger().equals(results.ledger())


@pytest.mark.parametrize("name", [*FINISHED, "function", *STOPPED])
def test_a_changed_model_is_refused(name):
    copied(name)
    key = "model.species.larva.initial" if name == "species" else "model.initial"
    assert_refused(name, {key: "2"}, f"different job.*{key} was '1(/4)?' and is now '2'")


@pytest.mark.parametrize(
    ("name", "overrides", "reason"),
    [
        ("ladder", {"solver.dt": 0.4}, "solver.dt was 0.5"),
        ("ladder", {"sweep.b": [5]}, "work of 3 task"),
        ("ensemble", {"model.mortality": "c + exp(-1.3)*total"}, "model.mortality was"),
        ("ensemble", {"ensemble.seed": 4}, "work of 8 task"),
        ("tolerance", {"solver.tolerance": 1e-5}, "solver.tolerance was"),
        ("stopped-euler", {"sweep.b": [4, 5, 7]}, "work of 1 task"),
    ],
)
def test_a_job_that_would_discard_work_is_refused(name, overrides, reason):
    copied(name)
    assert_refused(name, overrides, reason)


def test_a_changed_table_is_refused(monkeypatch):
    copied("species")
    monkeypatch.setattr(stored_jobs, "WEATHER", stored_jobs.WEATHER.replace("21.5", "22"))
    assert_refused("species", None, r"content of weather\.csv")


def other_mortality(x, total, c):
    return 0.1 * x + c * total


@pytest.mark.parametrize(("name", "value"), [("mortality", other_mortality), ("AGEING", 0.2)])
def test_a_changed_function_is_refused(name, value, monkeypatch):
    copied("function")
    monkeypatch.setattr(stored_jobs, name, value)
    assert_refused("function", None, "different job")


def true_mass(b, halved_at=None):
    """The final mass of the stopped runs' model, from its moments; if wanted, with half removed on the way."""

    def slopes(_, state):
        moments, food = state[:4], state[4]
        births = b * food * (moments[1] - 2 * moments[2] + moments[3])
        losses = 0.2 * np.arange(4) + 0.1 + 0.1 * moments[0]
        return [*(births - losses * moments), 1 - food - 0.5 * food * moments[0]]

    def advanced(state, start, stop):
        return solve_ivp(slopes, (start, stop), state, method="DOP853", rtol=1e-12, atol=1e-14).y[:, -1]

    start = [1, 1 / 2, 1 / 3, 1 / 4, 1]
    if halved_at is None:
        return advanced(start, 0, 4)[0]
    return advanced(advanced(start, 0, halved_at) * [0.5, 0.5, 0.5, 0.5, 1], halved_at, 4)[0]


def halve_the_checkpoint(name):
    """Remove half of each particle's mass from the copy's checkpoint, and return its time."""
    (path,) = Path(f"{name}.h5.journal").glob("*.checkpoint")
    with np.load(path) as archive:
        saved = dict(archive)
    saved["particles 0"][1] /= 2
    with path.open("wb") as handle:
        np.savez(handle, **saved)
    return saved["series"][-1, 0]


@pytest.mark.parametrize("overrides", [None, {"sweep.b": [4, 5, 6, 7, 8]}], ids=["as it was", "wider"])
@pytest.mark.parametrize("name", STOPPED)
def test_a_stopped_run_solves_only_what_is_missing(name, overrides):
    read = copied(name)
    assert read["columns"]["status"] == ["done", "pending", "done", "pending"]
    results = run(name, overrides)
    assert results.column("status").tolist() == ["done"] * (5 if overrides else 4)
    for row in DONE:
        assert_row_is_kept(results, row, read, row)
    assert not Path(f"{name}.h5.journal").exists()


# The errors of these schemes at the jobs' dt = 0.02: within dt, and dt².
@pytest.mark.parametrize(("name", "error"), [("stopped-euler", 0.02), ("stopped-strang", 0.02**2)])
def test_a_task_goes_on_from_its_checkpoint(name, error):
    copied(name)
    time = halve_the_checkpoint(name)
    assert 1.5 <= time <= 3
    assert true_mass(5) - true_mass(5, time) > 10 * error
    assert run(name).column("mass")[INTERRUPTED] == pytest.approx(true_mass(5, time), abs=error)


def test_euler_resumes_to_the_bits_of_an_uninterrupted_run():
    read = copied("stopped-euler")
    resumed, straight = run("stopped-euler"), parspm.run(job("stopped-euler"), workers=1)
    rtol = 0 if read["arithmetic"] == arithmetic() else 1e-12
    np.testing.assert_allclose(resumed.column("mass"), straight.column("mass"), rtol=rtol)
    assert list(resumed.snapshots(INTERRUPTED)) == [0.5, 1.01, 3]
    found, wanted = arrays_of(resumed, INTERRUPTED), arrays_of(straight, INTERRUPTED)
    for name, values in wanted.items():
        np.testing.assert_allclose(found[name], values, rtol=rtol, err_msg=name)


def test_strang_resumes_to_the_true_answer():
    copied("stopped-strang")
    results = run("stopped-strang")
    assert results.column("mass") == pytest.approx([true_mass(b) for b in (4, 5, 6, 7)], abs=0.02**2)
    assert list(results.snapshots(INTERRUPTED)) == [1, 2, 3]


def test_a_tolerance_is_met_after_resuming():
    copied("stopped-tolerance")
    results = run("stopped-tolerance")
    assert results.column("converged").tolist() == [1] * 4
    assert results.column("mass") == pytest.approx([true_mass(b) for b in (4, 5, 6, 7)], rel=1e-5)


@pytest.mark.parametrize(("name", "old"), [("ladder", [0, 1, 2, 3, 4, 5]), ("stopped-strang", list(DONE))])
def test_a_run_that_adds_to_another_releases_tasks_says_so(name, old):
    copied(name)
    assert set(parspm.load(f"{name}.h5").ledger()["release"][old]) == {"0.1.0"}
    swept = {"ladder": [5, 6], "stopped-strang": [4, 5, 6, 7]}[name]
    for added in ([8], [8, 9]):
        with pytest.warns(UserWarning, match=r"holds tasks that parspm 0\.1\.0 solved"):
            releases = run(name, {"sweep.b": swept + added}).ledger()["release"]
        assert releases[releases == "0.1.0"].index.tolist() == old
        assert set(releases.drop(old)) == {parspm.__version__}
