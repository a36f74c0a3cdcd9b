"""A Python function as an LLVM function.

Each variable has one type: the widest that it is given. Wherever a guess at one proves too narrow, the function is
written again.
"""

import ast
import collections
import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from llvmlite import ir

from parspm.native import arithmetic
from parspm.native.expressions import Expressions
from parspm.native.functions import Function
from parspm.native.kinds import INTEGER, NOTHING, Kind, Unsupported, Value, common, converted, unpacked

_RESULT = "return"


class _Again(Exception):
    """More is now known of the types."""


def lowered(
    function: Function, takes: Sequence[Kind], module: Any, call: Callable[[Any, Any, list[Value]], Value]
) -> Any:
    """Add the function for these types of arguments to `module`. `call` writes its calls."""
    syntax = function.syntax
    kinds = {} if function.result is None else {_RESULT: function.result}
    while True:
        signature = ir.FunctionType(kinds.get(_RESULT, NOTHING), takes)
        target = ir.Function(module, signature, module.get_unique_name(f"python.{function.__name__}"))
        body = _Body(function, target, kinds, call)
        try:
            body.write(syntax)
        except _Again:
            target.blocks.clear()
            continue
        except (TypeError, ValueError, AttributeError) as error:
            raise Unsupported(f"{function.__module__}.{function.__name__}, line {body.line}: {error}") from error
        target.attributes.add("nounwind")
        if function.is_inline:
            target.attributes.add("alwaysinline")
        return target


