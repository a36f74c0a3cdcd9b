"""Processes on several nodes share an output and a cache, on file systems whose locks cannot be trusted."""

import errno
import fcntl
import json
import multiprocessing
import os
import shutil
import signal
import socket
import sys
import time
from pathlib import Path

import pytest
from kill_and_resume import datasets, family
from support import (
    ENDLESS,
    OFTEN,
    SLOW,
    checkpoints,
    cli,
    command,
    copy_kernels,
    execute,
    finished,
    started,
    wait_until,
)

import parspm
import parspm.cli
from parspm.claims import Claim, Held, Role, claim
from parspm.native import cache

HERE = Path(__file__).parent
LOCKS = {"node-local": 0, "ENOSYS": errno.ENOSYS, "errno 524": 524}


@pytest.fixture(scope="module")
def mock_library(tmp_path_factory):
    if not shutil.which("gcc"):
        pytest.skip("no gcc")
    library = tmp_path_factory.mktemp("mock") / "lock_mock.so"
    execute(["gcc", "-shared", "-fPIC", "-o", library, HERE / "lock_mock.c"])
    return library


@pytest.fixture(params=LOCKS)
def locks(request, mock_library, tmp_path_factory):
    """The environment of a process whose `flock` is mocked, in Python and in HDF5 alike."""
    folder = tmp_path_factory.mktemp("locks")
    return {"LD_PRELOAD": str(mock_library), "FLOCK_ERRNO": str(LOCKS[request.param]), "FLOCK_FOLDER": str(folder)}


def on_nodes(*commands):
    return [sys.executable, HERE / "on_nodes.py", json.dumps([list(map(str, words)) for words in commands])]


def exit_codes(done):
    return json.loads(done.stdout.splitlines()[-1])


def test_the_mock_breaks_locks(locks):
    code = """if True:
        import fcntl, os
        for node in "a", "b", "a":
            os.environ["FLOCK_NODE"] = node
            try:
                print(fcntl.flock(os.open("file", os.O_CREAT), fcntl.LOCK_EX | fcntl.LOCK_NB) or 0)
            except OSError as error:
                print(error.errno)
    """
    number = int(locks["FLOCK_ERRNO"])
    answers = execute([sys.executable, "-c", code], env=locks).stdout.split()
    assert list(map(int, answers)) == [number, number, number or errno.EAGAIN]


def test_64_array_elements_finish(job, locks):
    # With a checkpoint at every pulse, there are always partial files that another element could delete.
    study = {"sweep.b": [2 + k / 128 for k in range(128)], "limits.checkpoint": 1e-9}
    parspm.run(job, "serial.h5", workers=1, overrides=study)
    words = ["run", job, "--workers", 1, "--set", *(f"{key}={value}" for key, value in study.items())]
    elements = on_nodes(*([f"node{k % 16}", *words, "--part", f"{k}/64"] for k in range(64)))
    done = execute(elements, env=locks | {"WARM_WITH": str(job)})
    assert exit_codes(done) == [0] * 64, done.stderr
    assert done.stderr.count("solving 2 of 128") == 64
    assert "solving" not in cli(*words, env=locks).stderr.partition("wrote")[0]
    assert datasets("job.h5") == datasets("serial.h5")
    assert not Path("job.h5.journal").exists()


def test_elements_leave_a_complete_output_alone_and_widen_it_once(job):
    first = set(parspm.run(job, "job.h5", workers=1).ledger()["started"])

    def array(*words):
        elements = ([f"node{k}", "run", job, "--workers", 1, "--part", f"{k}/8", *words] for k in range(8))
        done = execute(on_nodes(*elements), env={"WARM_WITH": str(job)})
        assert exit_codes(done) == [0] * 8, done.stderr

    array()
    assert not Path("job.h5.journal").exists()
    array("--set", "sweep.b={start=2, stop=3, count=9}")
    wider = parspm.load("job.h5")
    assert wider.counts()["done"] == 9
    assert first < set(wider.ledger()["started"])
    assert len(list(Path("job.h5.journal").glob("earlier-*"))) == 1


