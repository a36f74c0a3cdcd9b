"""What a run leaves to be judged, and the part of it that needs the simulation itself."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.errors import TaskError
from parspm.measures import Measure
from parspm.model.equation import Equation
from parspm.solver.landscape import landscape_of
from parspm.solver.simulation import Simulation
from parspm.studies.stationary.options import SAME
from parspm.studies.stationary.profiles import Profiles

# A population is tried at this many times its mass, or that part of it, but within these bounds.
_FAR, _LEAST, _MOST = 1e100, 1e-200, 1e200
# Enough for the population to act on itself through the environment.
_TRIAL_STEPS = 3


@dataclass(frozen=True)
class Outlook:
    """The growth rate of the mass over a few steps: `now`, and `later`, far along the way that the mass is going."""

    now: float = 0.0
    later: float = 0.0


@dataclass(frozen=True, eq=False)
class Record:
    """`series` was sampled after `steps`, and the `profiles` were taken at the times `checks`.

    `forcing` has a function of time for each term of the rates that still varies in the last quarter of the run.
    """

    equation: Equation
    series: Floats
    steps: Integers
    checks: Floats
    profiles: Sequence[Profiles]
    first: Sequence[Measure]
    final: Sequence[Measure]
    forcing: "Forcing | None"
    outlook: Outlook

    @property
    def end(self) -> float:
        return float(self.series[-1, 0])


class Forcing:
    """The terms of the rates that depend on time alone."""

    def __init__(self, simulation: Simulation) -> None:
        self._landscape = landscape_of(simulation.equation, simulation.parameters, simulation.settings.t_end)

    def at(self, times: Floats) -> list[Floats]:
        return [np.nan_to_num(self._landscape.term_at(term, times)) for term, _ in self._landscape.time_terms]

    def varies(self, times: Floats) -> bool:
        """Also where no term is known, as with a Python function."""
        terms = self.at(times)
        return not terms or any(np.ptp(term) > 1e-9 * np.abs(term).max() for term in terms)

    def repeats(self, times: Floats, period: float) -> bool:
        """A term that only rises is a phase, as in sin(x − t). One that enters squared may take two periods."""
        for now, once, twice in zip(*(self.at(times - turns * period) for turns in range(3)), strict=True):
            rises, size = np.diff(now), np.abs(now - now.mean()).mean()
            if rises.min() < 0 < rises.max() and min(abs(now - once).mean(), abs(now - twice).mean()) > 0.25 * size:
                return False
        return True


def record_of(
    simulation: Simulation, checks: Sequence[float], profiles: Sequence[Profiles], first: Sequence[Measure]
) -> Record:
    series, equation = simulation.series, simulation.equation
    quarter = int(series[:, 0].searchsorted(0.75 * series[-1, 0]))
    forcing = Forcing(simulation) if "t" in equation.drivers else None
    if forcing and not forcing.varies(series[quarter:, 0]):
        forcing = None
    before, mass = series[quarter, 1], series[-1, 1]
    outlook = Outlook()
    if not equation.is_linear and min(before, mass) > 0 and abs(math.log(mass) - math.log(before)) > SAME / 4:
        outlook = _outlook(simulation, min(_FAR, _MOST / mass) if mass > before else max(1 / _FAR, _LEAST / mass))
    steps = simulation.schedule.sample_steps[: len(series)]
    return Record(equation, series, steps, np.array(checks), profiles, first, simulation.measures(), forcing, outlook)


def _outlook(simulation: Simulation, factor: float) -> Outlook:
    """A few steps aside show what no history can: crowding that is yet to be felt, or immigrants yet to matter."""
    saved, time, step = simulation.save(with_series=False), simulation.time, simulation.step
    steps = min(_TRIAL_STEPS, step)
    span = time - float(simulation.schedule.grid.times(step - steps))

    def growth_rate(scale: float) -> float:
        scaled = {name: rows * [[1], [scale]] for name, rows in saved.items() if name.startswith("particles ")}
        try:
            simulation.restore(saved | scaled)
            before = simulation.leap(time - span, 0.0, 0)[1]
            after = simulation.leap(time - span, span / steps, steps)[1]
        except TaskError:
            return math.nan
        finally:
            simulation.restore(saved)
        return (math.log(after) - math.log(before)) / span if min(before, after) > 0 else -math.inf

    return Outlook(growth_rate(1.0), growth_rate(factor))
