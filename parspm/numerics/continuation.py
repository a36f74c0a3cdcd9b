"""Follow one branch of solutions by pseudo-arclength continuation (Keller, 1977).

The problem has one parameter here, which is the last entry of a point.
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from parspm.arrays import Floats
from parspm.numerics.branches import MOST_DEVIATION, Node, along_parameter, hermite_correction
from parspm.numerics.failure import Unsolved
from parspm.numerics.newton import LEAST_SCALE, NEWTON, Newton, P, P_co, Solution, length

End = TypeVar("End")
#: Says what a branch ends on where it reaches constraints, or None to go on. It is given the predicted point, the
#: indices of the constraints that vanish there, and the distance in the parameter over which that was predicted.
BoundaryHandler = Callable[[Floats, Sequence[int], float], End | None]

# A last step may be this many times as long as planned, so that no sliver is left before the end.
_STRETCH = 1.2
# Constraints vanish together if their distances differ by less than this factor.
_TOGETHER = 1.001
# A new branch's first point has as its effect the largest share of its scale by which an entry of known size moves.
_LEAST_EFFECT, _MOST_EFFECT, _AIMED_EFFECT = 0.01, 0.1, 0.03
# In the search for such a point, one trial changes the distance by at most this factor, and there are so many trials.
_MOST_FACTOR, _MOST_TRIALS = 1e3, 40


@dataclass(frozen=True)
class ContinuationSettings:
    """The parameter's range, and the control of steps, whose lengths are in the scales of the point."""

    low: float
    high: float
    #: Gives the parameter's scale at each of its values.
    unit: Callable[[float], float]
    first_step: float = 0.05
    longest_step: float = 0.2
    shortest_step: float = 1e-7
    #: A step this short may turn by any angle, since a branch may have a true corner.
    corner_step: float = 1e-4
    #: Otherwise, this is the least cosine of the angle between successive tangents.
    least_cosine: float = 0.98
    #: A step grows by this factor after a success. It shrinks by `recovery` after a failure, and grows back as fast.
    step_growth: float = 1.6
    recovery: float = 3.0
    #: The most failures since the last step of ordinary length.
    most_failures: int = 20
    #: Steps go only a share of the way to a constraint, until it is this near. Infinity lets them run up to it.
    boundary_gap: float = 0.008
    fraction_to_boundary: float = 0.75
    #: An unknown's scale stays above this share of its largest so far, so that it can pass through zero.
    scale_memory: float = 0.05
    #: Values of the parameter that differ by less than this share of its scale are the same.
    resolution: float = 1e-9

    @classmethod
    def over(cls, low: float, high: float) -> "ContinuationSettings":
        """Scale by an eighth of the range, which takes at least 40 steps, or by a smaller positive parameter."""
        return cls(low, high, lambda value: min((high - low) / 8, max(value, low) if low > 0 else np.inf))

    @classmethod
    def over_logarithm(cls, low: float, high: float) -> "ContinuationSettings":
        """Take at least 40 steps across a positive range, evenly in the logarithm."""
        return cls(low, high, lambda value: max(value, low) * min(np.log(high / low) / 8, 1.0))

    def snapped(self, value: float) -> float:
        """Return the end of the range that the value cannot be told from, or else the value."""
        least = self.resolution * self.unit(value)
        return next((end for end in (self.low, self.high) if abs(value - end) < least), value)

    def contains(self, value: float) -> bool:
        return self.low <= value <= self.high


@dataclass(frozen=True, eq=False)
class Departure(Generic[P_co]):
    """A branch of `problem` leaves the branch point `point` in about this `direction`.

    The product with `normal` measures how far it has come. `sizes` are those of the unknowns, or 0 if not known.
    """

    problem: P_co
    point: Floats
    direction: Floats
    normal: Floats
    sizes: Floats


def first_node(solution: Solution[P], settings: ContinuationSettings, sign: float) -> Node[P]:
    """Start from a solution, towards larger values of the parameter if `sign` is 1, or smaller ones if it is -1."""
    forwards, unit = sign * along_parameter(len(solution.point)), settings.unit(solution.parameter)
    scales = np.append(solution.scales[:-1], unit)
    tangent = Node.at(dataclasses.replace(solution, scales=scales), forwards).tangent
    leaving_zero = np.maximum(np.abs(tangent / tangent[-1]) * unit, LEAST_SCALE)
    return Node.at(dataclasses.replace(solution, scales=np.where(scales > LEAST_SCALE, scales, leaving_zero)), forwards)


