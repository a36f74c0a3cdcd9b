"""A task's domains, first particles and first environment, from its parameter values."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.errors import InputError
from parspm.measures import Density, Measure
from parspm.model.equation import Equation, InitialDensity, Species, expressions_in
from parspm.model.expression import ZERO, Expr, evaluate
from parspm.model.python_rate import last_failure
from parspm.model.states import STATE, Interval
from parspm.solver.program import bounds


@dataclass(frozen=True, eq=False)
class Start:
    """The state at t = 0. Each measure is sorted and carries its species' domain.

    `values` has the environment and the domains' bounds, by their symbols.
    """

    measures: tuple[Measure, ...]
    values: dict[str, float]


def domain_slack(domain: tuple[float, float], size: float = 1.0) -> float:
    """How far outside the domain rounding may put a particle that belongs inside, among states of that size."""
    # A far end that stands for infinity must not loosen the near one.
    near, far = sorted(map(abs, domain))
    return 1e-12 * (min(far, size, 1.0) + (near if math.isfinite(near) else 0.0))


@functools.lru_cache(maxsize=64)
def start_parameters(equation: Equation) -> tuple[str, ...]:
    """The parameters that the start depends on."""
    parts = [(s.domain, s.initial) for s in equation.species], [e.initial for e in equation.environment.values()]
    return tuple(sorted(equation.needs(*expressions_in(parts)) & equation.parameters.keys()))


def make_start(
    equation: Equation,
    parameters: Mapping[str, float],
    particles: int,
    edges: Sequence[Floats | None] = (),
) -> Start:
    """A density is cut at the species' `edges`, each cell's mass at its centre of mass. Without them it is cut into
    equal cells, each with its mass at its midpoint.
    """
    cuts = tuple(None if own is None else own.tobytes() for own in edges) or (None,) * len(equation.species)
    return _start(equation, tuple(parameters[name] for name in start_parameters(equation)), particles, cuts)


def initial_support(equation: Equation, index: int, values: Mapping[str, float]) -> tuple[float, float] | None:
    """That of the species' initial density, if it has one."""
    species = equation.species[index]
    if not isinstance(species.initial, InitialDensity) or species.initial.density is ZERO:
        return None
    support = interval_values(species.initial.support, values, f"{species.key}.initial: support")
    return support if math.isfinite(support[1] - support[0]) else None


@functools.lru_cache(maxsize=16)
def _start(equation: Equation, used: tuple[float, ...], particles: int, cuts: tuple[bytes | None, ...]) -> Start:
    values = dict(zip(start_parameters(equation), used, strict=True)) | {"t": 0.0}
    environment = {name: float(evaluate(v.initial, values)) for name, v in equation.environment.items()}
    for name, value in environment.items():
        if not math.isfinite(value):
            reason = last_failure(equation.environment[name].initial) or f"the value is {value}"
            raise InputError(f"{equation.environment[name].key}.initial: {reason}")
    measures, ends = [], dict[str, float]()
    for index, species in enumerate(equation.species):
        domain = _rising(*species.space.bounds(values), f"{species.key}.domain")
        try:
            x, m = _particles(species, domain, values, particles, cuts[index])
        except InputError as error:
            reason = last_failure(*expressions_in(species.initial)) or str(error)
            raise InputError(f"{species.key}.initial: {reason}") from None
        slack = domain_slack(domain, float(np.abs(x).max(initial=0.0)))
        ends |= dict(zip([bound.value for bound in bounds(index)], [*domain, slack], strict=True))
        measures.append(Measure(x[m > 0], m[m > 0], domain, equation.is_atomic(index)).sorted())
    return Start(tuple(measures), environment | ends)


def interval_values(interval: Interval, values: Mapping[str, float], key: str) -> tuple[float, float]:
    low, high = (float(evaluate(end, values)) for end in interval)
    if reason := last_failure(*interval):
        raise InputError(f"{key}: {reason}")
    return _rising(low, high, key)


def _rising(low: float, high: float, key: str) -> tuple[float, float]:
    if not low < high:
        raise InputError(f"{key}: the low end must be below the high end, not [{low:g}, {high:g}]")
    return low, high


def formula_density(formula: Expr, support: tuple[float, float], values: Mapping[str, float]) -> Density:
    return Density(lambda x: STATE.evaluate(formula, values, x), support)


def _particles(
    species: Species, domain: tuple[float, float], values: Mapping[str, float], count: int, edges: bytes | None
) -> tuple[Floats, Floats]:
    initial, slack = species.initial, domain_slack(domain)
    if isinstance(initial, InitialDensity):
        support = interval_values(initial.support, values, "support")
        _check_inside(np.array(support), domain, slack, "the support's end")
        if initial.density is ZERO:
            return np.empty(0), np.empty(0)
        density = formula_density(initial.density, support, values)
        measure = density.particles(count) if edges is None else density.cohorts(np.frombuffer(edges))
        return measure.positions, measure.masses
    x, m = (
        column if isinstance(column, np.ndarray) else np.array([evaluate(item, values) for item in column], float)
        for column in (initial.positions, initial.masses)
    )
    _check_inside(x, domain, slack, "the position")
    if (bad := m[~(np.isfinite(m) & (m >= 0))]).size:
        raise InputError(f"the mass {bad[0]:g} is negative or not finite")
    return np.clip(x, *domain), m


def _check_inside(points: Floats, domain: tuple[float, float], slack: float, what: str) -> None:
    inside = (
        np.isfinite(points) & (points >= domain[0] - slack) & (points <= domain[1] + slack + 1e-12 * abs(domain[1]))
    )
    if not inside.all():
        raise InputError(f"{what} {points[~inside][0]:g} is outside the domain [{domain[0]:g}, {domain[1]:g}]")
