"""Bound the number of particles without losing what the rates can see."""

from parspm.measures.reduction import assign_cells, gauss_rules
from parspm.measures.sorting import sort_particles
from parspm.native.elementary import clamp, log
from parspm.native.intrinsics import reals
from parspm.native.jit import Pointer, inline, kernel

#: The most jumps of a species' rates at which cells are cut.
MOST_BREAKS = 128
# Rarity is in e-foldings of the mass that lies beyond a particle. Past _KNEE of them, cells widen.
_KNEE, _RAREST = 5.0, 25.0
# The central range of positions counts as so many e-foldings, and leaves out this share on each side.
_RANGE, _OUTER = 15.0, 1e-9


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
def thin_cohorts(x: Pointer, m: Pointer, count: int, most: int, spare: Pointer, stride: int) -> int:
    """Replace groups of neighbours by their two-point Gauss rules, to leave at most three quarters of `most`.

    A few old individuals may bear all the young, so a group's width does not follow its mass. Each spans a small
    part of the range of positions, and a small change in the logarithm of the mass beyond it.
    """
    sort_particles(x, m, count, spare, stride)
    total = 0.0
    for i in range(count - 1, -1, -1):
        spare[i] = total + 0.5 * m[i]
        total += m[i]
    below, first, last = 0.0, x[0], x[0]
    for i in range(count):
        if below < _OUTER * total:
            first = x[i]
        if spare[i] >= _OUTER * total:
            last = x[i]
        spare[i] = _RAREST + _rarity(spare[i] / total) - _rarity((below + 0.5 * m[i]) / total)
        below += m[i]
    cells, stretch = 3 * most // 8, _RANGE / (last - first) if last > first else 0.0
    for i in range(count):
        place = (spare[i] + clamp((x[i] - first) * stretch, 0.0, _RANGE)) * cells / (2 * _RAREST + _RANGE)
        spare[i] = int(clamp(place, 0.0, cells - 1.0)) if place == place else 0
    return gauss_rules(x, m, count, cells, spare, stride)
