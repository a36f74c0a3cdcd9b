"""Kill runs with SIGKILL at seeded random moments, resume them, and check that nothing is lost or redone."""

import argparse
import contextlib
import itertools
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

import parspm

BACKENDS = ("serial", "processes", "mpi")
PHASES = ("compiling", "solving", "appending", "gathering")

JOB = """
[parameters]
b = 2.4

[model]
domain = [0, 1]
growth = "0.2*(1 - x)"
mortality = "0.1 + 0.1*total"
initial = "1"
integrals = { total = "1" }
births = [{ rate = "b*x^2*(1 - x)", at = 0 }]

[solver]
scheme = "euler"
t_end = 10
particles = 10

[output]
times = [2.5, 7.77]

[limits]
checkpoint = 0.05
"""
LONG_TASKS = ("solver.dt=4e-4", "sweep.b={start=2, stop=3, count=6}")
MANY_TASKS = ("solver.dt=1", "sweep.b={start=2, stop=3, count=4000}")


def datasets(path: Path) -> dict[str, bytes]:
    """Every result in the file, bit for bit. Who solved what, and when, is left out."""
    found = {}

    def note(name, item):
        if isinstance(item, h5py.Dataset) and name not in ("ledger/worker", "ledger/started", "ledger/seconds"):
            found[name] = repr(item[:].tolist()).encode() if item.dtype.kind == "O" else item[:].tobytes()

    with h5py.File(path) as file:
        file.visititems(note)
    return found


def family(pid: int) -> list[int]:
    """A process and its descendants."""
    children = []
    for path in Path(f"/proc/{pid}/task").glob("*/children"):
        with contextlib.suppress(OSError):
            children += map(int, path.read_text().split())
    return [pid, *(descendant for child in children for descendant in family(child))]


def kill_family(process: subprocess.Popen) -> None:
    for pid in family(process.pid):
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    process.wait()


class Bench:
    """A scratch folder with the job, a warm cache, and the undisturbed results."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.output, self.cache = folder, folder / "out.h5", folder / "cache"
        (folder / "job.toml").write_text(JOB)
        self.expected = {}
        for study in (LONG_TASKS, MANY_TASKS):
            self.finish("serial", study)
            self.expected[study] = datasets(self.output)
            self.output.unlink()

    def start(self, backend: str, study: tuple[str, ...]) -> subprocess.Popen:
        command = [sys.executable, "-m", "parspm", "run", "job.toml", "-o", "out.h5", "--quiet", "--set", *study]
        command = (
            ["mpiexec", "-n", "2", *command] if backend == "mpi" else [*command, "--backend", backend, "--workers", "2"]
        )
        return subprocess.Popen(command, cwd=self.folder, env=os.environ | {"PARSPM_CACHE": str(self.cache)})

    def finish(self, backend: str, study: tuple[str, ...]) -> None:
        process = self.start(backend, study)
        try:
            assert process.wait(timeout=300) == 0
        finally:
            if process.poll() is None:
                kill_family(process)

    def kill_once(self, backend: str, phase: str, rng: random.Random) -> int | None:
        """The number of tasks that were finished at the kill; None if the run got to its end first."""
        study = LONG_TASKS if phase == "solving" else MANY_TASKS
        if phase == "compiling":
            for path in list(self.cache.rglob("parspm_model_*")):
                path.unlink()
        sign, longest = {
            "compiling": ("catalogue.npz", 2.0),
            "solving": ("*.checkpoint", 0.8),
            "appending": ("*.records", 0.2),
            "gathering": ("[0-9a-f]" * 12 + ".partial", 0.1),
        }[phase]
        process, journals = self.start(backend, study), self.folder / "out.h5.journal"
        while process.poll() is None and not any(journals.glob(sign)):
            time.sleep(0.001)
        time.sleep(rng.uniform(0, longest))
        interrupted = process.poll() is None and journals.exists()
        if process.poll() is None:
            kill_family(process)
        before = parspm.load(self.output)
        done, started = before.column("status") == "done", before.ledger()["started"].to_numpy()
        self.finish(rng.choice(BACKENDS), study)
        assert datasets(self.output) == self.expected[study], "the resumed result differs"
        # Of two records of a task the later is kept, so a task solved again would have a new start time.
        assert np.array_equal(parspm.load(self.output).ledger()["started"].to_numpy()[done], started[done]), (
            "solved twice"
        )
        assert not journals.exists(), "the journal folder was left behind"
        self.output.unlink()
        return int(done.sum()) if interrupted else None

    def kill(self, backend: str, phase: str, rng: random.Random) -> int:
        for _ in range(20):
            if (done := self.kill_once(backend, phase, rng)) is not None:
                return done
        raise AssertionError(f"never caught a run while {phase}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    rng, plan = random.Random(arguments.seed), itertools.cycle(itertools.product(BACKENDS, PHASES))
    if not shutil.which("mpiexec"):
        raise SystemExit("mpiexec is not on the PATH; see `parspm doctor`")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder))
        for number, (backend, phase) in zip(range(1, arguments.kills + 1), plan, strict=False):
            print(f"{number:>3} {backend:<10}{phase:<10} {bench.kill(backend, phase, rng):>5} tasks kept", flush=True)
    print(f"{arguments.kills} kills: every resumed result is identical, and no journalled task was solved twice")


if __name__ == "__main__":
    main()
