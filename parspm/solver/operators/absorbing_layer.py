"""Outflow along a state that diffuses is taken up by an absorbing layer (a sponge layer) at the domain's end.

Diffusing particles are mirrored and reconstructed at every step, so too few or too many would get far enough to cross
the end. Instead, growth is slowed by b F(d/w) at a distance d from the end, where it is b. Masses decay just so that
this compresses nothing, and the loss is b times the density at the end. The taper F falls smoothly from 1, and its
integral and first moment are 0, so the error is of third order in the layer's width w.
"""

from dataclasses import dataclass

from parspm.codegen import work
from parspm.codegen.program import Group, Loop, Sum
from parspm.measures.rounding import TINY
from parspm.model.equation import Equation
from parspm.model.expression import ONE, ZERO, Expr, apply, folded, symbol, where
from parspm.solver.operators.observing import Observer
from parspm.solver.operators.outflow import HIGH, open_sides, speed_at_end
from parspm.solver.program import H, Program, Routine, bounds

_CELLS = symbol("@cells")


@dataclass(frozen=True)
class _LayerSettings:
    cutoff: int = 12  # so many widths from the end, F is below rounding
    cells_power: float = -2 / 3  # the width shrinks as this power of the cells, so that w³ is of second order
    travel: float = 1.5  # the width is at least so many steps' travel, so that no particle skips the layer
    fewest_in_domain: int = 5  # the domain spans so many widths of spread, so that the layer stays near its end


_LAYER = _LayerSettings()


def layers(equation: Equation, index: int) -> list[tuple[int, int]]:
    """List the axis and the side of each absorbing layer."""
    diffusing = [axis for axis, state in enumerate(equation.species[index].states) if state.diffusion is not ZERO]
    return [(axis, side) for axis in diffusing for side in open_sides(equation, index, axis)]


def _width(program: Program, index: int, axis: int, side: int) -> Expr:
    return program.carried_value(f"@layer {index} {axis} {side}")


def _distance(index: int, axis: int, side: int, x: Expr) -> Expr:
    return bounds(index, axis)[side] - x if side == HIGH else x - bounds(index, axis)[side]


def _taper(u: Expr) -> tuple[Expr, Expr]:
    """Return F(u) = (1 − 5u²/2 + u⁴/2) exp(−u²/2), and its slope."""
    u = apply("clamp", u, -_LAYER.cutoff, _LAYER.cutoff)
    square = u * u
    bell = apply("exp", -0.5 * square)
    return (1 + square * (0.5 * square - 2.5)) * bell, u * (square * (4.5 - 0.5 * square) - 6) * bell


def outward_speed(program: Program, index: int, group: Group, axis: int, side: int) -> Expr:
    speed = speed_at_end(program, index, group, axis, side)
    return apply("max", speed if side == HIGH else -speed, 0)


def choose_layer_widths(routine: Routine, index: int) -> None:
    """Set each layer's width to the largest of a step's diffusion length, its travel, and some cells' width."""
    program, group, observer = routine.program, routine.program.populations[index], Observer(routine)
    species, mass = program.equation.species[index], symbol("@layer mass")
    for axis, side in layers(program.equation, index):
        state, (low, high, slack) = species.states[axis], bounds(index, axis)
        observer.provide([state.growth, state.diffusion], group)
        weights = {
            "distance": _distance(index, axis, side, group.states[axis]),
            "diffusion": program.at(state.diffusion, group, bounds(index, axis)[side], axis),
            "speed": outward_speed(program, index, group, axis, side),
        }
        sums = [Sum(f"@layer {name}", weight, group.m) for name, weight in weights.items()]
        routine.loop(Loop("layer", group.count, sums=[Sum(mass.value, ONE, group.m), *sums]))
        distance, diffusion, speed = (where(mass > 0, symbol(one.slot) / mass, 0) for one in sums)
        routine.code("{} = {}", _CELLS, work.CELLS)
        fineness = apply("power", _CELLS, _LAYER.cells_power / len(species.space.axes))
        cells = 0.5 * apply("min", high - low, 4 * distance) * fineness
        spread = apply("min", apply("sqrt", 3 * H * apply("max", diffusion, 0)), (high - low) / _LAYER.fewest_in_domain)
        width = folded("max", [cells, spread, _LAYER.travel * H * speed, slack + TINY])
        routine.assign({_width(program, index, axis, side).value: width})


def through_layers(program: Program, index: int, axis: int, end: Expr, felt_at: Group) -> tuple[Expr, Expr]:
    """Return where the layers stop a particle that is bound for `end` in half a step, and its surviving share.

    The speed of growth is evaluated with the interactions of the group `felt_at`.
    """
    start, factor = program.populations[index].states[axis], ONE
    for side in (side for along, side in layers(program.equation, index) if along == axis):
        width = _width(program, index, axis, side)
        before, free = (_distance(index, axis, side, x) / width for x in (start, end))
        # The width is for the mean speed of those who were there when the step began.
        way = apply("min", 0.5 * H * outward_speed(program, index, felt_at, axis, side) / width, 1)
        first, first_slope = _taper(before)
        middle, slope = _taper(0.5 * (before + free + way * first))
        end = end + (-width if side == HIGH else width) * way * middle
        factor = factor * apply("max", 1 + way * slope * (1 + 0.5 * way * first_slope), 0)
    return end, factor


def layer_fluxes(routine: Routine, index: int) -> list[Expr]:
    """Return the flux through each layer, at the width that it had in the last step."""
    program, group, found = routine.program, routine.program.populations[index], []
    for axis, side in layers(program.equation, index):
        width = _width(program, index, axis, side)
        with routine.block("if {} == 0", width):
            choose_layer_widths(routine, index)
        _, slope = _taper(_distance(index, axis, side, group.states[axis]) / width)
        rate = -slope / width * outward_speed(program, index, group, axis, side)
        flux = symbol(f"@fading {index} {axis} {side}")
        routine.loop(Loop("fading", group.count, sums=[Sum(flux.value, rate, group.m)]))
        found.append(apply("max", flux, 0))
    return found
