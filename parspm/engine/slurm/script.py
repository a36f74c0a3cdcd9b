"""Write batch scripts in which the user's text stays text."""

import shlex
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

from parspm.engine.slurm.request import Request
from parspm.errors import InputError, excerpt

_DEFAULT_TASKS = 16


def batch_scripts(
    request: Request, job: Sequence[str], output: Path, logs: Path, tasks: int, retry_failed: bool
) -> list[str]:
    """One script, or an array's and then its gather's. `job` holds the arguments that name the job."""
    if "\\" in str(logs):
        raise InputError(f"SLURM cannot name a log under {excerpt(str(logs), 200)}, which has a backslash")
    run = shlex.join(
        [sys.executable, "-P", "-m", "parspm", "run", *job, "-o", str(output), "--requeue", str(request.requeue)]
    )
    solve = f"{run} --retry-failed" if retry_failed else run
    folder, name = str(logs).replace("%", "%%"), request.name or "parspm"
    count = request.tasks or (None if request.nodes else min(tasks, _DEFAULT_TASKS))
    if request.mode == "array":
        elements = min(count or 1, tasks)
        shape = ["--ntasks=1", f"--array=0-{elements - 1}", f"--output={folder}/%A_%a.log"]
        return [
            _script(request, name, shape, f'{solve} --part "$SLURM_ARRAY_TASK_ID/{elements}"'),
            # The gather is an ordinary run, so it also solves whatever an element left undone.
            _script(request, f"{name}-gather", ["--ntasks=1", f"--output={folder}/%j.log"], run),
        ]
    shape = [f"--nodes={request.nodes}"] if request.nodes else []
    shape.append(f"--ntasks={count}" if count else "--exclusive")
    launcher = "" if count == 1 else f"{request.launcher or _launcher(request, count)} "
    return [_script(request, name, [*shape, f"--output={folder}/%j.log"], launcher + solve)]


def _launcher(request: Request, count: int | None) -> str:
    """An MPI's own mpiexec always matches it; whether srun does depends on the site."""
    beside = Path(sys.executable).with_name("mpiexec")
    if not (beside.exists() or shutil.which("mpiexec") or request.setup):
        return "srun --kill-on-bad-exit" if count else 'srun --kill-on-bad-exit --ntasks-per-node="$SLURM_CPUS_ON_NODE"'
    mpiexec = shlex.quote(str(beside)) if beside.exists() else "mpiexec"
    return f"{mpiexec} -n {count}" if count else mpiexec


def _script(request: Request, name: str, shape: Sequence[str], command: str) -> str:
    chosen = [f"--{key}={value}" for key in ("time", "partition", "account") if (value := getattr(request, key))]
    fixed = [f"--signal=B:USR1@{request.warning}", "--requeue", "--open-mode=append"]
    directives = map(_directive, [f"--job-name={name}", *shape, *chosen, *fixed, *request.options])
    # Only through exec does the warning signal reach the ranks under every launcher.
    return "\n".join(["#!/bin/bash", *directives, "", "set -e", *request.setup, f"exec {command}", ""])


def _directive(option: str) -> str:
    """sbatch splits a directive as a shell would, but expands nothing."""
    name, equals, value = option.partition("=")
    if not value.isprintable():
        raise InputError(f"SLURM's {name} cannot hold a newline or another control character: {excerpt(value, 200)}")
    if equals and value != shlex.quote(value):
        value = '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
    return f"#SBATCH {name}{equals}{value}"
