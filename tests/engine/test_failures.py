import os
import random
import resource
import shlex
import shutil
import signal
import subprocess
from pathlib import Path

import pytest
from kill_and_resume import Bench, datasets, family
from support import ENDLESS, OFTEN, SLOW, checkpoints, cli, cli_here, command, execute, finished, started, wait_until

import parspm
from parspm.claims import claim
from parspm.engine.backends import processes

BACKENDS = [
    {"words": ("--workers", 1)},
    {"words": ("--workers", 2)},
    pytest.param({"ranks": 2}, marks=pytest.mark.ranks),
]


def run_words(job, backend, *words):
    return command("run", job, *backend.get("words", ()), *words, ranks=backend.get("ranks", 0))


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_failing_task_stays_local(job, backend):
    done = execute(run_words(job, backend, "--set", "sweep={c=[0.1, 99, 0.2]}"), code=1)
    assert "task 1 (c = 99): mass turned negative" in done.stderr
    assert parspm.load("job.h5").column("status").tolist() == ["done", "failed", "done"]


def test_limits_fail_a_task_and_a_retry_solves_only_that(job):
    sweep = {"sweep": {"solver.dt": [0.1, 4e-4], "solver.particles": [10, 100000]}, "solver.t_end": 4}
    parspm.run(job, "out.h5", overrides=sweep | {"sweep": sweep["sweep"] | {"solver.dt": [0.1]}, "limits.memory": 5})
    first = parspm.run(job, "out.h5", overrides=sweep | {"limits.seconds": 1e-6})
    messages = first.column("message")
    assert ["limits.memory" in messages[1], "limits.seconds" in messages[2], messages[0]] == [True, True, ""]
    assert parspm.run(job, "out.h5", overrides=sweep).counts()["failed"] == 3
    again = parspm.run(job, "out.h5", overrides=sweep, retry_failed=True)
    assert again.counts()["done"] == 4
    assert again.ledger()["started"][0] == first.ledger()["started"][0]


def test_a_task_stuck_in_one_step_is_killed(monkeypatch):
    def mortality(x, stuck):
        while stuck > 0:
            x = (x + 0.1) % 1
        return x

    model = parspm.Model(parameters={"stuck": 0}, domain=[0, 1], initial="1", mortality=mortality)
    job = {
        **model,
        "solver": {"dt": 1, "t_end": 1, "particles": 1},
        "sweep": {"stuck": [0, 1]},
        "limits": {"seconds": 1},
    }
    monkeypatch.setattr(processes, "_GRACE_SECONDS", 0.1)
    table = parspm.run(job, workers=2).table()
    assert table["status"].tolist() == ["done", "failed"]
    assert "limits.seconds" in table["message"][1]


def test_a_killed_worker_fails_only_its_task(job, hold):
    with started(command("run", job, "--workers", 2, *SLOW, *OFTEN), hold.env) as process:
        wait_until(lambda: len(checkpoints()) == 2)
        os.kill(family(process.pid)[1], signal.SIGKILL)
        hold.release()
        done = finished(process)
    assert done.returncode == 1
    assert "killed by SIGKILL" in done.stderr
    assert parspm.load("job.h5").counts() == {"pending": 0, "done": 2, "failed": 1}
    cli_here("run", job, "--retry-failed", *SLOW)


def test_workers_end_with_a_killed_parent(job):
    with started(command("run", job, "--workers", 2, *ENDLESS, *OFTEN)) as process:
        wait_until(checkpoints)
        process.kill()
        assert finished(process).returncode == -signal.SIGKILL  # the pipes close only when the workers have gone


