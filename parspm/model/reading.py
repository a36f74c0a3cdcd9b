"""Read a job's `[parameters]` and `[model]` into an equation, whose records are defined in `terms`."""

from collections.abc import Mapping, Sequence

from parspm.errors import InputError
from parspm.inputs.section import Section
from parspm.inputs.text import canonical
from parspm.model import formula
from parspm.model.clock import T_START
from parspm.model.equation import Equation
from parspm.model.expression import Expr, T, named, symbol, total
from parspm.model.reading_events import EventReader, flux_name, read_pulse
from parspm.model.reading_initial import read_initial
from parspm.model.reading_states import declare_states, read_point, read_region, read_space, state_tables
from parspm.model.scope import Scope, Uses, dependency_order
from parspm.model.states import MOST_SPREAD_STATES, StateSpace
from parspm.model.tabulated import read_tabulated
from parspm.model.terms import Environment, Immigration, InitialDensity, Observable, Species

_OBSERVABLE_USES = {"integrals": Uses.RATE, "interactions": Uses.ANY, "larger": Uses.RATE, "smaller": Uses.RATE}
_SPECIES_KEYS = ("domain", "growth", "mortality", "initial", "births", "immigration", "outflow")
# Under [model], these belong to every species.
_SHARED_KEYS = ("states", "diffusion", "transfers", "pulses", *_OBSERVABLE_USES)
_MOST_SWITCHED = 32  # so many species, linked by transfers, fit the scratch memory of `solver.kernels.switching`

#: A flux is the reported total of the births and transfers of one `name`. Each has its table, species and rate here.
_Fluxes = dict[str, list[tuple[Section, int, Expr]]]


def read_equation(job: Section, has_start: bool = False) -> tuple[Equation, Scope]:
    """Return the model, and the scope for the job's other formulas. `has_start` adds the parameter T_START."""
    job.get("model")  # raises if it is missing
    model = job.section("model").allow(*_SPECIES_KEYS, *_SHARED_KEYS, "define", "environment", "tables", "species")
    populations, scope = _populations(model), Scope()
    declare_states(model, list(populations.values()), scope)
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
    spaces = {name: read_space(model, section, scope) for name, section in populations.items()}
    everyone, fluxes = [EventReader(name, spaces, scope) for name in spaces], _Fluxes()
    species = tuple(_read_species(parents, populations[parents.name], model, fluxes) for parents in everyone)
    for name, channels in fluxes.items():
        scope.declare(channels[0][0], name)
        parts = {
            f"{name}@{k}": Observable(s.name("rate"), "integrals", i, rate) for k, (s, i, rate) in enumerate(channels)
        }
        observables, integrals = observables | parts, integrals | {name: total(map(symbol, parts))}
    owners = [(model, everyone), *((populations[one.name], [one]) for one in everyone if one.name)]
    pulses = [read_pulse(s, kin, list(variables), scope) for owner, kin in owners for s in owner.sections("pulses")]
    values = {name: parameters.number(name) for name in parameters} | ({T_START: 0.0} if has_start else {})
    equation = Equation(values, species, observables, environment, integrals, tuple(pulses))
    for name in equation.edge_fluxes:
        scope.declare(model, name)
    _check_size(equation)
    return equation, scope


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
    return {name: listed.section(name).allow(*_SPECIES_KEYS, *_SHARED_KEYS) for name in listed}


def _read_definitions(
    model: Section, populations: Mapping[str, Section], scope: Scope
) -> tuple[dict[str, Observable], dict[str, Expr]]:
    """Bind `define` and the observables, and return those and the integrals. One under `[model]` sums all species."""
    owners = [(model, list(range(len(populations))))]
    owners += [(section, [i]) for i, section in enumerate(populations.values()) if section is not model]
    states = [list(state_tables(model, section)) for section in populations.values()]
    entries: dict[str, tuple[Section, str, list[int]]] = {}
    for owner, sources in owners:
        for kind in ("define", *_OBSERVABLE_USES):
            section = owner.section(kind)
            for name in section:
                scope.declare(section, name)
                entries[name] = section, kind, sources
    observables: dict[str, Observable] = {}
    formulas = {name: _formula_at(section, name, kind) for name, (section, kind, _) in entries.items()}
    for name in dependency_order(formulas, scope):
        section, kind, sources = entries[name]
        if kind == "define":
            scope.bind(name, named(name, scope.read_as_written(section, name, Uses.ANY)))
            continue
        common = [state for state in states[sources[0]] if all(state in states[i] for i in sources)]
        with scope.among(scope.axes if kind == "interactions" else common, common):
            expr = scope.read_as_written(*formulas[name], _OBSERVABLE_USES[kind])
        by = _ordering_state(section, name, common) if kind in ("larger", "smaller") else None
        needed = {by} if by else scope.own_states(expr) if kind == "interactions" else set()
        parts = {name if len(sources) == 1 else f"{name}@{i}": i for i in sources}
        expr, axis = scope.on_axes(expr), scope.axes[by] if by else 0
        observables |= {part: Observable(section.name(name), kind, i, expr, axis) for part, i in parts.items()}
        if kind == "integrals":
            scope.bind(name, total(scope.new_symbol(part, Uses.TOTALS) for part in parts))
        else:
            scope.bind(name, total(scope.new_field(part, needed) for part in parts))
    reported = [name for name, (_, kind, _) in entries.items() if kind == "integrals"]
    return observables, {name: scope.resolve(canonical(name)) for name in reported}


