"""Refine one task until its scalar results meet `solver.tolerance`.

Steps and first cells are halved together, level by level, and their error is extrapolated. The counts that only
bound the work (cells of the reconstruction, points of a kernel, cohorts kept) converge faster and less regularly.
Each is doubled until that changes next to nothing, and what it changed is added to the error.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.errors import LimitError, TaskError
from parspm.model.equation import Equation
from parspm.model.structure import has_jumps
from parspm.solver.meshing import FIRST_COHORTS, FIRST_POINTS, first_cells
from parspm.solver.settings import Settings
from parspm.studies.tolerance.extrapolation import FEWEST_LEVELS, estimates
from parspm.studies.tolerance.focusing import focus
from parspm.studies.tolerance.trials import Resolution, Trials

# A level is no evidence if more than this share of its steps is too long for a rate.
_UNRESOLVED_SHARE = 0.01
# The share of the tolerance that doubling a count may change the results by.
_COUNTS_SHARE = 0.2
# First cells are refined beforehand until they change the results no more than this, or than the steps do.
_ROUGH_SHAPE = 0.005
_MOST_FAILURES = 4
# Runs up to this effort are made for the sake of an error bar, whatever the limit.
_ALWAYS_AFFORDABLE = 2e9


@dataclass(frozen=True)
class Refined:
    """`size` is that of the last level. `warning` is empty if the tolerance was met."""

    size: Resolution
    values: Floats
    errors: Floats
    warning: str


class Refinement:
    def __init__(
        self, equation: Equation, settings: Settings, names: Sequence[str], trials: Trials, has_exits: bool
    ) -> None:
        self._equation, self._settings, self._names, self._trials = equation, settings, names, trials
        formulas = [*equation.dynamics, *(one.formula for one in equation.observables.values())]
        # Particles that split to diffuse have errors of several orders at an end, which may pass for the scheme's.
        splits = any(species.diffuses and not equation.has_grid(i) for i, species in enumerate(equation.species))
        self._is_rough = has_exits or splits or has_jumps(formulas, frozenset(equation.parameters))
        method, everyone = settings.variant.reconstruction, range(len(equation.species))
        #: What each level doubles, and the counts that are chosen apart from the levels.
        self._doubled, self._counts = ["steps", "particles"], list[str]()
        if method.is_unconditional and not method.shifts_particles(equation, 0):
            self._doubled.append("cells")
        elif any(method.shifts_particles(equation, index) for index in everyone):
            self._counts.append("cells")
        has_densities = any(arrival.spans for species in equation.species for arrival in species.immigration)
        kernels = [birth for _, birth in equation.channels if birth.is_continuous]
        if any(not birth.is_pooled for birth in kernels) or (equation.axes > 1 and (kernels or has_densities)):
            self._counts.append("points")
        gains_cohorts = any(
            equation.species[i].moves and equation.gains_particles(i) and not equation.multiplies(i) for i in everyone
        )
        if method.merges_cohorts and gains_cohorts and settings.merge:
            self._counts.append("cohorts")

    def refine(self) -> Refined:
        """Failures of coarse runs are passed over, as long as finer ones may yet succeed."""
        cohorts = FIRST_COHORTS if "cohorts" in self._counts else 0
        cells = max(
            first_cells(self._settings), self._settings.cells // 8 if "cells" in self._doubled else self._settings.cells
        )
        size, failures = Resolution(1, 1, cells, FIRST_POINTS, cohorts), 0
        while True:
            try:
                focus(self._equation, self._settings, self._trials, size)
                return self._climb(self._balanced(size))
            except TaskError as error:
                failures += 1
                if isinstance(error, LimitError) or failures > _MOST_FAILURES:
                    raise
                size = size.times(2, *self._doubled, *self._counts)

    def _change(self, size: Resolution, *names: str) -> Floats:
        """What doubling these does to each result."""
        before, after = self._trials(size), self._trials(size.times(2, *names))
        with np.errstate(invalid="ignore"):
            return np.where(np.isnan(before.values) & np.isnan(after.values), 0, np.abs(after.values - before.values))

    def _relative(self, size: Resolution, errors: Floats) -> Floats:
        scales = self._trials(size).scales
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(errors / scales, nan=math.inf, posinf=math.inf)
        return np.where((errors == 0) | np.isinf(scales), 0, ratios)

    def _can_afford(self, size: Resolution, factor: float) -> bool:
        particles = max(
            2 ** (self._settings.spread - 1) * self._trials.settings(size).first_particles, 2 * size.cells, size.cohorts
        )
        fits = 4 * particles * (1 + self._equation.fan_out(size.points)) <= self._settings.max_particles
        return fits and factor * self._trials(size).effort <= self._settings.effort

    def _balanced(self, size: Resolution) -> Resolution:
        """The first level: its first cells about as good as its steps, and its counts good enough for the last."""
        tolerance = self._settings.tolerance
        while self._can_afford(size, 1024):
            in_time, in_state = (
                self._relative(size, self._change(size, name)).max() for name in ("steps", "particles")
            )
            if in_state <= max(min(2 * in_time, _ROUGH_SHAPE), 64 * tolerance, in_time / 8):
                break
            size = size.times(2, "particles")
        for name in self._counts:
            while self._is_binding(size, name) and self._can_afford(size, 16):
                if self._relative(size, self._change(size, name)).max() <= _COUNTS_SHARE * tolerance:
                    break
                size = size.times(2, name)
        return size

    def _is_binding(self, size: Resolution, name: str) -> bool:
        if name != "cohorts":
            return True
        sources = len(self._equation.channels) + sum(len(s.immigration) for s in self._equation.species)
        return self._trials.settings(size).first_particles + sources * self._steps(size) > size.cohorts

    def _climb(self, size: Resolution) -> Refined:
        tolerance, levels, worst = self._settings.tolerance, list[Resolution](), math.inf
        while True:
            trial = self._trials(size, watched=len(levels) >= FEWEST_LEVELS - 1)
            levels = [*levels, size] if trial.unresolved <= _UNRESOLVED_SHARE * self._steps(size) else []
            if len(levels) < FEWEST_LEVELS and 2 * trial.effort > max(self._settings.effort, _ALWAYS_AFFORDABLE):
                unknown = np.where(np.isnan(trial.values), np.nan, math.inf)
                return Refined(size, trial.values, unknown, self._warning(size, unknown))
            if len(levels) >= FEWEST_LEVELS:
                values, errors = self._estimates(levels)
                before, worst = worst, self._relative(size, errors).max()
                is_done = worst <= tolerance and self._is_as_fine_as_asked(size)
                is_spent = not self._can_afford(size, max(trial.effort / max(self._trials(levels[-2]).effort, 1), 2))
                is_spent &= len(levels) > FEWEST_LEVELS or math.isfinite(worst)
                # A level that has gained little on the one before may be held up by a count.
                if is_done or is_spent or math.inf > worst > before / 2 or len(levels) % 3 == 2:
                    changes = self._count_changes(levels)
                    errors = errors + trial.wander + 2 * sum(changes.values())
                    if is_done and self._relative(size, errors).max() <= tolerance:
                        return Refined(size, values, self._honest(size, errors), "")
                    if is_spent:
                        return Refined(size, values, self._honest(size, errors), self._warning(size, errors))
                    if short := self._too_small(levels, changes, _COUNTS_SHARE * max(tolerance, worst / 8)):
                        size, levels, worst = levels[-FEWEST_LEVELS - 1 :][0].times(2, *short), [], math.inf
                        continue
            size = size.times(2, *self._doubled)

    def _too_small(self, levels: Sequence[Resolution], changes: Mapping[str, Floats], allowed: float) -> list[str]:
        """The counts to double. Ripple shrinks from level to level, but what has not yet settled does not."""
        short = [name for name, change in changes.items() if self._relative(levels[-1], change).max() > allowed]
        before, now = (self._relative(level, self._trials(level).wander).max() for level in levels[-2:])
        return [*short, "span"] if now > max(2 * allowed, before / 1.5) else short

    def _estimates(self, levels: Sequence[Resolution]) -> tuple[Floats, Floats]:
        last, history = levels[-1], np.array([self._trials(level).values for level in levels])
        noise = 0.02 * self._settings.tolerance * self._trials(last).scales
        values, errors = estimates(history, noise, self._settings.variant.scheme.order, self._is_rough)
        return values, np.maximum(errors, self._rounding(last))

    def _count_changes(self, levels: Sequence[Resolution]) -> dict[str, Floats]:
        """What doubling each count changes. The level before the last shows it at less cost, or else the first."""
        level = levels[-2] if self._can_afford(levels[-2], 16) or len(levels) > FEWEST_LEVELS + 1 else levels[0]
        # Only a level with more cohorts than it keeps shows what thinning does.
        at = {name: level if self._is_binding(level, name) else levels[-1] for name in self._counts}
        if "cells" in at and any(species.diffuses for species in self._equation.species):
            at["cells"] = levels[-1]  # shorter steps leave a thinner layer at an end, which cells resolve worse
        return {name: self._change(size, name) for name, size in at.items() if self._is_binding(size, name)}

    def _rounding(self, size: Resolution) -> Floats:
        return (1e-11 + 1e-15 * self._trials.mesh.grid.steps * size.steps) * self._trials(size).scales

    def _steps(self, size: Resolution) -> int:
        mesh = self._trials.settings(size).mesh
        assert mesh
        return mesh.grid.steps

    def _honest(self, size: Resolution, errors: Floats) -> Floats:
        """A result far below its scale may meet the tolerance without one right digit. Then its error is a guess."""
        trial = self._trials(size)
        is_guess = errors > 0.1 * np.abs(trial.values)
        return np.where(
            is_guess, np.maximum(errors, np.minimum(1e3 * errors, self._settings.tolerance * trial.scales)), errors
        )

    def _is_as_fine_as_asked(self, size: Resolution) -> bool:
        asked, level = self._settings, self._trials.settings(size)
        return (not asked.dt or level.dt <= asked.dt * (1 + 1e-9)) and level.particles >= asked.particles

    def _warning(self, size: Resolution, errors: Floats) -> str:
        level, worst = self._trials.settings(size), int(self._relative(size, errors).argmax())
        relative = self._relative(size, errors)[worst]
        state = f"the relative error of {self._names[worst]} is about {relative:.2g}"
        if math.isinf(relative):
            state = "the error is not yet known"
        elif relative <= self._settings.tolerance:
            state = "the run is coarser than solver.dt or solver.particles ask"
        return (
            f"tolerance {self._settings.tolerance:g} not reached: with {self._steps(size):,} steps and "
            f"{level.first_particles:,} first particles {state}. Raise solver.effort and run with --retry-failed."
        )
