"""Carry particles along their characteristics, x' = b."""

import dataclasses
import functools
import math
from collections.abc import Container

from parspm.codegen.program import USUAL, Cause, Group, Loop
from parspm.model.expression import Expr, T, apply, folded, named, substitute, where
from parspm.model.passage import Passage
from parspm.model.states import STATE, X
from parspm.model.structure import affine_parts
from parspm.solver.operators.checks import is_finite, not_finite
from parspm.solver.operators.observing import Observer
from parspm.solver.operators.outflow import HIGH, LOW, note_open_ends, presence, sides_with_outflow
from parspm.solver.program import TIME, H, Program, Routine, bounds, leeway

_RK4_STABILITY = 2.785


def frozen_transport(routine: Routine) -> None:
    """The paper's first sub-step: RK4 over a whole step, with b frozen at the step's start."""
    program, observer = routine.program, Observer(routine)
    routine.set_clock(TIME)
    moving = _moving(program)
    for index in moving:
        observer.provide([program.equation.species[index].growth], program.populations[index])
    # Every species' path is found before any is moved.
    ends = [_frozen_path(routine, observer, index) for index in moving]
    for index, end in zip(moving, ends, strict=True):
        _move(routine, index, end, program.populations[index])


def midpoint_transport(routine: Routine, start: Expr, span: Expr, first: bool, remember: Container[int] = ()) -> None:
    """Half a step, to second order: b is taken at its middle, from a population predicted there.

    A particle that will leave during the step ends the `first` half on the boundary, with its mass scaled by the
    part of the step that it spends inside. The species in `remember` keep what `step_passage` needs.
    """
    program, moving = routine.program, _moving(routine.program)
    if not moving:
        return
    routine.set_clock(start + 0.5 * span)
    middle = _predict_middle(routine, span, first)
    for index in moving:
        group, growth = program.populations[index], program.equation.species[index].growth
        if _fields(program, growth):
            end = group.x + span * program.at(growth, middle[index])
        elif parts := affine_parts(growth):
            end = _affine_flow(index, group.x, parts, span * apply("exprel", span * parts[1]))
        else:
            end = _rk4(program, index, span)
        formula = program.at(growth, middle[index], X)
        speed = substitute(formula, STATE.bind(group.x) | {"t": T - 0.5 * span})
        passage = Passage(span, group.x, span * speed, functools.partial(_inside, index))
        end = passage.averaged(formula, end, group.x, span)
        if index in remember:
            kept = step_passage(program, index)
            assert kept.travel
            routine.loop(Loop("remember", group.count, {kept.start.value: group.x, kept.travel.value: H * speed}))
        _move(routine, index, end, middle[index], anticipating=first)
        if not first:
            note_open_ends(routine, index, middle[index])


def step_passage(program: Program, index: int) -> Passage:
    """The particles' way through the whole step."""
    return Passage(
        H, program.row(f"x start {index}"), program.row(f"travel {index}"), functools.partial(_inside, index)
    )


def _predict_middle(routine: Routine, span: Expr, first: bool) -> list[Group]:
    """Each species as growth sees it half-way, with what growth needs computed there."""
    program, equation = routine.program, routine.program.equation
    growth, middle = {index: equation.species[index].growth for index in _moving(program)}, list(program.populations)
    if equation.needs(*growth.values()).isdisjoint(equation.observables):
        return middle
    before = Observer(routine)
    for index in growth:
        before.provide([growth[index]], program.populations[index])
    for index, group in enumerate(program.populations):
        if index not in growth:
            middle[index] = dataclasses.replace(group, passage=Passage(span, group.x))
            continue
        probe, speed = _probe(program, index), program.at(growth[index], group)
        guess = _inside(index, group.x + (0.5 * span) * speed)
        loop = Loop("predict", group.count, {probe.x.value: guess}, checks=[is_finite(guess)])
        loop.causes.append(not_finite(_key(program, index), speed, group))
        if sides_with_outflow(equation, index):
            # Over both halves together, a particle that leaves counts for as long as it is inside.
            inside, _ = presence(program, index, group, H * speed)
            weight = where(inside < 1, 2 * inside, 1) if first else where(inside > 1e-6, 1, 0)
            probe = dataclasses.replace(probe, m=program.row(f"m probe {index}"))
            loop.stores[probe.m.value] = weight * group.m
        routine.loop(loop)
        passage = Passage(span, group.x, 2 * (probe.x - group.x), functools.partial(_inside, index))
        middle[index] = dataclasses.replace(probe, passage=passage)
    predicted = Observer(routine, [[group] for group in middle])
    for index in growth:
        predicted.provide([growth[index]], middle[index])
    return middle


def _moving(program: Program) -> list[int]:
    return [index for index, species in enumerate(program.equation.species) if species.moves]


def _key(program: Program, index: int) -> str:
    return f"{program.equation.species[index].key}.growth"


def _fields(program: Program, expr: Expr, kind: str | None = None) -> list[str]:
    observables = program.equation.observables.items()
    return [name for name, o in observables if name in expr.names and o.is_field and kind in (None, o.kind)]


def _probe(program: Program, index: int) -> Group:
    """The particles' masses at trial positions."""
    return dataclasses.replace(program.populations[index], name=f"probe {index}", x=program.row(f"x probe {index}"))


