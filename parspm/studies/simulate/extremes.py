"""Find the peaks and troughs of the scalar results that a line through the stored samples would cut off."""

import math
from collections.abc import Sequence

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.job.layout import Table
from parspm.native.jit import array_kernel, inline
from parspm.native.signatures import IntegerVector, Matrix, OutMatrix

# A look is a sample taken only to find extremes. It costs about a step, so there is one in a few, and at most so many.
_STRIDE, _MOST_LOOKS = 4, 8192
# A first-order scheme distorts an unforced cycle of under a hundred steps anyway, so a long run needs fewer looks.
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
    edges, labels = np.append(kept, len(series) - 1), np.array([sorted(names[1:]).index(name) for name in names[1:]])
    found = np.empty((2 * len(labels) * len(kept), 3))
    found = found[: _list_extremes(series, labels, edges, found)]
    return found[found[:, 0].argsort(kind="stable")]


@array_kernel
def _list_extremes(series: Matrix, labels: IntegerVector, edges: IntegerVector, found: OutMatrix) -> int:
    """Fill a row for each visible peak or trough between two `edges`, and return the number of rows."""
    count, intervals = 0, len(edges) - 1
    for sign in (1.0, -1.0):  # A trough is a peak of the negated values.
        for column in range(1, series.shape[1]):
            low, high = math.inf, -math.inf
            for i in range(len(series)):
                low, high = min(low, series[i, column]), max(high, series[i, column])
            least_visible = max(_VISIBLE * (high - low), _ROUNDING * max(high, -low))
            for k in range(intervals):
                # Heights count from the neighbouring kept samples too. So a peak that falls on a kept sample is listed,
                # as the samples may be thinned later.
                before, after = edges[k - 1 if k else 0], edges[k + 1 if k + 1 < intervals else k]
                top, highest, lowest = 0, -math.inf, min(sign * series[before, column], sign * series[after, column])
                for i in range(edges[k], edges[k + 1]):
                    value = sign * series[i, column]
                    lowest = min(lowest, value)
                    is_peak = i > 0 and sign * series[i - 1, column] < value >= sign * series[i + 1, column]
                    if is_peak and value > highest:
                        top, highest = i, value
                if highest - lowest > least_visible:
                    found[count, 0], found[count, 2] = _vertex(series, column, sign, top)
                    found[count, 1] = labels[column - 1]
                    count += 1
    return count


@inline
def _vertex(series: Matrix, column: int, sign: float, top: int) -> tuple[float, float]:
    """Return the top of the parabola through a peak and its neighbours. A corner or a jump keeps the value seen."""
    time, seen = series[top, 0], series[top, column]
    if top < 2 or top > len(series) - 3:
        return time, seen
    slope = curvature = 0.0
    for i in (top, top - 1, top + 1):
        gap = series[i, 0] - series[i - 1, 0]
        before = (series[i, column] - series[i - 1, column]) / gap
        after = (series[i + 1, column] - series[i, column]) / (series[i + 1, 0] - series[i, 0])
        second_difference = (after - before) / (series[i + 1, 0] - series[i - 1, 0])
        if i == top:
            slope, curvature = before + second_difference * gap, second_difference
        elif not sign * second_difference < sign * curvature * _SMOOTH:
            return time, seen
    shift = -slope / (2 * curvature)
    height = seen + slope * shift / 2
    if sign * seen <= 0 and not sign * height < 0:  # The trough of a mass stays on its side of zero.
        height = seen
    return time + shift, height
