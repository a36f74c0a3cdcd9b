"""Tell from a formula's syntax alone whether it is affine, smooth or discontinuous."""

from collections.abc import Mapping, Sequence, Set

from parspm.model.expression import ONE, ZERO, Expr, walk, where
from parspm.model.operations import OPERATIONS
from parspm.model.states import STATE, X
from parspm.model.tabulated import Tabulated


def affine_parts(
    expr: Expr, x: Expr = X, given: Mapping[Expr, tuple[Expr, Expr] | None] | None = None
) -> tuple[Expr, Expr] | None:
    """Return (a, b), both free of all states, if `expr` has the form a + b x, and otherwise None.

    The parts of some nodes may be `given`.
    """
    parts: dict[Expr, tuple[Expr, Expr] | None] = {}
    for node in walk(expr):
        operands = [found for arg in node.args if (found := parts[arg])]
        if given and node in given:
            parts[node] = given[node]
        elif not STATE.occurs_in(node):
            parts[node] = node, ZERO
        elif node.op == "symbol":
            parts[node] = (ZERO, ONE) if node is x else None
        else:
            parts[node] = _combined(node, operands) if len(operands) == len(node.args) else None
    return parts[expr]


def is_proportional(expr: Expr) -> bool:
    """Tell whether `expr` has the form b x, where b is free of all states."""
    parts = affine_parts(expr)
    return parts is not None and parts[0] is ZERO


def clipped_affine_parts(expr: Expr, x: Expr = X) -> tuple[tuple[Expr, Expr], Expr] | None:
    """Split a multiple of max(a + b x, 0), or of min, into its `affine_parts` and the test for being clipped."""
    clipped = expr
    while clipped.op in ("named", "negative", "*", "/"):
        varying = [arg for arg in clipped.args if STATE.occurs_in(arg)]
        if len(varying) != 1 or (clipped.op == "/" and varying[0] is not clipped.args[0]):
            return None
        clipped = varying[0]
    if clipped.op not in ("max", "min") or ZERO not in clipped.args:
        return None
    inner = clipped.args[1] if clipped.args[0] is ZERO else clipped.args[0]
    parts = affine_parts(expr, x, {clipped: affine_parts(inner, x)})
    return parts and (parts, inner <= 0 if clipped.op == "max" else inner >= 0)


def _combined(node: Expr, operands: list[tuple[Expr, Expr]]) -> tuple[Expr, Expr] | None:
    """Return the affine parts of a node from those of its operands, or None if it is not affine."""
    a, b = operands[0]
    if node.op in ("named", "negative"):
        return (a, b) if node.op == "named" else (-a, -b)
    c, d = operands[-1]
    if node.op == "+":
        return a + c, b + d
    if node.op == "-":
        return a - c, b - d
    if node.op == "*" and ZERO in (b, d):
        return a * c, a * d if b is ZERO else b * c
    if node.op == "/" and d is ZERO:
        return a / c, b / c
    if node.op == "where" and b is ZERO:
        return where(a, operands[1][0], c), where(a, operands[1][1], d)
    return None


def factors(expr: Expr) -> list[Expr]:
    """Split a formula into the factors of which it is the product. A divisor is given as its reciprocal."""
    if expr.op == "named":
        return factors(expr.args[0])
    if expr.op == "*":
        return [*factors(expr.args[0]), *factors(expr.args[1])]
    if expr.op == "/":
        return [*factors(expr.args[0]), ONE / expr.args[1]]
    return [expr]


def transcendental_depth(expressions: Sequence[Expr], varying: Set[str]) -> int:
    """Return the longest chain of exponentials and logarithms that starts from `varying`. A power is one of each."""
    depth: dict[Expr, int] = {}
    for node in walk(*expressions):
        depth[node] = max((depth[arg] for arg in node.args), default=0)
        if not node.names.isdisjoint(varying):
            depth[node] += {"exp": 1, "exprel": 1, "log": 1, "tanh": 1, "power": 2}.get(node.op, 0)
    return max(depth.values(), default=0)


def is_jump(node: Expr) -> bool:
    """Tell whether the node is a discontinuous operation: an inequality, a rounding or a step table."""
    is_step_table = isinstance(node.value, Tabulated) and node.value.is_stepped
    return node.op in ("<", "<=", "floor", "ceil") or is_step_table


def has_jumps(expressions: Sequence[Expr], constants: frozenset[str]) -> bool:
    """Tell whether any of the expressions may jump as a symbol outside `constants` varies."""
    jumping = (node for node in walk(*expressions) if node.is_test or node.op in ("floor", "ceil", "external"))
    return any(not node.names <= constants for node in jumping)


def is_smooth_in(expr: Expr, name: str) -> bool:
    """Tell whether the symbol passes through no jump, kink, table or Python function."""
    operations = {node.op for node in walk(expr) if name in node.names}
    return "external" not in operations and all(OPERATIONS[op].smooth for op in operations & OPERATIONS.keys())
