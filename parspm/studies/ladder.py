"""`[ladder]`: solve a task at finer and finer resolutions, each level a row. `store.orders` compares them."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.errors import InputError
from parspm.inputs.section import Section
from parspm.job.axes import LEVEL, Axis
from parspm.job.layout import Layout
from parspm.job.outcome import Outcome
from parspm.job.study import Attempt, Context, Solve, Study
from parspm.measures import METRICS, Measure
from parspm.measures.joint import projections
from parspm.model.equation import Equation
from parspm.model.expression import Expr
from parspm.model.python_rate import last_failure
from parspm.model.scope import Scope, Uses
from parspm.solver.settings import Settings
from parspm.solver.setup.initial import formula_density, interval_values

# The last of so many levels already has half a billion times the steps of the first.
_MOST_LEVELS = 30


@dataclass(frozen=True)
class Comparison:
    """Says how a level's error is measured. `exact` has a density and its support for each species."""

    metric: str
    as_density: bool
    exact: tuple[tuple[Expr, tuple[Expr, Expr]], ...]

    def error(self, measures: Sequence[Measure], values: Mapping[str, float]) -> float:
        """Return the distance to the exact solution, summed over species."""
        try:
            exact = [
                formula_density(f, interval_values(support, values, "support"), values) for f, support in self.exact
            ]
            return distance_between(self.metric, self.as_density, measures, exact)
        except InputError as error:
            reason = last_failure(*(density for density, _ in self.exact)) or error
            raise InputError(f"ladder.exact: {reason}") from None


def _read_ladder(section: Section, equation: Equation, scope: Scope) -> tuple[int, Comparison]:
    """Return the number of levels, and how they are compared."""
    section.allow("levels", "exact", "metric", "density")
    if "exact" in section and equation.axes > 1:
        raise section.error("exact", "this is for one state. With several, each level is compared with the next.")
    exact = []
    for species in equation.species if "exact" in section else ():
        owner, key, support = section, "exact", species.domain
        if species.name:
            owner, key = section.section("exact").allow(*(s.name for s in equation.species)), species.name
        if isinstance(owner.get(key), Mapping):
            owner, key = owner.section(key).allow("density", "support"), "density"
            support = scope.interval(owner, "support", Uses.TIME)
        if any(end.op == "constant" and math.isinf(end.value) for end in support):
            raise owner.error(key, "on an unbounded domain, write {density = ..., support = [low, high]}")
        exact.append((scope.read(owner, key, Uses.X | Uses.TIME), support))
    comparison = Comparison(
        section.choice("metric", list(METRICS), "rho"), section.flag("density", False), tuple(exact)
    )
    return section.integer("levels", most=_MOST_LEVELS), comparison


def distance_between(metric: str, as_density: bool, measures: Sequence[Measure], others: Sequence[Any]) -> float:
    """Sum the distances between the species' measures. With several states, take the farthest projection."""

    def compared(population: Any) -> Any:
        return population.density() if as_density and isinstance(population, Measure) else population

    def distance(first: Measure, second: Any) -> float:
        pairs = zip(projections(first), projections(second), strict=True) if first.others else [(first, second)]
        return max(METRICS[metric](compared(a), compared(b)) for a, b in pairs)

    return sum(distance(a, b) for a, b in zip(measures, others, strict=True))


class Ladder(Study):
    section = "ladder"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        levels, self.comparison = _read_ladder(self.table, context.equation, context.scope)
        self.axes, self.formulas = [Axis(LEVEL, {LEVEL: np.arange(levels)})], self.comparison
        self._has_tolerance = context.sets("tolerance")

    def written(self) -> dict[str, Any]:
        """The ladder is no part of a level's name, unless the level is compared with an exact solution."""
        noted = self.table.noted() if self.comparison.exact else {}
        return {key: value for key, value in noted.items() if key != "ladder.levels"}

    def declare(self, layout: Layout) -> Layout:
        compared = ["order", *(f"{name}_extrapolated" for name in layout.converging)]
        if self.comparison.exact:
            layout = layout.with_reals("error")
        else:
            compared.insert(0, "error")
        settings = {"metric": self.comparison.metric, "density": self.comparison.as_density}
        return dataclasses.replace(layout, ladder=settings | {"results": layout.converging}, compared=compared)

    def adjusted(self, settings: Settings, point: Mapping[str, Any]) -> Settings:
        level = int(point.get(LEVEL, 0))
        if not self._has_tolerance:
            settings = dataclasses.replace(settings, tolerance=0.0)
        if settings.tolerance and level:
            raise InputError("solver.tolerance: a ladder sets its own resolution. Remove one, as with --set ladder=")
        try:
            return settings.refined(2**level)
        except InputError as error:
            raise InputError(f"solver: {error}") from None

    def solve(self, attempt: Attempt, inner: Solve) -> Outcome:
        outcome = inner(attempt)
        if not self.comparison.exact:
            return outcome
        known = {**attempt.parameters, "t": outcome.values["t"]}
        return outcome.adding({"error": self.comparison.error(outcome.measures(), known)})


STUDY = Ladder
