"""The `moments` reconstruction in several states cuts particles into boxes, as a k-d tree does (Bentley 1975).

Each box is then reduced by the recombination in `subsets`. The package's docstring explains the common arguments.
"""

import math

from parspm.native.intrinsics import offset, reals
from parspm.native.jit import inline, kernel
from parspm.native.signatures import RealPointer
from parspm.solver.kernels.rows import copy_state, keep_present, swap
from parspm.solver.kernels.subsets import MOST_AXES, list_moments, reduce_cell

_ORDER = 5  # a box keeps moments up to degree 4, so its error goes with its mass and about this power of its size
_RAREST = 1e-8  # a lighter box counts as having this share of the mass, since rare states may yet invade
_VERY_RARE = 1e-14  # a cohort with less of the mass crosses a jump unnoticed, so it is not spared from thinning
_LEAST_SPREAD = 1e-3  # of a state's range, so that one heavy atom does not make its axis the only one that is cut
_SAME_STATE, _UNDERFLOW = 1e-14, 1e-290  # a range below this relative or absolute size is rounding


@kernel
def to_subsets(
    x: RealPointer,
    m: RealPointer,
    count: int,
    most: int,
    axes: int,
    scratch: RealPointer,
    spare: RealPointer,
    stride: int,
) -> int:
    """Leave about `most` particles. The box with the largest error is halved until that many would remain."""
    count = keep_present(x, m, count, axes, stride)
    if count <= most:
        return count
    scales, table = scratch, offset(scratch, MOST_AXES)
    total = _mass_and_scales(x, m, count, axes, stride, scales)
    if not total < math.inf:  # the count must still fall, or the next split would pass the rows' end
        m[0] = total
        return 1
    moments = list_moments(scales, axes, table)
    # The heap's rows hold a box's error, its first particle, the axis to cut and where. `stops[first]` is its end.
    heap, stops = spare, offset(spare, 4 * stride)
    boxes = _push_box(x, m, 0, count, moments, total, scales, axes, heap, 0, stops, stride)
    remaining = min(count, moments)
    while boxes and remaining + moments <= most:
        first, axis, cut = int(heap[stride]), int(heap[2 * stride]), heap[3 * stride]
        boxes = _pop_box(heap, boxes, stride)
        middle, stop = first, int(stops[first])
        for i in range(first, stop):
            if x[axis * stride + i] <= cut:
                swap(x, m, i, middle, axes, stride)
                middle += 1
        boxes = _push_box(x, m, first, middle, moments, total, scales, axes, heap, boxes, stops, stride)
        boxes = _push_box(x, m, middle, stop, moments, total, scales, axes, heap, boxes, stops, stride)
        remaining += min(middle - first, moments) + min(stop - middle, moments) - moments
    first = kept = 0
    while first < count:
        stop = int(stops[first])
        left = reduce_cell(offset(x, first), offset(m, first), stop - first, moments, table, axes, stride)
        for i in range(first, first + left):
            copy_state(x, i, x, kept, axes, stride)
            m[kept] = m[i]
            kept += 1
        first = stop
    return kept


@kernel
def thin_to_subsets(
    x: RealPointer,
    m: RealPointer,
    count: int,
    most: int,
    most_kept: int,
    ranges_at: int,
    axes: int,
    scratch: RealPointer,
    spare: RealPointer,
    stride: int,
) -> int:
    """Thin as `cohorts.thin_cohorts` does. `ranges_at` holds each axis's range of states with a jump of rates ahead."""
    ranges, total, kept = reals(ranges_at), 0.0, 0
    for i in range(count):
        total += m[i]
    for i in range(count):
        is_kept = False
        for axis in range(axes):
            is_kept |= ranges[2 * axis] <= x[axis * stride + i] <= ranges[2 * axis + 1]
        if is_kept and m[i] >= _VERY_RARE * total:
            swap(x, m, i, kept, axes, stride)
            kept += 1
    if kept > most_kept:
        most, kept = most_kept, 0
    target = 3 * most // 4  # this leaves room to grow before the next thinning
    return kept + to_subsets(offset(x, kept), offset(m, kept), count - kept, target, axes, scratch, spare, stride)


@kernel
def _mass_and_scales(x: RealPointer, m: RealPointer, count: int, axes: int, stride: int, scales: RealPointer) -> float:
    """Return the total mass. `scales` gets one over each state's spread, or 0 where that is only rounding."""
    total = 0.0
    for i in range(count):
        total += m[i]
    for axis in range(axes):
        row, mean, variance = offset(x, axis * stride), 0.0, 0.0
        low = high = row[0]
        for i in range(count):
            mean += m[i] / total * (row[i] - row[0])
            low, high = min(low, row[i]), max(high, row[i])
        for i in range(count):
            variance += m[i] / total * (row[i] - row[0] - mean) ** 2
        varies = high - low > _SAME_STATE * max(abs(low), abs(high)) + _UNDERFLOW
        scales[axis] = 1 / max(math.sqrt(variance), _LEAST_SPREAD * (high - low)) if varies else 0.0
    return total


@kernel
def _push_box(
    x: RealPointer,
    m: RealPointer,
    first: int,
    stop: int,
    moments: int,
    total: float,
    scales: RealPointer,
    axes: int,
    heap: RealPointer,
    boxes: int,
    stops: RealPointer,
    stride: int,
) -> int:
    """Note a box's end, and push it on the binary heap unless it needs no reduction. Return the heap's size."""
    stops[first] = stop
    if stop - first <= moments:
        return boxes
    mass, size, longest, cut = 0.0, 0.0, 0, 0.0
    for i in range(first, stop):
        mass += m[i]
    for axis in range(axes):
        low = high = x[axis * stride + first]
        for i in range(first, stop):
            low, high = min(low, x[axis * stride + i]), max(high, x[axis * stride + i])
        if (high - low) * scales[axis] > size and 0.5 * (low + high) < high:
            size, longest, cut = (high - low) * scales[axis], axis, 0.5 * (low + high)
    if not size > 0:
        return boxes
    heap[boxes] = size * max(mass / total, _RAREST) ** (1 / _ORDER)
    heap[stride + boxes], heap[2 * stride + boxes], heap[3 * stride + boxes] = first, longest, cut
    child = boxes
    while child and heap[(child - 1) // 2] < heap[child]:
        _exchange(heap, child, (child - 1) // 2, stride)
        child = (child - 1) // 2
    return boxes + 1


@inline
def _exchange(heap: RealPointer, i: int, j: int, stride: int) -> None:
    swap(offset(heap, stride), heap, i, j, 3, stride)  # the heap's four rows pass for a mass and three states


@kernel
def _pop_box(heap: RealPointer, boxes: int, stride: int) -> int:
    boxes, parent = boxes - 1, 0
    _exchange(heap, parent, boxes, stride)
    while 2 * parent + 1 < boxes:
        child = 2 * parent + 1
        if child + 1 < boxes and heap[child + 1] > heap[child]:
            child += 1
        if not heap[child] > heap[parent]:
            break
        _exchange(heap, parent, child, stride)
        parent = child
    return boxes
