"""Write half a step of ∂ₜμ = ∂ₓₓ(D μ) along each state that diffuses. Masses stay positive, and keep their sum.

A species on fixed cells (`Equation.has_grid`) uses finite volumes. Any other splits each particle into three, as in a
trinomial tree, that have the first four moments of the exact spread to second order. It is then reconstructed. An end
reflects, unless D vanishes there. The two halves take several states in opposite orders (Strang 1968).
"""

import dataclasses

from parspm.codegen import work
from parspm.codegen.program import Group, Loop, whole
from parspm.model.expression import ZERO, Expr, apply, named, where
from parspm.solver.kernels.grid_diffusion import diffuse_on_grid
from parspm.solver.kernels.reflection import reflect_at_ends
from parspm.solver.kernels.rows import append_displaced
from parspm.solver.operators.absorbing_layer import layers, outward_speed
from parspm.solver.operators.appending import copy_particles
from parspm.solver.operators.checks import check_not_negative, is_finite
from parspm.solver.operators.observing import Observer
from parspm.solver.program import TIME, H, Program, Routine, bounds, with_state
from parspm.solver.reconstructions import reduce_to_moments

_SPAN = 0.5 * H
# D counts as zero at an end if it is below this share of a particle's own.
_VANISHED = 1e-9


def diffuse(routine: Routine, first: bool) -> None:
    """Write one half. The `first` takes D from the population at the step's start, the second from a predicted end."""
    program, equation = routine.program, routine.program.equation
    rates = {
        (index, axis): state.diffusion
        for index, species in enumerate(equation.species)
        for axis, state in enumerate(species.states)
        if state.diffusion is not ZERO
    }
    if not rates:
        return
    routine.set_clock(TIME + (0.25 if first else 0.75) * H)  # the middle of this half
    order = list(rates) if first else list(reversed(rates))
    if equation.needs(*rates.values()).isdisjoint(equation.observables):
        _diffuse_each_axis(routine, order, program.populations, Observer(routine))
        return
    seen = _copies(routine, "before diffusion")
    observer = Observer(routine, [[group] for group in seen])
    if not first:
        trial = _copies(routine, "after diffusion")
        _diffuse_each_axis(routine, order, trial, observer)
        observer = Observer(routine, [[group] for group in trial])
    _diffuse_each_axis(routine, order, program.populations, observer)


def _copies(routine: Routine, name: str) -> list[Group]:
    groups = enumerate(routine.program.populations)
    return [copy_particles(routine, group, routine.program.group(f"{name} {index}")) for index, group in groups]


def _diffuse_each_axis(routine: Routine, order: list[tuple[int, int]], groups: list[Group], observer: Observer) -> None:
    program = routine.program
    for index, axis in order:
        # A new name gives it new rows for interactions, since diffusion along earlier axes has moved its particles.
        group = dataclasses.replace(groups[index], name=f"diffusing {index} {axis}")
        if program.equation.has_grid(index):
            _diffuse_by_finite_volumes(routine, index, axis, group, observer)
            continue
        _reconstruct_if_many(routine, index, group)
        _split_particles(routine, index, axis, group, observer)
    for index in dict(order):
        if not program.equation.has_grid(index):
            _reconstruct_if_many(routine, index, groups[index])


def _reconstruct_if_many(routine: Routine, index: int, group: Group) -> None:
    if routine.program.variant.reconstruction.limits_count:
        with routine.block("if {} > 2 * {}", group.count, work.CELLS):
            reduce_to_moments(routine, index, group)


def _checked_rate(loop: Loop, program: Program, index: int, axis: int, group: Group) -> Expr:
    state = program.equation.species[index].states[axis]
    rate = program.at(state.diffusion, group)
    check_not_negative(loop, f"{state.path}.diffusion", rate, group)
    return rate


def _diffuse_by_finite_volumes(routine: Routine, index: int, axis: int, group: Group, observer: Observer) -> None:
    program, loop = routine.program, Loop("diffusion", group.count)
    observer.provide([program.equation.species[index].states[axis].diffusion], group)
    row = program.row("diffusion")
    loop.stores[row.value] = _checked_rate(loop, program, index, axis, group)
    routine.loop(loop)
    grid = program.register(f"grid {index} {axis}")
    routine.call(diffuse_on_grid, group.m, group.count, row, _SPAN, grid, "rows", "stride")


def _mirrored(index: int, axis: int, x: Expr) -> Expr:
    low, high, _ = bounds(index, axis)
    for _ in range(2):  # a long move may be reflected at both ends
        x = named("mirrored", where(x < low, 2 * low - x, where(x > high, 2 * high - x, x)))
    return apply("clamp", x, low, high)


