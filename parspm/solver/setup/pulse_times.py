"""List the times of a task's pulses, counted from the start of its run."""

import math
from collections.abc import Mapping

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.errors import InputError
from parspm.measures.rounding import ROUNDING, SLACK
from parspm.model.clock import T_START
from parspm.model.equation import Equation
from parspm.model.expression import evaluate
from parspm.model.terms import Pulse

_MOST_PULSES = 10**7  # all their times are held in memory


def pulse_times(equation: Equation, parameters: Mapping[str, float], t_end: float) -> tuple[Floats, Integers]:
    """Return the times up to `t_end` in order, and each one's pulse. Ties keep the order of the job file."""
    start = parameters.get(T_START, 0.0)
    own = [_absolute_times(pulse, parameters, start, start + t_end) - start for pulse in equation.pulses]
    times, kinds = np.concatenate([[], *own]), np.repeat(np.arange(len(own)), list(map(len, own)))
    order = times.argsort(kind="stable")
    order = order[(times[order] >= 0) & (times[order] <= t_end * (1 + SLACK))]
    return times[order], kinds[order].astype(np.int64)


def _absolute_times(pulse: Pulse, parameters: Mapping[str, float], start: float, end: float) -> Floats:
    """Return a pulse's times in the model's `t`. They cover `start` to `end`, and may go beyond."""
    times = np.array([evaluate(time, parameters) for time in pulse.times], float)
    if not np.isfinite(times).all():
        raise InputError(f"{pulse.key}.times: {times[~np.isfinite(times)][0]} is not a time")
    if pulse.every is None:
        return _rounded_to_decimal(times)
    every = float(evaluate(pulse.every, parameters))
    stop = math.inf if pulse.stop is None else float(evaluate(pulse.stop, parameters))
    if not 0 < every < math.inf or math.isnan(stop):
        raise InputError(f"{pulse.key}.times: every must be positive and stop a number, not {every:g} and {stop:g}")
    # The floor of -2 keeps the index finite, and lists nothing, if the pulses stop long before their first time.
    first, last = max((start - times[0]) / every, 0.0), max((min(end, stop) - times[0]) / every, -2.0)
    if last - first > _MOST_PULSES:
        raise InputError(f"{pulse.key}.times: there are {last - first:.3g} pulses; the limit is {_MOST_PULSES:,}")
    found = _rounded_to_decimal(times[0] + every * np.arange(math.floor(first), math.ceil(last) + 1))
    return found[found <= stop + ROUNDING * abs(stop)]


def _rounded_to_decimal(times: Floats) -> Floats:
    """Round to 15 digits, so that 0.1 + 0.2 is the same time as 0.3. Powers of ten are exact up to 10²²."""
    with np.errstate(all="ignore"):
        scales = 10.0 ** (14 - np.floor(np.log10(np.abs(times))))
        return np.where((scales >= 1) & (scales <= 1e22), np.round(times * scales) / scales, times)
