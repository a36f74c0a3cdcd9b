"""These kernels replace many particles by few. Each works in place and returns the new count.

They take `count` particles at `x` with masses `m`, the number of `cells`, the domain, and the scratch memory `spare`,
which holds SPARE_ROWS rows of `stride` items. `stride`, `x` and `m` must cover `count` and twice `cells`.
"""

import math

import numpy as np

from parspm.measures.rounding import TINY
from parspm.measures.sorting import merge_runs, sort_particles
from parspm.native import lanes
from parspm.native.elementary import log
from parspm.native.intrinsics import accumulate, clamp, offset
from parspm.native.jit import inline, kernel
from parspm.native.lanes import LANES
from parspm.native.signatures import RealPointer

SPARE_ROWS = 7  # `gauss_rules` needs the most
#: A particle within this fraction of a cell below an edge is on it, whatever rounding did.
EDGE = 1e-10
#: A positive domain whose ends are this many times apart is one of several decades.
WIDE = 1e3
_NO_VARIANCE = 1e-30  # of the squared mean: a cell with less variance holds one atom, to rounding
_FILLING = 8  # a population fills a domain of at most so many times its width, which is two standard deviations


@inline
def _cell(scaled: float, cells: int) -> int:
    return int(min(max(scaled + EDGE, 0.0), cells - 1.0))


@kernel
def to_fixed_locations(
    x: RealPointer, m: RealPointer, count: int, cells: int, low: float, high: float, spare: RealPointer, stride: int
) -> int:
    """Put each cell's mass at its midpoint. An unbounded side of the domain ends at the last particle."""
    if count == 0:
        return 0
    if math.isinf(high - low):
        first = last = x[0]
        for i in range(count):
            first, last = min(first, x[i]), max(last, x[i])
        low, high = first if math.isinf(low) else low, last if math.isinf(high) else high
    scale = cells / (high - low) if high > low else 0.0
    for cell in range(cells):
        spare[cell] = 0.0
    for i in range(count):
        spare[_cell((x[i] - low) * scale, cells)] += m[i]
    kept = 0
    for cell in range(cells):
        x[kept], m[kept] = low + (cell + 0.5) * (high - low) / cells, spare[cell]
        kept += spare[cell] > 0
    return kept


@kernel
def to_equal_masses(
    x: RealPointer, m: RealPointer, count: int, cells: int, low: float, high: float, spare: RealPointer, stride: int
) -> int:
    """Put each of `cells` equal shares of the mass at its centre of mass."""
    total = 0.0
    for i in range(count):
        total = accumulate(total, m[i], 1.0)
    share = total / cells
    if not share > 0:
        return 0
    from_x, from_m, moments = x, m, offset(spare, 2 * stride)
    if merge_runs(x, m, count, spare, stride):
        from_x, from_m = spare, offset(spare, stride)
    first, last = from_x[0], from_x[count - 1]
    cell, wanted, moment = 0, share, 0.0
    for start in range(0, count, LANES):
        if start + LANES <= count:  # most particles are far lighter than a share, and join it eight at a time
            masses = lanes.load(from_m, start)
            mass = lanes.total(masses)
            if mass < wanted:
                moment += lanes.total(lanes.multiply_add(masses, lanes.load(from_x, start), lanes.spread(0.0)))
                wanted -= mass
                continue
        for i in range(start, min(start + LANES, count)):
            left = from_m[i]
            while left >= wanted and cell < cells - 1:
                moments[cell] = moment + wanted * from_x[i]
                left -= wanted
                cell, wanted, moment = cell + 1, share, 0.0
            moment += left * from_x[i]
            wanted -= left
    # The last share takes up the rounding in the others.
    moments[cell] = moment + wanted * last
    for j in range(cell + 1):
        x[j], m[j] = min(max(moments[j] / share, first), last), share
    return cell + 1


@kernel
def to_gauss_points(
    x: RealPointer, m: RealPointer, count: int, cells: int, low: float, high: float, spare: RealPointer, stride: int
) -> int:
    """Replace each cell's particles by two with positive masses inside it, which keep its first four moments."""
    assign_cells(x, m, count, cells, low, high, spare)
    return gauss_rules(x, m, count, cells, spare, stride)


