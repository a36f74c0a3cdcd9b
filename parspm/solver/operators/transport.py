"""Carry particles along their characteristics x' = b, exactly or by the classical Runge–Kutta method (RK4).

b is the speed of growth. The group `felt_at` says where its interactions and hierarchies are evaluated.
"""

import dataclasses
import functools
import math
from collections.abc import Container, Iterable, Mapping

from parspm.codegen.program import USUAL, Cause, Group, Loop
from parspm.model.expression import ZERO, Expr, T, apply, folded, named, substitute, where
from parspm.model.passage import Passage
from parspm.model.states import OWN, STATE
from parspm.model.structure import affine_parts
from parspm.solver.operators.absorbing_layer import choose_layer_widths, through_layers
from parspm.solver.operators.checks import is_finite, not_finite
from parspm.solver.operators.flows import affine_flow, correct_at_kinks, exact_flow, is_affine, maps_inside
from parspm.solver.operators.observing import Observer
from parspm.solver.operators.outflow import HIGH, LOW, exits, note_open_ends, share_inside, speed_at_end
from parspm.solver.program import TIME, H, Program, Routine, bounds, held_inside, leeway

_RK4_STABILITY = 2.785  # RK4 is stable on the negative real axis up to this product of the step and the slope
_LEAST_SHARE_INSIDE = 1e-6  # a particle that is inside for less of the step is on the boundary, to rounding


def frozen_transport(routine: Routine) -> None:
    """Write the transport of Carrillo, Gwiazda and Ulikowska: RK4 over a whole step, with b frozen at its start."""
    program, observer = routine.program, Observer(routine)
    routine.set_clock(TIME)
    moving = _moving(program)
    for index in moving:
        observer.provide([program.equation.species[index].growth], program.populations[index])
    # Every species' path is found before any is moved.
    ends = [_frozen_end_state(routine, observer, index) for index in moving]
    for index, end in zip(moving, ends, strict=True):
        _move(routine, index, {0: end}, program.populations[index])


def midpoint_transport(routine: Routine, start: Expr, span: Expr, first: bool, remember: Container[int] = ()) -> None:
    """Write half a step of transport to second order, with b taken from a population predicted at its middle.

    A particle that will leave during the step ends the `first` half on the boundary, with its mass scaled by the
    part of the step that it spends inside. The species in `remember` keep what `step_passage` needs.
    """
    program, moving = routine.program, _moving(routine.program)
    if not moving:
        return
    routine.set_clock(start + 0.5 * span)
    for index in moving if first else ():
        choose_layer_widths(routine, index)
    middle = _predict_middle(routine, span, first)
    for index in moving:
        group, growths = program.populations[index], program.equation.species[index].speeds
        formulas = [program.at(growth, middle[index], OWN) for growth in growths]
        speeds = [substitute(formula, STATE.bind(group.states) | {"t": T - 0.5 * span}) for formula in formulas]
        passage = Passage(span, group.states, _displacements(span, speeds), functools.partial(held_inside, index))
        ends = {
            axis: passage.end_state(formulas[axis], axis, end)
            for axis, end in _end_states(program, index, middle[index], span).items()
        }
        if index in remember:
            kept = step_passage(program, index)
            pairs = zip((*kept.start, *(kept.travel or ())), (*group.states, *_displacements(H, speeds)), strict=True)
            routine.loop(Loop("remember", group.count, {row.value: x for row, x in pairs if row is not ZERO}))
        _move(routine, index, ends, middle[index], anticipating=first)
        if not first:
            correct_at_kinks(routine, index, span)
            note_open_ends(routine, index, middle[index])


def step_passage(program: Program, index: int) -> Passage:
    """Return the particles' path through the whole step, as the first half has remembered it."""
    speeds, ways = program.equation.species[index].speeds, program.state_rows(f"travel {index}")
    travel = tuple(ZERO if speed is ZERO else way for speed, way in zip(speeds, ways, strict=True))
    return Passage(H, program.state_rows(f"start {index}"), travel, functools.partial(held_inside, index))


def _displacements(span: Expr, speeds: Iterable[Expr]) -> tuple[Expr, ...]:
    return tuple(ZERO if speed is ZERO else span * speed for speed in speeds)


def _advanced(states: tuple[Expr, ...], span: Expr, speeds: Iterable[Expr]) -> tuple[Expr, ...]:
    return tuple(x + way for x, way in zip(states, _displacements(span, speeds), strict=True))


