"""How `stored/` was made: by running this script with parspm 0.1.0 (commit 8546b37) installed.

Never run this with another release. The files stand for those that users of 0.1.0 have on their disks.
Beside each is `NAME.json.gz`, with what that release read from it.
"""

import contextlib
import gzip
import json
import os
import shutil
import signal
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from stored_jobs import FINISHED, STOPPED, STORED, arithmetic, arrays_of, columns_of, job

import parspm


def keep(name):
    results = parspm.load(f"{name}.h5")
    done = np.flatnonzero(results.column("status") == "done").tolist()
    read = {
        "columns": columns_of(results),
        "arrays": {row: arrays_of(results, row) for row in done},
        "python": sys.version_info[:2],
        "arithmetic": arithmetic(),
    }
    text = json.dumps(read, default=np.ndarray.tolist)
    (STORED / f"{name}.json.gz").write_bytes(gzip.compress(text.encode(), mtime=0))
    if name in STOPPED:
        shutil.copytree(f"{name}.h5.journal", STORED / f"{name}.h5.journal")
    else:
        shutil.copy(f"{name}.h5", STORED)


def run_and_stop(name):
    """Send SIGUSR1 once two tasks are done and the third has passed t = 1.5; with a tolerance, in its fifth trial."""
    replace = os.replace

    def replace_and_signal(source, target):
        replace(source, target)
        if Path(target).suffix == ".checkpoint" and parspm.load(f"{name}.h5").counts()["done"] == 2:
            with np.load(target) as saved:
                if saved["series"][-1, 0] >= 1.5 and ("trials" not in saved or len(saved["trials"]) >= 4):
                    signal.raise_signal(signal.SIGUSR1)

    with mock.patch("os.replace", replace_and_signal), contextlib.suppress(parspm.Stopped):
        parspm.run(job(name), f"{name}.h5", backend="serial", overrides={"limits.checkpoint": 1e-9})


def main():
    if parspm.__version__ != "0.1.0" or STORED.exists():
        sys.exit("these files are made once, by parspm 0.1.0")
    STORED.mkdir()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for name in [*FINISHED, "function"]:
            parspm.run(job(name), f"{name}.h5", workers=1)
            keep(name)
        for name in STOPPED:
            run_and_stop(name)
            keep(name)


if __name__ == "__main__":
    main()
