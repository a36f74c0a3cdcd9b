"""Refine one task until its scalar results meet `solver.tolerance`.

Steps and first cells are halved together, level by level, and the results are extrapolated. To the error of that are
added the error of the counts (the numbers of reconstruction cells, kernel points and kept cohorts; see `counts`), and
the remaining drift of a run that ended once it had settled. Effort is work, in steps of one particle.
"""

import math
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.errors import LimitError, TaskError
from parspm.model.equation import Equation
from parspm.model.expression import ZERO, walk
from parspm.model.python_rate import PythonRate
from parspm.model.structure import has_jumps
from parspm.model.terms import InitialDensity
from parspm.numerics.extrapolation import RICHARDSON, estimate_limits
from parspm.solver.methods import spread_points
from parspm.solver.planning.constants import FIRST_RUN
from parspm.solver.planning.meshing import first_cells
from parspm.solver.settings import Settings
from parspm.studies.tolerance.constants import COUNTS, LEVELS
from parspm.studies.tolerance.counts import Counts, has_level_cells
from parspm.studies.tolerance.focusing import focus
from parspm.studies.tolerance.trials import Resolution, Trial, Trials


@dataclass(frozen=True)
class Refined:
    """`size` is the resolution of the last level. `warning` is empty if the tolerance was met."""

    size: Resolution
    values: Floats
    errors: Floats
    warning: str