def switch_branch(departure: Departure[P], settings: ContinuationSettings, newton: Newton = NEWTON) -> Node[P]:
    """Find the first point of a new branch, at a distance that is judged by its effect on the entries of known size."""
    origin = departure.point
    scales = np.append(departure.sizes, settings.unit(origin[-1]))
    floors, known = np.where(scales > LEAST_SCALE, scales, 0.0), scales > LEAST_SCALE
    distance, too_near, too_far = 1.0, 0.0, np.inf
    for _ in range(_MOST_TRIALS):
        try:
            guess = origin + distance * departure.direction
            solution = newton.correct(departure.problem, guess, departure.normal, floors)
            effect = float(np.abs((solution.point - origin)[known] / scales[known]).max())
            if _LEAST_EFFECT <= effect <= _MOST_EFFECT or (effect < _LEAST_EFFECT and too_far < 4 * distance):
                # The other entries have only begun to grow, so their scales are taken as larger than they are now.
                solution = dataclasses.replace(solution, scales=np.where(known, solution.scales, 4 * solution.scales))
                return Node.at(solution, departure.normal)
        except Unsolved:
            effect = 1.0
        too_near, too_far = (distance, too_far) if effect < _LEAST_EFFECT else (too_near, distance)
        distance *= float(np.clip(_AIMED_EFFECT / max(effect, LEAST_SCALE), 1 / _MOST_FACTOR, _MOST_FACTOR))
        if not too_near < distance < too_far:
            distance = np.sqrt(too_near * too_far)
    raise Unsolved("no state is found close to the branch point")


def follow(
    node: Node[P], settings: ContinuationSettings, at_boundary: BoundaryHandler[End] | None = None
) -> Iterator[Node[P] | End]:
    """Yield the points after `node`, up to an end of the range, or up to and with what `at_boundary` returns.

    A closed branch is followed for ever. Raises Unsolved where the branch cannot be followed further.
    """
    scales, failures, before = node.solution.scales, 0, None
    step = min(settings.first_step, settings.recovery * _distances_to_boundary(node, -1.0).min(initial=np.inf))
    # An entry that is far below its scale is on its way up from zero, and keeps the whole of that scale.
    floors = np.where(scales > 3 * np.abs(node.point), scales, scales * settings.scale_memory)
    while node.point[-1] != (settings.high if node.tangent[-1] > 0 else settings.low):
        floors = np.maximum(floors, settings.scale_memory * node.solution.scales)
        floors[-1] = settings.unit(node.point[-1])
        try:
            found = _advance(before, node, step, floors, settings, at_boundary)
        except Unsolved:
            step, failures = step / settings.recovery, failures + 1
            if step < settings.shortest_step:
                raise
            if failures > settings.most_failures:
                raise Unsolved("the state is too sensitive to be followed further") from None
            continue
        yield found
        if not isinstance(found, Node):
            return
        if step < settings.first_step:
            step *= settings.recovery
        else:
            step, failures = step * settings.step_growth, 0
        before, node, step = node, found, min(step, settings.longest_step)


def _distances_to_boundary(node: Node[P], sign: float) -> Floats:
    """Return how far along the tangent, or against it, each constraint would reach zero."""
    values, changes = node.problem.constraints(node.point), node.problem.constraints(sign * node.tangent)
    return np.where(changes < 0, values / np.maximum(-changes, LEAST_SCALE), np.inf)


def _advance(
    before: Node[P] | None,
    node: Node[P],
    step: float,
    floors: Floats,
    settings: ContinuationSettings,
    at_boundary: BoundaryHandler[End] | None,
) -> Node[P] | End:
    """Take one step of predictor and corrector. Raises Unsolved if it should be shorter."""
    slope, scales = node.tangent[-1], node.solution.scales
    end = settings.high if slope > 0 else settings.low
    room = (end - node.point[-1]) / slope if slope else np.inf
    distances = _distances_to_boundary(node, 1.0)
    if (nearest := distances.min(initial=np.inf)) > settings.boundary_gap:
        step = min(step, settings.fraction_to_boundary * nearest)
    elif at_boundary and nearest <= _STRETCH * min(step, room):
        vanishing = np.flatnonzero(distances <= _TOGETHER * nearest).tolist()
        if (ending := at_boundary(node.point + nearest * node.tangent, vanishing, abs(nearest * slope))) is not None:
            return ending
    if room <= _STRETCH * step:
        guess = node.point + room * node.tangent
        guess[-1] = end
        found = Node.at(node.solution.neighbour(guess, None, floors), node.normal)
    else:
        guess = node.point + step * node.tangent
        bend = hermite_correction(node, before, node.normal, step) if before else 0.0
        found = node.neighbour(guess + bend, node.normal, floors)
    cosine = found.tangent @ node.normal / length(found.tangent / scales)
    is_bent = cosine < settings.least_cosine or length((found.point - guess) / scales) > MOST_DEVIATION * step
    if is_bent and step > settings.corner_step:
        raise Unsolved("the branch bends sharply")
    if not (node.problem.constraints(found.point) > 0).all() or not settings.contains(found.point[-1]):
        raise Unsolved("the branch leaves the states that can exist")
    return found
