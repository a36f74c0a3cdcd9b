"""Bound the number of particles without losing what the rates can see."""

import math

from parspm.measures.reduction import assign_cells, gauss_rules
from parspm.measures.sorting import sort_particles
from parspm.native.elementary import log
from parspm.native.intrinsics import clamp, offset, reals
from parspm.native.jit import inline, kernel
from parspm.native.signatures import RealPointer

#: The most jumps of a species' rates at which cells are cut.
MOST_BREAKS = 128
# Rarity is in e-foldings of the mass that lies beyond a particle. Past _KNEE of them, cells widen.
_KNEE, _RAREST = 5.0, 25.0
# The central range of positions counts as so many e-foldings, and leaves out this share on each side.
_RANGE, _OUTER = 5.0, 1e-9
_VERY_RARE = 1e-12
# The bulk's mass and range together count as so many more.
_BULK = 60.0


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
    """The `moments` reconstruction, with cells cut where the rates jump, so that no mass is moved across a jump.

    At `breaks_at` stands the number of those points, and then each.
    """
    breaks = reals(breaks_at)
    assign_cells(x, m, count, cells, low, high, spare)
    for k in range(1, int(breaks[0]) + 1):
        point = breaks[k]
        for i in range(count):
            spare[i] += 1.0 if x[i] >= point else 0.0
    return gauss_rules(x, m, count, cells + int(breaks[0]), spare, stride)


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
    without making ripples. Unless very rare, they stay as they are, up to `most_kept` of them.
    """
    if count < 4:
        return count
    sort_particles(x, m, count, spare, stride)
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
    width = (spare[count - 1] - spare[0]) / (most / 4)
    return gauss_rules(x, m, count, _group(spare, count, width, kept_from, kept_to), spare, stride)


@inline
def _group(places: RealPointer, count: int, width: float, kept_from: int, kept_to: int) -> int:
    """Turn rising places into the numbers of groups, and count those. Each thinning adds its own error, so cohorts
    stay alone until a group of that `width` would halve their number.
    """
    groups = first = 0
    while first < count:
        stop, last = first + 1, count if first >= kept_to else kept_from
        while stop < last and places[stop] - places[first] <= width:
            stop += 1
        if stop - first < 4:
            stop = first + 1
        for i in range(first, stop):
            places[i] = groups
        groups, first = groups + 1, stop
    return groups
