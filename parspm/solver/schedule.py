"""A schedule says when the scalar results are sampled. The growth rate is estimated from those samples."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.solver.grid import TimeGrid

#: The growth rate is taken from this fraction of the time span to its end.
GROWTH_FROM = 0.9
_STRIDE_RATIO = 64  # each set of dense samples covers this many times the steps of the one before
_CLOSEST_NODES = 0.02  # of their range; interpolation between closer samples would amplify rounding


class Sampling(NamedTuple):
    """The scalar results are sampled at about `even` intervals that are kept, and at `steps`.

    With `dense`, that many more are spread over the run, for judging how it ends. As many again cover its last
    steps, every 64th of the last steps, and so on, so that a cycle of any length is well sampled.
    Without it, there are about `looks` more, to see what happens between those that are kept.
    """

    even: int = 1
    dense: int = 0
    steps: tuple[int, ...] = ()
    looks: int = 0

    def joined(self, other: "Sampling") -> "Sampling":
        even, dense = max(self.even, other.even), max(self.dense, other.dense)
        return Sampling(even, dense, self.steps + other.steps, max(self.looks, other.looks))


@dataclass(frozen=True, eq=False)
class Schedule:
    """`sample_steps` ends with -1. `kept` indexes the samples that are stored as the series."""

    grid: TimeGrid
    sample_steps: Integers
    sample_times: Floats
    kept: Integers


@functools.lru_cache(maxsize=64)
def make_schedule(grid: TimeGrid, sampling: Sampling) -> Schedule:
    """Choose the steps to sample. Four more samples surround GROWTH_FROM·t_end, for the growth rate."""
    last = grid.steps

    def spread(intervals: int) -> Integers:
        return np.append(np.arange(0, last, max(-(-last // intervals), 1)), last)

    kept, dense = spread(sampling.even), sampling.dense
    extra = [np.arange(-1, 3) + grid.locate(GROWTH_FROM * grid.edges[-1])[0], np.array(sampling.steps, np.int64)]
    if dense:
        extra += [spread(dense), np.arange(last - dense, last)]
        strides = _STRIDE_RATIO ** np.arange(1, 5)
        extra += [last - stride * np.arange(dense) for stride in strides if stride * dense < last]
    elif sampling.looks > sampling.even:
        # Each kept interval is cut alike, so that no two looks fall close together.
        parts = -(-sampling.looks // (len(kept) - 1))
        extra.append((kept[:-1, None] + np.diff(kept)[:, None] * np.arange(parts) // parts).ravel())
    steps = np.unique(np.clip(np.concatenate([kept, *extra]), 0, last))
    return Schedule(grid, np.append(steps, -1), grid.times(steps), np.searchsorted(steps, kept))


def growth_rate(times: Floats, masses: Floats) -> float:
    """Return the slope of the log mass over the last tenth of the time span, or NaN where the mass is 0."""
    end = times.item(-1)
    start = GROWTH_FROM * end
    if not end > 0:
        return math.nan
    after = int(times.searchsorted(start, "right"))
    near = slice(max(after - 2, 0), after + 2)
    values, last = masses[near].tolist(), masses.item(-1)
    if min(last, *values) <= 0:
        return math.nan
    fall, height = 0.0, math.log(last)
    for k, weight in _interpolation_weights(tuple(times[near].tolist()), start):
        fall += weight * (height - math.log(values[k]))
    return fall / (end - start)


@functools.lru_cache(maxsize=64)
def _interpolation_weights(nodes: tuple[float, ...], at: float) -> list[tuple[int, float]]:
    """Return the weights of cubic Lagrange interpolation, whose error is below that of any scheme."""
    closest = _CLOSEST_NODES * (nodes[-1] - nodes[0])
    used: dict[int, float] = {}
    for k in sorted(range(len(nodes)), key=lambda k: abs(nodes[k] - at)):
        if all(abs(nodes[k] - other) > closest for other in used.values()):
            used[k] = nodes[k]
    used = dict(sorted(used.items()))
    return [(k, math.prod((at - b) / (a - b) for b in used.values() if b != a)) for k, a in used.items()]
