"""Check a job, freeze it, and queue it."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parspm.claims import Role
from parspm.engine.runner import Run
from parspm.engine.slurm import commands
from parspm.engine.slurm.request import read_request
from parspm.engine.slurm.script import batch_scripts
from parspm.errors import InputError
from parspm.files import replacing


@dataclass(frozen=True)
class Submission:
    """`ids` is empty after a dry run, and when the output is complete already."""

    output: Path
    scripts: list[str]
    ids: list[str]


def submit(
    job: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    overwrite: bool = False,
    retry_failed: bool = False,
    dry_run: bool = False,
    site: str | os.PathLike[str] | None = None,
    **request: Any,
) -> Submission:
    """Queue a job file with SLURM. `request` takes the keys of the `[slurm]` table, and overrides it.

    The queued job reads a frozen copy, so later edits to the file do not reach it. A dry run writes
    nothing, and its scripts name the job file itself.
    """
    if isinstance(job, Mapping):
        raise InputError("submit takes a job file. Start a script that builds its job in Python with mpiexec instead.")
    with Run("serial", None, progress=False) as running:
        running.open(job, overrides, None if output is None else Path(output))
        tasks, target = running.tasks, running.folder.output
        source, folder = tasks.job.source, commands.submission_folder(target)
        wanted = read_request(tasks.job.slurm, request, None if site is None else Path(site))
        wanted = dataclasses.replace(wanted, name=wanted.name or source.name)
        frozen, text = source.freeze(folder / "job")
        if dry_run:
            if overwrite and wanted.mode == "array":
                raise InputError(
                    "an array's scripts cannot overwrite: each element would discard the work of the others. "
                    "Submit without a dry run, or choose another output."
                )
            given = os.path.abspath(job) if os.path.isfile(job) else os.fspath(job)  # noqa: PTH100, PTH113
            arguments = [given, *source.override_flags()]
            if overwrite:
                arguments.append("--overwrite")
            return Submission(
                target, batch_scripts(wanted, arguments, target, target.parent, len(tasks), retry_failed), []
            )
        scripts = batch_scripts(wanted, [str(frozen)], target, folder, len(tasks), retry_failed)
        _refuse_if_queued(target)
        # Held until the ids are recorded, so that two submissions cannot both pass. The queued job waits for it.
        running.claim(Role.TURN)
        _refuse_if_queued(target)
        for script in scripts:
            commands.slurm("sbatch", "--test-only", script=script)
        if not running.prepare(overwrite, retry_failed):
            return Submission(target, scripts, [])
        folder.mkdir(exist_ok=True)
        with replacing(frozen) as temporary:
            temporary.write_text(text)
        return Submission(target, scripts, _queue(scripts, target, folder))


def _refuse_if_queued(output: Path) -> None:
    if waiting := commands.status(output):
        raise InputError(f"job {waiting[0].id} is already queued for {output}. Wait for it, or `parspm cancel` it.")


def _queue(scripts: list[str], output: Path, folder: Path) -> list[str]:
    ids: list[str] = []
    for name, script in zip(("solve", "gather"), scripts, strict=False):
        path = folder / f"{name}.sbatch"
        path.write_text(script)
        # afterok would wait for ever once an element has failed.
        after = [f"--dependency=afterany:{ids[-1]}"] if ids else []
        ids.append(commands.slurm("sbatch", "--parsable", *after, str(path)).strip().partition(";")[0])
        commands.record_jobs(output, ids)
    return ids
