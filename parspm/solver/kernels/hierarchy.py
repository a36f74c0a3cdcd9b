"""Integrate over everyone smaller, or larger, by prefix sums. That costs O(N) for nearly sorted particles."""

from parspm.codegen import work as w
from parspm.measures.sorting import sort_particles
from parspm.native.intrinsics import offset, reals
from parspm.native.jit import inline, kernel
from parspm.native.signatures import IntegerPointer, RealPointer


@inline
def _count_before(ordered: RealPointer, count: int, value: float, guess: int, ties: bool) -> int:
    """Count the items below `value`, or equal with `ties`, by a binary search that is quick if `guess` is near."""
    low, high = max(guess - 2, 0), min(guess + 2, count)
    if low > 0 and not (ordered[low - 1] < value or (ties and ordered[low - 1] == value)):
        low = 0
    if high < count and (ordered[high] < value or (ties and ordered[high] == value)):
        high = count
    while low < high:
        middle = (low + high) // 2
        if ordered[middle] < value or (ties and ordered[middle] == value):
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def ranked_sum(
    work: IntegerPointer,
    sign: float,
    x: RealPointer,
    weights: RealPointer,
    sources: int,
    targets: RealPointer,
    count: int,
    out: RealPointer,
) -> None:
    """Add to `out` the `weights` of the sources at `x` that lie below each target, or above it if `sign` is -1.

    Equals count half. For a particle's own weight that is the midpoint rule, hence second order.
    """
    ordered, stride = reals(work[w.ROWS]), work[w.STRIDE]
    running = offset(ordered, stride)
    for j in range(sources):
        ordered[j], running[j + 1] = sign * x[j], weights[j]
    sort_particles(ordered, offset(running, 1), sources, offset(ordered, 2 * stride), stride)
    running[0] = 0.0
    for j in range(sources):
        running[j + 1] += running[j]
    below = sources // 2
    for i in range(count):
        below = _count_before(ordered, sources, sign * targets[i], below, False)
        through = _count_before(ordered, sources, sign * targets[i], below, True)
        out[i] += 0.5 * (running[below] + running[through])
