"""Copy from a simulation all that the verdict on its long-run behaviour needs.

Ripple is the small, regular disturbance that the scheme itself adds to the results; see `signals`.
"""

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
from parspm.model.scales import absolute_integral
from parspm.solver.columns import named_sample
from parspm.solver.grid import split_time
from parspm.solver.running.simulation import Simulation
from parspm.studies.stationary.constants import GROWTH, LAST_QUARTER, REST
from parspm.studies.stationary.forcing import Forcing
from parspm.studies.stationary.profiles import Profiles

# A step may exceed a window by rounding, which this share of a window covers.
_WINDOW_SLACK = 1e-6


@dataclass(frozen=True)
class GrowthProbe:
    """Says whether the growth rate `is_steady`, or `recovers`, once the mass has gone far in its present direction."""

    is_steady: bool
    recovers: bool = False


@dataclass(frozen=True, eq=False)
class History:
    """`series` was sampled after `steps`, and the `profiles` were taken at the times `checks`.

    There is `forcing` if pulses go on, or the rates still vary with time in the last quarter of the run. If that has
    a period that the steps can follow, the series has samples at or around the `phases`, one in each period.
    `feedback` names the integrals on which the rates depend, each with the final integral of its absolute weight.
    `jumps` has rows of the series from before and after the last pulses.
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
    growth_probe: GrowthProbe
    feedback: Mapping[str, float]
    has_immigrants: bool
    jumps: Floats = field(default_factory=lambda: np.empty((0, 0)))

    @property
    def end(self) -> float:
        return float(self.series[-1, 0])


def is_long_enough(times: Floats) -> bool:
    """Tell whether each of the `REST.windows` equal parts of the run's second half holds a sample."""
    if len(times) <= 2 * REST.windows:
        return False
    late = times[times.searchsorted(times[-1] / 2, "right") - 1 :]
    return bool(np.diff(late).max() <= times[-1] / (2 * REST.windows - _WINDOW_SLACK))


def history_of(
    simulation: Simulation,
    checks: Sequence[float],
    profiles: Sequence[Profiles],
    first: Sequence[Measure],
    forcing: Forcing | None,
    phases: Floats,
) -> History:
    """Build the history from the samples that are freest of ripple, and probe whether growth or decline would last."""
    series, equation, settings = simulation.series, simulation.equation, simulation.settings
    steps = simulation.schedule.sample_steps[: len(series)]
    is_cut = not settings.mesh and split_time(settings.t_end, settings.dt)[1] > 0
    if is_cut and not len(phases) and len(steps) > 2 and steps[-1] == simulation.schedule.grid.steps:
        series, steps = series[:-1], steps[:-1]  # A shorter last step is out of phase with the ripple.
    if not settings.mesh and not len(phases) and (period := settings.reconstruction_period) > 1:
        # Samples at the same point between two reconstructions have none of their ripple.
        in_phase = steps % period == 0
        if is_long_enough(series[in_phase, 0]):
            series, steps = series[in_phase], steps[in_phase]
    quarter = int(series[:, 0].searchsorted(LAST_QUARTER * series[-1, 0]))
    if forcing and not len(phases) and not forcing.varies(series[quarter:, 0]):
        forcing = None
    before, mass = float(series[quarter, 1]), float(series[-1, 1])
    growth_probe = GrowthProbe(is_steady=equation.is_linear)
    gain = math.log(mass) - math.log(before) if min(before, mass) > 0 else 0.0
    if len(phases) or (forcing and len(forcing.pulses)):
        # Probing steps would miss crowding that acts at a pulse or in another season, so only the formulas can tell.
        growth_probe = GrowthProbe(is_steady=_is_density_independent(equation, simulation.parameters))
    elif not equation.is_linear and abs(gain) > GROWTH.min_probed_change:
        slack = GROWTH.rate_slack * abs(gain) / (series[-1, 0] - series[quarter, 0])
        growth_probe = _probe_growth(simulation, _mass_factors(mass, is_rising=gain > 0), slack)
    final = simulation.measures()
    known = {**simulation.parameters, **named_sample(equation, series[-1])}
    names = [name for name, integral in equation.integrals.items() if integral.names & equation.drivers]
    feedback = {name: absolute_integral(equation, name, known, final) for name in names}
    arrivals = [arrival.rate for species in equation.species for arrival in species.immigration]
    immigrates = not forcing and any(rate.names <= known.keys() and evaluate(rate, known) > 0 for rate in arrivals)
    times = np.array(checks)
    return History(
        equation, series, steps, times, profiles, first, final, forcing, phases, growth_probe, feedback, immigrates
    )


def _is_density_independent(equation: Equation, parameters: Mapping[str, float]) -> bool:
    """Tell whether no rate depends on the population and nobody immigrates. A factor of 0 may switch either off."""

    @functools.cache
    def is_zero(node: Expr) -> bool:
        if node.op in ("*", "/", "negative", "named"):
            return any(map(is_zero, node.args[: 1 + (node.op == "*")]))
        return node is ZERO or (node.op == "symbol" and parameters.get(node.value) == 0)

    @functools.cache
    def depends(node: Expr) -> bool:
        if is_zero(node):
            return False
        return any(map(depends, node.args)) if node.args else node.value in equation.observables

    arrivals = [one.rate for species in equation.species for one in species.immigration]
    return not any(map(depends, equation.dynamics)) and all(map(is_zero, arrivals))


def _mass_factors(mass: float, is_rising: bool) -> list[float]:
    """Return the multiples of the mass at which the growth rate is probed."""
    least, most = GROWTH.mass_bounds
    if not is_rising:
        return [max(GROWTH.rarefaction, min(least / mass, 1))]
    powers = np.geomspace(GROWTH.crowding, GROWTH.crowding**GROWTH.crowding_powers, GROWTH.crowding_powers)
    return [factor for factor in powers.tolist() if factor < most / mass]


def _probe_growth(simulation: Simulation, factors: Sequence[float], slack: float) -> GrowthProbe:
    """Take a few steps with all masses scaled, to show crowding or immigration that does not matter yet."""
    saved, time, step = simulation.save(with_series=False), simulation.time, simulation.step
    steps = min(GROWTH.probe_steps, step)
    span = time - float(simulation.schedule.grid.times(step - steps))

    def growth_rate(scale: float) -> float:
        scaled = {
            name: np.vstack([rows[:-1], scale * rows[-1]])
            for name, rows in saved.items()
            if name.startswith("particles ")
        }
        try:
            simulation.restore(saved | scaled)
            before = simulation.trial_run(time - span, 0.0, 0)[1]
            after = simulation.trial_run(time - span, span / steps, steps)[1]
        except TaskError:
            return math.nan
        finally:
            simulation.restore(saved)
        return (math.log(after) - math.log(before)) / span if min(before, after) > 0 else -math.inf

    now = growth_rate(1.0)
    for later in map(growth_rate, factors):
        if not abs(later - now) <= slack:
            return GrowthProbe(is_steady=False, recovers=later > max(now, 0.0))
    return GrowthProbe(is_steady=True)
