"""What a run leaves to be judged, and the part of it that needs the simulation itself."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.errors import TaskError
from parspm.measures import Measure
from parspm.model.equation import Equation
from parspm.model.expression import ZERO, Expr, evaluate
from parspm.solver.columns import series_columns
from parspm.solver.grid import split_time
from parspm.solver.planning.steady_state import absolute_integral
from parspm.solver.running.simulation import Simulation
from parspm.studies.stationary.forcing import Forcing
from parspm.studies.stationary.options import SAME
from parspm.studies.stationary.profiles import Profiles

#: The second half of a run is cut into so many windows.
WINDOWS = 8
# A falling population is tried at this part of its mass. A rising one is tried at each of these multiples in turn,
# since a step that is swamped by crowding can show none. Masses stay within the bounds.
_THINNED, _CROWDED, _LEAST, _MOST = 1e-100, np.geomspace(30, 30.0**40, 40), 1e-200, 1e200
# Enough for the population to act on itself through the environment.
_TRIAL_STEPS = 3


@dataclass(frozen=True)
class Outlook:
    """Far along the way that the mass is going, whether its rate of change `is_steady`, or `turns` upwards."""

    is_steady: bool
    turns: bool = False


@dataclass(frozen=True, eq=False)
class Record:
    """`series` was sampled after `steps`, and the `profiles` were taken at the times `checks`.

    There is `forcing` if pulses go on, or the rates still vary with time in the last quarter of the run. If that has
    a period that the steps can follow, the series has samples at or around the `phases`, one in each period. `felt` has
    the integrals that the rates depend on, each with its final size were none of its terms to cancel. A population
    `is_fed` if immigrants are known to arrive at the end. `jumps` has rows of the series from before and after the last
    pulses.
    """

    equation: Equation
    series: Floats
    steps: Integers
    checks: Floats
    profiles: Sequence[Profiles]
    first: Sequence[Measure]
    final: Sequence[Measure]
    forcing: Forcing | None
    phases: Floats
    outlook: Outlook
    felt: Mapping[str, float]
    is_fed: bool
    jumps: Floats = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def end(self) -> float:
        return float(self.series[-1, 0])


def is_long_enough(times: Floats) -> bool:
    """Whether each window holds a step."""
    if len(times) <= 2 * WINDOWS:
        return False
    late = times[times.searchsorted(times[-1] / 2, "right") - 1 :]
    return bool(np.diff(late).max() <= times[-1] / (2 * WINDOWS - 1e-6))


def record_of(
    simulation: Simulation,
    checks: Sequence[float],
    profiles: Sequence[Profiles],
    first: Sequence[Measure],
    forcing: Forcing | None,
    phases: Floats,
) -> Record:
    series, equation, settings = simulation.series, simulation.equation, simulation.settings
    steps = simulation.schedule.sample_steps[: len(series)]
    is_cut = not settings.mesh and split_time(settings.t_end, settings.dt)[1] > 0
    if is_cut and not len(phases) and len(steps) > 2 and steps[-1] == simulation.schedule.grid.steps:
        series, steps = series[:-1], steps[:-1]  # a shorter last step is out of phase with the ripple
    if not settings.mesh and not len(phases) and (period := settings.reconstruction_period) > 1:
        # Samples at the same point between two reconstructions have none of their ripple.
        in_phase = steps % period == 0
        if is_long_enough(series[in_phase, 0]):
            series, steps = series[in_phase], steps[in_phase]
    quarter = int(series[:, 0].searchsorted(0.75 * series[-1, 0]))
    if forcing and not len(phases) and not forcing.varies(series[quarter:, 0]):
        forcing = None
    before, mass = float(series[quarter, 1]), float(series[-1, 1])
    outlook = Outlook(is_steady=equation.is_linear)
    gain = math.log(mass) - math.log(before) if min(before, mass) > 0 else 0.0
    if len(phases) or (forcing and len(forcing.pulses)):
        # Trial steps would miss crowding that acts at a pulse or in another season, so only the formulas can tell.
        outlook = Outlook(is_steady=_has_no_scale(equation, simulation.parameters))
    elif not equation.is_linear and abs(gain) > SAME / 4:
        factors = _CROWDED[_MOST / mass > _CROWDED] if gain > 0 else np.array([max(_THINNED, min(_LEAST / mass, 1))])
        outlook = _outlook(simulation, factors, SAME * abs(gain) / (series[-1, 0] - series[quarter, 0]))
    final = simulation.measures()
    known = {**simulation.parameters, **dict(zip(series_columns(equation), series[-1].tolist(), strict=True))}
    names = [name for name, integral in equation.integrals.items() if integral.names & equation.drivers]
    felt = {name: absolute_integral(equation, name, known, final) for name in names}
    arrivals = [arrival.rate for species in equation.species for arrival in species.immigration]
    is_fed = not forcing and any(rate.names <= known.keys() and evaluate(rate, known) > 0 for rate in arrivals)
    return Record(
        equation, series, steps, np.array(checks), profiles, first, final, forcing, phases, outlook, felt, is_fed
    )


def _has_no_scale(equation: Equation, parameters: Mapping[str, float]) -> bool:
    """Whether no rate feels the population and nobody immigrates. A parameter of 0 may have switched either off."""

    @functools.cache
    def is_zero(node: Expr) -> bool:
        if node.op in ("*", "/", "negative", "named"):
            return any(map(is_zero, node.args[: 1 + (node.op == "*")]))
        return node is ZERO or (node.op == "symbol" and parameters.get(node.value) == 0)

    @functools.cache
    def feels(node: Expr) -> bool:
        return not is_zero(node) and (any(map(feels, node.args)) if node.args else node.value in equation.observables)

    arrivals = [one.rate for species in equation.species for one in species.immigration]
    return not any(map(feels, equation.dynamics)) and all(map(is_zero, arrivals))


def _outlook(simulation: Simulation, factors: Floats, slack: float) -> Outlook:
    """A few steps aside show what no history can: crowding that is yet to be felt, or immigrants yet to matter."""
    saved, time, step = simulation.save(with_series=False), simulation.time, simulation.step
    steps = min(_TRIAL_STEPS, step)
    span = time - float(simulation.schedule.grid.times(step - steps))

    def growth_rate(scale: float) -> float:
        scaled = {
            name: np.vstack([rows[:-1], scale * rows[-1]])
            for name, rows in saved.items()
            if name.startswith("particles ")
        }
        try:
            simulation.restore(saved | scaled)
            before = simulation.leap(time - span, 0.0, 0)[1]
            after = simulation.leap(time - span, span / steps, steps)[1]
        except TaskError:
            return math.nan
        finally:
            simulation.restore(saved)
        return (math.log(after) - math.log(before)) / span if min(before, after) > 0 else -math.inf

    now = growth_rate(1.0)
    for later in map(growth_rate, factors.tolist()):
        if not abs(later - now) <= slack:
            return Outlook(is_steady=False, turns=later > max(now, 0.0))
    return Outlook(is_steady=True)
