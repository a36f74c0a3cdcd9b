"""What happens at given times, all at once. Every formula sees the state just before."""

from parspm.codegen.program import Cause, Group, Loop, whole
from parspm.model.expression import ONE, apply, where
from parspm.model.terms import Effect, Pulse, expressions_in
from parspm.solver.kernels.rows import append_all
from parspm.solver.operators.appending import NewAtoms, append, join, require_inside
from parspm.solver.operators.births import Newcomers
from parspm.solver.operators.cells import write_cells
from parspm.solver.operators.checks import is_finite, negative, not_finite
from parspm.solver.operators.observing import Observer
from parspm.solver.program import Routine, held_inside


def write_pulses(routine: Routine) -> None:
    """The routine's `start` says which pulse is due."""
    for number, pulse in enumerate(routine.program.equation.pulses):
        with routine.block(f"if start == {number}"):
            _write_pulse(routine, pulse)


def _write_pulse(routine: Routine, pulse: Pulse) -> None:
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
    cohorts, others = _bear(routine, pulse, seen, as_atoms=True), _bear(routine, pulse, seen, as_atoms=False)
    for effect in pulse.effects:
        _survive(routine, pulse, effect, seen[effect.species])
    # All take the masses of their cells, or those on the two sides of a threshold would not add up.
    for group, home in zip(seen, program.populations, strict=True) if pulse.effects else ():
        if group.x is not home.x:
            routine.call(
                append_all, home.x, home.m, whole(0), group.x, group.m, group.count, *program.shape, count=home.count
            )
    atoms = NewAtoms(routine)
    for index, born in cohorts.items():
        atoms.note(index, program.populations[index].count, born.count)
        append(routine, index, program.populations[index], born)
    for index, born in others.items():
        append(routine, index, program.populations[index], born)
    atoms.settle()
    for index in sorted({*cohorts, *(effect.species for effect in pulse.effects if effect.displaces)}):
        join(routine, index)
    routine.assign(changes)


def _bear(routine: Routine, pulse: Pulse, parents: list[Group], as_atoms: bool) -> dict[int, Group]:
    """The newborns of each species that are true atoms, or those that are not."""
    program, name = routine.program, "spawned atoms" if as_atoms else "spawned"
    newcomers, homes = (
        Newcomers(routine, name, at_once=True),
        [program.group(f"{name} {i}") for i in range(len(parents))],
    )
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


def _survive(routine: Routine, pulse: Pulse, effect: Effect, group: Group) -> None:
    program, loop = routine.program, Loop("survive", group.count)
    key, survival, copies = (
        f"{pulse.key}.survival",
        program.rate(effect.survival, group),
        program.rate(effect.copies, group),
    )
    # A fault is explained from the rows as its loop leaves them, so the checks have a loop of their own.
    check, is_above = Loop("check", group.count), survival > 1 + 1e-12
    for name, value in ((key, survival), (f"the count of {pulse.key}.births", copies)):
        check.checks.append(is_finite(value) & (value >= -1e-14))
        check.causes += [not_finite(name, value, group), negative(name, value, value < -1e-14, group)]
    check.checks.append(apply("not", is_above))
    check.causes.append(
        Cause(key, survival, is_above, "{key} is {value} {place}, above 1. Write a gain as births.", group)
    )
    if effect.displaces:
        states = tuple(program.at(x, group) for x in effect.place)
        require_inside(check, program, f"{pulse.key}.at", effect.species, states, survival * group.m > 0, group)
        for row, x in zip(group.states, held_inside(effect.species, states), strict=True):
            loop.stores[row.value] = where(is_finite(x), x, row)
    loop.stores[group.m.value] = apply("max", survival + copies, 0) * group.m
    routine.loop(check)
    routine.loop(loop)
