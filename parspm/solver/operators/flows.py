"""The exact flow of growth that is linear in the state, or linear until it stops."""

from parspm.codegen.program import Loop
from parspm.model.expression import ZERO, Expr, apply, folded, named, substitute, where
from parspm.model.states import OWN
from parspm.model.structure import affine_parts, clipped_affine_parts, has_jumps
from parspm.solver.operators.checks import is_finite
from parspm.solver.operators.environment import remembered
from parspm.solver.program import Program, Routine, bounds


def exact_flow(program: Program, index: int, axis: int, span: Expr) -> Expr | None:
    """Where the state ends, with growth frozen. None if growth is of another form."""
    group, growth = program.populations[index], program.equation.species[index].speeds[axis]
    x = group.states[axis]
    if parts := affine_parts(growth, OWN[axis]):
        return affine_flow(index, axis, x, parts, _reach(parts, span))
    if clipped := clipped_affine_parts(growth, OWN[axis]):
        parts, is_stopped = clipped  # those who move never reach the state at which they would stop
        return where(program.at(is_stopped, group), x, affine_flow(index, axis, x, parts, _reach(parts, span)))
    return None


def _reach(parts: tuple[Expr, Expr], span: Expr) -> Expr:
    return span * apply("exprel", span * parts[1])


def affine_flow(index: int, axis: int, x: Expr, parts: tuple[Expr, Expr], reach: Expr) -> Expr:
    """x + reach·b(x) for b = parts[0] + parts[1] x, in one instruction.

    Where growth stops at an end of the domain, the map is nudged so that rounding does not pass it.
    """
    stretch, drift = named("stretch", 1 + reach * parts[1]), reach * parts[0]
    for end, outwards in zip(bounds(index, axis)[:2], (-1.0, 1.0), strict=True):
        fixing, closed = apply("fma", -stretch, end, end), outwards * (parts[0] + parts[1] * end) <= 0
        drift = where(closed & is_finite(fixing) & (outwards * (drift - fixing) > 0), fixing, drift)
    return apply("fma", stretch, x, named("drift", drift))


def is_affine(end: Expr) -> bool:
    """Whether `affine_flow` made this, for all who move. No formula of a model has that operation."""
    return (end.args[-1] if end.op == "where" else end).op == "fma"


def maps_inside(index: int, axis: int, x: Expr, end: Expr) -> Expr:
    low, high, _ = bounds(index, axis)
    images = [substitute(end, {x.value: bound}) for bound in (low, high)]
    return folded("and", [is_finite(image) & (image >= low) & (image <= high) for image in images])


def mend_stops(routine: Routine, index: int, span: Expr) -> None:
    """After the second half of a step, take back what the halves give too much where the environment stops or starts
    a particle within the step.

    The halves are the trapezoidal rule in time. Across a kink it is off by the square of the step, in a ratio that is
    a matter of chance. Mass piles up where growth stops, so those errors do not average out, and would not extrapolate.
    """
    program, equation = routine.program, routine.program.equation
    group, stores = program.populations[index], {}
    for axis, growth in enumerate(equation.species[index].speeds):
        clipped = None if growth is ZERO else clipped_affine_parts(growth, OWN[axis])
        if not clipped or has_jumps([growth], frozenset(equation.parameters)):
            continue
        (parts, is_stopped), x = clipped, group.states[axis]
        drivers = is_stopped.names - {OWN[axis].value, *equation.parameters}
        if (
            not drivers
            or not drivers <= equation.environment.keys()
            or not growth.names.isdisjoint(equation.observables)
        ):
            continue
        is_stopped, now = program.at(is_stopped, group), named("unclipped", parts[0] + parts[1] * x)
        was_stopped, before = (substitute(expr, remembered(equation)) for expr in (is_stopped, now))
        excess = _reach(parts, span) * where(is_stopped, -1, 1) * (before * now / (before - now))
        has_turned = apply("!=", was_stopped, is_stopped) & (before * now < 0)
        stores[x.value] = where(has_turned, apply("clamp", x - excess, *bounds(index, axis)[:2]), x)
    routine.loop(Loop("mend", group.count, stores))
