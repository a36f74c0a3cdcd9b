"""Find the peaks and troughs of the scalar results that a line through the stored samples would cut off."""

import math
from collections.abc import Sequence

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.job.layout import Table
from parspm.native.jit import array_kernel, inline
from parspm.native.signatures import IntegerVector, OutMatrix, Vector

# A sample of the results costs about a step. So it is taken every few steps, and at most so often in a run.
_STRIDE, _MOST_LOOKS = 4, 8192
# A first-order scheme distorts a cycle of its own that has under a hundred steps, so a long run needs fewer samples.
_FIRST_ORDER_STRIDE, _CHEAP_LOOKS = 16, 512
# Smaller peaks than this share of a column's range, or of its size, would not show in a figure or are rounding.
_VISIBLE, _ROUNDING = 1e-3, 1e-9
# A peak is a corner unless the curvature on either side is at least this share of its own.
_SMOOTH = 0.25


def looks_in(steps: int, may_oscillate_quickly: bool) -> int:
    """Return how many samples a run needs, so that no peak is missed."""
    looks = min(steps // _STRIDE, _MOST_LOOKS)
    return looks if may_oscillate_quickly else min(looks, max(steps // _FIRST_ORDER_STRIDE, _CHEAP_LOOKS))


def extremes_table(names: Sequence[str]) -> Table:
    """Declare the table. Its labels are sorted, since the order of the series' columns is no part of a task's name."""
    return Table("series_extremes", ("t", "column", "value"), labels={"column": sorted(names[1:])})


def extremes_between(series: Floats, kept: Integers, names: Sequence[str]) -> Floats:
    """Return the table's rows: each column's highest peak and lowest trough between each two `kept` samples."""
    edges, labels = np.append(kept, len(series) - 1), sorted(names[1:])
    times, columns = series[:, 0], series[:, 1:]
    lows, highs = np.fmin.reduce(columns), np.fmax.reduce(columns)
    with np.errstate(invalid="ignore", over="ignore"):
        least = np.maximum(_VISIBLE * (highs - lows), _ROUNDING * np.maximum(highs, -lows))
    found, count = np.empty((2 * len(labels) * len(kept), 3)), 0
    for sign in (1.0, -1.0):  # A trough is a peak of the negated values.
        for k, name in enumerate(names[1:]):
            count += _list_peaks(times, columns[:, k], sign, least[k], edges, labels.index(name), found[count:])
    found = found[:count]
    return found[found[:, 0].argsort(kind="stable")]


@array_kernel
def _list_peaks(
    times: Vector, values: Vector, sign: float, least: float, edges: IntegerVector, label: float, found: OutMatrix
) -> int:
    """Add a row for each peak of `sign*values` that rises by more than `least`, and return the number of rows."""
    count, intervals = 0, len(edges) - 1
    for k in range(intervals):
        top, lowest = _highest_peak(values, sign, edges[k], edges[k + 1])
        # A peak that falls on a sample is listed too, as the samples may be thinned later.
        lowest = min(lowest, sign * values[edges[max(k - 1, 0)]])
        lowest = min(lowest, sign * values[edges[min(k + 1, intervals - 1)]])
        if top > 0 and sign * values[top] - lowest > least:
            found[count, 0], found[count, 2] = _vertex(times, values, sign, top)
            found[count, 1] = label
            count += 1
    return count


@inline
def _highest_peak(values: Vector, sign: float, start: int, stop: int) -> tuple[int, float]:
    """Return the index of the highest peak from `start` up to `stop`, or 0 if there is none, and the lowest value."""
    top, highest, lowest = 0, -math.inf, math.inf
    for i in range(start, stop):
        value = sign * values[i]
        lowest = min(lowest, value)
        if i > 0 and value > highest and value > sign * values[i - 1] and value >= sign * values[i + 1]:
            top, highest = i, value
    return top, lowest


@inline
def _curvature(times: Vector, values: Vector, i: int) -> float:
    """Return the second divided difference around sample i."""
    before = (values[i] - values[i - 1]) / (times[i] - times[i - 1])
    after = (values[i + 1] - values[i]) / (times[i + 1] - times[i])
    return float((after - before) / (times[i + 1] - times[i - 1]))


@inline
def _vertex(times: Vector, values: Vector, sign: float, top: int) -> tuple[float, float]:
    """Return the top of the parabola through a peak and its neighbours. A corner or a jump keeps the value seen."""
    seen, curvature = values[top], _curvature(times, values, top)
    if top < 2 or top > len(values) - 3:
        return times[top], seen
    for beside in (top - 1, top + 1):
        if not sign * _curvature(times, values, beside) < sign * curvature * _SMOOTH:
            return times[top], seen
    gap = times[top] - times[top - 1]
    slope = (seen - values[top - 1]) / gap + curvature * gap
    shift = -slope / (2 * curvature)
    height = seen + slope * shift / 2
    if sign * seen <= 0 and not sign * height < 0:  # The trough of a mass stays on its side of zero.
        height = seen
    return times[top] + shift, height