def _end_states(program: Program, index: int, middle: Group, span: Expr) -> dict[int, Expr]:
    """Return the value after `span` of each state that grows, by axis."""
    group, growths = program.populations[index], program.equation.species[index].speeds
    if program.equation.fields_in(*growths):
        ends = _advanced(group.states, span, [program.at(growth, middle) for growth in growths])
        return {axis: ends[axis] for axis, growth in enumerate(growths) if growth is not ZERO}
    stepped = _rk4(program, index, span)
    return {
        axis: exact_flow(program, index, axis, span) or stepped[axis]
        for axis, growth in enumerate(growths)
        if growth is not ZERO
    }


def _predict_middle(routine: Routine, span: Expr, first: bool) -> list[Group]:
    """Predict each species half-way through the span by an Euler step, and compute what growth needs there."""
    program, equation = routine.program, routine.program.equation
    growths, middle = {index: equation.species[index].speeds for index in _moving(program)}, list(program.populations)
    if equation.needs(*(growth for own in growths.values() for growth in own)).isdisjoint(equation.observables):
        return middle
    before = Observer(routine)
    for index in growths:
        before.provide(growths[index], program.populations[index])
    for index, group in enumerate(program.populations):
        if index not in growths:
            middle[index] = dataclasses.replace(group, passage=Passage(span, group.states))
            continue
        probe, speeds = _probe(program, index), [program.at(growth, group) for growth in growths[index]]
        guess = held_inside(index, _advanced(group.states, 0.5 * span, speeds))
        loop = Loop("predict", group.count, {row.value: x for row, x in zip(probe.states, guess, strict=True)})
        loop.checks += map(is_finite, guess)
        for axis, speed in enumerate(speeds):
            loop.causes.append(not_finite(_growth_key(program, index, axis), speed, group))
        if exits(equation, index):
            # Over both halves together, a particle that leaves counts for as long as it is inside.
            inside, _ = share_inside(program, index, group, _displacements(H, speeds))
            weight = where(inside < 1, 2 * inside, 1) if first else where(inside > _LEAST_SHARE_INSIDE, 1, 0)
            probe = dataclasses.replace(probe, m=program.row(f"m probe {index}"))
            loop.stores[probe.m.value] = weight * group.m
        routine.loop(loop)
        travel = tuple(2 * (ahead - x) for ahead, x in zip(probe.states, group.states, strict=True))
        passage = Passage(span, group.states, travel, functools.partial(held_inside, index))
        middle[index] = dataclasses.replace(probe, passage=passage)
    predicted = Observer(routine, [[group] for group in middle])
    for index in growths:
        predicted.provide(growths[index], middle[index])
    return middle


def _moving(program: Program) -> list[int]:
    return [index for index, species in enumerate(program.equation.species) if species.moves]


def _growth_key(program: Program, index: int, axis: int = 0) -> str:
    return f"{program.equation.species[index].states[axis].path}.growth"


def _probe(program: Program, index: int) -> Group:
    """Return a group with the particles' masses and rows for trial positions."""
    name = f"probe {index}"
    return dataclasses.replace(program.populations[index], name=name, states=program.state_rows(name))


def _rk4(program: Program, index: int, span: Expr) -> tuple[Expr, ...]:
    """Take one RK4 step. The particles keep their order on the way, so hierarchies keep their values."""
    group, growths = program.populations[index], program.equation.species[index].speeds

    def slopes(reach: Expr, speeds: list[Expr]) -> list[Expr]:
        trial = held_inside(index, _advanced(group.states, reach, speeds))
        return [program.at(growth, group, trial) for growth in growths]

    k1 = [program.at(growth, group) for growth in growths]
    k2 = slopes(0.5 * span, k1)
    k3 = slopes(0.5 * span, k2)
    sums = [a + 2 * (b + c) + d for a, b, c, d in zip(k1, k2, k3, slopes(span, k3), strict=True)]
    return _advanced(group.states, span / 6, sums)


