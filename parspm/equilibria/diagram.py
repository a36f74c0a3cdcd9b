"""Follow every branch that can be reached from some states, and note where they fold, meet and end."""

import collections
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from parspm.equilibria.continuation import (
    Course,
    Junction,
    Node,
    between,
    depart,
    first_node,
    heading,
    locate,
    nearer,
    trace,
    turns,
)
from parspm.equilibria.newton import Solution, is_same, length
from parspm.equilibria.system import FOLD, Test, Unsolved

MOST_BRANCHES, MOST_POINTS = 100, 3000
# At an end of the range, a test this much smaller than at the next point is zero.
_ZERO = 1e-8


@dataclass(frozen=True, eq=False)
class Special:
    """A point at which `value` passes through zero along the branch. `rises` if it does so with the parameter."""

    test: Test
    node: Node
    value: Callable[[Node], float]
    rises: bool = False
    frequency: float = 0.0


@dataclass(eq=False)
class Branch:
    """Its ordinary and special points, in order."""

    points: list[Node | Special] = field(default_factory=list)

    @property
    def nodes(self) -> list[Node]:
        return [point for point in self.points if isinstance(point, Node)]


def _passes(first: Node, second: Node, solution: Solution) -> bool:
    """Whether the branch goes through a state between two of its points."""
    if first.solution.system.pattern != solution.system.pattern:
        return False
    scales = first.solution.scales
    chord, offset = (second.point - first.point) / scales, (solution.point - first.point) / scales
    share = float(offset.dot(chord) / chord.dot(chord))
    if not (-1e-6 <= share <= 1 + 1e-6 and length(offset - share * chord) <= 0.3 * length(chord)):
        return False
    try:
        return is_same(between(first, second, share).solution, solution)
    except Unsolved:
        return False


def _has_run_off(start: Node, node: Node) -> bool:
    """Whether the unknowns have grown enormously, while the parameter has come to rest."""
    return abs(heading(node)) < 1e-6 and bool((np.abs(node.point) > 1e6 * start.solution.scales).any())


class _Known(Exception):
    """The branch has been followed before."""


