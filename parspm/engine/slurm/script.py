"""Write batch scripts in which the user's text stays text."""

import shlex
import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from parspm.engine.slurm.request import Request
from parspm.errors import InputError, excerpt

_DEFAULT_TASKS = 16  # a modest request, which fits one node of most clusters
# A script that is submitted from within srun inherits these, and its processes would take themselves for ranks.
_FORGET_STEP = "unset SLURM_STEP_NUM_TASKS PMI_SIZE PMI_RANK PMIX_RANK PALS_RANKID"
# Otherwise a site's --export=NONE would keep all that the set-up lines load from srun's ranks.
_PASS_ENVIRONMENT = "export SLURM_EXPORT_ENV=ALL"
# Otherwise srun would start one rank on each node. SLURM lists the ranks that fit in the form 16(x2),8.
_COUNT_RANKS = """export SLURM_NTASKS=$(($(sed 's/(x/*/g; s/)//g; s/,/+/g' <<<"$SLURM_TASKS_PER_NODE")))"""


@dataclass(frozen=True)
class Script:
    """Holds a batch script. `options` repeat its directives, for sbatch's command line."""

    text: str
    options: list[str]


def array_size(request: Request, tasks: int) -> int:
    return min(request.tasks or _DEFAULT_TASKS, tasks)


def batch_scripts(
    request: Request, job: Sequence[str], output: Path, logs: Path, tasks: int, retry_failed: bool
) -> list[Script]:
    """Return one script, or an array's and then one that gathers its results. `job` has the arguments naming it."""
    if "\\" in str(logs):
        raise InputError(f"SLURM cannot name a log under {excerpt(str(logs), 200)}, which has a backslash")
    run = shlex.join(
        [sys.executable, "-P", "-m", "parspm", "run", *job, "-o", str(output), "--requeue", str(request.requeue)]
    )
    solve = f"{run} --retry-failed" if retry_failed else run
    folder, name = str(logs).replace("%", "%%"), request.name or "parspm"
    if request.mode == "array":
        elements, throttle = array_size(request, tasks), f"%{request.throttle}" if request.throttle else ""
        shape = ["--ntasks=1", f"--array=0-{elements - 1}{throttle}", f"--output={folder}/%A_%a.log"]
        return [
            _script(request, name, shape, f'{solve} --part "$SLURM_ARRAY_TASK_ID/{elements}"'),
            # The gather is an ordinary run, so it also solves whatever an element left undone.
            _script(request, f"{name}-gather", ["--ntasks=1", f"--output={folder}/%j.log"], run),
        ]
    count = request.tasks or (None if request.nodes else min(tasks, _DEFAULT_TASKS))
    shape = [f"--nodes={request.nodes}"] if request.nodes else []
    shape += [f"--ntasks={count}" if count else "--exclusive", f"--output={folder}/%j.log"]
    if count == 1:
        return [_script(request, name, shape, solve)]
    launcher, lines = request.launcher or _launcher(request, count), [_PASS_ENVIRONMENT]
    if not count and "--ntasks" not in launcher:
        lines.append(_COUNT_RANKS)
    return [_script(request, name, shape, f"{launcher} {solve}", lines)]


def _launcher(request: Request, count: int | None) -> str:
    """Choose the launcher. An MPI's own mpiexec always matches it, while srun may not, and so comes last."""
    beside = Path(sys.executable).with_name("mpiexec")
    if not (beside.exists() or shutil.which("mpiexec") or request.setup):
        return "srun --kill-on-bad-exit"
    mpiexec = shlex.quote(str(beside)) if beside.exists() else "mpiexec"
    return f"{mpiexec} -n {count}" if count else mpiexec


def _script(request: Request, name: str, shape: Sequence[str], command: str, lines: Sequence[str] = ()) -> Script:
    """Assemble a script. `shape` has the options for its size and log, and `lines` go before the site's set-up."""
    chosen = [f"--{key}={value}" for key in ("time", "partition", "account") if (value := getattr(request, key))]
    fixed = [f"--signal=B:USR1@{request.warning}", "--requeue", "--open-mode=append"]  # B: to the batch shell
    options = [f"--job-name={name}", *shape, *chosen, *fixed, *request.options]
    # Only through exec does the warning signal reach the ranks under every launcher.
    body = ["set -e", _FORGET_STEP, *lines, *request.setup, f"exec {command}"]
    return Script("\n".join(["#!/bin/bash", *map(_directive, options), "", *body, ""]), options)


def _directive(option: str) -> str:
    """Write an option as an #SBATCH line, which sbatch splits as a shell would, but does not expand."""
    name, equals, value = option.partition("=")
    if not value.isprintable():
        raise InputError(f"SLURM's {name} cannot hold a newline or another control character: {excerpt(value, 200)}")
    if equals and value != shlex.quote(value):
        value = '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
    return f"#SBATCH {name}{equals}{value}"
