"""Check the rates of immigration, and turn a density of immigrants into particles by quadrature."""

import math

from parspm.codegen import work
from parspm.codegen.program import Cause, Group, Loop
from parspm.model.expression import Expr, apply, symbol
from parspm.model.terms import Immigration
from parspm.solver.kernels.particles import unit_midpoints
from parspm.solver.operators.appending import append_from_loop
from parspm.solver.operators.checks import LEAST_RATE, is_finite, not_finite_or_negative
from parspm.solver.operators.offspring_kernels import each_quadrature_point, single_particle
from parspm.solver.program import Routine
from parspm.solver.settings import POINTS_IN_A_PANEL

_CELLS = symbol("@arrivals")


def immigrate(routine: Routine, index: int, arrival: Immigration, exposure: Expr, home: Group) -> None:
    """Append a density of immigrants, by the midpoint rule in one state or a Gauss product rule in several.

    `exposure` is the time that turns their rate into a mass. For immigrants at one point, the rate is only checked.
    """
    program = routine.program
    if not arrival.spans:
        routine.require(not_finite_or_negative(f"{arrival.key}.rate", arrival.rate, least=LEAST_RATE))
        return
    widths = [high - low for low, high in arrival.spans.values()]
    message = "{key} has width {value} {place}. It must be bounded, with its low end first."
    key = f"{arrival.key}.support"
    routine.require([Cause(key, width, apply("not", is_finite(width) & (width >= 0)), message) for width in widths])
    if program.axes == 1:
        unit = program.row("unit midpoints")
        routine.call(unit_midpoints, unit, work.ARRIVALS)
        routine.code("{} = {}", _CELLS, work.ARRIVALS)
        x = arrival.spans[0][0] + widths[0] * unit
        _admit(routine, index, arrival, (x,), exposure * widths[0] / _CELLS, work.ARRIVALS, home)
        return
    one = single_particle(routine, exposure)
    routine.code("{} = {}", _CELLS, work.POINTS)
    with each_quadrature_point(routine, list(arrival.spans), 0) as rules:
        states = tuple(
            part[0] + (part[1] - part[0]) * rules[axis][0] if isinstance(part, tuple) else part
            for axis, part in enumerate(arrival.place)
        )
        weights = [weight for _, weight in rules.values()]
        # These weights sum to 2 in each panel, and are scaled to sum to the support's width.
        shares = [w * weight * (POINTS_IN_A_PANEL / 2) / _CELLS for w, weight in zip(widths, weights, strict=True)]
        _admit(routine, index, arrival, states, math.prod(shares, start=one.m), one.count, home)


def _admit(
    routine: Routine, index: int, arrival: Immigration, states: tuple[Expr, ...], weight: Expr, count: int, home: Group
) -> None:
    program = routine.program
    placed = Group("arrivals", program.state_rows("newcomers"), program.row("m newcomers"), count)
    stored, density = program.at(arrival.rate, placed), program.at(arrival.rate, placed, states)
    loop = Loop("immigrate", count, checks=[is_finite(density) & (density >= LEAST_RATE)])
    loop.causes += not_finite_or_negative(f"{arrival.key}.density", stored, placed, LEAST_RATE)
    append_from_loop(routine, loop, index, states, weight * density, home, placed.m)
