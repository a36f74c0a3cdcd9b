"""Follow a population that has all but settled at one step length, and find from when on it no longer changes.

The first run of a task always goes to `t_end`, so it sees whatever invades late or drifts slowly. If it has found a
settled state, the finer runs, which cost far more, need only reach that.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.errors import LimitError, TaskError
from parspm.measures import Measure
from parspm.model.equation import Equation
from parspm.model.expression import Expr
from parspm.model.states import STATE
from parspm.solver.columns import all_moments, series_columns
from parspm.solver.running.simulation import Simulation
from parspm.solver.running.supervision import State

# While every result stays this close to where coasting began, the steps that were good there still are.
_NEAR = 0.05
# Each window adds this fraction to the time so far. Its last steps are averaged, which removes the scheme's ripple.
WINDOW, _AVERAGED = 0.25, 1024


@dataclass(frozen=True)
class Settled:
    """From `time` on, no column of the series drifts by more than the fraction `drift` of its scale.

    If it `grows`, that is apart from a factor that is common to all masses and exponential in time, at about `rate`.
    """

    time: float
    drift: float
    grows: bool
    rate: float


def proportional_columns(equation: Equation) -> list[str] | None:
    """Those that are in proportion to the mass; None unless the model is linear and no other column follows it."""
    weights = [one.formula for one in equation.observables.values()]
    if not equation.is_linear or equation.environment or equation.needs(*weights) & equation.observables.keys():
        return None
    return [
        "mass",
        *(f"mass_{species.name}" for species in equation.species if species.name),
        *equation.integrals,
        *equation.edge_fluxes,
    ]


class Coast:
    """`windows` has a row for each: its end, the middle of its samples, and the mean there of log mass and of
    each column. In a linear model the columns are those of a population of mass 1.
    """

    def __init__(self, simulation: Simulation, windows: Floats | None = None) -> None:
        self._simulation, self._names = simulation, series_columns(simulation.equation)
        proportional = proportional_columns(simulation.equation)
        self._grows = proportional is not None
        self._is_divided = np.isin(self._names[1:], proportional or [])
        self.windows = np.empty((0, 2 + len(self._names))) if windows is None else windows

    def advance(self, start: float, length: float, steps: int, state: Callable[[], State]) -> bool:
        """Take one window. False if the population has not stayed near, and then the window does not count."""
        try:
            rows = self._simulation.sampled_leap(start, length, steps, min(_AVERAGED, steps // 2), state)
        except LimitError:
            raise
        except TaskError:
            return False
        times, masses = rows[:, 0], rows[:, 1:2]
        with np.errstate(all="ignore"):
            values = np.nan_to_num(np.where(self._is_divided, rows[:, 1:] / masses, rows[:, 1:]))
            logs = np.log(np.maximum(masses[:, 0], np.finfo(float).tiny))
        weights = np.sin(np.pi * (np.arange(len(rows)) + 0.5) / len(rows)) ** 4
        means = (np.column_stack([times, logs, values]) * weights[:, None]).sum(axis=0) / weights.sum()
        reference = self.windows[0, 3:] if len(self.windows) else means[2:]
        if (np.abs(values - reference) > _NEAR * self._scales(reference)).any():
            return False
        self.windows = np.vstack([self.windows, [times[-1], *means]])
        return True

    def _scales(self, values: Floats) -> Floats:
        """Each column's own size, so that a rare species or variable counts as much as a common one."""
        scales = dict(zip(self._names[1:], np.abs(values).tolist(), strict=True))
        for one in all_moments(self._simulation.equation):
            scales[one.variance] += (1e-6 * scales[one.mean]) ** 2
            scales[one.mean] = math.sqrt(scales[one.variance])
        known, final = {**self._simulation.parameters, "t": 0.0}, self._simulation.measures()
        for name in self._simulation.equation.integrals:
            size = absolute_integral(self._simulation.equation, name, known, final)
            scales[name] = max(scales[name], 0.01 * size / (sum(m.mass for m in final) or 1 if self._grows else 1))
        return np.array(list(scales.values()))

    def settled(self, allowed: float) -> Settled | None:
        """Once the windows have reached the end of the run."""
        if len(self.windows) < 3:
            return None
        ends, middles, logs, values = *self.windows[:, :3].T, self.windows[:, 3:]
        with np.errstate(all="ignore"):
            off = np.nan_to_num(np.abs(values - values[-1]) / self._scales(values[-1])).max(axis=1)
        if self._grows:  # how well each window's growth rate would foretell the last mass
            rates = np.append(np.diff(logs) / np.diff(middles), math.nan)
            off = np.fmax(off, np.abs(logs + rates * (middles[-1] - middles) - logs[-1]))
        later = np.maximum.accumulate(off[::-1])[::-1]
        first = int(np.argmax(later <= allowed))
        rate = (logs[-1] - logs[-2]) / (middles[-1] - middles[-2])
        if first >= len(ends) - 2:
            return None
        return Settled(float(ends[first]), float(later[first]), self._grows, float(rate))


def absolute_integral(equation: Equation, name: str, known: Mapping[str, float], measures: Sequence[Measure]) -> float:
    """A reported integral with the absolute value of its weight."""
    parts = [equation.observables[part] for part in sorted(equation.integrals[name].names)]
    return sum(absolute_sum(part.formula, known, measures[part.species]) for part in parts)


def absolute_sum(weight: Expr, known: Mapping[str, float], measure: Measure) -> float:
    """∫ |weight| dμ, or 0 if the weight needs more than the state."""
    if not weight.names <= {*STATE.owns, *known}:
        return 0.0
    return float(np.nansum(np.abs(STATE.evaluate(weight, known, measure.coordinates)) * measure.masses))
