"""Find how many cores this process may use."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

BACKENDS = ("auto", "serial", "processes", "mpi")
_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def allowed_cores() -> int:
    """Count the cores of the affinity mask, cut to SLURM's allocation and a container's quota."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    allocation = os.environ.get("SLURM_CPUS_ON_NODE", "")
    if allocation.isdigit():
        limits.append(int(allocation))
    for folder in _control_groups():
        with contextlib.suppress(OSError, ValueError):  # no such group, or a quota of "max"
            quota, period = _quota(folder)
            if quota > 0:
                limits.append(math.ceil(quota / period))
    return max(min(limits), 1)


def _control_groups() -> Iterator[Path]:
    """Yield this process's cgroups and all above them, since each may set a quota."""
    try:
        lines = _MEMBERSHIPS.read_text(errors="replace").splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            root, own = _CGROUPS / "cpu" if controllers else _CGROUPS, PurePosixPath(path.lstrip("/"))
            yield from (root / group for group in (own, *own.parents))


def _quota(folder: Path) -> tuple[int, int]:
    """Read the allowed microseconds of processor time and their period, from cgroups version 2 or 1."""
    if (folder / "cpu.max").exists():
        quota, period = (folder / "cpu.max").read_text().split()
    else:
        quota, period = (folder / "cpu.cfs_quota_us").read_text(), (folder / "cpu.cfs_period_us").read_text()
    return int(quota), int(period)
