"""Write over 2 GB from each of two ranks through `mpio`, and compare every bit with the file of one process.

It needs 15 GB of disk in the current folder for a few minutes, and 3 GB of memory.
"""

import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

# Each task stores 100 snapshots of 200,000 particles, which is 320 MB.
JOB = """
parameters.c = 0.1
model = { domain = [0, 1], growth = "0.2*(1 - x)", mortality = "c*x", initial = "1" }
solver = { scheme = "euler", dt = 0.01, t_end = 1, particles = 200_000 }
output.times = { start = 0.01, stop = 1, count = 100 }
sweep.c = { start = 0.1, stop = 1, count = 15 }
"""
RANKS, PIECE = 2, 1 << 24
WHO_AND_WHEN = ("ledger/worker", "ledger/started", "ledger/seconds")


def assert_same(ours: h5py.File, theirs: h5py.File) -> None:
    def compare(name: str, item: object) -> None:
        if isinstance(item, h5py.Dataset) and name not in WHO_AND_WHEN:
            assert item.shape == theirs[name].shape, name
            for start in range(0, len(item), PIECE):
                one, other = item[start : start + PIECE], theirs[name][start : start + PIECE]
                assert np.array_equal(one, other) if one.dtype == object else one.tobytes() == other.tobytes(), name

    ours.visititems(compare)


def main() -> None:
    with tempfile.TemporaryDirectory(dir=".") as folder, contextlib.chdir(folder):
        Path("job.toml").write_text(JOB)
        run = [sys.executable, "-m", "parspm", "run", "job.toml", "-o"]
        subprocess.run(["mpiexec", "-n", str(RANKS), *run, "ranks.h5"], stdout=subprocess.DEVNULL, check=True)
        subprocess.run([*run, "serial.h5", "--workers", "1"], stdout=subprocess.DEVNULL, check=True)
        with h5py.File("ranks.h5") as ours, h5py.File("serial.h5") as theirs:
            assert ours.attrs["writer"] == "mpio", "h5py is built without MPI"
            assert_same(ours, theirs)
            tasks, size = len(ours["task"]), ours["snapshots/position"].nbytes + ours["snapshots/mass"].nbytes
    least = size / tasks * (tasks // RANKS)
    assert least > 2**31
    print(f"{size / 1e9:.2f} GB through mpio, at least {least / 1e9:.2f} GB a rank: every bit as from one process")


if __name__ == "__main__":
    main()
