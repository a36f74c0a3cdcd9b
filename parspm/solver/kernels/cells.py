"""Read particles as the cells of a density, so that results are second order at the domain's ends and at jumps too.

The package's docstring explains the common arguments.
"""

from parspm.measures.reduction import merge_converged
from parspm.measures.sorting import sort_particles
from parspm.native.intrinsics import copy, offset
from parspm.native.jit import inline, kernel
from parspm.native.signatures import RealPointer
from parspm.solver.kernels.cohorts import is_pile
from parspm.solver.kernels.crossing import add_at_edge, fit_edge
from parspm.solver.kernels.particles import drop_vanished

_FEWEST_CELLS = 4  # fewer particles show no spacing from which to find their cells
_LOPSIDED = 4.0  # a cell reaches at most so many times further on one side, since a wider gap is empty space
_UNEVEN = 4.0  # the spacing counts as even on one side only if it changes so many times less there
_WINDOW, _FEWEST_IN_WINDOW = 2.5, 4  # a weight spans 2.5 ∛N particles, to shrink with N and yet hold ever more
_MOST_TAKEN = 0.99  # of a particle's mass, so that a correction leaves it positive


@kernel
def sorted_copy(
    x: RealPointer,
    m: RealPointer,
    count: int,
    atoms: int,
    to_x: RealPointer,
    to_m: RealPointer,
    wanted: float,
    spare: RealPointer,
    stride: int,
) -> int:
    """Copy the atoms and then the other particles, which are sorted if that is `wanted`. Return their number."""
    copy(x, to_x, count)
    copy(m, to_m, count)
    if not wanted:
        return count
    samples = drop_vanished(offset(to_x, atoms), offset(to_m, atoms), count - atoms)
    sort_particles(offset(to_x, atoms), offset(to_m, atoms), samples, spare, stride)
    return atoms + samples


@kernel
def fit_to_end(
    x: RealPointer,
    m: RealPointer,
    count: int,
    atoms: int,
    end: float,
    spare: RealPointer,
    stride: int,
    scratch: RealPointer,
) -> None:
    """At an `end` with outflow, give the outermost cohorts the mass that their cells have inside the domain.

    Particles leave whole, so their sum is off by up to half a cell. The correction is fitted to the nearest √N of N.
    """
    distances = offset(spare, 5 * stride)  # `fit_edge` works in the rows before this
    for i in range(count):
        distances[i] = abs(x[i] - end)
    excess, _ = fit_edge(distances, m, count, atoms, 0.5, 0.0, spare, stride, scratch)
    add_at_edge(distances, m, count, atoms, excess)


@inline
def _excess_weight(u: float) -> float:
    """Return K − 1, which has two vanishing moments. K is the weight of `weigh_to_end`, from K(0) = 0 to K(1) = 1."""
    return -((1 - u) ** 3) * (1 + u * (3 + u * (6 + u * (-340 + 540 * u))))


@kernel
def weigh_to_end(x: RealPointer, m: RealPointer, count: int, atoms: int, end: float, inwards: int) -> None:
    """Do as `fit_to_end` does for sorted particles that keep local moments but do not each stand for a cell.

    A C² weight that vanishes at the end gives the density's integral whatever their arrangement. Its window takes
    in more particles as they become more.
    """
    outer, window = atoms if inwards > 0 else count - 1, int(_WINDOW * (count - atoms) ** (1 / 3))
    if 2 * window > count - atoms or window < _FEWEST_IN_WINDOW:
        return
    width, gap = abs(x[outer + inwards * window] - end), abs(x[outer] - end)
    if not gap * window < 2 * width:  # the population has not reached this end
        return
    excess = 0.0
    for k in range(window):
        i = outer + inwards * k
        excess += m[i] * _excess_weight(abs(x[i] - end) / width)
    m[outer] += min(max(excess, -_MOST_TAKEN * m[outer]), max(m[outer], m[outer + inwards]))


@kernel
def join_ties(x: RealPointer, m: RealPointer, count: int, atoms: int, spare: RealPointer, stride: int) -> int:
    """Merge the particles after the atoms that have the same position, and return the new count."""
    return atoms + merge_converged(offset(x, atoms), offset(m, atoms), count - atoms, 0.0, spare, stride)


@kernel
def cell_edges(
    x: RealPointer,
    m: RealPointer,
    count: int,
    atoms: int,
    low: float,
    high: float,
    are_cohorts: int,
    left: RealPointer,
    width: RealPointer,
) -> None:
    """Give each of the sorted particles a cell. An atom has no width, and neither has a pile, at which cells end."""
    for i in range(count):
        left[i], width[i] = x[i], 0.0
    first = atoms
    for stop in range(atoms, count + 1):
        if stop < count and not is_pile(m, atoms, count, stop):
            continue
        if stop - first >= _FEWEST_CELLS:
            _reach_half_way(x, first, stop, low, high, left, width)
            if first > atoms:
                _end_at_pile(x, m, first - 1, 1, are_cohorts, left, width)
            if stop < count:
                _end_at_pile(x, m, stop, -1, are_cohorts, left, width)
        first = stop + 1


@kernel
def _end_at_pile(
    x: RealPointer, m: RealPointer, pile: int, side: int, are_cohorts: int, left: RealPointer, width: RealPointer
) -> None:
    """Make the nearest cell on one `side` end at the pile, unless a whole cell would fit between the two.

    Cohorts join a pile whole, while their cells would join it gradually. So the nearest cohort gets the mass that its
    new cell has at the density extrapolated from the next two, and the pile makes up the difference. Its own mass is
    not used, because a pulse may have corrected that already.
    """
    near, second, third = pile + side, pile + 2 * side, pile + 3 * side
    far_edge = left[near] + width[near] if side > 0 else left[near]
    reach = abs(far_edge - x[pile])
    if not reach < 2 * width[near]:
        return
    left[near], width[near] = min(far_edge, x[pile]), reach
    if are_cohorts and min(width[second], width[third]) > 0:
        mass = max(2 * m[second] * (reach / width[second]) - m[third] * (reach / width[third]), 0.0)
        moved = min(mass - m[near], m[near], 0.5 * m[pile])
        m[near], m[pile] = m[near] + moved, m[pile] - moved


@kernel
def _reach_half_way(
    x: RealPointer, first: int, stop: int, low: float, high: float, left: RealPointer, width: RealPointer
) -> None:
    """Give each particle of a range a cell that reaches half-way to its neighbours.

    Where the spacing is even on one side only, as beside a jump in growth, the particle reaches as far on both.
    """
    for i in range(first, stop):
        below = x[i] - x[i - 1] if i > first else x[i + 1] - x[i]
        above = x[i + 1] - x[i] if i < stop - 1 else below
        if first + 2 <= i < stop - 2:
            off_below, off_above = abs(x[i - 1] - x[i - 2] - below), abs(x[i + 2] - x[i + 1] - above)
            if off_below <= off_above and _UNEVEN * off_below < max(off_above, abs(above - below)):
                above = below
            elif _UNEVEN * off_above < max(off_below, abs(above - below)):
                below = above
        left[i] = max(x[i] - 0.5 * min(below, _LOPSIDED * above), low)
        width[i] = min(x[i] + 0.5 * min(above, _LOPSIDED * below), high) - left[i]
