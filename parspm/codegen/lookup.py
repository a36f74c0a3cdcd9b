"""Evaluate tabulated functions in compiled code, by binary search and then along the slope of the piece found."""

import math

import numpy as np

from parspm.arrays import Floats
from parspm.model.tabulated import OUTSIDE, Tabulated
from parspm.native.intrinsics import clamp, offset
from parspm.native.jit import inline
from parspm.native.signatures import RealPointer

_ERROR, _PERIODIC = OUTSIDE.index("error"), OUTSIDE.index("periodic")


def packed(table: Tabulated) -> Floats:
    """Return the array for `lookup`: its size, its rule and tolerance beyond the ends, then points, values, slopes."""
    head = [len(table.points), OUTSIDE.index(table.outside), table.slack]
    return np.concatenate([head, table.points, table.values, table.slopes])


@inline
def lookup(table: RealPointer, given: float) -> float:
    count, outside, points = int(table[0]), table[1], offset(table, 3)
    first, last = points[0], points[count - 1]
    held = first + (given - first) % (last - first) if outside == _PERIODIC else clamp(given, first, last)
    if outside == _ERROR and abs(given - held) > table[2]:
        return math.nan
    k, span = 0, count
    while span > 1:
        half = span // 2
        k += half * (points[k + half] <= held)
        span -= half
    return points[count + k] + points[2 * count + k] * (held - points[k])
