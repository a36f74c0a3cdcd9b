"""Find a model's stationary states at one value of the parameters, without a guess.

Each absent group is let into each known state with an extra mortality that just holds it in check. Its amount is then
followed upwards, and wherever the extra mortality passes zero there is a true state. So states are also found that the
group cannot reach from rarity. Newton's method from the initial data, at several magnitudes, adds any others.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from parspm.arrays import Floats
from parspm.equilibria.coalition import Coalition
from parspm.equilibria.community import Community
from parspm.equilibria.presence import Group
from parspm.equilibria.system import Junction, is_same
from parspm.numerics.branches import Node
from parspm.numerics.continuation import ContinuationSettings, Departure, follow, switch_branch
from parspm.numerics.failure import Unsolved
from parspm.numerics.newton import NEWTON, Newton, Solution
from parspm.numerics.problem import Linearised, Problem
from parspm.numerics.special_points import fold_test, locate, turns_back


@dataclass(frozen=True)
class _SearchSettings:
    most_states: int = 64
    #: The multiples of the initial data to start from. The second lot is tried only if every state can be invaded.
    magnitudes: tuple[tuple[float, ...], ...] = (1.0, 1e-2, 1e2), (1e4, 1e-4, 1e8, 1e-8)
    #: A newcomer is followed for this many steps, or until it is both `most_growth` times as common as at its first
    #: point, and `most_growth_in_decline` times as common as when it could last increase.
    most_steps: int = 150
    most_growth: float = 1e5
    most_growth_in_decline: float = 300.0
    #: The homotopy only leads to guesses, so its steps are long and its points are rough.
    longest_step: float = 0.7
    least_cosine: float = 0.9
    rough_step: float = 2e-3
    located_within: float = 1e-5


_SETTINGS = _SearchSettings()
C = TypeVar("C", Community, Coalition)


class MortalityHomotopy(Problem, Generic[C]):
    """A community at a fixed `value` of its parameter, in whose place stands an extra mortality for one group."""

    def __init__(self, community: C, group: Group, value: float) -> None:
        self._community: C = community
        self._value, self._weights = value, community.amount_weights(group)
        self._members = np.zeros(len(self._weights) - 1)
        self._members[community.rows(group)] = 1.0
        self._diagonal = np.eye(len(self._members), len(self._weights)) * self._members[:, None]

    def in_community(self, point: Floats) -> Floats:
        """Return the same unknowns as a point of the community."""
        point = point.copy()
        point[-1] = self._value
        return point

    def linearise(self, point: Floats) -> Linearised:
        linear, amount = self._community.linearise(self.in_community(point)), self._weights.dot(point)
        shares = self._members * point[:-1] / amount
        jacobian = linear.jacobian + point[-1] / amount * (shares[:, None] * self._weights - self._diagonal)
        jacobian[:, -1] = -shares
        return Linearised(linear.residual - point[-1] * shares, jacobian, linear.sizes, linear.gross)

    def constraints(self, point: Floats) -> Floats:
        return self._community.constraints(point)

    def displacement(self, point: Floats, vanishing: Sequence[int], distance: float) -> Junction:
        """Say who is left once the newcomer has driven out some residents."""
        return self._community.junction(self.in_community(point), vanishing)


def _without_extra_mortality(first: Node[MortalityHomotopy[C]], second: Node[MortalityHomotopy[C]]) -> Iterator[Floats]:
    """Yield the points between two nodes at which the extra mortality is zero. A fold may have one on each side."""
    nodes, within = [first, second], _SETTINGS.located_within
    if turns_back(first, second):
        nodes.insert(1, locate(first, second, fold_test, within)[1])
    for one, other in itertools.pairwise(nodes):
        if (one.point[-1] > 0) != (other.point[-1] > 0):
            yield locate(one, other, lambda node: node.point[-1], within)[1].point


def after_invasion(resident: Solution[C], group: Group, poll: Callable[[], None]) -> Iterator[Solution[C]]:
    """Yield the states that are met as an absent group becomes more common."""
    before = resident.problem
    after = before.with_arrival_of(group)
    if group not in after.residents:
        return
    invasion, weights = before.invasion(resident.point, group), after.amount_weights(group)
    homotopy, least = MortalityHomotopy(after, group, resident.parameter), abs(invasion.gain) or 1.0
    settings = ContinuationSettings(
        -np.inf,
        np.inf,
        lambda mortality: max(abs(mortality), least),
        longest_step=_SETTINGS.longest_step,
        least_cosine=_SETTINGS.least_cosine,
    )
    origin = np.append(resident.point[:-1], invasion.gain)
    departure = Departure(homotopy, origin, invasion.direction, weights, resident.linear.sizes)
    node = switch_branch(departure, settings, Newton(rough_step=_SETTINGS.rough_step))
    most = _SETTINGS.most_growth * (weights @ node.point)
    for found in itertools.islice(follow(node, settings, homotopy.displacement), _SETTINGS.most_steps):
        if isinstance(found, Junction):
            assert isinstance(found.system, type(before))
            yield NEWTON.converge(found.system, found.point)
            return
        poll()
        for point in _without_extra_mortality(node, found):
            yield NEWTON.correct(after, homotopy.in_community(point))
        if node.point[-1] > 0:
            most = max(most, _SETTINGS.most_growth_in_decline * (weights @ found.point))
        node = found
        if weights @ node.point > most:
            return


class Search:
    """A search from the community in which every group is absent. `failures` says why attempts came to nothing."""

    def __init__(self, empty: Community, value: float, poll: Callable[[], None]) -> None:
        self._empty, self._value, self._poll = empty, value, poll
        self.states: list[Solution[Community]] = []
        self.failures: list[str] = []

    def run(self) -> Sequence[Solution[Community]]:
        """Start from nobody, from each group alone and from everyone, and invade each state that is found."""
        empty, groups = self._empty, self._empty.presence.groups
        patterns = [empty.absent, *(empty.presence.after_arrival(empty.absent, group) for group in groups), frozenset()]
        explored = 0
        for factors in _SETTINGS.magnitudes:
            for absent in dict.fromkeys(patterns):
                for factor in factors:
                    self._from_initial_data(empty.lacking(absent), factor)
                while explored < len(self.states):
                    self._invade(self.states[explored])
                    explored += 1
            if self._has_uninvadable_state():
                break
        return self.states

    def _has_uninvadable_state(self) -> bool:
        with self._attempt():
            return any(all(gain <= 0 for gain in s.problem.tests(s.point).values()) for s in self.states)
        return False

    def doubt(self) -> str:
        """Return what to tell the user if each state that was found gives way to an invader, or else nothing."""
        if self._has_uninvadable_state():
            return ""
        reasons = []
        for state in self.states:
            with self._attempt():
                reasons += [state.problem.balance.obstacle(state.point, group) for group in state.problem.invaders]
        reason = next(filter(None, reasons), max(self.failures, key=self.failures.count, default=""))
        doubt = "every state found can be invaded, so one is missing unless the population grows without bound"
        return f"{doubt}: {reason}" if reason else doubt

    @contextlib.contextmanager
    def _attempt(self) -> Iterator[None]:
        self._poll()
        try:
            yield
        except Unsolved as failure:
            self.failures.append(str(failure))

    def _add(self, solution: Solution[Community]) -> None:
        if len(self.states) == _SETTINGS.most_states or any(is_same(solution, known) for known in self.states):
            return
        community, point = solution.problem, solution.point
        if community.is_admissible(point) and community.balance.is_viable(point, community.present):
            self.states.append(solution)

    def _from_initial_data(self, community: Community, factor: float) -> None:
        with self._attempt():
            balance = community.balance
            guess = balance.first_guess(self._value, factor)
            if community.absent == self._empty.absent:  # with nobody there, only the environment can be varied
                guess[: len(balance.equation.environment)] *= factor
            for group, weights in zip(community.residents, community.amounts, strict=True):
                if not weights @ guess > 0:
                    guess[balance.rows(group)] = factor * weights[balance.rows(group)]
            self._add(NEWTON.converge(community, community.emptied(guess)))

    def _invade(self, resident: Solution[Community]) -> None:
        for group in resident.problem.invaders:
            with self._attempt():
                for found in after_invasion(resident, group, self._poll):
                    self._add(found)
