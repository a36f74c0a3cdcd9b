"""The `[ladder]`: each level's error, the observed orders, and extrapolated results."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.errors import InputError
from parspm.measures import METRICS, Measure
from parspm.model.equation import Equation
from parspm.model.expression import Expr
from parspm.model.scope import Scope, Uses
from parspm.model.section import Section
from parspm.solver.initial import formula_density, interval_values
from parspm.study.extrapolation import extrapolate_ladder
from parspm.study.outcome import DONE, Layout, Outcome


@dataclass(frozen=True)
class Comparison:
    """How a level's error is measured. `exact` has a density and its support for each species."""

    metric: str
    as_density: bool
    exact: tuple[tuple[Expr, tuple[Expr, Expr]], ...]

    def error(self, measures: Sequence[Measure], values: Mapping[str, float]) -> float:
        """The distance to the exact solution, summed over species."""
        try:
            exact = [
                formula_density(f, interval_values(support, values, "support"), values) for f, support in self.exact
            ]
            return _distance(self.metric, self.as_density, measures, exact)
        except InputError as error:
            raise InputError(f"ladder.exact: {error}") from None


def read_ladder(section: Section, equation: Equation, scope: Scope) -> tuple[int, Comparison]:
    """The number of levels, and how they are compared."""
    section.allow("levels", "exact", "metric", "density")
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
    return section.integer("levels", most=30), comparison


def _distance(metric: str, as_density: bool, measures: Sequence[Measure], others: Sequence[Any]) -> float:
    def seen(population: Any) -> Any:
        return population.density() if as_density and isinstance(population, Measure) else population

    return sum(METRICS[metric](seen(a), seen(b)) for a, b in zip(measures, others, strict=True))


def related_columns(layout: Layout) -> list[str]:
    """The columns that come from comparing the levels of one ladder."""
    return ["error", "order", *(f"{name}_extrapolated" for name in layout.ladder["results"])] if layout.ladder else []


def relate(layout: Layout, levels: Sequence[Outcome]) -> Floats:
    """One row of `related_columns` for each level."""
    assert layout.ladder
    ladder, names = layout.ladder, list(layout.scalars)
    scalars = np.array([o.scalars if o.status == DONE else np.full(len(names), np.nan) for o in levels])
    errors = scalars[:, names.index("error")] if "error" in names else np.full(len(levels), np.nan)
    for k in range(0 if "error" in names else len(levels) - 1):
        if levels[k].status == levels[k + 1].status == DONE:
            errors[k] = _distance(ladder["metric"], ladder["density"], levels[k].measures(), levels[k + 1].measures())
    with np.errstate(all="ignore"):
        orders = np.append(np.nan, np.log2(errors[:-1] / errors[1:]))
    orders[~np.isfinite(orders)] = np.nan
    limits = [extrapolate_ladder(scalars[:, names.index(name)]) for name in ladder["results"]]
    return np.column_stack([errors, orders, *limits])
