"""A whole job, checked."""

import functools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.errors import InputError, suggestion
from parspm.model import formula
from parspm.model.equation import Equation, Interval, digest_of, expressions_in
from parspm.model.expression import Expr
from parspm.model.reading import read_equation
from parspm.model.scope import Scope, Uses
from parspm.model.section import Section
from parspm.solver.schemes.sampling import series_columns
from parspm.solver.settings import Settings, read_settings
from parspm.study import stationary
from parspm.study.axes import LEVEL, MOST_TASKS, SAMPLE, Axis, read_sweep, read_values, task_count
from parspm.study.ensemble import read_ensemble
from parspm.study.ladder import Comparison, read_ladder, related_columns
from parspm.study.outcome import GROUPS, Layout
from parspm.study.refinement import Refinement, read_refinement
from parspm.study.source import JobSource, assign

_SECTIONS = ("parameters", "model", "solver", "sweep", "ensemble", "ladder", "stationary", "output", "limits", "slurm")
# Names that the table or the result file has for its own use.
_TAKEN = ("status", "message", "task", "axes", "ledger", "stationary_peaks", "offsets", "bound", "entry")
_MOST_SNAPSHOTS = 10_000


@dataclass(frozen=True)
class Count:
    """∫ weight dμ between two limits, over the density read-out of the final state of some species."""

    name: str
    weight: Expr
    between: Interval
    species: tuple[int, ...]


@dataclass(frozen=True)
class Output:
    times: tuple[float, ...]
    samples: int
    counts: tuple[Count, ...]


@dataclass(frozen=True)
class Limits:
    """For each task: its most `seconds` and bytes of `memory`, and the seconds between checkpoints."""

    seconds: float
    memory: float
    checkpoint: float


@dataclass(frozen=True, eq=False)
class Job:
    """`solver` is the table before swept settings are put in. `ensemble` is the sampling method, if any."""

    source: JobSource
    equation: Equation
    solver: Section
    axes: tuple[Axis, ...]
    ensemble: str
    ladder: Comparison | None
    stationary: stationary.Stationary | None
    refinement: Refinement | None
    output: Output
    limits: Limits
    slurm: Section

    def settings(self, swept: Mapping[str, Any]) -> Settings:
        """The settings of a task with these values of the `solver.` columns and the ladder's level."""
        document = {"solver": {key: dict(v) if isinstance(v, dict) else v for key, v in self.solver.table.items()}}
        for key, value in swept.items():
            if key != LEVEL:
                assign(document, key, value)
        section = Section(document["solver"], "solver", self.solver.files)
        settings = read_settings(section, self.equation)
        if not self.ladder:
            return settings
        if settings.tolerance and swept.get(LEVEL):
            raise section.error("tolerance", "a ladder sets its own resolution. Remove one, as with --set ladder=")
        with self.solver.at(""):
            return settings.refined(2 ** int(swept.get(LEVEL, 0)))

    @functools.cached_property
    def refines_itself(self) -> bool:
        return "tolerance" in self.solver or any("solver.tolerance" in axis.columns for axis in self.axes)

    @functools.cached_property
    def results(self) -> list[str]:
        """The scalar results that converge with the resolution."""
        series = series_columns(self.equation)
        return [*series[1:4], "growth_rate", *series[4:], *(count.name for count in self.output.counts)]

    @functools.cached_property
    def layout(self) -> Layout:
        scalars = ["dt", "t", *self.results]
        if self.refines_itself:
            scalars += [*(f"{name}_error" for name in self.results), "converged", "particles"]
        scalars += ["error"] * bool(self.ladder and self.ladder.exact) + list(stationary.COLUMNS) * bool(
            self.stationary
        )
        integers = ["converged", "particles"] * self.refines_itself + ["state", "peaks"] * bool(self.stationary)
        ladder = self.ladder and {
            "metric": self.ladder.metric,
            "density": self.ladder.as_density,
            "results": self.results,
        }
        names = [species.name for species in self.equation.species]
        return Layout(scalars, integers, series_columns(self.equation), names, list(self.output.times), ladder or None)

    @functools.cached_property
    def identity(self) -> str:
        """A hash of all that tasks share and that their outcomes depend on."""
        ladder = self.ladder if self.ladder and self.ladder.exact else None
        shared = sorted(self.equation.parameters), self.layout.scalars, self.output, ladder, self.stationary
        return digest_of((self.equation.digest, shared))


def read_again(source: JobSource, identity: str) -> Job:
    """The job in another process, where it must still be the same."""
    job = read_job(source)
    if job.identity != identity:
        raise InputError(
            f"{source.label}: a Python function of the model sees other values in a worker than here, as when a "
            "module's attribute or a helper's global has been changed. Make the value a parameter."
        )
    return job


def read_job(source: JobSource, model: tuple[Equation, Scope] | None = None) -> Job:
    """`model` saves reading the equation again, if the caller has it."""
    try:
        return _read_job(source, model)
    except InputError as error:
        raise InputError(f"{source.label}: {error}") from None


