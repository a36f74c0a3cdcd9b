"""The questions that a job can ask. Each is a module here that defines `STUDY`, and is listed in `_MODULES`."""

import importlib
from collections.abc import Sequence

from parspm.errors import InputError
from parspm.job.axes import SAMPLE, Axis, axis_named
from parspm.job.document import JobSource
from parspm.job.job import Job
from parspm.job.reading import read_job_with
from parspm.job.study import Study
from parspm.job.tasks import Tasks
from parspm.model.equation import Equation
from parspm.model.scope import Scope

# Each solves a task with the help of those above it, and its columns follow theirs.
_MODULES = (
    "simulate",
    "tolerance",
    "ladder",
    "stationary",
    "equilibria",
    "clock",
)
STUDIES: list[type[Study]] = [importlib.import_module(f"{__name__}.{name}").STUDY for name in _MODULES]


def read_job(source: JobSource, model: tuple[Equation, Scope] | None = None, samples: Axis | None = None) -> Job:
    return read_job_with(STUDIES, source, model, samples)


def tasks_again(source: JobSource, identity: str, axes: Sequence[Axis]) -> Tasks:
    """Read the tasks again in another process, where the job must still be the same. No sample is drawn again."""
    job = read_job(source, samples=axis_named(axes, SAMPLE))
    if job.identity != identity:
        raise InputError(
            f"{source.label}: a Python function of the model sees other values in a worker than here, as when a "
            "module's attribute or a helper's global has been changed. Make the value a parameter."
        )
    return Tasks(job, axes)
