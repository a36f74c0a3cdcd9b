"""Implement the commands `run`, `check` and `doctor`."""

import re
import shlex
import sys
from argparse import Namespace
from typing import Any

from parspm.engine.launchers import launched
from parspm.engine.signals import SIGNALS
from parspm.errors import InputError, Stopped


def overrides(assignments: list[str]) -> dict[str, Any]:
    """Parse the `KEY=VALUE` texts of `--set` or `--where`."""
    from parspm.job.document import parse_override

    return dict(map(parse_override, assignments))


def run(arguments: Namespace) -> int:
    """Solve what is missing of a job, and store it."""
    with SIGNALS.listening():
        try:
            return _run(arguments)
        except Stopped as stop:
            launch = launched()
            command = shlex.join(["parspm", *arguments.words])
            if launch.size > 1:
                command = f"mpiexec -n {launch.size} {command}"
            if launch.rank == 0 and arguments.requeue is not None and stop.signal == "SIGUSR1":
                from parspm.engine.slurm.commands import requeue_self

                requeue_self(arguments.requeue, lambda line: print(line, file=sys.stderr, flush=True))
            raise Stopped(f"{stop}. Finished work is kept; resume with:\n  {command}", stop.signal) from None


def _run(arguments: Namespace) -> int:
    from parspm.analysis.results import load
    from parspm.analysis.summary import remarks
    from parspm.engine.runner import Run
    from parspm.report.terminal import AFTER_A_RUN, overview

    with Run(arguments.backend, arguments.workers, not arguments.quiet) as running:
        part = _parse_part(arguments)
        running.open(arguments.job, overrides(arguments.set), arguments.output)
        if part:
            running.complete_part(*part, arguments.retry_failed)
            return 0
        running.complete(arguments.overwrite, arguments.retry_failed)
    if running.backend.rank:
        return 0  # a launcher ends all ranks when one fails, perhaps before rank 0 has printed
    results = load(running.folder.output)
    if not arguments.quiet:
        print(overview(results, AFTER_A_RUN), flush=True)
    lines = remarks(results)
    if len(lines) > 1 or not arguments.quiet:
        print(*lines, sep="\n", file=sys.stderr)
    return int(results.counts()["failed"] > 0)


def _parse_part(arguments: Namespace) -> tuple[int, int] | None:
    """Return K and N of `--part K/N`, which asks for one of N shares of the tasks, or None without that flag."""
    if arguments.part is None:
        return None
    found = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", arguments.part)
    if not found or int(found[1]) >= int(found[2]):
        raise InputError(f"--part {arguments.part!r}: expected K/N, with K from 0 to N - 1")
    if arguments.overwrite:
        raise InputError("--part cannot go with --overwrite: each part would discard the work of the others")
    return int(found[1]), int(found[2])


def check(arguments: Namespace) -> int:
    """Validate a job and estimate its cost from short trial runs."""
    from parspm.engine import estimate

    found = estimate.check(arguments.job, overrides(arguments.set))
    print(f"tasks          {found.tasks:,}")
    print(f"core-hours     {found.core_hours:.3g} ({found.core_seconds:.3g} core-seconds)")
    print(f"longest task   {found.longest_seconds:.3g} s")
    print(f"memory         {found.memory / 2**20:,.0f} MB a rank")
    print(f"file size      {found.file_size / 2**20:,.2f} MB, and as much again for journals")
    print(f"useful ranks   {found.useful_ranks:,}; more will not help")
    print(f"model          {found.model}")
    for note in found.notes:
        print(f"note: {note}")
    return 0


def doctor(arguments: Namespace) -> int:
    """Check MPI, the launcher, parallel HDF5 and the cache, and say how to mend each."""
    from parspm.engine.doctor import examine

    diagnoses = examine()
    for diagnosis in diagnoses:
        print(f"{diagnosis.verdict:<8}{diagnosis.subject:<15}{diagnosis.detail}")
        if diagnosis.remedy:
            print(f"{'':<23}-> {diagnosis.remedy}")
    return int(any(diagnosis.verdict == "broken" for diagnosis in diagnoses))
