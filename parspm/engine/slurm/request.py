"""Read what to ask SLURM for: from the user's site file (a cluster's defaults), then `[slurm]`, then flags."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parspm.errors import InputError, excerpt, input_errors_in
from parspm.inputs.section import DataFiles, Section, is_list, is_number
from parspm.inputs.text import read_text
from parspm.inputs.toml_text import read_toml
from parspm.job.job import Job

KEYS = ("mode", "nodes", "tasks", "throttle", "time", "partition", "account", "name", "options", "requeue", "warning")
_SET_BY_PARSPM = (
    *("wrap", "signal", "array", "output", "open-mode", "requeue", "no-requeue", "parsable", "wait", "clusters"),
    *("test-only", "help", "usage", "version"),
)
# These can make SLURM run code or write files, which a job file from a colleague must not.
_TRUSTED_ONLY = (
    *("export", "export-file", "get-user-env", "container", "uid", "gid"),
    *("error", "input", "chdir", "bb", "bbf"),
)
_SIGNAL_EARLINESS = 60  # SLURM may send a signal up to so many seconds sooner than asked
_MOST_SITE_BYTES = 1 << 20  # a larger file is surely no site file
_TIME = re.compile(r"(?:([0-9]+)-)?([0-9]+)(?::([0-9]+))?(?::([0-9]+))?")


@dataclass(frozen=True)
class Request:
    """Holds what to ask SLURM for. `warning` is the seconds between its signal and the time limit.

    `requeue` is how often to go on after that, and `throttle` the most elements of an array that may run at once.
    `tasks` counts ranks or elements, not the job's tasks. `setup` has shell lines to run first.
    """

    mode: str = "mpi"
    nodes: int | None = None
    tasks: int | None = None
    throttle: int | None = None
    time: str | None = None
    partition: str | None = None
    account: str | None = None
    name: str | None = None
    options: tuple[str, ...] = ()
    requeue: int = 3
    warning: int = 60
    setup: tuple[str, ...] = ()
    launcher: str | None = None


def read_request(table: Section, flags: Mapping[str, Any], site_file: Path | None = None) -> Request:
    site = _read_site(site_file)
    given = Section({key: value for key, value in flags.items() if value is not None}, "", table.files)
    found: dict[str, Any] = {"options": ()}
    for layer in (site, _read_layer(table, trusted=False), _read_layer(given, trusted=True)):
        found |= layer | {"options": found["options"] + layer["options"]}
    request = Request(**found)
    if request.mode == "array" and request.nodes:
        raise InputError("'nodes' has no meaning for an array: SLURM places each of its 'tasks' elements")
    # Only the flag is refused: a throttle in a file is a default for arrays, and a flag may have changed the mode.
    if request.mode != "array" and flags.get("throttle"):
        raise InputError("'throttle' limits the elements of an array that run at once, so it needs mode = 'array'")
    if request.time and 0 < _seconds(request.time) < request.warning + _SIGNAL_EARLINESS:
        raise InputError(
            f"a time limit of {request.time} leaves no time to work: SLURM may send its warning up to "
            f"{request.warning + _SIGNAL_EARLINESS} s before the limit. Ask for more time, or a shorter 'warning'."
        )
    return request


def check_table(job: Job) -> None:
    """Raise if the job's `[slurm]` table could not be submitted."""
    with input_errors_in(job.source.label):
        _read_layer(job.slurm, trusted=False)


def _read_site(path: Path | None) -> dict[str, Any]:
    if path is None and os.environ.get("PARSPM_SITE"):
        path = Path(os.environ["PARSPM_SITE"])
    if path is None:
        path = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config") / "parspm" / "site.toml"
        if not path.exists():
            return {"options": ()}
    text = read_text(path, _MOST_SITE_BYTES)
    with input_errors_in(path):
        section = Section(read_toml(text), "", DataFiles(path.parent))
        layer = _read_layer(section, trusted=True, other_keys=("setup", "launcher"))
        return layer | {"setup": _texts(section, "setup"), "launcher": section.text("launcher", None)}


def _texts(section: Section, key: str) -> tuple[str, ...]:
    lines = section.get(key, [])
    if not is_list(lines) or not all(isinstance(line, str) for line in lines):
        raise section.error(key, f"expected a list of texts, not {excerpt(lines)}")
    return tuple(lines)


def _read_layer(section: Section, trusted: bool, other_keys: tuple[str, ...] = ()) -> dict[str, Any]:
    """Read the keys that one source sets. Only a `trusted` one may give options that run code or write files."""
    section.allow(*KEYS, *other_keys)
    time = section.get("time", None)
    if time is not None:
        time = str(time) if is_number(time) or hasattr(time, "isoformat") else section.text("time")
        if not _TIME.fullmatch(time):
            raise section.error("time", f'expected minutes, "HH:MM:SS" or "D-HH:MM:SS", not {excerpt(time)}')
    found = {key: section.text(key, None) for key in ("partition", "account", "name")}
    found |= {key: section.integer(key, None, most=10**7) for key in ("nodes", "tasks", "throttle")}
    found |= {"mode": section.choice("mode", ("mpi", "array"), None), "time": time}
    found["requeue"] = section.integer("requeue", None, least=0, most=1000)
    found["warning"] = section.integer("warning", None, most=65535)  # SLURM's own limit
    options = _texts(section, "options")
    for option in options:
        if not (named := re.fullmatch(r"--([a-z][a-z0-9-]*)(=.*)?", option, re.DOTALL)):
            raise section.error("options", f"write each option as --name or --name=value, not {excerpt(option)}")
        # sbatch accepts any unambiguous beginning of an option's name.
        if any(name.startswith(named[1]) for name in _SET_BY_PARSPM):
            raise section.error("options", f"--{named[1]} would get in the way of what parspm sets itself")
        if not trusted and any(name.startswith(named[1]) for name in _TRUSTED_ONLY):
            raise section.error(
                "options", f"a job file may not set --{named[1]}. Pass it as a flag or in the site file."
            )
    return {key: value for key, value in found.items() if value is not None} | {"options": options}


def _seconds(time: str) -> int:
    """Convert a time limit, which SLURM reads as M, M:S or H:M:S, or after days as H, H:M or H:M:S."""
    found = _TIME.fullmatch(time)
    assert found
    days, *parts = found.groups()
    numbers = [int(part) for part in parts if part is not None]
    units = (3600, 60, 1) if days is not None or len(numbers) == 3 else (60, 1)
    return 86400 * int(days or 0) + sum(number * unit for number, unit in zip(numbers, units, strict=False))
