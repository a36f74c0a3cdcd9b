"""Read what the environment says about an MPI launcher, without importing MPI."""

import contextlib
import os
import shutil
from pathlib import Path
from typing import NamedTuple


class Launch(NamedTuple):
    """Holds this process's rank among `size`. Unless `is_exact`, `size` is only a lower bound."""

    rank: int = 0
    size: int = 1
    is_exact: bool = True


class _Launcher(NamedTuple):
    """Names a launcher's environment variables. `local` is the one that counts the processes on this node."""

    rank: str
    size: str = ""
    local: str = ""


# An mpiexec may start its daemons through srun, whose variables then count nodes; so srun comes after those.
# SLURM_NTASKS, and SLURM_PROCID by itself, are set inside any batch script, and say nothing about a launcher.
_LAUNCHERS = (
    _Launcher("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    _Launcher("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"),
    _Launcher("PMI_RANK", "PMI_SIZE"),
    _Launcher("PMI_ID", local="MPI_LOCALNRANKS"),  # MPICH's mpiexec -pmi-port
    _Launcher("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    _Launcher("PALS_RANKID", local="PALS_LOCAL_SIZE"),  # Cray's mpiexec
    _Launcher("PMIX_RANK"),
    _Launcher("PMI_RANK"),
)
LAUNCHER_VARIABLES = frozenset(name for one in _LAUNCHERS for name in (one.rank, one.size, one.local) if name)


def _number(name: str) -> int | None:
    text = os.environ.get(name, "")
    return int(text) if text.isdecimal() else None


def launched() -> Launch:
    for launcher in _LAUNCHERS:
        rank, size = _number(launcher.rank), _number(launcher.size)
        if size is not None:
            return Launch(rank or 0, size)
        if rank is not None and not launcher.size:
            return Launch(rank, max(rank + 1, _number(launcher.local) or 1), is_exact=False)
    return Launch()


def library_name(version: str) -> str:
    """Extract an MPI library's name and release from its long version text."""
    return " ".join(version.splitlines()[0].split(",")[0].strip("\0").split())


def how_to_get_mpi() -> str:
    if "CRAYPE_VERSION" in os.environ or "CRAY_MPICH_DIR" in os.environ:
        return "On a Cray, load the module cray-mpich-abi, and put $CRAY_LD_LIBRARY_PATH on LD_LIBRARY_PATH."
    return "Load your cluster's MPI module, or install parspm's 'mpich' extra."


def signal_hazard(launcher: str) -> str:
    """Return a warning if the launcher is an `mpirun` that is a script, as Intel MPI's is, or else ""."""
    path = shutil.which(launcher)
    if not path or Path(path).name != "mpirun":
        return ""
    is_script = False
    with contextlib.suppress(OSError), Path(path).open("rb") as handle:
        is_script = handle.read(2) == b"#!"
    warning = f"{path} is a script, so SIGUSR1 may end it before the ranks have saved their work. Launch with mpiexec."
    return warning if is_script else ""
