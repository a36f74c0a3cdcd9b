"""Whether some part of a population, however rare, is growing at the cost of the rest."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from parspm.arrays import Floats
from parspm.solver.columns import series_columns
from parspm.studies.stationary.profiles import CHECKS
from parspm.studies.stationary.record import Record

# A part is rare below this fraction of the largest.
_RARE = 1e-2
# The least gain that counts, in e-foldings over the length of the run. The middle of a narrowing peak gains a half.
# A cell also gains as its neighbours fill it, so it too needs the greater gain if that is slowing.
_RARE_GAIN, _COMMON_GAIN = 0.1, 1.0
# Where nothing but selection changes a part's mass, a gain that does not slow counts from here.
_EXACT_GAIN = 1e-4
#: Masses this near to underflow are rounded too coarsely to show a trend.
UNDERFLOW = 1e-290


@dataclass(frozen=True, eq=False)
class _Parts:
    """The logarithm of each part's size at each check, and the `least` gain that counts for it."""

    logs: Floats
    least: Floats
    is_exact: bool = False

    @classmethod
    def of(cls, sizes: Floats, whole: Floats | float, common_gain: float, is_exact: bool = False) -> "_Parts":
        least = np.where(sizes[-1] < _RARE * sizes[-1].max(initial=0.0), _RARE_GAIN, common_gain)
        return cls(np.where(sizes > UNDERFLOW, np.log(sizes) - np.log(whole), np.nan), least, is_exact)


def has_invader(record: Record, is_cycling: bool = False, absolute: bool = False) -> bool:
    """A particle, a cell, a species or an environment variable whose share, or `absolute` size, keeps growing."""
    if len(record.checks) < 3:
        return False
    times = record.checks / record.end
    with np.errstate(all="ignore"):
        return any(
            _gains_through_scatter(times, parts.logs, parts.least).any()
            or (not is_cycling and _gains_smoothly(times, parts.logs, parts.least, parts.is_exact).any())
            for parts in _all_parts(record, absolute)
        )


def _all_parts(record: Record, absolute: bool) -> Iterator[_Parts]:
    equation, names = record.equation, series_columns(record.equation)
    rows = record.series[record.series[:-1, 0].searchsorted(record.checks * (1 - 1e-13))]
    whole = 1.0 if absolute else rows[:, 1:2]
    for profiles in record.profiles:
        # Particles pass in and out of a well-filled cell, and a true gain there shows in the profile.
        common_gain = _COMMON_GAIN if profiles.fixed else math.inf
        yield _Parts.of(np.array(profiles.parts), whole, common_gain, profiles.fixed)
    if len(equation.species) > 1:
        yield _Parts.of(
            rows[:, [names.index(f"mass_{species.name}") for species in equation.species]], whole, _COMMON_GAIN
        )
    for name in equation.drivers.intersection(equation.environment):
        yield _Parts.of(np.abs(rows[:, [names.index(name)]]), 1.0, _COMMON_GAIN)


def _gains_through_scatter(times: Floats, logs: Floats, least: Floats) -> NDArray[np.bool_]:
    """Cycles and shifting particles make a part rise and fall. An invader leaves its earlier range, and goes on."""
    if len(times) < CHECKS:
        return np.zeros(0, bool)
    blocks = logs.reshape(4, CHECKS // 4, -1)
    is_clear = (blocks[2:].min(axis=1) > blocks[:2].max(axis=1)).all(axis=0)
    rates = np.diff(blocks.sum(axis=1).T).T / np.diff(times.reshape(4, -1).sum(axis=1))[:, None]
    holds = rates[-1] / rates[:-1].max(axis=0)
    return np.asarray(is_clear & (rates[-1] > least) & (holds > np.where(rates[-1] > _COMMON_GAIN, 0.5, 0.9)))


def _gains_smoothly(times: Floats, logs: Floats, least: Floats, is_exact: bool) -> NDArray[np.bool_]:
    """A gain that has only begun. That of a cell which a front has filled dies away, and an invader's holds up."""
    last = -3 if is_exact else -7
    rates = (logs[last + 1 :] - logs[last:-1]) / np.diff(times[last:])[:, None]
    holds = (rates[0] > 0) & (rates[1:] > 0.7 * rates[:-1]).all(axis=0)
    if is_exact:
        is_steady = (least == _RARE_GAIN) & (rates[-1] > np.maximum(0.995 * rates[-2], _EXACT_GAIN))
        return np.asarray(is_steady | (holds & (rates[-1] > least)))
    return np.asarray(holds & (rates[-1] > np.maximum(least, _COMMON_GAIN * (rates[-1] < 0.9 * rates[0]))))
