"""Reach further states from a known one, along the solutions of equations that have one artificial term.

Wherever that term passes zero there is a true state. For a newcomer it is an extra mortality that just holds it in
check as its amount rises, so states are also found that it cannot reach from rarity, as under an Allee effect. For
anything that cannot be absent, it is an extra supply. A first state is reached by a pull towards a guess.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from parspm.arrays import Floats
from parspm.equilibria.coalition import Coalition
from parspm.equilibria.community import Community
from parspm.equilibria.sampling import Group, Member
from parspm.numerics.branches import Node, along_parameter
from parspm.numerics.continuation import ContinuationSettings, Departure, first_node, follow, switch_branch
from parspm.numerics.failure import Unsolved
from parspm.numerics.matrices import plus_diagonal, plus_product, scaled, with_last_column
from parspm.numerics.newton import NEWTON, Newton, Solution, length
from parspm.numerics.problem import Linearised, Problem
from parspm.numerics.special_points import fold_test, locate, turns_back


@dataclass(frozen=True)
class _HomotopySettings:
    #: A newcomer is followed for this many steps, or until it is both `most_growth` times as common as at its first
    #: point, and `most_growth_in_decline` times as common as when it could last increase.
    most_steps: int = 150
    most_growth: float = 1e5
    most_growth_in_decline: float = 300.0
    #: With an extra supply, a state is followed until an unknown has grown by this factor.
    most_supplied_growth: float = 1e3
    #: A step that leaves its tangent by less than this share shows that the equations are linear.
    straight: float = 1e-9
    #: The homotopy only leads to guesses, so its steps are long and its points are rough.
    longest_step: float = 0.7
    least_cosine: float = 0.9
    rough_step: float = 2e-3
    located_within: float = 1e-5


_SETTINGS = _HomotopySettings()
C = TypeVar("C", Community, Coalition)


class _Homotopy(Problem, Generic[C]):
    """A community at a fixed `value` of its parameter, in whose place stands the size of an artificial term."""

    def __init__(self, community: C, value: float) -> None:
        self.community: C = community
        self._value = value

    def in_community(self, point: Floats) -> Floats:
        """Return the same unknowns as a point of the community."""
        return np.append(point[:-1], self._value)

    def constraints(self, point: Floats) -> Floats:
        return self.community.constraints(point)


class SupplyHomotopy(_Homotopy[Community]):
    """Adds a multiple of the vector `supply` to the residual, as in the global homotopy of Keller (1978)."""

    def __init__(self, community: Community, supply: Floats, value: float) -> None:
        super().__init__(community, value)
        self._supply = supply

    def linearise(self, point: Floats) -> Linearised:
        linear = self.community.linearise(self.in_community(point))
        jacobian = with_last_column(linear.jacobian, self._supply)
        return Linearised(linear.residual + point[-1] * self._supply, jacobian, linear.sizes, linear.gross)


class FixedPointHomotopy(_Homotopy[Community]):
    """Blends the equations with a pull towards a `guess`, which solves them at the blend 1.

    The pull is an immigration and a mortality, so amounts stay positive. If they also stay bounded, the path reaches a
    true state at the blend 0 from almost any guess (Chow, Mallet-Paret and Yorke, 1978).
    """

    def __init__(self, community: Community, guess: Floats) -> None:
        super().__init__(community, guess[-1])
        linear, self._guess = community.linearise(guess), guess[:-1]
        sizes = np.where(linear.sizes > 0, linear.sizes, 1.0)
        self._rates = abs(linear.jacobian) @ np.append(sizes, 0.0) / sizes
        self._rates[community.zeros] = -1.0  # their residual is the unknown itself

    def linearise(self, point: Floats) -> Linearised:
        linear, blend = self.community.linearise(self.in_community(point)), point[-1]
        pull = self._rates * (self._guess - point[:-1])
        jacobian = plus_diagonal(scaled(linear.jacobian, np.full(len(pull), 1 - blend)), -blend * self._rates)
        residual = (1 - blend) * linear.residual + blend * pull
        return Linearised(residual, with_last_column(jacobian, pull - linear.residual), linear.sizes, linear.gross)


class MortalityHomotopy(_Homotopy[C]):
    """Adds a mortality to one group. `weights` sum its amount."""

    def __init__(self, community: C, group: Group, value: float) -> None:
        self.community, self._value = community, value
        self.group, self.weights = group, community.amount_weights(group)
        self._members = np.zeros(len(self.weights) - 1)
        self._members[community.rows(group)] = 1.0

    def linearise(self, point: Floats) -> Linearised:
        linear, amount = self.community.linearise(self.in_community(point)), self.weights.dot(point)
        shares = self._members * point[:-1] / amount
        jacobian = plus_diagonal(with_last_column(linear.jacobian, -shares), -point[-1] / amount * self._members)
        jacobian = plus_product(jacobian, shares[:, None], point[-1] / amount * self.weights[None])
        return Linearised(linear.residual - point[-1] * shares, jacobian, linear.sizes, linear.gross)

    def displacement(
        self, point: Floats, vanishing: Sequence[int], distance: float
    ) -> tuple["MortalityHomotopy[C]", Floats]:
        """Return the homotopy of those who are left once the newcomer has driven out some residents, and its point."""
        rest = self.community.junction(self.in_community(point), vanishing)
        assert isinstance(rest.system, type(self.community))
        return MortalityHomotopy(rest.system, self.group, self._value), np.append(rest.point[:-1], point[-1])


def _true_states(first: Node[_Homotopy[C]], second: Node[_Homotopy[C]]) -> Iterator[Solution[C]]:
    """Yield the states between two nodes at which the artificial term is zero. A fold may have one on each side."""
    nodes, within = [first, second], _SETTINGS.located_within
    if turns_back(first, second):
        nodes.insert(1, locate(first, second, fold_test, within)[1])
    for one, other in itertools.pairwise(nodes):
        if (one.point[-1] > 0) != (other.point[-1] > 0):
            point = locate(one, other, lambda node: node.point[-1], within)[1].point
            yield NEWTON.correct(first.problem.community, first.problem.in_community(point))


def _settings(least: float) -> ContinuationSettings:
    """Return the settings for an artificial term of any size, whose scale is at least `least`."""
    return ContinuationSettings(
        -np.inf,
        np.inf,
        lambda term: max(abs(term), least),
        longest_step=_SETTINGS.longest_step,
        least_cosine=_SETTINGS.least_cosine,
    )


def state_from_afar(community: Community, guess: Floats, poll: Callable[[], None]) -> Solution[Community]:
    """Reach a state from a guess that is too poor for Newton's method."""
    settings = dataclasses.replace(_settings(1.0), low=0.0, high=1.0)
    start = Newton(rough_step=_SETTINGS.rough_step).correct(
        FixedPointHomotopy(community, guess), np.append(guess[:-1], 1)
    )
    for found in itertools.islice(follow(first_node(start, settings, -1.0), settings), _SETTINGS.most_steps):
        poll()
        if isinstance(found, Node) and found.point[-1] == 0:
            return NEWTON.converge(community, np.append(found.point[:-1], guess[-1]))
    raise Unsolved("the population seems to grow without bound")


