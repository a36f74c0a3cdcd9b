"""Choose the back end from how the process was started."""

import importlib
import os
import sys
import warnings
from typing import Any

from parspm.engine.backends.processes import Processes
from parspm.engine.backends.serial import Backend
from parspm.engine.machine import BACKENDS, allowed_cores, launched, library_name
from parspm.errors import InputError, excerpt, suggestion

_MOST_WORKERS = 4096


def choose_backend(name: str, workers: int | None) -> Backend:
    """MPI is imported only under a launcher, or if the caller has imported it."""
    mpi = sys.modules.get("mpi4py.MPI")
    in_world = mpi and mpi.Is_initialized() and not mpi.Is_finalized() and mpi.COMM_WORLD.size > 1
    backend = _ranks(name == "mpi") if name == "mpi" or (name == "auto" and (launched()[1] > 1 or in_world)) else None
    if name not in BACKENDS:
        raise InputError(f"unknown back end {excerpt(name)}.{suggestion(str(name), BACKENDS)}")
    if workers is not None and not (hasattr(workers, "__index__") and 1 <= workers <= _MOST_WORKERS):
        raise InputError(f"workers must be a whole number from 1 to {_MOST_WORKERS}, not {excerpt(workers)}")
    workers = workers or allowed_cores()
    if backend or name == "serial" or (name == "auto" and workers == 1):
        return backend or Backend()
    return Processes(int(workers))


def _ranks(insisted: bool) -> Backend:
    expected = launched()[1]
    mpi = _load_mpi(expected)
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
    if expected > 1 and mpi.COMM_WORLD.size != expected:
        raise InputError(
            f"the launcher started {expected} processes, but MPI sees {mpi.COMM_WORLD.size}: {mismatch} "
            "For a lone process inside a job step, pass --backend processes."
        )
    from parspm.engine.backends.ranks import Ranks

    return Ranks()


def _load_mpi(processes: int) -> Any:
    """mpi4py's module. If this is its first import, MPI is not yet initialised."""
    try:
        import mpi4py

        mpi4py.rc(initialize=False, finalize=True)
        return importlib.import_module("mpi4py.MPI")
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"started as {processes} MPI process(es), but mpi4py cannot load an MPI library "
            f"({str(error).splitlines()[0]}). Load your cluster's MPI module, or install parspm's 'mpich' extra."
        ) from None
