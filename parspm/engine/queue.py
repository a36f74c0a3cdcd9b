"""Decide the order and the chunks in which tasks are handed out."""

import bisect
import collections

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.numerics.golden_ratio import GOLDEN

# A chunk is this fraction of each worker's share of what remains, so it may cost several times its
# estimate without holding up the end.
_FRACTION = 1 / 4
_MOST_IN_A_CHUNK = 2000  # keeps a message small; the cost of asking is negligible by then
_MOST_INTERLEAVED = 1 << 17  # in a larger sweep neighbours stay together, so their results are read back in sequence


def longest_first(rows: Integers, costs: Floats) -> Integers:
    """Order rows by falling cost. Ties follow a golden-ratio sequence, to spread a sweep's costly corner."""
    run = 1 + len(costs) // _MOST_INTERLEAVED  # so many neighbouring rows stay together
    return rows[np.lexsort((rows // run * GOLDEN % 1, -costs[rows]))]


class Queue:
    """Hands out tasks' `rows`, costliest first, in chunks that shrink towards the end (guided self-scheduling)."""

    def __init__(self, rows: Integers, costs: Floats, workers: int) -> None:
        rows = longest_first(rows, costs)
        # These are memoryviews, since NumPy is slower on small slices and would release the GIL to the solver.
        self._rows, self._cumulative_cost = rows.data, np.append(0.0, np.cumsum(costs[rows])).data
        self._next, self._share = 0, _FRACTION / workers
        self._returned: collections.deque[list[int]] = collections.deque()

    def __len__(self) -> int:
        return len(self._rows) - self._next + sum(map(len, self._returned))

    def take(self) -> list[int]:
        """Return the next chunk, which is empty when no task is left."""
        if self._returned:
            return self._returned.popleft()
        # The chunk ends where it would cost more than its share, but has one task at least.
        start, spent = self._next, self._cumulative_cost[self._next]
        most = min(start + _MOST_IN_A_CHUNK, len(self._rows))
        target = spent + self._share * (self._cumulative_cost[-1] - spent)
        self._next = bisect.bisect(self._cumulative_cost, target, min(start + 2, most + 1), most + 1) - 1
        return self._rows[start : self._next].tolist()

    def take_many(self, count: int) -> list[list[int]]:
        """Return `count` chunks, far faster than one by one. They get the first one's length, and so cost no more."""
        first = self.take()
        size, start = len(first), self._next
        self._next = min(start + (count - 1) * size, len(self._rows))
        rows = self._rows[start : self._next].tolist()
        return [first, *[rows[k * size : (k + 1) * size] for k in range(count - 1)]]

    def give_back(self, rows: list[int]) -> None:
        if rows:
            self._returned.append(rows)
