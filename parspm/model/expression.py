"""Formulas are directed acyclic graphs in which equal sub-expressions are one object (hash consing)."""

import functools
import hashlib
import weakref
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np

from parspm.model.operations import OPERATIONS


class External(Protocol):
    """This is the interface of a function that is not a formula: a data table, or the user's Python."""

    @property
    def digest(self) -> str: ...

    def __call__(self, *arguments: Any) -> Any: ...


class Expr:
    """An expression is one node of the graph, and `names` holds the symbols that it depends on.

    `op` is a key of OPERATIONS, or else `constant`, `symbol`, `named` or `external`. For those, `value` holds the
    number, the name or the function. A test is a node whose value is true or false. `digest` hashes the mathematics.
    """

    __slots__ = ("__weakref__", "args", "digest", "names", "op", "value")

    def __init__(self, op: str, args: tuple["Expr", ...], value: Any, detail: str) -> None:
        self.op, self.args, self.value = op, args, value
        self.names: frozenset[str] = frozenset([value] if op == "symbol" else ()).union(*(a.names for a in args))
        text = " ".join([op, detail, *(a.digest for a in args)])
        self.digest: str = args[0].digest if op == "named" else hashlib.sha256(text.encode()).hexdigest()[:32]

    def __reduce__(self) -> tuple[Any, ...]:
        """Copy or pickle the graph as a flat list, which needs no recursion and whose nodes are interned again."""
        index = {node: k for k, node in enumerate(walk(self))}
        return _unpickled, ([(node.op, [index[arg] for arg in node.args], node.value) for node in index],)

    @property
    def is_test(self) -> bool:
        return self.op in OPERATIONS and OPERATIONS[self.op].test

    def __add__(self, other: "Operand") -> "Expr":
        return apply("+", self, other)

    def __radd__(self, other: float) -> "Expr":
        return apply("+", other, self)

    def __sub__(self, other: "Operand") -> "Expr":
        return apply("-", self, other)

    def __rsub__(self, other: float) -> "Expr":
        return apply("-", other, self)

    def __mul__(self, other: "Operand") -> "Expr":
        return apply("*", self, other)

    def __rmul__(self, other: float) -> "Expr":
        return apply("*", other, self)

    def __truediv__(self, other: "Operand") -> "Expr":
        return apply("/", self, other)

    def __neg__(self) -> "Expr":
        return apply("negative", self)

    def __abs__(self) -> "Expr":
        return apply("abs", self)

    def __lt__(self, other: "Operand") -> "Expr":
        return apply("<", self, other)

    def __le__(self, other: "Operand") -> "Expr":
        return apply("<=", self, other)

    def __gt__(self, other: "Operand") -> "Expr":
        return apply("<", other, self)

    def __ge__(self, other: "Operand") -> "Expr":
        return apply("<=", other, self)

    def __and__(self, other: "Expr") -> "Expr":
        return apply("and", self, other)

    def __or__(self, other: "Expr") -> "Expr":
        return apply("or", self, other)


Operand = Expr | float
# A power up to this is expanded into at most a dozen products, which is cheaper than exp and log.
_HIGHEST_EXPANDED = 64
_NODES: weakref.WeakValueDictionary[tuple[Any, ...], Expr] = weakref.WeakValueDictionary()


def _interned(op: str, args: tuple[Expr, ...], value: Any = None) -> Expr:
    detail = value.digest if op == "external" else repr(value)
    key = (op, id(value) if op == "external" else detail, *map(id, args))
    node = _NODES.get(key)
    if node is None:
        node = _NODES[key] = Expr(op, args, value, detail)
    return node


def _unpickled(rows: list[tuple[str, list[int], Any]]) -> Expr:
    """Rebuild a graph from each node's operation, operands' rows and value. The last row is the root."""
    nodes: list[Expr] = []
    for op, operands, value in rows:
        nodes.append(_interned(op, tuple(nodes[k] for k in operands), value))
    return nodes[-1]


def constant(value: float) -> Expr:
    return _interned("constant", (), float(value))


def symbol(name: str) -> Expr:
    return _interned("symbol", (), name)


ZERO, ONE = constant(0), constant(1)
T = symbol("t")


def named(name: str, expr: Expr) -> Expr:
    """Label `expr`, so that generated code holds it in a variable called `name`."""
    return expr if expr.op in ("constant", "symbol", "named") or expr.is_test else _interned("named", (expr,), name)


def external(function: External, *args: Expr) -> Expr:
    return _interned("external", tuple(map(number, args)), function)


def number(value: Operand) -> Expr:
    """Convert a float or a test to a numeric expression. A test becomes 1 or 0."""
    if not isinstance(value, Expr):
        return constant(value)
    return _interned("where", (value, ONE, ZERO)) if value.is_test else value


