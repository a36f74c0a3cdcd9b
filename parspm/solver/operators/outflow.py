"""Mass that growth carries out through an end of the domain, to second order."""

import math

from parspm.codegen.program import Group, Loop, Sum, rows_in
from parspm.model.equation import Equation
from parspm.model.expression import ONE, Expr, evaluate, named, number, substitute, where
from parspm.model.states import STATE
from parspm.solver.program import H, Program, Routine, bounds, leeway

LOW, HIGH = 0, 1


def _points_out(speed: Expr, side: int) -> Expr:
    return speed > 0 if side == HIGH else speed < 0


def sides_with_outflow(equation: Equation, index: int) -> list[int]:
    """The ends through which, for all that the formulas show, anybody may leave."""
    species, sides = equation.species[index], []
    for side, end in enumerate(species.domain):
        leaves = _points_out(substitute(species.growth, STATE.bind(end)), side)
        is_infinite = end.op == "constant" and math.isinf(end.value)
        if not is_infinite and (leaves.names or evaluate(leaves, {})):
            sides.append(side)
    return sides


def presence(program: Program, index: int, felt_at: Group, travel: Expr) -> tuple[Expr, Expr]:
    """The part of a straight way that a particle spends inside, and the end at which it leaves if that is below 1."""
    x, growth = program.populations[index].x, program.equation.species[index].growth
    part, exit_point = ONE, x
    for side in sides_with_outflow(program.equation, index):
        end, slack = bounds(index)[side], leeway(index, side)
        is_past = x + travel > end + slack if side == HIGH else x + travel < end - slack
        leaves = is_past & _points_out(program.at(growth, felt_at, end), side)
        part, exit_point = where(leaves, (end - x) / travel, part), where(leaves, end, exit_point)
    return named("presence", part), exit_point


def is_open(program: Program, index: int, side: int) -> Expr:
    """Positive if growth pointed out through that end in the last step."""
    return program.carried_value(f"@open {index} {side}")


def note_open_ends(routine: Routine, index: int, felt_at: Group) -> None:
    program = routine.program
    for side in sides_with_outflow(program.equation, index):
        speed = program.at(program.equation.species[index].growth, felt_at, bounds(index)[side])
        # Growth that stops at the end may be rounded to point outwards.
        slot, outwards = (
            is_open(program, index, side).value,
            number(_points_out(speed, side) & (abs(H * speed) > leeway(index, side))),
        )
        if rows_in(outwards):
            routine.loop(Loop("open", felt_at.count, sums=[Sum(slot, outwards, ONE)]))
        else:
            routine.assign({slot: outwards})