@pytest.mark.ranks
def test_a_killed_rank_ends_the_run_and_it_resumes(job, hold):
    with started(command("run", job, *SLOW, *OFTEN, ranks=2), hold.env) as process:
        wait_until(checkpoints)
        os.kill(family(process.pid)[-1], signal.SIGKILL)
        hold.release()
        assert finished(process).returncode != 0
    cli("run", job, *SLOW, ranks=3)
    assert parspm.load("job.h5").counts()["done"] == 3


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_signal_stops_every_worker_with_a_checkpoint(job, backend):
    with started(run_words(job, backend, *ENDLESS, *OFTEN)) as process:
        wait_until(checkpoints)
        assert parspm.load("job.h5").counts()["pending"] == 3
        os.kill(family(process.pid)[-1 if "ranks" in backend else 0], signal.SIGUSR1)  # one rank is enough
        done = finished(process)
    assert done.returncode == 75
    assert done.stderr.count("stopped by SIGUSR1") == 1
    assert f"parspm run {job}" in done.stderr


def test_a_long_task_stopped_three_times_gives_the_same_bits(job, hold):
    words = ("run", job, "--set", "sweep={}", "solver.dt=5e-4", "output.times=[0.5, 3.33333]", "stationary={}")
    cli_here(*words, "-o", "straight.h5")
    for number in (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT):
        before = checkpoints()
        with started(command(*words, *OFTEN), hold.env) as process:
            wait_until(lambda: checkpoints() - before)  # noqa: B023
            for pid in family(process.pid):  # as a terminal does
                os.kill(pid, number)
            assert finished(process).returncode == 75
    cli_here(*words)
    assert datasets("job.h5") == datasets("straight.h5")


def test_a_second_run_on_one_output_is_refused(job, monkeypatch, capsys):
    monkeypatch.setattr(claim, "_SECONDS_OF_GRACE", 0.1)
    with started(command("run", job, *ENDLESS, *OFTEN)) as first:
        wait_until(checkpoints)
        cli_here("run", job, "--overwrite", code=2)
        assert "another run is writing" in capsys.readouterr().err
        assert first.poll() is None
    assert checkpoints()
    cli_here("run", job, "--overwrite")


def limited_to(size):
    return {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))}


@pytest.mark.parametrize(("size", "kept"), [(15000, 2), (40000, 3)], ids=["journal", "gather"])
def test_a_failed_write_is_reported_and_loses_nothing(job, size, kept):
    parspm.run(job, "clean.h5")
    assert "File too large" in cli("run", job, "--workers", 1, code=75, **limited_to(size)).stderr
    assert parspm.load("job.h5").counts()["done"] == kept
    cli_here("run", job)
    assert datasets("job.h5") == datasets("clean.h5")


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_full_disk_is_reported_and_loses_nothing(job, backend):
    if not shutil.which("unshare") or subprocess.run(["unshare", "-rm", "true"], check=False).returncode:
        pytest.skip("cannot mount a small file system")
    sweep = ("--set", "sweep.b={start=2, stop=3, count=100}")
    cli_here("run", job, "-o", "clean.h5", *sweep)
    Path("disk").mkdir()
    script = f"""
        mount -t tmpfs -o size=300k none disk
        for size in 900k 9m; do
            "$@"; echo "exit $?"; {shlex.join(command("show", "disk/out.h5"))} >/dev/null
            mount --options-mode ignore -o remount,size=$size disk
        done
        "$@" && cp disk/out.h5 .
    """
    done = execute(["unshare", "-rm", "sh", "-c", script, "sh", *run_words(job, backend, "-o", "disk/out.h5", *sweep)])
    assert done.stdout.count("exit 75") == done.stderr.count("No space left on device") == 2
    assert "tasks: 100 done" in done.stderr.partition("MB of results")[2].partition("wrote")[0]
    assert datasets("out.h5") == datasets("clean.h5")


@pytest.mark.ranks
def test_sigkill_at_random_moments(tmp_path):
    bench, rng = Bench(tmp_path), random.Random(7)
    moments = [
        ("serial", "long tasks", "compiling"),
        ("processes", "long tasks", "solving"),
        ("processes", "many tasks", "appending"),
        ("mpi", "many tasks", "appending"),
        ("mpi", "many tasks", "gathering"),
    ]
    kept = [bench.kill(*moment, rng)[0] for moment in moments]
    assert kept[-1] == 2000