@pytest.mark.parametrize("locks", ["node-local"], indirect=True)
def test_two_runs_on_one_output_do_no_damage(job, locks, hold):
    """There is an output for each kind of lock. They are tried at once, since a refusal takes seconds."""
    outputs = {f"{name}.h5": f"FLOCK_ERRNO={number}" for name, number in LOCKS.items()}

    def on_each_output(node, *more):
        words = ["run", job, "--workers", 1, "--set", "solver.dt=2e-3", "limits.checkpoint=1e-9", *more]
        return [[node, mock, *words, "-o", output] for output, mock in outputs.items()]

    with started(on_nodes(*on_each_output("node1")), locks | hold.env | {"PARSPM_LEASE": "18"}) as first:
        wait_until(lambda: all(map(checkpoints, outputs)))
        saved = list(map(checkpoints, outputs))
        rivals = on_nodes(
            *on_each_output("node1", "parameters.c=0.2"),
            *on_each_output("node2"),
            *on_each_output("node3", "parameters.c=0.2", "--overwrite"),
            *on_each_output("node4", "--part", "0/2"),
        )
        refused = execute(rivals, env=locks)
        assert exit_codes(refused) == [2] * 12
        assert refused.stderr.count("another run is writing") == 12
        assert list(map(checkpoints, outputs)) == saved
        hold.release()
        assert exit_codes(finished(first)) == [0] * 3
    parspm.run(job, "serial.h5", workers=1, overrides={"solver.dt": 2e-3})
    assert all(datasets(output) == datasets("serial.h5") for output in outputs)


@pytest.mark.parametrize("locks", ["node-local"], indirect=True)
def test_runs_that_start_together_leave_one_whole_result(job, locks):
    """Each is refused, or has its turn after the others."""
    values = [0.1, 0.2, 0.3, 0.4]
    words = ["run", job, "--workers", 1, "--overwrite", "--quiet", "--set"]
    done = execute(on_nodes(*([f"node{k}", *words, f"parameters.c={c}"] for k, c in enumerate(values))), env=locks)
    assert 0 in exit_codes(done)
    assert exit_codes(done).count(2) == done.stderr.count("another run is writing") == 4 - exit_codes(done).count(0)
    last = json.loads(parspm.load("job.h5").about["overrides"])
    parspm.run(job, "serial.h5", workers=1, overrides=last)
    assert datasets("job.h5") == datasets("serial.h5")


@pytest.mark.filterwarnings("ignore:.*but is silent")
def test_a_stalled_run_that_was_taken_for_dead_stops_and_does_no_damage(job):
    stalling = on_nodes(["node1", "run", job, "--workers", 1, *ENDLESS, *OFTEN])
    with started(stalling, {"PARSPM_LEASE": "1"}) as first:
        wait_until(checkpoints)
        stalled = family(first.pid)[-1]
        os.kill(stalled, signal.SIGSTOP)
        parspm.run(job, "job.h5", workers=1, overwrite=True)
        written = Path("job.h5").read_bytes()
        os.kill(stalled, signal.SIGCONT)
        done = finished(first)
    assert exit_codes(done) == [75]
    assert "another run has taken" in done.stderr
    assert Path("job.h5").read_bytes() == written
    assert not Path("job.h5.journal").exists()


def test_a_run_without_its_claim_changes_nothing(job, hold):
    """Here it has not yet noticed, since its next heartbeat is far off."""
    words = command("run", job, "--workers", 1, *SLOW, *OFTEN)
    with started(words, hold.env | {"PARSPM_LEASE": "9999"}) as process:
        wait_until(checkpoints)
        (path,) = Path("job.h5.journal").glob("*.claim")
        path.unlink()
        hold.release()
        assert finished(process).returncode == 75
    assert not Path("job.h5").exists()
    assert parspm.load("job.h5").counts()["done"] == 3


def test_a_part_whose_model_cannot_be_compiled_leaves_the_run_to_the_others(job, monkeypatch):
    def failing(_):
        raise parspm.InputError("not on this node")

    monkeypatch.setattr("parspm.job.tasks.Tasks.compile", failing)
    assert parspm.cli.main(["run", str(job), "--part", "0/2"]) == 2
    assert parspm.load("job.h5").counts()["pending"] == 3


