"""Refine one task until its scalar results meet `solver.tolerance`.

Steps and first cells are halved together, level by level, and their error is extrapolated. To that is added the error
of the `counts`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.errors import LimitError, TaskError
from parspm.model.equation import Equation
from parspm.model.expression import walk
from parspm.model.python_rate import PythonRate
from parspm.model.structure import has_jumps
from parspm.solver.methods import spread_points
from parspm.solver.planning.meshing import FIRST_COHORTS, FIRST_POINTS, first_cells
from parspm.solver.settings import Settings
from parspm.studies.tolerance.counts import COUNTS_SHARE, Counts, has_level_cells
from parspm.studies.tolerance.extrapolation import FEWEST_LEVELS, estimates
from parspm.studies.tolerance.focusing import focus
from parspm.studies.tolerance.trials import Resolution, Trials

# A level is no evidence if more than this share of its steps is too long for a rate.
_UNRESOLVED_SHARE = 0.01
# First cells are refined beforehand until they change the results no more than this, or than the steps do.
_ROUGH_SHAPE = 0.005
_MOST_FAILURES = 4
# Runs up to this effort are made for the sake of an error bar, whatever the limit.
_ALWAYS_AFFORDABLE = 2e9
# At best, a level's error is this share of the error of the level before, or this share of the change before that.
_BEST_GAIN, _BEST_OF_CHANGE = 0.01, 0.002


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
        #: What each level doubles.
        self._doubled = ["steps", "particles"]
        if has_level_cells(equation, settings):
            self._doubled.append("cells")
        self._counts = Counts(equation, settings, trials)

    def refine(self) -> Refined:
        """Failures of coarse runs are passed over, as long as finer ones may yet succeed."""
        cohorts = FIRST_COHORTS if "cohorts" in self._counts.names else 0
        cells = max(
            first_cells(self._settings), self._settings.cells // 8 if "cells" in self._doubled else self._settings.cells
        )
        size, failures = Resolution(1, 1, cells, FIRST_POINTS, cohorts), 0
        while True:
            try:
                focus(self._equation, self._settings, self._trials, size)
                return self._climb(self._counts.for_first_level(self._balanced(size), *self._counts.names))
            except TaskError as error:
                failures += 1
                if isinstance(error, LimitError) or failures > _MOST_FAILURES:
                    raise
                size = size.times(2, *self._doubled, *self._counts.names)

    def _worst(self, size: Resolution, errors: Floats) -> float:
        return float(self._trials(size).relative(errors).max())

    def _balanced(self, size: Resolution) -> Resolution:
        """With first cells about as good as its steps. The error of thinning must not pass for theirs."""
        trials, size = self._trials, self._counts.for_first_level(size, "cohorts")
        has_cells = any(edges is not None for edges in trials.mesh.edges)
        while (has_cells or spread_points(self._equation, trials.settings(size))) and trials.can_afford(size, 1024):
            finer = self._counts.for_next_level(size, size.times(2, "particles"))
            in_state = self._worst(size, trials.change(size, finer))
            if in_state <= 64 * self._settings.tolerance:
                break
            in_time = self._worst(size, trials.change(finer, finer.times(2, "steps")))
            if in_state <= max(min(2 * in_time, _ROUGH_SHAPE), in_time / 8):
                break
            size = finer
        return size

    def _may_be_last(self, levels: Sequence[Resolution], worst: float) -> bool:
        """Of the level after these, the last of which has the error `worst`. If so, it is watched from the start."""
        if len(levels) < FEWEST_LEVELS - 1:
            return False
        best = _BEST_OF_CHANGE * self._worst(levels[-1], self._trials.change(levels[-2], levels[-1]))
        if math.isfinite(worst):
            best = _BEST_GAIN * worst
        return best <= self._settings.tolerance or not self._trials.can_afford(levels[-1], 16)

    def _climb(self, size: Resolution) -> Refined:
        trials, tolerance, levels, worst = self._trials, self._settings.tolerance, list[Resolution](), math.inf
        while True:
            trial = trials(size, watched=self._may_be_last(levels, worst))
            levels = [*levels, size] if trial.unresolved <= _UNRESOLVED_SHARE * trials.steps(size) else []
            if len(levels) < FEWEST_LEVELS and 2 * trial.effort > max(self._settings.effort, _ALWAYS_AFFORDABLE):
                unknown = np.where(np.isnan(trial.values), np.nan, math.inf)
                return Refined(size, trial.values, unknown, self._warning(size, unknown))
            if len(levels) >= FEWEST_LEVELS:
                values, errors = self._estimates(levels)
                before, worst = worst, self._worst(size, errors)
                is_done = worst <= tolerance and self._is_as_fine_as_asked(size)
                is_spent = not trials.can_afford(size, max(trial.effort / max(trials(levels[-2]).effort, 1), 2))
                is_spent &= len(levels) > FEWEST_LEVELS or math.isfinite(worst)
                # A level that has gained little on the one before may be held up by a count.
                if is_done or is_spent or math.inf > worst > before / 2 or len(levels) % 3 == 2:
                    changes = self._counts.changes(levels)
                    errors = errors + trial.wander + 2 * sum(changes.values())
                    if is_done and self._worst(size, errors) <= tolerance:
                        return Refined(size, values, self._honest(size, errors), "")
                    if is_spent:
                        return Refined(size, values, self._honest(size, errors), self._warning(size, errors))
                    if short := self._too_small(levels, changes, COUNTS_SHARE * max(tolerance, worst / 8)):
                        first = levels[-FEWEST_LEVELS - 1 :][0]._replace(cohorts=size.cohorts)
                        size, levels, worst = first.times(2, *short), [], math.inf
                        continue
            finer = size.times(2, *self._doubled)
            size = self._counts.for_next_level(size, finer) if levels else finer

    def _too_small(self, levels: Sequence[Resolution], changes: Mapping[str, Floats], allowed: float) -> list[str]:
        """The counts to double. Ripple shrinks from level to level, but what has not yet settled does not."""
        short = [name for name, change in changes.items() if self._worst(levels[-1], change) > allowed]
        before, now = (self._worst(level, self._trials(level).wander) for level in levels[-2:])
        return [*short, "span"] if now > max(2 * allowed, before / 1.5) else short

    def _estimates(self, levels: Sequence[Resolution]) -> tuple[Floats, Floats]:
        last, history = levels[-1], np.array([self._trials(level).values for level in levels])
        noise = 0.02 * self._settings.tolerance * self._trials(last).scales
        is_rough = self._is_rough or any(self._trials(level).kinks for level in levels)
        values, errors = estimates(history, noise, self._settings.variant.scheme.order, is_rough)
        return values, np.maximum(errors, self._rounding(last))

    def _rounding(self, size: Resolution) -> Floats:
        return (1e-11 + 1e-15 * self._trials.mesh.grid.steps * size.steps) * self._trials(size).scales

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
        level, worst = self._trials.settings(size), int(self._trials(size).relative(errors).argmax())
        relative = self._worst(size, errors)
        state = f"the relative error of {self._names[worst]} is about {relative:.2g}"
        if math.isinf(relative):
            state = "the error is not yet known"
        elif relative <= self._settings.tolerance:
            state = "the run is coarser than solver.dt or solver.particles ask"
        advice = "Raise solver.effort and run with --retry-failed."
        if any(isinstance(node.value, PythonRate) for node in walk(*self._equation.dynamics)):
            advice += " If a Python function jumps, write that with where(...), which converges much faster."
        return (
            f"tolerance {self._settings.tolerance:g} not reached: with {self._trials.steps(size):,} steps and "
            f"{level.first_particles:,} first particles {state}. {advice}"
        )
