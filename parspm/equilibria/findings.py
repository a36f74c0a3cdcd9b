"""States and special points as results: solved again more finely, with the difference as their error."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.equilibria.continuation import Node
from parspm.equilibria.diagram import Special
from parspm.equilibria.linear import GROWTH_RATE
from parspm.equilibria.newton import Solution, correct, rounding_share
from parspm.equilibria.system import Population, Test, Unsolved
from parspm.measures import Measure, find_peaks
from parspm.model.equation import Equation
from parspm.model.expression import evaluate

MOMENTS = ("mass", "mean", "variance")
#: No error bar is narrower than this share of its result's size, which covers rounding.
ROUNDING = 2e-11
# A special point is found again from two states this far apart, in the units of its branch.
_SPAN = 1e-4
_MOST_ROUNDING = 1e-3


@dataclass(frozen=True)
class Value:
    """`size` is what the error is relative to."""

    value: float
    size: float
    error: float = 0.0


@dataclass(frozen=True, eq=False)
class Finding:
    """`results` are the scalar results by their columns."""

    solution: Solution
    parameter: Value
    results: Mapping[str, Value]

    @property
    def measures(self) -> Sequence[Measure]:
        return self.solution.system.measures(self.solution.point)


def peaks_of(measure: Measure) -> Measure:
    return measure if measure.atomic else find_peaks(measure)


def result_names(equation: Equation) -> list[str]:
    own = [f"{moment}_{species.name}" for species in equation.species if species.name for moment in MOMENTS]
    return [*MOMENTS, "growth_rate", *own, *equation.integrals, *(n for n in equation.environment if n != GROWTH_RATE)]


def _moments(measures: Sequence[Measure], suffix: str) -> dict[str, Value]:
    x, m = np.concatenate([one.positions for one in measures]), np.concatenate([one.masses for one in measures])
    mass = float(m.sum())
    mean = float(x @ m) / mass if mass else math.nan
    variance = float((x - mean) ** 2 @ m) / mass if mass else math.nan
    reach = abs(mean) + math.sqrt(variance)
    if all(one.atomic and math.isfinite(one.domain[1] - one.domain[0]) for one in measures):
        reach += max(one.domain[1] - one.domain[0] for one in measures) / 4
    values = Value(mass, mass), Value(mean, reach), Value(variance, math.sqrt(variance) * reach)
    return {moment + suffix: value for moment, value in zip(MOMENTS, values, strict=True)}


def _results(equation: Equation, population: Population, sizes: Mapping[str, float]) -> dict[str, Value]:
    scalars, found = population.scalars, _moments(population.measures, "")
    found["growth_rate"] = Value(scalars.get(GROWTH_RATE, 0.0), sizes.get(GROWTH_RATE, 0.0))
    for species, measure in zip(equation.species, population.measures, strict=True):
        if species.name:
            found |= _moments([measure], f"_{species.name}")
    for name, formula in equation.integrals.items():
        found[name] = Value(float(evaluate(formula, scalars)), float(evaluate(formula, sizes)))
    return found | {name: Value(scalars[name], sizes[name]) for name in equation.environment if name != GROWTH_RATE}


def _with_more_error(finding: Finding, more: Mapping[str, float]) -> Finding:
    results = {name: dataclasses.replace(r, error=r.error + more[name]) for name, r in finding.results.items()}
    return dataclasses.replace(finding, results=results)


def _rarity(solution: Solution) -> float:
    """Close to where a group vanishes, the tolerance is relative to the group's usual amount on the branch."""
    amounts = np.abs(solution.system.amounts[:, :-1])
    usual, own = amounts @ solution.scales[:-1], amounts @ solution.system.linearise(solution.point).sizes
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
        self._equation, self._tolerance = equation, tolerance

    def _measured(self, solution: Solution) -> dict[str, Value]:
        system, point = solution.system, solution.point
        population, sizes = system.population(point), system.linearise(point).sizes
        return _results(self._equation, population, dict(zip(population.scalars, sizes.tolist(), strict=False)))

    def _compared(self, rough: Solution, fine: Solution, parameter: Value, tolerance: float) -> Finding:
        before, results, margin = self._measured(rough), {}, _margin(rough, fine)
        for name, found in self._measured(fine).items():
            error = margin * abs(found.value - before[name].value) + ROUNDING * found.size
            if name.partition("_")[0] in MOMENTS[1:] and name not in self._equation.integrals:
                if not error <= 1e-3 * found.size:  # the tail is too heavy for this moment
                    found, error = Value(math.nan, math.nan), math.nan
            elif not error <= tolerance * found.size:
                if not error < found.size:
                    raise Unsolved(f"{name} cannot be told from 0")
                raise Unsolved(f"{name} is only known to {error / found.size:.1g} of its size")
            results[name] = dataclasses.replace(found, error=error)
        return Finding(fine, parameter, results)

    def state(self, solution: Solution) -> Finding:
        system, point = solution.system.finer(solution.point)
        fine = correct(system, point)
        found = self._compared(solution, fine, Value(solution.parameter, 0.0), self._tolerance * _rarity(solution))
        if not (share := rounding_share(solution)) < _MOST_ROUNDING:
            raise Unsolved("the conditions hardly single out one state")
        return _with_more_error(found, {name: share * result.size for name, result in found.results.items()})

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
