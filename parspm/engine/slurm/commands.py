"""Call SLURM's commands, and record which SLURM jobs serve an output."""

import os
import re
import signal
import subprocess
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from parspm.engine.slurm.environment import clean_environment
from parspm.errors import InputError, excerpt
from parspm.files import replacing

# As `sbatch --parsable` prints it. The cluster is named if it was chosen among several.
_JOB_ID = re.compile(r"([0-9]+)(?:;(\S+))?")


@dataclass(frozen=True)
class Queued:
    """Describes a job, or an element of an array, that SLURM still holds."""

    id: str
    state: str
    elapsed: str
    reason: str


@dataclass(frozen=True)
class SubmittedJob:
    """Identifies a submitted job. Its id holds only on its `cluster`, where "" is this machine's own."""

    id: str
    cluster: str = ""

    def __str__(self) -> str:
        return f"{self.id};{self.cluster}" if self.cluster else self.id


def slurm(program: str, *words: str, script: str = "", cluster: str | None = None) -> str:
    """Run a SLURM command and return its output. Without a `cluster`, the caller's environment may choose one."""
    environment = clean_environment()
    if cluster is not None:
        environment.pop("SLURM_CLUSTERS", None)
    command = [program, *([f"--clusters={cluster}"] if cluster else []), *words]
    try:
        done = subprocess.run(
            command, input=script, env=environment, capture_output=True, text=True, errors="replace", check=False
        )
    except FileNotFoundError:
        raise InputError(f"{program} is not on the PATH. Run this on a SLURM cluster's login node.") from None
    if done.returncode:
        raise InputError(f"{program} failed: {' '.join(done.stderr.split())}")
    return done.stdout


def sbatch(path: Path, options: Sequence[str]) -> SubmittedJob:
    answer = slurm("sbatch", "--parsable", *options, str(path))
    jobs = _parse_job_ids(answer.splitlines())  # a site's wrapper may add lines of its own
    if not jobs:
        raise InputError(f"sbatch gave no job id, but {excerpt(answer, 200)}")
    return jobs[-1]


def _parse_job_ids(words: Sequence[str]) -> list[SubmittedJob]:
    matches = (_JOB_ID.fullmatch(word.strip()) for word in words)
    return [SubmittedJob(found[1], found[2] or "") for found in matches if found]


def most_array_elements() -> int | None:
    """Return the site's limit on the size of an array, or None if SLURM does not tell."""
    try:
        configuration = slurm("scontrol", "show", "config", cluster=os.environ.get("SBATCH_CLUSTERS"))
    except InputError:
        return None
    limits = re.findall(r"\b(?:MaxArraySize|max_array_tasks) *= *([0-9]+)", configuration, re.IGNORECASE)
    return min(map(int, limits), default=None)


def submission_folder(output: str | os.PathLike[str]) -> Path:
    """Return the folder for the scripts, the logs and the copy of the job that are made for an output."""
    return Path(f"{os.path.realpath(output)}.slurm")


def record_jobs(output: str | os.PathLike[str], jobs: Sequence[SubmittedJob]) -> None:
    with replacing(submission_folder(output) / "jobs") as temporary:
        temporary.write_text(" ".join(map(str, jobs)))


def submitted(output: str | os.PathLike[str]) -> list[SubmittedJob]:
    path = submission_folder(output) / "jobs"
    return _parse_job_ids(path.read_text().split()) if path.exists() else []


def status(output: str | os.PathLike[str]) -> list[Queued]:
    """Return the jobs submitted for this output that are still waiting or running."""
    jobs = submitted(output)
    if not jobs:
        return []
    # By user, since squeue fails when asked for a job that it has forgotten. --all is for hidden partitions.
    words = "--noheader", "--all", f"--user={os.getuid()}", "--format=%F|%i|%T|%M|%r"
    lines, ids = slurm("squeue", *words, cluster=jobs[0].cluster).splitlines(), [job.id for job in jobs]
    return [Queued(*fields[1:]) for fields in (line.strip().split("|", 4) for line in lines) if fields[0] in ids]


def cancel(output: str | os.PathLike[str]) -> list[str]:
    """Cancel the jobs submitted for this output, and return their ids. Finished tasks are kept."""
    jobs = submitted(output)
    if not jobs:
        raise InputError(f"no job was submitted for {output}")
    queued = {job.id.partition("_")[0] for job in status(output)}
    # The job that gathers an array's results goes first, or the end of the array would start it.
    cancelled = [job for job in reversed(jobs) if job.id in queued]
    for job in cancelled:
        slurm("scancel", job.id, cluster=job.cluster)
    return [job.id for job in cancelled]


def requeue_self(most: int, say: Callable[[str], None]) -> None:
    """Put the present job back in the queue, unless that has been done `most` times."""
    job, restarts = os.environ.get("SLURM_JOB_ID"), int(os.environ.get("SLURM_RESTART_COUNT", "0"))
    if not job or restarts >= most:
        say(f"not requeued: the limit of {most} is reached" if job else "not requeued: this is no SLURM job")
        return
    # One element of an array has the id of the whole. Any other job's id is its own, whatever array variables it has
    # inherited from the shell that submitted it.
    if os.environ.get("SLURM_ARRAY_JOB_ID") == job and (element := os.environ.get("SLURM_ARRAY_TASK_ID")):
        job = f"{job}_{element}"
    # A requeue ends every process of the job. So say it first, and let scontrol outlive the SIGTERM it causes.
    say(f"requeueing job {job} ({restarts + 1} of {most})")
    previous = signal.signal(signal.SIGTERM, signal.SIG_IGN)
    try:
        slurm("scontrol", "requeue", job, cluster="")
    except InputError as error:
        say(f"not requeued: {error}")
    finally:
        signal.signal(signal.SIGTERM, previous)
