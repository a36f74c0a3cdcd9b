"""Decide whether some part of a population, however rare, is growing at the cost of the rest.

A part is a particle, a cell, a species or an environment variable. Its size is known at a few late times, the checks.
Its gain is the slope of its log size, over a time whose unit is the whole run.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from parspm.arrays import Floats
from parspm.model.scales import EDGE_ROUNDING
from parspm.solver.columns import series_columns
from parspm.studies.stationary.constants import INVASION, SAMPLING, UNDERFLOW
from parspm.studies.stationary.history import History


@dataclass(frozen=True, eq=False)
class _Parts:
    """Holds each part's log size at each check, and the `least` gain that counts.

    With `is_exact`, the parts are particles that stand still, so only selection changes their sizes.
    """

    logs: Floats
    least: Floats
    is_exact: bool = False

    @classmethod
    def of(cls, sizes: Floats, whole: Floats | float, common_gain: float, is_exact: bool = False) -> "_Parts":
        least = np.where(sizes[-1] < INVASION.rare * sizes[-1].max(initial=0.0), INVASION.rare_gain, common_gain)
        return cls(np.where(sizes > UNDERFLOW, np.log(sizes) - np.log(whole), np.nan), least, is_exact)


def has_invader(history: History, is_cycling: bool = False, absolute: bool = False) -> bool:
    """Tell whether the share, or `absolute` size, of any particle, cell, species or variable keeps growing."""
    if len(history.checks) < INVASION.exact_checks:
        return False
    times = history.checks / history.end
    with np.errstate(all="ignore"):
        return any(
            _gains_through_scatter(times, parts.logs, parts.least).any()
            or (not is_cycling and _gains_smoothly(times, parts.logs, parts.least, parts.is_exact).any())
            for parts in _all_parts(history, absolute)
        )


def _all_parts(history: History, absolute: bool) -> Iterator[_Parts]:
    equation, names = history.equation, series_columns(history.equation)
    rows = history.series[history.series[:-1, 0].searchsorted(history.checks * (1 - EDGE_ROUNDING))]
    whole = 1.0 if absolute else rows[:, 1:2]
    for profiles in history.profiles:
        # Particles pass in and out of a well-filled cell, and a true gain there shows in the profile.
        common_gain = INVASION.common_gain if profiles.fixed else math.inf
        yield _Parts.of(np.array(profiles.parts), whole, common_gain, profiles.fixed)
    if len(equation.species) > 1:
        columns = [names.index(f"mass_{species.name}") for species in equation.species]
        yield _Parts.of(rows[:, columns], whole, INVASION.common_gain)
    for name in equation.drivers.intersection(equation.environment):
        yield _Parts.of(np.abs(rows[:, [names.index(name)]]), 1.0, INVASION.common_gain)


def _gains_through_scatter(times: Floats, logs: Floats, least: Floats) -> NDArray[np.bool_]:
    """Find the parts that grow despite scatter: in the last two quarters of the checks they exceed the first two."""
    if len(times) < SAMPLING.checks:
        return np.zeros(0, bool)
    blocks = logs.reshape(4, SAMPLING.checks // 4, -1)
    is_clear = (blocks[2:].min(axis=1) > blocks[:2].max(axis=1)).all(axis=0)
    rates = np.diff(blocks.sum(axis=1).T).T / np.diff(times.reshape(4, -1).sum(axis=1))[:, None]
    holds = rates[-1] / rates[:-1].max(axis=0)
    needed = np.where(rates[-1] > INVASION.common_gain, INVASION.strong_hold, INVASION.weak_hold)
    return np.asarray(is_clear & (rates[-1] > least) & (holds > needed))


def _gains_smoothly(times: Floats, logs: Floats, least: Floats, is_exact: bool) -> NDArray[np.bool_]:
    """Find the parts whose gain is steady at the last checks. It fades in a cell that a moving front has filled."""
    count = INVASION.exact_checks if is_exact else INVASION.cell_checks
    rates = np.diff(logs[-count:], axis=0) / np.diff(times[-count:])[:, None]
    if is_exact:
        is_steady = rates[-1] > np.maximum(INVASION.exact_hold * rates[-2], INVASION.exact_gain)
        return np.asarray(is_steady & (least == INVASION.rare_gain))
    holds = (rates[0] > 0) & (rates[1:] > INVASION.smooth_hold * rates[:-1]).all(axis=0)
    is_slowing = rates[-1] < INVASION.weak_hold * rates[0]
    return np.asarray(holds & (rates[-1] > np.maximum(least, INVASION.common_gain * is_slowing)))
