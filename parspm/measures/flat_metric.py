"""The flat norm of a signed measure on the line, by dynamic programming.

The norm is the largest Σ wᵢ φᵢ with |φᵢ| ≤ 1 and |φᵢ₊₁ − φᵢ| ≤ xᵢ₊₁ − xᵢ. Let V(φ) be the best sum so
far that ends in the value φ. It is concave and piecewise linear on [−1, 1], so it is a set of
segments ordered by slope. A particle adds its weight to every slope. A gap d inserts a level segment
of length 2d, and then d is cut from each end. Two heaps find the ends; each segment enters and leaves
them once.
"""

import heapq

import numpy as np

from parspm.arrays import Floats
from parspm.native.jit import entry


@entry
def flat_norm(positions: Floats, weights: Floats) -> float:
    """`positions` must rise."""
    count = len(positions)
    if count == 0:
        return 0.0
    # Segment k has slope `running - inserted_at[k]`.
    lengths, inserted_at = np.zeros(count), np.zeros(count)
    lengths[0] = 2.0
    steepest, flattest = [(0.0, 0)], [(0.0, 0)]
    running = weights[0]
    left_value = -weights[0]
    for k in range(1, count):
        gap = min(positions[k] - positions[k - 1], 2.0)
        lengths[k], inserted_at[k] = 2 * gap, running
        heapq.heappush(steepest, (running, k))
        heapq.heappush(flattest, (-running, k))
        for from_left in (True, False):
            heap = steepest if from_left else flattest
            remaining = gap
            while remaining > 0 and len(heap) > 0:
                segment = heap[0][1]
                cut = min(remaining, lengths[segment])
                lengths[segment] -= cut
                remaining -= cut
                if from_left:
                    left_value += cut * (running - inserted_at[segment])
                if lengths[segment] == 0:
                    heapq.heappop(heap)
        running += weights[k]
        left_value -= weights[k]
    for k in range(count):
        left_value += lengths[k] * max(running - inserted_at[k], 0.0)
    return max(left_value, 0.0)
