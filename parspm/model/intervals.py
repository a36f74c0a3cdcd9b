"""Bound a formula over ranges of one symbol by interval arithmetic (Moore 1966), without directed rounding."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from parspm.model.expression import Expr, walk
from parspm.model.operations import OPERATIONS
from parspm.model.tabulated import Tabulated

#: The least and the greatest value in each range. False and true are 0 and 1. NaN means that nothing is known.
Bounds = tuple[Any, Any]

_MONOTONE = {"exp", "exprel", "expm1", "log", "log2", "log10", "log1p", "sqrt", "tanh", "sinh", "erf", "erfc"}
_MONOTONE |= {"asin", "acos", "atan", "asinh", "acosh", "atanh", "floor", "ceil", "negative", "not"}
# These are monotone in each operand, so their extremes lie at corners.
_AT_CORNERS = {"+", "-", "*", "min", "max", "<", "<=", "and", "or"}


def bounds_of(expr: Expr, values: Mapping[str, Any], name: str, low: Any, high: Any) -> Bounds:
    """Bound `expr` as the symbol `name` runs from `low` to `high`. The others have `values`, and all are broadcast.

    A value may be a pair of bounds itself. A Python function has no bounds, so they are estimated from its values at
    the ends and the middle.
    """
    known: dict[Expr, Bounds] = {}
    with np.errstate(all="ignore"):
        for node in walk(expr):
            if node.op == "symbol":
                given = (low, high) if node.value == name else values[node.value]
                known[node] = given if isinstance(given, tuple) else (given, given)
            elif node.op == "constant":
                known[node] = node.value, node.value
            else:
                known[node] = _bounds(node, [known[arg] for arg in node.args])
    return known[expr]


def _hull(*candidates: Any) -> Bounds:
    low = high = np.asarray(candidates[0], float)
    for value in candidates[1:]:
        low, high = np.minimum(low, value), np.maximum(high, value)
    return low, high


def _at_corners(function: Callable[..., Any], first: Bounds, second: Bounds) -> Bounds:
    return _hull(*(function(a, b) for a in first for b in second))


def _magnitude(bounds: Bounds) -> Bounds:
    least, most = _hull(np.abs(bounds[0]), np.abs(bounds[1]))
    return np.where((bounds[0] < 0) & (bounds[1] > 0), 0.0, least), most


def _bounds(node: Expr, operands: list[Bounds]) -> Bounds:
    if node.op == "named":
        return operands[0]
    if node.op == "external":
        return _external(node.value, operands)
    op, function, first = node.op, OPERATIONS[node.op].evaluate, operands[0]
    if op == "*" and node.args[0] is node.args[1]:
        return _hull(*map(np.square, _magnitude(first)))
    if op in _MONOTONE:
        return _hull(*map(function, first))
    if op in _AT_CORNERS:
        return _at_corners(function, *operands)
    if op in ("abs", "cosh"):
        return _hull(*map(function, _magnitude(first)))
    if op in ("sin", "cos", "tan"):
        return _trigonometric(op, *first)
    if op == "where":
        (surely, maybe), yes, no = operands
        low = np.where(surely == 1, yes[0], np.where(maybe == 0, no[0], np.minimum(yes[0], no[0])))
        return low, np.where(surely == 1, yes[1], np.where(maybe == 0, no[1], np.maximum(yes[1], no[1])))
    if op in ("==", "!="):
        least, most = _magnitude(_at_corners(np.subtract, *operands))
        return _hull(function(least, 0), function(most, 0))
    low, high = _at_corners(function, *operands)
    if op == "power":  # a base that passes through 0 has a limit from each side, and they differ at an odd pole
        at_zero, exponent = _magnitude(first)[0] == 0, operands[1][0]
        from_above = np.where(at_zero, function(0.0, exponent), low)
        from_below = np.where(at_zero & (first[0] < 0), function(-0.0, exponent), low)
        return _hull(low, high, from_above, from_below)
    has_pole = _magnitude(operands[1])[0] == 0  # only division is left
    return np.where(has_pole, np.nan, low), np.where(has_pole, np.nan, high)


def _trigonometric(op: str, low: Any, high: Any) -> Bounds:
    def passes(angle: float, period: float) -> Any:
        return np.floor((high - angle) / period) > np.floor((low - angle) / period)

    least, most = _hull(*map(OPERATIONS[op].evaluate, (low, high)))
    if op == "tan":
        has_pole = passes(math.pi / 2, math.pi)
        return np.where(has_pole, np.nan, least), np.where(has_pole, np.nan, most)
    crest = math.pi / 2 if op == "sin" else 0.0
    return np.where(passes(crest + math.pi, math.tau), -1.0, least), np.where(passes(crest, math.tau), 1.0, most)


def _external(function: Any, operands: list[Bounds]) -> Bounds:
    lows, highs = zip(*operands, strict=True) if operands else ((), ())
    ends = _hull(function(*lows), function(*highs))
    if not isinstance(function, Tabulated):
        return _hull(*ends, function(*((low + high) / 2 for low, high in operands)))
    first, last = function.piece(lows[0]), function.piece(highs[0])
    # Over one of the table's points, its extremes are there or at the ends. Over more, its whole range is used.
    between = np.where(last > first, function.values[last % function.pieces], ends[0])
    least, most = _hull(*ends, between)
    wide = (last - first > 1) | ((last > first) & (last % function.pieces == 0))
    return np.where(wide, function.values.min(), least), np.where(wide, function.values.max(), most)
