"""Formulas as a graph in which equal sub-expressions are one object."""

import functools
import hashlib
import weakref
from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np

from parspm.model.operations import OPERATIONS


class External(Protocol):
    """A function that is not a formula: a data table, or the user's Python."""

    @property
    def digest(self) -> str: ...

    def __call__(self, *arguments: Any) -> Any: ...


class Expr:
    """One node. `op` is a key of OPERATIONS, or one of these, whose detail is in `value`:

    `constant`, `symbol`, `named` (its operand, under a name for the reader) and `external`.
    `names` holds the symbols that the node depends on.
    """

    __slots__ = ("__weakref__", "args", "digest", "names", "op", "value")

    def __init__(self, op: str, args: tuple["Expr", ...], value: Any, detail: str) -> None:
        self.op, self.args, self.value = op, args, value
        self.names: frozenset[str] = frozenset([value] if op == "symbol" else ()).union(*(a.names for a in args))
        text = " ".join([op, detail, *(a.digest for a in args)])
        self.digest: str = args[0].digest if op == "named" else hashlib.sha256(text.encode()).hexdigest()[:32]

    # Nodes are compared by identity, so a copy is the node itself, and an unpickled node is interned again.
    def __copy__(self) -> "Expr":
        return self

    def __deepcopy__(self, memo: dict[int, Any]) -> "Expr":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the graph as a flat list, since pickle would recurse through the operands."""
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
_NODES: weakref.WeakValueDictionary[tuple[Any, ...], Expr] = weakref.WeakValueDictionary()


def _node(op: str, args: tuple[Expr, ...], value: Any = None) -> Expr:
    detail = value.digest if op == "external" else repr(value)
    key = (op, id(value) if op == "external" else detail, *map(id, args))
    node = _NODES.get(key)
    if node is None:
        node = _NODES[key] = Expr(op, args, value, detail)
    return node


def _unpickled(rows: list[tuple[str, list[int], Any]]) -> Expr:
    """Each row holds a node's operation, the rows of its operands, and its value. The last is the root."""
    nodes: list[Expr] = []
    for op, operands, value in rows:
        nodes.append(_node(op, tuple(nodes[k] for k in operands), value))
    return nodes[-1]


def constant(value: float) -> Expr:
    return _node("constant", (), float(value))


def symbol(name: str) -> Expr:
    return _node("symbol", (), name)


ZERO, ONE = constant(0), constant(1)
T = symbol("t")


def named(name: str, expr: Expr) -> Expr:
    """`expr`, which generated code will hold in a variable called `name`."""
    return expr if expr.op in ("constant", "symbol", "named") or expr.is_test else _node("named", (expr,), name)


def external(function: External, *args: Expr) -> Expr:
    return _node("external", tuple(map(number, args)), function)


def number(value: Operand) -> Expr:
    """`value` as a number; a test becomes 1 or 0."""
    if not isinstance(value, Expr):
        return constant(value)
    return _node("where", (value, ONE, ZERO)) if value.is_test else value


def _test(value: Operand) -> Expr:
    return value if isinstance(value, Expr) and value.is_test else _node("!=", (number(value), ZERO))


def apply(op: str, *operands: Operand) -> Expr:
    """An operation on operands, simplified only in ways that keep its value."""
    if op in ("and", "or", "not"):
        tests = tuple(map(_test, operands))
        if op != "not" and not tests[0].names:  # it settles the matter, or leaves it to the other
            return tests[0] if bool(evaluate(tests[0], {})) == (op == "or") else tests[1]
        return _node(op, tests)
    if op == "where":
        test, yes, no = _test(operands[0]), number(operands[1]), number(operands[2])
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
    if op == "power" and args[1].op == "constant" and abs(args[1].value) <= 64 and args[1].value % 0.5 == 0:
        return _small_power(args[0], args[1].value)
    return _node(op, args)


def _select(test: Expr, yes: Expr, no: Expr) -> Expr:
    """Both branches get evaluated, so a costly last operation that they share is done once, after choosing."""
    first, second = (node.args[0] if node.op == "named" else node for node in (yes, no))
    if (
        first.op == second.op
        and first.op in ("/", "exp", "log", "sqrt", "power")
        and test.names <= yes.names & no.names
    ):
        return _node(
            first.op,
            tuple(a if a is b else _node("where", (test, a, b)) for a, b in zip(first.args, second.args, strict=True)),
        )
    return _node("where", (test, yes, no))


def _small_power(base: Expr, exponent: float) -> Expr:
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
    """A binary operation over one or more operands."""
    return functools.reduce(lambda left, right: apply(op, left, right), operands)


def total(terms: Iterable[Expr]) -> Expr:
    return sum(terms, ZERO)


def walk(*roots: Expr) -> list[Expr]:
    """Every node under `roots` once, operands first. No recursion: a long sum is a deep graph."""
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
    """`expr` with symbols replaced, all at once."""
    new: dict[Expr, Expr] = {}
    for node in walk(expr):
        args = [new[arg] for arg in node.args]
        if node.names.isdisjoint(replacements):
            new[node] = node
        elif node.op == "symbol":
            new[node] = replacements[node.value]
        else:
            new[node] = _rebuilt(node, args)
    return new[expr]


def replaced(expr: Expr, nodes: Mapping[Expr, Expr]) -> Expr:
    """`expr` with whole parts replaced, all at once."""
    new = dict(nodes)
    for node in walk(expr):
        if node not in new:
            args = [new[arg] for arg in node.args]
            new[node] = node if tuple(args) == node.args else _rebuilt(node, args)
    return new[expr]


def _rebuilt(node: Expr, args: list[Expr]) -> Expr:
    if node.op == "named":
        return named(node.value, *args)
    return external(node.value, *args) if node.op == "external" else apply(node.op, *args)


def evaluate(expr: Expr, values: Mapping[str, Any]) -> Any:
    """The value of `expr` by NumPy, with arrays broadcast."""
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
