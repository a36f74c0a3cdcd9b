"""Place the edge between the cells of each two neighbouring particles of a density, at `x` with masses `m`.

A gap is the interval between two neighbours. A Gauss pair is two particles that form one cell's two-point Gauss rule.
"""

import math

import numpy as np

from parspm.arrays import Floats
from parspm.native.jit import array_kernel, inline
from parspm.native.signatures import OutVector, Vector

# A change of density across a gap is a jump if it is this many times the changes beside it.
_JUMP = 4.0
# Differences of logarithms below this are rounding. It is added to those that divide.
_ROUNDING = 1e-12
# Every sample gets at least this share of the heaviest one's mass, so that its density has a logarithm.
_LEAST_WEIGHT = 1e-280
# Equal gaps differ from those of Gauss pairs by only 37%, so a miss of that pattern counts this many times.
_PAIR_STRICTNESS = 8.0


def inner_cells(x: Floats, m: Floats, pair_reach: float) -> tuple[Floats, Floats, Floats]:
    """Return the cells' edges, their masses, and each edge's share of its gap. The two outer edges are left at 0.

    A Gauss pair's cell extends beyond each of the two by `pair_reach` times their distance.
    """
    gaps, weights = np.diff(x), m / (m.max() or 1.0) + _LEAST_WEIGHT
    densities = (weights[:-1] + weights[1:]) / (2 * gaps / gaps.max())
    edges, masses = np.zeros((2, 2 * len(x) + 1))
    shares, jumps = np.zeros((2, len(x)))
    _judge_gaps(x, weights, np.log(densities), pair_reach, shares, jumps)
    count = _fill_cells(x, m, weights, densities, jumps, shares, edges, masses)
    return edges[: count + 1], masses[:count], shares[:-1]


@array_kernel
def _judge_gaps(
    x: Vector, weights: Vector, logs: Vector, pair_reach: float, shares: OutVector, jumps: OutVector
) -> None:
    """Set each edge's share of its gap, and put 1 in `jumps` where the density jumps."""
    for k in range(len(logs)):
        shares[k], mismatch = _edge_share(x, weights, logs, k, pair_reach)
        jumps[k] = _is_jump(logs, k, mismatch)


@array_kernel
def _fill_cells(
    x: Vector,
    m: Vector,
    weights: Vector,
    densities: Vector,
    jumps: Vector,
    shares: OutVector,
    edges: OutVector,
    masses: OutVector,
) -> int:
    """Set the inner edges and the masses, and return the number of cells."""
    cell = 0
    for k in range(len(x) - 1):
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
    masses[cell] = m[-1]
    return cell + 1


@inline
def _edge_share(x: Vector, weights: Vector, logs: Vector, k: int, pair_reach: float) -> tuple[float, float]:
    """Return how far through gap `k` its edge lies, and the mismatch of the rule that fits best.

    `logs` are the logarithms of the gaps' densities. Each of three rules is exact under one assumption, and counts
    for more the better the neighbours bear that out: the cells are equally wide, or equally dense, or belong to two
    Gauss pairs.
    """
    left, right = max(k - 1, 0), min(k + 1, len(logs) - 1)
    before, after = x[left + 1] - x[left], x[right + 1] - x[right]
    wide, dense, paired = _ROUNDING + _contrast(before, after), _ROUNDING + abs(logs[left] - logs[right]), math.inf
    if left < k < right:
        paired = _ROUNDING + _PAIR_STRICTNESS * _contrast(x[k + 1] - x[k], pair_reach * (before + after))
    # As in WENO schemes, a weight is an inverse power of the mismatch, so a rule that fits exactly wins outright.
    if_wide, if_dense, if_paired = 1 / wide**4, 1 / dense**4, 1 / paired**4
    share = (
        if_wide / 2 + if_dense * (weights[k] / (weights[k] + weights[k + 1])) + if_paired * (before / (before + after))
    )
    return share / (if_wide + if_dense + if_paired), min(wide, dense, paired)


@inline
def _change_beside(logs: Vector, k: int) -> float:
    """Return how much the density changes on the two sides of gap `k`."""
    return float(abs(logs[k - 2] - logs[k - 1]) + abs(logs[k + 1] - logs[k + 2]) + _ROUNDING)


@inline
def _jump_ratio(logs: Vector, k: int) -> float:
    """Return the change of density across gap `k`, as a multiple of the changes beside it."""
    return abs(logs[k - 1] - logs[k + 1]) / _change_beside(logs, k) if 2 <= k < len(logs) - 2 else 0.0


@inline
def _is_jump(logs: Vector, k: int, mismatch: float) -> bool:
    """Tell whether the density jumps in gap `k`: most sharply there, with less change beside it than `mismatch`."""
    ratio = _jump_ratio(logs, k)
    if not (ratio > _JUMP and _change_beside(logs, k) < mismatch):
        return False
    return bool(ratio > _jump_ratio(logs, k - 1) and ratio >= _jump_ratio(logs, k + 1))


@inline
def _subcells(left: float, own: float, right: float) -> tuple[float, float]:
    """Return the shares of a gap's width and of its mass that lie before a jump.

    The densities on both sides are continued to the point at which they give the gap its own (Harten's subcell
    resolution).
    """
    place = min(max((own - right) / (left - right), 0.0), 1.0)
    return place, place * left / (place * left + (1 - place) * right)


@inline
def _contrast(first: float, second: float) -> float:
    return abs(math.log(first) - math.log(second))
