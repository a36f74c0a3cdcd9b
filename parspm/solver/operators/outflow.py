"""Account, to second order, for the mass that growth carries out through an end of the domain.

A `side` is LOW or HIGH. The speed of growth is evaluated with the interactions of the group `felt_at`.
"""

import math

from parspm.codegen.program import Group, Loop, Sum, rows_in
from parspm.model.equation import Equation
from parspm.model.expression import ONE, ZERO, Expr, apply, evaluate, folded, named, number, substitute, where
from parspm.model.states import STATE
from parspm.solver.program import H, Program, Routine, bounds, leeway

LOW, HIGH = 0, 1


def _points_out(speed: Expr, side: int) -> Expr:
    return speed > 0 if side == HIGH else speed < 0


def sides_with_outflow(equation: Equation, index: int, axis: int = 0) -> list[int]:
    """List the ends through which particles may leave whole. A diffusing state has an `absorbing_layer` instead."""
    return open_sides(equation, index, axis) if equation.species[index].states[axis].diffusion is ZERO else []


def open_sides(equation: Equation, index: int, axis: int) -> list[int]:
    """List the finite ends at which the formula for growth may point outwards."""
    state, sides = equation.species[index].states[axis], []
    for side, end in enumerate(state.domain):
        leaves = _points_out(substitute(state.growth, {STATE.owns[axis]: end}), side)
        is_infinite = end.op == "constant" and math.isinf(end.value)
        if not is_infinite and (leaves.names or evaluate(leaves, {})):
            sides.append(side)
    return sides


def exits(equation: Equation, index: int) -> list[tuple[int, int]]:
    """List each axis and side with outflow."""
    return [(axis, side) for axis in range(equation.axes) for side in sides_with_outflow(equation, index, axis)]


def speed_at_end(program: Program, index: int, group: Group, axis: int, side: int) -> Expr:
    """Return the speed of growth at an end, or 0 where a threshold takes whoever would pass that end."""
    species, end = program.equation.species[index], bounds(index, axis)[side]
    speed = program.at(species.speeds[axis], group, end, axis)
    if not species.thresholds:
        return speed
    beyond = end + leeway(index, side, axis) if side == HIGH else end - leeway(index, side, axis)
    tests = [program.at(one.test, group, place, axis) for one in species.thresholds for place in (end, beyond)]
    return where(folded("or", tests), 0, speed)


def share_inside(
    program: Program, index: int, felt_at: Group, travel: tuple[Expr, ...]
) -> tuple[Expr, tuple[Expr, ...]]:
    """Return the share of a straight path that lies inside the domain, and the point at which it leaves."""
    states = program.populations[index].states
    parts, exit_point = dict[int, Expr](), list(states)
    for axis, side in exits(program.equation, index):
        x, end, slack = states[axis], bounds(index, axis)[side], leeway(index, side, axis)
        is_past = x + travel[axis] > end + slack if side == HIGH else x + travel[axis] < end - slack
        leaves = is_past & _points_out(speed_at_end(program, index, felt_at, axis, side), side)
        parts[axis] = where(leaves, (end - x) / travel[axis], parts.get(axis, ONE))
        exit_point[axis] = where(leaves, end, exit_point[axis])
    return named("presence", folded("min", parts.values())), tuple(exit_point)


def time_to_exit(program: Program, index: int, group: Group, axis: int, side: int) -> Expr:
    """Return the time to reach an end at the present speed. It is infinite for those who are not leaving."""
    speed = program.at(program.equation.species[index].speeds[axis], group)
    leaves = _points_out(speed, side) & _points_out(speed_at_end(program, index, group, axis, side), side)
    return where(leaves, apply("/", bounds(index, axis)[side] - group.states[axis], speed), math.inf)


def is_open(program: Program, index: int, side: int) -> Expr:
    """Return the slot that is positive if growth pointed out through that end in the last step. It is for one state."""
    return program.carried_value(f"@open {index} {side}")


def note_open_ends(routine: Routine, index: int, felt_at: Group) -> None:
    """Set the slots of `is_open` from the present speeds of growth."""
    program = routine.program
    for side in sides_with_outflow(program.equation, index) if program.axes == 1 else ():
        speed, slot = speed_at_end(program, index, felt_at, 0, side), is_open(program, index, side).value
        # Growth that stops at the end may be rounded to point outwards.
        outwards = number(_points_out(speed, side) & (abs(H * speed) > leeway(index, side)))
        if rows_in(outwards):
            routine.loop(Loop("open", felt_at.count, sums=[Sum(slot, outwards, ONE)]))
        else:
            routine.assign({slot: outwards})
