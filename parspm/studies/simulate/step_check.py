"""Warn where the user's own `dt` does not resolve the run. A check repeats one step as two of half its length."""

import dataclasses
import functools

import numpy as np

from parspm.errors import TaskError
from parspm.model.equation import Equation
from parspm.model.expression import ZERO, Expr, evaluate, walk
from parspm.model.features import MOST_PIECES, breaks
from parspm.model.python_rate import PythonRate
from parspm.model.states import STATE
from parspm.model.structure import is_jump
from parspm.solver.columns import Sample, mean_states, named_sample, named_series
from parspm.solver.grid import TimeGrid
from parspm.solver.planning.step_doubling import StepDoubling
from parspm.solver.running.diagnosis import rounded_down
from parspm.solver.running.simulation import Simulation
from parspm.solver.running.supervision import State
from parspm.solver.settings import Settings
from parspm.solver.setup.first_cells import subdivided
from parspm.solver.setup.rate_features import RateFeatures, rate_features_of
from parspm.solver.tracking import Findings, Tracker


@dataclasses.dataclass(frozen=True)
class _CheckConstants:
    """These decide when to warn, which step to suggest, and how much work the checks may take."""

    max_excess: float = 0.35  # Steps lose about (rate × dt)²/6 of the offspring, which is 2% at this rate × dt.
    good_excess: float = 0.1  # The suggested step has this rate × dt.
    max_error: float = 0.02  # One step may differ by this from two of half its length.
    good_error: float = 0.002  # The suggested step differs by this.
    max_halvings: int = 20  # The search for that step ends at a millionth of dt.
    max_shown_error: float = 9.99  # A larger or infinite discrepancy is shown as this.
    steps_per_check: int = 256  # One more step is checked for each so many, which hides its cost.
    work_per_check: int = 200_000  # It also takes so many particle-steps to hide the cost of a check.
    step_overhead: int = 100  # A step without particles counts as so many particle-steps.
    max_checks: int = 12  # No run gets more checks for its length.
    quadrature_parts: int = 8  # A term in the time is summed over so many parts of each of its smooth pieces.
    max_missed: float = 0.25  # The steps may miss this share of such a term's variation.


_CHECK = _CheckConstants()


