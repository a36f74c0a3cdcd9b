"""The true results and verdict of a problem, from its history."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from reference.families.family import History, Problem
from reference.families.scales import GROWTH_SHARE, least_scales, sample_times
from reference.families.units import Units, kind_of

#: The relative error granted to every truth, beside its own estimate.
ACCURACY = 1e-9
#: A solution has settled if it is this close to its attractor from t_end/2 on.
SETTLED = 1e-6
#: A population is extinct below this share of its largest mass.
EXTINCT = 1e-9
#: A smaller mass, in units of order 1, may underflow in others. It has no meaningful profile or growth rate.
UNDERFLOW = 1e-250


@dataclass(frozen=True)
class Truth:
    """The right results of a case, with their own errors.

    `verdicts` are the right ones, beside `unsettled`. `growth` is the mass's factor in the last `period`.
    """

    values: dict[str, float]
    errors: dict[str, float]
    least_scales: dict[str, float]
    verdicts: tuple[str, ...]
    period: float | None
    settled: bool
    growth: float | None = None

    def scale(self, name: str) -> float:
        """Return the size to which the result's tolerance is relative."""
        return max(abs(self.values[name]) + self.errors[name], self.least_scales[name])

    def in_units(self, units: Units, fluxes=()) -> "Truth":
        values = {name: units.offset(name) + units.scale(name, fluxes) * value for name, value in self.values.items()}
        errors = {
            name: units.scale(name, fluxes) * error + math.ulp(values[name]) for name, error in self.errors.items()
        }
        least = {name: units.scale(name, fluxes) * size for name, size in self.least_scales.items()}
        period = self.period and self.period * units.time_unit
        return replace(self, values=values, errors=errors, least_scales=least, period=period)


def truth_of(problem: Problem, counts: dict) -> Truth:
    """The `counts` do not decide whether it has settled, since their classes may depend on t_end."""
    at, t_end = functools.cache(problem.history(True)), problem.t_end
    for t in sample_times(t_end):  # a history is cheapest in the order of time
        at(t)
    values, rough = _final(at, t_end), _final(problem.history(False), t_end)
    errors = {name: 2 * abs(value - rough[name]) + _floor(name, values, t_end) for name, value in values.items()}
    least = least_scales(values, at, t_end, counts)
    if not problem.attractor:
        return Truth(values, errors, least, (), None, False)
    period = problem.period or (problem.period_guess and _measured_period(at, t_end, problem.period_guess))

    def state(t):
        return {name: value for name, value in at(t).items() if name not in counts}

    verdicts, settled = _verdicts(problem.attractor, state, t_end, period)
    is_growing = period and problem.attractor == "exponential" and t_end > period
    growth = values["mass"] / at(t_end - period)["mass"] if is_growing else None
    return Truth(values, errors, least, verdicts, period, settled, growth)


def _final(at: History, t_end: float) -> dict[str, float]:
    before = at((1 - GROWTH_SHARE) * t_end)["mass"]
    results = {name: float(value) for name, value in at(t_end).items()}
    if results["mass"] < UNDERFLOW:
        return {name: value for name, value in results.items() if kind_of(name) not in ("mean", "variance")}
    return results | {"growth_rate": math.log(results["mass"] / before) / (GROWTH_SHARE * t_end)}


def _floor(name: str, values: dict[str, float], t_end: float) -> float:
    size, kind = abs(values[name]), kind_of(name)
    if name == "growth_rate":
        return ACCURACY * (size + 1 / t_end)
    if kind == "mean":
        return ACCURACY * (size + math.sqrt(abs(values[name.replace("mean", "variance", 1)])))
    if kind == "variance":  # a difference of moments
        return ACCURACY * size + 1e-14 * values[name.replace("variance", "mean", 1)] ** 2
    return ACCURACY * size + UNDERFLOW


def _verdicts(attractor: str, at: History, t_end: float, period: float | None) -> tuple[tuple[str, ...], bool]:
    if attractor == "periodic":
        turns = math.floor(t_end / 2 / period)
        return (attractor,), turns >= 3 and _alike([at(t_end / 2), at(t_end / 2 + turns * period)], SETTLED)
    late = [at(share * t_end) for share in (0.5, 0.63, 0.9, 1)]
    if period:
        late = [at(t_end / 2 + turns * period) for turns in (0, max(math.floor(t_end / 2 / period), 1))]
    if attractor == "stationary":
        return (attractor,), _alike(late, SETTLED)
    first, last = late[0]["mass"], late[-1]["mass"]
    if last > first and attractor == "exponential":
        return (attractor,), _alike([_profile(one) for one in late], SETTLED)
    times = np.geomspace(1e-6 * t_end, t_end, 80 if attractor == "extinct" else 12)
    peak = max(at(t)["mass"] for t in times)
    if attractor == "extinct":
        # Far below its peak a dying population is linear, so it may be called exponential too.
        return ("extinct", "exponential")[: 1 + (0 < last < 1e-3 * peak)], first < EXTINCT * peak
    settled = first < EXTINCT * peak or _alike([_profile(one) for one in late], SETTLED)
    return ("exponential", "extinct")[: 1 + (last < 2 * EXTINCT * peak)], settled  # the peak is only sampled


def _profile(results: dict[str, float]) -> dict[str, float]:
    mass = max(results["mass"], UNDERFLOW)
    return {name: value if kind_of(name) in ("mean", "variance") else value / mass for name, value in results.items()}


def _alike(states: list[dict[str, float]], tolerance: float) -> bool:
    *others, last = states
    return all(
        math.isclose(other.get(name, math.nan), value, rel_tol=tolerance)
        for other in others
        for name, value in last.items()
    )


def _measured_period(at: History, t_end: float, guess: float) -> float:
    """The time in which the whole state first returns to an upward crossing of the mass, long after the start."""
    times = max(t_end, 150 * guess) + guess * np.linspace(0, 6, 97)
    masses = np.array([at(t)["mass"] for t in times])
    level = (masses.min() + masses.max()) / 2
    rising = np.flatnonzero((masses[:-1] < level) & (masses[1:] >= level))
    crossings = (brentq(lambda t: at(t)["mass"] - level, times[k], times[k + 1]) for k in rising)
    first = next(crossings)
    for later in crossings:
        if _alike([at(first), at(later)], 1e-3):
            return later - first
    raise ArithmeticError("the true solution is not the cycle that its family states")
