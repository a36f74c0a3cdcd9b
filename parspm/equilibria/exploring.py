"""Search for states at one value of the parameter, or at several across its range and follow them from there."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from parspm.discretisations.atoms.traits import TraitSpace
from parspm.discretisations.balance import Balance
from parspm.discretisations.galerkin.meshed import Meshed
from parspm.equilibria.assembly import Assembly
from parspm.equilibria.community import Community
from parspm.equilibria.diagram import Diagram, TestValues
from parspm.equilibria.formulation import Formulation, ParameterRange
from parspm.equilibria.linear import LinearCommunity, growing_states
from parspm.equilibria.refinement import carried_over
from parspm.equilibria.search import MOST_GROUPS, MOST_STATES, Search, is_large
from parspm.equilibria.system import System
from parspm.numerics.continuation import ContinuationSettings
from parspm.numerics.failure import Unsolved
from parspm.numerics.golden_ratio import GOLDEN, GOLDEN_SECTION
from parspm.numerics.newton import Solution

# At these shares of the range, states are searched for. They are not round, since special points often are.
_INNER_SEEDS = (GOLDEN_SECTION, GOLDEN**5)
# Nearer to zero, there is one more search for each time that the parameter falls by this factor.
_SEED_RATIO = GOLDEN**-3
# The job's own value takes the place of any of those that is within this share of its distance from the lower end.
_NEAR_OWN = 0.3
# A sketch only shows what mesh the states need. It has this longest step, and this least cosine between two tangents.
_SKETCH_STEP, _SKETCH_COSINE = 0.8, 0.9


def _seeds(followed: ParameterRange, own: float) -> list[float]:
    """List where to search: at the ends, at the job's `own` value, in between, and on down in the logarithm."""
    low, high = followed.low, followed.high
    if followed.is_logarithmic:
        inner = [low * (high / low) ** share for share in _INNER_SEEDS]
        top = high
    else:
        inner = [low + share * (high - low) for share in _INNER_SEEDS]
        top = inner[-1]
    bottom = low if low > 0 else own / _SEED_RATIO**2  # a range from zero has no scale but the job's own value
    count = math.floor(math.log(top / bottom, _SEED_RATIO)) if 0 < bottom < top else 0
    inner += [top / _SEED_RATIO**k for k in range(1, count + 1)]
    if low < own < high:
        inner = [*(value for value in inner if abs(value - own) > _NEAR_OWN * (own - low)), own]
    return [low, high, *(value for value in inner if low < value < high)]


def _passages(values: Sequence[float], value: float) -> int:
    """Count how often a branch with these values of the parameter takes one value."""
    sides = np.sign(np.subtract(values, value))
    return int((sides == 0).sum() + (sides[1:] * sides[:-1] < 0).sum())


