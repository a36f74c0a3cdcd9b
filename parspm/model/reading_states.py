"""Read each species' states, and the keys that give a value for each. `states` says how they lie along axes."""

from collections.abc import Mapping, Sequence

from parspm.errors import excerpt
from parspm.inputs.section import Section, is_list
from parspm.inputs.text import canonical
from parspm.model.expression import ZERO, Expr, named
from parspm.model.scope import Scope, Uses
from parspm.model.states import MOST_STATES, OWN, STATE, UNUSED, Interval, State, StateSpace, is_unbounded
from parspm.model.terms import Place

STATE_KEYS = ("domain", "growth", "diffusion")


def state_tables(model: Section, species: Section) -> dict[str, Section]:
    """Return the job's table for each of a species' states. Those under `[model]` belong to every species."""
    found: dict[str, Section] = {}
    for owner in (model,) if species is model else (model, species):
        listed = owner.section("states")
        if "states" in owner and not listed.table:
            raise owner.error("states", "name at least one state, as in states.age = { domain = [0, inf], growth = 1 }")
        found |= {canonical(name): listed.section(name).allow(*STATE_KEYS) for name in listed}
    if not found:
        return {STATE.own: species}
    for key in STATE_KEYS:
        for owner in (species, model):
            if key in owner:
                raise owner.error(key, f"with states, this key belongs inside each, as in states.{next(iter(found))}")
    if len(found) > MOST_STATES:
        raise species.error("states", f"there are {len(found)} states; the limit is {MOST_STATES}")
    species.note("states", list(found))  # their order is that of the stored columns
    return found


def declare_states(model: Section, populations: Sequence[Section], scope: Scope) -> None:
    """Give each state an axis that no other state of the same species has."""
    tables = [state_tables(model, species) for species in populations]
    # A species without `states` has the one plain state x, whose keys are in the species' own table.
    is_plain = [own.get(STATE.own) is species for own, species in zip(tables, populations, strict=True)]
    if any(is_plain):
        scope.declare_plain_state()
    for own, species in zip(tables, populations, strict=True):
        for name in own:
            if name in scope.axes:
                continue
            taken = {scope.axes.get(other) for kin in tables if name in kin for other in kin}
            if not (free := [axis for axis in range(MOST_STATES) if axis not in taken]):
                raise species.error("states", f"the species' states need more than {MOST_STATES} axes together")
            owner = species if name in species.section("states") else model
            scope.declare_state(owner.section("states"), name, free[0])


def read_space(model: Section, species: Section, scope: Scope) -> StateSpace:
    tables, states = state_tables(model, species), [UNUSED] * (1 + max(scope.axes.values()))
    for name, table in tables.items():
        domain = scope.interval(table, "domain", Uses.PARAMETERS)
        diffusing = model if table is species and "diffusion" not in table else table
        with scope.among(tables):
            growth = named("growth", scope.read(table, "growth", Uses.RATE, 0))
            diffusion = named("diffusion", scope.read(diffusing, "diffusion", Uses.RATE, 0))
        if diffusion.op == "constant" and diffusion.value < 0:
            raise diffusing.error("diffusion", f"must not be negative, but is {diffusion.value:g}")
        suffix = "" if name == STATE.own and scope.has_plain_state else f"_{name}"
        states[scope.axes[name]] = State(name, suffix, table.path, domain, growth, diffusion)
    return StateSpace(tuple(states))


def by_state(section: Section, key: str, space: StateSpace) -> dict[int, tuple[Section, str]]:
    """Return the table and key of each axis's value under `key`. With one state, `key` itself may hold it."""
    if key not in section:
        return {}
    axes = space.axes
    if isinstance(section.get(key), Mapping):
        table = section.section(key)
        table.allow(*axes, *(name for name in table if canonical(name) in axes))
        return {axes[canonical(name)]: (table, name) for name in table}
    if len(axes) > 1:
        example = ", ".join(f"{name} = ..." for name in axes)
        raise section.error(key, f"expected a table by state, as in {{ {example} }}, not {excerpt(section.get(key))}")
    return dict.fromkeys(axes.values(), (section, key))


def read_point(
    section: Section,
    target: StateSpace,
    parent: StateSpace | None,
    scope: Scope,
    uses: Uses,
    skipped: Sequence[int] = (),
) -> tuple[Expr, ...]:
    """Read the key `at`. A state that it leaves out is the parent's, unless its axis is among the `skipped`."""
    given, point = by_state(section, "at", target), []
    for axis, state in enumerate(target.states):
        if axis in given:
            point.append(named("offspring", scope.read(*given[axis], uses)))
        elif not state.name or axis in skipped:
            point.append(ZERO)
        elif parent and state.name in parent.axes:
            point.append(OWN[axis])
        else:
            reason = "the parent has no such state to pass on" if parent else "there is no parent to take it from"
            raise section.error("at", f"give a value for {state.name}, since {reason}")
    if parent:  # along an axis that the parent does not use, it stands at 0
        same = [OWN[k] if part is ZERO and not parent.states[k].name else part for k, part in enumerate(point)]
        if tuple(same) == OWN[: len(same)] and not skipped:
            return tuple(same)
    return tuple(point)


def read_support(section: Section, space: StateSpace, scope: Scope, uses: Uses) -> dict[int, Expr | Interval]:
    """Read the key `support`, by axis. Among several states, one may be given a single value."""
    found: dict[int, Expr | Interval] = {}
    for axis, (table, key) in by_state(section, "support", space).items():
        is_value = table is not section and not is_list(table.get(key))
        found[axis] = scope.read(table, key, uses) if is_value else scope.interval(table, key, uses)
    return found


def read_region(section: Section, space: StateSpace, scope: Scope, uses: Uses) -> Place:
    """Read where a density lies: on its `support`, and on the whole domain of any state that this leaves out."""
    given = read_support(section, space, scope, uses)
    return checked_region(section, [given.get(k, s.domain if s.name else ZERO) for k, s in enumerate(space.states)])


def checked_region(section: Section, place: Sequence[Expr | Interval]) -> Place:
    intervals = [part for part in place if isinstance(part, tuple)]
    if not intervals or any(map(is_unbounded, intervals)):
        raise section.error("support", "a density needs a bounded support = [low, high]")
    return tuple(place)
