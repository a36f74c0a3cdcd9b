"""Give states and special points their results and errors, by solving them again in a finer discretisation."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parspm.equilibria.diagram import SpecialPoint
from parspm.equilibria.formulation import Formulation
from parspm.equilibria.linear import GROWTH_RATE
from parspm.equilibria.sampling import terms_of
from parspm.equilibria.system import System, TestFunction
from parspm.measures import Measure, find_peaks
from parspm.measures.peaks import find_joint_peaks
from parspm.model.equation import Equation
from parspm.model.expression import Expr, evaluate
from parspm.model.scales import mean_scale, variance_scale
from parspm.numerics.branches import Node
from parspm.numerics.failure import Unsolved
from parspm.numerics.newton import LEAST_SCALE, Solution
from parspm.solver.columns import Moments, all_moments, mass_column, overall_columns, series_columns


@dataclass(frozen=True)
class _ErrorSettings:
    #: No error bar is narrower than this share of its result's size, which covers rounding.
    rounding: float = 2e-11
    #: An error is this multiple of the difference between the two discretisations.
    safety: float = 2.0
    #: The finer one is taken to remove at least this share of the error indicator `defect`, which bounds the multiple.
    least_progress: float = 1e-3
    #: A mean or a variance with a larger relative error is left out, since the tail is too heavy for it.
    moment_error: float = 1e-3
    #: A state is reported, even if it misses the tolerance, while its relative error is small enough to be estimated.
    most_error: float = 1e-2
    #: A special point is found again from two states this far apart, in the scales of its branch.
    secant_span: float = 1e-4
    #: Its parameter keeps its value if it moves by a smaller share, so that a point at an end of the range stays there.
    unmoved: float = 1e-14


_SETTINGS = _ErrorSettings()


class Value(NamedTuple):
    """A result with its error, and the `size` that its tolerance is relative to."""

    value: float
    size: float
    error: float = 0.0


@dataclass(frozen=True, eq=False)
class StateEstimate:
    """A state's scalar `results`, by their columns.

    `relative_error` is the largest among the results that the tolerance covers, and includes the share `rounding`.
    """

    solution: Solution[System]
    parameter: Value
    results: Mapping[str, Value]
    relative_error: float
    rounding: float = 0.0


def peaks_of(measure: Measure) -> Measure:
    if measure.atomic:
        return measure
    return find_joint_peaks(measure) if measure.others else find_peaks(measure)


def result_names(equation: Equation) -> list[str]:
    """List the columns of a state's scalar results."""
    overall = overall_columns(equation)
    return [*overall, "growth_rate", *(name for name in series_columns(equation)[1:] if name not in overall)]


def _moments(columns: Moments, everyone: Sequence[Measure]) -> dict[str, Value]:
    """Compute the mean and the variance along one axis, with the sizes that their errors are relative to."""
    measures, axis = [everyone[index] for index in columns.species], columns.axis
    x, m = np.concatenate([one.coordinates[axis] for one in measures]), np.concatenate([one.masses for one in measures])
    mass = float(m.sum())
    mean = float(x @ m) / mass if mass else math.nan
    variance = float((x - mean) ** 2 @ m) / mass if mass else math.nan
    size, widths = mean_scale(mean, variance), [one.domains[axis][1] - one.domains[axis][0] for one in measures]
    if all(one.atomic for one in measures) and math.isfinite(max(widths)):  # a lone atom at 0 has no scale
        size += max(widths) / 4
    # An error of the positions moves the variance by its product with the standard deviation.
    deviation = math.sqrt(variance_scale(size, variance))
    return {columns.mean: Value(mean, size), columns.variance: Value(variance, deviation * size)}


def _value_of(formula: Expr, values: Mapping[str, float]) -> float:
    """Evaluate a formula, quickly in the usual case that it is one of the unknowns."""
    return values[formula.value] if formula.op == "symbol" else float(evaluate(formula, values))


def _margin(rough: Solution[System], fine: Solution[System], test: TestFunction | None = None) -> float:
    """Return the error as a multiple of the difference, which is larger where a defect shows slow convergence."""
    if not (left := fine.problem.defect(fine.point, test)):
        return _SETTINGS.safety
    removed = abs(rough.problem.defect(rough.point, test) - left)
    return _SETTINGS.safety * max(1.0, left / max(removed, _SETTINGS.least_progress * left))


