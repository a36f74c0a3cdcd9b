"""These reconstructions are functions from a measure to one with fewer particles."""

from collections.abc import Callable
from typing import Any

import numpy as np

from parspm.errors import InputError
from parspm.measures.measure import Measure


def fixed_location(measure: Measure, particles: int, domain: tuple[float, float] | None = None) -> Measure:
    """Put the mass of each of `particles` equal cells of the domain K at its midpoint.

    W₁ to the original is at most |K|/(2 particles). Empty cells give no particle.
    """
    return _reconstructed(_reduction().to_fixed_locations, measure, particles, domain)


def equal_mass(measure: Measure, particles: int) -> Measure:
    """Put each of `particles` equal shares of the mass at its centre. W₁ is at most |K|/particles."""
    return _reconstructed(_reduction().to_equal_masses, measure, particles, None)


def moments(measure: Measure, cells: int, domain: tuple[float, float] | None = None) -> Measure:
    """Replace each cell's particles by its two-point Gauss rule, which keeps the moments of degree 0 to 3."""
    return _reconstructed(_reduction().to_gauss_points, measure, cells, domain)


def _reduction() -> Any:
    """Import the kernels only now, so that reading a result does not import numba."""
    from parspm.measures import reduction

    return reduction


def _reconstructed(
    kernel: Callable[..., int], measure: Measure, cells: int, domain: tuple[float, float] | None
) -> Measure:
    low, high = domain or measure.domain
    if cells < 1:
        raise InputError(f"a reconstruction needs at least one particle, not {cells}")
    if not (low < high and ((measure.positions >= low) & (measure.positions <= high)).all()):
        raise InputError(f"the domain [{low}, {high}] must rise and hold every particle")
    count = len(measure)
    rows = np.zeros((2 + _reduction().SPARE_ROWS, max(count, 2 * cells)))
    rows[0, :count], rows[1, :count] = measure.positions, measure.masses
    kept = kernel(rows[0], rows[1], count, int(cells), float(low), float(high), rows[2:], rows.shape[1])
    return Measure(rows[0, :kept].copy(), rows[1, :kept].copy(), (low, high))
