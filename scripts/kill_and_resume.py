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
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import h5py
from killed_jobs import CASES, FILES

import parspm

BACKENDS = ("serial", "processes", "mpi")
#: For each phase, the file that tells of its start.
SIGNS = {
    "compiling": "catalogue.npz",
    "solving": "*.checkpoint",
    "appending": "*.records",
    "gathering": "[0-9a-f]" * 12 + ".partial",
}
# Every case is killed while it is solved. Compiling and storing are much the same for all.
MOMENTS = [
    *((case, "solving") for case in CASES if case != "many tasks"),
    *((case, "compiling") for case in ("long tasks", "tolerance")),
    *(("many tasks", phase) for phase in ("appending", "gathering")),
    ("equilibria", "appending"),
]
_SECONDS = {"compiling": 0.4, "gathering": 0.03}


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


@dataclass(frozen=True)
class Undisturbed:
    """A result, and the seconds that a typical one of its `tasks` took."""

    datasets: dict[str, bytes]
    seconds: float
    tasks: int


class Bench:
    """A scratch folder with the jobs and their undisturbed results."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.output, self.journals = folder, folder / "out.h5", folder / "out.h5.journal"
        self._undisturbed: dict[str, Undisturbed] = {}
        for name, text in FILES.items():
            (folder / name).write_text(text)

    def undisturbed(self, case: str) -> Undisturbed:
        if case not in self._undisturbed:
            self.finish("serial", case, {})
            seconds = parspm.load(self.output).ledger()["seconds"]
            self._undisturbed[case] = Undisturbed(datasets(self.output), seconds.median(), len(seconds))
            self.output.unlink()
        return self._undisturbed[case]

    def start(self, backend: str, case: str, variables: dict[str, str], *more: str) -> subprocess.Popen:
        job, *overrides = CASES[case]
        command = [sys.executable, "-m", "parspm", "run", job, "-o", "out.h5", "--quiet"]
        command += [word for override in (*overrides, *more) for word in ("--set", override)]
        command = (
            ["mpiexec", "-n", "2", *command] if backend == "mpi" else [*command, "--backend", backend, "--workers", "2"]
        )
        return subprocess.Popen(command, cwd=self.folder, env=os.environ | variables)

    def finish(self, backend: str, case: str, variables: dict[str, str]) -> None:
        process = self.start(backend, case, variables)
        try:
            assert process.wait(timeout=300) == 0
        finally:
            if process.poll() is None:
                kill_family(process)

    def kill(self, backend: str, case: str, phase: str, rng: random.Random) -> tuple[int, int]:
        """How many tasks were finished at the kill, and how many saved. After a miss, the next kill comes sooner."""
        expected = self.undisturbed(case)
        solving = expected.seconds * expected.tasks / (1.5 if backend == "serial" else 3)
        for misses in range(20):
            variables = {"PARSPM_CACHE": tempfile.mkdtemp(dir=self.folder)} if phase == "compiling" else {}
            saving = [f"limits.checkpoint={expected.seconds / 8 / 2**misses}"] if phase == "solving" else []
            process = self.start(backend, case, variables, *saving)
            while process.poll() is None and not any(self.journals.glob(SIGNS[phase])):
                time.sleep(0.002)
            time.sleep(rng.uniform(0, _SECONDS.get(phase, solving)) / 2**misses)
            is_caught = process.poll() is None and self.journals.exists()
            if process.poll() is None:
                kill_family(process)
            kept = self.resume(rng.choice(BACKENDS), case, variables)
            if is_caught:
                return kept
        raise AssertionError(f"never caught {case} while {phase}")

    def resume(self, backend: str, case: str, variables: dict[str, str]) -> tuple[int, int]:
        before, saved = parspm.load(self.output), len(list(self.journals.glob("*.checkpoint")))
        kept = before.ledger()["started"][before.column("status") == "done"]
        self.finish(backend, case, variables)
        assert datasets(self.output) == self.undisturbed(case).datasets, "the resumed result differs"
        # Of two records of a task the later is kept, so a task solved again would have a new start time.
        assert not Counter(kept) - Counter(parspm.load(self.output).ledger()["started"]), "solved twice"
        assert not self.journals.exists(), "the journal folder was left behind"
        self.output.unlink()
        return len(kept), saved


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--case", choices=CASES, help="kill only this job")
    arguments = parser.parse_args()
    moments = [moment for moment in MOMENTS if arguments.case in (None, moment[0])]
    rng, plan = random.Random(arguments.seed), itertools.cycle(itertools.product(BACKENDS, moments))
    if not shutil.which("mpiexec"):
        raise SystemExit("mpiexec is not on the PATH; see `parspm doctor`")
    with tempfile.TemporaryDirectory() as folder:
        bench = Bench(Path(folder))
        for number, (backend, (case, phase)) in zip(range(1, arguments.kills + 1), plan, strict=False):
            print(f"{number:>3} {backend:<10}{case:<24}{phase:<10}", end="", flush=True)
            kept, saved = bench.kill(backend, case, phase, rng)
            print(f"{kept:>5} tasks and {saved} checkpoints kept", flush=True)
    print(f"{arguments.kills} kills: every resumed result is identical, and no journalled task was solved twice")


if __name__ == "__main__":
    main()
