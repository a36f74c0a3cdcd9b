"""Bound the number of particles without losing what the rates can see."""

from parspm.measures.reduction import assign_cells, gauss_rules
from parspm.measures.sorting import sort_particles
from parspm.native.elementary import clamp, log
from parspm.native.intrinsics import offset, reals
from parspm.native.jit import Pointer, inline, kernel

#: The most jumps of a species' rates at which cells are cut.
MOST_BREAKS = 128
# Rarity is in e-foldings of the mass that lies beyond a particle. Past _KNEE of them, cells widen.
_KNEE, _RAREST = 5.0, 25.0
# The central range of positions counts as so many e-foldings, and leaves out this share on each side.
_RANGE, _OUTER = 15.0, 1e-9
_VERY_RARE = 1e-12


@kernel
def to_gauss_points_between(
    x: Pointer, m: Pointer, count: int, cells: int, low: float, high: float, breaks_at: int, spare: Pointer, stride: int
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
    x: Pointer,
    m: Pointer,
    count: int,
    most: int,
    most_kept: int,
    keep_from: float,
    keep_to: float,
    spare: Pointer,
    stride: int,
) -> int:
    """Replace groups of neighbours by their two-point Gauss rules, to leave at most three quarters of `most`.

    A few old individuals may bear all the young, so a group's width does not follow its mass. Each spans a small
    part of the range of positions, and a small change in the logarithm of the mass beyond it.

    Cohorts between `keep_from` and `keep_to` have a jump of the rates ahead, which only evenly spaced ones cross
    without making ripples. Unless very rare, they stay as they are, up to `most_kept` of them.
    """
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
        spare[i] = _RAREST + _rarity(spare[i] / total) - _rarity((below + 0.5 * m[i]) / total)
        below += m[i]
    if kept_to - kept_from > most_kept:
        most, kept_to = most_kept, 0
    cells, stretch = 3 * most // 8, _RANGE / (last - first) if last > first else 0.0
    for i in range(count):
        place = (spare[i] + clamp((x[i] - first) * stretch, 0.0, _RANGE)) * cells / (2 * _RAREST + _RANGE)
        spare[i] = int(clamp(place, 0.0, cells - 1.0)) if place == place else 0
    if kept_from >= kept_to:
        return gauss_rules(x, m, count, cells, spare, stride)
    return _around_kept(x, m, count, cells, kept_from, kept_to, spare, stride)


@kernel
def _around_kept(
    x: Pointer, m: Pointer, count: int, cells: int, kept_from: int, kept_to: int, spare: Pointer, stride: int
) -> int:
    """Thin those below and those above the kept ones, and close the gaps. A side with few is left as it is."""
    lower, upper = kept_from, count - kept_to
    if lower > 2 * cells:
        lower = gauss_rules(x, m, lower, cells, spare, stride)
    if upper > 2 * cells:
        for i in range(upper):
            spare[i] = spare[kept_to + i]
        upper = gauss_rules(offset(x, kept_to), offset(m, kept_to), upper, cells, spare, stride)
    gap = kept_from - lower
    for i in range(kept_from, kept_to + upper if gap else 0):
        x[i - gap], m[i - gap] = x[i], m[i]
    return kept_to + upper - gap
