"""Answer a problem for one set of parameters: search, follow, judge, and say what is in doubt."""

import collections
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from threadpoolctl import ThreadpoolController

from parspm.discretisations.galerkin.meshed import Meshed
from parspm.equilibria.atoms.traits import Traits
from parspm.equilibria.balance import Balance
from parspm.equilibria.continuation import Course, Node
from parspm.equilibria.diagram import Diagram, Special
from parspm.equilibria.evolution import Evolution, evolving_group
from parspm.equilibria.findings import Finding, Judge
from parspm.equilibria.newton import Solution
from parspm.equilibria.problem import Problem
from parspm.equilibria.profiles.adapting import adapted, doubled
from parspm.equilibria.stability import Stability
from parspm.equilibria.system import SPECIAL_POINTS, STRATEGY, Spectrum, Unsolved
from parspm.errors import TaskError

# Where in the range states are searched for. The inner ones are not round, since special points often are.
_SEEDS = (0.0, 1.0, 0.381966, 0.0901699)
_MOST_MESHES = 4


class NoState(TaskError):
    """The search has found no state."""


@dataclass(frozen=True, eq=False)
class State:
    """`spectrum` is None if it was not asked for or could not be found."""

    branch: int
    finding: Finding
    spectrum: Spectrum | None

    @property
    def is_stable(self) -> bool | None:
        return None if self.spectrum is None or self.spectrum.is_neutral else not self.spectrum.unstable


@dataclass(frozen=True, eq=False)
class Event:
    """A special point, or a singular strategy. `kind` is empty for a strategy without a type."""

    kind: str
    finding: Finding
    frequency: float = 0.0


