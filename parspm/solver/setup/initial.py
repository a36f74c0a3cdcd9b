"""Compute a task's domains, first particles and first environment from its parameter values."""

import functools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.errors import InputError
from parspm.measures import Density, Measure
from parspm.measures.rounding import SLACK
from parspm.measures.tensor import tensor_cohorts
from parspm.model.equation import Equation
from parspm.model.expression import ZERO, Expr, evaluate
from parspm.model.python_rate import last_failure
from parspm.model.states import STATE, Interval
from parspm.model.terms import InitialDensity, InitialParticles, Species, expressions_in
from parspm.solver.program import bounds
from parspm.solver.setup.first_cells import over_domain, section_through_maximum

Domain = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Start:
    """A start is the state at t = 0. Each measure is sorted and carries its species' domain.

    `values` has the environment and the domains' bounds, by their symbols. `particles` has each species' states and
    masses as the solver holds them. For one on a grid, that includes its empty cells, and `grids` has their edges by
    axis.
    """

    measures: tuple[Measure, ...]
    particles: tuple[tuple[Floats, ...], ...]
    grids: Mapping[int, Mapping[int, Floats]]
    values: dict[str, float]


def domain_slack(domain: tuple[float, float], size: float = 1.0) -> float:
    """Return how far outside the domain rounding may put a particle, among states of that size."""
    # A far end that stands for infinity must not loosen the near one.
    near, far = sorted(map(abs, domain))
    return SLACK * (min(far, size, 1.0) + (near if math.isfinite(near) else 0.0))


@functools.lru_cache(maxsize=64)
def start_parameters(equation: Equation) -> tuple[str, ...]:
    """Name the parameters that the start depends on."""
    starts = [([one.domain for one in s.states], s.initial) for s in equation.species]
    formulas = [*expressions_in(starts), *(variable.initial for variable in equation.environment.values())]
    return tuple(sorted(equation.needs(*formulas) & equation.parameters.keys()))


def make_start(
    equation: Equation, parameters: Mapping[str, float], particles: int, edges: Sequence[Floats | None] = ()
) -> Start:
    """Make the start, or take it from the cache.

    A density is cut at `edges`, with a particle at each cell's centre of mass. Without them, it is cut into equal
    cells, with a particle at each midpoint.
    """
    cuts = tuple([None if own is None else own.tobytes() for own in edges])
    return _start(equation, tuple([parameters[name] for name in start_parameters(equation)]), particles, cuts)


def density_lines(equation: Equation, values: Mapping[str, float]) -> Iterator[tuple[int, int, Expr, Domain]]:
    """Yield each species and axis with an initial density, with a formula in x for its shape, and its support."""
    for index, species in enumerate(equation.species):
        if isinstance(initial := species.initial, InitialDensity) and initial.density is not ZERO:
            try:
                region = region_of(initial, values)
            except InputError as error:
                raise InputError(f"{species.key}.initial: {error}") from None
            for axis in initial.spans if np.isfinite(region).all() else ():
                yield index, axis, section_through_maximum(initial.density, region, values, axis), region[axis]


@functools.lru_cache(maxsize=16)
def _start(equation: Equation, used: tuple[float, ...], particles: int, cuts: tuple[bytes | None, ...]) -> Start:
    values = dict(zip(start_parameters(equation), used, strict=True)) | {"t": 0.0}
    cuts = cuts or (None,) * (len(equation.species) * equation.axes)
    environment = {name: float(evaluate(v.initial, values)) for name, v in equation.environment.items()}
    for name, value in environment.items():
        if not math.isfinite(value):
            reason = last_failure(equation.environment[name].initial) or f"the value is {value}"
            raise InputError(f"{equation.environment[name].key}.initial: {reason}")
    measures, rows, grids, ends = [], [], {}, dict[str, float]()
    for index, species in enumerate(equation.species):
        domains = [_rising(*state.bounds(values), f"{state.path}.domain") for state in species.states]
        edges = [None if cut is None else np.frombuffer(cut) for cut in cuts[index * equation.axes :][: equation.axes]]
        try:
            if isinstance(species.initial, InitialParticles):
                own = _given_particles(species.initial, domains, values)
            elif equation.has_grid(index):
                own, grids[index] = _grid_particles(species, species.initial, domains, values, particles, edges)
            else:
                own = _density_particles(species.initial, domains, values, particles, edges)
        except InputError as error:
            reason = last_failure(*expressions_in(species.initial)) or str(error)
            raise InputError(f"{species.key}.initial: {reason}") from None
        for axis, domain in enumerate(domains):
            slack = domain_slack(domain, float(np.abs(own[axis]).max(initial=0.0)))
            ends |= dict(zip([bound.value for bound in bounds(index, axis)], [*domain, slack], strict=True))
        order = own[0].argsort(kind="stable")
        x, *others, m = present = tuple(column[order[own[-1][order] > 0]] for column in own)
        further = tuple(zip(others, domains[1:], strict=True))
        measures.append(Measure.trusted(x, m, domains[0], equation.is_atomic(index), None, further))
        rows.append(own if index in grids else present)
    return Start(tuple(measures), tuple(rows), grids, environment | ends)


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


