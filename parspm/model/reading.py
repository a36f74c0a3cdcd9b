"""Read a job's `[parameters]` and `[model]` into an equation."""

import math
from collections.abc import Mapping

import numpy as np

from parspm.arrays import Floats
from parspm.errors import excerpt
from parspm.inputs.section import Section, is_list, is_number
from parspm.inputs.text import canonical
from parspm.model import formula
from parspm.model.census import CENSUS_KEYS, read_census
from parspm.model.clock import T_START
from parspm.model.equation import (
    Birth,
    Environment,
    Equation,
    Immigration,
    InitialDensity,
    InitialParticles,
    Observable,
    Species,
)
from parspm.model.expression import ZERO, Expr, T, named, total
from parspm.model.scope import Scope, Uses, dependency_order
from parspm.model.states import Interval, StateSpace, X
from parspm.model.tabulated import read_tabulated

MOST_KERNEL_POINTS = 10_000

_OBSERVABLES = {"integrals": Uses.RATE, "interactions": Uses.PAIR, "larger": Uses.LOCAL, "smaller": Uses.LOCAL}
_SPECIES_KEYS = ("domain", "growth", "mortality", "initial", "births", "immigration")


def read_equation(job: Section, has_start: bool = False) -> tuple[Equation, Scope]:
    """The model, and the scope in which the job's other formulas are read. `has_start` allows for T_START."""
    job.get("model")
    model = job.section("model").allow(*_SPECIES_KEYS, *_OBSERVABLES, "define", "environment", "tables", "species")
    populations = _populations(model)
    scope = Scope()
    if has_start:
        scope.bind("t", scope.new_symbol(T_START, Uses.PARAMETERS) + T)
    parameters, variables, tables = job.section("parameters"), model.section("environment"), model.section("tables")
    for section, kind in ((parameters, Uses.PARAMETERS), (variables, Uses.TOTALS)):
        for name in section:
            scope.declare(section, name)
            scope.bind(name, scope.new_symbol(name, kind))
    for name in tables:
        scope.declare(tables, name)
        scope.tables[canonical(name)] = read_tabulated(name, tables.section(name))
    observables, integrals = _read_definitions(model, populations, scope)
    environment = {name: _read_environment(variables.section(name), scope) for name in variables}
    species = tuple(_read_species(name, list(populations), section, scope) for name, section in populations.items())
    values = {name: parameters.number(name) for name in parameters} | ({T_START: 0.0} if has_start else {})
    return Equation(values, species, observables, environment, integrals), scope


def _populations(model: Section) -> dict[str, Section]:
    if "species" not in model:
        return {"": model}
    for key in _SPECIES_KEYS:
        if key in model:
            raise model.error(key, "with [model.species], this key belongs inside each species")
    listed = model.section("species")
    if not listed.table:
        raise model.error("species", "name at least one species, as in [model.species.prey]")
    for name in listed:
        if not formula.is_name(name):
            raise listed.error(name, "a species' name has letters, digits and '_', and starts with no digit")
    model.note("species", list(listed))  # their order is that of the stored parts
    return {name: listed.section(name).allow(*_SPECIES_KEYS, *_OBSERVABLES) for name in listed}


def _read_definitions(
    model: Section, populations: Mapping[str, Section], scope: Scope
) -> tuple[dict[str, Observable], dict[str, Expr]]:
    """Bind `define` and the observables. One written under `[model]` sums over all species."""
    owners = [(model, list(range(len(populations))))]
    owners += [(section, [i]) for i, section in enumerate(populations.values()) if section is not model]
    entries: dict[str, tuple[Section, str, list[int]]] = {}
    for owner, sources in owners:
        for kind in ("define", *_OBSERVABLES):
            section = owner.section(kind)
            for name in section:
                scope.declare(section, name)
                entries[name] = section, kind, sources
    observables: dict[str, Observable] = {}
    for name in dependency_order({name: entry[0] for name, entry in entries.items()}):
        section, kind, sources = entries[name]
        if kind == "define":
            scope.bind(name, named(name, scope.read(section, name, Uses.ANY)))
            continue
        expr = scope.read(section, name, _OBSERVABLES[kind])
        parts = {name if len(sources) == 1 else f"{name}@{i}": i for i in sources}
        observables |= {part: Observable(section.name(name), kind, i, expr) for part, i in parts.items()}
        uses = Uses.TOTALS if kind == "integrals" else Uses.FIELDS
        scope.bind(name, total(scope.new_symbol(part, uses) for part in parts))
    reported = [name for name, (_, kind, _) in entries.items() if kind == "integrals"]
    return observables, {name: scope.resolve(canonical(name)) for name in reported}


