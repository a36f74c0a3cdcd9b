"""Find the sets of coexisting traits that no other can invade: by a rough simulation, then by exchanging atoms.

Variables that can die out are tried all together, each alone and not at all. Each group that a state lacks is then let
into it, as in the search for other models. With many groups, only the fastest invader is followed.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.discretisations.atoms.traits import Atom, TraitSpace
from parspm.equilibria.attempts import Attempts
from parspm.equilibria.coalition import Coalition, coalition_of
from parspm.equilibria.homotopy import states_after_arrival
from parspm.equilibria.presence import Presence
from parspm.equilibria.sampling import Group
from parspm.equilibria.search import is_large
from parspm.equilibria.system import TEST_ROUNDING, is_same
from parspm.equilibria.transient import COARSE_GRID, initial_point, rough_state
from parspm.equilibria.variables import Variables, variable_groups
from parspm.numerics.failure import Unsolved
from parspm.numerics.newton import NEWTON, Solution


@dataclass(frozen=True)
class _AssemblySettings:
    #: The numbers of traits to simulate, and the multiples of the initial mass. The second grid is a fallback.
    grids: tuple[int, ...] = (COARSE_GRID, 129)
    magnitudes: tuple[float, ...] = (1.0, 1e-3, 1e2)
    #: An atom is dropped once its mass, or its gap to the next, is below this share of its scale.
    least_amount: float = 1e-8
    #: A state that needs more exchanges is taken to be a continuum.
    most_exchanges: int = 24


_SETTINGS = _AssemblySettings()


def _exchange(system: Coalition, point: Floats) -> Solution[Coalition]:
    """Apply `Coalition.changed` while a test function is positive. If Newton's method fails, drop the least atom."""
    met: list[Solution[Coalition]] = []
    for _ in range(_SETTINGS.most_exchanges):
        try:
            solution = NEWTON.converge(system, point)
            at, scales = solution.point, solution.scales
        except Unsolved:
            if any(system.traits.is_best_at_infinity(point, system.owners, index) for index in system.owners):
                raise Unsolved("ever more extreme traits are fitter") from None
            if len(system.owners) < 2:
                raise
            solution, at, scales = None, point, np.append(system.linearise(point).sizes, 0.0)
        amounts = system.atom_amounts @ at / (np.abs(system.atom_amounts) @ scales)
        if solution is None or amounts.min(initial=1.0) < _SETTINGS.least_amount:
            system, point = system.with_atoms(system.without(point, [int(amounts.argmin())]), point)
            continue
        tests = {test: value for test, value in system.tests(at).items() if test.ends}
        worst = max(tests, key=tests.__getitem__)
        if tests[worst] < TEST_ROUNDING:
            return solution
        if any(is_same(solution, earlier) for earlier in met):
            break
        met.append(solution)
        system, point = system.with_atoms(system.changed(at, worst, 1.0), at)
    raise Unsolved("no few traits keep all others out; the state may be a continuum")


def _successful_invaders(state: Solution[Coalition]) -> list[Group]:
    """List the absent groups of variables that can increase, with the fastest first."""
    gains = {group: state.problem.invasion(state.point, group).gain for group in state.problem.invaders}
    return sorted((group for group in gains if gains[group] > 0), key=gains.__getitem__, reverse=True)


class Assembly:
    """A search for coalitions at one value of the parameter. `attempts` knows why some came to nothing."""

    def __init__(self, traits: TraitSpace, presence: Presence, value: float, poll: Callable[[], None]) -> None:
        self._traits, self._value, self._poll = traits, value, poll
        self._none = Variables(traits.model.equation, presence, frozenset(variable_groups(presence)))
        self._tried: set[frozenset[Group]] = set()
        self._is_large = is_large(presence)
        self.states: list[Solution[Coalition]] = []
        self.attempts = Attempts(poll)

    def run(self) -> list[Solution[Coalition]]:
        """Return the states, with those that lack the most variables first. A linear model has only its best trait."""
        none = self._none
        nobody, point = self._nobody(none)
        if nobody.is_linear:
            landscape = self._traits.landscape(point, nobody.owners)
            best = landscape.peaks[int(np.argmax(landscape.heights))]
            self._add(_exchange(*nobody.with_atoms([Atom(best.species, best.position, 1.0, best.end)], point)))
            return self.states
        alone = [] if self._is_large else list(map(none.with_arrival_of, none.colonists))
        for variables in (none.lacking(frozenset()), none, *alone):
            self._start_with(variables)
        self.states.sort(key=lambda state: -len(state.problem.invaders))
        return self.states

    def doubt(self) -> str:
        """Return what to tell the user if states are missing, or else nothing."""
        if all(map(_successful_invaders, self.states)):
            return "every state found can be invaded, so one is missing unless the population grows without bound"
        return ""

    def _nobody(self, variables: Variables) -> tuple[Coalition, Floats]:
        return coalition_of(self._traits, variables, [], initial_point(self._traits, variables, self._value, 0.0))

    def _start_with(self, variables: Variables) -> None:
        """Search from the initial data with these variables present, unless that has been done."""
        if variables.absent in self._tried:
            return
        self._tried.add(variables.absent)
        with contextlib.suppress(Unsolved):
            empty = NEWTON.converge(*self._nobody(variables))
            if all(value < TEST_ROUNDING for test, value in empty.problem.tests(empty.point).items() if test.ends):
                self._add(empty)
        found = [state for state in self.states if state.problem.variables.absent == variables.absent]
        for cells in _SETTINGS.grids:
            for factor in _SETTINGS.magnitudes:
                with self.attempts.trying():
                    found.append(_exchange(*rough_state(self._traits, variables, self._value, cells, factor)))
                    self._add(found[-1])
                if self._traits.model.inputs.followed and any(len(state.problem.owners) for state in found):
                    break  # other states are met along the branches
            if found:
                break

    def _add(self, state: Solution[Coalition]) -> None:
        """Keep a state if it is new, and go on to those that invasions lead to."""
        if not state.problem.is_admissible(state.point) or any(is_same(state, known) for known in self.states):
            return
        self.states.append(state)
        tried, successful = state.problem.variables.colonists, _successful_invaders(state)
        if self._is_large and successful:
            tried = successful = successful[:1]
        for group in tried:
            with self.attempts.trying():
                for found in states_after_arrival(state, group, self._poll):
                    self._add(_exchange(found.problem, found.point))
        for group in successful:  # the traits may have to change too much for the invasion to be followed
            self._start_with(state.problem.variables.with_arrival_of(group))
