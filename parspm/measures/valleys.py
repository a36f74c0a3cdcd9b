"""The valleys that separate the peaks of a density."""

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.native.jit import array_kernel
from parspm.native.signatures import OutIntegerVector, Vector


def valleys_of(heights: Floats, prominence: float) -> Integers:
    """Return the lowest cell between each pair of neighbouring peaks."""
    valleys = np.empty(len(heights), np.int64)
    return valleys[: _list_valleys(heights, 1.0 - prominence, valleys)]


@array_kernel
def _list_valleys(heights: Vector, share: float, valleys: OutIntegerVector) -> int:
    """List the cells that are below `share` of the lower peak beside them, and return their number."""
    top, bottom, count = 0.0, 0, 0
    for cell in range(len(heights)):
        height = heights[cell]
        if heights[bottom] < share * min(top, height):
            valleys[count] = bottom
            top, bottom, count = height, cell, count + 1
        elif height >= top:
            top, bottom = height, cell
        elif height < heights[bottom]:
            bottom = cell
    return count
