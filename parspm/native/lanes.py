"""Eight reals at a time, for the loops that LLVM cannot vectorise well by itself.

LLVM maps the eight onto whatever vectors the processor has.
"""

from typing import Any

from llvmlite import ir

from parspm.native import kinds
from parspm.native.functions import intrinsic
from parspm.native.kinds import INTEGER, REAL, REALS, VECTOR, Value, declared

LANES = kinds.LANES


def _place(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), VECTOR.as_pointer())


def _load(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.load(_place(builder, pointer, index), align=8)


def _store(builder: Any, pointer: Any, index: Any, vector: Any) -> Any:
    builder.store(vector, _place(builder, pointer, index), align=8)
    return vector


def _shuffled(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), LANES), order))


def _swapped(builder: Any, vector: Any, bits: int) -> Any:
    """Each lane gets the one whose number differs in these bits."""
    return _shuffled(builder, vector, [lane ^ bits for lane in range(LANES)])


load = intrinsic(REALS, INTEGER)(_load)
store = intrinsic(REALS, INTEGER, VECTOR)(_store)


@intrinsic(REAL)
def spread(builder: Any, value: Value) -> Value:
    """The same number in every lane."""
    return _shuffled(builder, builder.insert_element(VECTOR(None), value, ir.IntType(32)(0)), [0] * LANES)


@intrinsic(VECTOR, VECTOR, VECTOR)
def multiply_add(builder: Any, first: Value, second: Value, third: Value) -> Value:
    """`first*second + third`, fused where the processor can."""
    return declared(builder, f"llvm.fmuladd.v{LANES}f64", VECTOR, first, second, third)


@intrinsic(VECTOR)
def total(builder: Any, vector: Value) -> Value:
    """The sum of the lanes."""
    for bits in (4, 2, 1):
        vector = builder.fadd(vector, _swapped(builder, vector, bits))
    return builder.extract_element(vector, ir.IntType(32)(0))


def _half_merged(upper: bool, builder: Any, x: Any, m: Any, i: Any, j: Any, to_x: Any, to_m: Any, k: Any) -> Value:
    """Batcher's bitonic merge, which needs no branch. Of equals, those from `i` count as the lower."""
    own, other = _load(builder, x, i), _swapped(builder, _load(builder, x, j), LANES - 1)
    from_j = builder.fcmp_ordered(">=" if upper else "<", other, own)
    positions = builder.select(from_j, other, own)
    masses = builder.select(from_j, _swapped(builder, _load(builder, m, j), LANES - 1), _load(builder, m, i))
    for bit in (4, 2, 1):
        own, other = positions, _swapped(builder, positions, bit)
        is_upper = ir.Constant(from_j.type, [int(lane & bit > 0) for lane in range(LANES)])
        larger, smaller = (builder.select(builder.fcmp_ordered(test, other, own), other, own) for test in "><")
        positions = builder.select(is_upper, larger, smaller)
        masses = builder.select(builder.fcmp_ordered("==", positions, own), masses, _swapped(builder, masses, bit))
    _store(builder, to_x, k, positions)
    _store(builder, to_m, k, masses)
    return builder.ctpop(builder.zext(builder.bitcast(from_j, ir.IntType(LANES)), ir.IntType(64)))


@intrinsic(REALS, REALS, INTEGER, INTEGER, REALS, REALS, INTEGER)
def lower_half(builder: Any, *arguments: Value) -> Value:
    """`x, m, i, j, to_x, to_m, k`: of the sorted particles in the lanes from `i` and those from `j`, put the lower half
    at `k`, in order. Returns how many came from `j`."""
    return _half_merged(False, builder, *arguments)


@intrinsic(REALS, REALS, INTEGER, INTEGER, REALS, REALS, INTEGER)
def upper_half(builder: Any, *arguments: Value) -> Value:
    """As `lower_half`, for the other half."""
    return _half_merged(True, builder, *arguments)
