"""Follow a population that has all but settled at one step length, and find from when on it no longer changes.

The first run of a task always goes to `t_end`, so it sees whatever invades late or drifts slowly. If it has found a
settled state, the finer runs, which cost far more, need only reach that.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.errors import LimitError, TaskError
from parspm.model.scales import absolute_integral, amount_scale, movement_scale, variance_scale
from parspm.numerics.averaging import tapered_mean
from parspm.numerics.extrapolation import settled_from
from parspm.solver.columns import all_moments, proportional_columns, series_columns
from parspm.solver.planning.constants import STEADY
from parspm.solver.running.simulation import Simulation
from parspm.solver.running.supervision import State


@dataclass(frozen=True)
class Settled:
    """From `time` on, no column of the series drifts by more than the fraction `drift` of its scale.

    If it `grows`, that is apart from a factor that is common to all masses and exponential in time, at about `rate`.
    Checkpoints store the fields in this order.
    """

    time: float
    drift: float
    grows: bool
    rate: float


class SteadyStateMonitor:
    """Advances a simulation by windows of equal steps, for as long as its results stay near where they began.

    `windows` has a row for each: its end, and the means over its last steps of the time, of log mass and of each
    result. In a linear model the results are those of a population of mass 1.
    """

    def __init__(self, simulation: Simulation, windows: Floats | None = None) -> None:
        self._simulation, self._names = simulation, series_columns(simulation.equation)[1:]
        proportional = proportional_columns(simulation.equation)
        self._grows, self._is_proportional = bool(proportional), np.isin(self._names, proportional)
        self.windows = np.empty((0, 3 + len(self._names))) if windows is None else windows

    def advance(self, start: float, length: float, steps: int, state: Callable[[], State]) -> bool:
        """Take one window. Return False, and do not count it, if the results have not stayed near."""
        try:
            rows = self._simulation.sampled_trial_run(
                start, length, steps, min(STEADY.averaged_steps, steps // 2), state
            )
        except LimitError:
            raise
        except TaskError:
            return False
        times, masses = rows[:, 0], rows[:, 1:2]
        with np.errstate(all="ignore"):
            values = np.nan_to_num(np.where(self._is_proportional, rows[:, 1:] / masses, rows[:, 1:]))
            logs = np.log(np.maximum(masses[:, 0], np.finfo(float).tiny))
        means = tapered_mean(np.arange(len(rows) + 1.0), np.column_stack([times, logs, values]))
        reference = self.windows[0, 3:] if len(self.windows) else means[2:]
        if (np.abs(values - reference) > STEADY.max_departure * self._scales(reference)).any():
            return False
        self.windows = np.vstack([self.windows, [times[-1], *means]])
        return True

    def _scales(self, values: Floats) -> Floats:
        """Return each result's own scale, so that a rare species or variable counts as much as a common one."""
        equation, scales = self._simulation.equation, dict(zip(self._names, np.abs(values).tolist(), strict=True))
        for one in all_moments(equation):
            mean, variance = scales[one.mean], scales[one.variance]
            scales[one.mean] = movement_scale(mean, math.sqrt(variance))
            scales[one.variance] = variance_scale(mean, variance)
        known, final = {**self._simulation.parameters, "t": 0.0}, self._simulation.measures()
        unit = (sum(measure.mass for measure in final) or 1) if self._grows else 1
        for name in equation.integrals:
            scales[name] = amount_scale(scales[name], whole=absolute_integral(equation, name, known, final) / unit)
        return np.array(list(scales.values()))

    def settled(self, allowed: float) -> Settled | None:
        """At the end of the run, return the first window after which at least two more stay within `allowed`."""
        if not len(self.windows):
            return None
        ends, middles, logs, values = *self.windows[:, :3].T, self.windows[:, 3:]
        with np.errstate(all="ignore"):
            distances = np.nan_to_num(np.abs(values - values[-1]) / self._scales(values[-1])).max(axis=1)
        rates = np.append(np.diff(logs) / np.diff(middles), math.nan)
        if self._grows:  # Each window's growth rate must also predict the last mass.
            distances = np.fmax(distances, np.abs(logs + rates * (middles[-1] - middles) - logs[-1]))
        if (first := settled_from(distances, allowed)) >= len(ends) - 2:
            return None
        return Settled(float(ends[first]), float(distances[first:].max()), self._grows, float(rates[-2]))
