"""Spread offspring over many states by a kernel, with a quadrature rule that is normalised to keep their mass.

A kernel with `points` is taken at so many midpoints of its support. A continuous one, which has none, is taken at the
nodes of a Gauss rule in its window, the range outside which it is negligible.
"""

import contextlib
from collections.abc import Iterator, Sequence

from parspm.codegen import work
from parspm.codegen.program import Cause, Group, Loop, Sum
from parspm.model.equation import Equation
from parspm.model.expression import ONE, ZERO, Expr, apply, folded, named, substitute, symbol, where
from parspm.model.states import OWN, STATE
from parspm.model.terms import Birth
from parspm.solver.kernels.particles import clear, unit_midpoints
from parspm.solver.operators.appending import append, append_from_loop, require_inside
from parspm.solver.operators.checks import check_not_negative, is_finite, not_finite
from parspm.solver.program import Routine, bounds, held_inside

_NOWHERE = "{key} is 0 at all of its points for the parent {place}. Narrow its support, or add points."


def kernel_point(birth: Birth, point: Expr, axis: int = 0) -> Expr:
    """Return the midpoint of cell number `point` of the kernel's support."""
    low, high = birth.spans[axis]
    return low + (high - low) * ((point + 0.5) / birth.points)


def window_symbols(equation: Equation, birth: Birth) -> list[Expr]:
    """Return a, b, c and d such that a continuous kernel is negligible outside [a + b x, c + d x]."""
    number = next(k for k, (_, other) in enumerate(equation.channels) if other is birth)
    return [symbol(f"@window {number} {part}") for part in "abcd"]


def quadrature(equation: Equation, birth: Birth, unit: Expr, weight: Expr, axis: int = 0) -> tuple[Expr, Expr]:
    """Map a node of a rule on [0, 1] to an offspring's state. Its weight is 0 if the kernel's window is empty."""
    lows, highs = ([end, bound] for end, bound in zip(birth.spans[axis], bounds(birth.into, axis), strict=False))
    if axis == min(birth.spans):
        a, b, c, d = window_symbols(equation, birth)
        lows.insert(1, a if birth.is_pooled else a + b * OWN[axis])
        highs.insert(1, c if birth.is_pooled else c + d * OWN[axis])
    low, high = named("from", folded("max", lows)), named("to", folded("min", highs))
    return low + (high - low) * unit, where(high >= low, weight, 0)


@contextlib.contextmanager
def each_quadrature_point(routine: Routine, axes: Sequence[int], points: int) -> Iterator[dict[int, tuple[Expr, Expr]]]:
    """Loop over a product rule. Yield by axis the point's number or, without `points`, its node and weight."""
    count, rules = str(points) if points else "work[w.POINTS]", {}
    with routine.block(f"for point in range({' * '.join([count] * len(axes))})"):
        for k, axis in enumerate(axes):
            node, weight = symbol(f"@node {k}"), symbol(f"@weight {k}")
            digit = "point" if len(axes) == 1 else f"point{f' // {count}' * k} % {count}"
            if points:
                routine.code(f"{{}} = {digit}", node)
            else:
                routine.code(f"{{}} = reals({{}})[{digit}]", node, work.NODES)
                routine.code(f"{{}} = reals({{}})[{count} + {digit}]", weight, work.NODES)
            rules[axis] = node, ONE if points else weight
        yield rules


def single_particle(routine: Routine, mass: Expr) -> Group:
    """Make a group of one particle, for a computation that does not depend on the state."""
    one = routine.program.group("lone")
    routine.code("{}, {}[0] = 1, {}", one.count, one.m, mass)
    for row in one.states:
        routine.code("{}[0] = {}", row, ZERO)
    return one


def _check_weight(loop: Loop, birth: Birth, weight: Expr, places: Sequence[Expr], group: Group | None) -> None:
    check_not_negative(loop, f"{birth.key}.kernel", weight, group)
    loop.checks += map(is_finite, places)
    loop.causes += [not_finite(f"{birth.key}.support", place, group) for place in places]