def _diffusion_at_offset(
    routine: Routine, index: int, axis: int, group: Group, shift: Expr, name: str, observer: Observer
) -> Expr:
    """Return D at the distance `shift` from each particle, mirrored at the domain's ends."""
    program, diffusion = routine.program, routine.program.equation.species[index].states[axis].diffusion
    states = with_state(group.states, axis, _mirrored(index, axis, group.states[axis] + shift))
    if not program.equation.fields_in(diffusion):
        return apply("max", program.at(diffusion, group, states), 0)
    probe = dataclasses.replace(group, name=f"{name} {group.name}", states=program.state_rows(name))
    routine.loop(Loop("probe", group.count, {row.value: x for row, x in zip(probe.states, states, strict=True)}))
    observer.provide([diffusion], probe)
    return apply("max", program.at(diffusion, probe), 0)


def _split_particles(routine: Routine, index: int, axis: int, group: Group, observer: Observer) -> None:
    """Replace each particle by three along one axis: itself, one moved `up` and one moved `down`."""
    program, x, loop = routine.program, group.states[axis], Loop("split", group.count)
    diffusion = program.equation.species[index].states[axis].diffusion
    observer.provide([diffusion], group)
    rate = _checked_rate(loop, program, index, axis, group)
    reach = named("reach", apply("sqrt", _SPAN * apply("max", rate, 0)))
    above = _diffusion_at_offset(routine, index, axis, group, reach, "above", observer)
    below = _diffusion_at_offset(routine, index, axis, group, -reach, "below", observer)
    low, high, _ = bounds(index, axis)
    at_low, at_high = (named("at the end", program.at(diffusion, group, end, axis)) for end in (low, high))
    stops = at_low <= _VANISHED * rate, at_high <= _VANISHED * rate
    if above is not below:
        # Past an end where D vanishes it goes on along its slope. Mirrored, it would add variance at first order.
        below = where(stops[0] & (x - reach < low), -below, below)
        above = where(stops[1] & (x + reach > high), -above, above)
    variance = named("variance", _SPAN * apply("max", above + below, 0))
    # The two moves differ by 3 D' times the span, and their product is 3 times the variance.
    skew = ZERO if above is below else named("skew", where(reach > 0, 0.75 * _SPAN * (above - below) / reach, 0))
    middle = apply("sqrt", skew * skew + 3 * variance)
    up, down = middle + skew, middle - skew
    if above is not below:
        up, down = _stopped_at_ends((x - low, high - x), stops, variance, up, down)
    up, down = named("up", up), named("down", down)
    moves = (up > 0) & (down > 0)
    shares = [where(moves, apply("min", variance / (up * down), 1) * other / (up + down), 0) for other in (down, up)]
    places, masses = ([program.row(f"{part} {way}") for way in ("up", "down")] for part in ("x moved", "m moved"))
    for place, mass, shift, share in zip(places, masses, (up, -down), shares, strict=True):
        loop.stores |= {place.value: _mirrored(index, axis, x + shift), mass.value: share * group.m}
    loop.stores[group.m.value] = apply("max", group.m - shares[0] * group.m - shares[1] * group.m, 0)
    variances, at_end = program.row("variances"), program.row("diffusion at the end")
    ends = [at_low, at_high]
    for side in (side for along, side in layers(program.equation, index) if along == axis):
        # Only plain mirroring keeps a uniform density exactly uniform, which the absorbing layer needs.
        observer.provide([program.equation.species[index].speeds[axis]], group)
        ends[side] = where(outward_speed(program, index, group, axis, side) > 0, 0, ends[side])
    loop.stores |= {variances.value: variance, at_end.value: where(x - low <= high - x, *ends) / rate}
    loop.checks.append(is_finite(variance))
    routine.loop(loop)
    routine.call(reflect_at_ends, x, group.m, group.count, variances, at_end, *places, *masses, low, high)
    routine.code("{} = {}", first := program.register("splitting"), group.count)
    for place, mass in zip(places, masses, strict=True):
        rows = group.x, group.m, group.count, first, whole(axis), place, mass
        routine.call(append_displaced, *rows, *program.shape, count=group.count)


def _stopped_at_ends(
    room: tuple[Expr, Expr], stops: tuple[Expr, Expr], variance: Expr, up: Expr, down: Expr
) -> tuple[Expr, Expr]:
    """Cut a move short at an end where D vanishes, and lengthen the opposite move to keep the variance."""
    (below, above), skew = room, up - down
    is_low, is_high = stops[0] & (down > below), stops[1] & (up > above)
    longer_up, longer_down = apply("max", below + skew, variance / below), apply("max", above - skew, variance / above)
    return where(is_high, above, where(is_low, longer_up, up)), where(is_low, below, where(is_high, longer_down, down))
