"""The types of compiled code, and the conversions between them."""

from typing import Any, TypeAlias

from llvmlite import ir

#: An LLVM type, and a value that has one.
Kind: TypeAlias = Any
Value: TypeAlias = Any

LANES = 8
NOTHING, TRUTH, INTEGER, REAL = ir.VoidType(), ir.IntType(1), ir.IntType(64), ir.DoubleType()
REALS, INTEGERS, VECTOR = REAL.as_pointer(), INTEGER.as_pointer(), ir.VectorType(REAL, LANES)
#: By the annotation that stands for each.
NAMED = {
    "None": NOTHING,
    "bool": TRUTH,
    "int": INTEGER,
    "float": REAL,
    "Pointer": REALS,
    "IntegerPointer": INTEGERS,
    "Lanes": VECTOR,
}
# Each converts to those after it.
_NUMBERS = [TRUTH, INTEGER, REAL]


class Unsupported(TypeError):
    """Code is outside the subset of Python that parspm compiles."""


def name_of(kind: Kind) -> Any:
    """A name, or for a tuple a list of them."""
    if isinstance(kind, ir.LiteralStructType):
        return [name_of(element) for element in kind.elements]
    return next((name for name, known in NAMED.items() if known == kind), str(kind))


def kind_named(name: Any) -> Kind:
    return ir.LiteralStructType(list(map(kind_named, name))) if isinstance(name, list) else NAMED[name]


def common(first: Kind, second: Kind) -> Kind:
    """The narrowest type that both convert to."""
    if first is second or first == second:
        return first
    if first in _NUMBERS and second in _NUMBERS:
        return max(first, second, key=_NUMBERS.index)
    if all(isinstance(kind, ir.LiteralStructType) for kind in (first, second)) and len(first) == len(second):
        return ir.LiteralStructType(list(map(common, first, second)))
    raise Unsupported(f"{name_of(first)} and {name_of(second)} have no common type")


def converted(builder: Any, value: Value, kind: Kind) -> Value:
    """As Python's `bool`, `int` and `float` convert."""
    given = value.type
    if given is kind or given == kind:
        return value
    common(given, kind)
    if isinstance(kind, ir.LiteralStructType):
        return packed(builder, [converted(builder, *pair) for pair in zip(unpacked(builder, value), kind, strict=True)])
    if kind == TRUTH:
        differs = builder.fcmp_unordered if given == REAL else builder.icmp_signed
        return differs("!=", value, given(0))
    if kind == INTEGER:
        return builder.fptosi(value, kind) if given == REAL else builder.zext(value, kind)
    if isinstance(value, ir.Constant):
        return REAL(float(value.constant))
    return builder.uitofp(value, kind) if given == TRUTH else builder.sitofp(value, kind)


def packed(builder: Any, values: list[Value]) -> Value:
    whole = ir.LiteralStructType([value.type for value in values])(ir.Undefined)
    for k, value in enumerate(values):
        whole = builder.insert_value(whole, value, k)
    return whole


def unpacked(builder: Any, whole: Value) -> list[Value]:
    if not isinstance(whole.type, ir.LiteralStructType):
        raise Unsupported(f"{name_of(whole.type)} is not a tuple")
    return [builder.extract_value(whole, k) for k in range(len(whole.type))]


def declared(builder: Any, name: str, result: Kind, *arguments: Value) -> Value:
    """Call a function that is defined elsewhere."""
    function = builder.module.globals.get(name)
    if function is None:
        function = ir.Function(builder.module, ir.FunctionType(result, [value.type for value in arguments]), name)
    return builder.call(function, arguments)
