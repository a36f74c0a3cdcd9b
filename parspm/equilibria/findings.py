"""States and special points as results: solved again more finely, with the difference as their error."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parspm.equilibria.continuation import Node
from parspm.equilibria.diagram import Special
from parspm.equilibria.linear import GROWTH_RATE
from parspm.equilibria.newton import Solution, correct, rounding_share
from parspm.equilibria.system import Test, Unsolved
from parspm.measures import Measure, find_peaks
from parspm.measures.peaks import find_joint_peaks
from parspm.model.equation import Equation
from parspm.model.expression import Expr, evaluate
from parspm.solver.columns import Moments, all_moments, mass_column, overall_columns, series_columns

#: No error bar is narrower than this share of its result's size, which covers rounding.
ROUNDING = 2e-11
# A special point is found again from two states this far apart, in the units of its branch.
_SPAN = 1e-4
_MOST_ROUNDING = 1e-3


class Value(NamedTuple):
    """`size` is what the error is relative to."""

    value: float
    size: float
    error: float = 0.0


@dataclass(frozen=True, eq=False)
class Finding:
    """`results` are the scalar results by their columns. `rounding` may have moved the state by this share."""

    solution: Solution
    parameter: Value
    results: Mapping[str, Value]
    rounding: float = 0.0

    @property
    def measures(self) -> Sequence[Measure]:
        return self.solution.system.measures(self.solution.point)


def peaks_of(measure: Measure) -> Measure:
    if measure.atomic:
        return measure
    return find_joint_peaks(measure) if measure.others else find_peaks(measure)


def result_names(equation: Equation) -> list[str]:
    overall = overall_columns(equation)
    return [*overall, "growth_rate", *(name for name in series_columns(equation)[1:] if name not in overall)]


def _moments(columns: Moments, everyone: Sequence[Measure]) -> dict[str, Value]:
    measures, axis = [everyone[index] for index in columns.species], columns.axis
    x, m = np.concatenate([one.coordinates[axis] for one in measures]), np.concatenate([one.masses for one in measures])
    mass = float(m.sum())
    mean = float(x @ m) / mass if mass else math.nan
    variance = float((x - mean) ** 2 @ m) / mass if mass else math.nan
    spread = math.sqrt(abs(variance))
    reach, widths = abs(mean) + spread, [one.domains[axis][1] - one.domains[axis][0] for one in measures]
    if all(one.atomic for one in measures) and math.isfinite(max(widths)):
        reach += max(widths) / 4
    # A state that all share has a variance of mere rounding.
    return {columns.mean: Value(mean, reach), columns.variance: Value(variance, max(spread, 1e-12 * reach) * reach)}


def _value_of(formula: Expr, values: Mapping[str, float]) -> float:
    """Most integrals are unknowns themselves."""
    return values[formula.value] if formula.op == "symbol" else float(evaluate(formula, values))


def _with_more_error(finding: Finding, more: Mapping[str, float], rounding: float = 0.0) -> Finding:
    results = {name: Value(r.value, r.size, r.error + more[name]) for name, r in finding.results.items()}
    return Finding(finding.solution, finding.parameter, results, rounding)


def _rarity(solution: Solution) -> float:
    """Close to where a group vanishes, the tolerance is relative to the group's usual amount on the branch."""
    amounts = np.abs(solution.system.amounts[:, :-1])
    usual, own = amounts @ solution.scales[:-1], amounts @ solution.linear.sizes
    return float((usual / own).max(initial=1.0))


def _margin(rough: Solution, fine: Solution, test: Test | None = None) -> float:
    """The error as a multiple of the difference. It is more than 2 where a defect shows that convergence is slow."""
    if not (left := fine.system.defect(fine.point, test)):
        return 2.0
    removed = abs(rough.system.defect(rough.point, test) - left)
    return 2 * max(1.0, left / max(removed, 1e-3 * left))