def _given_particles(
    initial: InitialParticles, domains: Sequence[Domain], values: Mapping[str, float]
) -> tuple[Floats, ...]:
    *states, m = (
        column if isinstance(column, np.ndarray) else np.array([evaluate(item, values) for item in column], float)
        for column in (*initial.columns, initial.masses)
    )
    for x, domain in zip(states, domains, strict=True):
        _check_inside(x, domain, "the position")
    if (bad := m[~(np.isfinite(m) & (m >= 0))]).size:
        raise InputError(f"the mass {bad[0]:g} is negative or not finite")
    return *(np.clip(x, *domain) for x, domain in zip(states, domains, strict=True)), m


def region_of(initial: InitialDensity, values: Mapping[str, float]) -> list[Domain]:
    """Return the ends of the density's support along each axis. They are equal where it has a single value."""
    return [
        interval_values(part, values, "support") if isinstance(part, tuple) else (float(evaluate(part, values)),) * 2
        for part in initial.place
    ]


def _density_particles(
    initial: InitialDensity,
    domains: Sequence[Domain],
    values: Mapping[str, float],
    count: int,
    edges: Sequence[Floats | None],
) -> tuple[Floats, ...]:
    region = region_of(initial, values)
    for support, domain in zip(region, domains, strict=True):
        _check_inside(np.array(support), domain, "the support's end")
    if initial.density is ZERO:
        return (np.empty(0),) * (len(domains) + 1)
    along = {
        axis: np.linspace(*region[axis], count + 1) if (own := edges[axis]) is None else own for axis in initial.spans
    }
    points = tuple(low for low, _ in region)

    def density(*states: Floats) -> Floats:
        return np.asarray(STATE.evaluate(initial.density, values, _placed(points, along, states)))

    if len(along) > 1:
        *centres, masses = tensor_cohorts(density, list(along.values()))
    else:
        ((axis, own),) = along.items()
        line = Density(density, region[axis])
        measure = line.particles(count) if edges[axis] is None else line.cohorts(own)
        centres, masses = [measure.positions], measure.masses
    return *(np.broadcast_to(x, masses.shape) for x in _placed(points, along, centres)), masses


def _placed(points: Sequence[float], axes: Iterable[int], states: Sequence[Floats]) -> tuple[Any, ...]:
    given = dict(zip(axes, states, strict=True))
    return tuple(given.get(axis, point) for axis, point in enumerate(points))


def _grid_particles(
    species: Species,
    initial: InitialDensity,
    domains: Sequence[Domain],
    values: Mapping[str, float],
    count: int,
    edges: Sequence[Floats | None],
) -> tuple[tuple[Floats, ...], dict[int, Floats]]:
    """Return a particle at the middle of each finite volume, the last axis changing fastest, and the edges."""
    region, along, inside = region_of(initial, values), {}, {}
    for axis in initial.spans:
        own = np.linspace(*region[axis], count + 1) if (given := edges[axis]) is None else given
        along[axis] = own if species.states[axis].diffusion is ZERO else over_domain(own, domains[axis], count)
        first, last = (int(np.abs(along[axis] - end).argmin()) for end in region[axis])
        inside[axis] = slice(first, last)
    within = [along[k][inside[k].start : inside[k].stop + 1] if k in along else None for k in range(len(domains))]
    masses = np.zeros([len(own) - 1 for own in along.values()])
    if len(filled := _density_particles(initial, domains, values, count, within)[-1]):
        masses[tuple(inside.values())] = filled.reshape([part.stop - part.start for part in inside.values()])
    centres = np.meshgrid(*((own[1:] + own[:-1]) / 2 for own in along.values()), indexing="ij")
    states = _placed([low for low, _ in region], along, [x.ravel() for x in centres])
    return (*(np.broadcast_to(x, masses.size) for x in states), masses.ravel()), along


def _check_inside(points: Floats, domain: Domain, what: str) -> None:
    slack = domain_slack(domain)
    low, high = domain[0] - slack, domain[1] + slack + SLACK * abs(domain[1])
    inside = np.isfinite(points) & (points >= low) & (points <= high)
    if not inside.all():
        raise InputError(f"{what} {points[~inside][0]:g} is outside the domain [{domain[0]:g}, {domain[1]:g}]")
