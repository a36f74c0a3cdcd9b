"""Solve x' = b exactly where growth is affine in the state, or affine until it is clipped at 0."""

from parspm.codegen.program import Loop
from parspm.model.expression import ZERO, Expr, apply, folded, named, substitute, where
from parspm.model.states import OWN
from parspm.model.structure import affine_parts, clipped_affine_parts, has_jumps
from parspm.solver.operators.checks import is_finite
from parspm.solver.operators.environment import environment_at_start
from parspm.solver.program import Program, Routine, bounds


def exact_flow(program: Program, index: int, axis: int, span: Expr) -> Expr | None:
    """Return the state after `span`, with the coefficients of growth frozen, or None if it has another form."""
    group, growth = program.populations[index], program.equation.species[index].speeds[axis]
    x = group.states[axis]
    if parts := affine_parts(growth, OWN[axis]):
        return affine_flow(index, axis, x, parts, _effective_span(parts, span))
    if clipped := clipped_affine_parts(growth, OWN[axis]):
        parts, is_stopped = clipped  # those who move never reach the state at which they would stop
        return where(program.at(is_stopped, group), x, affine_flow(index, axis, x, parts, _effective_span(parts, span)))
    return None


def _effective_span(parts: tuple[Expr, Expr], span: Expr) -> Expr:
    """Return the time r for which x + r·b(x) is the exact solution after `span`, where b = parts[0] + parts[1] x."""
    return span * apply("exprel", span * parts[1])


def affine_flow(index: int, axis: int, x: Expr, parts: tuple[Expr, Expr], reach: Expr) -> Expr:
    """Return x + reach·b(x) for b = parts[0] + parts[1] x, as one fused multiply-add.

    Where growth stops at an end of the domain, the map is adjusted so that rounding does not pass that end.
    """
    stretch, drift = named("stretch", 1 + reach * parts[1]), reach * parts[0]
    for end, outwards in zip(bounds(index, axis)[:2], (-1.0, 1.0), strict=True):
        fixing, closed = apply("fma", -stretch, end, end), outwards * (parts[0] + parts[1] * end) <= 0
        drift = where(closed & is_finite(fixing) & (outwards * (drift - fixing) > 0), fixing, drift)
    return apply("fma", stretch, x, named("drift", drift))


def is_affine(end: Expr) -> bool:
    """Tell whether `affine_flow` made this expression. No formula of a model holds a fused multiply-add."""
    return (end.args[-1] if end.op == "where" else end).op == "fma"


def maps_inside(index: int, axis: int, x: Expr, end: Expr) -> Expr:
    """Test whether the map from `x` to `end` takes both ends of the domain into the domain."""
    low, high, _ = bounds(index, axis)
    images = [substitute(end, {x.value: bound}) for bound in (low, high)]
    return folded("and", [is_finite(image) & (image >= low) & (image <= high) for image in images])


def correct_at_kinks(routine: Routine, index: int, span: Expr) -> None:
    """Correct the step of particles whose growth the environment has switched on or off within it.

    The two halves of a step are the trapezoidal rule in time. Its error across a kink is of second order, but with an
    erratic constant. Mass piles up where growth stops, so these errors neither average out nor extrapolate.
    """
    program, equation = routine.program, routine.program.equation
    group, stores = program.populations[index], {}
    for axis, growth in enumerate(equation.species[index].speeds):
        clipped = None if growth is ZERO else clipped_affine_parts(growth, OWN[axis])
        if not clipped or has_jumps([growth], frozenset(equation.parameters)):
            continue
        (parts, is_stopped), x = clipped, group.states[axis]
        drivers = is_stopped.names - {OWN[axis].value, *equation.parameters}
        follows_environment = bool(drivers) and drivers <= equation.environment.keys()
        if not follows_environment or not growth.names.isdisjoint(equation.observables):
            continue
        is_stopped, now = program.at(is_stopped, group), named("unclipped", parts[0] + parts[1] * x)
        was_stopped, before = (substitute(expr, environment_at_start(equation)) for expr in (is_stopped, now))
        excess = _effective_span(parts, span) * where(is_stopped, -1, 1) * (before * now / (before - now))
        has_turned = apply("!=", was_stopped, is_stopped) & (before * now < 0)
        stores[x.value] = where(has_turned, apply("clamp", x - excess, *bounds(index, axis)[:2]), x)
    routine.loop(Loop("mend", group.count, stores))