class Judge:
    """Gives results their errors, and raises Unsolved for a state that does not reach the tolerance."""

    def __init__(self, equation: Equation, tolerance: float) -> None:
        self._equation, self._tolerance, self._moments = equation, tolerance, all_moments(equation)
        self._shapes = {name for one in self._moments for name in (one.mean, one.variance)}

    def _measured(self, solution: Solution) -> dict[str, Value]:
        equation, population = self._equation, solution.system.population(solution.point)
        scalars, masses = population.scalars, [measure.mass for measure in population.measures]
        sizes = dict(zip(scalars, solution.linear.sizes.tolist(), strict=False))
        found = {"mass": Value(sum(masses), sum(masses))}
        found |= {mass_column(equation, index): Value(mass, mass) for index, mass in enumerate(masses)}
        found["growth_rate"] = Value(scalars.get(GROWTH_RATE, 0.0), sizes.get(GROWTH_RATE, 0.0))
        for columns in self._moments:
            found |= _moments(columns, population.measures)
        for name, formula in equation.integrals.items():
            found[name] = Value(_value_of(formula, scalars), _value_of(formula, sizes))
        return found | {name: Value(scalars[name], sizes[name]) for name in equation.environment if name != GROWTH_RATE}

    def _compared(self, rough: Solution, fine: Solution, parameter: Value, tolerance: float) -> Finding:
        before, results, margin = self._measured(rough), {}, _margin(rough, fine)
        for name, found in self._measured(fine).items():
            error = margin * abs(found.value - before[name].value) + ROUNDING * found.size
            if name in self._shapes:
                if not error <= 1e-3 * found.size:  # the tail is too heavy for this moment
                    found, error = Value(math.nan, math.nan), math.nan
            elif not error <= tolerance * found.size:
                if not error < found.size:
                    raise Unsolved(f"{name} cannot be told from 0")
                raise Unsolved(f"{name} is only known to {error / found.size:.1g} of its size")
            results[name] = Value(found.value, found.size, error)
        return Finding(fine, parameter, results)

    def state(self, solution: Solution) -> Finding:
        system, point = solution.system.finer(solution.point)
        fine = correct(system, point)
        found = self._compared(solution, fine, Value(solution.parameter, 0.0), self._tolerance * _rarity(solution))
        if not (share := rounding_share(solution)) < _MOST_ROUNDING:
            raise Unsolved("the conditions hardly single out one state")
        return _with_more_error(found, {name: share * result.size for name, result in found.results.items()}, share)

    def special(self, special: Special) -> Finding:
        """One secant step on the finer system moves the point to where its test vanishes there."""
        node = special.node
        system, point = node.solution.system.finer(node.point)
        tangent = node.solution.system.finer(node.point + _SPAN * node.tangent)[1] - point
        scales = np.append(np.maximum(system.linearise(point).sizes, np.abs(tangent[:-1]) / _SPAN), 0.0)
        scales[-1] = node.solution.scales[-1]
        gauge = tangent / np.maximum(scales, 1e-100) ** 2

        def shifted(share: float) -> Node:
            solution = correct(system, point + share * tangent, gauge, scales)
            return Node(solution, solution.tangent(gauge))

        here = shifted(0.0)
        try:
            side, there = 1.0, special.value(beside := shifted(1.0))
        except Unsolved:  # the model may end with the parameter's range
            side, there = -1.0, special.value(beside := shifted(-1.0))
        value = special.value(here)
        if value and not abs(value) < abs(value - there):
            raise Unsolved("it moves when it is solved more finely")
        fine = shifted(side * value / (value - there)).solution if value else here.solution
        size = max(abs(fine.parameter), scales[-1])
        error = _margin(node.solution, fine, special.test) * abs(fine.parameter - node.point[-1]) + ROUNDING * size
        if not error <= self._tolerance * size:
            raise Unsolved(f"its place is only known to {error:.1g}")
        place = node.point[-1] if abs(fine.parameter - node.point[-1]) < 1e-14 * size else fine.parameter
        finding = self._compared(node.solution, fine, Value(float(place), size, error), 100 * self._tolerance)
        # Rounding in the point's place along the branch moves every result.
        first, second = self._measured(here.solution), self._measured(beside.solution)
        slopes = {name: float(np.nan_to_num(abs(second[name].value - first[name].value))) / _SPAN for name in first}
        return _with_more_error(finding, {name: 10 * ROUNDING * slope for name, slope in slopes.items()})
