"""Python's operators and the functions of `math` and NumPy, as LLVM instructions.

Nothing raises: a real divided by zero is infinite or NaN, as in NumPy. Nothing is reordered or fused either, so
formulas are evaluated as written, and NaN stays detectable.
"""

import ast
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir

from parspm.native.kinds import INTEGER, REAL, TRUTH, Kind, Unsupported, Value, common, converted, declared

_REAL_INSTRUCTIONS = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
_INTEGER_INSTRUCTIONS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul"}
_BIT_INSTRUCTIONS = {ast.BitAnd: "and_", ast.BitOr: "or_", ast.BitXor: "xor", ast.LShift: "shl", ast.RShift: "ashr"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}
# LLVM knows these as its own. The rest come from the C library.
_ROUNDING = ("floor", "ceil", "trunc")
_KNOWN_TO_LLVM = (*_ROUNDING, "rint", "sqrt", "fabs", "copysign", "exp", "log", "log10", "pow", "sin", "cos")
_INVERSE = ("asin", "acos", "atan", "asinh", "acosh", "atanh", "atan2")
_LIBRARY = (*_INVERSE, "log2", "log1p", "expm1", "erf", "erfc", "tan", "sinh", "cosh", "tanh", "hypot")


def _alike(builder: Any, least: Kind, *values: Value) -> list[Value]:
    kind = functools.reduce(common, [value.type for value in values], least)
    return [converted(builder, value, kind) for value in values]


def operated(builder: Any, operator: Any, left: Value, right: Value) -> Value:
    """`operator` is a class of `ast`."""
    if operator is ast.Pow:
        return _power(builder, left, right)
    if operator in _BIT_INSTRUCTIONS:
        left, right = _alike(builder, INTEGER if operator in (ast.LShift, ast.RShift) else TRUTH, left, right)
        return getattr(builder, _BIT_INSTRUCTIONS[operator])(left, right)
    left, right = _alike(builder, REAL if operator is ast.Div else INTEGER, left, right)
    if operator is ast.Mod:
        return _remainder(builder, left, right)
    if left.type == REAL and operator in _REAL_INSTRUCTIONS:
        return getattr(builder, _REAL_INSTRUCTIONS[operator])(left, right)
    if operator in _INTEGER_INSTRUCTIONS:
        return getattr(builder, _INTEGER_INSTRUCTIONS[operator])(left, right, flags=["nsw"])
    if left.type == INTEGER and operator is ast.FloorDiv:
        return _quotient(builder, left, right)
    raise Unsupported(f"{operator.__name__} is not compiled for these types")


def negated(builder: Any, value: Value) -> Value:
    (value,) = _alike(builder, INTEGER, value)
    if isinstance(value, ir.Constant):
        return value.type(-value.constant)
    return builder.fneg(value) if value.type == REAL else builder.neg(value)


def compared(builder: Any, operator: Any, left: Value, right: Value) -> Value:
    if operator not in _COMPARISONS:
        raise Unsupported(f"{operator.__name__} is not compiled")
    left, right = _alike(builder, INTEGER, left, right)
    if left.type == INTEGER:
        return builder.icmp_signed(_COMPARISONS[operator], left, right)
    compare = builder.fcmp_unordered if operator is ast.NotEq else builder.fcmp_ordered
    return compare(_COMPARISONS[operator], left, right)


def _safe_divisor(builder: Any, divisor: Value) -> Value:
    """The processor would end the process at an integer division by 0."""
    return builder.select(builder.icmp_signed("==", divisor, INTEGER(0)), INTEGER(1), divisor)


def _rounded_up(builder: Any, rest: Value, divisor: Value) -> Value:
    """Whether the division that left `rest` went up towards 0, where Python's goes down."""
    signs = [compared(builder, ast.Lt, value, value.type(0)) for value in (rest, divisor)]
    return builder.and_(converted(builder, rest, TRUTH), builder.xor(*signs))


def _quotient(builder: Any, left: Value, right: Value) -> Value:
    if isinstance(right, ir.Constant) and right.constant > 0 and right.constant.bit_count() == 1:
        return builder.ashr(left, INTEGER(right.constant.bit_length() - 1))
    right = _safe_divisor(builder, right)
    excess = _rounded_up(builder, builder.srem(left, right), right)
    return builder.sub(builder.sdiv(left, right), builder.zext(excess, INTEGER))


def _remainder(builder: Any, left: Value, right: Value) -> Value:
    rest = builder.frem(left, right) if left.type == REAL else builder.srem(left, _safe_divisor(builder, right))
    return builder.select(_rounded_up(builder, rest, right), operated(builder, ast.Add, rest, right), rest)


def _power(builder: Any, base: Value, exponent: Value) -> Value:
    """By repeated squaring if the exponent is a constant whole number, and else in reals."""
    if not (isinstance(exponent, ir.Constant) and exponent.type == INTEGER and exponent.constant >= 0):
        return _library("pow", builder, base, exponent)
    result, left = base.type(1), exponent.constant
    while left:
        if left % 2:
            result = operated(builder, ast.Mult, result, base)
        base, left = operated(builder, ast.Mult, base, base), left // 2
    return result


def _library(name: str, builder: Any, *arguments: Value) -> Value:
    symbol = f"llvm.{name}.f64" if name in _KNOWN_TO_LLVM else name
    result = declared(builder, symbol, REAL, *_alike(builder, REAL, *arguments))
    if name not in _KNOWN_TO_LLVM:  # nobody reads errno
        result.callee.attributes.add("readnone")
        result.callee.attributes.add("nounwind")
    return result


def _extreme(operator: Any, builder: Any, *values: Value) -> Value:
    """As in Python, a NaN wins only if it comes first."""
    best, *others = _alike(builder, TRUTH, *values)
    for value in others:
        best = builder.select(compared(builder, operator, value, best), value, best)
    return best


def _absolute(builder: Any, value: Value) -> Value:
    if value.type == REAL:
        return _library("fabs", builder, value)
    return _extreme(ast.Gt, builder, value, negated(builder, value))


def _against_infinity(operator: Any, builder: Any, value: Value) -> Value:
    return compared(builder, operator, _library("fabs", builder, value), REAL(math.inf))


def _whole(name: str, builder: Any, value: Value) -> Value:
    return converted(builder, _library(name, builder, value), INTEGER)


def _functions() -> dict[Any, Callable[..., Value]]:
    found: dict[Any, Callable[..., Value]] = {
        abs: _absolute,
        min: functools.partial(_extreme, ast.Lt),
        max: functools.partial(_extreme, ast.Gt),
    }
    for name in [*_KNOWN_TO_LLVM, *_LIBRARY]:
        in_numpy = "power" if name == "pow" else f"arc{name[1:]}" if name in _INVERSE else name
        for function in filter(None, [getattr(math, name, None), getattr(np, in_numpy, None)]):
            found[function] = functools.partial(_library, name)
    for name in _ROUNDING:
        found[getattr(math, name)] = functools.partial(_whole, name)
    for module in (math, np):
        found[module.isfinite] = functools.partial(_against_infinity, ast.Lt)
        found[module.isinf] = functools.partial(_against_infinity, ast.Eq)
        found[module.isnan] = lambda builder, value: compared(builder, ast.NotEq, value, value)
    for kind, *casts in [(TRUTH, bool, np.bool_), (INTEGER, int, np.int64), (REAL, float, np.float64)]:
        found |= dict.fromkeys(casts, functools.partial(converted, kind=kind))
    return found


#: For each Python function, what writes its instructions, given the builder and the arguments.
FUNCTIONS = _functions()
