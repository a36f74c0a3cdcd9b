"""What the environment says about cores and launchers. Imports no MPI."""

import math
import os
from pathlib import Path

BACKENDS = ("auto", "serial", "processes", "mpi")
# SLURM_NTASKS and SLURM_PROCID are set inside any batch script, so they say nothing about a launcher.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def launched() -> tuple[int, int]:
    """This process's rank and the number of processes, according to the launcher; (0, 1) without one."""
    for size, rank in _LAUNCHERS:
        if os.environ.get(size, "").isdigit():
            return int(os.environ.get(rank, "0")), int(os.environ[size])
    return 0, 1


def allowed_cores() -> int:
    """The affinity mask, cut to SLURM's allocation and a container's quota."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    allocation = os.environ.get("SLURM_CPUS_ON_NODE", "")
    if allocation.isdigit():
        limits.append(int(allocation))
    try:
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        limits.append(math.ceil(quota / period))
    except (OSError, ValueError):
        pass
    return max(min(limits), 1)


def library_name(version: str) -> str:
    """An MPI library's name and release, from its long account of itself."""
    return " ".join(version.splitlines()[0].split(",")[0].strip("\0").split())