class Diagram:
    """`more_tests` adds to each system's own. `notes` say what may have been missed, with {} for the parameter."""

    def __init__(
        self, course: Course, pulse: Callable[[], None], more_tests: Callable[[Solution], Mapping[Test, float]]
    ) -> None:
        self.course, self._pulse, self._more_tests = course, pulse, more_tests
        self.branches: list[Branch] = []
        self.specials: list[Special] = []
        self.notes: list[str] = []
        self._waiting: collections.deque[Special] = collections.deque()

    def add(self, seed: Solution) -> None:
        """The branch through a state, and all that branch off from it."""
        if self._is_known(seed):
            return
        try:
            ahead, behind = (first_node(seed, self.course, sign) for sign in (1.0, -1.0))
            forwards, is_closed = self._walk(ahead)
            backwards = [] if is_closed else self._walk(behind)[0][1:]
            self._keep([*reversed(backwards), *forwards])
        except _Known:
            pass
        except Unsolved as failure:
            self.notes.append(f"A branch could not be followed from {{}} = {seed.parameter:.6g}: {failure}.")
        while self._waiting:
            self._switch(self._waiting.popleft())

    def _is_known(self, solution: Solution) -> bool:
        for branch in self.branches:
            nodes = branch.nodes
            if not nodes or nodes[0].solution.system.pattern != solution.system.pattern:
                continue
            if any(is_same(node.solution, solution) for node in nodes[:1] + nodes[-1:]):
                return True
            if any(_passes(first, second, solution) for first, second in itertools.pairwise(nodes)):
                return True
        return False

    def _keep(self, points: list[Node | Special]) -> None:
        if len(self.branches) == MOST_BRANCHES:
            self.notes.append(f"Only the first {MOST_BRANCHES} branches are given.")
            return
        self.branches.append(Branch([self._registered(p) if isinstance(p, Special) else p for p in points]))

    def _registered(self, special: Special) -> Special:
        for known in self.specials:
            if known.test == special.test and is_same(known.node.solution, special.node.solution):
                return known
        self.specials.append(special)
        self._waiting.append(special)
        return special

    def _switch(self, special: Special) -> None:
        origin = special.node.solution
        if special.test not in origin.system.tests(origin.point):
            return
        met = [branch.nodes[0].solution.system.pattern for branch in self.branches if special in branch.points]
        try:
            for departure in origin.system.departures(origin.point, special.test):
                if departure.system.pattern not in met:
                    node = nearer(departure, depart(departure, self.course))
                    if self._counts(node) and not self._is_known(node.solution):
                        self._keep([special, *self._walk(node)[0]])
        except _Known:
            pass
        except Unsolved as failure:
            if origin.parameter not in (self.course.low, self.course.high):
                self.notes.append(f"The branch that begins at {{}} = {origin.parameter:.6g} was not found: {failure}.")

    def _counts(self, node: Node) -> bool:
        system = node.solution.system
        if not (self.course.low <= node.point[-1] <= self.course.high and system.is_admissible(node.point)):
            return False
        return not (system.ends_at_tests and any(t.ends and v > 0 for t, v in system.tests(node.point).items()))

    def _tests(self, node: Node) -> dict[Test, float]:
        return {**node.solution.system.tests(node.point), **self._more_tests(node.solution)}

    def _special(self, test: Test, node: Node, rises: bool = False) -> Special:
        return Special(test, node, lambda node: self._tests(node)[test], rises)

    def _walk(self, start: Node) -> tuple[list[Node | Special], bool]:
        """The points from one on, and whether they have led back to it."""
        points: list[Node | Special] = [start]
        node, before, system = start, self._tests(start), start.solution.system
        try:
            for count, found in enumerate(trace(start, self.course)):
                self._pulse()
                if isinstance(found, Junction):
                    return [*points, self._special(found.test, first_node(found.solution, self.course, 1.0))], False
                if count < 2 and self._is_known(found.solution):
                    raise _Known
                if count > 2 and _passes(node, found, start.solution):
                    found = start
                after = self._tests(found)
                for special, ends in self._crossings(node, before, found, after):
                    points.append(special)
                    if ends:
                        return points, False
                if not system.is_admissible(found.point):
                    break
                points.append(found)
                if found is start:
                    return points, True
                if count == MOST_POINTS or _has_run_off(start, found):
                    raise Unsolved("it seems to have no end")
                node, before = found, after
        except Unsolved as failure:
            self.notes.append(f"A branch stops at {{}} = {node.point[-1]:.6g}: {failure}.")
        return points, False

    def _note_crossing(self, first: Node, second: Node) -> None:
        low, high = sorted([first.point[-1], second.point[-1]])
        where = f"near {{}} = {low:.6g}" if turns(first, second) else f"between {{}} = {low:.6g} and {high:.6g}"
        self.notes.append(f"Another branch crosses {where}, and may be missing.")

    def _crossings(
        self, first: Node, before: Mapping[Test, float], second: Node, after: Mapping[Test, float]
    ) -> Iterator[tuple[Special, bool]]:
        """The special points between two nodes in order, and whether the branch ends at each."""
        found: list[tuple[float, Special, bool]] = []
        edges = self.course.low, self.course.high
        is_crossed = first.orientation * second.orientation < 0
        if turns(first, second) and not is_crossed:  # the arms of a pitchfork turn too
            share, node = locate(first, second, heading)
            found.append((share, Special(Test(FOLD), node, heading), False))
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
            found.append((share, special, first.solution.system.ends_at_tests and test.ends and new > 0))
        if is_crossed and not found:
            self._note_crossing(first, second)
        for _, special, ends in sorted(found, key=lambda entry: entry[0]):
            if ends:  # another test may have turned positive earlier, and be hidden by now
                there = {
                    t: v for t, v in self._tests(special.node).items() if t.ends and t != special.test and v > 1e-9
                }
                yield from (
                    self._crossings(first, before, special.node, there) if there and special.node is not first else ()
                )
            yield special, ends
