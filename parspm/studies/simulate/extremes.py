"""The peaks and troughs of the scalar results that a line through the stored samples would cut off."""

from collections.abc import Sequence

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.job.layout import Table

#: A look at the scalars costs up to half a step. So it is taken every few steps, and at most so often in a run.
STRIDE, MOST_LOOKS = 4, 8192
# Smaller turns than this share of a column's range, or of its size, would not show in a figure or are rounding.
_VISIBLE, _ROUNDING = 1e-3, 1e-9


def extremes_table(names: Sequence[str]) -> Table:
    """The labels are sorted, since the order of the series' columns is no part of a task's name."""
    return Table("series_extremes", ("t", "column", "value"), labels={"column": sorted(names[1:])})


def extremes_between(series: Floats, kept: Integers, names: Sequence[str]) -> Floats:
    """Rows of the table: for each column, the highest peak and the lowest trough between two `kept` samples."""
    times, labels, found = series[:, 0], sorted(names[1:]), [np.empty((0, 3))]
    with np.errstate(all="ignore"):
        changes = np.diff(series, axis=0)
        for sign in (1, -1):
            turns = (sign * changes[:-1] > 0) & (sign * changes[1:] <= 0)
            for k in np.flatnonzero(turns.any(axis=0)).tolist():
                when, heights = _peaks(times, sign * series[:, k], np.flatnonzero(turns[:, k]) + 1, kept)
                found.append(np.column_stack([when, np.full(len(when), labels.index(names[k])), sign * heights]))
    rows = np.concatenate(found)
    return rows[np.argsort(rows[:, 0], kind="stable")]


def _peaks(times: Floats, values: Floats, tops: Integers, kept: Integers) -> tuple[Floats, Floats]:
    interval = kept.searchsorted(tops, "right") - 1
    least = max(_VISIBLE * (np.nanmax(values) - np.nanmin(values)), _ROUNDING * np.nanmax(np.abs(values)))
    # A peak that falls on a sample is listed too, as the samples may be thinned later.
    before, after = (kept[np.clip(interval + shift, 0, len(kept) - 1)] for shift in (-1, 1))
    lowest = np.fmin.reduce([values[before], values[kept[interval]], values[after]])
    is_visible = (values[tops] - lowest > least) | (
        values[tops] - np.minimum.reduceat(values, kept)[interval] > least  # every sample may fall on a peak
    )
    tops, interval = tops[is_visible], interval[is_visible]
    order = np.lexsort((-values[tops], interval))
    highest = order[np.unique(interval[order], return_index=True)[1]]
    return _vertices(times, values, tops[highest])


def _vertices(times: Floats, values: Floats, tops: Integers) -> tuple[Floats, Floats]:
    """The top of the parabola through each peak and its neighbours. A corner or a jump keeps the value seen."""
    slopes = np.diff(values) / np.diff(times)
    bends = np.pad(np.diff(slopes) / (times[2:] - times[:-2]), 1, constant_values=np.nan)
    bend = bends[tops]
    slope = slopes[tops - 1] + bend * (times[tops] - times[tops - 1])
    is_smooth = np.maximum(bends[tops - 1], bends[tops + 1]) < bend / 4
    shift = np.where(is_smooth, -slope / (2 * bend), 0.0)
    heights = np.where(is_smooth, values[tops] + slope * shift / 2, values[tops])
    # Negated masses have their troughs here, which stay on their side of zero.
    return times[tops] + shift, np.where(values[tops] <= 0, np.where(heights < 0, heights, values[tops]), heights)
