"""Thin the old, rare cohorts of a long run with the user's own `dt`, so that its cost stops growing.

No finer run checks this, so it keeps well within the step's own error. The bulk is left as it is, and each thinning is
tried first: it stands only if the next steps give next to the same results with it as without.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from parspm.arrays import Floats
from parspm.codegen.work import SCRATCH_LENGTH
from parspm.errors import TaskError
from parspm.measures.reduction import SPARE_ROWS
from parspm.solver.columns import all_moments, series_columns
from parspm.solver.kernels.boxes import to_subsets
from parspm.solver.kernels.cohorts import thin_cohorts
from parspm.solver.running.simulation import Simulation
from parspm.solver.running.supervision import State
from parspm.solver.setup.rate_features import landscape_of

_STEPS_BETWEEN, _STEPS_TRIED = 1024, 16
_FEWEST_KEPT, _FEWEST_IN_A_RUN = 512, 2048
# The bulk is all but this share of the mass. Its n cohorts are as wide as a step, so the step's error goes with 1/n².
_OUTSIDE_BULK = 1e-3
# So does the share that may be thinned, and the change that this may make in one step goes with 1/n³.
_RARE, _CHANGE = 300.0, 2.0
_MOST_CHANGE, _ROUNDING = 1e-9, 1e-13


class OldCohorts:
    """Advances a simulation, and thins at fixed steps on the way."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation, settings, equation = simulation, simulation.settings, simulation.equation
        self._species = []
        is_long = simulation.schedule.grid.steps > _STEPS_BETWEEN
        if is_long and settings.variant.scheme.fits_features and not settings.mesh:
            self._species = [index for index in range(len(equation.species)) if settings.thins(equation, index)]
        #: For each of those species, about how many particles its old cohorts are to become.
        self._kept = [_FEWEST_KEPT] * len(self._species)

    def advance(self, stop: int, state: Callable[[], State]) -> None:
        simulation = self._simulation
        while self._species and (step := simulation.step) < stop:
            if step and not step % _STEPS_BETWEEN and simulation.population > _FEWEST_IN_A_RUN:
                self._kept = [self._thin(index, kept) for index, kept in zip(self._species, self._kept, strict=True)]
            simulation.advance(min(stop, step - step % _STEPS_BETWEEN + _STEPS_BETWEEN), state)
        simulation.advance(stop, state)

    def save(self) -> State:
        return {"old cohorts": np.array(self._kept)} if self._species else {}

    def restore(self, state: State) -> None:
        if "old cohorts" in state:
            self._kept = state["old cohorts"].tolist()

    def _thin(self, index: int, kept: int) -> int:
        """With twice as many `kept` each time that it fails. Returns the number to start from next time."""
        simulation = self._simulation
        if simulation.step + _STEPS_TRIED > simulation.schedule.grid.steps:
            return kept
        atoms, cohorts = simulation.cohorts(index)
        is_old, bulk = self._old(index, cohorts)
        kept, expected = max(kept, bulk // 4), None
        allowed = min(_MOST_CHANGE, _CHANGE / bulk**3 + _ROUNDING)
        before = simulation.save(with_series=False)
        while 2 * is_old.sum() > 3 * kept:
            thinned = np.hstack([atoms, _thinned(cohorts[:, is_old], kept), cohorts[:, ~is_old]])
            after = before | {f"particles {index}": thinned}
            expected = self._ahead(before) if expected is None else expected
            if (change := self._difference(expected, self._ahead(after))) <= allowed:
                simulation.restore(after)
                return max(kept // 2, _FEWEST_KEPT) if 64 * change < allowed else kept
            kept *= 2
        simulation.restore(before)
        return kept

    def _old(self, index: int, cohorts: Floats) -> tuple[NDArray[np.bool_], int]:
        """Which cohorts may be thinned, and how many the bulk has. The last is the newest."""
        simulation, masses = self._simulation, cohorts[-1]
        is_old, bulk, settings = np.zeros(len(masses), bool), 1, simulation.settings
        if not masses.sum() > 0:
            return is_old, bulk
        for x in cohorts[:-1]:
            order = x.argsort(kind="stable")
            shares = masses[order] / masses.sum()
            beyond = np.minimum(shares.cumsum(), shares[::-1].cumsum()[::-1])
            own = max(int((beyond >= _OUTSIDE_BULK).sum()), 1)
            common = np.append(x[order[beyond >= min(_OUTSIDE_BULK, _RARE / own**2)]], x[-1])
            if (is_beyond := (x < common.min()) | (x > common.max())).sum() > is_old.sum():
                is_old, bulk = is_beyond, own
        landscape = landscape_of(simulation.equation, simulation.parameters, settings.t_end)
        for axis, x in enumerate(cohorts[:-1]):
            low, high = landscape.before_jumps(index, axis, [mark for along, mark in settings.marks if along == axis])
            is_old &= (x < low) | (x > high)
        return is_old & (masses > 0), bulk

    def _ahead(self, state: State) -> Floats:
        simulation = self._simulation
        simulation.restore(state)
        try:
            return simulation.leap(simulation.time, simulation.settings.dt, _STEPS_TRIED)
        except TaskError:  # the run itself will meet that, and say so
            return np.full(simulation.series.shape[1], math.inf)

    def _difference(self, expected: Floats, found: Floats) -> float:
        """The largest, relative to each result. A mean's scale includes the spread."""
        names = series_columns(self._simulation.equation)
        scales = dict(zip(names, np.abs(expected).tolist(), strict=True))
        for one in all_moments(self._simulation.equation):
            scales[one.mean] += math.sqrt(scales[one.variance])
        with np.errstate(all="ignore"):
            changes = np.abs(found - expected)
            differs = (changes != 0) & ~(np.isnan(expected) & np.isnan(found))
            return float((changes / list(scales.values()))[differs].max(initial=0.0))


def _thinned(cohorts: Floats, kept: int) -> Floats:
    axes, count = len(cohorts) - 1, cohorts.shape[1]
    rows = np.zeros((axes + 1 + SPARE_ROWS, stride := count + 64))
    rows[: axes + 1, :count] = cohorts
    x, m, spare = rows[0], rows[axes], rows[axes + 1]
    if axes == 1:
        count = thin_cohorts(x, m, count, kept, 0, math.inf, -math.inf, spare, stride)
    else:
        count = to_subsets(x, m, count, kept, axes, np.empty(SCRATCH_LENGTH), spare, stride)
    return rows[: axes + 1, :count]
