"""Examine the installation. MPI is tried in other processes, since a mismatch can abort."""

import contextlib
import fcntl
import os
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import h5py
import numba

from parspm.engine.launchers import how_to_get_mpi, library_name, signal_hazard
from parspm.engine.machine import allowed_cores
from parspm.native import cache
from parspm.store.writer import has_mpio
from parspm.version import VERSION

_LIBRARY_PROBE = "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; print(MPI.Get_library_version())"
_WORLD_PROBE = "from mpi4py import MPI; import sys; sys.stdout.write(f'size{MPI.COMM_WORLD.size} ')"
_MPIO_PROBE = """
import h5py, os, tempfile
from mpi4py import MPI
with tempfile.TemporaryDirectory() as folder:
    h5py.File(os.path.join(folder, 'probe.h5'), 'w', driver='mpio', comm=MPI.COMM_SELF).close()
"""
_TIMEOUT_SECONDS = 60  # a launcher starts well within this, and one that does not match may hang
_BUILD = "With your MPI's compiler and parallel HDF5 at hand, run scripts/build-parallel-h5py.sh from parspm's source."


@dataclass(frozen=True)
class Diagnosis:
    """Reports on one part of the installation. `verdict` is `ok`, `absent` (parspm works without it) or `broken`."""

    subject: str
    verdict: str
    detail: str
    remedy: str = ""


def examine() -> list[Diagnosis]:
    versions = f"{VERSION}, Python {sys.version.split()[0]}, numba {numba.__version__}, {allowed_cores()} cores"
    diagnoses = [Diagnosis("parspm", "ok", versions), library := _check_library()]
    if library.verdict == "ok":
        diagnoses.append(_check_launcher())
    else:
        diagnoses.append(Diagnosis("launcher", "absent", "not tried without an MPI library"))
    diagnoses += [_check_hdf5(diagnoses[-1].verdict == "ok"), _check_cache(), _check_locks()]
    if sbatch := shutil.which("sbatch"):
        return [*diagnoses, Diagnosis("SLURM", "ok", sbatch)]
    return [*diagnoses, Diagnosis("SLURM", "absent", "no sbatch; only `submit` needs it")]


def _attempt(*command: str) -> tuple[bool, str]:
    """Run a command. Return whether it succeeded, and its output or the gist of its error."""
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, errors="replace", timeout=_TIMEOUT_SECONDS
        )
    except subprocess.TimeoutExpired:
        return False, f"it did not answer in {_TIMEOUT_SECONDS} s"
    except OSError as error:
        return False, str(error)
    lines = [line.strip() for line in done.stderr.splitlines() if line.strip("- ")]
    gist = next((line for line in lines if re.match(r"\w*Error", line)), " ".join(lines[:2]))
    return (True, done.stdout) if done.returncode == 0 else (False, gist or f"exit code {done.returncode}")


def _check_library() -> Diagnosis:
    works, text = _attempt(sys.executable, "-c", _LIBRARY_PROBE)
    if works:
        return Diagnosis("MPI library", "ok", library_name(text))
    return Diagnosis("MPI library", "absent", text, f"Local runs work without it. {how_to_get_mpi()}")


def _mpiexec() -> str | None:
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    return shutil.which("mpiexec", path=search) or shutil.which("mpirun", path=search)


def _check_launcher() -> Diagnosis:
    """Start two ranks with mpiexec, and check that they share one MPI world."""
    launcher = _mpiexec()
    if not launcher:
        remedy = "Put your MPI's bin folder on the PATH, or use srun."
        return Diagnosis("launcher", "absent", "no mpiexec or mpirun", remedy)
    works, text = _attempt(launcher, "-n", "2", sys.executable, "-c", _WORLD_PROBE)
    if works and text.split() == ["size2", "size2"]:
        other = shutil.which("mpirun")
        foreign = other and Path(other).resolve().parent != Path(launcher).resolve().parent
        remedy = f"The PATH has {other}, of another MPI. Activate this environment, or use the full name."
        detail = f"{launcher} starts 2 ranks that see each other"
        return Diagnosis("launcher", "ok", detail, remedy if foreign else signal_hazard("mpirun"))
    if works:
        remedy = "It belongs to another MPI than the library. Put the library's own mpiexec first on the PATH."
        return Diagnosis("launcher", "broken", f"{launcher} starts lone processes", remedy)
    remedy = "Mend what it reports. Open MPI refuses root and more ranks than cores; a foreign launcher aborts."
    return Diagnosis("launcher", "broken", f"{launcher} -n 2 fails: {text}", remedy)


def _check_hdf5(can_launch: bool) -> Diagnosis:
    versions = f"h5py {h5py.__version__}, HDF5 {h5py.version.hdf5_version}"
    if not has_mpio():
        return Diagnosis("parallel HDF5", "absent", f"{versions}, without MPI: one process writes the file", _BUILD)
    if not can_launch:
        return Diagnosis("parallel HDF5", "ok", f"{versions}, built with MPI; not tried without a launcher")
    works, text = _attempt(str(_mpiexec()), "-n", "1", sys.executable, "-c", _MPIO_PROBE)
    if works:
        return Diagnosis("parallel HDF5", "ok", f"{versions}, and the mpio driver works")
    remedy = f"h5py and mpi4py must use one MPI. {_BUILD}"
    return Diagnosis("parallel HDF5", "broken", f"{versions}; mpio fails: {text}", remedy)


def _check_cache() -> Diagnosis:
    with warnings.catch_warnings(action="ignore"):
        folder, root = cache.folder(), cache.requested_root()
    if folder.parent != root:
        remedy = "Set PARSPM_CACHE to a private folder."
        return Diagnosis("cache", "broken", f"{root} is not writable, or not private", remedy)
    size = sum(path.stat().st_size for path in root.rglob("*") if path.is_file())
    functions = len(list(folder.glob("*.ready")))
    return Diagnosis("cache", "ok", f"{root}: {functions} functions, {size / 2**20:.1f} MB; safe to delete")


def _check_locks() -> Diagnosis:
    with contextlib.suppress(OSError), tempfile.TemporaryFile(dir=".") as trial:  # the folder may be read-only
        try:
            fcntl.flock(trial, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            remedy = "parspm needs none. For h5py, xarray and ncdump, set HDF5_USE_FILE_LOCKING=FALSE."
            return Diagnosis("file locks", "absent", f"in this folder: {error}", remedy)
    return Diagnosis("file locks", "ok", "none is refused in this folder, and parspm needs none")
