"""Add new particles to a `Group`, which is called their `home`, and keep the atoms (point masses) at its front."""

from collections.abc import Sequence

from parspm.codegen.program import Cause, Group, Loop, Operand, whole
from parspm.model.expression import Expr, apply, folded, where
from parspm.solver.kernels.particles import append_inside
from parspm.solver.kernels.rows import append_all, append_present, join_equal, make_atoms
from parspm.solver.program import Program, Routine, bounds, held_inside, is_inside


def append(routine: Routine, index: int, home: Group, new: Group) -> None:
    """Add to `home` those particles of `new` that have mass. With one state, they must also be in the domain."""
    rows = home.x, home.m, home.count, new.x, new.m, new.count
    if routine.program.axes == 1:
        routine.call(append_inside, *rows, *bounds(index), count=home.count)
    else:
        routine.call(append_present, *rows, *routine.program.shape, count=home.count)


def copy_particles(routine: Routine, source: Group, target: Group) -> Group:
    rows = target.x, target.m, whole(0), source.x, source.m, source.count
    routine.call(append_all, *rows, *routine.program.shape, count=target.count)
    return target


def append_from_loop(
    routine: Routine, loop: Loop, into: int, states: tuple[Expr, ...], masses: Expr | None, home: Group, born: Expr
) -> None:
    """Finish `loop` by storing newcomers, with `masses` in the row `born`. Add those in the domain to `home`."""
    rows = routine.program.state_rows("newcomers")
    if len(states) > 1:
        inside = folded("and", [is_inside(into, axis, x) for axis, x in enumerate(states)])
        states, masses = held_inside(into, states), where(inside, born if masses is None else masses, 0)
    loop.stores |= {row.value: x for row, x in zip(rows, states, strict=True)}
    if masses is not None:
        loop.stores[born.value] = masses
    routine.loop(loop)
    append(routine, into, home, Group("", rows, born, loop.count))


def require_inside(
    loop: Loop, program: Program, key: str, into: int, states: Sequence[Expr], applies: Expr, parents: Group
) -> None:
    """Make the loop fail where `applies` holds and the states are outside the domain, so that no mass is lost."""
    message = "{key} is {value} for the individual {place}, outside the domain. Widen the domain."
    for axis, (state, x) in enumerate(zip(program.equation.species[into].states, states, strict=True)):
        bad = applies & apply("not", is_inside(into, axis, x))
        loop.checks.append(apply("not", bad))
        loop.causes.append(Cause(f"{key}.{state.name}" if state.suffix else key, x, bad, message, parents))


class NewAtoms:
    """This notes which appended particles are atoms, and moves them to the front later, when indices may change."""

    def __init__(self, routine: Routine) -> None:
        self._routine, self._ranges = routine, list[tuple[int, int, int]]()

    def wants(self, index: int) -> bool:
        return index in self._routine.program.atoms

    def note(self, index: int, first: int, count: Operand) -> None:
        """Note `count` atoms from the index in the register `first`. Note ranges in the order of appending."""
        if self.wants(index):
            start = self._routine.program.register(f"atoms from {len(self._ranges)}")
            stop = self._routine.program.register(f"atoms to {len(self._ranges)}")
            self._routine.code("{}, {} = {}, {} + {}", start, stop, first, first, count)
            self._ranges.append((index, start, stop))

    def move_to_front(self) -> None:
        program = self._routine.program
        for index, start, stop in self._ranges:
            group, atoms = program.populations[index], program.atoms[index]
            self._routine.call(make_atoms, group.x, group.m, atoms, start, stop, *program.shape, count=atoms)


def merge_coincident(routine: Routine, index: int) -> None:
    """Merge all particles that have exactly the same state."""
    program, group = routine.program, routine.program.populations[index]
    atoms, results = program.atoms.get(index, whole(0)), [group.count, program.atoms.get(index, "_")]
    routine.call(join_equal, group.x, group.m, group.count, atoms, program.shape[0], "rows", "stride", results=results)
