"""How `stored/` was made: by running this script with parspm 0.2.0 (commit 662fbf2), `mpiexec` and parallel h5py.

Never run this with another release. The files stand for those that users of 0.2.0 have on their disks.
Beside each is `NAME.json.gz`, with what that release read from it and, for a stopped run, what it resumed to.
"""

import contextlib
import gzip
import json
import lzma
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from stored_jobs import FINISHED, STOPPED, STORED, arrays_of, columns_of, job

import parspm


def read(results, rows):
    return {"columns": columns_of(results), "arrays": {row: arrays_of(results, row) for row in rows.tolist()}}


def spread_from_rounding(resumed):
    """How far each result of `stopped-states` moves, at most, in 20 runs whose parameter differs in its last bits."""
    names = [name for name in resumed.names if resumed.column(name).dtype.kind == "f"]
    spread = dict.fromkeys(names, 0)
    for run in range(1, 21):
        nudged = {"sweep.infection": (resumed.column("infection") * (1 + run * 1e-15)).tolist()}
        other = parspm.run(job("stopped-states"), backend="serial", overrides=nudged)
        for name in names:
            spread[name] = np.maximum(spread[name], np.abs(other.column(name) - resumed.column(name)))
    return spread


def keep(name):
    output = Path(f"{name}.h5")
    results = parspm.load(output)
    statuses = results.column("status")
    recorded = read(results, np.flatnonzero(statuses == "done"))
    recorded |= {"about": dict(results.about), "python": sys.version_info[:2]}
    if name in STOPPED:
        shutil.copytree(f"{output}.journal", STORED / f"{output}.journal")
        resumed = parspm.run(job(name), output, backend="serial")
        assert resumed.table().equals(parspm.run(job(name), backend="serial").table())
        recorded["resumed"] = read(resumed, np.flatnonzero(statuses == "pending"))
        if name == "stopped-states":
            recorded["resumed"]["spread"] = spread_from_rounding(resumed)
    else:
        (STORED / f"{output}.xz").write_bytes(lzma.compress(output.read_bytes()))
    text = json.dumps(recorded, default=np.ndarray.tolist)
    (STORED / f"{name}.json.gz").write_bytes(gzip.compress(text.encode(), mtime=0))


def run_command(name, *flags, launcher=(), code=0):
    words = [*launcher, sys.executable, "-m", "parspm", "run", job(name), "--quiet", *flags]
    assert subprocess.run(words, check=False).returncode == code


def run_and_stop(name, is_time_to_stop):
    """Send SIGUSR1 once one task is done, and the next has written a checkpoint that passes the test."""
    replace = os.replace

    def replace_and_signal(source, target):
        replace(source, target)
        if Path(target).suffix == ".checkpoint" and parspm.load(f"{name}.h5").counts()["done"] == 1:
            with np.load(target) as saved:
                if is_time_to_stop(saved):
                    signal.raise_signal(signal.SIGUSR1)

    with mock.patch("os.replace", replace_and_signal), contextlib.suppress(parspm.Stopped):
        parspm.run(job(name), f"{name}.h5", backend="serial", overrides={"limits.checkpoint": 1e-9})
    assert parspm.load(f"{name}.h5").counts() == {"done": 1, "pending": 2, "failed": 0}
    (path,) = Path(f"{name}.h5.journal").glob("*.checkpoint")
    with np.load(path) as saved:
        assert is_time_to_stop(saved)


WHEN_TO_STOP = {
    "stopped-stages": lambda saved: saved["time"] >= 1,
    "stopped-diffusion": lambda saved: saved["time"] >= 14.5,
    "stopped-fission": lambda saved: saved["time"] >= 0.5,
    "stopped-cohorts": lambda saved: saved["time"] >= 0.5,
    "stopped-states": lambda saved: saved["time"] >= 0.5,
    "stopped-planning": lambda saved: "plan edges" in saved and saved["time"] >= 1,
    # The finest run, which becomes the result of the task, splits each planned step into eight.
    "stopped-tolerance": lambda saved: str(saved.get("running")).startswith("8 ") and saved["time"] >= 1,
}


def main():
    if parspm.__version__ != "0.2.0" or STORED.exists():
        sys.exit("these files are made once, by parspm 0.2.0")
    STORED.mkdir()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in [*FINISHED, "function", *STOPPED]:
            if name == "ranks":
                run_command(name, launcher=["mpiexec", "-n", "3"], code=1)
                assert parspm.load("ranks.h5").about["writer"] == "mpio"
            elif name == "stopped-equilibria":
                for part in ("0/3", "1/3"):
                    run_command(name, "--part", part, "--backend", "serial")
            elif name in STOPPED:
                run_and_stop(name, WHEN_TO_STOP[name])
            else:
                parspm.run(job(name), f"{name}.h5", backend="serial")
            keep(name)


if __name__ == "__main__":
    main()
