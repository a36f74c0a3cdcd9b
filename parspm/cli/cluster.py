"""Implement the commands `submit`, `status` and `cancel`."""

import shlex
import sys
from argparse import Namespace

from parspm.cli.running import overrides


def submit(arguments: Namespace) -> int:
    """Check a job and queue it with SLURM."""
    from parspm.engine.slurm import request, submitting

    flags = {key: getattr(arguments, key) for key in (*request.KEYS, "overwrite", "retry_failed", "dry_run", "site")}
    submission = submitting.submit(arguments.job, arguments.output, overrides(arguments.set), **flags)
    if arguments.dry_run:
        print(
            *submission.scripts, sep="\n# The gather: submit it with --dependency=afterany:<the array's id>.\n", end=""
        )
    elif submission.ids:
        print(*submission.ids, sep="\n")
        print(f"queued; follow it with: parspm status {shlex.quote(str(submission.output))}", file=sys.stderr)
    else:
        print(f"{submission.output} is complete; nothing to submit", file=sys.stderr)
    return 0


def status(arguments: Namespace) -> int:
    """Show an output's SLURM jobs, and how many of its tasks are finished."""
    from parspm.analysis.results import load
    from parspm.analysis.summary import remarks
    from parspm.engine.slurm import commands

    jobs = commands.status(arguments.file)
    for job in jobs:
        reason = "" if job.reason == "None" else f" ({job.reason})"
        print(f"job {job.id}: {job.state} for {job.elapsed}{reason}")
    results = load(arguments.file)
    print(*remarks(results), sep="\n")
    if not jobs and commands.submitted(arguments.file):
        advice = "; submit again to resume" if results.about["writer"] == "unfinished" else ""
        print(f"no job is queued{advice}. Logs are in {commands.submission_folder(arguments.file)}")
    return 0


def cancel(arguments: Namespace) -> int:
    """Cancel an output's SLURM jobs. Finished tasks are kept."""
    from parspm.engine.slurm import commands

    ids = commands.cancel(arguments.file)
    print(f"cancelled {', '.join(ids)}" if ids else "no job is queued")
    return 0
