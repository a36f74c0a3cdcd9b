"""Find the cells that the particles of a density stand for. A gap lies between two neighbouring particles.

A particle holds the mass of a cell, alone or as one of a Gauss pair (the cell's two-point Gauss rule). So the
cumulative mass is known at every edge, and what is to be found is where in each gap the edge lies. If that is off by a
fixed share of the gap, the mass in a range of states is only of first order.
"""

import itertools
import math

import numpy as np

from parspm.arrays import Floats
from parspm.measures.ripples import without_ripples

# A gap this many times wider than the two gaps on each side of it is empty space.
_HOLE = 50.0
# A Gauss pair's cell reaches this share of the pair's distance beyond each of the two.
PAIR_REACH = (math.sqrt(3) - 1) / 2


def density_cells(x: Floats, m: Floats, domain: tuple[float, float]) -> tuple[Floats, Floats]:
    """Return the cells' edges and masses for two or more distinct, sorted particles. The masses keep their sum."""
    ends = min(domain[0], x[0]), max(domain[1], x[-1])
    edges, masses = [], []
    for group in _groups(x):
        own_x, own_m = x[group], m[group]
        own_edges, own_masses = _with_width(*_local_cells(own_x, own_m, ends))
        edges.append(own_edges)
        masses += [without_ripples(own_x, own_m, own_edges, own_masses), np.zeros(1)]
    return np.concatenate(edges), np.concatenate(masses[:-1])


def _groups(x: Floats) -> list[slice]:
    """Split the particles at empty spaces. Each group has two or more."""
    gaps = np.concatenate([[0.0], np.diff(x), [0.0]])
    beside = np.maximum(np.maximum(gaps[:-4], gaps[1:-3]), np.maximum(gaps[3:-1], gaps[4:]))
    starts = 2 + (gaps[2:-2] > _HOLE * beside).nonzero()[0]
    return [slice(start, stop) for start, stop in itertools.pairwise([0, *starts.tolist(), len(x)])]


def reaches_end(gaps: Floats, room: float) -> bool:
    """Tell whether the `room` up to the domain's end is like the nearest `gaps`, so that no particle is missing."""
    return bool(room <= gaps[:8].max())  # several gaps count, since those of Gauss pairs alternate in width


def _local_cells(x: Floats, m: Floats, ends: tuple[float, float]) -> tuple[Floats, Floats]:
    from parspm.measures.cell_edges import inner_cells  # reading a result does not import numba

    gaps = np.diff(x)
    edges, masses, shares = inner_cells(x, m, PAIR_REACH)
    edges[0] = x[0] - _reach(gaps, shares[0], x[0] - ends[0])
    edges[-1] = x[-1] + _reach(gaps[::-1], 1 - shares[-1], ends[1] - x[-1])
    return edges.clip(*ends), masses


def _reach(gaps: Floats, share: float, room: float) -> float:
    """Return how far the outermost cell extends beyond its particle, which has `room` up to the domain's end."""
    if reaches_end(gaps, room):
        return room
    # The outermost two are a Gauss pair if the next gap has the width between two such pairs. Equal gaps give 0.5.
    if len(gaps) > 2 and abs(gaps[1] / (gaps[0] + gaps[2]) - PAIR_REACH) < (0.5 - PAIR_REACH) / 4:
        return float(PAIR_REACH * gaps[0])
    return float(share * gaps[0])


def _with_width(edges: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """Join each cell whose width is lost in rounding, or could make its density overflow, to a neighbour."""
    widths = np.diff(edges)
    wide = (widths > np.minimum(1e-13 * np.abs(edges[1:]) + 1e-200, widths.max() / 2)).nonzero()[0]
    if len(wide) == len(widths):
        return edges, masses
    starts = np.append(0, wide[:-1] + 1)
    return np.append(edges[starts], edges[-1]), np.add.reduceat(masses, starts)
