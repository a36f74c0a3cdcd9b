"""Add the particles that a loop has made to a group."""

from parspm.codegen.program import Group, Loop
from parspm.model.expression import Expr
from parspm.solver.kernels.particles import append_inside
from parspm.solver.program import Routine, bounds


def append(routine: Routine, index: int, home: Group, new: Group) -> None:
    """Add to `home` those particles of `new` that have mass and lie in the species' domain."""
    routine.call(append_inside, home.x, home.m, home.count, new.x, new.m, new.count, *bounds(index), count=home.count)


def append_from_loop(
    routine: Routine, loop: Loop, into: int, positions: Expr, masses: Expr | None, home: Group, born: Expr
) -> None:
    """Finish `loop` by storing newcomers, with their `masses` in the row `born`, and add them to `home`."""
    new_x = routine.program.row("x newcomers")
    loop.stores[new_x.value] = positions
    if masses is not None:
        loop.stores[born.value] = masses
    routine.loop(loop)
    append(routine, into, home, Group("", new_x, born, loop.count))