class Refinement:
    """Chooses resolutions, and estimates the results `names`. `has_exits` says that particles leave at some state."""

    def __init__(
        self, equation: Equation, settings: Settings, names: Sequence[str], trials: Trials, has_exits: bool
    ) -> None:
        self._equation, self._settings, self._names, self._trials = equation, settings, names, trials
        formulas = [*equation.dynamics, *(one.formula for one in equation.observables.values())]
        # Particles that split to diffuse have errors of several orders at an end, which may pass for the scheme's.
        splits = any(species.diffuses and not equation.has_grid(i) for i, species in enumerate(equation.species))
        self._is_rough = has_exits or splits or has_jumps(formulas, frozenset(equation.parameters))
        #: Each level doubles these fields of the resolution.
        self._doubled = ["steps", "particles"]
        if has_level_cells(equation, settings):
            self._doubled.append("cells")
        self._counts = Counts(equation, settings, trials)

    def refine(self) -> Refined:
        """Run levels until the tolerance is met or the effort is spent. After a failure, start again more finely."""
        cohorts = FIRST_RUN.cohorts if "cohorts" in self._counts.names else 0
        cells = self._settings.cells // (LEVELS.level_cell_ratio if "cells" in self._doubled else 1)
        size, failures = Resolution(1, 1, max(first_cells(self._settings), cells), FIRST_RUN.points, cohorts), 0
        while True:
            try:
                focus(self._equation, self._settings, self._trials, size)
                return self._refine_from(self._counts.for_first_level(self._balanced(size), *self._counts.names))
            except TaskError as error:
                failures += 1
                if isinstance(error, LimitError) or failures > LEVELS.max_failures:
                    raise
                size = size.times(2, *self._doubled, *self._counts.names)

    def _balanced(self, size: Resolution) -> Resolution:
        """Refine the first cells until they are about as good as the steps, keeping the error of thinning apart."""
        trials, size = self._trials, self._counts.for_first_level(size, "cohorts")
        has_cells = any(edges is not None for edges in trials.mesh.edges)
        while has_cells or spread_points(self._equation, trials.settings(size)):
            if not trials.can_afford(size, LEVELS.balancing_reserve):
                break
            finer = self._counts.for_next_level(size, size.times(2, "particles"))
            in_state = trials(size).worst(trials.change(size, finer))
            if in_state <= LEVELS.good_first_cells * self._settings.tolerance:
                break
            in_time = trials(size).worst(trials.change(finer, finer.times(2, "steps")))
            if in_state <= 2 * in_time:
                break
            size = finer
        return size

    def _next_may_be_last(self, levels: Sequence[Resolution], worst: float) -> bool:
        """Tell whether the next level may be the last, if `worst` is the relative error so far."""
        if len(levels) < RICHARDSON.min_levels - 1:
            return False
        if math.isfinite(worst):
            best = LEVELS.best_gain * worst
        else:
            best = LEVELS.best_gain_on_change * self._trials(levels[-1]).worst(self._trials.change(*levels[-2:]))
        return best <= self._settings.tolerance or not self._trials.can_afford(levels[-1])

    def _refine_from(self, size: Resolution) -> Refined:
        """Add levels from `size` on. If a count proves too small, run the last levels again with twice as many."""
        trials, tolerance, levels, worst = self._trials, self._settings.tolerance, list[Resolution](), math.inf
        fewest = RICHARDSON.min_levels
        while True:
            trial = trials(size, in_full=self._next_may_be_last(levels, worst))
            levels = [*levels, size] if trial.unresolved_steps <= LEVELS.max_unresolved * trials.steps(size) else []
            if len(levels) < fewest and 2 * trial.effort > max(self._settings.effort, LEVELS.always_affordable):
                unknown = np.where(np.isnan(trial.values), np.nan, math.inf)
                return Refined(size, trial.values, unknown, self._warning(size, unknown))
            if len(levels) >= fewest:
                values, errors = self._extrapolate(levels)
                before, worst = worst, trial.worst(errors)
                is_done = worst <= tolerance and self._is_as_fine_as_asked(size)
                is_spent = not trials.can_afford(size, max(trial.effort / max(trials(levels[-2]).effort, 1), 2))
                # The first error bar may take one more level, which is run whatever it costs.
                is_spent &= len(levels) > fewest or math.isfinite(worst)
                # Measuring the counts' errors takes further runs, so not every level does it.
                has_stalled = math.inf > worst > before / LEVELS.stalled_gain
                if is_done or is_spent or has_stalled or (len(levels) + 1) % LEVELS.count_check_interval == 0:
                    changes = self._counts.changes(levels)
                    errors = errors + trial.remaining_drift + COUNTS.error_per_change * sum(changes.values())
                    is_done &= trial.worst(errors) <= tolerance
                    if is_done or is_spent:
                        warning = "" if is_done else self._warning(size, errors, self._has_stopped_falling(levels))
                        return Refined(size, values, errors, warning)
                    if too_small := self._counts_to_double(trial, changes, worst):
                        first = levels[-fewest - 1 :][0]._replace(cohorts=size.cohorts)
                        size, levels, worst = first.times(2, *too_small), [], math.inf
                        continue
            finer = size.times(2, *self._doubled)
            size = self._counts.for_next_level(size, finer) if levels else finer

    def _counts_to_double(self, trial: Trial, changes: Mapping[str, Floats], worst: float) -> list[str]:
        """Name the counts whose `changes` are too large, and the run's length `span` if it had not yet settled."""
        allowed = COUNTS.share * max(self._settings.tolerance, worst / LEVELS.negligible_ratio)
        names = [name for name, change in changes.items() if trial.worst(change) > allowed]
        if trial.worst(trial.remaining_drift) > COUNTS.error_per_change * allowed:
            names.append("span")
        return names

    def _extrapolate(self, levels: Sequence[Resolution]) -> tuple[Floats, Floats]:
        """Return the best values and their errors, which are never below those of rounding."""
        runs, order = list(map(self._trials, levels)), self._settings.variant.scheme.order
        noise = LEVELS.noise_share * self._settings.tolerance * runs[-1].scales
        is_rough = self._is_rough or any(run.kinks for run in runs)
        values, errors = estimate_limits(np.array([run.values for run in runs]), noise, order, is_rough)
        rounding = LEVELS.rounding + LEVELS.rounding_per_step * self._trials.mesh.grid.steps * levels[-1].steps
        return values, np.maximum(errors, rounding * runs[-1].scales)

    def _is_as_fine_as_asked(self, size: Resolution) -> bool:
        asked, level = self._settings, self._trials.settings(size)
        return (not asked.dt or level.dt <= asked.dt * (1 + LEVELS.dt_slack)) and level.particles >= asked.particles

    def _has_stopped_falling(self, levels: Sequence[Resolution]) -> bool:
        """Tell whether the error is above the tolerance, and not clearly below that of two to four levels before.

        Slow convergence does not show in one halving. The median ignores a level whose error was small by chance.
        """
        trial, counts = self._trials(levels[-1]), range(RICHARDSON.min_levels, len(levels) + 1)
        errors = [trial.worst(self._extrapolate(levels[:count])[1]) for count in counts]
        earlier = statistics.median(errors[-5:-2] or [math.inf])
        return errors[-1] > max(self._settings.tolerance, earlier / LEVELS.stalled_gain)

    def _warning(self, size: Resolution, errors: Floats, has_stopped_falling: bool = False) -> str:
        level, relative = self._trials.settings(size), self._trials(size).relative(errors)
        state = f"the relative error of {self._names[int(relative.argmax())]} is about {relative.max():.2g}"
        if math.isinf(relative.max()):
            state = "the error is not yet known"
        elif relative.max() <= self._settings.tolerance:
            state = "the run is coarser than solver.dt or solver.particles ask"
        advice = "Raise solver.effort and run with --retry-failed."
        if has_stopped_falling:
            advice = (
                "Refining no longer lowers the error, so more effort may not help. The model may be chaotic (try a "
                "shorter t_end), a result may jump at t_end, or the tolerance may be below rounding."
            )
        if any(isinstance(node.value, PythonRate) for node in walk(*self._equation.dynamics)):
            advice += " If a Python function jumps, write that with where(...), which converges much faster."
        work, starts = f"{self._trials.steps(size):,} steps", [species.initial for species in self._equation.species]
        if any(isinstance(start, InitialDensity) and start.density is not ZERO for start in starts):
            work += f" and {level.first_particles:,} first particles"
        return f"tolerance {self._settings.tolerance:g} not reached: with {work} {state}. {advice}"
