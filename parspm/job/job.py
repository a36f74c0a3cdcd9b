"""Hold a whole job, once it has been read and checked."""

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
    """Holds the most `seconds` and bytes of `memory` for one task, and the seconds between its checkpoints."""

    seconds: float
    memory: float
    checkpoint: float


@dataclass(frozen=True, eq=False)
class Job:
    """Holds a checked job. `axes` are the sweep's, the ensemble's, then the studies'.

    `studies` are the questions that it asks (`job.study`), each of which solves a task by calling those before it.
    """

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
        """Return whether any study needs a simulation in time."""
        return not all(study.stands_alone for study in self.studies)

    @functools.cached_property
    def study_columns(self) -> list[str]:
        """Return the columns of the studies' own axes, such as a ladder's level."""
        return [name for study in self.studies for axis in study.axes for name in axis.columns]

    def settings(self, point: Mapping[str, Any]) -> Settings:
        """Return the settings of a task with these values of the `solver.` columns and of the studies' axes.

        If the job does not simulate, they take no step and do not enter the hash that identifies a task.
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
        all_species = self.equation.species
        is_named = any(state.suffix for species in all_species for state in species.states)
        states = [[state.name for state in species.states] for species in all_species] if is_named else ()
        layout = Layout(species=[species.name for species in all_species], states=states)
        for study in self.studies:
            layout = study.declare(layout)
        return layout

    @functools.cached_property
    def written(self) -> dict[str, Any]:
        """Return all that the tasks share and that their outcomes depend on, as the user wrote it."""
        form = {"naming": NAMING, "parameters": sorted(self.equation.parameters), **self.root.section("model").noted()}
        for study in self.studies:
            form |= study.written()
        return form

    @functools.cached_property
    def identity(self) -> str:
        return digest_of_form(self.written)

    @functools.cached_property
    def solve(self) -> Solve:
        """Return the function that solves one task through all the studies. It raises TaskError or InputError."""
        solve: Solve = _no_inner_study
        for study in self.studies:
            solve = functools.partial(study.solve, inner=solve)
        return solve


def _no_inner_study(_: Attempt) -> Outcome:
    raise TaskError("the job has no study that solves a task by itself")