def states_with_other_supply(
    state: Solution[Community], member: Member, sign: float, poll: Callable[[], None]
) -> Iterator[Solution[Community]]:
    """Yield the states that are met as the supply of a variable, a species or a total first rises, or first falls."""
    community, rows = state.problem, state.problem.balance.rows(frozenset([member]))
    supply = np.zeros(len(state.point) - 1)
    supply[rows] = (abs(state.linear.jacobian) @ state.scales)[rows]
    homotopy, settings = SupplyHomotopy(community, supply, state.parameter), _settings(1.0)
    start = Newton(rough_step=_SETTINGS.rough_step).correct(homotopy, np.append(state.point[:-1], 0.0))
    node = first = first_node(start, settings, sign)
    for count, found in enumerate(itertools.islice(follow(first, settings), _SETTINGS.most_steps)):
        poll()
        assert isinstance(found, Node)
        if count:
            yield from _true_states(node, found)
        is_straight = (
            length((found.tangent / found.tangent[-1] * first.tangent[-1] - first.tangent) / first.solution.scales)
            < _SETTINGS.straight
        )
        is_far = (np.abs(found.point) > _SETTINGS.most_supplied_growth * first.solution.scales)[:-1].any()
        if is_straight or is_far or not community.is_admissible(homotopy.in_community(found.point)):
            return
        node = found


def states_after_arrival(resident: Solution[C], group: Group, poll: Callable[[], None]) -> Iterator[Solution[C]]:
    """Yield the states that are met as an absent group becomes more common."""
    gain = resident.problem.invasion(resident.point, group).gain
    settings = _settings(abs(gain) or 1.0)
    for arrival in resident.problem.arrivals(resident.point, group):
        if group in arrival.problem.residents:
            homotopy, origin = MortalityHomotopy(arrival.problem, group, resident.parameter), resident.point.copy()
            origin[-1] = gain
            departure = Departure(homotopy, origin, arrival.direction, arrival.normal, arrival.sizes)
            first = switch_branch(departure, settings, Newton(rough_step=_SETTINGS.rough_step))
            yield from _states_beyond(first, settings, poll)


def _states_beyond(
    node: Node[MortalityHomotopy[C]], settings: ContinuationSettings, poll: Callable[[], None]
) -> Iterator[Solution[C]]:
    """Yield the true states along a homotopy. Where the newcomer drives out a resident, it goes on without that."""
    weights = node.problem.weights
    most, branch = _SETTINGS.most_growth * (weights @ node.point), follow(node, settings, node.problem.displacement)
    for _ in range(_SETTINGS.most_steps):
        poll()
        found = next(branch)
        if isinstance(found, Node):
            yield from _true_states(node, found)
        else:
            rest, point = found
            if rest.group not in rest.community.residents:
                return
            weights, floors = rest.weights, node.solution.scales[-1] * along_parameter(len(point))
            found = Node.at(node.solution.newton.correct(rest, point, weights, floors), weights)
            branch = follow(found, settings, rest.displacement)
            if (node.point[-1] > 0) != (found.point[-1] > 0):  # a true state lies within the last short stretch
                yield NEWTON.converge(rest.community, rest.in_community(point))
        if node.point[-1] > 0:
            most = max(most, _SETTINGS.most_growth_in_decline * (weights @ found.point))
        node = found
        if weights @ node.point > most:
            return
