"""Read a species' `initial`, which is a density, a list of particles or a census (a file of counts)."""

from collections.abc import Mapping, Sequence

import numpy as np

from parspm.errors import excerpt
from parspm.inputs.section import Section, is_list, is_number
from parspm.model.census import CENSUS_KEYS, read_census
from parspm.model.expression import ZERO, Expr
from parspm.model.reading_states import by_state, read_region
from parspm.model.scope import Scope, Uses
from parspm.model.states import StateSpace, is_unbounded
from parspm.model.terms import Column, InitialDensity, InitialParticles


def read_initial(species: Section, space: StateSpace, scope: Scope) -> InitialDensity | InitialParticles:
    given = species.get("initial")
    if is_list(given):
        raise species.error("initial", f"expected a density or {{positions, masses}}, not {excerpt(given)}")
    if not isinstance(given, Mapping):
        density = scope.read(species, "initial", Uses.X | Uses.TIME)
        if density is ZERO:
            return _particles(space, {}, np.empty(0))
        if any(state.name and is_unbounded(state.domain) for state in space.states):
            raise species.error("initial", "on an unbounded domain, write {density = ..., support = [low, high]}")
        return InitialDensity(density, tuple(state.domain if state.name else ZERO for state in space.states))
    section = species.section("initial").allow("density", "support", "positions", "masses", *CENSUS_KEYS)
    if "file" in section:
        return read_census(section, space)
    if "density" in section:
        density = scope.read(section.allow("density", "support"), "density", Uses.X | Uses.TIME)
        return InitialDensity(density, read_region(section, space, scope, Uses.PARAMETERS))
    section.allow("positions", "masses")
    positions, masses = _read_positions(section, space, scope), _read_column(section, "masses", scope)
    for column in positions.values():
        if len(column) != len(masses):
            raise section.error("", f"there are {len(column)} positions but {len(masses)} masses")
    return _particles(space, positions, masses)


def _particles(space: StateSpace, positions: Mapping[int, Column], masses: Column) -> InitialParticles:
    first, *others = (positions.get(axis, np.zeros(len(masses))) for axis in range(len(space.states)))
    return InitialParticles(first, masses, tuple(others))


def _read_positions(section: Section, space: StateSpace, scope: Scope) -> dict[int, Column]:
    """Read positions by axis from a list of numbers, a list of tables by state, or a table of lists."""
    given = section.get("positions")
    if is_list(given) and (len(space.axes) > 1 or any(isinstance(item, Mapping) for item in given)):
        return _read_rows(section.sections("positions"), space, scope)
    columns = by_state(section, "positions", space)
    for name, axis in space.axes.items():
        if axis not in columns:
            raise section.error("positions", f"give a list for {name} too")
    return {axis: _read_column(table, key, scope) for axis, (table, key) in columns.items()}


def _read_rows(rows: Sequence[Section], space: StateSpace, scope: Scope) -> dict[int, Column]:
    columns: dict[int, list[Expr]] = {axis: [] for axis in space.axes.values()}
    for row in rows:
        row.allow(*space.axes)
        for name, axis in space.axes.items():
            columns[axis].append(scope.read(row, name, Uses.PARAMETERS))
    return {axis: tuple(column) for axis, column in columns.items()}


def _read_column(section: Section, key: str, scope: Scope) -> Column:
    if is_list(section.get(key)) and not len(section.get(key)):
        return np.empty(0)
    items = section.items(key)
    if all(map(is_number, items)):
        return section.numbers(key)
    return scope.read_list(section, key, Uses.PARAMETERS)
