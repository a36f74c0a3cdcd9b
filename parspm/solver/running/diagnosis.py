"""Explain why compiled code stopped with a fault, by testing each possible `Cause` on the state that it left."""

import math
from typing import Any

import numpy as np

from parspm.codegen import work as w
from parspm.codegen.program import Cause
from parspm.model.clock import T_START
from parspm.model.expression import Expr, evaluate, walk
from parspm.model.python_rate import rates_in
from parspm.model.tabulated import Tabulated
from parspm.solver.running.workspace import Workspace


def explain_fault(space: Workspace) -> str:
    causes = space.compiled.sites[space.work[w.SITE]]
    start = space.values[space.program.slots[T_START]] if T_START in space.program.slots else 0.0
    when = f"at t = {start + space.values[w.TIME]:.6g}"
    for cause in causes:
        if message := _explained(space, cause, when):
            return message
    if message := _noted_exception(space, when):
        return message
    keys = " or ".join(dict.fromkeys(cause.key for cause in causes))
    return f"{keys} gave a value that is not finite, or a negative mass, {when}. Check it near its singular points."


def _explained(space: Workspace, cause: Cause, when: str) -> str | None:
    """Return the cause's message for the worst particle to which it applies, or None if it applies to none."""
    program, group = space.program, cause.group
    count = int(space.work[group.count]) if group else 1
    known: dict[str, Any] = {name: space.values[slot] for name, slot in program.slots.items()}
    known |= {name: space.row(name, count) for name in program.rows}
    bad, values = (np.broadcast_to(evaluate(expr, known), count) for expr in (cause.bad, cause.value))
    if not bad.any():
        return None
    worst = np.flatnonzero(bad)[np.argmax(np.abs(values[bad]))]
    value = float(values[worst])
    here = {name: row[worst] if name in program.rows else row for name, row in known.items()}
    states = zip(program.equation.axis_names, group.states if group else (), strict=False)
    place = ", ".join([when, *(f"{name} = {float(evaluate(x, here)):.6g}" for name, x in states)])
    if math.isnan(value) and (reason := _outside_table(cause.value, here)):
        return f"{cause.key} is undefined {place}: {reason}"
    if math.isnan(value) and (message := _exception(space, cause.value, here, when, place)):
        return message
    limit = cause.bound / abs(value) if value else math.inf
    return cause.message.format(key=cause.key, value=f"{value:.6g}", place=place, limit=rounded_down(limit))


def _exception(space: Workspace, expr: Expr, here: dict[str, Any], when: str, place: str) -> str | None:
    """Describe the Python exception behind a NaN, in this expression or in an earlier part of the step."""
    evaluate(expr, here)
    for rate in rates_in(expr):
        if rate.failure:
            return f"{rate.key} failed {place}: {rate.failure}"
    if rates_in(expr) or any(math.isnan(here[name]) for name in expr.names):
        return _noted_exception(space, when)
    return None


def _noted_exception(space: Workspace, when: str) -> str | None:
    """Repeat in Python the call that last raised in compiled code."""
    number, *arguments = space.raised.tolist()
    if not number:
        return None
    rate = space.compiled.python_rates[int(number) - 1]
    arguments = arguments[: len(rate.arguments)]
    with np.errstate(all="ignore"):
        rate(*arguments)
    given = ", ".join(f"{value:.6g}" for value in arguments)
    reason = rate.failure or f"{rate.function.__name__}({given}) raised an exception, but only when compiled"
    return f"{rate.key} failed {when}: {reason}"


def rounded_down(value: float) -> str:
    """Format a limit to two digits, rounded down so that following the advice meets it."""
    if not 0 < value < math.inf:
        return f"{value:g}"
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return f"{math.floor(value / unit) * unit:.2g}"


def _outside_table(expr: Expr, known: dict[str, Any]) -> str | None:
    for node in walk(expr):
        if isinstance(table := node.value, Tabulated):
            argument = float(evaluate(node.args[0], known))
            if math.isfinite(argument) and math.isnan(table(argument)):
                return (
                    f"the table {table.name!r} covers [{table.points[0]:g}, {table.points[-1]:g}] but is asked "
                    f'for {argument:.6g}. Extend it, or set its outside = "hold" or "periodic".'
                )
    return None
