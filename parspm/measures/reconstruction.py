"""The reconstructions as functions from a measure to a smaller one."""

import numpy as np

from parspm.arrays import Floats
from parspm.errors import InputError
from parspm.measures.measure import Measure
from parspm.measures.reduction import SPARE_ROWS, to_equal_masses, to_fixed_locations, to_gauss_points
from parspm.native.intrinsics import offset, reals
from parspm.native.jit import entry

_FIXED_LOCATION, _EQUAL_MASS, _MOMENTS = range(3)


def fixed_location(measure: Measure, particles: int, domain: tuple[float, float] | None = None) -> Measure:
    """The mass of each of `particles` equal cells of the domain K, at its midpoint.

    W₁ to the original is at most |K|/(2 particles). Empty cells give no particle.
    """
    return _reconstructed(_FIXED_LOCATION, measure, particles, domain)


def equal_mass(measure: Measure, particles: int) -> Measure:
    """`particles` equal shares of the mass, each at its centre. W₁ is at most |K|/particles."""
    return _reconstructed(_EQUAL_MASS, measure, particles, None)


def moments(measure: Measure, cells: int, domain: tuple[float, float] | None = None) -> Measure:
    """At most two particles in each cell, which keep its moments of degree 0 to 3."""
    return _reconstructed(_MOMENTS, measure, cells, domain)


def _reconstructed(method: int, measure: Measure, cells: int, domain: tuple[float, float] | None) -> Measure:
    low, high = domain or measure.domain
    if cells < 1:
        raise InputError(f"a reconstruction needs at least one particle, not {cells}")
    if not (low < high and ((measure.positions >= low) & (measure.positions <= high)).all()):
        raise InputError(f"the domain [{low}, {high}] must rise and hold every particle")
    count = len(measure)
    rows = np.zeros((2 + SPARE_ROWS, max(count, 2 * cells)))
    rows[0, :count], rows[1, :count] = measure.positions, measure.masses
    kept = _reduce(method, rows, count, int(cells), float(low), float(high))
    return Measure(rows[0, :kept].copy(), rows[1, :kept].copy(), (low, high))


@entry
def _reduce(method: int, rows: Floats, count: int, cells: int, low: float, high: float) -> int:
    x, stride = reals(rows.ctypes.data), rows.shape[1]
    m, spare = offset(x, stride), offset(x, 2 * stride)
    if method == _FIXED_LOCATION:
        return to_fixed_locations(x, m, count, cells, low, high, spare, stride)
    if method == _EQUAL_MASS:
        return to_equal_masses(x, m, count, cells, low, high, spare, stride)
    return to_gauss_points(x, m, count, cells, low, high, spare, stride)
