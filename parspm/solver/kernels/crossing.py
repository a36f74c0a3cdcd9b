"""These kernels handle particles that cross an edge, which is a threshold of a transfer or an end with outflow.

`operators.thresholds` says how crossers are split within a step, and `operators.cells` how sums over particles are
corrected for the cells that they stand for. The package's docstring explains the common arguments.
"""

import math

from parspm.measures.rounding import TINY
from parspm.measures.sorting import sort_particles
from parspm.native.intrinsics import offset
from parspm.native.jit import kernel
from parspm.native.signatures import RealPointer
from parspm.solver.kernels.rows import copy_state

_TERMS, _FEWEST_POINTS = 4, 8  # a cubic is fitted, to at least two points for each coefficient
_HOLE = 8.0  # a gap this many times the widest before it is empty space
_TIE = 1e-9  # times that differ by less than this share are equal, as for one row of a grid
_REACHED = 1.5  # the population has reached an edge if its nearest particle is within so many gaps of it
_MOST_TAKEN = 0.49  # of the nearest particles' mass; below a half, `add_at_edge` needs no others to take it from
_WIDENING = 1.25  # the search for enough mass widens by at least this factor, so it needs few passes


@kernel
def pick_crossers(
    shares: RealPointer,
    states: RealPointer,
    m: RealPointer,
    count: int,
    atoms: int,
    to_x: RealPointer,
    to_m: RealPointer,
    notes: RealPointer,
    axes: int,
    stride: int,
) -> tuple[int, int]:
    """Split each particle that crosses after a share below 1 of the step, so that it keeps that share of its mass.

    The rest goes to `to_m`, and `notes` gets a row of shares and one of indices. Return the numbers picked and of
    atoms.
    """
    picked = picked_atoms = 0
    for i in range(count):
        if shares[i] < 1 and m[i] > 0:
            copy_state(states, i, to_x, picked, axes, stride)
            staying = shares[i] * m[i]
            to_m[picked], m[i] = m[i] - staying, staying
            notes[picked], notes[stride + picked] = shares[i], i
            picked += 1
            picked_atoms += i < atoms
    return picked, picked_atoms


@kernel
def recall_crossers(m: RealPointer, notes: RealPointer, to_m: RealPointer, picked: int, stride: int) -> None:
    """Take the mass that the picked particles have left at the end of the step."""
    for k in range(picked):
        i = int(notes[stride + k])
        to_m[k], m[i] = m[i], 0.0


@kernel
def rejoin_crossers(
    x: RealPointer,
    m: RealPointer,
    first: int,
    notes: RealPointer,
    late_x: RealPointer,
    late_m: RealPointer,
    picked: int,
    axes: int,
    stride: int,
) -> None:
    """Merge the parts that crossed at the step's end into those that crossed at its start, from `first` on."""
    for k in range(picked):
        m[first + k] += late_m[k]
        for axis in range(axes):
            x[axis * stride + first + k] += notes[k] * (late_x[axis * stride + k] - x[axis * stride + first + k])


