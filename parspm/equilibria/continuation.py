"""Follow one branch by pseudo-arclength continuation, and find points on it."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.equilibria.bracketing import root_between
from parspm.equilibria.newton import TINY, Solution, along_parameter, correct, length
from parspm.equilibria.system import Departure, Landing, Test, Unsolved

_FIRST_STEP, _SHORTEST_STEP, _CORNER_STEP = 0.05, 1e-7, 1e-4
# Since the last step of ordinary length.
_MOST_FAILURES = 20
# The secant method converges in a few steps from a good start, or not at all.
_MOST_SECANT_STEPS = 20
_NO_END = "the branch's end is not found"
# How near, in steps, a branch is followed to where it meets another.
_NEAREST = 0.002
# An unknown that has been larger is measured against this share of its largest size, so that it can pass zero.
_MEMORY = 0.05


@dataclass(frozen=True)
class Course:
    """The parameter's range, and how boldly to step: `longest` is in units of the unknowns' sizes."""

    low: float
    high: float
    unit: Callable[[float], float]
    longest: float = 0.2
    straightness: float = 0.98

    @classmethod
    def over(cls, low: float, high: float) -> "Course":
        """At least 40 steps across the range, and more where a positive parameter is small."""
        return cls(low, high, lambda value: min((high - low) / 8, max(value, low) if low > 0 else np.inf))

    def snapped(self, value: float) -> float:
        """The end of the range that the value cannot be told from, or else the value."""
        return next((end for end in (self.low, self.high) if abs(value - end) < 1e-9 * self.unit(value)), value)

    def holds(self, value: float) -> bool:
        return self.low <= self.snapped(value) <= self.high


@dataclass(frozen=True, eq=False)
class Node:
    """A point of a branch, and the direction in which the branch goes on."""

    solution: Solution
    tangent: Floats

    @property
    def point(self) -> Floats:
        return self.solution.point

    @functools.cached_property
    def gauge(self) -> Floats:
        return self.tangent / self.solution.scales**2

    @functools.cached_property
    def orientation(self) -> float:
        """The sign of the bordered Jacobian. It changes where two branches cross, but not at a fold."""
        matrix = np.concatenate((self.solution.linear.jacobian, self.gauge[None])) * self.solution.scales
        return float(np.linalg.slogdet(matrix / np.abs(matrix).max(axis=1, keepdims=True))[0])


@dataclass(frozen=True, eq=False)
class Junction:
    """A state of a simpler system on which a branch ends, since `test` vanishes there."""

    solution: Solution
    test: Test


def first_node(solution: Solution, course: Course, sign: float) -> Node:
    """From a state at a given parameter, towards larger or smaller values."""
    gauge, unit = sign * along_parameter(len(solution.point)), course.unit(solution.parameter)
    scales = np.append(solution.scales[:-1], unit)
    tangent = dataclasses.replace(solution, scales=scales).tangent(gauge)
    leaving_zero = np.maximum(np.abs(tangent / tangent[-1]) * unit, TINY)
    solution = dataclasses.replace(solution, scales=np.where(scales > TINY, scales, leaving_zero))
    return Node(solution, solution.tangent(gauge))


def depart(departure: Departure, course: Course) -> Node:
    """The first point of a new branch. Nothing says how large a newcomer is, so that is judged by its effect."""
    system, origin = departure.system, departure.point
    scales = np.append(departure.sizes, course.unit(origin[-1]))
    floors, known = np.where(scales > TINY, scales, 0.0), scales > TINY
    size, small, large = 1.0, 0.0, np.inf
    for _ in range(40):
        try:
            solution = correct(system, origin + size * departure.direction, departure.gauge, floors)
            effect = float(np.abs((solution.point - origin)[known] / scales[known]).max())
            if 0.01 <= effect <= 0.1 or (effect < 0.01 and large < 4 * size):
                solution = dataclasses.replace(solution, scales=np.where(known, solution.scales, 4 * solution.scales))
                return Node(solution, solution.tangent(departure.gauge))
        except Unsolved:
            effect = 1.0
        small, large = (size, large) if effect < 0.01 else (small, size)
        size *= float(np.clip(0.03 / max(effect, TINY), 1e-3, 1e3))
        if not small < size < large:
            size = np.sqrt(small * large)
    raise Unsolved("no state is found with a few newcomers")


def nearer(departure: Departure, node: Node) -> Node:
    """A first point so close to the origin that nothing can be expected to happen before it."""
    if departure.system.ends_at_tests:  # the halves of a peak cannot be told apart when they are close
        return node
    guess = departure.point + _NEAREST * 4 * (node.point - departure.point)
    try:
        solution = correct(departure.system, guess, departure.gauge, node.solution.scales)
        return Node(solution, solution.tangent(departure.gauge))
    except Unsolved:
        return node


def trace(node: Node, course: Course) -> Iterator[Node | Junction]:
    """The points after `node`, up to an end of the range or a junction. Raises Unsolved where it gets stuck."""
    floors, step, failures = node.solution.scales * _MEMORY, _FIRST_STEP, 0
    step = min(step, 3 * _lasts(node, -1.0).min(initial=np.inf))
    floors = np.where(node.solution.scales > 3 * np.abs(node.point), node.solution.scales, floors)
    before = None
    while node.point[-1] != (course.high if node.tangent[-1] > 0 else course.low):
        floors = np.maximum(floors, _MEMORY * node.solution.scales)
        floors[-1] = course.unit(node.point[-1])
        try:
            found = _advance(before, node, step, floors, course)
        except Unsolved:
            step, failures = step / 3, failures + 1
            if step < _SHORTEST_STEP:
                raise
            if failures > _MOST_FAILURES:
                raise Unsolved("the state is too sensitive to be followed further") from None
            continue
        if step >= _FIRST_STEP:
            failures = 0
        yield found
        if isinstance(found, Junction):
            return
        before, node, step = node, found, min((3 if step < _FIRST_STEP else 1.6) * step, course.longest)


def _lasts(node: Node, sign: float) -> Floats:
    """How far along the tangent, or against it, each amount would reach zero."""
    amounts, changes = (node.solution.system.amounts @ vector for vector in (node.point, sign * node.tangent))
    return np.where(changes < 0, amounts / np.maximum(-changes, TINY), np.inf)


def _bend(node: Node, other: Node, gauge: Floats, rise: float) -> Floats:
    """How far the cubic through two nodes is from the first one's tangent, where `gauge` has risen by so much."""
    chord = other.point - node.point
    span, own, others = float(gauge.dot(chord)), float(gauge.dot(node.tangent)), float(gauge.dot(other.tangent))
    if not (span and 0.5 * own * own < own * others < 2 * own * own):
        return np.zeros(len(chord))
    share, ahead = rise / span, span / own * node.tangent
    offset, turn = chord - ahead, span / others * other.tangent - ahead
    bend = share**2 * (3 - 2 * share) * offset + share**2 * (share - 1) * turn
    return bend if length(bend / node.solution.scales) < 0.3 * abs(rise / own) else np.zeros(len(chord))