@dataclass(eq=False)
class Survey:
    """`branches` list their states and bifurcations in order. `is_complete` unless a state had to be left out."""

    states: list[State] = field(default_factory=list)
    bifurcations: list[Event] = field(default_factory=list)
    strategies: list[Event] = field(default_factory=list)
    branches: list[list[State | Event]] = field(default_factory=list)
    invasibility: list[tuple[float, float, float]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    is_complete: bool = True


@functools.cache
def _thread_pools() -> ThreadpoolController:
    """Looking for them takes longer than a small task. Only NumPy's is used, which is loaded by now."""
    return ThreadpoolController()


def survey(problem: Problem, parameters: Mapping[str, float], pulse: Callable[[], None]) -> Survey:
    """Raises NoState, and whatever `pulse` raises."""
    try:
        # Threads would reorder the sums, and so change the last digits.
        with _thread_pools().limit(limits=1), np.errstate(all="ignore"):
            return _Surveyor(problem, parameters, pulse).run()
    except Unsolved as failure:
        raise NoState(
            f"no stationary state was found: {failure}. There may be none; [stationary] shows where a run goes."
        ) from None


def _passages(values: Sequence[float], value: float) -> int:
    """How often a branch with these values of the parameter takes one value."""
    sides = np.sign(np.subtract(values, value))
    return int((sides == 0).sum() + (sides[1:] * sides[:-1] < 0).sum())


class _Surveyor:
    def __init__(self, problem: Problem, parameters: Mapping[str, float], pulse: Callable[[], None]) -> None:
        self._problem, self._pulse, self._presence = problem, pulse, problem.presence(parameters)
        self._habitat: Balance | Traits = problem.habitat(parameters, self._presence)
        self._judge, self._evolution = Judge(problem.equation, problem.tolerance), None
        #: By the parameter's value: the number of states of a search that seems to have missed one, and why.
        self._doubts: dict[float, tuple[int, str]] = {}
        if (followed := problem.followed) and followed.evolves:
            group = evolving_group(problem.written, problem.method, self._presence, followed.parameter)
            self._evolution = Evolution(group, followed.low, followed.high)

    def run(self) -> Survey:
        diagram, branches = self._explore()
        for _ in range(_MOST_MESHES):
            if not isinstance(self._habitat, Meshed):
                break
            states = [point.solution if isinstance(point, Node) else point for branch in branches for point in branch]
            mesh = adapted(self._habitat, [s for s in states if isinstance(s, Solution)], self._judge, self._pulse)
            if mesh is self._habitat:
                found = self._report(diagram, branches)
                if found.is_complete or (mesh := doubled(mesh)) is self._habitat:
                    return found
            self._habitat = mesh
            diagram, branches = self._explore()
        return self._report(diagram, branches)

    def _states(self, value: float) -> list[Solution]:
        states, doubt = self._problem.states(self._habitat, self._presence, value, self._pulse)
        if doubt:
            self._doubts[value] = len(states), doubt
        return states

    def _explore(self) -> tuple[Diagram | None, Sequence[Sequence[Solution | Node | Special]]]:
        self._doubts.clear()
        if not (followed := self._problem.followed):
            return None, [[state] for state in self._states(0.0)]
        more_tests = self._evolution.tests if self._evolution else lambda state: {}
        diagram, failures = Diagram(Course.over(followed.low, followed.high), self._pulse, more_tests), {}
        for share in _SEEDS:
            value = followed.high if share == 1 else followed.low + share * (followed.high - followed.low)
            try:
                for seed in self._states(value):
                    diagram.add(seed)
            except Unsolved as failure:
                failures[value] = str(failure)
        if not diagram.branches:
            raise Unsolved(next(iter(failures.values()), " ".join(diagram.notes).replace("{}", followed.parameter)))
        spans = [[node.point[-1] for node in branch.nodes] for branch in diagram.branches]
        for value, reason in failures.items():
            if not any(min(span) <= value <= max(span) for span in spans):
                diagram.notes.append(f"No state was found at {{}} = {value:.6g}: {reason}.")
        for value, (count, doubt) in self._doubts.items():
            if sum(_passages(span, value) for span in spans) <= count:  # following has found no more there
                diagram.notes.append(f"At {{}} = {value:.6g}, {doubt}.")
                break
        return diagram, [branch.points for branch in diagram.branches]

    def _report(self, diagram: Diagram | None, branches: Sequence[Sequence[Solution | Node | Special]]) -> Survey:
        found, stability = Survey(), Stability(self._pulse)
        if diagram and self._problem.stability:
            for branch in diagram.branches:
                stability.along(branch)
            branches = [branch.points for branch in diagram.branches]
        events: dict[Special, Event | None] = {}
        left_out: list[str] = []
        for number, points in enumerate(branches):
            found.branches.append([])
            for point in points:
                self._pulse()
                if isinstance(point, Special):
                    if point not in events:
                        events[point] = self._event(point, found, stability)
                    found.branches[-1] += filter(None, [events[point]])
                    continue
                try:
                    found.states.append(self._state(number, point, stability))
                    found.branches[-1].append(found.states[-1])
                except Unsolved as failure:
                    left_out.append(str(failure))
        if not found.states:
            raise Unsolved(left_out[0])
        notes = diagram.notes if diagram else [f"Here {doubt}." for _, doubt in self._doubts.values()]
        self._conclude(found, left_out, stability, notes)
        return found

    def _state(self, branch: int, point: Solution | Node, stability: Stability) -> State:
        solution = point.solution if isinstance(point, Node) else point
        finding = self._judge.state(solution)
        if self._problem.stability and not isinstance(point, Node):
            stability.of(solution)
        if (spectrum := stability.spectra.get(solution)) and (blur := finding.rounding * spectrum.modulus) > 0:
            spectrum = replace(spectrum, ceiling=spectrum.ceiling + blur)
        return State(branch, finding, spectrum)

    def _event(self, special: Special, found: Survey, stability: Stability) -> Event | None:
        """A strategy is entered in its own table, and is no point of the diagram."""
        kind, where = special.test.kind, f"{self._problem.name} = {special.node.point[-1]:.6g}"
        try:
            if kind in SPECIAL_POINTS:
                found.bifurcations.append(Event(kind, self._judge.special(special), special.frequency))
                return found.bifurcations[-1]
            if kind == STRATEGY:
                self._strategy(special, found, stability, where)
        except Unsolved as failure:
            found.notes.append(f"A {kind} point near {where} is left out: {failure}.")
            found.is_complete = False
        return None

    def _strategy(self, special: Special, found: Survey, stability: Stability, where: str) -> None:
        assert self._evolution
        spectrum = stability.of(special.node.solution) if self._problem.stability else None
        if spectrum and spectrum.unstable:
            found.notes.append(f"Selection stops at {where} in a state that is unstable, so that is no strategy.")
            return
        finding, kind = self._judge.special(special), ""
        try:
            kind = self._evolution.kind(special)
        except Unsolved as failure:
            found.notes.append(f"The strategy at {where} has no type: {failure}.")
        found.strategies.append(Event(kind, finding))

    def _conclude(self, found: Survey, left_out: list[str], stability: Stability, notes: Sequence[str]) -> None:
        found.notes += [note.replace("{}", self._problem.name or "") for note in (*notes, *stability.notes)]
        if left_out:
            found.is_complete = False
            found.notes.append(f"{len(left_out)} state(s) did not reach the tolerance and are left out: {left_out[0]}.")
        for reason, count in collections.Counter(stability.failures).items():
            found.notes.append(f"The stability of {count} state(s) is unknown: {reason}.")
        found.bifurcations.sort(key=lambda event: event.finding.parameter.value)
        found.strategies.sort(key=lambda event: event.finding.parameter.value)
        for state in found.states:
            if self._evolution and self._evolution.is_resident(state.finding.solution) and state.is_stable is not False:
                self._pulse()
                found.invasibility += self._evolution.invasibility(state.finding.solution)