def _read_job(source: JobSource, model: tuple[Equation, Scope] | None) -> Job:
    root = Section(source.document(), "", source.files).allow(*_SECTIONS)
    equation, scope = model or read_equation(root)
    axes, method, ladder = read_sweep(root.section("sweep"), equation.parameters), "", None
    if "ensemble" in root:
        axis, method = read_ensemble(root.section("ensemble"), equation.parameters)
        axes.append(axis)
    if "ladder" in root:
        levels, ladder = read_ladder(root.section("ladder"), equation, scope)
        axes.append(Axis(LEVEL, {LEVEL: np.arange(levels)}))
    if task_count(axes) > MOST_TASKS:
        raise InputError(f"the study has {task_count(axes):,} tasks; the limit is {MOST_TASKS:,}")
    watching, limits = root.section("stationary"), root.section("limits").allow("seconds", "memory", "checkpoint")
    job = Job(
        source=source,
        equation=equation,
        solver=root.section("solver"),
        axes=tuple(axes),
        ensemble=method,
        ladder=ladder,
        stationary=stationary.read_stationary(watching, ladder is not None) if "stationary" in root else None,
        refinement=read_refinement(watching.section("refine"), axes) if "refine" in watching else None,
        output=_read_output(root.section("output"), equation, scope),
        limits=Limits(
            limits.number("seconds", math.inf, positive=True),
            limits.number("memory", math.inf, positive=True) * 2**20,
            limits.number("checkpoint", 120.0, positive=True),
        ),
        slurm=root.section("slurm"),
    )
    _check_names(job)
    _check_new_parameters(job)
    _check_fixed_columns(job)
    return job


def _read_output(section: Section, equation: Equation, scope: Scope) -> Output:
    section.allow("times", "samples", "counts")
    times: Sequence[float] = []
    if "times" in section and not (isinstance(section.get("times"), list) and not section.get("times")):
        times = np.unique(read_values("", section, "times")).tolist()
    if times and (times[0] < 0 or len(times) > _MOST_SNAPSHOTS):
        raise section.error("times", f"expected up to {_MOST_SNAPSHOTS:,} times, none of them negative")
    counts, listed, species = [], section.section("counts"), [s.name for s in equation.species]
    for name in listed:
        if not formula.is_name(name):
            raise listed.error(name, "a name has letters, digits and '_', and starts with no digit")
        entry = listed.section(name).allow("weight", "between", *["species"] * bool(species[0]))
        chosen = (
            (species.index(entry.choice("species", species)),) if "species" in entry else tuple(range(len(species)))
        )
        counts.append(
            Count(
                name,
                scope.read(entry, "weight", Uses.X | Uses.TIME, 1),
                scope.interval(entry, "between", Uses.TIME),
                chosen,
            )
        )
    return Output(tuple(times), section.integer("samples", 200, most=10**7), tuple(counts))


def _check_names(job: Job) -> None:
    varied = [name for axis in job.axes for name in axis.columns]
    related = [
        name for name in related_columns(job.layout) if name != "error" or not job.ladder or not job.ladder.exact
    ]
    groups = [group for group in GROUPS if group != "peaks"]
    names = Counter([*_TAKEN, *groups, *[SAMPLE] * bool(job.ensemble), *varied, *job.layout.scalars, *related])
    for name, uses in names.items():
        if varied.count(name) > 1 and name != LEVEL:
            raise InputError(f"{name!r} is varied twice. Keep it in one place, in [sweep] or in [ensemble].")
        if uses > 1:
            raise InputError(f"the name {name!r} is taken by a part of the results. Choose another, such as my_{name}.")


def _check_fixed_columns(job: Job) -> None:
    """An override of something that the job itself varies would otherwise change nothing."""
    fixed = {formula.canonical(name): value for name, value in job.source.fixed_values().items()}
    if "solver.reconstruct.every" in fixed or "solver.reconstruct.interval" in fixed:  # each replaces the other
        fixed = dict.fromkeys(("solver.reconstruct.every", "solver.reconstruct.interval")) | fixed
    for axis in job.axes[: -1 if job.ladder else None]:
        table = "ensemble" if job.ensemble and axis.name == SAMPLE else "sweep"
        for name, values in axis.columns.items():
            key = formula.canonical(name)
            if key in fixed and not job.source.overrides_study(table, name) and values[:2].tolist() != [fixed[key]]:
                raise InputError(f"[{table}] varies {name}, so the override would change nothing. Set it there.")


def _check_new_parameters(job: Job) -> None:
    """An override that misspells a parameter would otherwise add one and change nothing."""
    if not job.source.overrides:
        return
    known, equation = job.source.original.get("parameters", {}), job.equation
    parts = (
        equation.species,
        list(equation.observables.values()),
        list(equation.environment.values()),
        job.output,
        job.ladder,
    )
    used = equation.needs(*expressions_in(parts)) | {name for axis in job.axes for name in axis.columns}
    for key in job.source.overrides:
        name = key.removeprefix("parameters.")
        if name != key and name in equation.parameters and name not in known and name not in used:
            raise InputError(f"{key}: the model has no parameter {name!r}.{suggestion(name, known)}")
