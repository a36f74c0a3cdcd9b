"""Run one task at chosen resolutions. Each run, or trial, is made once, and remembered across checkpoints.

The mesh holds the coarsest steps and first cells. Effort is work, in steps of one particle.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parspm.arrays import Floats
from parspm.job.outcome import Outcome
from parspm.job.study import Attempt, Solve
from parspm.model.equation import Equation
from parspm.model.terms import expressions_in
from parspm.solver.planning.meshing import on_mesh, plan_mesh, saved_steps
from parspm.solver.running.supervision import State
from parspm.solver.settings import Mesh, Settings
from parspm.studies.simulate.output import Output
from parspm.studies.tolerance.constants import COUNTS, LEVELS, PROLONGING
from parspm.studies.tolerance.diagnostics import Diagnostics, DiagnosticsTracker
from parspm.studies.tolerance.prolonging import prolonged


class Resolution(NamedTuple):
    """`steps` and `particles` split the mesh's steps and first cells. The next three are as in `Settings`.

    A task that settles is run for `span` times as long as that takes. It keeps all its cohorts unless thinning pays,
    or it `is_thinned` to measure the error of that. Checkpoints name each run by these fields, in this order.
    """

    steps: int
    particles: int
    cells: int
    points: int
    cohorts: int
    span: int = 2
    is_thinned: bool = False

    def times(self, factor: int, *names: str) -> "Resolution":
        return self._replace(**{name: factor * getattr(self, name) for name in names})


@dataclass(frozen=True)
class Trial:
    """Holds the results of one run, its effort and its `Diagnostics`, with one entry of each array for each result."""

    values: Floats
    scales: Floats
    remaining_drift: Floats
    effort: float
    unresolved_steps: float
    kinks: float

    def relative(self, errors: Floats) -> Floats:
        """Divide each error by its result's scale."""
        with np.errstate(all="ignore"):
            ratios = errors / self.scales
        return np.where((errors == 0) | np.isinf(self.scales), 0, np.where(np.isnan(ratios), math.inf, ratios))

    def worst(self, errors: Floats) -> float:
        return float(self.relative(errors).max())

    def packed(self) -> Floats:
        """Return the trial as checkpoints store it."""
        scalars = [self.effort, self.unresolved_steps, self.kinks]
        return np.concatenate([scalars, self.values, self.scales, self.remaining_drift])

    @classmethod
    def unpacked(cls, row: Floats) -> "Trial":
        values, scales, drift = row[3:].reshape(3, -1)
        return cls(values, scales, drift, *row[:3].tolist())


