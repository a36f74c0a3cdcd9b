"""Decide which rank each rank asks for tasks."""

import math

# One server keeps so many ranks busy with tasks of a few milliseconds.
_LEAST_IN_A_GROUP = 128


class Groups:
    """Groups neighbouring ranks, which mostly share a node. The first of each serves the rest, and asks rank 0."""

    def __init__(self, ranks: int) -> None:
        self._ranks, self._size = ranks, max(_LEAST_IN_A_GROUP, math.isqrt(ranks))  # √n balances relays and rank 0

    def server(self, rank: int) -> int:
        """Return the rank that this one asks for tasks."""
        return rank - rank % self._size if rank % self._size else 0

    def members(self, rank: int) -> list[int]:
        """Return the ranks that this one serves."""
        if rank % self._size:
            return []
        own = range(rank + 1, min(rank + self._size, self._ranks))
        return [*own] if rank else [*own, *range(self._size, self._ranks, self._size)]
