"""How much a species' profile has changed between two times."""

import math
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.measures import Measure

_CELLS = 64
_RARE = 1e-3
# Masses this near to underflow are rounded too coarsely to show a trend.
_NOISE = 1e-290


@dataclass(frozen=True)
class Change:
    """`shape` is about W₁ between the profiles, as a fraction of the domain.

    `gain` is the largest rise in the log mass of any part of the population, and `rare_gain` that of
    any part with under a thousandth of the mass.
    """

    shape: float
    gain: float
    rare_gain: float


def change_between(before: Measure, after: Measure, first: Measure, fixed: bool) -> Change:
    """`first` is the initial state. With `fixed`, particles keep their positions and are followed one by one."""
    old_mass, new_mass = before.mass, after.mass
    if not (old_mass > 0 and new_mass > 0):
        return Change(0.0, math.inf if new_mass > 0 else -math.inf, -math.inf)
    old, new = (_binned(measure, after, first) for measure in (before, after))
    shape = float(np.abs(np.cumsum(old / old_mass - new / new_mass)).sum()) / _CELLS
    if fixed:
        old, new = (_sums(before.positions.searchsorted(m.positions), m.masses, len(before)) for m in (before, after))
    present = (old > _NOISE) & (new > _NOISE)
    gains = np.log(new[present]) - np.log(old[present])
    rare = gains[new[present] < _RARE * new_mass]
    return Change(shape, float(gains.max(initial=-math.inf)), float(rare.max(initial=-math.inf)))


def _sums(places: Integers, masses: Floats, length: int) -> Floats:
    return np.asarray(np.bincount(places, masses, length), float)


def _binned(measure: Measure, frame: Measure, first: Measure) -> Floats:
    """Each mass shared between the two nearest grid points, which is continuous in the positions."""
    low, high = frame.domain
    if first.fills_domain or frame.fills_domain:
        unit = (measure.positions - low) / (high - low)
    else:
        distance = measure.positions - frame.mean
        # Without a least width, a population that gathers at 0 would seem to change for ever.
        least = 1e-6 * float(np.abs(first.positions).max(initial=0.0)) + 1e-300
        unit = 0.5 + 0.5 * distance / (
            2 * math.sqrt(frame.variance) + 1e-3 * abs(frame.mean) + least + np.abs(distance)
        )
    cell = np.minimum((unit * _CELLS).astype(int), _CELLS - 1)
    upper = (unit * _CELLS - cell) * measure.masses
    return _sums(cell, measure.masses - upper, _CELLS + 1) + _sums(cell + 1, upper, _CELLS + 1)
