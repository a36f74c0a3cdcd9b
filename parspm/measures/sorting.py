"""Sort particles by merging the runs that are already in order.

Transport keeps the order, and a monotone offspring map adds one more run, so this is close to O(N).
"""

from parspm.native.intrinsics import address_of, as_bits, copy, integers, offset, opaque
from parspm.native.jit import Pointer, inline, kernel

_STRETCH = 64


@kernel
def sort_particles(x: Pointer, m: Pointer, count: int, spare: Pointer, stride: int) -> None:
    """Sort `x` in place, taking `m` along. `spare` has three rows of `stride` ≥ `count` items."""
    ends = integers(address_of(offset(spare, 2 * stride)))
    runs = _find_runs(x, m, count, ends)
    if runs <= 1:
        return
    # Integers compare in a third of the time.
    keys = integers(address_of(x))
    for i in range(count):
        keys[i] = _ordered(as_bits(x[i] + 0.0))  # adding makes -0 into 0
    from_x, from_m, to_x, to_m = keys, m, integers(address_of(spare)), offset(spare, stride)
    while runs > 1:
        start = 0
        for pair in range((runs + 1) // 2):
            middle, stop = ends[2 * pair], ends[min(2 * pair + 1, runs - 1)]
            _merge(from_x, from_m, start, middle, stop, to_x, to_m)
            start = ends[pair] = stop
        runs = (runs + 1) // 2
        from_x, from_m, to_x, to_m = to_x, to_m, from_x, from_m
    if address_of(from_x) != address_of(x):
        copy(from_m, m, count)
    for i in range(count):
        keys[i] = _ordered(from_x[i])


@inline
def _ordered(bits: int) -> int:
    """Maps the bits of floats to integers in the same order, and back."""
    return bits ^ ((bits >> 63) & 0x7FFFFFFFFFFFFFFF)


@inline
def _falls(x: Pointer) -> bool:
    falls = 0
    for i in range(_STRETCH):
        falls += x[i + 1] < x[i]
    return falls > 0


@kernel
def _find_runs(x: Pointer, m: Pointer, count: int, ends: Pointer) -> int:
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
            if stop - first == 8:  # a long run, it seems
                while stop + _STRETCH <= count and not _falls(offset(x, stop - 1)):
                    stop += _STRETCH
        start = ends[runs] = stop
        runs += 1
    return runs


@kernel
def _taken_from_first(x: Pointer, start: int, middle: int, stop: int, merged: int) -> int:
    """Where the first run stands once `merged` items of the two runs have been merged."""
    low, high = max(start, start + merged - (stop - middle)), min(middle, start + merged)
    while low < high:
        i = (low + high) // 2
        if x[middle + merged - (i - start) - 1] < x[i]:
            high = i
        else:
            low = i + 1
    return low


@inline
def _take(x: Pointer, m: Pointer, i: int, j: int, to_x: Pointer, to_m: Pointer, k: int) -> tuple[int, int]:
    """Put the smaller of the heads i and j at place k, and return the new heads."""
    # Through a bit mask: LLVM would turn a selection into a branch, which is mispredicted half the time.
    mask = opaque(-int(x[j] < x[i]))
    taken = i ^ ((i ^ j) & mask)
    to_x[k], to_m[k] = x[taken], m[taken]
    return i + 1 + mask, j - mask


@kernel
def _merge(x: Pointer, m: Pointer, start: int, middle: int, stop: int, to_x: Pointer, to_m: Pointer) -> None:
    """Merge [start, middle) with [middle, stop) into the same places of `to_x` and `to_m`."""
    # The tail of the run that ends higher is only copied. Until then neither run can run out.
    rest = low = start
    end = high = stop
    if middle < stop:
        first_ends_higher = x[stop - 1] < x[middle - 1]
        low, high = (start, middle) if first_ends_higher else (middle, stop)
        limit, end = x[stop - 1] if first_ends_higher else x[middle - 1], high
        while low < high:
            i = (low + high) // 2
            if x[i] < limit or (first_ends_higher and x[i] == limit):
                low = i + 1
            else:
                high = i
        rest = low
    mixed = stop - start - (end - rest)
    copy(offset(x, rest), offset(to_x, start + mixed), end - rest)
    copy(offset(m, rest), offset(to_m, start + mixed), end - rest)
    # Each choice waits for the one before, so two halves are merged side by side.
    half = mixed // 2
    a, b, c = start, middle, _taken_from_first(x, start, middle, stop, half)
    d = middle + half - (c - start)
    for k in range(start, start + half):
        a, b = _take(x, m, a, b, to_x, to_m, k)
        c, d = _take(x, m, c, d, to_x, to_m, k + half)
    if mixed > 2 * half:
        _take(x, m, c, d, to_x, to_m, start + 2 * half)
