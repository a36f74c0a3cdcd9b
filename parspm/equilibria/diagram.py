"""Follow every branch that can be reached from some states, and note where they fold, meet and end."""

import collections
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from parspm.arrays import Floats
from parspm.equilibria.system import FOLD, INVASION, TEST_ROUNDING, System, TestFunction, is_same
from parspm.numerics.branches import Node, passes_through
from parspm.numerics.continuation import ContinuationSettings, Departure, first_node, follow, switch_branch
from parspm.numerics.failure import Unsolved
from parspm.numerics.newton import NEWTON, Solution
from parspm.numerics.special_points import fold_test, has_branch_point, locate, locate_near, turns_back

TestValues = Mapping[TestFunction, float]

# A note says when either limit is reached. The second is on the points of one branch.
_MOST_BRANCHES, _MOST_POINTS = 100, 3000
# At an end of the range, a test function that is this much smaller than at the next point is zero.
_ZERO = 1e-8
# A branch is at an asymptote once an unknown has grown by this factor, and the parameter's share of the tangent is
# below its inverse.
_ASYMPTOTE = 1e6


@dataclass(frozen=True, eq=False)
class SpecialPoint:
    """A point at which `value` passes through zero along the branch. It `rises` if it does so with the parameter."""

    test: TestFunction
    node: Node[System]
    value: Callable[[Node[System]], float]
    rises: bool = False
    frequency: float = 0.0


_Point = Node[System] | SpecialPoint


@dataclass(eq=False)
class Branch:
    """A branch's ordinary and special points, in order."""

    points: list[Node[System] | SpecialPoint] = field(default_factory=list)

    @property
    def nodes(self) -> list[Node[System]]:
        return [point for point in self.points if isinstance(point, Node)]


def _is_at_asymptote(start: Node[System], node: Node[System]) -> bool:
    has_grown = (np.abs(node.point) > _ASYMPTOTE * start.solution.scales).any()
    return abs(fold_test(node)) < 1 / _ASYMPTOTE and bool(has_grown)


class _AlreadyFollowed(Exception):
    """The branch has been followed before."""


