"""Immigrants that arrive as a density."""

import math

from parspm.codegen import work
from parspm.codegen.program import Cause, Group, Loop
from parspm.model.expression import Expr, apply, symbol
from parspm.model.terms import Immigration
from parspm.solver.kernels.particles import unit_midpoints
from parspm.solver.operators.appending import append_from_loop
from parspm.solver.operators.checks import LEAST_RATE, is_finite, negative, not_finite
from parspm.solver.operators.mutation import each_point, lone_particle
from parspm.solver.program import Routine
from parspm.solver.settings import POINTS_IN_A_PANEL

_CELLS = symbol("@arrivals")


def immigrate(routine: Routine, index: int, arrival: Immigration, exposure: Expr, home: Group) -> None:
    """One state is cut into equal cells. Several get the rule of a continuous kernel along each."""
    program = routine.program
    if not arrival.spans:
        key = f"{arrival.key}.rate"
        routine.require([not_finite(key, arrival.rate), negative(key, arrival.rate, arrival.rate < LEAST_RATE)])
        return
    widths = [high - low for low, high in arrival.spans.values()]
    message = "{key} has width {value} {place}. It must be bounded, with its low end first."
    routine.require(
        [Cause(f"{arrival.key}.support", w, apply("not", is_finite(w) & (w >= 0)), message) for w in widths]
    )
    if program.axes == 1:
        unit = program.row("unit midpoints")
        routine.call(unit_midpoints, unit, work.ARRIVALS)
        routine.code("{} = {}", _CELLS, work.ARRIVALS)
        x = arrival.spans[0][0] + widths[0] * unit
        _admit(routine, index, arrival, (x,), exposure * widths[0] / _CELLS, work.ARRIVALS, home)
        return
    one = lone_particle(routine, exposure)
    routine.code("{} = {}", _CELLS, work.POINTS)
    with each_point(routine, list(arrival.spans), 0) as rules:
        states = tuple(
            part[0] + (part[1] - part[0]) * rules[axis][0] if isinstance(part, tuple) else part
            for axis, part in enumerate(arrival.place)
        )
        shares = [
            w * weight * (POINTS_IN_A_PANEL / 2) / _CELLS for w, (_, weight) in zip(widths, rules.values(), strict=True)
        ]
        _admit(routine, index, arrival, states, math.prod(shares, start=one.m), one.count, home)


def _admit(
    routine: Routine, index: int, arrival: Immigration, states: tuple[Expr, ...], weight: Expr, count: int, home: Group
) -> None:
    program = routine.program
    placed = Group("arrivals", program.state_rows("newcomers"), program.row("m newcomers"), count)
    key, stored, density = (
        f"{arrival.key}.density",
        program.at(arrival.rate, placed),
        program.at(arrival.rate, placed, states),
    )
    loop = Loop("immigrate", count, checks=[is_finite(density) & (density >= LEAST_RATE)])
    loop.causes += [not_finite(key, stored, placed), negative(key, stored, stored < LEAST_RATE, placed)]
    append_from_loop(routine, loop, index, states, weight * density, home, placed.m)