class Trials:
    """Calling this gives the `Trial` at a resolution. A resumed task retraces its refinement from the saved trials."""

    def __init__(
        self, equation: Equation, attempt: Attempt, inner: Solve, names: Sequence[str], output: Output
    ) -> None:
        self._attempt, self._inner, self._names, self._output = attempt, inner, names, output
        self._equation = equation
        # The trials of release 0.1.0 had steps that no one had checked against the rates.
        self._saved = saved = {} if "trials" in (attempt.saved or {}) else attempt.saved or {}
        self._memory = {name: value for name, value in saved.items() if name.startswith("memory ")}
        self.mesh, settled = plan_mesh(
            equation, attempt.parameters, attempt.settings, attempt.supervisor, saved, attempt.progress
        )
        self._steps = saved_steps(self.mesh, settled)
        counts_need_time = any("t" in expr.names for expr in expressions_in(output.counts))
        growth = abs(settled.rate) * attempt.settings.t_end if settled and settled.grows else 0.0
        if settled and attempt.trackers and growth > PROLONGING.visible_growth:
            settled = dataclasses.replace(settled, time=max(settled.time, 1 / abs(settled.rate)))
        self._settled = None if counts_need_time else settled
        self._last: tuple[str, Outcome] | None = None
        self._levels: dict[tuple[Mesh, Resolution], Settings] = {}
        self._sources = len(equation.channels) + sum(len(species.immigration) for species in equation.species)

    def settings(self, size: Resolution) -> Settings:
        if (self.mesh, size) not in self._levels:
            self._levels[self.mesh, size] = self._level(size)
        return self._levels[self.mesh, size]

    def _level(self, size: Resolution) -> Settings:
        """Return a run's settings: cut short if the task settles early, and thinned only if it has many cohorts."""
        mesh, t_end = self.mesh, self._attempt.settings.t_end
        if self._settled and 2 * size.span * self._settled.time < t_end:
            mesh = Mesh(mesh.grid.until(size.span * self._settled.time), mesh.edges)
        settings = on_mesh(self._attempt.settings, mesh, size.steps, size.particles)
        unthinned = settings.first_particles + self._sources * mesh.grid.steps * size.steps
        paying = COUNTS.paying_ratio * size.cohorts + COUNTS.thinning_cost
        fewest = min(paying, settings.max_particles / COUNTS.limit_ratio)
        if size.is_thinned:
            fewest = min(fewest, 2 * size.cohorts)
        cohorts = size.cohorts if unthinned > fewest else 0
        end = float(mesh.grid.edges[-1])
        return dataclasses.replace(settings, t_end=end, cells=size.cells, points=size.points, cohorts=cohorts)

    def steps(self, size: Resolution) -> int:
        mesh = self.settings(size).mesh
        assert mesh
        return mesh.grid.steps

    def is_thinned(self, size: Resolution) -> bool:
        return self.settings(size).cohorts > 0

    def can_afford(self, size: Resolution, factor: float = LEVELS.reserve) -> bool:
        """Tell whether the next level's particles, and `factor` times this run's effort, are within the limits."""
        level, limits = self.settings(size), self._attempt.settings
        particles = max(2 ** (limits.spread - 1) * level.first_particles, 2 * size.cells, size.cohorts)
        fits = COUNTS.next_level_room * particles * (1 + self._equation.fan_out(size.points)) <= limits.max_particles
        return fits and factor * self(size).effort <= limits.effort

    def change(self, size: Resolution, other: Resolution) -> Floats:
        """Return how far each result differs between two runs."""
        before, after = self(size).values, self(other).values
        with np.errstate(invalid="ignore"):
            return np.where(np.isnan(before) & np.isnan(after), 0, np.abs(after - before))

    def _name(self, size: Resolution) -> str:
        """Return the run's name in checkpoints, which is the same for all sizes that make the same run."""
        run = size._replace(cohorts=self.settings(size).cohorts, is_thinned=False)
        return " ".join(map(str, [*run, sum(len(edges) for edges in self.mesh.edges if edges is not None)]))

    def outcome(self, size: Resolution, in_full: bool = True) -> Outcome:
        """Run the task. Only a run `in_full` has the trackers of the other studies, and so can be the task's result."""
        name, attempt = f"{self._name(size)} {in_full}", self._attempt
        if self._last and self._last[0] == name:
            return self._last[1]

        def progress() -> State:
            return attempt.progress() | self._steps | self._memory | {"running": np.array(name)}

        trackers = [*(attempt.trackers if in_full else ()), lambda *_: DiagnosticsTracker(self._output.counts)]
        saved = self._saved if str(self._saved.get("running")) == name else None
        outcome = self._inner(
            Attempt(attempt.parameters, self.settings(size), attempt.supervisor, saved, progress, trackers, not in_full)
        )
        if self._settled and outcome.values["t"] < attempt.settings.t_end:
            outcome = prolonged(outcome, self._equation, self._output, attempt.settings.t_end, self._settled.grows)
        if in_full:
            self._last = name, outcome
        return outcome

    def remembered(self, name: str, size: Resolution, compute: Callable[[], Floats]) -> Floats:
        key = f"memory {name} {self._name(size)}"
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]

    def __call__(self, size: Resolution, in_full: bool = False) -> Trial:
        def run() -> Floats:
            outcome = self.outcome(size, in_full)
            values, found = np.array([outcome.values[name] for name in self._names]), outcome.record(Diagnostics)
            scales = np.fmax(np.abs(values), [found.scales[name] for name in self._names])
            drift = np.array([found.remaining_drift.get(name, 0.0) for name in self._names])
            if self._settled and found.remaining_drift:
                drift += self._settled.drift * np.nan_to_num(scales, posinf=0.0)
            return Trial(values, scales, drift, outcome.effort, found.unresolved_steps, found.kinks).packed()

        return Trial.unpacked(self.remembered("run", size, run))
