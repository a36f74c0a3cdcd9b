"""Compute the flat norm of a measure on the line by dynamic programming (Jabłoński and Marciniak-Czochra 2013).

The norm is the largest Σ wᵢ φᵢ with |φᵢ| ≤ 1 and |φᵢ₊₁ − φᵢ| ≤ xᵢ₊₁ − xᵢ. Let V(φ) be the best sum so
far that ends in the value φ. It is concave and piecewise linear on [−1, 1], so it is a set of
segments ordered by slope. A particle adds its weight to every slope. A gap d inserts a level segment
of length 2d, and then d is cut from each end. Two heaps find the ends; each segment enters and leaves
them once.
"""

import heapq

import numpy as np

from parspm.native.jit import array_kernel
from parspm.native.signatures import Vector


@array_kernel
def flat_norm(positions: Vector, weights: Vector) -> float:
    """Return the norm of Σ weights[i] δ(positions[i]), whose `positions` must rise."""
    count = len(positions)
    if count == 0:
        return 0.0
    # Segment k has the slope `running - inserted_at[k]`, and V(−1) is `left_value`.
    lengths, inserted_at = np.zeros(count), np.zeros(count)
    lengths[0], running, left_value = 2.0, weights[0], -weights[0]
    steepest, flattest = [(0.0, 0)], [(0.0, 0)]
    for k in range(1, count):
        gap = min(positions[k] - positions[k - 1], 2.0)
        lengths[k], inserted_at[k] = 2 * gap, running
        for heap, sign in ((steepest, 1.0), (flattest, -1.0)):
            heapq.heappush(heap, (sign * running, k))
            remaining = gap
            while remaining > 0 and heap:
                segment = heap[0][1]
                cut = min(remaining, lengths[segment])
                lengths[segment] -= cut
                remaining -= cut
                if sign > 0:
                    left_value += cut * (running - inserted_at[segment])
                if lengths[segment] == 0:
                    heapq.heappop(heap)
        running += weights[k]
        left_value -= weights[k]
    for k in range(count):
        left_value += lengths[k] * max(running - inserted_at[k], 0.0)
    return float(max(left_value, 0.0))
