"""Differentiate formulas symbolically. At a jump or a kink, the derivative is that of the branch that is taken."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from parspm.model.expression import ONE, ZERO, Expr, apply, constant, external, total, walk, where
from parspm.model.states import STATE
from parspm.model.tabulated import Tabulated

# For a central difference of fourth order, this relative step balances rounding against truncation.
_DIFFERENCE_STEP = 2.0**-11
# Below this u, the slope of exprel(u) = (eᵘ − 1)/u cancels in closed form, and six Taylor terms are more accurate.
_SERIES_BELOW = 0.02


def _exprel_slope(u: Expr, value: Expr) -> Expr:
    series = 1 / 2 + u * (1 / 3 + u * (1 / 8 + u * (1 / 30 + u * (1 / 144 + u / 840))))
    return where(abs(u) < _SERIES_BELOW, series, (apply("exp", u) - value) / u)


#: The slope of each function, from its argument and its value.
_SLOPES: dict[str, Callable[[Expr, Expr], Expr]] = {
    "negative": lambda u, value: constant(-1),
    "abs": lambda u, value: where(u < 0, -1, 1),
    "exp": lambda u, value: value,
    "expm1": lambda u, value: apply("exp", u),
    "exprel": _exprel_slope,
    "log": lambda u, value: ONE / u,
    "log2": lambda u, value: ONE / (math.log(2) * u),
    "log10": lambda u, value: ONE / (math.log(10) * u),
    "log1p": lambda u, value: ONE / (1 + u),
    "sqrt": lambda u, value: constant(0.5) / value,
    "erf": lambda u, value: 2 / math.sqrt(math.pi) * apply("exp", -(u * u)),
    "erfc": lambda u, value: -2 / math.sqrt(math.pi) * apply("exp", -(u * u)),
    "sin": lambda u, value: apply("cos", u),
    "cos": lambda u, value: -apply("sin", u),
    "tan": lambda u, value: 1 + value * value,
    "sinh": lambda u, value: apply("cosh", u),
    "cosh": lambda u, value: apply("sinh", u),
    "tanh": lambda u, value: 1 - value * value,
    "asin": lambda u, value: ONE / apply("sqrt", 1 - u * u),
    "acos": lambda u, value: constant(-1) / apply("sqrt", 1 - u * u),
    "atan": lambda u, value: ONE / (1 + u * u),
    "asinh": lambda u, value: ONE / apply("sqrt", u * u + 1),
    "acosh": lambda u, value: ONE / apply("sqrt", u * u - 1),
    "atanh": lambda u, value: ONE / (1 - u * u),
}


def derivative(expr: Expr, name: str) -> Expr:
    """Return the partial derivative with respect to one symbol."""
    return derivative_along(expr, {name: ONE})


def derivative_along(expr: Expr, speeds: Mapping[str, Expr]) -> Expr:
    """Return the directional derivative along the symbols' `speeds`, by forward-mode differentiation."""
    found: dict[Expr, Expr] = {}
    for node in walk(expr):
        slopes = [found[arg] for arg in node.args]
        if node.op == "symbol":
            found[node] = speeds.get(node.value, ZERO)
        elif node.is_test or node.op in ("floor", "ceil") or all(slope is ZERO for slope in slopes):
            found[node] = ZERO
        else:
            found[node] = _chain_rule(node, slopes)
    return found[expr]


def _times(factor: Expr, slope: Expr) -> Expr:
    return ZERO if factor is ZERO or slope is ZERO else factor * slope


def _singular_times(factor: Expr, slope: Expr) -> Expr:
    """Multiply so that a zero slope cancels an infinite factor, as in sqrt(max(x, 0)) at x < 0."""
    if slope.op == "constant" or factor is ZERO:
        return _times(factor, slope)
    return where(apply("==", slope, 0), 0, factor * slope)


def _chain_rule(node: Expr, slopes: list[Expr]) -> Expr:
    args = node.args
    match node.op:
        case "named":
            return slopes[0]
        case "+" | "-":
            return apply(node.op, *slopes)
        case "*" if "sqrt" in (args[0].op, args[1].op):  # x*sqrt(x) is flat at 0, where the root's slope is infinite
            root = int(args[1].op == "sqrt")
            return _times(args[root], slopes[1 - root]) + _singular_times(slopes[root], args[1 - root])
        case "*":
            return _times(args[1], slopes[0]) + _times(args[0], slopes[1])
        case "/":
            return (slopes[0] - _times(node, slopes[1])) / args[1]
        case "power" if args[1].op == "constant" and args[1].value % 1 and (args[1].value > 1 or STATE.occurs_in(node)):
            # At 0 it is flat, or is a root of a state that rests there. A root of a rare group's amount is steep.
            return where(apply("==", node, 0), 0, node * (args[1] * _singular_times(ONE / args[0], slopes[0])))
        case "power":
            by_base = args[1] * apply("power", args[0], args[1] - 1)
            by_exponent = where(apply("==", node, 0), 0, node * apply("log", args[0]))
            return _singular_times(by_base, slopes[0]) + _times(by_exponent, slopes[1])
        case "where":
            return where(args[0], slopes[1], slopes[2])
        case "min":
            return where(args[0] <= args[1], *slopes)
        case "max":
            return where(args[0] >= args[1], *slopes)
        case "clamp":
            return where(args[0] < args[1], slopes[1], where(args[0] > args[2], slopes[2], slopes[0]))
        case "external":
            return total(_times(_external_slope(node, k), slope) for k, slope in enumerate(slopes))
        case "sqrt" | "log":
            return _singular_times(_SLOPES[node.op](args[0], node), slopes[0])
        case "exp" if args[0].op == "*" and args[0].args[1].op == "log":  # a power, written as exp(c*log(x))
            return where(apply("==", node, 0), 0, node * slopes[0])
    return _times(_SLOPES[node.op](args[0], node), slopes[0])


def table_slope(table: Tabulated, argument: Expr) -> Expr:
    if table.is_stepped:
        return ZERO
    slopes = Tabulated(table.name, table.points, table.slopes, np.zeros(len(table.points)), table.outside)
    slope = external(slopes, argument)
    return where(argument < table.points[0], 0, slope) if table.outside == "hold" else slope


def _external_slope(node: Expr, k: int) -> Expr:
    """Differentiate a table exactly, or a Python function by a central difference, in argument `k`."""
    argument = node.args[k]
    if isinstance(node.value, Tabulated):
        return table_slope(node.value, argument)
    step = where(apply("==", argument, 0), _DIFFERENCE_STEP**2, _DIFFERENCE_STEP * abs(argument))

    def across(width: Expr) -> Expr:
        before, after = node.args[:k], node.args[k + 1 :]
        ahead, behind = (external(node.value, *before, argument + h, *after) for h in (width, -width))
        return ahead - behind

    return (8 * across(step) - across(2 * step)) / (12 * step)