def test_a_running_job_of_the_first_release_is_respected(job):
    Path("job.h5.journal").mkdir()
    with Path("job.h5.journal/lock").open("w") as handle:
        fcntl.flock(handle, fcntl.LOCK_SH)
        with pytest.raises(parspm.InputError, match="another run is writing"):
            parspm.run(job, "job.h5")
    assert parspm.run(job, "job.h5", workers=1).counts()["done"] == 3


@pytest.mark.parametrize("locks", ["errno 524"], indirect=True)
def test_nodes_with_one_cache_compile_once(job, locks, tmp_path):
    parspm.run(job, "serial.h5", workers=1)
    copy_kernels(tmp_path / "cache")
    env = locks | {"PARSPM_CACHE": str(tmp_path / "cache"), "NUMBA_DEBUG_CACHE": "1", "PYTHONUNBUFFERED": "1"}
    done = execute(on_nodes(*([f"node{k}", "run", job, "-o", f"{k}.h5", "--workers", 1] for k in range(3))), env=env)
    assert exit_codes(done) == [0] * 3
    saved = [line for line in done.stdout.splitlines() if "data saved" in line]
    assert len(saved) == len(set(saved)) > 0
    assert all(datasets(f"{k}.h5") == datasets("serial.h5") for k in range(3))


def test_a_cache_that_cannot_be_written_is_named(job, monkeypatch):
    monkeypatch.setattr(cache, "folder", lambda: job)
    with pytest.raises(parspm.Stopped, match=r"compiled models in .*job\.toml.*PARSPM_CACHE"):
        cache.compiled("model", list)


def count_in_turns(node):
    socket.gethostname = lambda: node
    for _ in range(25):
        turn = Claim(Path("claims"), Role.TURN)
        turn.acquire()
        count = int(Path("count").read_text())
        time.sleep(0.001)
        Path("count").write_text(str(count + 1))
        turn.release()


@pytest.mark.filterwarnings("ignore:.*fork")
def test_turns_exclude_one_another():
    Path("count").write_text("0")
    with multiprocessing.get_context("fork").Pool(8) as pool:
        pool.map(count_in_turns, [f"node{k % 4}" for k in range(8)], chunksize=1)
    assert Path("count").read_text() == "200"
    assert not Path("claims").exists()


@pytest.mark.parametrize("first", Role)
@pytest.mark.parametrize("second", Role)
def test_which_roles_go_together(first, second, monkeypatch):
    monkeypatch.setattr(claim, "_SECONDS_OF_GRACE", 0)
    holding, asking, looks = Claim(Path("claims"), first), Claim(Path("claims"), second), iter(range(5))
    holding.acquire()
    if first == second == Role.PART:
        assert asking.acquire()
    elif first == Role.TURN:
        assert not asking.acquire(lambda: next(looks) == 4), "it was still waiting"
    else:
        with pytest.raises(Held, match=f"process {os.getpid()} on"):
            asking.acquire()
    asking.release()
    assert holding.is_held()
    holding.release()


@pytest.mark.parametrize("death", ["long ago, elsewhere", "here, and its number is in use again"])
def test_the_claim_of_the_dead_is_dropped_at_once(death, monkeypatch):
    monkeypatch.setenv("PARSPM_LEASE", "9999")
    mine = Claim(Path("claims"), Role.RUN)
    mine.acquire()
    (path,) = Path("claims").iterdir()
    mine.release()
    role, host, machine, pid, born, *rest = path.name.split(".")
    is_elsewhere = "elsewhere" in death
    words = [role, host, "other", pid, born] if is_elsewhere else [role, host, machine, pid, "1"]
    Path("claims").mkdir()
    (left := path.with_name(".".join([*words, *rest]))).touch()
    if is_elsewhere:
        os.utime(left, (0, 0))
    looks = iter(range(5))
    assert mine.acquire(lambda: next(looks) == 4)
    assert list(Path("claims").iterdir()) == [path]
    mine.release()


def test_a_bad_lease_is_refused(job, monkeypatch):
    monkeypatch.setenv("PARSPM_LEASE", "soon")
    with pytest.raises(parspm.InputError, match="PARSPM_LEASE must be a whole number"):
        parspm.run(job)
