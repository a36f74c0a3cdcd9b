"""The order and the portions in which tasks are handed out."""

import bisect
import collections

import numpy as np

from parspm.arrays import Floats, Integers

# A chunk is this fraction of each worker's share of what remains, so it may cost several times its
# estimate without holding up the end.
_FRACTION, _MOST_IN_A_CHUNK = 1 / 4, 2000
_GOLDEN = (5**0.5 - 1) / 2


def longest_first(rows: Integers, costs: Floats) -> Integers:
    """Equal estimates are interleaved, so that a costly corner of the sweep is spread over many chunks."""
    run = 1 + len(costs) // (1 << 17)  # neighbours stay together in huge sweeps, for the gather's reading
    return rows[np.lexsort((rows // run * _GOLDEN % 1, -costs[rows]))]


class Queue:
    """Hands out `rows`, longest first, in chunks that shrink towards the end."""

    def __init__(self, rows: Integers, costs: Floats, workers: int) -> None:
        rows = longest_first(rows, costs)
        # NumPy's calls are slower on so little, and hand the interpreter over to a thread that solves.
        self._rows, self._spent = rows.data, np.append(0.0, np.cumsum(costs[rows])).data
        self._next, self._share = 0, _FRACTION / workers
        self._returned: collections.deque[list[int]] = collections.deque()

    def __len__(self) -> int:
        return len(self._rows) - self._next + sum(map(len, self._returned))

    def take(self) -> list[int]:
        """The next chunk; empty when none is left."""
        if self._returned:
            return self._returned.popleft()
        start, spent = self._next, self._spent[self._next]
        most = min(start + _MOST_IN_A_CHUNK, len(self._rows))
        target = spent + self._share * (self._spent[-1] - spent)
        self._next = bisect.bisect(self._spent, target, min(start + 2, most + 1), most + 1) - 1
        return self._rows[start : self._next].tolist()

    def take_many(self, count: int) -> list[list[int]]:
        """So many chunks, far faster than one by one. They get the first one's length, and so cost no more."""
        first = self.take()
        size, start = len(first), self._next
        self._next = min(start + (count - 1) * size, len(self._rows))
        rows = self._rows[start : self._next].tolist()
        return [first, *[rows[k * size : (k + 1) * size] for k in range(count - 1)]]

    def give_back(self, rows: list[int]) -> None:
        if rows:
            self._returned.append(rows)
