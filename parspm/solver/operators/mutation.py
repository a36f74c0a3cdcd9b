"""Offspring that a kernel spreads over many states."""

import contextlib
from collections.abc import Iterator

from parspm.codegen import work
from parspm.codegen.program import Cause, Group, Loop, Sum
from parspm.model.equation import Birth, Equation
from parspm.model.expression import ONE, Expr, apply, folded, named, substitute, symbol, where
from parspm.model.states import STATE, X
from parspm.solver.kernels.particles import clear, unit_midpoints
from parspm.solver.operators.appending import append, append_from_loop
from parspm.solver.operators.checks import is_finite, negative, not_finite
from parspm.solver.program import Routine, bounds

_POINT, _NODE, _WEIGHT = symbol("@point"), symbol("@node"), symbol("@weight")
_NOWHERE = "{key} is 0 at all of its points for the parent {place}. Narrow its support, or add points."


def kernel_point(birth: Birth, point: Expr) -> Expr:
    """The midpoint of cell number `point` of the kernel's support."""
    assert birth.support
    low, high = birth.support
    return low + (high - low) * ((point + 0.5) / birth.points)


def window_symbols(equation: Equation, birth: Birth) -> list[Expr]:
    """a, b, c and d, such that a continuous kernel is negligible outside [a + b x, c + d x]."""
    return [symbol(f"@window {equation.births.index(birth)} {part}") for part in "abcd"]


def quadrature(equation: Equation, birth: Birth, unit: Expr, weight: Expr) -> tuple[Expr, Expr]:
    """The offspring's state and its weight, for a node of a rule on [0, 1]. The weight is 0 if it has no room."""
    assert birth.support
    a, b, c, d = window_symbols(equation, birth)
    from_window, to_window = (a, c) if birth.is_pooled else (a + b * X, c + d * X)
    low = named("from", folded("max", [birth.support[0], from_window, bounds(birth.into)[0]]))
    high = named("to", folded("min", [birth.support[1], to_window, bounds(birth.into)[1]]))
    return low + (high - low) * unit, where(high >= low, weight, 0)


@contextlib.contextmanager
def _each_point(routine: Routine, birth: Birth) -> Iterator[None]:
    with routine.block("for point in range({})", str(birth.points) if birth.points else work.POINTS):
        if birth.is_continuous:
            routine.code("{} = reals({})[point]", _NODE, work.NODES)
            routine.code("{} = reals({})[{} + point]", _WEIGHT, work.NODES, work.POINTS)
        else:
            routine.code("{} = point", _POINT)
        yield


def _check_weight(loop: Loop, birth: Birth, weight: Expr, place: Expr, group: Group | None) -> None:
    key = f"{birth.key}.kernel"
    loop.checks += [is_finite(weight) & (weight >= 0), is_finite(place)]
    loop.causes += [not_finite(key, weight, group), negative(key, weight, weight < 0, group)]
    loop.causes.append(not_finite(f"{birth.key}.support", place, group))


def spread_by_kernel(routine: Routine, birth: Birth, parents: Group, born: Expr, home: Group) -> None:
    """Two passes over the kernel's points: add up the weights inside the domain, then share out."""
    assert birth.kernel
    program = routine.program
    low, high, slack = bounds(birth.into)
    point, rule = (
        quadrature(program.equation, birth, _NODE, _WEIGHT)
        if birth.is_continuous
        else (kernel_point(birth, _POINT), ONE)
    )
    y, rule = named("y", program.at(point, parents)), program.at(rule, parents)
    used = (born > 0) & (rule > 0) if birth.is_continuous else (born > 0) & (y >= low - slack) & (y <= high + slack)
    weight = where(used, rule * substitute(program.at(birth.kernel, parents), STATE.bind(partner=y)), 0)
    weights = program.row("weights")
    routine.call(clear, weights, parents.count)
    with _each_point(routine, birth):
        loop = Loop("weigh", parents.count, {weights.value: weights + weight})
        _check_weight(loop, birth, weight, where(born > 0, y, 0), parents)
        routine.loop(loop)
    with _each_point(routine, birth):
        lost = used & apply("==", weights, 0)
        loop = Loop("mutate", parents.count, checks=[apply("not", lost)])
        loop.causes.append(Cause(f"{birth.key}.kernel", weights, lost, _NOWHERE, parents))
        masses = where(used, born * (weight / weights), 0)
        append_from_loop(routine, loop, birth.into, y, masses, home, program.row("m newcomers"))


def spread_pooled(routine: Routine, birth: Birth, born: Expr, home: Group) -> None:
    """All parents' offspring together, on as many points as a density of immigrants has."""
    assert birth.kernel
    program = routine.program
    count, units, total = program.register("pooled points"), program.row("unit midpoints"), symbol("@pooled weight")
    placed = Group("pooled", program.row("x newcomers"), program.row("m newcomers"), count)
    y, rule = quadrature(program.equation, birth, units, ONE)
    weight = where(rule > 0, substitute(birth.kernel, STATE.bind(partner=y)), 0)
    with routine.block("if {} > 0", born):
        routine.call(unit_midpoints, units, count)
        loop = Loop("weigh", count, {placed.x.value: y, placed.m.value: weight}, [Sum(total.value, ONE, weight)])
        _check_weight(loop, birth, weight, y, placed)
        routine.loop(loop)
        message = "{key} is 0 on all of the domain {place}. Correct it, or narrow its support."
        routine.require([Cause(f"{birth.key}.kernel", total, apply("==", total, 0), message)])
        routine.loop(Loop("share", count, {placed.m.value: born * (placed.m / total)}))
        append(routine, birth.into, home, placed)
