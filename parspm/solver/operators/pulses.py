"""Write the pulses, which act instantly at given times. Every formula sees the state just before the pulse."""

from parspm.codegen.program import Cause, Group, Loop
from parspm.measures.rounding import SLACK
from parspm.model.expression import ONE, apply, where
from parspm.model.terms import Effect, Pulse, expressions_in
from parspm.solver.operators.appending import NewAtoms, append, copy_particles, merge_coincident, require_inside
from parspm.solver.operators.births import Newcomers
from parspm.solver.operators.cells import write_cells
from parspm.solver.operators.checks import LEAST_COUNT, check_not_negative, is_finite, not_finite
from parspm.solver.operators.observing import Observer
from parspm.solver.program import Routine, held_inside


def write_pulses(routine: Routine) -> None:
    """Write the routine that applies the pulse whose number is its argument `start`."""
    for number, pulse in enumerate(routine.program.equation.pulses):
        with routine.block(f"if start == {number}"):
            _write_pulse(routine, pulse)


def _write_pulse(routine: Routine, pulse: Pulse) -> None:
    """Write one pulse: its births, its effects on each species' masses and states, and then on the environment."""
    program, equation = routine.program, routine.program.equation
    everyone, changes = range(len(equation.species)), dict(pulse.environment)
    formulas = {effect.species: expressions_in(effect) for effect in pulse.effects}
    needed = equation.needs(*changes.values(), *(formula for own in formulas.values() for formula in own))
    felt = [seen for name, seen in equation.observables.items() if name in needed and seen.kind != "interactions"]
    seen = write_cells(routine, [formulas.get(i, []) + [o.formula for o in felt if o.species == i] for i in everyone])
    observer = Observer(routine, [[group] for group in seen])
    observer.provide(list(changes.values()))
    for index, own in formulas.items():
        observer.provide(own, seen[index])
    routine.require([not_finite(f"{pulse.key}.environment.{name}", value) for name, value in changes.items()])
    cohorts = _write_births(routine, pulse, seen, as_atoms=True)
    others = _write_births(routine, pulse, seen, as_atoms=False)
    for effect in pulse.effects:
        _write_survival(routine, pulse, effect, seen[effect.species])
    # All species keep the masses that `write_cells` corrected, or the two sides of a threshold would not add up.
    for group, home in zip(seen, program.populations, strict=True) if pulse.effects else ():
        if group.x is not home.x:
            copy_particles(routine, group, home)
    atoms = NewAtoms(routine)
    for index, born in cohorts.items():
        atoms.note(index, program.populations[index].count, born.count)
        append(routine, index, program.populations[index], born)
    for index, born in others.items():
        append(routine, index, program.populations[index], born)
    atoms.move_to_front()
    for index in sorted({*cohorts, *(effect.species for effect in pulse.effects if effect.displaces)}):
        merge_coincident(routine, index)
    routine.assign(changes)


def _write_births(routine: Routine, pulse: Pulse, parents: list[Group], as_atoms: bool) -> dict[int, Group]:
    """Return each species' newborns that are atoms or, without `as_atoms`, those that are not."""
    program, name = routine.program, "spawned atoms" if as_atoms else "spawned"
    newcomers = Newcomers(routine, name, at_once=True)
    homes = [program.group(f"{name} {i}") for i in range(len(parents))]
    targets = set()
    for effect in pulse.effects:
        has_atoms, group = program.equation.is_atomic(effect.species), parents[effect.species]
        births = [b for b in effect.births if (not b.spreads or (has_atoms and not b.spans)) == as_atoms]
        loop = Loop("spawn", group.count)
        newcomers.bear(loop, effect.species, group, ONE, group.m, births)
        routine.loop(loop)
        targets |= {birth.into for birth in births}
    for index in sorted(targets):
        routine.code("{} = 0", homes[index].count)
    newcomers.deliver(homes)
    return {index: homes[index] for index in sorted(targets)}


def _write_survival(routine: Routine, pulse: Pulse, effect: Effect, group: Group) -> None:
    program, loop = routine.program, Loop("survive", group.count)
    key = f"{pulse.key}.survival"
    survival, copies = program.rate(effect.survival, group), program.rate(effect.copies, group)
    # A fault is explained from the rows as its loop leaves them, so the checks have a loop of their own.
    check, is_above = Loop("check", group.count), survival > 1 + SLACK
    check_not_negative(check, key, survival, group, LEAST_COUNT)
    check_not_negative(check, f"the count of {pulse.key}.births", copies, group, LEAST_COUNT)
    check.checks.append(apply("not", is_above))
    message = "{key} is {value} {place}, above 1. Write a gain as births."
    check.causes.append(Cause(key, survival, is_above, message, group))
    if effect.displaces:
        states = tuple(program.at(x, group) for x in effect.place)
        require_inside(check, program, f"{pulse.key}.at", effect.species, states, survival * group.m > 0, group)
        for row, x in zip(group.states, held_inside(effect.species, states), strict=True):
            loop.stores[row.value] = where(is_finite(x), x, row)
    loop.stores[group.m.value] = apply("max", survival + copies, 0) * group.m
    routine.loop(check)
    routine.loop(loop)
