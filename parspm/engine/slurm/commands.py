"""SLURM's own commands, and the record of which jobs serve an output."""

import getpass
import os
import signal
import subprocess
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from parspm.errors import InputError


@dataclass(frozen=True)
class Queued:
    """A job, or an element of an array, that SLURM still holds."""

    id: str
    state: str
    elapsed: str
    reason: str


def slurm(*command: str, script: str | None = None) -> str:
    try:
        done = subprocess.run(command, input=script, capture_output=True, text=True, errors="replace", check=False)
    except FileNotFoundError:
        raise InputError(f"{command[0]} is not on the PATH. Run this on a SLURM cluster's login node.") from None
    if done.returncode:
        raise InputError(f"{command[0]} failed: {' '.join(done.stderr.split())}")
    return done.stdout


def submission_folder(output: str | os.PathLike[str]) -> Path:
    """Where the scripts, the logs and the frozen job of an output are kept."""
    return Path(f"{os.path.realpath(output)}.slurm")


def record_jobs(output: str | os.PathLike[str], ids: Sequence[str]) -> None:
    (submission_folder(output) / "jobs").write_text(" ".join(ids))


def submitted(output: str | os.PathLike[str]) -> list[str]:
    path = submission_folder(output) / "jobs"
    return [word for word in path.read_text().split() if word.isdigit()] if path.exists() else []


def status(output: str | os.PathLike[str]) -> list[Queued]:
    """The jobs submitted for this output that are still waiting or running."""
    ids = submitted(output)
    # By user, since squeue fails when asked for a job that it has forgotten.
    lines = (
        slurm("squeue", "--noheader", f"--user={getpass.getuser()}", "--format=%F|%i|%T|%M|%r").splitlines()
        if ids
        else []
    )
    return [Queued(*fields[1:]) for fields in (line.strip().split("|", 4) for line in lines) if fields[0] in ids]


def cancel(output: str | os.PathLike[str]) -> list[str]:
    """Cancel the jobs submitted for this output, and return their ids. Finished tasks are kept."""
    if not submitted(output):
        raise InputError(f"no job was submitted for {output}")
    # The gather goes first, or the end of its array would start it.
    ids = sorted({job.id.partition("_")[0] for job in status(output)}, key=int, reverse=True)
    for job in ids:
        slurm("scancel", job)
    return ids


def requeue_self(most: int, say: Callable[[str], None]) -> None:
    """Put the present job back in the queue, unless that has been done `most` times."""
    job, restarts = os.environ.get("SLURM_JOB_ID"), int(os.environ.get("SLURM_RESTART_COUNT", "0"))
    if not job or restarts >= most:
        say(f"not requeued: the limit of {most} is reached" if job else "not requeued: this is no SLURM job")
        return
    if element := os.environ.get("SLURM_ARRAY_TASK_ID"):  # one element's own id stands for the whole array
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{element}"
    # A requeue ends every process of the job. So say it first, and let scontrol outlive the SIGTERM it causes.
    say(f"requeueing job {job} ({restarts + 1} of {most})")
    previous = signal.signal(signal.SIGTERM, signal.SIG_IGN)
    try:
        slurm("scontrol", "requeue", job)
    except InputError as error:
        say(f"not requeued: {error}")
    finally:
        signal.signal(signal.SIGTERM, previous)
