"""Read a job, and check its parts against one another."""

import dataclasses
import math
from collections import Counter
from collections.abc import Sequence

from parspm.errors import InputError, input_errors_in, suggestion
from parspm.inputs.section import Section
from parspm.inputs.text import canonical
from parspm.job.axes import MOST_TASKS, SAMPLE, Axis, read_sweep, task_count
from parspm.job.document import JobSource
from parspm.job.ensemble import read_ensemble
from parspm.job.job import Job, Limits
from parspm.job.labels import LABEL_SECTIONS, check_labels
from parspm.job.study import Context, Study
from parspm.model.equation import Equation
from parspm.model.reading import read_equation
from parspm.model.scope import Scope
from parspm.model.terms import expressions_in

_SECTIONS = ("parameters", "model", "solver", "sweep", "ensemble", "limits", "slurm", *LABEL_SECTIONS)
# Names that the table or the result file has for its own use.
_RESERVED_NAMES = ("status", "message", "task", "axes", "ledger", "offsets", "bound", "entry")
_CHECKPOINT_SECONDS = 120.0  # by default a crash loses at most this much, and saving takes a negligible share


def read_job_with(
    studies: Sequence[type[Study]], source: JobSource, model: tuple[Equation, Scope] | None, samples: Axis | None
) -> Job:
    """Read a job that may use these studies. A given `model` or `samples` is not read or drawn again."""
    with input_errors_in(source.label):
        root = Section(source.document(), "", source.files).allow(*_SECTIONS, *(study.section for study in studies))
        equation, scope = model or read_equation(root)
        axes, ensemble = read_sweep(root.section("sweep"), equation.parameters), None
        if "ensemble" in root:
            ensemble = read_ensemble(root.section("ensemble"), equation.parameters, samples)
            axes.append(ensemble.axis)
        context = Context(root, equation, scope, tuple(axes), _simulates(studies, root, axes))
        if context.sets("t_start"):
            equation, scope = read_equation(root, has_start=True)
            context = dataclasses.replace(context, equation=equation, scope=scope)
        possible = [study for study in studies if context.simulates or study.stands_alone]
        asked = tuple(study(context) for study in possible if study.is_asked(context))
        axes += [axis for study in asked for axis in study.axes]
        if task_count(axes) > MOST_TASKS:
            raise InputError(f"the study has {task_count(axes):,} tasks; the limit is {MOST_TASKS:,}")
        job = Job(source, root, equation, tuple(axes), ensemble, asked, _read_limits(root.section("limits")))
        _check_names(job, context.axes)
        check_labels(job)
        _check_new_parameters(job)
        _check_fixed_columns(job, context.axes)
    return job


def _simulates(studies: Sequence[type[Study]], root: Section, axes: Sequence[Axis]) -> bool:
    """Return whether the job needs a simulation: it does unless it asks only for studies that solve without one."""
    named = [study for study in studies if study.section in root]
    varies_solver = any(name.startswith("solver.") for axis in axes for name in axis.columns)
    return "solver" in root or varies_solver or not named or not all(study.stands_alone for study in named)


def _read_limits(section: Section) -> Limits:
    section.allow("seconds", "memory", "checkpoint")
    return Limits(
        seconds=section.number("seconds", math.inf, positive=True),
        memory=section.number("memory", math.inf, positive=True) * 2**20,
        checkpoint=section.number("checkpoint", _CHECKPOINT_SECONDS, positive=True),
    )


def _check_names(job: Job, axes: Sequence[Axis]) -> None:
    """Refuse a parameter that is varied twice, and a name that two parts of the results would share."""
    varied, layout = [name for axis in axes for name in axis.columns], job.layout
    names = Counter(
        [*_RESERVED_NAMES, *(table.group for table in layout.tables), *varied, *job.study_columns, *layout.scalars]
    )
    names.update(layout.compared)
    if job.ensemble:
        names[SAMPLE] += 1
    for name, uses in names.items():
        if varied.count(name) > 1:
            raise InputError(f"{name!r} is varied twice. Keep it in one place, in [sweep] or in [ensemble].")
        if uses > 1:
            raise InputError(f"the name {name!r} is taken by a part of the results. Choose another, such as my_{name}.")


def _check_fixed_columns(job: Job, axes: Sequence[Axis]) -> None:
    """Refuse an override of something that the job itself varies, since it would change nothing."""
    fixed = {canonical(name): value for name, value in job.source.fixed_values().items()}
    if "solver.reconstruct.every" in fixed or "solver.reconstruct.interval" in fixed:  # each replaces the other
        fixed = dict.fromkeys(("solver.reconstruct.every", "solver.reconstruct.interval")) | fixed
    for axis in axes:
        table = "ensemble" if job.ensemble and axis.name == SAMPLE else "sweep"
        for name, values in axis.columns.items():
            key = canonical(name)
            if key in fixed and not job.source.overrides_variation(table, name) and values[:2].tolist() != [fixed[key]]:
                raise InputError(f"[{table}] varies {name}, so the override would change nothing. Set it there.")


def _check_new_parameters(job: Job) -> None:
    """Refuse an override that adds a parameter which nothing uses, since it is probably misspelt."""
    if not job.source.overrides:
        return
    known, equation = job.source.original.get("parameters", {}), job.equation
    parts = (
        equation.species,
        equation.pulses,
        list(equation.observables.values()),
        list(equation.environment.values()),
        [study.formulas for study in job.studies],
    )
    used = equation.needs(*expressions_in(parts)) | {name for axis in job.axes for name in axis.columns}
    for key in job.source.overrides:
        name = key.removeprefix("parameters.")
        if name != key and name in equation.parameters and name not in known and name not in used:
            raise InputError(f"{key}: the model has no parameter {name!r}.{suggestion(name, known)}")