def _as_test(value: Operand) -> Expr:
    return value if isinstance(value, Expr) and value.is_test else _interned("!=", (number(value), ZERO))


def apply(op: str, *operands: Operand) -> Expr:
    """Apply an operation, with constant folding and only such simplifications as keep the value."""
    if op in ("and", "or", "not"):
        tests = tuple(map(_as_test, operands))
        if op != "not" and not tests[0].names:  # a constant operand decides the result, or drops out
            return tests[0] if bool(evaluate(tests[0], {})) == (op == "or") else tests[1]
        return _interned(op, tests)
    if op == "where":
        test, yes, no = _as_test(operands[0]), number(operands[1]), number(operands[2])
        if yes is no or not test.names:
            return yes if yes is no or evaluate(test, {}) else no
        return _select(test, yes, no)
    args = tuple(map(number, operands))
    if not OPERATIONS[op].test and all(arg.op == "constant" for arg in args):
        with np.errstate(all="ignore"):
            return constant(OPERATIONS[op].evaluate(*(np.float64(arg.value) for arg in args)))
    if (op in ("+", "-") and args[1] is ZERO) or (op in ("*", "/") and args[1] is ONE):
        return args[0]
    if (op == "+" and args[0] is ZERO) or (op == "*" and args[0] is ONE):
        return args[1]
    if (
        op == "power"
        and args[1].op == "constant"
        and abs(args[1].value) <= _HIGHEST_EXPANDED
        and args[1].value % 0.5 == 0
    ):
        return _small_power(args[0], args[1].value)
    return _interned(op, args)


def _select(test: Expr, yes: Expr, no: Expr) -> Expr:
    """Build a `where`. Both branches are evaluated, so a costly last operation that they share is moved after it."""
    first, second = (node.args[0] if node.op == "named" else node for node in (yes, no))
    is_costly = first.op in ("/", "exp", "log", "sqrt", "power")
    if is_costly and first.op == second.op and test.names <= yes.names & no.names:
        pairs = zip(first.args, second.args, strict=True)
        return _interned(first.op, tuple(a if a is b else _interned("where", (test, a, b)) for a, b in pairs))
    return _interned("where", (test, yes, no))


def _small_power(base: Expr, exponent: float) -> Expr:
    """Expand a whole or half-integer power into products, by repeated squaring."""
    if exponent < 0:
        return ONE / _small_power(base, -exponent)
    if exponent % 1:
        return _small_power(base, exponent - 0.5) * apply("sqrt", base)
    if exponent == 0:
        return ONE
    root = _small_power(base, exponent // 2)
    return root * root * base if exponent % 2 else root * root


def where(test: Expr, yes: Operand, no: Operand) -> Expr:
    return apply("where", test, yes, no)


def folded(op: str, operands: Iterable[Expr]) -> Expr:
    """Reduce one or more operands with a binary operation, from the left."""
    return functools.reduce(lambda left, right: apply(op, left, right), operands)


def total(terms: Iterable[Expr]) -> Expr:
    return sum(terms, ZERO)


def walk(*roots: Expr) -> list[Expr]:
    """List each node under `roots` once, operands first. A long sum is a deep graph, so this does not recurse."""
    order: list[Expr] = []
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, expanded = stack.pop()
        if expanded:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return order


def substitute(expr: Expr, replacements: Mapping[str, Expr]) -> Expr:
    """Replace symbols by expressions, all at once."""
    return replaced(expr, {symbol(name): replacements[name] for name in expr.names if name in replacements})


def replaced(expr: Expr, nodes: Mapping[Expr, Expr]) -> Expr:
    """Replace whole sub-expressions, all at once."""
    new = dict(nodes)
    for node in walk(expr):
        if node not in new:
            args = tuple(new[arg] for arg in node.args)
            new[node] = node if args == node.args else _rebuilt(node, args)
    return new[expr]


def _rebuilt(node: Expr, args: tuple[Expr, ...]) -> Expr:
    if node.op == "named":
        return named(node.value, *args)
    return external(node.value, *args) if node.op == "external" else apply(node.op, *args)


def evaluate(expr: Expr, values: Mapping[str, Any]) -> Any:
    """Evaluate `expr` with NumPy, broadcasting arrays."""
    if expr.op == "constant":
        return expr.value
    known: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):
        for node in walk(expr):
            args = [known[arg] for arg in node.args]
            if node.op in OPERATIONS:
                known[node] = OPERATIONS[node.op].evaluate(*args)
            elif node.op == "symbol":
                known[node] = values[node.value]
            elif node.op == "external":
                known[node] = node.value(*args)
            else:
                known[node] = args[0] if args else node.value
    return known[expr]
