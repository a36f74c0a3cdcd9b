"""A time grid holds the times at which steps end."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.measures.rounding import ROUNDING

# A cut closer than this fraction of a step to a step's end is at it.
_SAME_STEP_END = 1e-7
#: A step that no run reaches.
BEYOND = 1 << 62


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """A grid has stretches of equal steps. Stretch k runs from edges[k] to edges[k + 1] in counts[k] steps."""

    edges: Floats
    counts: Integers
    lengths: Floats

    @classmethod
    def dividing(cls, edges: Sequence[float] | Floats, counts: Sequence[int] | Integers) -> Self:
        return cls(np.array(edges, float), np.array(counts, np.int64), np.diff(edges) / counts)

    @functools.cached_property
    def firsts(self) -> Integers:
        """Count the steps before each edge."""
        return np.append(0, np.cumsum(self.counts))

    @functools.cached_property
    def steps(self) -> int:
        return int(self.firsts[-1])

    @functools.cached_property
    def longest(self) -> float:
        return float(self.lengths.max(initial=0.0))

    @functools.cached_property
    def _padded_lengths(self) -> Floats:
        return np.append(self.lengths, 1.0)

    @functools.cached_property
    def packed(self) -> tuple[Integers, Floats, Floats]:
        """Return the arrays that the time loop reads, in which one more stretch begins at the end."""
        return np.append(self.firsts, BEYOND), self.edges, self._padded_lengths

    def times(self, steps: Any) -> Any:
        """Return the time after so many steps."""
        k = self.firsts.searchsorted(steps, "right") - 1
        return self.edges[k] + (steps - self.firsts[k]) * self._padded_lengths[k]

    def locate(self, time: float) -> tuple[int, float]:
        """Return the whole steps up to a time, and the shorter step that remains (0 if only rounding does)."""
        k = max(int(self.edges.searchsorted(time * (1 + ROUNDING), "right")) - 1, 0)
        if k == len(self.counts) or time <= self.edges[k] * (1 + ROUNDING):
            return int(self.firsts[k]), 0.0
        whole, further = split_time(time - self.edges[k], self.lengths[k])
        return int(self.firsts[k]) + whole, float(further)

    def until(self, time: float) -> "TimeGrid":
        """Return the grid up to the first edge at or after that time."""
        last = int(self.edges.searchsorted(time))
        return TimeGrid(self.edges[: last + 1], self.counts[:last], self.lengths[:last])

    def split(self, parts: int) -> "TimeGrid":
        return TimeGrid(self.edges, self.counts * parts, self.lengths / parts)


def split_time(time: float, dt: float) -> tuple[int, float]:
    """Return the whole steps up to `time`, and the shorter step that remains (0 if only rounding does)."""
    nearest = round(time / dt)
    if abs(time / dt - nearest) <= ROUNDING * nearest:
        return nearest, 0.0
    whole = math.floor(time / dt)
    return whole, time - whole * dt


@functools.lru_cache(maxsize=64)
def uniform_grid(t_end: float, dt: float) -> TimeGrid:
    """Return steps of `dt`. If that does not divide `t_end`, the last step is shorter."""
    whole, remainder = split_time(t_end, dt)
    if not remainder:
        return TimeGrid(np.array([0, t_end]), np.array([whole]), np.array([dt]))
    return TimeGrid(np.array([0, whole * dt, t_end]), np.array([whole, 1]), np.array([dt, remainder]))


def cut_grid(t_end: float, dt: float, jumps: Floats, pulses: Floats) -> TimeGrid:
    """Split each uniform step that holds a jump or a pulse at that time. A pulse is met to within rounding."""
    cuts = np.append(jumps, pulses)
    places = cuts / dt
    inner = np.abs(places - np.round(places)) > np.append(
        np.full(len(jumps), _SAME_STEP_END), ROUNDING * places[len(jumps) :]
    )
    if not inner.any():
        return uniform_grid(t_end, dt)
    beside = np.concatenate([np.floor(places[inner]), np.ceil(places[inner]), [0, split_time(t_end, dt)[0]]]) * dt
    edges = np.union1d(beside, cuts[inner])
    edges = np.append(edges[edges < t_end - _SAME_STEP_END * dt], t_end)
    return TimeGrid.dividing(edges, np.maximum(np.round(np.diff(edges) / dt), 1).astype(np.int64))