def _frozen_end_state(routine: Routine, observer: Observer, index: int) -> Expr:
    """Return the state after an RK4 step. Interactions are summed again at each stage's trial positions."""
    program = routine.program
    group, growth = program.populations[index], program.equation.species[index].growth
    fields = program.equation.fields_in(growth)
    if interactions := [name for name in fields if program.equation.observables[name].kind == "interactions"]:
        probe, slopes = _probe(program, index), program.row(f"slopes {index}")
        slope = program.at(growth, group)
        probed = program.at(substitute(growth, {n: program.field(n, probe) for n in interactions}), group, probe.x)
        for weighted, reach in ((slope, 0.5), (slopes + 2 * probed, 0.5), (slopes + 2 * probed, 1.0)):
            (trial,) = held_inside(index, (group.x + (reach * H) * slope,))
            trial = where(is_finite(trial), trial, group.x)  # the fault shows in `slopes`
            routine.loop(Loop("stage", group.count, {slopes.value: weighted, probe.x.value: trial}))
            observer.provide_again(interactions, probe)
            slope = probed
        return group.x + (H / 6) * (slopes + probed)
    parts = None if fields else affine_parts(growth)
    if parts is None:
        return _rk4(program, index, H)[0]
    z = H * parts[1]
    message = 'transport is unstable {place}, where {key} has slope {value}. Use dt below {limit} or scheme = "strang".'
    routine.require([Cause(_growth_key(program, index), parts[1], z < -_RK4_STABILITY, message, bound=_RK4_STABILITY)])
    if not program.variant.fast_paths:
        return _rk4(program, index, H)[0]
    return affine_flow(index, 0, group.x, parts, H * (1 + z * (1 / 2 + z * (1 / 6 + z / 24))))  # what RK4 comes to


def _stays_inside(program: Program, index: int, axis: int, end: Expr, felt_at: Group) -> Expr:
    """Test whether a particle stays. It leaves only where growth points outwards, and elsewhere has merely overshot."""
    low, high, _ = bounds(index, axis)
    at_low, at_high = (speed_at_end(program, index, felt_at, axis, side) for side in (LOW, HIGH))
    floor = named("floor", where(at_low >= 0, -math.inf, low - leeway(index, LOW, axis)))
    ceiling = named("ceiling", where(at_high <= 0, math.inf, high + leeway(index, HIGH, axis)))
    return (end > floor) & (end < ceiling)


def _move(routine: Routine, index: int, path: Mapping[int, Expr], felt_at: Group, anticipating: bool = False) -> None:
    """Move the particles to the ends of their `path`. One that leaves gets mass 0, and is dropped later.

    When `anticipating`, one that would leave within twice the path stops at the boundary, with its share of mass.
    """
    program = routine.program
    group, growths = program.populations[index], program.equation.species[index].speeds
    ends, x, mass = {}, group.states, group.m
    for axis, end in path.items():
        end, share = through_layers(program, index, axis, named("end", end), felt_at)
        ends[axis], mass = end, mass * share
    inside = held_inside(index, tuple(ends.get(axis, start) for axis, start in enumerate(x)))
    stays = folded("and", [_stays_inside(program, index, axis, end, felt_at) for axis, end in ends.items()])
    loop = Loop("move", group.count, checks=list(map(is_finite, ends.values())))
    moved, m = {axis: where(stays, inside[axis], x[axis]) for axis in ends}, where(stays, mass, 0)
    if anticipating and exits(program.equation, index):
        whole_step = tuple(2 * (ends.get(axis, start) - start) for axis, start in enumerate(x))
        part, exit_point = share_inside(program, index, felt_at, whole_step)
        m = part * mass
        for axis, end in ends.items():
            leaves = part < 1 if program.axes == 1 else apply("!=", exit_point[axis], x[axis])
            moved[axis] = where(leaves, exit_point[axis], where(is_finite(end), inside[axis], x[axis]))
    if program.variant.fast_paths and all(map(is_affine, path.values())) and mass is group.m:
        # Usually both ends are mapped into the domain. The map is monotone, so then nobody can leave.
        loop.usual = folded("and", [maps_inside(index, axis, x[axis], end) for axis, end in ends.items()])
        moved, m = {axis: where(USUAL, ends[axis], moved[axis]) for axis in ends}, where(USUAL, group.m, m)
        loop.checks = [is_finite(where(USUAL, 0, end)) for end in ends.values()]
    loop.stores = {x[axis].value: end for axis, end in moved.items()} | {group.m.value: m}
    on_the_way = "{key} stops being finite on the way of the particle {place}. Make it finite there, or lower dt."
    keys = {axis: _growth_key(program, index, axis) for axis in ends}
    loop.causes = [not_finite(keys[axis], program.at(growths[axis], felt_at), felt_at) for axis in ends]
    loop.causes += [Cause(keys[k], end, apply("not", is_finite(end)), on_the_way, group) for k, end in ends.items()]
    routine.loop(loop)
