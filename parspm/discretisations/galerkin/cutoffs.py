"""Where the first mesh cuts off an unbounded domain: beyond the initial data, and beyond every feature of the rates.

From there on each rate is monotonic, so plain panels of growing width can be added as far as the population reaches.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.discretisations.landmarks import jumps_of
from parspm.model.expression import Expr
from parspm.model.features import Line
from parspm.model.states import STATE

# A cut-off moves outwards by the first factor, or by less if a rate would grow by more than the second. Rates that are
# needlessly large would spoil the eigenvalues. So many shorter steps are tried, each half as long.
_WIDENING, _MOST_GROWTH, _STEPS = 2.0, 30, 8
# Features are looked for at these multiples of the initial data's width, from their middle.
_DISTANCES = np.geomspace(1e-3, 1e6, 4000)
# A formula that still turns at this multiple is periodic, and no cut-off lies beyond its features.
_ENDLESS = 1e5
# A change below this share of a formula's value is rounding.
_FLAT = 1e-9


def _farthest_feature(formulas: Sequence[Expr], values: Mapping[str, float], start: float, unit: float) -> float:
    """Return how many units from the start a formula last jumps or turns. The unit has the direction's sign."""
    x = start + unit * _DISTANCES
    line = Line(STATE.own, min(start, x[-1]), max(start, x[-1]), values)
    found = ((jumps_of(formulas, line) - start) / unit).tolist()
    for term in line.terms(formulas):
        heights = line.at(term, x)
        changes = np.diff(heights)
        sloping = np.flatnonzero(np.abs(changes) > _FLAT * np.abs(heights[1:]))
        turns = sloping[1:][np.sign(changes[sloping[1:]]) != np.sign(changes[sloping[:-1]])]
        found += _DISTANCES[turns[-1:] + 1].tolist()
    return max((distance for distance in found if distance < _ENDLESS), default=0.0)


def first_extent(
    ends: tuple[float, float], places: Floats, formulas: Sequence[Expr], samples: Sequence[Mapping[str, float]]
) -> tuple[float, float]:
    """Return a finite place for each end that is infinite. `places` are where individuals start or arrive."""
    places = np.append(places, ends)
    places = places[np.isfinite(places)]
    middle, unit = (places.min() + places.max()) / 2, float(np.ptp(places)) or abs(places[0]) or 1.0
    extent = []
    for sign, end in zip((-1, 1), ends, strict=True):
        if math.isinf(end):
            distance = max(1 / 2, *(_farthest_feature(formulas, values, middle, sign * unit) for values in samples))
            end = float(middle + sign * unit * _WIDENING * distance)
        extent.append(end)
    return extent[0], extent[1]


def next_cut(origin: float, cut: float, formulas: Sequence[Expr], values: Mapping[str, float]) -> float:
    """Return the place to which a cut-off moves on, away from an origin."""
    places = cut + (_WIDENING - 1) * (cut - origin) * np.append(0.5 ** np.arange(_STEPS), 0.0)
    line, is_steep = Line(STATE.own, places.min(), places.max(), values), np.full(len(places), False)
    for term in line.terms(formulas):
        heights = np.abs(line.at(term, places))
        is_steep |= (heights > _MOST_GROWTH * heights[-1]) & (heights[-1] > 0)
    return float(places[min(is_steep.argmin(), _STEPS - 1)])
