"""Parameter sweeps for structured population models, on MPI ranks or local processes."""

import importlib
from typing import TYPE_CHECKING, Any

from parspm.errors import InputError, ParspmError, Stopped, TaskError
from parspm.version import VERSION as __version__

if TYPE_CHECKING:
    from parspm.analysis.results import Results, load
    from parspm.api import Model, Solution, solve
    from parspm.engine.estimate import Estimate, check
    from parspm.engine.runner import run
    from parspm.engine.slurm.commands import cancel, status
    from parspm.engine.slurm.submitting import Submission, submit
    from parspm.measures import Density, JointMeasure, Measure, flat, paper, rho, w1
    from parspm.report.plotting import plot

__all__ = [
    "Density",
    "Estimate",
    "InputError",
    "JointMeasure",
    "Measure",
    "Model",
    "ParspmError",
    "Results",
    "Solution",
    "Stopped",
    "Submission",
    "TaskError",
    "__version__",
    "cancel",
    "check",
    "flat",
    "load",
    "paper",
    "plot",
    "rho",
    "run",
    "solve",
    "status",
    "submit",
    "w1",
]

# Imported on first use, so that `parspm --help` need not wait for NumPy and LLVM.
_PUBLIC_NAMES_BY_MODULE = {
    "engine.estimate": ("Estimate", "check"),
    "engine.runner": ("run",),
    "engine.slurm.commands": ("cancel", "status"),
    "engine.slurm.submitting": ("Submission", "submit"),
    "measures": ("Density", "JointMeasure", "Measure", "flat", "paper", "rho", "w1"),
    "report.plotting": ("plot",),
    "analysis.results": ("Results", "load"),
    "api": ("Model", "Solution", "solve"),
}


def __getattr__(name: str) -> Any:
    for home, names in _PUBLIC_NAMES_BY_MODULE.items():
        if name in names or name == home == "measures":  # `parspm.measures` is itself public
            module = importlib.import_module(f"{__name__}.{home}")
            return module if name == home else getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "measures"]
