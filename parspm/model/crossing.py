"""Predict when a moving individual will first meet a test: the condition, such as x >= 1, of a threshold transfer."""

import math
from collections.abc import Mapping

from parspm.model.derivatives import derivative_along
from parspm.model.expression import ONE, ZERO, Expr, apply, constant, where

NEVER = constant(math.inf)


def as_test(expr: Expr) -> Expr | None:
    """Return the comparisons, joined by `and` and `or`, that a formula of value 1 or 0 stands for, or else None."""
    return _normalised(expr, is_wanted=True)


def _normalised(expr: Expr, is_wanted: bool) -> Expr | None:
    """Return the test, or its negation if not `is_wanted`, with each `not` removed by De Morgan's laws."""
    op, args = expr.op, expr.args
    if op == "named" or (op == "where" and args[1:] == (ONE, ZERO)) or (op == "!=" and _is_indicator(*args)):
        return _normalised(args[0], is_wanted)
    if op == "not":
        return _normalised(args[0], not is_wanted)
    if op in ("and", "or"):
        first, second = (_normalised(arg, is_wanted) for arg in args)
        return first and second and apply("and" if (op == "and") == is_wanted else "or", first, second)
    if op in ("<", "<="):
        return expr if is_wanted else apply("<=" if op == "<" else "<", args[1], args[0])
    return expr if op == "==" and is_wanted else None


def _is_indicator(value: Expr, compared: Expr) -> bool:
    """Tell whether `value != compared` only turns a test that was converted to 1 or 0 back into a test."""
    value = value.args[0] if value.op == "named" else value
    return compared is ZERO and value.op == "where" and value.args[1:] == (ONE, ZERO)


def time_until(test: Expr, speeds: Mapping[str, Expr]) -> Expr:
    """Return the time until the test holds, by linear extrapolation at the symbols' speeds. It may be 0 or NEVER."""
    if test.op in ("and", "or"):
        return apply("max" if test.op == "and" else "min", *(time_until(arg, speeds) for arg in test.args))
    gap = test.args[0] - test.args[1]
    closing = -derivative_along(gap, speeds)
    is_nearing = gap * closing > 0 if test.op == "==" else closing > 0
    return where(test, 0, where(is_nearing, gap / closing, NEVER))
