"""The peaks and troughs of the scalar results that a line through the stored samples would cut off."""

from collections.abc import Sequence

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.job.layout import Table

# A look at the scalars costs about a step. So it is taken every few steps, and at most so often in a run.
_STRIDE, _MOST_LOOKS = 4, 8192
# A first-order scheme distorts a cycle of its own that has under a hundred steps, so a long run needs fewer looks.
_FIRST_ORDER_STRIDE, _CHEAP_LOOKS = 16, 512
# Smaller turns than this share of a column's range, or of its size, would not show in a figure or are rounding.
_VISIBLE, _ROUNDING = 1e-3, 1e-9


def looks_in(steps: int, may_turn_quickly: bool) -> int:
    """How often to sample a run, so that no turn is missed."""
    looks = min(steps // _STRIDE, _MOST_LOOKS)
    return looks if may_turn_quickly else min(looks, max(steps // _FIRST_ORDER_STRIDE, _CHEAP_LOOKS))


def extremes_table(names: Sequence[str]) -> Table:
    """The labels are sorted, since the order of the series' columns is no part of a task's name."""
    return Table("series_extremes", ("t", "column", "value"), labels={"column": sorted(names[1:])})


def extremes_between(series: Floats, kept: Integers, names: Sequence[str]) -> Floats:
    """Rows of the table: for each column, the highest peak and the lowest trough between two `kept` samples."""
    columns = np.ascontiguousarray(series.T[1:])
    values = np.concatenate([columns, -columns])  # a trough is a peak of the second half
    before, own, after = values[:, :-2], values[:, 1:-1], values[:, 2:]
    rows, tops = np.divmod(((own > before) & (own >= after)).ravel().nonzero()[0], max(len(series) - 2, 1))
    if not len(tops):
        return np.empty((0, 3))
    with np.errstate(all="ignore"):
        rows, tops = _visible(values, *_highest(values, rows, tops + 1, kept), kept)
        when, heights = _vertices(series[:, 0], values, rows, tops)
    labels = np.array(list(map(sorted(names[1:]).index, names[1:])))
    found = np.array([when, labels[rows % len(columns)], np.where(rows < len(columns), heights, -heights)]).T
    return found[when.argsort(kind="stable")]


def _highest(values: Floats, rows: Integers, tops: Integers, kept: Integers) -> tuple[Integers, Integers]:
    """Of the peaks of one row between two kept samples, the first of the highest."""
    groups, heights = rows * len(kept) + kept.searchsorted(tops, "right"), values[rows, tops]
    is_first = np.concatenate([[True], groups[1:] > groups[:-1]])
    starts = is_first.nonzero()[0]
    highest = (heights == np.maximum.reduceat(heights, starts)[is_first.cumsum() - 1]).nonzero()[0]
    highest = highest[highest.searchsorted(starts)]
    return rows[highest], tops[highest]


def _visible(values: Floats, rows: Integers, tops: Integers, kept: Integers) -> tuple[Integers, Integers]:
    interval = kept.searchsorted(tops, "right") - 1
    high, low = np.fmax.reduce(values, axis=1), np.fmin.reduce(values, axis=1)
    least = np.maximum(_VISIBLE * (high - low), _ROUNDING * np.maximum(high, -low))
    # A peak that falls on a sample is listed too, as the samples may be thinned later.
    around = kept.take(interval + np.array([[-1], [0], [1]]), mode="clip")
    between = np.minimum.reduceat(values, kept, axis=1)[rows, interval]  # every sample may fall on a peak
    is_visible = values[rows, tops] - np.fmin(np.fmin.reduce(values[rows, around]), between) > least[rows]
    return rows[is_visible], tops[is_visible]


def _vertices(times: Floats, values: Floats, rows: Integers, tops: Integers) -> tuple[Floats, Floats]:
    """The top of the parabola through each peak and its neighbours. A corner or a jump keeps the value seen."""
    # Past an end, the last sample repeats. Its slope is then NaN, and the peak counts as a corner.
    near = np.minimum(np.maximum(tops + np.arange(-2, 3)[:, None], 0), len(times) - 1)
    t, y = times[near], values[rows, near]
    slopes = (y[1:] - y[:-1]) / (t[1:] - t[:-1])
    before, bend, after = (slopes[1:] - slopes[:-1]) / (t[2:] - t[:-2])
    slope, seen = slopes[1] + bend * (t[2] - t[1]), y[2]
    is_smooth = np.maximum(before, after) < bend / 4
    shift = np.where(is_smooth, -slope / (2 * bend), 0.0)
    heights = np.where(is_smooth, seen + slope * shift / 2, seen)
    # Negated masses have their troughs here, which stay on their side of zero.
    return t[2] + shift, np.where((seen <= 0) & ~(heights < 0), seen, heights)
