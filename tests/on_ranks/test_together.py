"""Run by every rank at once; see engine/test_ranks.py."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from kill_and_resume import datasets
from mpi4py import MPI
from support import document, wait_until

import parspm
from parspm.engine import groups, worker
from parspm.engine.progress import Progress
from parspm.store import hdf5, writer

pytestmark = pytest.mark.mpi(min_size=2)
WORLD = MPI.COMM_WORLD
UNIFORM = {"distribution": "uniform", "low": 0, "high": 1}
JOBS = {
    "everything": document(
        sweep={"c": [0.1, 99, 0.3], "b": [2, 3]}, ladder={"levels": 3}, stationary={}, output={"times": [0, 0.25]}
    ),
    "fewer tasks than ranks": document(sweep={}),
    "all failed": document(sweep={"c": [98, 99]}),
    "ensemble": document(ensemble={"method": "latin-hypercube", "count": 40, "parameters": {"c": UNIFORM}}),
    "tolerance": document(solver={"scheme": "euler", "t_end": 2, "tolerance": 1e-3}),
    "refining": document(
        sweep={"c": [0, 2]},
        stationary={"refine": {"width": 0.1}},
        solver={"scheme": "euler", "dt": 0.2, "t_end": 300, "particles": 9},
    ),
}


@pytest.fixture(autouse=True)
def in_one_folder(in_scratch_folder, tmp_path, monkeypatch):
    monkeypatch.chdir(WORLD.bcast(tmp_path))
    # Of five ranks, 2 then relays for 3, and 4 is a group by itself.
    monkeypatch.setattr(groups, "_LEAST_IN_A_GROUP", 2)
    yield
    # A blocking barrier would spin, on the core that rank 0 needs for its own checks.
    wait_until(WORLD.Ibarrier().Test, pause=0.005)


def assert_same_as_local(job, workers=False):
    if WORLD.rank == 0:
        parspm.run(job, "serial.h5", backend="serial")
        assert datasets("ranks.h5") == datasets("serial.h5")
    if WORLD.rank == 0 and workers:
        parspm.run(job, "processes.h5", workers=2, backend="processes")
        assert datasets("ranks.h5") == datasets("processes.h5")


@pytest.mark.mpio
@pytest.mark.parametrize("name", JOBS)
def test_ranks_write_the_serial_bits_through_mpio(name, monkeypatch):
    drivers, write_slab = [], writer.write_slab
    monkeypatch.setattr(
        writer, "write_slab", lambda file, *rest: drivers.append(file.driver) or write_slab(file, *rest)
    )
    results = parspm.run(JOBS[name], "ranks.h5")
    assert (drivers, results.about["writer"]) == (["mpio"], "mpio")
    if WORLD.rank == 0:
        import xarray as xr  # slow to import

        with h5py.File("ranks.h5") as file, xr.open_dataset("ranks.h5") as data:
            np.testing.assert_array_equal(file["mass"], data["mass"])
            assert data["status"].values.tolist() == results.column("status").tolist()
    assert_same_as_local(JOBS[name], workers=name == "everything")


@pytest.mark.mpio
def test_long_arrays_are_written_in_pieces(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(hdf5, "_MOST_IN_A_WRITE", 7)
        assert parspm.run(JOBS["everything"], "ranks.h5").about["writer"] == "mpio"
    assert_same_as_local(JOBS["everything"])


def test_without_mpio_one_process_writes_the_same_layout(monkeypatch):
    monkeypatch.setattr(writer, "has_mpio", lambda: False)
    assert parspm.run(JOBS["everything"], "ranks.h5").about["writer"] == "serial"
    assert_same_as_local(JOBS["everything"])


@pytest.mark.mpio
def test_a_file_system_that_refuses_mpio_gets_one_writer(monkeypatch):
    def refusing(*_):
        raise OSError("no locks")

    monkeypatch.setattr(writer, "open_for_slabs", refusing)
    assert parspm.run(document(), "ranks.h5").about["writer"] == "serial"


@pytest.mark.mpio
def test_a_write_that_fails_on_one_rank_leaves_the_file_to_one_writer(monkeypatch):
    def failing(file, *rest):
        if WORLD.rank == 1:
            raise OSError(524, "no locks")
        return write_slab(file, *rest)

    write_slab = writer.write_slab
    monkeypatch.setattr(writer, "write_slab", failing)
    assert parspm.run(document(), "ranks.h5").about["writer"] == "serial"
    assert_same_as_local(document())


def test_ranks_resume_a_serial_run():
    if WORLD.rank == 0:
        parspm.run(document(sweep={"b": [2.0]}), "ranks.h5", backend="serial")
    first = WORLD.bcast(WORLD.rank or parspm.load("ranks.h5").ledger()["started"][0])
    assert parspm.run(document(), "ranks.h5").ledger()["started"][0] == first
    assert_same_as_local(document())


def test_a_python_rate_runs_on_ranks():
    job = document()
    job["model"]["mortality"] = lambda c, total: c + 0.1 * total
    np.testing.assert_array_equal(parspm.run(job).column("mass"), parspm.run(document()).column("mass"))


def test_every_rank_gets_work_and_every_task_is_counted_once(monkeypatch):
    def solve_once_all_have_work(self, row):
        Path(f"{WORLD.rank}.busy").touch()
        wait_until(lambda: len(list(Path().glob("*.busy"))) == WORLD.size)
        solved.append(row)
        solve(self, row)

    solved, counted, solve = [], [], worker.Worker.solve
    monkeypatch.setattr(worker.Worker, "solve", solve_once_all_have_work)
    monkeypatch.setattr(Progress, "advance", lambda _, tasks: counted.append(tasks))
    results = parspm.run(document(sweep={"b": {"start": 2, "stop": 3, "count": 300}}), "ranks.h5")
    assert results.counts()["done"] == 300
    assert solved
    assert sorted(WORLD.allreduce(solved)) == list(range(300))
    assert WORLD.bcast(sum(counted)) == 300


@pytest.mark.parametrize("culprit", range(WORLD.size))
def test_an_error_on_one_rank_reaches_all(culprit, monkeypatch):
    def broken(*_):
        raise RuntimeError("only here")

    if WORLD.rank == culprit:
        monkeypatch.setattr(worker.Worker, "__init__", broken)
    with pytest.raises(RuntimeError, match="only here"):
        parspm.run(document(), "ranks.h5", overrides={"solver.dt": 1e-7, "sweep.b": [2 + k / 8 for k in range(8)]})