@kernel
def gauss_rules(x: RealPointer, m: RealPointer, count: int, cells: int, spare: RealPointer, stride: int) -> int:
    """Compute each cell's two-point Gauss quadrature from its moments (Golub and Welsch 1969), in closed form.

    The first spare row holds each particle's cell.
    """
    owner, mass, mean = spare, offset(spare, stride), offset(spare, 2 * stride)
    second, third = offset(spare, 3 * stride), offset(spare, 4 * stride)
    first, last = offset(spare, 5 * stride), offset(spare, 6 * stride)
    for cell in range(cells):
        mass[cell] = mean[cell] = second[cell] = third[cell] = 0.0
        first[cell], last[cell] = math.inf, -math.inf
    for i in range(count):
        cell = int(owner[i])
        mass[cell] += m[i]
        mean[cell] += m[i] * x[i]
        first[cell], last[cell] = min(first[cell], x[i]), max(last[cell], x[i])
    for cell in range(cells):
        mean[cell] = min(max(mean[cell] / mass[cell], first[cell]), last[cell])
    # Central moments, in a second pass: raw ones cancel to noise where a cell holds an atom.
    for i in range(count):
        cell = int(owner[i])
        distance = x[i] - mean[cell]
        square = m[i] * distance * distance
        second[cell] += square
        third[cell] += square * distance
    kept = 0
    for cell in range(cells):
        if not mass[cell] > 0:
            continue
        centre, variance = mean[cell], second[cell] / mass[cell]
        if not variance > _NO_VARIANCE * centre * centre + TINY:
            x[kept], m[kept] = centre, mass[cell]
            kept += 1
            continue
        skew = 0.5 * third[cell] / second[cell]
        # The nodes' distances d from the mean solve d² − 2·skew·d = variance. The smaller root must not cancel.
        far = abs(skew) + math.sqrt(skew * skew + variance)
        near = variance / far
        below, above = (near, far) if skew >= 0 else (far, near)
        x[kept], m[kept] = max(centre - below, first[cell]), mass[cell] * (above / (below + above))
        x[kept + 1], m[kept + 1] = min(centre + above, last[cell]), mass[cell] * (below / (below + above))
        kept += 2
    return kept


@kernel
def assign_cells(
    x: RealPointer, m: RealPointer, count: int, cells: int, low: float, high: float, out: RealPointer
) -> None:
    """Write each particle's cell to `out`. On a domain of several decades, cells are laid out in the logarithm."""
    if low > 0 and high >= WIDE * low:
        for i in range(count):
            out[i] = log(x[i])
        _follow_mass(out, m, count, cells, log(low), log(high), out)
    else:
        _follow_mass(x, m, count, cells, low, high, out)


@kernel
def _follow_mass(
    x: RealPointer, m: RealPointer, count: int, cells: int, low: float, high: float, out: RealPointer
) -> None:
    """Assign equal cells if the population fills its domain, and otherwise cells that widen away from its bulk.

    Up to half of the cells follow the bulk in this way, and on an unbounded domain all do.
    """
    total = moment = spread = 0.0
    for i in range(count):
        total, moment = accumulate(total, m[i], 1.0), accumulate(moment, m[i], x[i])
    centre = moment / total if total > 0 else 0.0
    for i in range(count):
        spread = accumulate(spread, m[i], (x[i] - centre) * (x[i] - centre))
    width = 2 * math.sqrt(spread / total) if spread > 0 else 1.0
    following, origin, scale = 1.0, 0.0, 0.0
    if math.isfinite(high - low):
        following = min(max(1 - _FILLING * width / (high - low), 0.0), 0.5)
        origin, scale = low, (1 - following) * cells / (high - low)
    for i in range(count):
        distance = x[i] - centre
        near = 0.5 * cells * (1 + distance / (width + abs(distance)))
        place = (x[i] - origin) * scale + following * near + EDGE
        out[i] = np.floor(clamp(place, 0.0, cells - 1.0)) if place == place else 0.0  # an overflow must not index


@kernel
def merge_converged(
    x: RealPointer, m: RealPointer, count: int, tolerance: float, spare: RealPointer, stride: int
) -> int:
    """Merge neighbours, at their centre of mass, within `tolerance` times their distance from the newest particle.

    Cohorts that have only just left the birth state therefore stay apart.
    """
    if count == 0:
        return 0
    newest = x[count - 1]
    sort_particles(x, m, count, spare, stride)
    i = kept = 0
    while i < count:
        anchor, mass, moment = x[i], m[i], 0.0
        reach = tolerance * abs(anchor - newest)
        i += 1
        while i < count and x[i] - anchor <= reach:
            mass += m[i]
            moment += m[i] * (x[i] - anchor)
            i += 1
        x[kept], m[kept] = min(anchor + moment / mass, x[i - 1]) if moment > 0 else anchor, mass
        kept += 1
    return kept
