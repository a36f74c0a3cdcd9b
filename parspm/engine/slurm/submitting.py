"""Check a job, freeze it (copy it with its data files), and queue it."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parspm.claims import Role
from parspm.engine.launchers import signal_hazard
from parspm.engine.runner import Run
from parspm.engine.slurm import commands
from parspm.engine.slurm.request import Request, read_request
from parspm.engine.slurm.script import Script, array_size, batch_scripts
from parspm.errors import InputError
from parspm.files import replacing


@dataclass(frozen=True)
class Submission:
    """Reports what was submitted. `ids` is empty after a dry run, and when the output is complete already."""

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
    nothing and asks SLURM nothing, and its scripts name the job file itself.
    """
    if isinstance(job, Mapping):
        raise InputError("submit takes a job file. Start a script that builds its job in Python with mpiexec instead.")
    with Run("serial", None, progress=False) as running:
        running.open(job, overrides, output)
        tasks, target = running.tasks, running.folder.output
        source, folder = tasks.job.source, commands.submission_folder(target)
        wanted = read_request(tasks.job.slurm, request, None if site is None else Path(site))
        wanted = dataclasses.replace(wanted, name=wanted.name or source.name)
        if wanted.mode == "mpi" and (hazard := signal_hazard((wanted.launcher or "").strip().partition(" ")[0])):
            warnings.warn(hazard, stacklevel=2)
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
            scripts = batch_scripts(wanted, arguments, target, target.parent, len(tasks), retry_failed)
            return Submission(target, [script.text for script in scripts], [])
        if wanted.mode == "array":
            wanted = _within_array_limit(wanted, len(tasks))
        scripts = batch_scripts(wanted, [str(frozen)], target, folder, len(tasks), retry_failed)
        texts = [script.text for script in scripts]
        _refuse_if_queued(target)
        for script in scripts:
            with _explaining_limits():
                commands.slurm("sbatch", "--test-only", *script.options, script=script.text)
        # Lock the output until the ids are recorded, so that two submissions cannot both pass. The queued job waits.
        running.claim(Role.TURN)
        _refuse_if_queued(target)
        if not running.prepare(overwrite, retry_failed):
            return Submission(target, texts, [])
        folder.mkdir(exist_ok=True)
        with replacing(frozen) as temporary:
            temporary.write_text(text)
        with _explaining_limits():
            return Submission(target, texts, _queue(scripts, target, folder))


def _within_array_limit(request: Request, tasks: int) -> Request:
    """Cut the array to the site's limit. Fewer elements solve the same tasks, each a larger share."""
    wanted, most = array_size(request, tasks), commands.most_array_elements()
    if most == 0:
        raise InputError("this cluster allows no job arrays. Use mode = 'mpi'.")
    if most is None or wanted <= most:
        return request
    if request.tasks:
        warnings.warn(
            f"this cluster allows {most:,} elements in an array, not {wanted:,}. Each will solve up to "
            f"{-(-tasks // most):,} tasks, and needs the time for them.",
            stacklevel=3,
        )
    return dataclasses.replace(request, tasks=most)


@contextlib.contextmanager
def _explaining_limits() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if "SubmitJob" not in str(error):  # as in QOSMaxSubmitJobPerUserLimit
            raise
        raise InputError(
            f"{error}. The site limits how many jobs you may have queued, and each element of an array counts, "
            "throttled or not. Ask for fewer 'tasks', or wait for other jobs."
        ) from None


def _refuse_if_queued(output: Path) -> None:
    if waiting := commands.status(output):
        raise InputError(f"job {waiting[0].id} is already queued for {output}. Wait for it, or `parspm cancel` it.")


def _queue(scripts: list[Script], output: Path, folder: Path) -> list[str]:
    """Submit all of the scripts or none, and return their job ids."""
    jobs: list[commands.SubmittedJob] = []
    for name, script in zip(("solve", "gather"), scripts, strict=False):
        path = folder / f"{name}.sbatch"
        path.write_text(script.text)
        # afterok would wait for ever once an element has failed.
        after = [f"--dependency=afterany:{jobs[-1].id}"] if jobs else []
        try:
            jobs.append(commands.sbatch(path, [*script.options, *after]))
        except InputError:
            if jobs:
                commands.cancel(output)
            raise
        commands.record_jobs(output, jobs)
    return [job.id for job in jobs]