@functools.lru_cache(maxsize=64)
def _stops(steps: int, particles: int, is_thorough: bool) -> list[tuple[int, float]]:
    """Return the steps to check. They crowd at the start, where most runs change fastest. `is_thorough` adds two."""
    work = steps * (particles + _CHECK.step_overhead)
    checks = min(steps // _CHECK.steps_per_check, work // _CHECK.work_per_check, _CHECK.max_checks)
    if is_thorough and steps:
        checks += 2
    return [(step, 0.0) for step in sorted({(steps - 1) * k**2 // max(checks - 1, 1) ** 2 for k in range(checks)})]


def can_warn(equation: Equation, settings: Settings, grid: TimeGrid) -> bool:
    """Return False for a short run of a first-order scheme without forcing, where a check would only cost time."""
    scheme = settings.variant.scheme
    return scheme.order > 1 or equation.is_forced or bool(_stops(grid.steps, settings.particles, scheme.fits_features))


class StepCheck(Tracker):
    """Checks a few steps. The others are judged by the fastest rate that the scheme met, and by the formulas' jumps."""

    def __init__(self, settings: Settings, grid: TimeGrid) -> None:
        self._dt, self._grid, self._start = settings.dt, grid, settings.t_start
        self.stops = _stops(grid.steps, settings.particles, settings.variant.scheme.fits_features)
        self._warning = ""

    def observe(self, simulation: Simulation, further: float) -> bool:
        if self._warning:
            return False
        saved, doubling = simulation.save(with_series=False), StepDoubling(simulation)
        length = float(self._grid.times(simulation.step + 1)) - simulation.time
        try:
            before = doubling.sample(simulation.time)
            after, error = doubling.compare(before, length, 1)
            if error.size > _CHECK.max_error:
                rate = abs(after[error.name] - before[error.name]) / length
                self._warning = (
                    f"{self._unresolved(before['t'])}: {error.name} changes at a rate of {rate:.2g}, and one step is "
                    f"{min(error.size, _CHECK.max_shown_error):.0%} off two of half its length. "
                    + _advice(_good_step(simulation, saved, before, length))
                )
        except TaskError:  # If the failure is real, the run itself will meet it.
            pass
        simulation.restore(saved)
        return False

    def _unresolved(self, time: float) -> str:
        return f"dt = {self._dt:g} does not resolve the run at t = {self._start + float(f'{time:.3g}'):g}"

    def save(self) -> State:
        return {"step warning": np.array(self._warning)}

    def restore(self, state: State) -> None:
        self._warning = str(state.get("step warning", ""))

    def report(self, simulation: Simulation) -> Findings:
        fastest, warning = simulation.fastest, self._warning
        if fastest.excess > _CHECK.max_excess:
            advice = _advice(_CHECK.good_excess / fastest.rate)
            warning = f"{self._unresolved(fastest.time)}, where {fastest.key} is {fastest.rate:.3g}. {advice}"
        features = rate_features_of(simulation.equation, simulation.parameters, simulation.settings.t_end)
        found = [warning or self._missed_in_time(features), _first_order_switch(simulation), features.warning]
        found.append(_moving_threshold(simulation.equation))
        if simulation.settings.variant.scheme.fits_features:
            found.append(_hidden_jump(simulation, features))
        return Findings(warnings=[text for text in found if text])

    def _missed_in_time(self, features: RateFeatures) -> str:
        """Warn if the midpoint rule on the steps misses much of a term that varies with the time alone."""
        for term, edges in features.time_terms:
            if (shortest := np.diff(edges).min()) > self._dt / 2:
                continue
            if max(self._grid.steps, _CHECK.quadrature_parts * len(edges)) > MOST_PIECES:
                return (
                    f"the rates change with time within a step of dt = {self._dt:g}, and the run is too long to check "
                    "how much of that the steps miss. " + _advice(shortest)
                )
            ends = self._grid.times(np.arange(self._grid.steps + 1))
            fine = np.union1d(ends, subdivided(edges, _CHECK.quadrature_parts))
            parts, whole = (np.nan_to_num(features.term_at(term, (t[1:] + t[:-1]) / 2)) for t in (fine, ends))
            true = np.add.reduceat(parts * np.diff(fine), fine.searchsorted(ends[:-1]))
            missed = np.abs(true - whole * np.diff(ends))
            if missed.sum() > _CHECK.max_missed * (np.abs(parts - np.median(whole)) * np.diff(fine)).sum() > 0:
                k = missed.argmax()
                shortest = np.diff(edges)[(edges[1:] > ends[k]) & (edges[:-1] < ends[k + 1])].min()
                return (
                    f"{self._unresolved(ends[k])}, where the rates change with "
                    f"time at a rate of {1 / shortest:.2g}. " + _advice(shortest)
                )
        return ""


def _advice(step: float) -> str:
    return f"Use dt = {rounded_down(step)} or less, or leave dt out."


def _good_step(simulation: Simulation, saved: State, before: Sample, length: float) -> float:
    for _ in range(_CHECK.max_halvings):
        length /= 2
        simulation.restore(saved)
        if StepDoubling(simulation).compare(before, length, 1)[1].size <= _CHECK.good_error:
            break
    return length


@functools.lru_cache(maxsize=64)
def _state_switches(equation: Equation) -> list[Expr]:
    """Return the jumps of the rates that the population or the environment sets off for everybody at once."""
    totals = {*equation.integrals, *equation.environment}
    allowed = {*totals, *equation.parameters, "t"}
    return [
        node for node in walk(*equation.dynamics) if is_jump(node) and node.names <= allowed and node.names & totals
    ]


def _first_order_switch(simulation: Simulation) -> str:
    """Warn if one of the `_state_switches` flipped during the run, which costs a higher-order scheme its order."""
    equation, series = simulation.equation, simulation.series
    for switch in _state_switches(equation) if simulation.settings.variant.scheme.order > 1 else ():
        known = named_series(equation, series) | dict(simulation.parameters)
        if len(flips := np.flatnonzero(np.diff(np.asarray(evaluate(switch, known), float)[1:]))):
            time = simulation.settings.t_start + float(f"{series[flips[0] + 2, 0]:.3g}")
            names = " and ".join(sorted(switch.names - {*equation.parameters, "t"}))
            return (
                f"{names} switches a rate near t = {time:.6g}, which the steps follow only to "
                "first order. Leave dt out to have the error measured."
            )
    return ""


@functools.lru_cache(maxsize=64)
def _moving_threshold(equation: Equation) -> str:
    for threshold in (one for species in equation.species for one in species.thresholds):
        if names := sorted({name.partition("@")[0] for name in threshold.test.names & equation.observables.keys()}):
            return (
                f"{threshold.key}.when moves with {' and '.join(names)}, which the steps follow only to first order. "
                "Leave dt out to have the error measured."
            )
    return ""


def _hidden_jump(simulation: Simulation, features: RateFeatures) -> str:
    """Warn of a jump inside a Python function. Its other arguments are taken as they are at the end."""
    for index, axis, function in _functions_of_moving_states(simulation.equation):
        last = named_sample(simulation.equation, simulation.series[-1])
        line, state = features.reach(index, axis), simulation.equation.species[index].states[axis].name
        means = mean_states(simulation.equation, index, last)
        known = dict.fromkeys(function.names, 0.0) | dict(simulation.parameters) | last | means
        if len(jumps := breaks([function], dataclasses.replace(line, values=known))):
            return (
                f"{function.value.key} jumps at {state} = {jumps[0]:.3g} inside a Python function, which the steps "
                "follow only to first order. Write the jump with where(...), or leave dt out."
            )
    return ""


@functools.lru_cache(maxsize=64)
def _functions_of_moving_states(equation: Equation) -> list[tuple[int, int, Expr]]:
    return [
        (index, axis, node)
        for index, species in enumerate(equation.species)
        for node in walk(*equation.formulas_of(index))
        for axis, speed in enumerate(species.speeds)
        if speed is not ZERO and isinstance(node.value, PythonRate) and STATE.owns[axis] in node.names
    ]
