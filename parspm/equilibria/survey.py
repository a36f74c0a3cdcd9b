"""Answer the question for one set of parameters: search, follow, judge, and say what is in doubt."""

import collections
import functools
import importlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from threadpoolctl import ThreadpoolController

from parspm.discretisations.atoms.traits import TraitSpace
from parspm.discretisations.balance import Balance
from parspm.discretisations.galerkin.meshed import Meshed
from parspm.equilibria.diagram import Diagram, SpecialPoint
from parspm.equilibria.estimates import ErrorEstimator, StateEstimate
from parspm.equilibria.evolution import Evolution
from parspm.equilibria.exploring import Explorer
from parspm.equilibria.question import Question
from parspm.equilibria.refinement import adapted, fitted_to_guess, refined_everywhere
from parspm.equilibria.stability import Stability
from parspm.equilibria.system import SPECIAL_POINTS, STRATEGY, System
from parspm.errors import InputError, TaskError
from parspm.measures import Measure
from parspm.numerics.branches import Node
from parspm.numerics.failure import Unsolved
from parspm.numerics.newton import Solution
from parspm.numerics.spectra import Spectrum

# How often a density is explored again on a finer mesh. A note names any states that are still inaccurate.
_MOST_MESHES = 3
# A resident is about to vanish if its amount is below this share of its scale along the branch.
_VANISHING = 0.1
# A state with such a resident is reported only if rounding takes less than this share of the tolerance.
_ROUNDING_SHARE = 0.1

_Branches = Sequence[Sequence[Solution[System] | Node[System] | SpecialPoint]]


