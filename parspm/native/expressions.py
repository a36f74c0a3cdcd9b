"""Python's expressions as LLVM instructions. Globals are constants, with the values that they have now."""

import ast
import builtins
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from llvmlite import ir

from parspm.native import arithmetic
from parspm.native.kinds import INTEGER, REAL, TRUTH, Unsupported, Value, common, converted, name_of, packed


class Expressions:
    """`read` gives the value of one of the `variables`. `call` writes a call of anything but a library's function."""

    def __init__(
        self,
        builder: Any,
        namespace: Mapping[str, Any],
        variables: Mapping[str, int],
        read: Callable[[str], Value],
        call: Callable[[Any, Any, list[Value]], Value],
    ) -> None:
        self._builder, self._namespace, self._variables = builder, namespace, variables
        self._read, self._call = read, call

    def value(self, node: ast.expr) -> Value:
        builder = self._builder
        match node:
            case ast.Name(name) if name in self._variables:
                return self._read(name)
            case ast.Name() | ast.Attribute() | ast.Constant():
                return self._constant(self.known(node))
            case ast.BinOp(left, operator, right):
                return arithmetic.operated(builder, type(operator), self.value(left), self.value(right))
            case ast.Call(function, arguments, []):
                callee, values = self.known(function), list(map(self.value, arguments))
                write = arithmetic.FUNCTIONS.get(callee)
                return write(builder, *values) if write else self._call(builder, callee, values)
            case ast.Subscript(whole, index):
                return self._item(self.value(whole), self.value(index))
            case ast.Compare(left, operators, others):
                return self._chain(self.value(left), operators, others)
            case ast.UnaryOp(ast.USub(), operand):
                return arithmetic.negated(builder, self.value(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return builder.not_(self.truth(operand))
            case ast.IfExp(test, yes, no):
                return self._either(self.truth(test), lambda: self.value(yes), lambda: self.value(no))
            case ast.BoolOp(operator, operands):
                return self._short_circuit(isinstance(operator, ast.And), operands, self.value)
            case ast.Tuple(items):
                return packed(builder, list(map(self.value, items)))
        raise Unsupported(f"`{ast.unparse(node)}` is not compiled")

    def truth(self, node: ast.expr) -> Value:
        if isinstance(node, ast.BoolOp):
            return self._short_circuit(isinstance(node.op, ast.And), node.values, self.truth)
        return converted(self._builder, self.value(node), TRUTH)

    def place(self, pointer: Value, index: Value) -> Value:
        if not isinstance(pointer.type, ir.PointerType) or index.type == REAL:
            raise Unsupported(f"{name_of(pointer.type)} cannot be indexed by {name_of(index.type)}")
        return self._builder.gep(pointer, [converted(self._builder, index, INTEGER)])

    def known(self, node: ast.expr) -> Any:
        """The Python object that a literal or a global stands for."""
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name) if name not in self._variables:
                return self._namespace[name] if name in self._namespace else getattr(builtins, name)
            case ast.Attribute(owner, name):
                return getattr(self.known(owner), name)
        raise Unsupported(f"`{ast.unparse(node)}` is a variable, where a global is needed")

    def _constant(self, value: Any) -> Value:
        if isinstance(value, bool | np.bool_):
            return TRUTH(int(value))
        if isinstance(value, int | np.integer):
            return INTEGER(int(value))
        if isinstance(value, float):
            return REAL(float(value))
        if isinstance(value, tuple):
            return packed(self._builder, list(map(self._constant, value)))
        if isinstance(value, np.ndarray) and value.ndim == 1 and len(value):
            items, module = list(map(self._constant, value)), self._builder.module
            table = ir.GlobalVariable(module, ir.ArrayType(items[0].type, len(items)), module.get_unique_name("table"))
            table.initializer, table.global_constant = table.value_type(items), True
            return self._builder.gep(table, [INTEGER(0), INTEGER(0)])
        raise Unsupported(f"a constant of type {type(value).__name__} is not compiled")

    def _item(self, whole: Value, index: Value) -> Value:
        if isinstance(whole.type, ir.LiteralStructType) and isinstance(index, ir.Constant):
            return self._builder.extract_value(whole, range(len(whole.type))[index.constant])
        return self._builder.load(self.place(whole, index))

    def _chain(self, left: Value, operators: list[ast.cmpop], others: list[ast.expr]) -> Value:
        right = self.value(others[0])
        holds = arithmetic.compared(self._builder, type(operators[0]), left, right)
        if len(operators) == 1:
            return holds
        return self._either(holds, lambda: self._chain(right, operators[1:], others[1:]), lambda: holds)

    def _short_circuit(self, is_and: bool, operands: list[ast.expr], find: Callable[[ast.expr], Value]) -> Value:
        first = find(operands[0])
        if len(operands) == 1:
            return first
        holds = converted(self._builder, first, TRUTH)
        goes_on = holds if is_and else self._builder.not_(holds)
        return self._either(goes_on, lambda: self._short_circuit(is_and, operands[1:], find), lambda: first)

    def _either(self, test: Value, yes: Callable[[], Value], no: Callable[[], Value]) -> Value:
        """Only the chosen side is evaluated."""
        builder, ends = self._builder, []
        *starts, joined = (builder.append_basic_block() for _ in range(3))
        builder.cbranch(test, *starts)
        for start, side in zip(starts, (yes, no), strict=True):
            builder.position_at_end(start)
            ends.append((side(), builder.block))
        builder.position_at_end(joined)
        result = builder.phi(common(ends[0][0].type, ends[1][0].type))
        for value, block in ends:
            builder.position_at_end(block)
            result.add_incoming(converted(builder, value, result.type), block)
            builder.branch(joined)
        builder.position_at_end(joined)
        return result
