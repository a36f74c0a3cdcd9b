"""Sort particles by merging the runs that are already in order.

Transport keeps the order, and a monotone offspring map adds one more run, so this is close to O(N).
"""

from parspm.native.jit import Pointer, kernel


@kernel
def sort_particles(x: Pointer, m: Pointer, count: int, spare_x: Pointer, spare_m: Pointer) -> None:
    """Sort `x` in place, taking `m` along. The spare arrays hold `count` items each."""
    if _orient_runs(x, m, count) <= 1:
        return
    while True:
        if _merge_pairs(x, m, count, spare_x, spare_m) == 1:
            for i in range(count):
                x[i] = spare_x[i]
            for i in range(count):
                m[i] = spare_m[i]
            return
        if _merge_pairs(spare_x, spare_m, count, x, m) == 1:
            return


@kernel
def _run_end(x: Pointer, start: int, count: int) -> int:
    stop = min(start + 1, count)
    while stop < count and not x[stop] < x[stop - 1]:
        stop += 1
    return stop


@kernel
def _orient_runs(x: Pointer, m: Pointer, count: int) -> int:
    """Reverse the falling runs. Returns how many runs there are, at most."""
    start = runs = 0
    while start < count:
        stop = start + 1
        while stop < count and x[stop] < x[stop - 1]:
            stop += 1
        for k in range((stop - start) // 2):
            i, j = start + k, stop - 1 - k
            x[i], x[j] = x[j], x[i]
            m[i], m[j] = m[j], m[i]
        start = _run_end(x, stop - 1, count)
        runs += 1
    return runs


@kernel
def _merge_pairs(x: Pointer, m: Pointer, count: int, out_x: Pointer, out_m: Pointer) -> int:
    """Merge each run with the next. Returns the number of merged runs."""
    start = runs = 0
    while start < count:
        middle = _run_end(x, start, count)
        stop = _run_end(x, middle, count)
        i, j, k = start, middle, start
        while i < middle and j < stop:
            second = x[j] < x[i]
            taken = j if second else i
            out_x[k], out_m[k] = x[taken], m[taken]
            j += second
            i += 1 - second
            k += 1
        rest = i if i < middle else j
        for n in range(stop - k):
            out_x[k + n], out_m[k + n] = x[rest + n], m[rest + n]
        start = stop
        runs += 1
    return runs
