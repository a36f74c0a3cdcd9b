"""Find a balance's states at one value of the parameters, without a guess.

Each absent group is let into each known state under a handicap that just holds it in check. Its amount is then
followed upwards, and wherever the handicap passes zero there is a true state. So states are also found that the
group cannot reach from rarity. Newton's method from the initial data, at several magnitudes, adds any others.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.equilibria.community import Community
from parspm.equilibria.continuation import Course, Junction, Node, depart, heading, locate, trace, turns
from parspm.equilibria.newton import Solution, converge, correct, is_same
from parspm.equilibria.presence import Group
from parspm.equilibria.system import Departure, Landing, Linearised, Population, Spectrum, System, Test, Unsolved

MOST_STATES = 64
# Multiples of the initial data to start from; the second lot only if every state so far can be invaded.
_MAGNITUDES = (1.0, 1e-2, 1e2), (1e4, 1e-4, 1e8, 1e-8)
# A newcomer is followed for this many steps, or until it is this many times as common as when it was first felt,
# and as when it could last increase.
_MOST_STEPS, _MOST_GROWTH, _MOST_GROWTH_IN_CHECK = 150, 1e5, 300.0


class _Handicapped(System):
    """The parameter is fixed, and in its place stands a loss per head for one group."""

    is_guide = True

    def __init__(self, community: Community, group: Group, value: float) -> None:
        self._community, self._value = community, value
        self._members, self._gauge = np.zeros(community.balance.size - 1), community.gauge(group)
        self._members[community.balance.rows(group)] = 1.0
        self._diagonal = np.eye(len(self._members), len(self._gauge)) * self._members[:, None]
        self.pattern, self.amounts = (community.pattern, group), community.amounts

    def unhindered(self, point: Floats) -> Floats:
        point = point.copy()
        point[-1] = self._value
        return point

    def linearise(self, point: Floats) -> Linearised:
        linear, amount = self._community.linearise(self.unhindered(point)), self._gauge.dot(point)
        shares = self._members * point[:-1] / amount
        jacobian = linear.jacobian + point[-1] / amount * (shares[:, None] * self._gauge - self._diagonal)
        jacobian[:, -1] = -shares
        return Linearised(linear.residual - point[-1] * shares, jacobian, linear.sizes, linear.gross)

    def tests(self, point: Floats) -> dict[Test, float]:
        return self._community.tests(self.unhindered(point))

    def departures(self, point: Floats, test: Test) -> list[Departure]:
        return self._community.departures(self.unhindered(point), test)

    def spectrum(self, point: Floats, near: Sequence[complex] = ()) -> Spectrum:
        return self._community.spectrum(self.unhindered(point), near)

    def population(self, point: Floats) -> Population:
        return self._community.population(self.unhindered(point))

    def landing(self, point: Floats, vanishing: Sequence[int]) -> Landing:
        raise Displaced(self._community.landing(self.unhindered(point), vanishing))


class Displaced(Exception):
    """The newcomer has driven out a resident."""

    def __init__(self, landing: Landing) -> None:
        self.landing = landing


def _balanced(first: Node, second: Node) -> Iterator[Floats]:
    """The points between two nodes at which the handicap is zero."""
    nodes = [first, locate(first, second, heading)[1], second] if turns(first, second) else [first, second]
    for one, other in itertools.pairwise(nodes):
        if (one.point[-1] > 0) != (other.point[-1] > 0):
            yield locate(one, other, lambda node: node.point[-1])[1].point


def _invaded(resident: Solution, group: Group, pulse: Callable[[], None]) -> Iterator[Solution]:
    before = resident.system
    assert isinstance(before, Community)
    after = before.lacking(before.presence.after_arrival(before.absent, group))
    if group not in after.residents:
        return
    invasion, gauge = before.invasion(resident.point, group), after.gauge(group)
    system, least = _Handicapped(after, group, resident.parameter), abs(invasion.gain) or 1.0
    course = Course(-np.inf, np.inf, lambda handicap: max(abs(handicap), least), longest=0.7, straightness=0.9)
    origin, sizes = np.append(resident.point[:-1], invasion.gain), resident.linear.sizes
    node = first = depart(Departure(system, origin, invasion.direction, gauge, sizes), course)
    most = _MOST_GROWTH * (gauge @ first.point)
    try:
        for found in itertools.islice(trace(first, course), _MOST_STEPS):
            assert not isinstance(found, Junction)
            pulse()
            for point in _balanced(node, found):
                yield correct(after, system.unhindered(point))
            if node.point[-1] > 0:
                most = max(most, _MOST_GROWTH_IN_CHECK * (gauge @ found.point))
            node = found
            if gauge @ node.point > most:
                break
    except Displaced as displaced:
        yield converge(displaced.landing.system, displaced.landing.point)


class Search:
    """`failures` says why attempts came to nothing, for when none succeeds."""

    def __init__(self, empty: Community, value: float, pulse: Callable[[], None]) -> None:
        self._empty, self._value, self._pulse = empty, value, pulse
        self.states: list[Solution] = []
        self.failures: list[str] = []

    def run(self) -> list[Solution]:
        empty, groups = self._empty, self._empty.presence.groups
        patterns = [empty.absent, *(empty.presence.after_arrival(empty.absent, group) for group in groups), frozenset()]
        explored = 0
        for factors in _MAGNITUDES:
            for absent in dict.fromkeys(patterns):
                for factor in factors:
                    self._from_hint(empty.lacking(absent), factor)
                while explored < len(self.states):
                    self._invade(self.states[explored])
                    explored += 1
            if self._has_end_state():
                break
        return self.states

    def _has_end_state(self) -> bool:
        """Whether some state cannot be invaded."""
        with self._attempt():
            return any(all(gain <= 0 for gain in s.system.tests(s.point).values()) for s in self.states)
        return False

    def doubt(self) -> str:
        """What to tell the user if each state found gives way to an invader."""
        if self._has_end_state():
            return ""
        reasons = []
        for state in self.states:
            assert isinstance(state.system, Community)
            with self._attempt():
                groups = (group for group in self._empty.presence.groups if group in state.system.absent)
                reasons += [state.system.balance.obstacle(state.point, group) for group in groups]
        reason = next(filter(None, reasons), max(self.failures, key=self.failures.count, default=""))
        return "every state found can be invaded, so one is missing unless the population grows without bound" + (
            f": {reason}" if reason else ""
        )

    @contextlib.contextmanager
    def _attempt(self) -> Iterator[None]:
        self._pulse()
        try:
            yield
        except Unsolved as failure:
            self.failures.append(str(failure))

    def _add(self, solution: Solution) -> None:
        is_new = not any(is_same(solution, known) for known in self.states)
        system, point = solution.system, solution.point
        assert isinstance(system, Community)
        is_new = is_new and len(self.states) < MOST_STATES
        if is_new and system.is_admissible(point) and system.balance.is_viable(point, system.present):
            self.states.append(solution)

    def _from_hint(self, system: Community, factor: float) -> None:
        with self._attempt():
            guess = system.balance.hint(self._value, factor)
            guess[: len(system.balance.equation.environment)] *= factor if system.absent == self._empty.absent else 1
            for group, gauge in zip(system.residents, system.amounts, strict=True):
                if not gauge @ guess > 0:
                    guess[system.balance.rows(group)] = factor * gauge[system.balance.rows(group)]
            self._add(converge(system, system.emptied(guess)))

    def _invade(self, resident: Solution) -> None:
        assert isinstance(resident.system, Community)
        for group in self._empty.presence.groups:
            if group in resident.system.absent:
                with self._attempt():
                    for found in _invaded(resident, group, self._pulse):
                        self._add(found)
