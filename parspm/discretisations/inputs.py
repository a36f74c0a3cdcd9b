"""The numbers that a model's compiled formulas take: unknown scalars first, and then the parameters."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.model.derivatives import derivative
from parspm.model.equation import Equation
from parspm.model.expression import ZERO, Expr, evaluate
from parspm.model.states import STATE
from parspm.model.terms import InitialDensity, Species
from parspm.numerics.failure import Unsolved
from parspm.numerics.panels import gauss_rule

# The samples of an initial density along one axis, and along each of several.
_LINE_SAMPLES, _BOX_SAMPLES = 64, 8


@dataclass(frozen=True, eq=False)
class Inputs:
    """The names of a model's inputs. `unknown` are the environment and then the integrals.

    Derivatives are taken by those, and by the parameter that is `followed`.
    """

    unknown: Sequence[str]
    parameters: Sequence[str]
    followed: str | None

    @classmethod
    def of(cls, equation: Equation, followed: str | None, more: Sequence[str] = ()) -> "Inputs":
        integrals = [name for name, observable in equation.observables.items() if not observable.is_field]
        return cls([*equation.environment, *integrals, *more], sorted(equation.parameters), followed)

    @functools.cached_property
    def names(self) -> list[str]:
        return [*self.unknown, *self.parameters]

    def slopes(self, expr: Expr) -> list[Expr]:
        """Differentiate a formula by each unknown, and last by the followed parameter."""
        by_parameter = derivative(expr, self.followed) if self.followed else ZERO
        return [*(derivative(expr, name) for name in self.unknown), by_parameter]

    def values(self, point: Floats, parameters: Mapping[str, float]) -> Floats:
        """Return the inputs at a point, in the order of `names`."""
        known = [point[-1] if name == self.followed else parameters[name] for name in self.parameters]
        return np.array(point[: len(self.unknown)].tolist() + known, float)

    def named(self, point: Floats, parameters: Mapping[str, float]) -> dict[str, float]:
        return dict(zip(self.names, self.values(point, parameters).tolist(), strict=True))

    def at(self, value: float, parameters: Mapping[str, float]) -> dict[str, float]:
        """Return the parameters, with the followed one at this value."""
        return {**parameters, self.followed: value} if self.followed else dict(parameters)


def domains_of(species: Species, values: Mapping[str, float]) -> list[tuple[float, float]]:
    found = [state.bounds(values) for state in species.states]
    for state, (low, high) in zip(species.states, found, strict=True):
        if not low < high:
            raise Unsolved(f"{state.path}.domain is [{low:g}, {high:g}], which is empty")
    return found


def domain_of(species: Species, values: Mapping[str, float]) -> tuple[float, float]:
    """Return the domain of a species that has one state."""
    return domains_of(species, values)[0]


def initial_samples(equation: Equation, values: Mapping[str, float]) -> list[tuple[Floats, Floats]]:
    """Sample each species' initial data roughly, for its magnitudes. One that starts empty gets the largest mass.

    Returns the positions, in a row for each axis, and the masses.
    """
    samples = [initial_sample(species, values) for species in equation.species]
    usual = max((float(masses.sum()) for _, masses in samples), default=0.0) or 1.0
    for index, species in enumerate(equation.species):
        if not samples[index][1].sum() > 0:
            rule, rows = gauss_rule(_BOX_SAMPLES), []
            for low, high in domains_of(species, values):
                low = low if np.isfinite(low) else min(high - 1, 0.0)
                rows.append(low + (high - low if np.isfinite(high) else 1.0) * rule.nodes)
            samples[index] = np.array(rows), usual * rule.weights
    return samples


def initial_sample(species: Species, values: Mapping[str, float]) -> tuple[Floats, Floats]:
    """Return the initial particles, or a density's masses at the nodes of a Gauss rule."""
    initial, known = species.initial, {**values, "t": 0.0}
    if isinstance(initial, InitialDensity):
        rule, lines, m = gauss_rule(_LINE_SAMPLES if len(initial.spans) == 1 else _BOX_SAMPLES), [], np.ones(1)
        for part in initial.place:
            if isinstance(part, Expr):
                lines.append(np.array([evaluate(part, known)], float))
            else:
                low, high = (evaluate(end, known) for end in part)
                lines.append(low + (high - low) * rule.nodes)
                m = np.outer(m, (high - low) * rule.weights).ravel()
        x = np.array([grid.ravel() for grid in np.meshgrid(*lines, indexing="ij")])
        return x, np.abs(np.nan_to_num(m * STATE.evaluate(initial.density, known, tuple(x))))
    *rows, m = (
        column if isinstance(column, np.ndarray) else np.array([evaluate(item, known) for item in column], float)
        for column in (*initial.columns, initial.masses)
    )
    return np.array(rows), m


def initial_scalars(equation: Equation, values: Mapping[str, float], factor: float) -> dict[str, float]:
    """Return the initial environment, and the integrals over `factor` times the initial data. Fields count as 0."""
    found = {name: float(evaluate(variable.initial, values)) for name, variable in equation.environment.items()}
    samples = initial_samples(equation, values)
    for name, observable in equation.observables.items():
        found[name] = 0.0
        if not observable.is_field:
            x, m = samples[observable.species]
            weights = STATE.evaluate(observable.formula, {**values, **found, "t": 0.0}, tuple(x))
            found[name] = float(np.nan_to_num(factor * m * weights).sum())
    return found
