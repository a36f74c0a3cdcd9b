"""Clocks and commands."""

import contextlib
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

SCRIPTS = Path(__file__).parent.parent
TINY = """
[parameters]
c = 0.2

[model]
domain = [0, 1]
growth = "0.2*(1 - x)"
mortality = "c"
initial = "1"
births = [{ rate = "2.4*(x^2 - x^3)", at = 0 }]

[solver]
scheme = "euler"
dt = 0.1
t_end = 1
particles = 10
"""


def tiny_job(tasks: int) -> str:
    """The name of a job file with that many tasks of 10 steps and 10 particles."""
    Path("tiny.toml").write_text(TINY + f"[sweep]\nc = {{ start = 0, stop = 1, count = {tasks} }}\n" * (tasks > 1))
    return "tiny.toml"


def seconds(function) -> float:
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


def medians(*functions, rounds: int = 3) -> list[float]:
    """Each function's median time. They take turns, so that all meet the same noise."""
    times = [[seconds(function) for function in functions] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def _cpu_seconds(run) -> float:
    start = time.process_time()
    run()
    return time.process_time() - start


def least_times(*runs, rounds: int = 4) -> list[float]:
    """The least CPU time of each, which leaves out the round that compiles. They take turns."""
    with one_core():
        times = [[_cpu_seconds(run) for run in runs] for _ in range(rounds)]
    return list(map(min, zip(*times, strict=True)))


def patched(run, target: str, result):
    """The same run, in which the function `target` only returns `result`."""
    return mock.patch(target, lambda *_: result)(run.__call__)


@contextlib.contextmanager
def one_core():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def python(*words: str, ranks: int = 0, **variables: str) -> str:
    """Run Python, on ranks if any, and return what it prints."""
    launcher = ["mpiexec", "-n", str(ranks)] * bool(ranks)
    environment = (
        os.environ
        | {"PYTHONPATH": os.pathsep.join(filter(None, [str(SCRIPTS), os.environ.get("PYTHONPATH")]))}
        | variables
    )
    done = subprocess.run(
        [*launcher, sys.executable, *words], env=environment, capture_output=True, text=True, check=False
    )
    if done.returncode:
        raise SystemExit(f"{' '.join(done.args)} failed:\n{done.stderr}")
    return done.stdout


def run(job: str, *words: str, ranks: int = 0, **variables: str) -> str:
    return python("-m", "parspm", "run", job, "-o", "out.h5", "--overwrite", *words, ranks=ranks, **variables)