def _read_environment(section: Section, scope: Scope) -> Environment:
    section.allow("rate", "initial")
    rate, initial = scope.read(section, "rate", Uses.SCALAR), scope.read(section, "initial", Uses.PARAMETERS)
    return Environment(section.path, rate, initial)


def _read_species(name: str, names: list[str], section: Section, scope: Scope) -> Species:
    domain = scope.interval(section, "domain", Uses.PARAMETERS)
    growth, mortality = (named(key, scope.read(section, key, Uses.RATE, 0)) for key in ("growth", "mortality"))
    births = []
    for entry in section.sections("births"):
        birth = _read_birth(entry, names, name, domain, scope)
        if birth.at is X and names[birth.into] == name:
            mortality = named("mortality", mortality - birth.rate)  # exact copies add to the parent's mass
        elif birth.rate is not ZERO:
            births.append(birth)
    arrivals = tuple(_read_immigration(entry, domain, scope) for entry in section.sections("immigration"))
    initial = _read_initial(section, domain, scope)
    return Species(section.path, name, StateSpace(domain), growth, mortality, initial, tuple(births), arrivals)


def _bounded_support(section: Section, domain: Interval, scope: Scope, uses: Uses) -> Interval:
    support = scope.interval(section, "support", uses) if "support" in section else domain
    if any(end.op == "constant" and math.isinf(end.value) for end in support):
        raise section.error("support", "a density needs a bounded support = [low, high]")
    return support


def _read_birth(section: Section, names: list[str], parent: str, domain: Interval, scope: Scope) -> Birth:
    section.allow("rate", "at", "kernel", "support", "points", *(["into"] if parent else []))
    rate = named("birth_rate", scope.read(section, "rate", Uses.RATE))
    into = names.index(section.choice("into", names, parent))
    if ("at" in section) == ("kernel" in section):
        raise section.error("", "give either 'at', the offspring's state, or 'kernel', its distribution")
    if "at" in section:
        section.allow("rate", "at", "into")
        return Birth(section.path, rate, into, at=named("offspring", scope.read(section, "at", Uses.LOCAL)))
    if names[into] != parent:
        section.get("support")
    kernel, points = scope.read(section, "kernel", Uses.PAIR), section.integer("points", 0, most=MOST_KERNEL_POINTS)
    support = _bounded_support(section, domain, scope, Uses.LOCAL)
    return Birth(section.path, rate, into, kernel=named("kernel", kernel), support=support, points=points)


def _read_immigration(section: Section, domain: Interval, scope: Scope) -> Immigration:
    section.allow("rate", "at", "density", "support")
    if "density" in section:
        section.allow("density", "support")
        support = _bounded_support(section, domain, scope, Uses.SCALAR)
        return Immigration(section.path, scope.read(section, "density", Uses.LOCAL), support=support)
    section.allow("rate", "at")
    return Immigration(section.path, scope.read(section, "rate", Uses.SCALAR), scope.read(section, "at", Uses.SCALAR))


def _read_initial(species: Section, domain: Interval, scope: Scope) -> InitialDensity | InitialParticles:
    given = species.get("initial")
    if is_list(given):
        raise species.error("initial", f"expected a density or {{positions, masses}}, not {excerpt(given)}")
    if not isinstance(given, Mapping):
        density = scope.read(species, "initial", Uses.X | Uses.TIME)
        if density is ZERO:
            return InitialParticles(np.empty(0), np.empty(0))
        if any(end.op == "constant" and math.isinf(end.value) for end in domain):
            raise species.error("initial", "on an unbounded domain, write {density = ..., support = [low, high]}")
        return InitialDensity(density, domain)
    section = species.section("initial").allow("density", "support", "positions", "masses", *CENSUS_KEYS)
    if "file" in section:
        return read_census(section, domain)
    if "density" in section:
        density = scope.read(section.allow("density", "support"), "density", Uses.X | Uses.TIME)
        return InitialDensity(density, _bounded_support(section, domain, scope, Uses.PARAMETERS))
    section.allow("positions", "masses")
    positions, masses = (_read_column(section, key, scope) for key in ("positions", "masses"))
    if len(positions) != len(masses):
        raise section.error("", f"there are {len(positions)} positions but {len(masses)} masses")
    return InitialParticles(positions, masses)


def _read_column(section: Section, key: str, scope: Scope) -> Floats | tuple[Expr, ...]:
    if is_list(section.get(key)) and not len(section.get(key)):
        return np.empty(0)
    items = section.items(key)
    if all(map(is_number, items)):
        return section.numbers(key)
    return scope.read_list(section, key, Uses.PARAMETERS)
