"""Thin the old, rare cohorts of a long run with the user's own `dt`, so that its cost stops growing.

The kernels are those that thin a run with a tolerance, where a finer run measures the error. Here none does. So the
bulk is left as it is, and a thinning is kept only if the next steps give almost the same results without it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from parspm.arrays import Floats
from parspm.codegen.work import SCRATCH_LENGTH
from parspm.errors import TaskError
from parspm.measures.reduction import SPARE_ROWS
from parspm.model.scales import mean_scale, variance_scale
from parspm.solver.columns import all_moments, named_sample
from parspm.solver.kernels.boxes import to_subsets
from parspm.solver.kernels.cohorts import thin_cohorts
from parspm.solver.running.simulation import Simulation
from parspm.solver.running.supervision import State
from parspm.solver.setup.rate_features import rate_features_of


@dataclass(frozen=True)
class _ThinningConstants:
    """The n cohorts of the bulk are each one step wide, so the step's own error is about 1/n². These keep below it."""

    interval: int = 1024  # Thinning is tried once in so many steps, which hides the cost of the trial.
    trial_steps: int = 16  # The results are compared after so many steps.
    min_particles: int = 2048  # A smaller population is cheap enough as it is.
    min_kept: int = 512  # The old cohorts become no fewer particles than this.
    bulk_per_kept: int = 4  # They also keep one particle for so many of the bulk.
    min_reduction: float = 1.5  # Thinning is worth its error only if it divides their number by this.
    outside_bulk: float = 1e-3  # The bulk is all but this share of the mass on either side.
    rare_share: float = 300.0  # This over n² is the share of the mass that may be thinned.
    change: float = 2.0  # This over n³ is the relative change that a trial may show.
    max_change: float = 1e-9  # No trial may show more, however small the bulk is.
    rounding: float = 1e-13  # Any trial may show this much.


_THINNING = _ThinningConstants()
_ROW_PADDING = 64


class OldCohorts:
    """Advances a simulation, and thins its old cohorts at fixed steps on the way."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation, settings, equation = simulation, simulation.settings, simulation.equation
        self._species = []
        is_long = simulation.schedule.grid.steps > _THINNING.interval
        if is_long and settings.variant.scheme.fits_features and not settings.mesh:
            self._species = [index for index in range(len(equation.species)) if settings.thins(equation, index)]
        #: For each of those species, about how many particles its old cohorts are to become.
        self._kept = [_THINNING.min_kept] * len(self._species)

    def advance(self, stop: int, state: Callable[[], State]) -> None:
        simulation = self._simulation
        while self._species and (step := simulation.step) < stop:
            if step and not step % _THINNING.interval and simulation.population > _THINNING.min_particles:
                self._kept = [self._thin(index, kept) for index, kept in zip(self._species, self._kept, strict=True)]
            simulation.advance(min(stop, step - step % _THINNING.interval + _THINNING.interval), state)
        simulation.advance(stop, state)

    def save(self) -> State:
        return {"old cohorts": np.array(self._kept)} if self._species else {}

    def restore(self, state: State) -> None:
        if "old cohorts" in state:
            self._kept = state["old cohorts"].tolist()

    def _thin(self, index: int, kept: int) -> int:
        """Thin one species, doubling `kept` until the trial passes. Return the number to start from next time."""
        simulation = self._simulation
        if simulation.step + _THINNING.trial_steps > simulation.schedule.grid.steps:
            return kept
        atoms, cohorts = simulation.cohorts(index)
        is_old, bulk = self._old_and_bulk(index, cohorts)
        kept, expected = max(kept, bulk // _THINNING.bulk_per_kept), None
        allowed = min(_THINNING.max_change, _THINNING.change / bulk**3 + _THINNING.rounding)
        before = simulation.save(with_series=False)
        while is_old.sum() > _THINNING.min_reduction * kept:
            thinned = np.hstack([atoms, _thinned(cohorts[:, is_old], kept), cohorts[:, ~is_old]])
            after = before | {f"particles {index}": thinned}
            expected = self._trial_results(before) if expected is None else expected
            if self._difference(expected, self._trial_results(after)) <= allowed:
                simulation.restore(after)
                return kept
            kept *= 2
        simulation.restore(before)
        return kept

    def _old_and_bulk(self, index: int, cohorts: Floats) -> tuple[NDArray[np.bool_], int]:
        """Return which cohorts may be thinned, and how many the bulk has. The last cohort is the newest."""
        simulation, masses = self._simulation, cohorts[-1]
        is_old, bulk, settings = np.zeros(len(masses), bool), 1, simulation.settings
        if not masses.sum() > 0:
            return is_old, bulk
        for x in cohorts[:-1]:
            order = x.argsort(kind="stable")
            shares = masses[order] / masses.sum()
            beyond = np.minimum(shares.cumsum(), shares[::-1].cumsum()[::-1])
            own = max(int((beyond >= _THINNING.outside_bulk).sum()), 1)
            common = np.append(x[order[beyond >= min(_THINNING.outside_bulk, _THINNING.rare_share / own**2)]], x[-1])
            if (is_beyond := (x < common.min()) | (x > common.max())).sum() > is_old.sum():
                is_old, bulk = is_beyond, own
        features = rate_features_of(simulation.equation, simulation.parameters, settings.t_end)
        for x, (low, high) in zip(cohorts[:-1], features.spared_ranges(index, settings.marks), strict=True):
            is_old &= (x < low) | (x > high)
        return is_old & (masses > 0), bulk

    def _trial_results(self, state: State) -> Floats:
        simulation = self._simulation
        simulation.restore(state)
        try:
            return simulation.trial_run(simulation.time, simulation.settings.dt, _THINNING.trial_steps)
        except TaskError:  # The run itself will meet this failure, and report it.
            return np.full(simulation.series.shape[1], math.inf)

    def _difference(self, expected: Floats, found: Floats) -> float:
        """Return the largest difference between two rows of the series, relative to each result's scale."""
        scales = named_sample(self._simulation.equation, np.abs(expected))
        for one in all_moments(self._simulation.equation):
            moments = scales[one.mean], scales[one.variance]
            scales[one.mean], scales[one.variance] = mean_scale(*moments), variance_scale(*moments)
        with np.errstate(all="ignore"):
            changes = np.abs(found - expected)
            differs = (changes != 0) & ~(np.isnan(expected) & np.isnan(found))
            return float((changes / list(scales.values()))[differs].max(initial=0.0))


def _thinned(cohorts: Floats, kept: int) -> Floats:
    axes, count = len(cohorts) - 1, cohorts.shape[1]
    rows = np.zeros((axes + 1 + SPARE_ROWS, stride := count + _ROW_PADDING))
    rows[: axes + 1, :count] = cohorts
    x, m, spare = rows[0], rows[axes], rows[axes + 1]
    if axes == 1:
        count = thin_cohorts(x, m, count, kept, 0, math.inf, -math.inf, spare, stride)
    else:
        count = to_subsets(x, m, count, kept, axes, np.empty(SCRATCH_LENGTH), spare, stride)
    return rows[: axes + 1, :count]
