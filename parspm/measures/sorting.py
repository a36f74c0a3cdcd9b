"""Sort particles by a natural merge sort (Knuth 1973), which merges the runs that are already in order.

Transport keeps the order, and a monotone offspring map adds one more run, so this is close to O(N).
"""

from parspm.native.intrinsics import address_of, copy, integers, offset
from parspm.native.jit import inline, kernel
from parspm.native.lanes import LANES, lower_half, upper_half
from parspm.native.signatures import IntegerPointer, RealPointer

_LONG_RUN, _CHUNK = 8, 64  # a run that has reached the first length is likely to go on, so it is scanned in chunks


@kernel
def sort_particles(x: RealPointer, m: RealPointer, count: int, spare: RealPointer, stride: int) -> None:
    """Sort `x` in place, taking `m` along; equal positions may change places.

    `spare` has three rows of `stride` ≥ `count` items.
    """
    if merge_runs(x, m, count, spare, stride):
        copy(spare, x, count)
        copy(offset(spare, stride), m, count)


@kernel
def merge_runs(x: RealPointer, m: RealPointer, count: int, spare: RealPointer, stride: int) -> bool:
    """Sort as `sort_particles` does, but return true if the result was left in the first two spare rows."""
    ends = integers(address_of(offset(spare, 2 * stride)))
    runs = _find_runs(x, m, count, ends)
    from_x, from_m, to_x, to_m = x, m, spare, offset(spare, stride)
    while runs > 1:
        start = 0
        for pair in range((runs + 1) // 2):
            middle, stop = ends[2 * pair], ends[min(2 * pair + 1, runs - 1)]
            _merge(from_x, from_m, start, middle, stop, to_x, to_m)
            start = ends[pair] = stop
        runs = (runs + 1) // 2
        from_x, from_m, to_x, to_m = to_x, to_m, from_x, from_m
    return bool(address_of(from_x) != address_of(x))


@inline
def _falls_in_chunk(x: RealPointer) -> bool:
    falls = 0
    for i in range(_CHUNK):
        falls += x[i + 1] < x[i]
    return falls > 0


@kernel
def _find_runs(x: RealPointer, m: RealPointer, count: int, ends: IntegerPointer) -> int:
    """Reverse the falling runs, and list where each rising one ends. Returns their number."""
    start = runs = 0
    while start < count:
        stop = start + 1
        while stop < count and x[stop] < x[stop - 1]:
            stop += 1
        for k in range((stop - start) // 2):
            i, j = start + k, stop - 1 - k
            x[i], x[j] = x[j], x[i]
            m[i], m[j] = m[j], m[i]
        first = stop
        while stop < count and not x[stop] < x[stop - 1]:
            stop += 1
            if stop - first == _LONG_RUN:
                while stop + _CHUNK <= count and not _falls_in_chunk(offset(x, stop - 1)):
                    stop += _CHUNK
        start = ends[runs] = stop
        runs += 1
    return runs


@kernel
def _merge(
    x: RealPointer, m: RealPointer, start: int, middle: int, stop: int, to_x: RealPointer, to_m: RealPointer
) -> None:
    """Merge [start, middle) with [middle, stop) into the same places of `to_x` and `to_m`."""
    i, i_end, j, j_end, k, k_end = start, middle, middle, stop, start, stop
    # A merge is a chain of dependent steps, so one runs from each end at once, a vector of LANES items at a time.
    while i + LANES <= i_end and j + LANES <= j_end:
        low = lower_half(x, m, i, j, to_x, to_m, k)
        high = upper_half(x, m, i_end - LANES, j_end - LANES, to_x, to_m, k_end - LANES)
        i, j, k = i + LANES - low, j + low, k + LANES
        i_end, j_end, k_end = i_end - LANES + high, j_end - high, k_end - LANES
    while i < i_end and j < j_end:
        second = x[j] < x[i]
        taken = j if second else i
        to_x[k], to_m[k] = x[taken], m[taken]
        i, j, k = i + 1 - second, j + second, k + 1
    rest = i if i < i_end else j
    copy(offset(x, rest), offset(to_x, k), k_end - k)
    copy(offset(m, rest), offset(to_m, k), k_end - k)