def _inside(index: int, position: Expr) -> Expr:
    """Rates are never asked for outside the domain, where they may be undefined."""
    return apply("clamp", position, *bounds(index)[:2])


def _affine_flow(index: int, x: Expr, parts: tuple[Expr, Expr], reach: Expr) -> Expr:
    """x + reach·b(x) for b = parts[0] + parts[1] x, in one instruction.

    Where growth stops at an end of the domain, the map is nudged so that rounding does not pass it.
    """
    stretch, drift = named("stretch", 1 + reach * parts[1]), reach * parts[0]
    for end, outwards in zip(bounds(index)[:2], (-1.0, 1.0), strict=True):
        fixing, closed = apply("fma", -stretch, end, end), outwards * (parts[0] + parts[1] * end) <= 0
        drift = where(closed & is_finite(fixing) & (outwards * (drift - fixing) > 0), fixing, drift)
    return apply("fma", stretch, x, named("drift", drift))


def _is_affine(end: Expr) -> bool:
    """Whether `_affine_flow` made this expression. No formula of a model has that operation."""
    return end.op == "fma"


def _rk4(program: Program, index: int, span: Expr) -> Expr:
    """A particle's rank among the others does not change on the way, so hierarchies keep their value."""
    group, growth = program.populations[index], program.equation.species[index].growth

    def slope(step: Expr) -> Expr:
        return program.at(growth, group, _inside(index, group.x + step))

    k1 = program.at(growth, group)
    k2 = slope((0.5 * span) * k1)
    k3 = slope((0.5 * span) * k2)
    return group.x + (span / 6) * (k1 + 2 * (k2 + k3) + slope(span * k3))


def _frozen_path(routine: Routine, observer: Observer, index: int) -> Expr:
    program = routine.program
    group, growth = program.populations[index], program.equation.species[index].growth
    if interactions := _fields(program, growth, "interactions"):
        probe, slopes = _probe(program, index), program.row(f"slopes {index}")
        slope = program.at(growth, group)
        probed = program.at(substitute(growth, {n: program.field(n, probe) for n in interactions}), group, probe.x)
        for weighted, reach in ((slope, 0.5), (slopes + 2 * probed, 0.5), (slopes + 2 * probed, 1.0)):
            trial = _inside(index, group.x + (reach * H) * slope)
            trial = where(is_finite(trial), trial, group.x)  # the fault shows in `slopes`
            routine.loop(Loop("stage", group.count, {slopes.value: weighted, probe.x.value: trial}))
            for name in interactions:
                observer.evaluate_field(name, probe)
            slope = probed
        return group.x + (H / 6) * (slopes + probed)
    parts = None if _fields(program, growth) else affine_parts(growth)
    if parts is None:
        return _rk4(program, index, H)
    z = H * parts[1]
    message = 'transport is unstable {place}, where {key} has slope {value}. Use dt below {limit} or scheme = "strang".'
    routine.require([Cause(_key(program, index), parts[1], z < -_RK4_STABILITY, message, bound=_RK4_STABILITY)])
    if not program.variant.fast_paths:
        return _rk4(program, index, H)
    return _affine_flow(index, group.x, parts, H * (1 + z * (1 / 2 + z * (1 / 6 + z / 24))))  # what RK4 comes to


def _move(routine: Routine, index: int, end: Expr, felt_at: Group, anticipating: bool = False) -> None:
    """Move the particles to `end`.

    A particle leaves only through an end where growth points outwards; past any other it has merely
    overshot. One that leaves keeps its place with mass 0 until the next tidying.
    """
    program = routine.program
    group, growth = program.populations[index], program.equation.species[index].growth
    low, high, _ = bounds(index)
    affine = _is_affine(end)
    floor = named("floor", where(program.at(growth, felt_at, low) >= 0, -math.inf, low - leeway(index, LOW)))
    ceiling = named("ceiling", where(program.at(growth, felt_at, high) <= 0, math.inf, high + leeway(index, HIGH)))
    end = named("end", end)
    stays, inside = (end > floor) & (end < ceiling), _inside(index, end)
    loop = Loop("move", group.count, checks=[is_finite(end)])
    x, m = where(stays, inside, group.x), where(stays, group.m, 0)
    if anticipating and sides_with_outflow(program.equation, index):
        part, exit_point = presence(program, index, felt_at, 2 * (end - group.x))
        x, m = where(part < 1, exit_point, where(is_finite(end), inside, group.x)), part * group.m
    if program.variant.fast_paths and affine:
        # Usually both ends are mapped into the domain. The map is monotone, so then nobody can leave.
        images = [substitute(end, {group.x.value: bound}) for bound in (low, high)]
        loop.usual = folded("and", [is_finite(image) & (image >= low) & (image <= high) for image in images])
        x, m, loop.checks = where(USUAL, end, x), where(USUAL, group.m, m), [is_finite(where(USUAL, 0, end))]
    loop.stores = {group.x.value: x, group.m.value: m}
    key = _key(program, index)
    on_the_way = "{key} stops being finite on the way of the particle {place}. Make it finite there, or lower dt."
    loop.causes = [
        not_finite(key, program.at(growth, felt_at), felt_at),
        Cause(key, end, apply("not", is_finite(end)), on_the_way, group),
    ]
    routine.loop(loop)