class _Body:
    """A variable that is set once, and read only further on in the same block, is a plain value. The others have an
    entry in `kinds`, and a place on the stack, from which LLVM takes them into registers."""

    def __init__(
        self, function: Function, target: Any, kinds: dict[str, Kind], call: Callable[[Any, Any, list[Value]], Value]
    ) -> None:
        self.line = function.syntax.lineno
        self._target, self._kinds, self._interleave = target, kinds, function.interleave
        self._stack, self._builder = (ir.IRBuilder(target.append_basic_block()) for _ in range(2))
        self._times_set = collections.Counter(argument.arg for argument in function.syntax.args.args)
        self._times_set.update(_names_set(function.syntax.body))
        self._values: dict[str, Value] = {}
        self._seen: dict[str, Kind] = {}
        self._places: dict[str, Value] = {}
        # Where `continue` and `break` go, for each loop around this statement.
        self._loops: list[tuple[Any, Any]] = []
        self._expressions = Expressions(self._builder, function.python.__globals__, self._times_set, self._read, call)

    def write(self, syntax: ast.FunctionDef) -> None:
        self._stack.position_before(self._stack.branch(self._builder.block))
        for argument, value in zip(syntax.args.args, self._target.args, strict=True):
            self._set(argument.arg, value)
        self._block(syntax.body)
        if not self._builder.block.is_terminated:
            self._leave(None)

    def _read(self, name: str) -> Value:
        if name in self._values:
            return self._values[name]
        if name in self._kinds:
            return self._builder.load(self._place(name))
        if name not in self._seen:
            raise Unsupported(f"{name} is read before it is set")
        self._kinds[name] = self._seen[name]
        raise _Again

    def _set(self, name: str, value: Value) -> None:
        if name == "_" and name not in self._kinds:
            self._values[name] = value
        elif self._times_set[name] == 1 and name not in self._kinds:
            self._values[name], self._seen[name] = value, value.type
        else:
            self._kinds.setdefault(name, value.type)
            self._builder.store(self._widened(name, value), self._place(name))

    def _widened(self, name: str, value: Value) -> Value:
        known = self._kinds.get(name)
        self._kinds[name] = value.type if known is None else common(known, value.type)
        if self._kinds[name] != known:
            raise _Again
        return converted(self._builder, value, known)

    def _place(self, name: str) -> Value:
        if name not in self._places:
            self._places[name] = self._stack.alloca(self._kinds[name])
            self._stack.store(self._kinds[name](None), self._places[name])
        return self._places[name]

    @contextlib.contextmanager
    def _scope(self) -> Iterator[None]:
        outer = dict(self._values)
        yield
        self._values = outer

    def _block(self, statements: list[ast.stmt], then: Any = None) -> None:
        with self._scope():
            for statement in statements:
                self.line = statement.lineno
                self._statement(statement)
                if self._builder.block.is_terminated:
                    return
        if then is not None:
            self._builder.branch(then)

    def _statement(self, node: ast.stmt) -> None:
        value = self._expressions.value
        match node:
            case ast.Assign([ast.Tuple(targets)], ast.Tuple(items)):
                for target, item in zip(targets, list(map(value, items)), strict=True):
                    self._assign(target, item)
            case ast.Assign(targets, given):
                found = value(given)
                for target in targets:
                    self._assign(target, found)
            case ast.AugAssign(target, operator, given):
                self._assign(target, arithmetic.operated(self._builder, type(operator), value(target), value(given)))
            case ast.If():
                self._if(node)
            case ast.For(ast.Name(name), ast.Call(ast.Name("range"), bounds)):
                self._for(name, [converted(self._builder, value(bound), INTEGER) for bound in bounds], node)
            case ast.While(test, body, otherwise):
                self._loop(lambda: self._expressions.truth(test), lambda then: self._block(body, then), otherwise)
            case ast.Return(given):
                self._leave(given and value(given))
            case ast.Continue() | ast.Break():
                self._builder.branch(self._loops[-1][isinstance(node, ast.Break)])
            case ast.Pass() | ast.Expr(ast.Constant()):
                pass
            case ast.Expr(given):
                value(given)
            case _:
                raise Unsupported(f"`{ast.unparse(node).splitlines()[0]}` is not compiled")

    def _assign(self, target: ast.expr, value: Value) -> None:
        match target:
            case ast.Name(name):
                self._set(name, value)
            case ast.Subscript(pointer, index):
                place = self._expressions.place(self._expressions.value(pointer), self._expressions.value(index))
                self._builder.store(converted(self._builder, value, place.type.pointee), place)
            case ast.Tuple(targets):
                for part, item in zip(targets, unpacked(self._builder, value), strict=True):
                    self._assign(part, item)
            case _:
                raise Unsupported(f"`{ast.unparse(target)}` cannot be set")

    def _leave(self, value: Value | None) -> None:
        if value is not None:
            self._builder.ret(self._widened(_RESULT, value))
        elif _RESULT in self._kinds and self._kinds[_RESULT] != NOTHING:  # as after a loop that only `return` leaves
            self._builder.ret(self._kinds[_RESULT](None))
        else:
            self._builder.ret_void()

    def _if(self, node: ast.If) -> None:
        builder, test = self._builder, self._expressions.truth(node.test)
        yes, after = builder.append_basic_block(), builder.append_basic_block()
        no = builder.append_basic_block() if node.orelse else after
        builder.cbranch(test, yes, no)
        for start, statements in ((yes, node.body), (no, node.orelse)):
            if statements:
                builder.position_at_end(start)
                self._block(statements, after)
        builder.position_at_end(after)

    def _for(self, name: str, bounds: list[Value], node: ast.For) -> None:
        builder, counter = self._builder, self._stack.alloca(INTEGER)
        start, stop, step = [*bounds, INTEGER(1)][:3] if len(bounds) > 1 else (INTEGER(0), bounds[0], INTEGER(1))
        builder.store(start, counter)

        def goes_on() -> Value:
            at = builder.load(counter)
            if isinstance(step, ir.Constant):
                return builder.icmp_signed("<" if step.constant > 0 else ">", at, stop)
            sides = builder.icmp_signed("<", at, stop), builder.icmp_signed(">", at, stop)
            return builder.select(builder.icmp_signed(">", step, INTEGER(0)), *sides)

        def one_pass(then: Any) -> None:
            with self._scope():
                self._set(name, at := builder.load(counter))
                builder.store(builder.add(at, step, flags=["nsw"]), counter)
                self._block(node.body, then)

        self._loop(goes_on, one_pass, node.orelse)

    def _loop(self, goes_on: Callable[[], Value], one_pass: Callable[[Any], None], otherwise: list[ast.stmt]) -> None:
        builder = self._builder
        head, body, tail, spent, after = (builder.append_basic_block() for _ in range(5))
        builder.branch(head)
        builder.position_at_end(head)
        builder.cbranch(goes_on(), body, spent)
        builder.position_at_end(body)
        self._loops.append((tail, after))
        one_pass(tail)
        self._loops.pop()
        builder.position_at_end(tail)
        back = builder.branch(head)
        if self._interleave:
            back.set_metadata("llvm.loop", _interleaving(builder.module, self._interleave))
        builder.position_at_end(spent)
        self._block(otherwise, after)
        builder.position_at_end(after)


def _names_set(statements: Sequence[ast.AST]) -> Iterator[str]:
    for node in statements:
        match node:
            case ast.Name(name):
                yield name
            case ast.Assign(targets) | ast.Tuple(targets):
                yield from _names_set(targets)
            case ast.AugAssign(target):
                yield from _names_set([target])
            case ast.For(target, _, body, otherwise):
                yield from _names_set([target, *body, *otherwise])
            case ast.If(_, body, otherwise) | ast.While(_, body, otherwise):
                yield from _names_set([*body, *otherwise])


def _interleaving(module: Any, count: int) -> Any:
    """LLVM wants the hints for a loop in a node that starts with itself."""
    hint = module.add_metadata(["llvm.loop.interleave.count", ir.IntType(32)(count)])
    node = ir.MDValue(module, [], name=str(len(module.metadata)))
    node.operands = (node, hint)
    return node
