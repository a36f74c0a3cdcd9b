"""Runs of one task at chosen resolutions, each made once, and remembered across checkpoints."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parspm.arrays import Floats
from parspm.job.outcome import Outcome
from parspm.job.study import Attempt, Solve
from parspm.model.equation import Equation
from parspm.solver.meshing import on_mesh, plan_mesh, saved_steps
from parspm.solver.settings import Settings
from parspm.solver.supervision import State
from parspm.studies.simulate.output import Count
from parspm.studies.tolerance.scales import Scales


class Resolution(NamedTuple):
    """Into how many parts the mesh's steps and first cells are split, and the counts of `Settings`."""

    steps: int
    particles: int
    cells: int
    points: int
    cohorts: int

    def times(self, factor: int, *names: str) -> "Resolution":
        return self._replace(**{name: factor * getattr(self, name) for name in names})


@dataclass(frozen=True)
class Trial:
    """The results of one run, with their scales. `excess` is its worst rate × step."""

    values: Floats
    scales: Floats
    effort: float
    excess: float

    def packed(self) -> Floats:
        return np.concatenate([[self.effort, self.excess], self.values, self.scales])

    @classmethod
    def unpacked(cls, row: Floats) -> "Trial":
        values, scales = np.split(row[2:], 2)
        return cls(values, scales, effort=float(row[0]), excess=float(row[1]))


class Trials:
    """A resumed task retraces its refinement from the saved trials, up to the one that it was in."""

    def __init__(
        self, equation: Equation, attempt: Attempt, inner: Solve, names: Sequence[str], counts: Sequence[Count]
    ) -> None:
        self._attempt, self._inner, self._names, self._counts = attempt, inner, names, counts
        # The trials of release 0.1.0 had steps that no one had checked against the rates.
        self._saved = saved = {} if "trials" in (attempt.saved or {}) else attempt.saved or {}
        self._memory = {name: value for name, value in saved.items() if name.startswith("memory ")}
        self.mesh = plan_mesh(
            equation, attempt.parameters, attempt.settings, attempt.supervisor, saved, attempt.progress
        )
        self._steps = saved_steps(self.mesh)
        self._last: tuple[str, Outcome] | None = None

    def settings(self, size: Resolution) -> Settings:
        settings = on_mesh(self._attempt.settings, self.mesh, size.steps, size.particles)
        return dataclasses.replace(settings, cells=size.cells, points=size.points, cohorts=size.cohorts)

    def _name(self, size: Resolution) -> str:
        return " ".join(map(str, [*size, sum(len(edges) for edges in self.mesh.edges if edges is not None)]))

    def outcome(self, size: Resolution, watched: bool = True) -> Outcome:
        """Only a run that is `watched` has the trackers of the other studies, and so can be the task's result."""
        name, attempt = f"{self._name(size)} {watched}", self._attempt
        if self._last and self._last[0] == name:
            return self._last[1]

        def progress() -> State:
            return attempt.progress() | self._steps | self._memory | {"running": np.array(name)}

        trackers = [*(attempt.trackers if watched else ()), lambda *_: Scales(self._counts)]
        saved = self._saved if str(self._saved.get("running")) == name else None
        outcome = self._inner(
            Attempt(attempt.parameters, self.settings(size), attempt.supervisor, saved, progress, trackers)
        )
        if watched:
            self._last = name, outcome
        return outcome

    def remembered(self, name: str, size: Resolution, compute: Callable[[], Floats]) -> Floats:
        key = f"memory {name} {self._name(size)}"
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]

    def __call__(self, size: Resolution, watched: bool = False) -> Trial:
        def run() -> Floats:
            outcome = self.outcome(size, watched)
            values = np.array([outcome.values[name] for name in self._names])
            scales = np.fmax(np.abs(values), [outcome.values[f"scale {name}"] for name in self._names])
            return Trial(values, scales, outcome.effort, outcome.values["step excess"]).packed()

        return Trial.unpacked(self.remembered("trial", size, run))
