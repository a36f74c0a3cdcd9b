"""The engine and the command line."""

import signal
import statistics
import subprocess
import sys
import time
from pathlib import Path

import parspm
from benchmarks.timing import medians, python, run, seconds, tiny_job
from parspm.engine.validate import checked_tasks
from parspm.job.examples import example_paths


def on_ranks(*words: str, ranks: int = 2) -> list[float]:
    return [float(word) for word in python("-m", "benchmarks.on_ranks", *words, ranks=ranks).split()]


def parallel_efficiency():
    """two cores against one; medians of 5, and of 3 once loaded"""
    run("example2-scan", "--set", "sweep.A=[1]")
    one, two = medians(lambda: run("example2-scan", "--workers", "1"), lambda: run("example2-scan", ranks=2), rounds=5)
    yield f"Example 2 scan, whole command: {one:.1f} s alone, {two:.1f} s on two ranks: {one / two / 2:.0%} efficiency"
    one, two = (statistics.median(on_ranks("sweep", "example2-scan", ranks=n)[0] for _ in range(3)) for n in (1, 2))
    yield f"Example 2 scan, parspm.run once loaded: {one:.1f} s and {two:.1f} s: {one / two / 2:.0%} efficiency"
    parspm.run("example1-ladder", overrides={"ladder.levels": 1})
    one, two = medians(*(lambda n=n: parspm.run("example1-ladder", workers=n) for n in (1, 2)), rounds=5)
    yield f"Table 1, parspm.run: {one:.1f} s on one core, {two:.1f} s on two: {one / two:.2f}x"


def one_job():
    """reading and storing one job: parspm.run of a task without steps; medians of 101"""
    empty = {"ladder": None, "solver.dt": 1, "solver.t_end": 0, "solver.particles": 10}

    def whole():
        parspm.run("example1-ladder", "out.h5", workers=1, overrides=empty, overwrite=True)

    whole()
    total, reading, opening = medians(
        whole, lambda: checked_tasks("example1-ladder", empty), lambda: parspm.load("out.h5"), rounds=101
    )
    yield f"{total * 1e3:.1f} ms; reading the job takes {reading * 1e3:.1f}, and opening the result {opening * 1e3:.1f}"


def overhead():
    """100,000 tasks of 10 steps and 10 particles; all time is counted as overhead"""
    job, count = tiny_job(100_000), 100_000
    parspm.run(job, overrides={"sweep": None})
    (alone,) = medians(lambda: parspm.run(job, "out.h5", workers=1, overwrite=True))
    yield f"one process, with storing: {alone / count * 1e3:.3f} ms a task"
    elapsed, _ = on_ranks("sweep", job)
    each = elapsed / count * 1e3
    yield f"two ranks, with storing: {each:.3f} ms a task, {2 * each:.3f} ms of a core"
    for chunk in (1, 1000):
        elapsed = float(
            python("-m", "mpi4py.futures", "-m", "benchmarks.on_ranks", "futures", job, str(chunk), ranks=2)
        )
        yield f"mpi4py.futures on two ranks, chunks of {chunk}, no storing: {elapsed / count * 1e3:.3f} ms a task"


def million_tasks():
    """1,000,000 such tasks on two ranks"""
    elapsed, megabytes = on_ranks("sweep", tiny_job(10**6))
    size = Path("out.h5").stat().st_size / 2**20
    yield f"{elapsed:.0f} s, at most {megabytes:.0f} MB a rank, a file of {size:.0f} MB"
    yield f"parspm show: {medians(lambda: python('-m', 'parspm', 'show', 'out.h5'))[0]:.2f} s"


def latency():
    """whole commands; medians of 5, but for stopping"""
    job = tiny_job(1)
    run(job)
    helped, tiny = medians(lambda: python("-m", "parspm", "--help"), lambda: run(job), rounds=5)
    yield f"--help: {helped:.2f} s; a tiny job on a warm cache: {tiny:.2f} s"
    for label, launcher in (("local processes", []), ("two ranks", ["mpiexec", "-n", "2"])):
        words = ["-m", "parspm", "run", tiny_job(4), "-o", "stopped.h5", "--overwrite", "--set", "solver.dt=1e-7"]
        with subprocess.Popen([*launcher, sys.executable, *words], stderr=subprocess.PIPE, text=True) as process:
            time.sleep(5)
            process.send_signal(signal.SIGUSR1)
            taken = seconds(lambda: next(line for line in process.stderr if "stopped by" in line))
            process.stderr.read()
        yield f"from SIGUSR1 until all are saved and stopped, {label}: {taken:.2f} s"


def estimates():
    """parspm.check over what parspm.run then takes on one core"""
    for name in example_paths():
        estimate = parspm.check(name)
        results = parspm.run(name, "out.h5", workers=1, overwrite=True)
        spent, size = results.ledger()["seconds"].sum(), Path("out.h5").stat().st_size
        ratios = f"{estimate.core_seconds / spent:.2f}x; file size at {estimate.file_size / size:.2f}x"
        yield f"{name:<24} {spent:6.2f} core-seconds, estimated at {ratios}"
