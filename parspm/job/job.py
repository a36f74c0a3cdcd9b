"""A whole job, checked."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from parspm.errors import TaskError
from parspm.inputs.section import Section
from parspm.job.axes import Axis
from parspm.job.document import JobSource, assign
from parspm.job.ensemble import Ensemble
from parspm.job.layout import Layout
from parspm.job.naming import NAMING, digest_of_form
from parspm.job.outcome import Outcome
from parspm.job.study import Attempt, Solve, Study
from parspm.model.equation import Equation
from parspm.solver.reading import read_settings
from parspm.solver.settings import Settings


@dataclass(frozen=True)
class Limits:
    """For each task: its most `seconds` and bytes of `memory`, and the seconds between checkpoints."""

    seconds: float
    memory: float
    checkpoint: float


@dataclass(frozen=True, eq=False)
class Job:
    """`axes` are the sweep's, the ensemble's and then the studies'. Each study solves with those before it."""

    source: JobSource
    root: Section
    equation: Equation
    axes: tuple[Axis, ...]
    ensemble: Ensemble | None
    studies: tuple[Study, ...]
    limits: Limits

    @property
    def slurm(self) -> Section:
        return self.root.section("slurm")

    @functools.cached_property
    def simulates(self) -> bool:
        return not all(study.stands_alone for study in self.studies)

    @functools.cached_property
    def study_columns(self) -> list[str]:
        """The columns of the studies' own axes."""
        return [name for study in self.studies for axis in study.axes for name in axis.columns]

    def settings(self, point: Mapping[str, Any]) -> Settings:
        """The settings of a task with these values of the `solver.` columns and of the studies' axes.

        Those of a job that does not simulate take no step, and are no part of a task's name.
        """
        table = self.root.section("solver").table if self.simulates else {"t_end": 0}
        document = {"solver": {key: dict(value) if isinstance(value, dict) else value for key, value in table.items()}}
        for key, value in point.items():
            if key not in self.study_columns:
                assign(document, key, value)
        settings = read_settings(Section(document["solver"], "solver", self.root.files), self.equation, self.simulates)
        for study in self.studies:
            settings = study.adjusted(settings, point)
        return settings

    @functools.cached_property
    def layout(self) -> Layout:
        everyone = self.equation.species
        is_named = any(state.suffix for species in everyone for state in species.states)
        states = [[state.name for state in species.states] for species in everyone] if is_named else ()
        layout = Layout(species=[species.name for species in everyone], states=states)
        for study in self.studies:
            layout = study.declare(layout)
        return layout

    @functools.cached_property
    def written(self) -> dict[str, Any]:
        """All that tasks share and that their outcomes depend on, as the user wrote it."""
        form = {"naming": NAMING, "parameters": sorted(self.equation.parameters), **self.root.section("model").noted()}
        for study in self.studies:
            form |= study.written()
        return form

    @functools.cached_property
    def identity(self) -> str:
        return digest_of_form(self.written)

    @functools.cached_property
    def solve(self) -> Solve:
        """Solves one task. Raises TaskError or InputError."""
        solve: Solve = _nothing_inside
        for study in self.studies:
            solve = functools.partial(study.solve, inner=solve)
        return solve


def _nothing_inside(_: Attempt) -> Outcome:
    raise TaskError("the job has no study that solves a task by itself")
