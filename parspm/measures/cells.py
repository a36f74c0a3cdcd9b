"""The cells that samples of a density stand for.

A particle holds the mass of a cell, alone or as one of a Gauss pair, so the cumulative mass is known at every edge.
What is to be found is where in each gap the edge lies. An error there of a share of the gap makes counts first order.
"""

import itertools
import math

import numpy as np

from parspm.arrays import Floats
from parspm.measures.ripples import without_ripples
from parspm.native.intrinsics import offset
from parspm.native.jit import Pointer, inline, kernel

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
    gaps = np.concatenate([[0.0], np.diff(x), [0.0]])
    beside = np.maximum(np.maximum(gaps[:-4], gaps[1:-3]), np.maximum(gaps[3:-1], gaps[4:]))
    starts = 2 + (gaps[2:-2] > _HOLE * beside).nonzero()[0]
    return [slice(start, stop) for start, stop in itertools.pairwise([0, *starts.tolist(), len(x)])]


def reaches_end(gaps: Floats, room: float) -> bool:
    """Whether the `room` up to the domain's end is like the `gaps` that follow it, so that no particle is missing."""
    return bool(room <= gaps[:8].max())


def _local_cells(x: Floats, m: Floats, ends: tuple[float, float]) -> tuple[Floats, Floats]:
    gaps, rows = np.diff(x), np.zeros((7, 2 * len(x) + 1))
    count = _fill_cells(x, m, len(x), float(m.max()) or 1.0, float(gaps.max()), rows, rows.shape[1])
    edges, masses, shares = rows[0, : count + 1], rows[1, :count], rows[2, : len(gaps)]
    edges[0] = x[0] - _reach(gaps, shares[0], x[0] - ends[0])
    edges[-1] = x[-1] + _reach(gaps[::-1], 1 - shares[-1], ends[1] - x[-1])
    return edges.clip(*ends), masses


@kernel
def _fill_cells(x: Pointer, m: Pointer, count: int, heaviest: float, widest: float, rows: Pointer, stride: int) -> int:
    """The first rows get the inner edges, the masses, and each edge's share of its gap. Returns the number of cells."""
    edges, masses, shares = rows, offset(rows, stride), offset(rows, 2 * stride)
    weights, densities = offset(rows, 3 * stride), offset(rows, 4 * stride)
    logs, jumps = offset(rows, 5 * stride), offset(rows, 6 * stride)
    for i in range(count):
        weights[i] = m[i] / heaviest + 1e-280
    for k in range(count - 1):
        densities[k] = (weights[k] + weights[k + 1]) / (2 * (x[k + 1] - x[k]) / widest)
        logs[k] = math.log(densities[k])
    for k in range(count - 1):
        shares[k], doubt = _edge_share(x, weights, logs, k, count - 1)
        jumps[k] = float(_is_jump(logs, k, count - 1, doubt))
    cell = 0
    for k in range(count - 1):
        follows_jump = k > 0 and jumps[k - 1] > 0
        if follows_jump or jumps[k + 1] > 0:
            shares[k] = weights[k] / (weights[k] + weights[k + 1])
        # Around a jump, cells run from particle to particle: each has half of its mass on either side.
        masses[cell] = m[k] / 2 if follows_jump or jumps[k] > 0 else m[k]
        if jumps[k] > 0:
            place, share = _subcells(densities[k - 1], densities[k], densities[k + 1])
            between = (m[k] + m[k + 1]) / 2
            edges[cell + 1], edges[cell + 2], edges[cell + 3] = x[k], x[k] + place * (x[k + 1] - x[k]), x[k + 1]
            masses[cell + 1], masses[cell + 2] = share * between, (1 - share) * between
            cell += 3
        else:
            edges[cell + 1] = x[k] + shares[k] * (x[k + 1] - x[k])
            cell += 1
    masses[cell] = m[count - 1]
    return cell + 1


@inline
def _edge_share(x: Pointer, weights: Pointer, logs: Pointer, k: int, gaps: int) -> tuple[float, float]:
    """How far through gap `k` its edge lies, and how uncertain that is. `logs` are those of the gaps' densities.

    Each of three rules is exact under one assumption, and counts for more the better the neighbours bear that out:
    the cells are equally wide, or equally dense, or belong to two Gauss pairs.
    """
    left, right = max(k - 1, 0), min(k + 1, gaps - 1)
    before, after = x[left + 1] - x[left], x[right + 1] - x[right]
    wide, dense, paired = _TINY + _contrast(before, after), _TINY + abs(logs[left] - logs[right]), math.inf
    if left < k < right:  # equal gaps miss this test by only 37%, so a miss counts for more
        paired = _TINY + 8 * _contrast(x[k + 1] - x[k], _PAIR_REACH * (before + after))
    if_wide, if_dense, if_paired = 1 / wide**4, 1 / dense**4, 1 / paired**4
    share = (
        if_wide / 2 + if_dense * (weights[k] / (weights[k] + weights[k + 1])) + if_paired * (before / (before + after))
    )
    return share / (if_wide + if_dense + if_paired), min(wide, dense, paired)


def _reach(gaps: Floats, share: float, room: float) -> float:
    """How far the outermost cell extends beyond its particle, which has `room` up to the end of the domain."""
    if reaches_end(gaps, room):
        return room
    if len(gaps) > 2 and abs(gaps[1] / (gaps[0] + gaps[2]) - _PAIR_REACH) < (0.5 - _PAIR_REACH) / 4:
        return float(_PAIR_REACH * gaps[0])
    return float(share * gaps[0])


@inline
def _unrest(logs: Pointer, k: int) -> float:
    return float(abs(logs[k - 2] - logs[k - 1]) + abs(logs[k + 1] - logs[k + 2]) + _TINY)


@inline
def _clarity(logs: Pointer, k: int, gaps: int) -> float:
    """The change of density across gap `k`, against the changes beside it."""
    return abs(logs[k - 1] - logs[k + 1]) / _unrest(logs, k) if 2 <= k < gaps - 2 else 0.0


@inline
def _is_jump(logs: Pointer, k: int, gaps: int, doubt: float) -> bool:
    clarity = _clarity(logs, k, gaps)
    if not (clarity > _JUMP and _unrest(logs, k) < doubt):
        return False
    return bool(clarity > _clarity(logs, k - 1, gaps) and clarity >= _clarity(logs, k + 1, gaps))


@inline
def _subcells(left: float, own: float, right: float) -> tuple[float, float]:
    """The shares of a gap's width and of its mass that lie before a jump.

    The densities on both sides are continued to the point at which they give the gap its own (Harten's subcell
    resolution).
    """
    place = min(max((own - right) / (left - right), 0.0), 1.0)
    return place, place * left / (place * left + (1 - place) * right)


@inline
def _contrast(first: float, second: float) -> float:
    return abs(math.log(first) - math.log(second))


def _with_width(edges: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """A cell whose width is lost in rounding joins the next, or at the end the one before."""
    widths = np.diff(edges)
    wide = (widths > np.minimum(1e-13 * np.abs(edges[1:]) + 1e-200, widths.max() / 2)).nonzero()[0]
    if len(wide) == len(widths):
        return edges, masses
    starts = np.append(0, wide[:-1] + 1)
    return np.append(edges[starts], edges[-1]), np.add.reduceat(masses, starts)