class ErrorEstimator:
    """Gives results their errors, and raises Unsolved for a state whose errors are too large to be estimated."""

    def __init__(self, equation: Equation, formulation: Formulation | None = None) -> None:
        """The results are those of the solved `equation`, or with a `formulation` those of the model as written."""
        self._equation, self._formulation = equation, formulation
        self._written = formulation.written if formulation else equation
        self._moments = all_moments(self._written)
        self._shapes = {name for one in self._moments for name in (one.mean, one.variance)}
        self._unknown = formulation.unknown_states if formulation else set()

    def _measured(self, solution: Solution[System]) -> dict[str, Value]:
        """Return a solution's results by their columns, with their sizes but no errors yet."""
        written, population = self._written, solution.problem.population(solution.point)
        if self._formulation:
            population = self._formulation.as_written(population)
        scalars, masses = population.scalars, [measure.mass for measure in population.measures]
        unknowns = [name for name in scalars if name not in self._equation.parameters]
        sizes = dict(scalars) | dict(zip(unknowns, solution.linear.sizes.tolist(), strict=False))
        found = {"mass": Value(sum(masses), sum(masses))}
        found |= {mass_column(written, index): Value(mass, mass) for index, mass in enumerate(masses)}
        found["growth_rate"] = Value(scalars.get(GROWTH_RATE, 0.0), sizes.get(GROWTH_RATE, 0.0))
        for columns in self._moments:
            if self._unknown.isdisjoint((index, columns.axis) for index in columns.species):
                found |= _moments(columns, population.measures)
            else:
                found |= dict.fromkeys((columns.mean, columns.variance), Value(math.nan, math.nan))
        for name in (*written.integrals, *written.edge_fluxes):
            formula = self._equation.integrals[name]
            terms = [abs(_value_of(term, sizes)) for term in terms_of(formula)]
            found[name] = Value(value := _value_of(formula, scalars), max(sum(terms), abs(value)))
        return found | {name: Value(scalars[name], sizes[name]) for name in written.environment if name != GROWTH_RATE}

    def _compared(
        self, rough: Solution[System], fine: Solution[System], rounding: Mapping[str, float], *others: Solution[System]
    ) -> tuple[dict[str, Value], float]:
        """Return the results of `fine`, and their largest relative error.

        The errors come from the largest difference with `rough` or the `others`, plus each result's `rounding`.
        """
        before, results, margin, worst = (
            [self._measured(one) for one in (rough, *others)],
            {},
            _margin(rough, fine),
            0.0,
        )
        for name, found in self._measured(fine).items():
            difference = max(abs(found.value - one[name].value) for one in before)
            error = margin * difference + _SETTINGS.rounding * found.size
            if name in self._shapes:
                if not error <= _SETTINGS.moment_error * found.size:
                    found, error = Value(math.nan, math.nan), math.nan
            elif error:
                if not error < found.size:
                    raise Unsolved(f"{name} cannot be told from 0")
                if error > _SETTINGS.most_error * found.size:
                    raise Unsolved(f"{name} is only known to {error / found.size:.1g} of its size")
                worst = max(worst, (error + rounding[name]) / found.size)
            results[name] = Value(found.value, found.size, error + rounding[name])
        return results, worst

    def state(self, solution: Solution[System]) -> StateEstimate:
        """Estimate an ordinary state, at the same value of the parameter."""
        system, point = solution.problem.finer(solution.point)
        fine = solution.newton.correct(system, point)
        if not (share := solution.rounding_error()) < _SETTINGS.moment_error:
            raise Unsolved("the conditions hardly single out one state")
        rounding = {name: share * result.size for name, result in self._measured(solution).items()}
        others = [solution.newton.correct(*one) for one in solution.problem.intermediate(solution.point)]
        results, error = self._compared(solution, fine, rounding, *others)
        return StateEstimate(fine, Value(solution.parameter, 0.0), results, error, share)

    def special(self, special: SpecialPoint) -> StateEstimate:
        """Estimate a special point. One secant step finds where its test function vanishes on the finer system.

        The tolerance covers only its parameter, since the other results move with its place along the branch.
        """
        node, span = special.node, _SETTINGS.secant_span
        system, point = node.solution.problem.finer(node.point)
        tangent = node.solution.problem.finer(node.point + span * node.tangent)[1] - point
        scales = np.append(np.maximum(system.linearise(point).sizes, np.abs(tangent[:-1]) / span), 0.0)
        scales[-1] = node.solution.scales[-1]
        normal = tangent / np.maximum(scales, LEAST_SCALE) ** 2

        def shifted(share: float) -> Node[System]:
            return Node.at(node.solution.newton.correct(system, point + share * tangent, normal, scales), normal)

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
        error = (
            _margin(node.solution, fine, special.test) * abs(fine.parameter - node.point[-1])
            + _SETTINGS.rounding * size
        )
        if not error <= _SETTINGS.most_error * size:
            raise Unsolved(f"its place is only known to {error:.1g}")
        place = node.point[-1] if abs(fine.parameter - node.point[-1]) < _SETTINGS.unmoved * size else fine.parameter
        # Rounding in the point's place along the branch, taken as ten times that of a result, moves every result.
        first, second = self._measured(here.solution), self._measured(beside.solution)
        slopes = {name: float(np.nan_to_num(abs(second[name].value - first[name].value))) / span for name in first}
        rounding = {name: 10 * _SETTINGS.rounding * slope for name, slope in slopes.items()}
        results, _ = self._compared(node.solution, fine, rounding)
        return StateEstimate(fine, Value(float(place), size, error), results, error / size)