def _formula_at(section: Section, name: str, kind: str) -> tuple[Section, str]:
    if kind in ("larger", "smaller") and isinstance(section.get(name), Mapping):
        return section.section(name).allow("weight", "by"), "weight"
    return section, name


def _ordering_state(section: Section, name: str, states: Sequence[str]) -> str:
    if isinstance(section.get(name), Mapping):
        return str(section.section(name).choice("by", states))
    if len(states) != 1:
        raise section.error(name, 'name the state that orders individuals, as in { weight = "1", by = "size" }')
    return states[0]


def _read_environment(section: Section, scope: Scope) -> Environment:
    section.allow("rate", "initial")
    rate, initial = scope.read(section, "rate", Uses.SCALAR), scope.read(section, "initial", Uses.PARAMETERS)
    return Environment(section.path, rate, initial)


def _read_species(parents: EventReader, section: Section, model: Section, fluxes: _Fluxes) -> Species:
    scope, space = parents.scope, parents.space
    death_rate = named("mortality", parents.read(section, "mortality", Uses.RATE, 0))
    entries = [*(model.sections("transfers") if parents.name else ()), *section.sections("transfers")]
    for entry in entries:
        if "rate" not in entry and "when" not in entry:
            raise entry.error("", "give either 'rate', or 'when' with a test of the state")
    breeding, at_a_rate = section.sections("births"), [entry for entry in entries if "when" not in entry]
    births, transfers = tuple(map(parents.birth, breeding)), tuple(map(parents.transfer, at_a_rate))
    for entry, rate in zip([*breeding, *at_a_rate], [term.rate for term in births + transfers], strict=True):
        if name := flux_name(entry, "name"):
            fluxes.setdefault(name, []).append((entry, parents.index, rate))
    thresholds = tuple(parents.threshold(entry) for entry in entries if "when" in entry)
    with scope.among(space.axes):
        arrivals = tuple(_read_immigration(entry, space, scope) for entry in section.sections("immigration"))
        initial = read_initial(section, space, scope)
    terms = death_rate, births, transfers, thresholds, arrivals
    return Species(section.path, parents.name, parents.index, space, *terms, initial, flux_name(section, "outflow"))


def _read_immigration(section: Section, space: StateSpace, scope: Scope) -> Immigration:
    section.allow("rate", "at", "density", "support")
    if "density" in section:
        region = read_region(section.allow("density", "support"), space, scope, Uses.SCALAR)
        return Immigration(section.path, scope.read(section, "density", Uses.LOCAL), region)
    rate = scope.read(section.allow("rate", "at"), "rate", Uses.SCALAR)
    section.get("at")  # raises if it is missing
    return Immigration(section.path, rate, read_point(section, space, None, scope, Uses.SCALAR))


def _check_size(equation: Equation) -> None:
    for index, species in enumerate(equation.species):
        count = len(species.space.axes)
        spread = len(species.initial.spans) if isinstance(species.initial, InitialDensity) else 0
        if (count if equation.multiplies(index) or species.diffuses else spread) > MOST_SPREAD_STATES:
            raise InputError(
                f"{species.key}: there are {count} states. The limit is {MOST_SPREAD_STATES} with diffusion, a "
                "density, a kernel, or newcomers whose state follows their parent's."
            )
        if len(equation.switches_from(index)) > _MOST_SWITCHED:
            raise InputError(
                f"{species.key}.transfers: they link more than {_MOST_SWITCHED} species, which is the limit"
            )