def _offspring(
    routine: Routine, birth: Birth, parents: Group, born: Expr, rules: dict[int, tuple[Expr, Expr]]
) -> tuple[tuple[Expr, ...], Expr, Expr]:
    """Return the offspring's states at one quadrature point, whether the point is used, and its weight."""
    program, states, used, rule = routine.program, [], born > 0, ONE
    for axis, part in enumerate(birth.place):
        if isinstance(part, Expr):
            states.append(program.at(part, parents))
        elif birth.is_continuous:
            y, own = (program.at(one, parents) for one in quadrature(program.equation, birth, *rules[axis], axis))
            states.append(named("y", y))
            used, rule = used & (own > 0), rule * own
        else:
            low, high, slack = bounds(birth.into, axis)
            states.append(y := named("y", program.at(kernel_point(birth, rules[axis][0], axis), parents)))
            used = used & (y >= low - slack) & (y <= high + slack)
    assert birth.kernel
    kernel = substitute(program.at(birth.kernel, parents), STATE.bind(partner=tuple(states)))
    return tuple(states), used, where(used, rule * kernel, 0)


def spread_by_kernel(routine: Routine, birth: Birth, parents: Group, born: Expr, home: Group) -> None:
    """Pass twice over the kernel's points: first to sum the weights inside the domain, then to share out the mass."""
    program, weights = routine.program, routine.program.row("weights")
    loses_nobody = program.equation.is_transfer(birth)
    routine.call(clear, weights, parents.count)
    with each_quadrature_point(routine, list(birth.spans), birth.points) as rules:
        states, used, weight = _offspring(routine, birth, parents, born, rules)
        loop = Loop("weigh", parents.count, {weights.value: weights + weight})
        _check_weight(loop, birth, weight, [where(born > 0, y, 0) for y in states], parents)
        routine.loop(loop)
    with each_quadrature_point(routine, list(birth.spans), birth.points):
        lost = (born > 0 if loses_nobody else used) & apply("==", weights, 0)
        loop = Loop("mutate", parents.count, checks=[apply("not", lost)])
        loop.causes.append(Cause(f"{birth.key}.kernel", weights, lost, _NOWHERE, parents))
        if loses_nobody and program.axes > 1:
            require_inside(loop, program, f"{birth.key}.at", birth.into, states, used, parents)
            states = held_inside(birth.into, states)
        masses = where(used, born * (weight / weights), 0)
        append_from_loop(routine, loop, birth.into, states, masses, home, program.row("m newcomers"))


def spread_pooled(routine: Routine, birth: Birth, born: Expr, home: Group) -> None:
    """Spread all parents' offspring at once, where the kernel does not depend on the parent."""
    assert birth.kernel
    program = routine.program
    if program.axes > 1:
        one = single_particle(routine, born)
        spread_by_kernel(routine, birth, one, one.m, home)
        return
    count, units, total = program.register("pooled points"), program.row("unit midpoints"), symbol("@pooled weight")
    placed = Group("pooled", program.state_rows("newcomers"), program.row("m newcomers"), count)
    y, rule = quadrature(program.equation, birth, units, ONE)
    weight = where(rule > 0, substitute(birth.kernel, STATE.bind(partner=y)), 0)
    with routine.block("if {} > 0", born):
        routine.call(unit_midpoints, units, count)
        loop = Loop("weigh", count, {placed.x.value: y, placed.m.value: weight}, [Sum(total.value, ONE, weight)])
        _check_weight(loop, birth, weight, [y], placed)
        routine.loop(loop)
        message = "{key} is 0 on all of the domain {place}. Correct it, or narrow its support."
        routine.require([Cause(f"{birth.key}.kernel", total, apply("==", total, 0), message)])
        routine.loop(Loop("share", count, {placed.m.value: born * (placed.m / total)}))
        append(routine, birth.into, home, placed)
