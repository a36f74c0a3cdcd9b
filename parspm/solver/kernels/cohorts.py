"""Bound the number of particles in one state: replace groups of neighbours by Gauss rules that keep four moments.

The package's docstring explains the common arguments.
"""

import math

from parspm.measures.readout import DOMINANCE, WINDOW
from parspm.measures.reduction import assign_cells, gauss_rules, merge_converged
from parspm.native.elementary import log
from parspm.native.intrinsics import clamp, offset, reals
from parspm.native.jit import inline, kernel
from parspm.native.signatures import RealPointer

#: The most jumps of a species' rates at which cells are cut.
MOST_BREAKS = 128
# Thinning makes groups of equal length in a coordinate that sums three parts: rarity, position and bulk.
# Rarity is in e-foldings of the mass beyond a particle. Past _KNEE of them, it grows only logarithmically.
_KNEE, _RAREST = 5.0, 25.0
_RANGE, _OUTER = 5.0, 1e-9  # the range of positions adds this length, and leaves out this share of mass on each side
_BULK = 60.0  # the integral of the root of the density adds this length, so it gets over half of the groups
_VERY_RARE = 1e-12  # a tail with less of the mass crosses a jump unnoticed, so it is not spared from thinning
_SMALLEST_GROUP = 4  # a Gauss rule has two particles, so it halves a group of this size


@kernel
def to_gauss_points_between(
    x: RealPointer,
    m: RealPointer,
    count: int,
    cells: int,
    low: float,
    high: float,
    breaks_at: int,
    spare: RealPointer,
    stride: int,
) -> int:
    """Apply the `moments` reconstruction with cells cut where the rates jump, so that no mass crosses a jump.

    `breaks_at` holds the number of those points, and then each of them.
    """
    breaks = reals(breaks_at)
    assign_cells(x, m, count, cells, low, high, spare)
    for k in range(1, int(breaks[0]) + 1):
        point = breaks[k]
        for i in range(count):
            spare[i] += 1.0 if x[i] >= point else 0.0
    return gauss_rules(x, m, count, cells + int(breaks[0]), spare, stride)


@inline
def is_pile(m: RealPointer, first: int, stop: int, i: int) -> bool:
    """Tell whether a particle of a sorted range is a pile: an atom that a density has formed, as where growth stops.

    By the rule of `measures.readout`, it far outweighs all but one of its neighbours.
    """
    rivals, k, last = 0, max(i - WINDOW, first), min(i + WINDOW, stop - 1)
    while k <= last and rivals < 2:
        rivals += k != i and DOMINANCE * m[k] >= m[i]
        k += 1
    return rivals < 2


@inline
def _rarity(share: float) -> float:
    return min(_KNEE * log(1 - log(share) / _KNEE), _RAREST)


@kernel
def thin_cohorts(
    x: RealPointer,
    m: RealPointer,
    count: int,
    most: int,
    most_kept: int,
    keep_from: float,
    keep_to: float,
    spare: RealPointer,
    stride: int,
) -> int:
    """Replace groups of neighbours by their two-point Gauss rules, to leave from half of `most` to about that.

    A kink in a rate costs a group its mass times its width, so most groups have equal shares of that. But a few old
    individuals may bear all the young. So each also spans a small part of the range of positions, and a small change
    in the logarithm of the mass beyond it.

    Cohorts between `keep_from` and `keep_to` have a jump of the rates ahead, which only evenly spaced ones cross
    without making the results oscillate. Unless very rare, they stay as they are. If there are more than `most_kept`
    of them, none is spared, and `most_kept` takes the place of `most`.
    """
    if count < _SMALLEST_GROUP:
        return count
    count = merge_converged(x, m, count, 0.0, spare, stride)  # this sorts, and makes each pile one particle
    total = 0.0
    for i in range(count - 1, -1, -1):
        spare[i] = total + 0.5 * m[i]
        total += m[i]
    below, first, last, kept_from, kept_to = 0.0, x[0], x[0], count, 0
    for i in range(count):
        if below < _OUTER * total:
            first = x[i]
        if spare[i] >= _OUTER * total:
            last = x[i]
        if keep_from <= x[i] <= keep_to and min(spare[i], below + m[i]) >= _VERY_RARE * total:
            kept_from, kept_to = min(kept_from, i), i + 1
        spare[i] = _rarity(spare[i] / total) - _rarity((below + 0.5 * m[i]) / total)
        below += m[i]
    if kept_to - kept_from > most_kept:
        most, kept_from, kept_to = most_kept, count, 0
    stretch = _RANGE / (last - first) if last > first else 0.0
    bulk = offset(spare, stride)
    bulk[0] = 0.0
    for i in range(1, count):
        bulk[i] = bulk[i - 1] + math.sqrt((m[i - 1] + m[i]) / total * (x[i] - x[i - 1]))
    weight = _BULK / bulk[count - 1] if bulk[count - 1] > 0 else 0.0
    for i in range(count):
        spare[i] += clamp((x[i] - first) * stretch, 0.0, _RANGE) + weight * bulk[i]
    width = (spare[count - 1] - spare[0]) / (most / 4)  # each group leaves two particles
    return gauss_rules(x, m, count, _assign_groups(spare, m, count, width, kept_from, kept_to), spare, stride)


@inline
def _assign_groups(places: RealPointer, m: RealPointer, count: int, width: float, kept_from: int, kept_to: int) -> int:
    """Replace rising coordinates by the indices of groups that span at most `width`, and return their number.

    Each thinning adds its own error, so cohorts stay alone until a group would halve their number. A pile always
    stays alone, since a Gauss rule would move it off the jump at which it lies.
    """
    groups = first = 0
    while first < count:
        stop, last = first + 1, count if first >= kept_to else kept_from
        if is_pile(m, 0, count, first):
            last = stop
        while stop < last and places[stop] - places[first] <= width and not is_pile(m, 0, count, stop):
            stop += 1
        if stop - first < _SMALLEST_GROUP:
            stop = first + 1
        for i in range(first, stop):
            places[i] = groups
        groups, first = groups + 1, stop
    return groups