class Explorer:
    """Finds states and diagrams. After each, `notes` say what may be missing, with {} for the parameter's name.

    It `is_complete` unless a search has reached its limit.
    """

    def __init__(
        self, formulation: Formulation, poll: Callable[[], None], more_tests: Callable[[Solution[System]], TestValues]
    ) -> None:
        self._formulation, self._poll, self._more_tests = formulation, poll, more_tests
        self._is_large = is_large(formulation.presence) and not formulation.written.is_linear
        self.notes: list[str] = []
        self.is_complete = True
        #: By the parameter's value: the mesh, the states and any doubt of the last search for a density.
        self._searched: dict[float, tuple[Meshed, Sequence[Solution[System]], str]] = {}

    def _begin(self) -> None:
        self.notes, self.is_complete = [], True
        species = self._formulation.written.species
        for name in dict.fromkeys(species[index].states[axis].name for index, axis in self._formulation.idle_states):
            self.notes.append(f"The state {name} has no effect, so its distribution is not computed.")
        if self._is_large:
            self.notes.append(
                f"With over {MOST_GROUPS} species, states that can be invaded are listed only as the search meets them."
            )

    def _search(self, discretisation: Balance | TraitSpace, value: float) -> tuple[Sequence[Solution[System]], str]:
        """Return the states at one value, and any sign that one is missing. Raises Unsolved if there is none.

        A density is not searched for again on a finer mesh, if the states that are known hardly change there.
        """
        if not isinstance(discretisation, Meshed):
            return self._new_search(discretisation, value)
        mesh, states, doubt = self._searched.pop(value, (None, [], ""))
        if mesh is not discretisation:
            moved = carried_over(discretisation, mesh, states) if mesh and not doubt else None
            states, doubt = (moved, "") if moved else self._new_search(discretisation, value)
        if self.is_complete:
            self._searched[value] = discretisation, states, doubt
        return states, doubt

    def _new_search(self, discretisation: Balance | TraitSpace, value: float) -> tuple[Sequence[Solution[System]], str]:
        presence, doubt = self._formulation.presence, ""
        search: Assembly | Search
        states: Sequence[Solution[System]]
        if isinstance(discretisation, TraitSpace):
            states = (search := Assembly(discretisation, presence, value, self._poll)).run()
            doubt = search.doubt() if states else ""
        elif self._formulation.written.is_linear:
            return growing_states(LinearCommunity(discretisation, presence, frozenset(presence.groups)), value), ""
        else:
            search = Search(Community(discretisation, presence, frozenset(presence.groups)), value, self._poll)
            states, doubt = (found := search.run()).states, found.doubt
            if found.is_cut_short and self.is_complete:
                self.notes.append(f"The search stopped at {MOST_STATES:,} states, and there are more.")
                self.is_complete = False
        if not states:
            raise Unsolved(search.attempts.main_reason() or "none that was found can exist")
        return states, doubt

    def states(self, discretisation: Balance | TraitSpace) -> Sequence[Solution[System]]:
        """Find the states of a question that follows no parameter."""
        self._begin()
        states, doubt = self._search(discretisation, 0.0)
        if doubt:
            self.notes.append(f"Here {doubt}.")
        return states

    def _is_worth_following(self, state: Solution[System]) -> bool:
        return not self._is_large or all(gain <= 0 for gain in state.problem.tests(state.point).values())

    def diagram(self, discretisation: Balance | TraitSpace, is_sketch: bool = False) -> Diagram:
        """Follow the branches through the states of several searches. A sketch takes long steps."""
        self._begin()
        followed = self._formulation.followed
        assert followed
        over = ContinuationSettings.over_logarithm if followed.is_logarithmic else ContinuationSettings.over
        settings = over(followed.low, followed.high)
        if is_sketch:
            settings = replace(settings, longest_step=_SKETCH_STEP, least_cosine=_SKETCH_COSINE)
        diagram = Diagram(settings, self._poll, self._more_tests, self._is_large)
        failures, doubts = dict[float, str](), dict[float, tuple[int, str]]()
        for value in _seeds(followed, self._formulation.equation.parameters[followed.parameter]):
            try:
                states, doubt = self._search(discretisation, value)
                for state in filter(self._is_worth_following, states):
                    diagram.add(state)
            except Unsolved as failure:
                failures[value] = str(failure)
                continue
            if doubt:
                doubts[value] = len(states), doubt
        if not diagram.branches:
            raise Unsolved(next(iter(failures.values()), " ".join(diagram.notes).replace("{}", followed.parameter)))
        diagram.add_smaller_communities()
        diagram.add_points_at(followed.at)
        spans = [[node.point[-1] for node in branch.nodes] for branch in diagram.branches]
        for value, reason in failures.items():
            if not any(min(span) <= value <= max(span) for span in spans):
                self.notes.append(f"No state was found at {{}} = {value:.6g}: {reason}.")
        for value, (count, doubt) in doubts.items():
            if sum(_passages(span, value) for span in spans) <= count:  # following has found no more there
                self.notes.append(f"At {{}} = {value:.6g}, {doubt}.")
                break
        return diagram
