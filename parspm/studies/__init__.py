"""The questions that a job can ask. Each is one module here with a `STUDY`, and one line below."""

import importlib
from collections.abc import Sequence
from typing import Any

from parspm.errors import InputError
from parspm.job.axes import SAMPLE, Axis, axis_named
from parspm.job.document import JobSource
from parspm.job.job import Job
from parspm.job.reading import read_job_with
from parspm.job.study import Context, Study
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


def _study_in(name: str) -> Any:
    return importlib.import_module(f"{__name__}.{name}").STUDY


class _DeferredEquilibria(Study):
    """Stands in until a job asks for the study, whose imports take longer than all the others."""

    section, stands_alone = "equilibria", True

    def __new__(cls, context: Context) -> Any:
        return _study_in(cls.section)(context)


STUDIES: list[Any] = [_DeferredEquilibria if name == "equilibria" else _study_in(name) for name in _MODULES]


def read_job(source: JobSource, model: tuple[Equation, Scope] | None = None, samples: Axis | None = None) -> Job:
    return read_job_with(STUDIES, source, model, samples)


def tasks_again(source: JobSource, identity: str, axes: Sequence[Axis]) -> Tasks:
    """The tasks in another process, where the job must still be the same. No sample is drawn again."""
    job = read_job(source, samples=axis_named(axes, SAMPLE))
    if job.identity != identity:
        raise InputError(
            f"{source.label}: a Python function of the model sees other values in a worker than here, as when a "
            "module's attribute or a helper's global has been changed. Make the value a parameter."
        )
    return Tasks(job, axes)