class Diagram:
    """A bifurcation diagram, which grows as states are added. `more_tests` adds to each system's test functions.

    The `notes` say what may have been missed, with {} for the parameter's name. If it `is_selective`, a branch begins
    only where the state that it leaves has no other invader.
    """

    def __init__(
        self,
        settings: ContinuationSettings,
        poll: Callable[[], None],
        more_tests: Callable[[Solution[System]], TestValues],
        is_selective: bool = False,
    ) -> None:
        self._is_selective = is_selective
        self._settings, self._poll, self._more_tests = settings, poll, more_tests
        self.branches: list[Branch] = []
        self.notes: list[str] = []
        self._specials: list[SpecialPoint] = []
        self._waiting: collections.deque[SpecialPoint] = collections.deque()

    def add(self, seed: Solution[System]) -> None:
        """Add the branch through a state, and all that branch off from it."""
        if self._is_known(seed):
            return
        try:
            ahead, behind = (first_node(seed, self._settings, sign) for sign in (1.0, -1.0))
            forwards, is_closed = self._follow(ahead)
            backwards = [] if is_closed else self._follow(behind)[0][1:]
            self._keep([*reversed(backwards), *forwards])
        except _AlreadyFollowed:
            pass
        except Unsolved as failure:
            self.notes.append(f"A branch could not be followed from {{}} = {seed.parameter:.6g}: {failure}.")
        while self._waiting:
            self._add_departures(self._waiting.popleft())

    def add_smaller_communities(self) -> None:
        """Add the branches that the known ones end on, if no search has found them."""
        for special in self._specials:  # this reaches the ones that it adds
            origin = special.node.solution
            if special.test.kind == INVASION and not origin.problem.ends_at_tests:
                others = [value for test, value in origin.problem.tests(origin.point).items() if test != special.test]
                if not (self._is_selective and any(value > 0 for value in others)):
                    self.add(origin)

    def add_points_at(self, values: Sequence[float]) -> None:
        """Give each branch a point wherever it passes one of these values of the parameter."""
        for branch in self.branches:
            points = branch.points[:1]
            for first, second in itertools.pairwise(branch.points):
                points += [*self._points_between(first, second, values), second]
            branch.points = points

    def _points_between(self, first: _Point, second: _Point, values: Sequence[float]) -> Iterator[Node[System]]:
        """Yield the points at the values between two neighbours, of which one may be a junction of another system."""
        one, other = (point if isinstance(point, Node) else point.node for point in (first, second))
        own = other if isinstance(second, Node) else one
        start, stop = one.point[-1], other.point[-1]
        for value in sorted(values, reverse=bool(stop < start)):
            gaps = np.array([value - start, stop - value]) * np.sign(stop - start)
            margin = self._settings.resolution * self._settings.unit(value)
            if any(
                gap <= (0 if isinstance(end, Node) else margin) for gap, end in zip(gaps, (first, second), strict=True)
            ):
                continue
            self._poll()
            try:
                if one.problem.pattern == other.problem.pattern:
                    guess = locate(one, other, lambda node, value=value: node.point[-1] - value)[1].point  # type: ignore[misc]
                else:
                    guess = own.point + (value - own.point[-1]) / own.tangent[-1] * own.tangent
                solution = own.solution.neighbour(np.append(guess[:-1], value), None, own.solution.scales)
                yield Node.at(solution, own.normal)
            except Unsolved as failure:
                self.notes.append(f"A branch has no point at {{}} = {value:.6g}: {failure}.")

    def _is_known(self, solution: Solution[System]) -> bool:
        for branch in self.branches:
            nodes = branch.nodes
            if not nodes or nodes[0].problem.pattern != solution.problem.pattern:
                continue
            if any(node.solution.is_close_to(solution) for node in (nodes[0], nodes[-1])):
                return True
            if any(passes_through(first, second, solution) for first, second in itertools.pairwise(nodes)):
                return True
        return False

    def _keep(self, points: list[Node[System] | SpecialPoint]) -> None:
        if len(self.branches) == _MOST_BRANCHES:
            self.notes.append(f"Only the first {_MOST_BRANCHES} branches are given.")
            return
        self.branches.append(Branch([self._registered(p) if isinstance(p, SpecialPoint) else p for p in points]))

    def _registered(self, special: SpecialPoint) -> SpecialPoint:
        """Return the one record of a special point that all branches through it share."""
        for known in self._specials:
            if known.test == special.test and is_same(known.node.solution, special.node.solution):
                return known
        self._specials.append(special)
        self._waiting.append(special)
        return special

    def _add_departures(self, special: SpecialPoint) -> None:
        """Add the branches with other residents that begin at a special point."""
        origin = special.node.solution
        tests = origin.problem.tests(origin.point)
        if special.test not in tests:
            return
        if self._is_selective and any(value > 0 for test, value in tests.items() if test != special.test):
            return
        met = [branch.nodes[0].problem.pattern for branch in self.branches if special in branch.points]
        try:
            for departure in origin.problem.departures(origin.point, special.test):
                if departure.problem.pattern not in met:
                    node = self._first_node_of(departure)
                    if self._belongs(node) and not self._is_known(node.solution):
                        self._keep([special, *self._follow(node)[0]])
        except _AlreadyFollowed:
            pass
        except Unsolved as failure:
            if origin.parameter not in (self._settings.low, self._settings.high):
                self.notes.append(f"The branch that begins at {{}} = {origin.parameter:.6g} was not found: {failure}.")

    def _first_node_of(self, departure: Departure[System]) -> Node[System]:
        """Find a point so close to the branch's origin that no special point is to be expected before it."""
        node = switch_branch(departure, self._settings)
        if departure.problem.ends_at_tests:  # the halves of a peak cannot be told apart when they are close
            return node
        guess = departure.point + self._settings.boundary_gap * (node.point - departure.point)
        try:
            return node.neighbour(guess, departure.normal, node.solution.scales)
        except Unsolved:
            return node

    def _belongs(self, node: Node[System]) -> bool:
        """Say whether a point is in the range, and is a state that counts."""
        system = node.problem
        if not (self._settings.contains(node.point[-1]) and system.is_admissible(node.point)):
            return False
        return not (system.ends_at_tests and any(t.ends and v > 0 for t, v in system.tests(node.point).items()))

    def _tests(self, node: Node[System]) -> TestValues:
        return {**node.problem.tests(node.point), **self._more_tests(node.solution)}

    def _special(self, test: TestFunction, node: Node[System], rises: bool = False) -> SpecialPoint:
        return SpecialPoint(test, node, lambda node: self._tests(node)[test], rises)

    def _end_of(
        self, system: System, point: Floats, vanishing: Sequence[int], distance: float
    ) -> tuple[TestFunction, Solution[System]] | None:
        """Locate where a branch loses residents, which is where they can just invade the rest, if that is in range."""
        junction = system.junction(point, vanishing)
        guess = NEWTON.correct(junction.system, junction.point)
        end = locate_near(guess, lambda near: near.problem.tests(near.point)[junction.test], distance, self._settings)
        return (junction.test, end) if self._settings.contains(self._settings.snapped(end.parameter)) else None

    def _follow(self, start: Node[System]) -> tuple[list[Node[System] | SpecialPoint], bool]:
        """Return the points from `start` on, and whether they have led back to it."""
        points: list[Node[System] | SpecialPoint] = [start]
        node, before, system, settings = start, self._tests(start), start.problem, self._settings
        if system.ends_at_tests:  # atoms that are about to merge make the equations singular
            settings = dataclasses.replace(settings, boundary_gap=math.inf)
        try:
            for count, found in enumerate(follow(start, settings, functools.partial(self._end_of, system))):
                self._poll()
                if not isinstance(found, Node):
                    test, end = found
                    return [*points, self._special(test, first_node(end, settings, 1.0))], False
                if count < 2 and self._is_known(found.solution):
                    raise _AlreadyFollowed
                if count > 2 and passes_through(node, found, start.solution):
                    found = start
                after = self._tests(found)
                for special, ends in self._special_points(node, before, found, after):
                    points.append(special)
                    if ends:
                        return points, False
                if not system.is_admissible(found.point):
                    break
                points.append(found)
                if found is start:
                    return points, True
                if count == _MOST_POINTS or _is_at_asymptote(start, found):
                    raise Unsolved("it seems to have no end")
                node, before = found, after
        except Unsolved as failure:
            self.notes.append(f"A branch stops at {{}} = {node.point[-1]:.6g}: {failure}.")
        return points, False

    def _note_branch_point(self, first: Node[System], second: Node[System]) -> None:
        low, high = sorted([first.point[-1], second.point[-1]])
        where = f"near {{}} = {low:.6g}" if turns_back(first, second) else f"between {{}} = {low:.6g} and {high:.6g}"
        self.notes.append(f"Another branch crosses {where}, and may be missing.")

    def _special_points(
        self, first: Node[System], before: TestValues, second: Node[System], after: TestValues
    ) -> Iterator[tuple[SpecialPoint, bool]]:
        """Yield the special points between two nodes in order, and whether the branch ends at each."""
        found: list[tuple[float, SpecialPoint, bool]] = []
        edges, is_crossed = (self._settings.low, self._settings.high), has_branch_point(first, second)
        if turns_back(first, second) and not is_crossed:
            share, node = locate(first, second, fold_test)
            found.append((share, SpecialPoint(TestFunction(FOLD), node, fold_test), False))
        for test in (test for test in before if test in after):
            old, new = before[test], after[test]
            if first.point[-1] in edges and abs(old) < _ZERO * abs(new):
                share, node = 0.0, first
            elif second.point[-1] in edges and abs(new) < _ZERO * abs(old):
                share, node, new = 1.0, second, 0.0
            elif (old > 0) != (new > 0):
                share, node = locate(first, second, self._special(test, first).value)
            else:
                continue
            special = self._special(test, node, (new > old) == (second.point[-1] > first.point[-1]))
            found.append((share, special, first.problem.ends_at_tests and test.ends and new > 0))
        if is_crossed and not found:
            self._note_branch_point(first, second)
        for _, special, ends in sorted(found, key=lambda entry: entry[0]):
            if ends:  # another test function may have turned positive earlier, and be hidden by now
                values = self._tests(special.node).items()
                earlier = {t: value for t, value in values if t.ends and t != special.test and value > TEST_ROUNDING}
                if earlier and special.node is not first:
                    yield from self._special_points(first, before, special.node, earlier)
            yield special, ends