@kernel
def fit_edge(
    times: RealPointer,
    m: RealPointer,
    count: int,
    atoms: int,
    reach: float,
    step: float,
    spare: RealPointer,
    stride: int,
    scratch: RealPointer,
) -> tuple[float, float]:
    """Return the mass that the particles' cells have on this side of an edge, less their own, and the flux through it.

    A cubic in the `times` to the edge is fitted to the cumulative mass, which counts half of each particle's own. It
    spans the nearest N^`reach` of N particles. Crossing makes the masses oscillate with the period of a `step`, so
    the fit also spans as many steps as the square root of those that all the particles need to reach the edge.
    """
    ordered, masses, nearing = spare, offset(spare, stride), 0
    for i in range(atoms, count):
        if m[i] > 0 and times[i] < math.inf:
            ordered[nearing], masses[nearing] = times[i], m[i]
            nearing += 1
    sort_particles(ordered, masses, nearing, offset(spare, 2 * stride), stride)
    soon = 0
    while soon < nearing and ordered[soon] < step:
        soon += 1
    points, widest, wanted = 0, 0.0, max(nearing**reach, math.sqrt(float(nearing) * soon))
    for i in range(nearing):
        gap = ordered[i] - ordered[points - 1] if points else math.inf
        if gap <= _TIE * ordered[i]:
            masses[points - 1] += masses[i]
            continue
        if points >= _FEWEST_POINTS and (i >= wanted or (gap > max(_HOLE * widest, step) and reach <= 0.5)):
            break
        ordered[points], masses[points], widest = ordered[i], masses[i], max(widest, gap) if points else 0.0
        points += 1
    if points < 2 or ordered[0] > _REACHED * max(_spacing(ordered, points), min(step, widest)):
        return 0.0, 0.0
    width = ordered[points - 1] + widest
    _fit_cumulative(ordered, masses, points, width, min(_TERMS, points // 2 + 1), scratch)
    bound = 0.0
    for k in range(points):
        bound += masses[k] if ordered[k] <= ordered[0] + 2 * widest else 0.0
    return min(max(-scratch[0], -_MOST_TAKEN * bound), bound), max(scratch[1] / width, 0.0)


@kernel
def _spacing(times: RealPointer, points: int) -> float:
    """Return the second widest gap between sorted times, if there are two. A jump in growth makes one far wider."""
    widest, second = 0.0, 0.0
    for i in range(1, points):
        gap = times[i] - times[i - 1]
        widest, second = max(widest, gap), max(second, min(widest, gap))
    return second if points > 2 else widest


@kernel
def _fit_cumulative(
    places: RealPointer, masses: RealPointer, points: int, width: float, terms: int, out: RealPointer
) -> None:
    """Put a least-squares polynomial in `out`. The weight tapers at both ends, so that oscillations average out."""
    matrix, below = offset(out, _TERMS), 0.0
    for k in range(_TERMS * (1 + _TERMS)):
        out[k] = 0.0
    for i in range(points):
        u = places[i] / width
        factor = (u + 0.5 / points) * ((1 - u) * (1 - u))
        for row in range(terms):
            out[row] += factor * (below + 0.5 * masses[i])
            entry = factor
            for column in range(terms):
                matrix[row * _TERMS + column] += entry
                entry *= u
            factor *= u
        below += masses[i]
    for pivot in range(terms):
        for row in range(terms):
            ratio = matrix[row * _TERMS + pivot] / matrix[pivot * (_TERMS + 1)] if row != pivot else 0.0
            out[row] -= ratio * out[pivot]
            for column in range(terms):
                matrix[row * _TERMS + column] -= ratio * matrix[pivot * _TERMS + column]
    for row in range(terms):
        out[row] = out[row] / matrix[row * (_TERMS + 1)] if matrix[row * (_TERMS + 1)] > 0 else 0.0


@kernel
def nearest_to_edge(
    times: RealPointer,
    x: RealPointer,
    m: RealPointer,
    count: int,
    atoms: int,
    to_x: RealPointer,
    axes: int,
    stride: int,
) -> None:
    """Copy the state of the particle that will reach the edge first."""
    nearest = -1
    for i in range(atoms, count):
        if m[i] > 0 and (nearest < 0 or times[i] < times[nearest]):
            nearest = i
    copy_state(x, max(nearest, 0), to_x, 0, axes, stride)


@kernel
def add_at_edge(times: RealPointer, m: RealPointer, count: int, atoms: int, excess: float) -> None:
    """Share the `excess` among the fewest particles nearest to the edge that hold twice as much mass."""
    limit, held = -1.0, 0.0
    while held < 2 * abs(excess):
        following = math.inf
        for i in range(atoms, count):
            if m[i] > 0 and times[i] > limit:
                following = min(following, times[i])
        if following == math.inf:
            break
        limit, held = max(following * (1 + _TIE), _WIDENING * limit), 0.0
        for i in range(atoms, count):
            held += m[i] if times[i] <= limit else 0.0
    for i in range(atoms, count if held > 0 else 0):
        if times[i] <= limit:
            m[i] *= max(1 + excess / held, 0.0)


@kernel
def add_near(
    x: RealPointer,
    m: RealPointer,
    count: int,
    atoms: int,
    point: RealPointer,
    mass: float,
    axes: int,
    stride: int,
    spare: RealPointer,
) -> tuple[int, float]:
    """Add a particle, or take a negative mass from the nearest ones. Return the new count and the share applied."""
    if mass >= 0:
        copy_state(point, 0, x, count, axes, stride)
        m[count] = mass
        return count + (mass > 0), 1.0
    distances, indices, donors = spare, offset(spare, stride), count - atoms
    for k in range(donors):
        distances[k], indices[k] = 0.0, atoms + k
    for axis in range(axes):
        row, centre, scale = offset(x, axis * stride + atoms), point[axis * stride], TINY
        for k in range(donors):
            scale = max(scale, abs(row[k] - centre))
        for k in range(donors):
            distances[k] += abs(row[k] - centre) / scale
    sort_particles(distances, indices, donors, offset(spare, 2 * stride), stride)
    wanted = -mass
    for k in range(donors):
        i = int(indices[k])
        taken = min(m[i], wanted)
        m[i], wanted = m[i] - taken, wanted - taken
    return count, 1 + wanted / mass


@kernel
def share_straddlers(
    margins: RealPointer, m: RealPointer, count: int, atoms: int, shares: RealPointer, nearest: RealPointer
) -> None:
    """Set `shares` to the part of each particle's cell in which an inequality holds. On entry they are 0 or 1.

    `margins` are the differences between its two sides. Only the particles nearest to equality get a fraction.
    """
    for k in range(4):  # the two least distances on the negative side, and then on the positive
        nearest[k] = math.inf
    for i in range(atoms, count):
        side, distance = 2 if shares[i] > 0 else 0, abs(margins[i])
        if m[i] > 0 and distance < nearest[side] * (1 - _TIE):
            nearest[side], nearest[side + 1] = distance, nearest[side]
        elif m[i] > 0 and distance > nearest[side] * (1 + _TIE):
            nearest[side + 1] = min(nearest[side + 1], distance)
    gap, side = nearest[0] + nearest[2], 0 if nearest[0] < nearest[2] else 2
    width = min(gap, nearest[side + 1] - nearest[side])
    if not 0 < gap < _HOLE * width:
        return
    beyond = max(0.5 - nearest[side] / width, 0.0)
    for i in range(atoms, count):
        if (shares[i] > 0) == (side == 2) and abs(margins[i]) <= nearest[side] * (1 + _TIE):
            shares[i] = 1 - beyond if side == 2 else beyond
