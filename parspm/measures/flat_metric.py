"""Compute the flat norm of a measure on the line by dynamic programming (Jabłoński and Marciniak-Czochra 2013).

The norm is the largest Σ wᵢ φᵢ with |φᵢ| ≤ 1 and |φᵢ₊₁ − φᵢ| ≤ xᵢ₊₁ − xᵢ. Let V(φ) be the best sum so
far that ends in the value φ. It is concave and piecewise linear on [−1, 1], so it is a set of
segments ordered by slope. A particle adds its weight to every slope. A gap d inserts a level segment
of length 2d, and then d is cut from each end. Two heaps find the ends; each segment enters and leaves
them once.
"""

import numpy as np

from parspm.arrays import Floats
from parspm.native.jit import array_kernel, inline
from parspm.native.signatures import OutIntegerVector, OutVector, Vector


def flat_norm(positions: Floats, weights: Floats) -> float:
    """Return the norm of Σ weights[i] δ(positions[i]), whose `positions` must rise."""
    count = len(positions)
    if count == 0:
        return 0.0
    positions, weights = np.asarray(positions, float), np.asarray(weights, float)
    return float(_best_sum(positions, weights, *np.zeros((2, count)), *np.zeros((2, count), np.int64)))


@array_kernel
def _best_sum(
    positions: Vector,
    weights: Vector,
    lengths: OutVector,
    inserted_at: OutVector,
    steepest: OutIntegerVector,
    flattest: OutIntegerVector,
) -> float:
    """Segment k has slope `running - inserted_at[k]`. The heaps `steepest` and `flattest` have those on top."""
    count = len(positions)
    lengths[0], running, left_value = 2.0, weights[0], -weights[0]
    steep_size = flat_size = 1
    for k in range(1, count):
        gap = min(positions[k] - positions[k - 1], 2.0)
        lengths[k], inserted_at[k] = 2 * gap, running
        for side in range(2):
            heap, size, sign = (flattest, flat_size, -1.0) if side else (steepest, steep_size, 1.0)
            _sift_up(heap, size, k, inserted_at, sign)
            remaining, size = gap, size + 1
            while remaining > 0 and size > 0:
                segment = heap[0]
                cut = min(remaining, lengths[segment])
                lengths[segment] -= cut
                remaining -= cut
                if side == 0:
                    left_value += cut * (running - inserted_at[segment])
                if lengths[segment] == 0:
                    size -= 1
                    _sift_down(heap, size, heap[size], inserted_at, sign)
            steep_size, flat_size = (steep_size, size) if side else (size, flat_size)
        running += weights[k]
        left_value -= weights[k]
    for k in range(count):
        left_value += lengths[k] * max(running - inserted_at[k], 0.0)
    return max(left_value, 0.0)


@inline
def _precedes(first: int, second: int, keys: OutVector, sign: float) -> bool:
    if keys[first] == keys[second]:
        return first < second
    return bool(sign * keys[first] < sign * keys[second])


@inline
def _sift_up(heap: OutIntegerVector, place: int, segment: int, keys: OutVector, sign: float) -> None:
    """Put a segment into the heap, from its free last place."""
    while place > 0 and _precedes(segment, heap[(place - 1) // 2], keys, sign):
        heap[place], place = heap[(place - 1) // 2], (place - 1) // 2
    heap[place] = segment


@inline
def _sift_down(heap: OutIntegerVector, size: int, segment: int, keys: OutVector, sign: float) -> None:
    """Put a segment into the heap, in place of its top."""
    place = 0
    while 2 * place + 1 < size:
        child = 2 * place + 1
        if child + 1 < size and _precedes(heap[child + 1], heap[child], keys, sign):
            child += 1
        if not _precedes(heap[child], segment, keys, sign):
            break
        heap[place], place = heap[child], child
    heap[place] = segment
