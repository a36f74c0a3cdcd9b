"""The cells that samples of a density stand for.

A particle holds the mass of a cell, alone or as one of a Gauss pair, so the cumulative mass is known at every edge.
What is to be found is where in each gap the edge lies. An error there of a share of the gap makes counts first order.
"""

import itertools
import math

import numpy as np

from parspm.arrays import Floats, Integers, differences
from parspm.measures.ripples import without_ripples

# A gap this many times wider than the two gaps on each side of it is empty space.
_HOLE = 50.0
# A Gauss pair's cell reaches this share of the pair's distance beyond each of the two.
_PAIR_REACH = (math.sqrt(3) - 1) / 2
# A change of density across a gap is a jump if it is this many times the changes beside it.
_JUMP = 4.0
_TINY = 1e-12


def density_cells(x: Floats, m: Floats, domain: tuple[float, float]) -> tuple[Floats, Floats]:
    """Edges and masses of the cells of two or more distinct, sorted particles. The masses keep their sum."""
    ends = min(domain[0], x[0]), max(domain[1], x[-1])
    edges, masses = [], []
    for group in groups_of(x):
        own_x, own_m = x[group], m[group]
        own_edges, own_masses = _with_width(*_local_cells(own_x, own_m, ends))
        edges.append(own_edges)
        masses += [without_ripples(own_x, own_m, own_edges, own_masses), np.zeros(1)]
    return np.concatenate(edges), np.concatenate(masses[:-1])


def groups_of(x: Floats) -> list[slice]:
    """The particles between empty spaces. Each group has two or more."""
    gaps = np.concatenate([[0.0], differences(x), [0.0]])
    beside = np.maximum(np.maximum(gaps[:-4], gaps[1:-3]), np.maximum(gaps[3:-1], gaps[4:]))
    starts = 2 + (gaps[2:-2] > _HOLE * beside).nonzero()[0]
    return [slice(start, stop) for start, stop in itertools.pairwise([0, *starts.tolist(), len(x)])]


def reaches_end(gaps: Floats, room: float) -> bool:
    """Whether the `room` up to the domain's end is like the `gaps` that follow it, so that no particle is missing."""
    return bool(room <= gaps[:8].max())


def _local_cells(x: Floats, m: Floats, ends: tuple[float, float]) -> tuple[Floats, Floats]:
    gaps = differences(x)
    weights = m / (m.max() or 1.0) + 1e-280
    densities = (weights[:-1] + weights[1:]) / (2 * gaps / gaps.max())
    shares, doubt = _edge_shares(gaps, weights, densities)
    jumps, places, mass_shares = _jumps(densities, doubt)
    beside = np.concatenate([jumps - 1, jumps + 1])
    shares[beside] = weights[beside] / (weights[beside] + weights[beside + 1])
    inner = x[:-1] + shares * gaps
    first = x[0] - _reach(gaps, shares[0], x[0] - ends[0])
    last = x[-1] + _reach(gaps[::-1], 1 - shares[-1], ends[1] - x[-1])
    edges, masses = np.concatenate([[first], inner, [last]]).clip(*ends), m.copy()
    if not len(jumps):
        return edges, masses
    # Around a jump, cells run from particle to particle: each has half of its mass on either side.
    edges[jumps + 1] = x[jumps] + places * gaps[jumps]
    between = (m[jumps] + m[jumps + 1]) / 2
    masses[jumps], masses[jumps + 1] = mass_shares * between, (1 - mass_shares) * between
    at, split = np.concatenate([jumps + 2, jumps]), np.concatenate([jumps + 1, jumps])
    return np.insert(edges, split + 1, x[split]), np.insert(masses, at, m[split] / 2)


def _edge_shares(gaps: Floats, weights: Floats, densities: Floats) -> tuple[Floats, Floats]:
    """How far through each gap its edge lies, and how uncertain that is.

    Each of three rules is exact under one assumption, and counts for more the better the neighbours bear that out.
    """
    before, after = _neighbours(gaps)
    rules = np.array(
        [
            np.full(len(gaps), 0.5),  # the cells are equally wide
            weights[:-1] / (weights[:-1] + weights[1:]),  # they are equally dense
            before / (before + after),  # they belong to two Gauss pairs
        ]
    )
    # Equal gaps miss the last test by only 37%, so a miss there counts for more.
    misfits = _TINY + np.array(
        [
            _contrast(before, after),
            _contrast(*_neighbours(densities)),
            8 * _contrast(gaps, _PAIR_REACH * (before + after)),
        ]
    )
    misfits[2, 0] = misfits[2, -1] = math.inf
    trust = 1 / np.square(np.square(misfits))
    return (trust * rules).sum(axis=0) / trust.sum(axis=0), misfits.min(axis=0)


def _reach(gaps: Floats, share: float, room: float) -> float:
    """How far the outermost cell extends beyond its particle, which has `room` up to the end of the domain."""
    if reaches_end(gaps, room):
        return room
    if len(gaps) > 2 and abs(gaps[1] / (gaps[0] + gaps[2]) - _PAIR_REACH) < (0.5 - _PAIR_REACH) / 4:
        return float(_PAIR_REACH * gaps[0])
    return float(share * gaps[0])


def _jumps(densities: Floats, doubt: Floats) -> tuple[Integers, Floats, Floats]:
    """The gaps in which the density jumps, and the shares of their width and of their mass that lie before the jump.

    The densities on both sides are continued to the point at which they give the gap its mass (Harten's subcell
    resolution).
    """
    if len(densities) < 5:
        return np.empty(0, int), np.empty(0), np.empty(0)
    logs = np.log(densities)
    contrasts = np.abs(differences(logs))
    unrest = contrasts[:-3] + contrasts[3:] + _TINY
    clarity = np.abs(logs[1:-3] - logs[3:-1]) / unrest
    found = ((clarity > _JUMP) & (unrest < doubt[2:-2])).nonzero()[0]
    if not len(found):
        return found, np.empty(0), np.empty(0)
    padded = np.concatenate([[0.0], clarity, [0.0]])
    found = found[(clarity[found] > padded[found]) & (clarity[found] >= padded[found + 2])]
    left, own, right = densities[found + 1], densities[found + 2], densities[found + 3]
    places = ((own - right) / (left - right)).clip(0, 1)
    return found + 2, places, places * left / (places * left + (1 - places) * right)


def _neighbours(values: Floats) -> tuple[Floats, Floats]:
    return np.concatenate([values[:1], values[:-1]]), np.concatenate([values[1:], values[-1:]])


def _contrast(first: Floats, second: Floats) -> Floats:
    return np.abs(np.log(first) - np.log(second))


def _with_width(edges: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """A cell whose width is lost in rounding joins the next, or at the end the one before."""
    widths = differences(edges)
    wide = (widths > np.minimum(1e-13 * np.abs(edges[1:]) + 1e-200, widths.max() / 2)).nonzero()[0]
    if len(wide) == len(widths):
        return edges, masses
    starts = np.append(0, wide[:-1] + 1)
    return np.append(edges[starts], edges[-1]), np.add.reduceat(masses, starts)
