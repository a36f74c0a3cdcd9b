"""Add, remove and redistribute particles with one state. A function that changes their number returns the new one."""

import numpy as np

from parspm.measures.rounding import SLACK
from parspm.native.intrinsics import clamp, integers, offset, reals, select
from parspm.native.jit import kernel
from parspm.native.signatures import RealPointer

#: Masses below the smallest normal number are slow to compute with, and count as 0. Nothing larger
#: is dropped, since a rare trait may yet invade.
VANISHED = float(np.finfo(np.float64).tiny)
_CHUNK = 64  # so many particles are tested at once, so that the usual case vectorises
_RECENT = 8  # newborns at fixed states are few, and were appended last


@kernel
def clear(row: RealPointer, count: int) -> None:
    for i in range(count):
        row[i] = 0.0


@kernel
def unit_midpoints(row: RealPointer, count: int) -> None:
    for i in range(count):
        row[i] = (i + 0.5) / count


@kernel
def append_one(x: RealPointer, m: RealPointer, count: int, position: float, mass: float) -> int:
    x[count], m[count] = position, mass
    return count + (mass > 0)


@kernel
def join_or_append(x: RealPointer, m: RealPointer, count: int, position: float, mass: float) -> int:
    """Append one particle, unless one of the last few stands at its position and takes the mass."""
    for i in range(max(count - _RECENT, 0), count):
        if x[i] == position:
            m[i] += mass
            return count
    return append_one(x, m, count, position, mass)


@kernel
def append_inside(
    x: RealPointer,
    m: RealPointer,
    count: int,
    new_x: RealPointer,
    new_m: RealPointer,
    new: int,
    low: float,
    high: float,
    slack: float,
) -> int:
    """Add the new particles that have mass and lie in the domain, or within the rounding error `slack` of it."""
    floor, ceiling = low - slack - SLACK * abs(low), high + slack + SLACK * abs(high)
    for start in range(0, new, _CHUNK):
        from_x, from_m, size = offset(new_x, start), offset(new_m, start), min(_CHUNK, new - start)
        kept = 0
        for i in range(size):
            kept += (from_m[i] > 0) & (from_x[i] >= floor) & (from_x[i] <= ceiling)
        if kept == size:  # the usual case, and the one that vectorises
            for i in range(size):
                x[count + i], m[count + i] = clamp(from_x[i], low, high), from_m[i]
            count += size
        elif kept:
            for i in range(size):
                x[count], m[count] = clamp(from_x[i], low, high), from_m[i]
                count += (from_m[i] > 0) & (from_x[i] >= floor) & (from_x[i] <= ceiling)
    return count


@kernel
def zero_vanished(m: RealPointer, count: int) -> int:
    """Set vanished masses to 0, and return how many there are."""
    vanished = 0
    for i in range(count):
        vanished += m[i] < VANISHED
        m[i] = select(m[i] < VANISHED, 0.0, m[i])
    return vanished


@kernel
def drop_vanished(x: RealPointer, m: RealPointer, count: int) -> int:
    if zero_vanished(m, count) == 0:
        return count
    kept = 0
    for i in range(count):
        x[kept], m[kept] = x[i], m[i]
        kept += m[kept] != 0
    return kept


@kernel
def count_present(m: RealPointer, count: int) -> int:
    """Set vanished masses to 0, and return how many others there are."""
    return count - zero_vanished(m, count)


@kernel
def scatter_offspring(
    m: RealPointer, count: int, born: RealPointer, points: int, nodes_at: int, weights_at: int
) -> None:
    """On a `fast.lattice`, add each parent's offspring to the `points` nodes listed for it."""
    nodes, weights = integers(nodes_at), reals(weights_at)
    if points == 1:  # starting an inner loop would take longer than its one turn
        for i in range(count):
            if born[i] > 0:
                m[nodes[i]] += born[i] * weights[i]
        return
    for i in range(count):
        mass = born[i]
        if mass > 0:
            for k in range(i * points, (i + 1) * points):
                m[nodes[k]] += mass * weights[k]


@kernel
def gather_into_cells(m: RealPointer, count: int, cells: int, cell_at: int) -> None:
    """Apply the fixed-location reconstruction on a lattice, whose first nodes are the cells' midpoints."""
    cell = integers(cell_at)
    for i in range(cells, count):
        m[cell[i]] += m[i]
        m[i] = 0.0