def _advance(before: Node | None, node: Node, step: float, floors: Floats, course: Course) -> Node | Junction:
    system, heading = node.solution.system, node.tangent[-1]
    end = course.high if heading > 0 else course.low
    room = (end - node.point[-1]) / heading if heading else np.inf
    lasts = _lasts(node, 1.0)
    if (first := lasts.min(initial=np.inf)) > 4 * _NEAREST and not system.ends_at_tests:
        step = min(step, 0.75 * first)
    elif first <= 1.2 * min(step, room):
        landing = system.landing(node.point + first * node.tangent, np.flatnonzero(lasts <= 1.001 * first).tolist())
        junction = _land(landing, abs(first * heading), course)
        if course.holds(junction.solution.parameter):
            return junction
    is_last = room <= 1.2 * step
    guess = node.point + (room if is_last else step) * node.tangent
    if is_last:
        guess[-1] = end
        solution = correct(system, guess, None, floors)
    else:
        bend = _bend(node, before, node.gauge, step) if before else 0.0
        solution = correct(system, guess + bend, node.gauge, floors)
    found, scales = Node(solution, solution.tangent(node.gauge)), node.solution.scales
    alignment = found.tangent @ node.gauge / length(found.tangent / scales)
    is_bent = alignment < course.straightness or length((solution.point - guess) / scales) > 0.3 * step
    if is_bent and step > _CORNER_STEP:
        raise Unsolved("the branch bends sharply")
    if not (system.amounts @ solution.point > 0).all() or not course.low <= solution.parameter <= course.high:
        raise Unsolved("the branch leaves the states that can exist")
    return found


def _land(landing: Landing, reach: float, course: Course) -> Junction:
    """Find where a branch ends, by the secant method in the parameter, which may move by about `reach`."""
    from scipy.optimize import newton

    start, unit = float(landing.point[-1]), course.unit(landing.point[-1])
    solution = correct(landing.system, landing.point)

    def move_to(value: float) -> Solution:
        nonlocal solution
        if not abs(value - start) <= 2 * reach + 1e-3 * unit:
            raise Unsolved(_NO_END)
        if value != solution.parameter:
            solution = correct(landing.system, np.append(solution.point[:-1], course.snapped(value)))
        return solution

    def test(value: float) -> float:
        return landing.system.tests(move_to(value).point)[landing.test]

    second = start + 1e-4 * unit * (1 if start < course.high else -1)
    try:
        end = newton(test, start, x1=second, tol=1e-9 * unit, maxiter=_MOST_SECANT_STEPS)
    except RuntimeError:  # how SciPy reports that it has not converged
        raise Unsolved(_NO_END) from None
    return Junction(move_to(end), landing.test)


def between(first: Node, second: Node, share: float) -> Node:
    """The point of the branch that lies this share of the way along the chord."""
    if share in (0, 1):
        return second if share else first
    chord, scales = second.point - first.point, first.solution.scales
    gauge = chord / scales**2
    rise = share * float(gauge.dot(chord))
    bend = _bend(first, second, gauge, rise)
    guess = first.point + (rise / gauge.dot(first.tangent) * first.tangent + bend if bend.any() else share * chord)
    solution = correct(first.solution.system, guess, gauge, scales)
    return Node(solution, solution.tangent(gauge))


def locate(first: Node, second: Node, test: Callable[[Node], float]) -> tuple[float, Node]:
    """Where a test that changes its sign between two points vanishes: the share of the way, and the point."""
    node_at = functools.cache(functools.partial(between, first, second))
    share = root_between(lambda share: test(node_at(share)), 0, 1, 1e-5 if first.solution.system.is_guide else 1e-12)
    return share, node_at(share)


def heading(node: Node) -> float:
    """The parameter's share of the tangent, which changes its sign at a fold."""
    return float(node.tangent[-1] / node.solution.scales[-1])


def turns(first: Node, second: Node) -> bool:
    return heading(first) * heading(second) < 0 and max(abs(heading(first)), abs(heading(second))) > 1e-8
