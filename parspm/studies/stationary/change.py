"""How much a species' profile has changed between two times."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from parspm.arrays import Floats, Integers
from parspm.measures import Measure

_CELLS, _WAVES = 64, 8
_PARTS = _CELLS + 2
_RARE = 1e-3
# Masses this near to underflow are rounded too coarsely to show a trend.
_NOISE = 1e-290
_WINDOWS_IN_A_TREND, _WINDOWS_OF_A_FRONT = 8, 3


@dataclass(frozen=True, eq=False)
class Change:
    """`shape` is about W₁ between the profiles, as a fraction of the domain.

    `gains` is the rise in the log mass of each part of the population, or NaN if it is absent. `rare` marks
    the parts with under a thousandth of the mass.
    """

    shape: float
    gains: Floats
    rare: NDArray[np.bool_]

    @property
    def gain(self) -> float:
        return float(np.nanmax(self.gains, initial=-math.inf))

    @property
    def rare_gain(self) -> float:
        return float(np.nanmax(self.gains[self.rare], initial=-math.inf))


def change_between(before: Measure, after: Measure, first: Measure, fixed: bool, shifting: bool = False) -> Change:
    """`first` is the initial state. With `fixed`, particles keep their positions and are followed one by one.

    With `shifting`, they shift even where the profile does not, and only smooth integrals judge its shape.
    Their spread then counts as one more rare part.
    """
    old_mass, new_mass = before.mass, after.mass
    if not (old_mass > 0 and new_mass > 0):
        return Change(0.0, np.full(_PARTS, math.inf if new_mass > 0 else np.nan), np.zeros(_PARTS, bool))
    old_unit, new_unit = (_on_unit_interval(measure, after, first) for measure in (before, after))
    old, new = _binned(old_unit, before.masses), _binned(new_unit, after.masses)
    if shifting:
        shape = float(
            np.abs(_waves(old_unit, before.masses / old_mass) - _waves(new_unit, after.masses / new_mass)).max()
        )
    else:
        shape = float(np.abs(np.cumsum(old / old_mass - new / new_mass)).sum()) / _CELLS
    if fixed:
        old, new = (_sums(before.positions.searchsorted(m.positions), m.masses, len(before)) for m in (before, after))
    rare = new < _RARE * new_mass
    if shifting:  # a narrow population that spreads, as before branching, may show in no single cell
        old, new = (np.append(parts, m.mass * m.variance) for parts, m in ((old, before), (new, after)))
        rare = np.append(rare, True)
    with np.errstate(all="ignore"):
        gains = np.where((old > _NOISE) & (new > _NOISE), np.log(new) - np.log(old), np.nan)
    return Change(shape, gains, rare)


class Trend:
    """Shifting particles make parts of the profile rise and fall at random. An invader's share rises steadily."""

    def __init__(self) -> None:
        #: For the last few windows, the rate of gain in each part's share.
        self.rates = np.empty((0, _PARTS))

    def steady_part(self, change: Change, growth: float, span: float) -> Change:
        """Without the gains that scatter explains. `growth` is the rise in the log of all mass during `span`."""
        self.rates = np.vstack([self.rates, (change.gains - growth) / span])[-_WINDOWS_IN_A_TREND:]
        if len(self.rates) < _WINDOWS_IN_A_TREND:
            return change
        # Gains count if they stand out from their scatter, or have been unbroken since the part was reached.
        unreached = np.logical_and.accumulate(np.isnan(self.rates))
        unreached[-_WINDOWS_OF_A_FRONT:] = False
        with np.errstate(invalid="ignore"):
            clear = np.minimum(self.rates.mean(axis=0) - 2 * self.rates.std(axis=0), self.rates[-1])
        steady = np.fmax(clear, np.where(unreached, math.inf, self.rates).min(axis=0))
        return Change(change.shape, steady * span + growth, change.rare)


def _sums(places: Integers, masses: Floats, length: int) -> Floats:
    return np.asarray(np.bincount(places, masses, length), float)


def _on_unit_interval(measure: Measure, frame: Measure, first: Measure) -> Floats:
    low, high = frame.domain
    if first.fills_domain or frame.fills_domain:
        return (measure.positions - low) / (high - low)
    distance = measure.positions - frame.mean
    # Without a least width, a population that gathers at 0 would seem to change for ever.
    least = 1e-6 * float(np.abs(first.positions).max(initial=0.0)) + 1e-300
    return 0.5 + np.arctan2(distance, 3 * math.sqrt(frame.variance) + 1e-3 * abs(frame.mean) + least) / math.pi


def _binned(unit: Floats, masses: Floats) -> Floats:
    """Each mass shared between the two nearest grid points, which is continuous in the positions."""
    cell = np.minimum((unit * _CELLS).astype(int), _CELLS - 1)
    upper = (unit * _CELLS - cell) * masses
    return _sums(cell, masses - upper, _CELLS + 1) + _sums(cell + 1, upper, _CELLS + 1)


def _waves(unit: Floats, shares: Floats) -> Floats:
    """Integrals of cosines whose slope is at most 1, so that a change in any is at most W₁."""
    numbers = math.pi * np.arange(1, _WAVES + 1)
    return (np.cos(numbers[:, None] * unit) * shares).sum(axis=1) / numbers
