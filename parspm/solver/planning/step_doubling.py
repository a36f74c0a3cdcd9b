"""How wrong some steps are: take them, and twice as many of half the length, and compare the two ends."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.errors import LimitError, TaskError
from parspm.model.expression import ZERO
from parspm.solver.columns import Moments, own_moments, series_columns
from parspm.solver.running.simulation import Simulation
from parspm.solver.running.supervision import State

# The longer steps start from a state that is off by this fraction, so that they show it if they are unstable.
_NUDGE = 1e-4
#: Below this a mass is about to underflow, and has no accuracy of its own.
FAINT = 1e-250
# A species that has grown from below this share of its mass has been filled from elsewhere, and not by any rate.
_NOTHING = 1e-9


@dataclass(frozen=True)
class Discrepancy:
    """The largest relative difference, and the column of the series that has it."""

    size: float
    name: str


class Probe:
    """Compares what is smooth and has a scale of its own: each species' mass and mean, and the environment."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation, equation = simulation, simulation.equation
        self.names = series_columns(equation)
        self._moments = own_moments(equation)
        self._fed = {birth.into for source, birth in equation.channels if birth.into != source}
        self._peaks = dict.fromkeys(equation.environment, (0.0, 0.0))

    def named(self, row: Floats) -> dict[str, float]:
        return dict(zip(self.names, row.tolist(), strict=True))

    def compare(
        self, before: dict[str, float], length: float, steps: int, state: Callable[[], State] | None = None
    ) -> tuple[dict[str, float], Discrepancy]:
        """From the present state, whose sample is `before`. It leaves the simulation at the end of the shorter steps,
        and returns their sample. A pulse at their end is yet to come. A TaskError is that of the shorter steps.
        """
        simulation, saved = self._simulation, self._simulation.save(with_series=False)
        try:
            simulation.nudge(_NUDGE)
            coarse = self.named(simulation.leap(before["t"], length, steps, state, is_held=True))
        except LimitError:
            raise
        except TaskError:
            coarse = dict.fromkeys(self.names, math.inf)
        simulation.restore(saved)
        simulation.forget_fastest()
        fine = self.named(simulation.leap(before["t"], length / 2, 2 * steps, state, is_held=True))
        return fine, self.difference(before, coarse, fine)

    def difference(
        self, before: dict[str, float], other: dict[str, float], after: dict[str, float], shape_only: bool = False
    ) -> Discrepancy:
        """Between two samples, on the scales of the change from `before` to `after`."""
        largest, column = 0.0, "mass"
        for name, scale in self._scales(before, after).items():
            if scale > FAINT and not (shape_only and name.startswith("mass")):
                size = abs(other[name] - after[name]) / scale
                size = math.inf if math.isnan(size) else min(size, sys.float_info.max)
                if size > largest:
                    largest, column = size, name
        return Discrepancy(largest, column)

    def _scales(self, before: dict[str, float], after: dict[str, float]) -> dict[str, float]:
        """What starts from nothing looks the same at every step length, and so says nothing."""
        scales = {}
        for one in self._moments:
            mass, mean, variance = one.mass, one.mean, one.variance
            if after[mass] > FAINT and self._was_there(one, before, after):
                scales[mass] = max(after[mass], 0.1 * before[mass])
                spread = math.sqrt(max(before[variance], after[variance])) + 1e-9 * abs(after[mean])
                scales[mean] = spread + abs(after[mean] - before[mean])
                if self._simulation.equation.species[one.species[0]].states[one.axis].diffusion is not ZERO:
                    scales[variance] = 2 * spread**2  # diffusion may change nothing else
        for name, (least, most) in self._peaks.items():
            least, most = self._peaks[name] = min(least, before[name]), max(most, before[name])
            if before[name]:
                has_both_signs = min(least, after[name]) < 0 < max(most, after[name])
                scales[name] = max(abs(after[name]), 0.1 * (max(most, -least) if has_both_signs else abs(before[name])))
        return scales

    def fastest_change(self, before: dict[str, float], after: dict[str, float]) -> float:
        """The largest change in the logarithm of a species' mass. Infinite if a species has vanished."""
        pairs = [(before[one.mass], after[one.mass]) for one in self._moments if self._was_there(one, before, after)]
        return max((abs(math.log(new) - math.log(old)) if new else math.inf for old, new in pairs), default=0.0)

    def _was_there(self, one: Moments, before: dict[str, float], after: dict[str, float]) -> bool:
        is_fed = one.species[0] in self._fed
        return before[one.mass] > max(FAINT, _NOTHING * after[one.mass] if is_fed else 0.0)

    def save(self) -> State:
        return {"probe peaks": np.array(list(self._peaks.values()))}

    def restore(self, state: State) -> None:
        self._peaks = {
            name: (low, high) for name, (low, high) in zip(self._peaks, state["probe peaks"].tolist(), strict=True)
        }
