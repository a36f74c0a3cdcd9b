"""One small model that many tests share, so that it compiles once, and ways to run the command."""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import pytest
from kill_and_resume import kill_family
from killed_jobs import JOB

ROOT = Path(__file__).parent.parent

#: Each task is long enough for several checkpoints, at the first of which a test can `hold` it.
SLOW = ("--set", "solver.dt=1e-3")
#: No task ever finishes.
ENDLESS = ("--set", "solver.dt=1e-7")
OFTEN = ("--set", "limits.checkpoint=1e-9")


def document(**sections):
    return tomllib.loads(JOB) | sections


def marked_slow(cases, *slow):
    """The cases of a parametrised test, of which some are `slow`."""
    return [pytest.param(case, marks=pytest.mark.slow) if case in slow else case for case in cases]


def command(*words, ranks=0):
    return ["mpiexec", "-n", str(ranks)] * bool(ranks) + [sys.executable, "-m", "parspm", *map(str, words)]


@contextlib.contextmanager
def started(words, env=None, **options):
    """A process that is killed, with its descendants, if it outlives the block."""
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(words, env=os.environ | (env or {}), **pipes | options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                kill_family(process)


def finished(process):
    """The generous time-out only turns a hang into a failure."""
    out, err = process.communicate(timeout=120)
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def execute(words, code=0, **options):
    with started(words, **options) as process:
        done = finished(process)
    assert done.returncode == code, done.stdout + done.stderr
    return done


def cli(*words, ranks=0, **options):
    return execute(command(*words, ranks=ranks), **options)


def cli_here(*words, code=0):
    """For a run that needs no process of its own, which would take far longer to start than to solve."""
    from parspm.cli import main

    assert main([*map(str, words), "--workers", "1"]) == code


def wait_until(condition, pause=0.02):
    deadline = time.monotonic() + 120
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came to hold"
        time.sleep(pause)
    return value


def read_exactly(source):
    """CSV as a DataFrame, with each number converted by Python, which rounds correctly."""

    import pandas as pd

    def typed(column):
        for kind in (int, float):
            with contextlib.suppress(ValueError):
                return column.map(lambda text: kind(text or "nan"))  # noqa: B023
        return column

    return pd.read_csv(source, dtype=str, keep_default_na=False).apply(typed)


def copy_kernels(root):
    """Start another cache with this one's shared kernels, so that only models are left to compile."""
    from parspm.native import cache

    # The other test process may be writing there.
    others = shutil.ignore_patterns("*_model_*", "*.claims", "*.partial", "*.tmp.*", "tmp*")
    shutil.copytree(cache.folder(), root / cache.folder().name, ignore=others)


def checkpoints(output="job.h5"):
    return {(path.name, path.stat().st_mtime_ns) for path in Path(f"{output}.journal").glob("*.checkpoint")}


def assert_ncdump_reads(path):
    """All of the file, with the columns of text as they are meant."""
    import parspm

    results, text = parspm.load(path), execute(["ncdump", path]).stdout
    data = text.partition("\ndata:\n")[2].partition("\ngroup: ")[0]
    for name, values in results.columns().items():
        (printed,) = re.findall(rf"^ {re.escape(name)} = (.*?) ;\n(?:\n|\Z)", data, re.DOTALL | re.MULTILINE)
        if values.dtype.kind == "U":
            # ncdump shows an empty text as missing.
            assert [word.strip().strip('"') for word in printed.split(",")] == [word or "_" for word in values], name
        elif values.dtype.kind != "O":
            assert list(map(float, printed.split(","))) == pytest.approx(values, rel=1e-14, abs=0, nan_ok=True), name
    assert all(f"group: {table.group} {{" in text for table in results.catalogue.layout.tables)
