"""When a moving individual will first pass a test."""

import math
from collections.abc import Mapping

from parspm.model.derivatives import derivative_along
from parspm.model.expression import ONE, ZERO, Expr, apply, constant, where

NEVER = constant(math.inf)


def as_test(expr: Expr) -> Expr | None:
    """The comparisons, joined by `and` and `or`, that a formula's value of 1 or 0 stands for. None if it is no such."""
    return _test(expr, is_wanted=True)


def _test(expr: Expr, is_wanted: bool) -> Expr | None:
    op, args = expr.op, expr.args
    if op == "named" or (op == "where" and args[1:] == (ONE, ZERO)) or (op == "!=" and _is_flag(*args)):
        return _test(args[0], is_wanted)
    if op == "not":
        return _test(args[0], not is_wanted)
    if op in ("and", "or"):
        first, second = (_test(arg, is_wanted) for arg in args)
        return first and second and apply("and" if (op == "and") == is_wanted else "or", first, second)
    if op in ("<", "<="):
        return expr if is_wanted else apply("<=" if op == "<" else "<", args[1], args[0])
    return expr if op == "==" and is_wanted else None


def _is_flag(value: Expr, compared: Expr) -> bool:
    value = value.args[0] if value.op == "named" else value
    return compared is ZERO and value.op == "where" and value.args[1:] == (ONE, ZERO)


def time_until(test: Expr, speeds: Mapping[str, Expr]) -> Expr:
    """While each symbol goes on at its speed, to first order. It is 0 where the test holds, and may be NEVER."""
    if test.op in ("and", "or"):
        return apply("max" if test.op == "and" else "min", *(time_until(arg, speeds) for arg in test.args))
    gap = test.args[0] - test.args[1]
    closing = -derivative_along(gap, speeds)
    is_nearing = gap * closing > 0 if test.op == "==" else closing > 0
    return where(test, 0, where(is_nearing, gap / closing, NEVER))
