"""Estimate the error of some steps by step doubling: take twice as many of half the length, and compare the ends."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parspm.errors import LimitError, TaskError
from parspm.model.expression import ZERO
from parspm.model.scales import NEGLIGIBLE_MASS, step_scale
from parspm.solver.columns import Moments, Sample, named_sample, own_moments, series_columns
from parspm.solver.planning.constants import DOUBLING
from parspm.solver.running.simulation import Simulation
from parspm.solver.running.supervision import State


@dataclass(frozen=True)
class Discrepancy:
    """The largest relative difference between two samples is `size`, in the column `name`."""

    size: float
    name: str


class StepDoubling:
    """Compares the results that are smooth and have a scale: each species' mass and mean, and the environment."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation, self._equation = simulation, simulation.equation
        self._moments = own_moments(self._equation)
        self._filled_by_others = {birth.into for source, birth in self._equation.channels if birth.into != source}
        self._ranges = dict.fromkeys(self._equation.environment, (0.0, 0.0))  # each variable's extremes so far

    def sample(self, time: float) -> Sample:
        """Return the results in the simulation's present state, which is that of `time`."""
        return named_sample(self._equation, self._simulation.trial_run(time, 0.0, 0))

    def compare(
        self, before: Sample, length: float, steps: int, state: Callable[[], State] | None = None
    ) -> tuple[Sample, Discrepancy]:
        """From the present state, whose sample is `before`, take the steps and then their halves.

        The simulation is left at the end of the halves, whose sample is returned. A pulse at that time is yet to come.
        Only a failure of the halves raises TaskError.
        """
        simulation, saved = self._simulation, self._simulation.save(with_series=False)
        try:
            simulation.nudge(DOUBLING.perturbation)
            coarse = named_sample(self._equation, simulation.trial_run(before["t"], length, steps, state, is_held=True))
        except LimitError:
            raise
        except TaskError:
            coarse = dict.fromkeys(series_columns(self._equation), math.inf)
        simulation.restore(saved)
        simulation.forget_fastest()
        fine = named_sample(
            self._equation, simulation.trial_run(before["t"], length / 2, 2 * steps, state, is_held=True)
        )
        return fine, self._discrepancy(coarse, fine, self._scales(before, fine))

    def change(self, before: Sample, after: Sample, shape_only: bool = False) -> float:
        """Return the largest relative change between two samples. With `shape_only`, the masses are left out."""
        scales = self._scales(before, after)
        if shape_only:
            for one in self._moments:
                scales.pop(one.mass, None)
        return self._discrepancy(before, after, scales).size

    @staticmethod
    def _discrepancy(first: Sample, second: Sample, scales: Sample) -> Discrepancy:
        largest, column = 0.0, "mass"
        for name, scale in scales.items():
            if scale > NEGLIGIBLE_MASS:
                size = abs(first[name] - second[name]) / scale
                size = math.inf if math.isnan(size) else min(size, sys.float_info.max)
                if size > largest:
                    largest, column = size, name
        return Discrepancy(largest, column)

    def _scales(self, before: Sample, after: Sample) -> Sample:
        """Return the scale of each compared column. What starts from 0 has none: it looks the same at any step."""
        scales = {}
        for one in self._moments:
            mass, mean, variance = one.mass, one.mean, one.variance
            if after[mass] > NEGLIGIBLE_MASS and self._was_present(one, before, after):
                scales[mass] = max(after[mass], DOUBLING.share_of_start * before[mass])
                width = step_scale(after[mean], math.sqrt(max(before[variance], after[variance])))
                scales[mean] = width + abs(after[mean] - before[mean])
                if self._equation.species[one.species[0]].states[one.axis].diffusion is not ZERO:
                    scales[variance] = 2 * width**2  # Diffusion may change nothing else.
        for name, (low, high) in self._ranges.items():
            low, high = self._ranges[name] = min(low, before[name]), max(high, before[name])
            if before[name]:
                changes_sign = min(low, after[name]) < 0 < max(high, after[name])
                start = max(high, -low) if changes_sign else abs(before[name])
                scales[name] = max(abs(after[name]), DOUBLING.share_of_start * start)
        return scales

    def log_mass_change(self, before: Sample, after: Sample) -> float:
        """Return the largest change in the logarithm of a species' mass. It is infinite if a species has vanished."""
        pairs = [(before[one.mass], after[one.mass]) for one in self._moments if self._was_present(one, before, after)]
        return max((abs(math.log(new) - math.log(old)) if new else math.inf for old, new in pairs), default=0.0)

    def _was_present(self, one: Moments, before: Sample, after: Sample) -> bool:
        """Tell whether a species had any mass at the start, beyond the rounding of another's arrivals."""
        share = DOUBLING.filled_from_nothing if one.species[0] in self._filled_by_others else 0.0
        return before[one.mass] > max(NEGLIGIBLE_MASS, share * after[one.mass])

    def save(self) -> State:
        return {"probe peaks": np.array(list(self._ranges.values()))}

    def restore(self, state: State) -> None:
        self._ranges = dict(zip(self._ranges, map(tuple, state["probe peaks"].tolist()), strict=True))
