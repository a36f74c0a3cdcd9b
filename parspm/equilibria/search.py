"""Find a model's stationary states at one value of the parameters, without a guess.

Newton's method starts from the initial data, at several magnitudes. Each absent group is then let into each known state
by `homotopy`. With many groups there are too many communities for that, so only successive invasions are followed.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from parspm.arrays import Floats
from parspm.equilibria.attempts import Attempts
from parspm.equilibria.community import Community
from parspm.equilibria.conservation import is_imbalance
from parspm.equilibria.homotopy import state_from_afar, states_after_arrival, states_with_other_supply
from parspm.equilibria.presence import Presence
from parspm.equilibria.sampling import Group, Member
from parspm.equilibria.system import is_same
from parspm.numerics.failure import Unsolved
from parspm.numerics.newton import NEWTON, Solution

#: Up to this many groups, all communities of them are searched. Their number doubles with each group.
MOST_GROUPS = 6
#: The search stops at this many states, and says so. That exceeds the 3⁶ of six groups with three levels each.
MOST_STATES = 1000
# The multiples of the initial data to start from. The second lot is tried only if every state can be invaded.
_MAGNITUDES = (1.0, 1e-2, 1e2), (1e4, 1e-4, 1e8, 1e-8)
# Every combination of signs is tried for so many variables. Of more, each is reversed by itself.
_MOST_SIGNS = 3


@dataclass(frozen=True, eq=False)
class Findings:
    """The `states` of one search. `doubt` is any sign that one is missing, and `is_cut_short` tells of the limit."""

    states: Sequence[Solution[Community]]
    doubt: str = ""
    is_cut_short: bool = False


def is_large(presence: Presence) -> bool:
    """Say whether a model has too many groups that can increase for all of their communities to be listed."""
    return len(presence.groups) - len(presence.dependants) > MOST_GROUPS


def _gains(state: Solution[Community]) -> dict[Group, float]:
    return {group: state.problem.invasion(state.point, group).gain for group in state.problem.invaders}


class Search:
    """A search from the community in which every group is absent. `attempts` knows why some came to nothing."""

    def __init__(self, empty: Community, value: float, poll: Callable[[], None]) -> None:
        self._empty, self._value, self._poll, self._presence = empty, value, poll, empty.presence
        self._groups = [group for group in self._presence.groups if group not in self._presence.dependants]
        self.states: list[Solution[Community]] = []
        self.attempts = Attempts(poll)
        self._explored, self._is_cut_short, self._has_varied_supplies = 0, False, False

    def run(self) -> Findings:
        """Start from nobody, from each group alone and from everyone, and invade the states that are found."""
        empty, everyone = self._empty, self._empty.absent
        alone = [self._presence.after_arrival(everyone, group) for group in self._groups]
        for group in self._groups:
            everyone = self._presence.after_arrival(everyone, group)
        for factors in _MAGNITUDES:
            for absent in dict.fromkeys([empty.absent, *alone, everyone]):
                for factor in factors:
                    self._from_initial_data(empty.lacking(absent), factor)
                if absent == empty.absent and not self.states:
                    self._from_afar(empty)
                self._vary_supplies()
                if not is_large(self._presence):
                    self._invade_all()
            if is_large(self._presence):
                self._assemble()
            if factors is _MAGNITUDES[0] and not self._has_uninvadable_state():
                self._from_afar(empty.lacking(everyone))
            if self._has_uninvadable_state():
                return Findings(self.states, is_cut_short=self._is_cut_short)
        return Findings(self.states, self._doubt(), self._is_cut_short)

    def _has_uninvadable_state(self) -> bool:
        for state in self.states:
            with self.attempts.trying():
                if all(gain <= 0 for gain in _gains(state).values()):
                    return True
        return False

    def _doubt(self) -> str:
        """Return what to tell the user when each state that was found gives way to an invader."""
        reasons = []
        for state in self.states:
            with self.attempts.trying():
                reasons += [state.problem.balance.obstacle(state.point, group) for group in state.problem.invaders]
        reason = next(filter(None, reasons), self.attempts.main_reason())
        doubt = "every state found can be invaded, so one is missing unless the population grows without bound"
        return f"{doubt}: {reason}" if reason else doubt

    def _add(self, solution: Solution[Community]) -> bool:
        """Keep a solution if it is a new state. Returns whether it is a state at all."""
        community, point = solution.problem, solution.point
        if any(is_same(solution, known) for known in self.states):
            return True
        if not (community.is_admissible(point) and community.balance.is_viable(point, community.present)):
            return False
        if len(self.states) < MOST_STATES:
            self.states.append(solution)
        else:
            self._is_cut_short = True
        return True

    def _guesses(self, community: Community, factor: float) -> Iterator[Floats]:
        """Yield a multiple of the initial data, with both signs of the variables that may have either."""
        balance, presence = community.balance, self._presence
        variables, guess = list(balance.equation.environment), balance.first_guess(self._value, factor)
        free = [name for name in variables if name not in presence.signed and not is_imbalance(name)]
        free = [name for name in free if not any(name in group for group in presence.groups)]
        for k, name in enumerate(variables):
            is_resident = any(name in group for group in community.residents)
            if name in free or is_resident:
                guess[k] = factor * presence.samples.starts[name]
            elif community.absent == self._empty.absent:  # with nobody there, only the environment can be varied
                guess[k] *= factor
        for group, weights in zip(community.residents, community.amounts, strict=True):
            if not weights @ guess > 0:
                guess[balance.rows(group)] = factor * weights[balance.rows(group)]
        for count in range(1 + (len(free) if len(free) <= _MOST_SIGNS else 1)):
            for reversed_ones in itertools.combinations(free, count):
                point = community.emptied(guess)
                point[list(map(variables.index, reversed_ones))] *= -1
                yield point

    def _from_initial_data(self, community: Community, factor: float) -> None:
        with self.attempts.trying():
            for guess in self._guesses(community, factor):
                with self.attempts.trying():
                    self._add(NEWTON.converge(community, guess))

    def _from_afar(self, community: Community) -> None:
        """Add the state that a homotopy reaches from the initial data, where Newton's method has not."""
        with self.attempts.trying():
            self._add(state_from_afar(community, next(self._guesses(community, 1.0)), self._poll))

    def _vary_supplies(self) -> None:
        """Look for alternatives to the first state without residents, which no invasion would lead to."""
        state = next((state for state in self.states if not state.problem.residents), None)
        if not state or self._has_varied_supplies:
            return
        self._has_varied_supplies, equation = True, state.problem.balance.equation
        supplied: list[Member] = [species.index for species in equation.species if species.immigration]
        for member in (one for one in [*supplied, *equation.environment] if one in state.problem.present):
            for sign in (1.0, -1.0):
                self._poll()
                with contextlib.suppress(Unsolved):  # the path may well lead to where the model has no meaning
                    for found in states_with_other_supply(state, member, sign, self._poll):
                        self._add(found)

    def _invade(self, resident: Solution[Community]) -> None:
        """Add the states that are met as each absent group is let into this one."""
        for group in (group for group in self._groups if group in resident.problem.absent):
            with self.attempts.trying():
                for found in states_after_arrival(resident, group, self._poll):
                    self._add(found)

    def _invade_all(self) -> None:
        while self._explored < len(self.states) and not self._is_cut_short:
            self._invade(self.states[self._explored])
            self._explored += 1

    def _assemble(self) -> None:
        """Follow invasions to their end from the first state, and from any with a group that no such end has.

        Every absent group is then let into each end, in case it can hold its own once it is common.
        """
        seen: set[Group] = set()
        for state in list(self.states):
            present = set(self._groups) - state.problem.absent
            if not seen or not present <= seen:
                with self.attempts.trying():
                    end = self._after_invasions(state)
                    seen |= set(self._groups) - end.problem.absent
                    self._invade(end)

    def _after_invasions(self, state: Solution[Community]) -> Solution[Community]:
        """Let in the fastest invader, again and again, until there is none or a community comes round again."""
        visited = {state.problem.absent}
        while (gains := _gains(state)) and gains[group := max(gains, key=gains.__getitem__)] > 0:
            reached = next((one for one in states_after_arrival(state, group, self._poll) if self._add(one)), None)
            if reached is None or reached.problem.absent in visited:
                break
            state = reached
            visited.add(state.problem.absent)
        return state