class NoState(TaskError):
    """The search has found no state."""


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A stationary state as it is reported. `spectrum` is None if it was not asked for or could not be found."""

    branch: int
    estimate: StateEstimate
    spectrum: Spectrum | None
    #: Returns each species as particles that can be read as a density.
    measures: Callable[[], Sequence[Measure]]

    @property
    def is_stable(self) -> bool | None:
        return None if self.spectrum is None or self.spectrum.is_neutral else not self.spectrum.unstable


@dataclass(frozen=True, eq=False)
class Event:
    """A special point, or a singular strategy. `kind` is empty for a strategy without a type."""

    kind: str
    estimate: StateEstimate
    frequency: float = 0.0


@dataclass(eq=False)
class Survey:
    """All that one task has found. `branches` list their states and bifurcations in order.

    It `is_complete` unless a state or a special point had to be left out.
    """

    states: list[Equilibrium] = field(default_factory=list)
    bifurcations: list[Event] = field(default_factory=list)
    strategies: list[Event] = field(default_factory=list)
    branches: list[list[Equilibrium | Event]] = field(default_factory=list)
    invasibility: list[tuple[float, float, float]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    is_complete: bool = True

    @property
    def estimates(self) -> list[StateEstimate]:
        return [one.estimate for one in self.states] + [one.estimate for one in self.bifurcations + self.strategies]

    def meets(self, tolerance: float) -> bool:
        """Say whether everything that was found is reported, and within the tolerance."""
        return self.is_complete and all(one.relative_error <= tolerance for one in self.estimates)

    @property
    def unresolved_error(self) -> float:
        """The largest relative error that a finer discretisation could lessen."""
        return max(one.relative_error - one.rounding for one in self.estimates)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    """Find the pools once, since that takes longer than a small task. SciPy has its own, so it is loaded first."""
    importlib.import_module("scipy.linalg")
    return ThreadpoolController()


def survey(question: Question, parameters: Mapping[str, float], poll: Callable[[], None]) -> Survey:
    """Find and judge the stationary states. Raises NoState, and whatever `poll` raises to stop the task."""
    try:
        # Threads would reorder the sums, and so change the last digits.
        with _thread_pools().limit(limits=1), np.errstate(all="ignore"):
            return _Surveyor(question, parameters, poll).run()
    except Unsolved as failure:
        raise NoState(f"no stationary state was found: {failure}. [stationary] shows where a run goes.") from None
    except InputError as error:  # the model is within reach at the job's own parameters, but not at this task's
        raise NoState(str(error)) from None


def _is_beside_junction(point: Solution[System] | Node[System]) -> bool:
    """Say whether a resident is about to vanish at a point of a branch.

    Its relative errors are then magnified. It can be left out, as the branch soon joins one without the resident.
    """
    if not isinstance(point, Node):
        return False
    amounts = np.abs(point.problem.amounts[:, :-1])
    return bool((amounts @ point.solution.linear.sizes < _VANISHING * (amounts @ point.solution.scales[:-1])).any())


class _Surveyor:
    def __init__(self, question: Question, parameters: Mapping[str, float], poll: Callable[[], None]) -> None:
        self._question, self._poll, self._formulation = question, poll, question.formulation(parameters)
        self._discretisation: Balance | TraitSpace = self._formulation.discretisation(question.tolerance, poll)
        self._estimator, self._evolution = ErrorEstimator(self._formulation.equation, self._formulation), None
        if question.followed and question.followed.evolves:
            self._evolution = Evolution(self._formulation, question.tolerance)
        self._explorer = Explorer(self._formulation, poll, self._evolution.tests if self._evolution else lambda _: {})

    def run(self) -> Survey:
        """Explore and report. A density's branches are followed again on each finer mesh, until they are accurate."""
        if isinstance(self._discretisation, Meshed):
            self._fit_mesh(self._discretisation)
        diagram, branches = self._explore()
        for _ in range(_MOST_MESHES):
            if not isinstance(self._discretisation, Meshed):
                break
            states = self._needed_states(branches)
            mesh = adapted(self._discretisation, states, self._question.tolerance)
            if mesh is self._discretisation:
                found = self._report(diagram, branches)
                is_resolved = found.is_complete and found.unresolved_error <= self._question.tolerance
                if is_resolved or (mesh := refined_everywhere(mesh, states)) is self._discretisation:
                    return found
            self._discretisation = mesh
            diagram, branches = self._explore()
        return self._report(diagram, branches)

    def _fit_mesh(self, mesh: Meshed) -> None:
        """Fit the first mesh to a sketch of the diagram, which is followed in long steps."""
        try:
            _, branches = self._explore(is_sketch=True)
        except Unsolved:  # the mesh may be too rough to hold any state
            if (fitted := fitted_to_guess(mesh, self._question.tolerance)) is mesh:
                raise
            self._discretisation = mesh = fitted
            _, branches = self._explore(is_sketch=True)
        self._discretisation = adapted(mesh, self._needed_states(branches), self._question.tolerance)

    def _needed_states(self, branches: _Branches) -> list[Solution[System]]:
        points = (point for branch in branches for point in branch if not isinstance(point, SpecialPoint))
        return [point.solution if isinstance(point, Node) else point for point in points if self._is_needed(point)]

    def _explore(self, is_sketch: bool = False) -> tuple[Diagram | None, _Branches]:
        """Search, and follow the branches if a parameter is followed. Otherwise each state is a branch by itself."""
        if not self._question.followed:
            return None, [[state] for state in self._explorer.states(self._discretisation)]
        diagram = self._explorer.diagram(self._discretisation, is_sketch)
        return diagram, [branch.points for branch in diagram.branches]

    def _report(self, diagram: Diagram | None, branches: _Branches) -> Survey:
        """Give every point its errors and its stability."""
        found, stability = Survey(is_complete=self._explorer.is_complete), Stability(self._poll)
        if diagram and self._question.stability:
            for branch in diagram.branches:
                stability.add_hopf_points(branch)
            branches = [branch.points for branch in diagram.branches]
        events: dict[SpecialPoint, Event | None] = {}
        left_out: list[str] = []
        for number, points in enumerate(branches):
            found.branches.append([])
            for point in points:
                self._poll()
                if isinstance(point, SpecialPoint):
                    if point not in events:
                        events[point] = self._event(point, found, stability)
                    found.branches[-1] += filter(None, [events[point]])
                    continue
                try:
                    state = self._state(number, point, stability)
                except Unsolved as failure:
                    left_out.append(str(failure))
                    continue
                estimate, tolerance = state.estimate, self._question.tolerance
                is_accurate = estimate.rounding < _ROUNDING_SHARE * tolerance and estimate.relative_error <= tolerance
                if is_accurate or self._is_needed(point):
                    found.states.append(state)
                    found.branches[-1].append(state)
        if not found.states:
            raise Unsolved(left_out[0] if left_out else "a resident all but vanishes in every state that was met")
        self._conclude(found, left_out, stability, [*(diagram.notes if diagram else ()), *self._explorer.notes])
        return found

    def _is_needed(self, point: Solution[System] | Node[System]) -> bool:
        """Say whether a point is reported even if it is inaccurate, and so must be made accurate if it can be."""
        followed = self._question.followed
        is_asked_for = followed is not None and point.point[-1] in (followed.low, followed.high, *followed.at)
        return is_asked_for or not _is_beside_junction(point)

    def _state(self, branch: int, point: Solution[System] | Node[System], stability: Stability) -> Equilibrium:
        solution = point.solution if isinstance(point, Node) else point
        estimate = self._estimator.state(solution)
        if self._question.stability and not isinstance(point, Node):
            stability.spectrum(solution)
        spectrum = stability.spectra.get(solution)
        if spectrum and (uncertainty := estimate.rounding * spectrum.modulus) > 0:
            spectrum = replace(spectrum, ceiling=spectrum.ceiling + uncertainty)
        measures = functools.partial(self._formulation.measures, estimate.solution.problem, estimate.solution.point)
        return Equilibrium(branch, estimate, spectrum, measures)

    def _event(self, special: SpecialPoint, found: Survey, stability: Stability) -> Event | None:
        """Enter a special point in its table, and return it unless it is a strategy or is left out."""
        kind, where = special.test.kind, f"{self._question.name} = {special.node.point[-1]:.6g}"
        try:
            if kind in SPECIAL_POINTS:
                found.bifurcations.append(Event(kind, self._estimator.special(special), special.frequency))
                return found.bifurcations[-1]
            if kind == STRATEGY:
                self._strategy(special, found, stability, where)
        except Unsolved as failure:
            found.notes.append(f"The {kind} point near {where} is left out: {failure}.")
            found.is_complete = False
        return None

    def _strategy(self, special: SpecialPoint, found: Survey, stability: Stability, where: str) -> None:
        """Enter a zero of the selection gradient as a singular strategy, unless its state is unstable."""
        assert self._evolution
        spectrum = stability.spectrum(special.node.solution) if self._question.stability else None
        if spectrum and spectrum.unstable:
            found.notes.append(f"Selection stops at {where} in a state that is unstable, so that is no strategy.")
            return
        estimate, kind = self._estimator.special(special), ""
        try:
            kind = self._evolution.kind(special)
        except Unsolved as failure:
            found.notes.append(f"The strategy at {where} has no type: {failure}.")
        found.strategies.append(Event(kind, estimate))

    def _conclude(self, found: Survey, left_out: list[str], stability: Stability, notes: Sequence[str]) -> None:
        """Add the notes and the table of invasibility, and put the special points in order."""
        found.notes += [note.replace("{}", self._question.name or "") for note in (*notes, *stability.notes)]
        if left_out:
            found.is_complete = False
            found.notes.append(f"{len(left_out)} state(s) are too inaccurate to report: {left_out[0]}.")
        if misses := [one.relative_error for one in found.estimates if one.relative_error > self._question.tolerance]:
            found.notes.append(
                f"{len(misses)} state(s) miss the tolerance, with relative errors of up to {max(misses):.1g}. "
                "Their error bars say so."
            )
        for reason, count in collections.Counter(stability.failures).items():
            found.notes.append(f"The stability of {count} state(s) is unknown: {reason}.")
        found.bifurcations.sort(key=lambda event: event.estimate.parameter.value)
        found.strategies.sort(key=lambda event: event.estimate.parameter.value)
        for state in found.states:
            solution = state.estimate.solution
            if self._evolution and self._evolution.is_resident(solution) and state.is_stable is not False:
                self._poll()
                found.invasibility += self._evolution.invasibility(solution)
