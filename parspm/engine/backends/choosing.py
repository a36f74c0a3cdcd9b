"""Choose the back end from how the process was started."""

import importlib
import os
import sys
import warnings
from typing import Any

from parspm.engine.backends.processes import Processes
from parspm.engine.backends.serial import Backend
from parspm.engine.launchers import Launch, how_to_get_mpi, launched, library_name
from parspm.engine.machine import BACKENDS, allowed_cores
from parspm.errors import InputError, excerpt, suggestion

_MOST_WORKERS = 4096  # more than one machine has cores, so a larger number is a slip


class _NoMpiLibrary(InputError):
    """mpi4py finds no MPI library to load."""


def choose_backend(name: str, workers: int | None) -> Backend:
    """Return the back end to use. "auto" imports MPI only under a launcher, or if the caller has imported it."""
    backend = None
    if name == "mpi":
        backend = _start_mpi_backend(launched(), insisted=True)
    elif name == "auto":
        backend = _mpi_backend_if_launched()
    if name not in BACKENDS:
        raise InputError(f"unknown back end {excerpt(name)}.{suggestion(str(name), BACKENDS)}")
    if workers is not None and not (hasattr(workers, "__index__") and 1 <= workers <= _MOST_WORKERS):
        raise InputError(f"workers must be a whole number from 1 to {_MOST_WORKERS}, not {excerpt(workers)}")
    workers = workers or allowed_cores()
    if backend or name == "serial" or (name == "auto" and workers == 1):
        return backend or Backend()
    return Processes(int(workers))


def _mpi_backend_if_launched() -> Backend | None:
    launch, mpi = launched(), sys.modules.get("mpi4py.MPI")
    if launch.size > 1 or (mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1):
        return _start_mpi_backend(launch, insisted=False)
    if launch.is_exact:
        return None
    # The first process on its node, of a launcher that tells no total. Only MPI knows whether there are others.
    try:
        backend = _start_mpi_backend(launch, insisted=False)
    except _NoMpiLibrary:
        return None
    return backend if backend.size > 1 else None


def _start_mpi_backend(launch: Launch, insisted: bool) -> Backend:
    """Initialise MPI, and refuse a launcher that does not match it. `insisted` says that the user asked for MPI."""
    started = str(launch.size) if launch.is_exact else f"at least {launch.size}"
    mpi = _load_mpi(started)
    library = library_name(mpi.Get_library_version())
    mismatch = (
        f"the launcher does not match the library that mpi4py loaded ({library}). Use that library's own mpiexec, "
        "or srun with the right --mpi; `parspm doctor` shows both."
    )
    if not mpi.Is_initialized():
        # MPICH would abort in MPI_Init, with no word of the cause.
        if "OMPI_COMM_WORLD_SIZE" in os.environ and "MPICH" in library and not insisted:
            raise InputError(f"started by Open MPI: {mismatch} To try it all the same, pass --backend mpi.")
        with warnings.catch_warnings(action="ignore"):  # each rank would warn of the mismatch that is refused below
            mpi.Init_thread()
    seen = mpi.COMM_WORLD.size
    if seen < launch.size or (launch.is_exact and 1 < launch.size < seen):
        raise InputError(
            f"the launcher started {started} processes, but MPI sees {seen}: {mismatch} "
            "For a lone process inside a job step, pass --backend processes."
        )
    from parspm.engine.backends.ranks import Ranks

    return Ranks()


def _load_mpi(processes: str) -> Any:
    """Import and return mpi4py's MPI module, without initialising MPI."""
    try:
        import mpi4py

        mpi4py.rc(initialize=False, finalize=True)
        return importlib.import_module("mpi4py.MPI")
    except (ImportError, RuntimeError) as error:
        raise _NoMpiLibrary(
            f"started as {processes} MPI process(es), but mpi4py cannot load an MPI library "
            f"({str(error).splitlines()[0]}). {how_to_get_mpi()}"
        ) from None
