"""Intrinsics for eight reals at a time, for the loops that LLVM cannot vectorise well by itself."""

from typing import Any

from llvmlite import ir
from numba.types import float64, int64

from parspm.native import vectors
from parspm.native.intrinsics import INTEGER, Value, instructions
from parspm.native.signatures import REALS

LANES = 8
_VECTOR = vectors.RealVector(LANES)
_MERGE = int64(REALS, REALS, int64, int64, REALS, REALS, int64)


@instructions(_VECTOR(REALS, int64))
def load(builder: Any, pointer: Value, index: Value) -> Value:
    """Return the reals from `pointer[index]` on."""
    return vectors.loaded(builder, pointer, index, LANES)


@instructions(_VECTOR(REALS, int64, _VECTOR))
def store(builder: Any, pointer: Value, index: Value, vector: Value) -> Value:
    """Set the reals from `pointer[index]` on."""
    return vectors.stored(builder, pointer, index, vector)


@instructions(_VECTOR(float64))
def spread(builder: Any, value: Value) -> Value:
    """Return the same number in every lane."""
    return vectors.broadcast(builder, value, LANES)


@instructions(_VECTOR(_VECTOR, _VECTOR, _VECTOR))
def multiply_add(builder: Any, first: Value, second: Value, third: Value) -> Value:
    """Return `first*second + third`, fused where the processor can."""
    return vectors.fused(builder, first, second, third)


@instructions(float64(_VECTOR))
def total(builder: Any, vector: Value) -> Value:
    """Return the sum of the lanes."""
    for bits in (4, 2, 1):  # pairwise: each turn halves the number of distinct partial sums
        vector = builder.fadd(vector, _swapped(builder, vector, bits))
    return builder.extract_element(vector, vectors.LANE_NUMBER(0))


@instructions(_MERGE)
def lower_half(builder: Any, x: Value, m: Value, i: Value, j: Value, to_x: Value, to_m: Value, k: Value) -> Value:
    """Merge the sorted particles in the lanes from `i` with those from `j`, and put the lower half at `k`, in order.

    Returns how many of that half came from `j`.
    """
    return _half_merged(False, builder, x, m, i, j, to_x, to_m, k)


@instructions(_MERGE)
def upper_half(builder: Any, x: Value, m: Value, i: Value, j: Value, to_x: Value, to_m: Value, k: Value) -> Value:
    """Do as `lower_half` does, for the other half."""
    return _half_merged(True, builder, x, m, i, j, to_x, to_m, k)


def _swapped(builder: Any, vector: Value, bits: int) -> Value:
    """Give each lane the one whose number differs in these bits."""
    return vectors.shuffled(builder, vector, (lane ^ bits for lane in range(LANES)))


def _half_merged(upper: bool, builder: Any, x: Any, m: Any, i: Any, j: Any, to_x: Any, to_m: Any, k: Any) -> Value:
    """Write Batcher's bitonic merge, which needs no branch. Of equals, those from `i` count as the lower."""

    def forwards(row: Value) -> Value:
        return vectors.loaded(builder, row, i, LANES)

    def backwards(row: Value) -> Value:
        return _swapped(builder, vectors.loaded(builder, row, j, LANES), LANES - 1)

    own, other = forwards(x), backwards(x)
    from_j = builder.fcmp_ordered(">=" if upper else "<", other, own)
    positions, masses = builder.select(from_j, other, own), builder.select(from_j, backwards(m), forwards(m))
    for bit in (4, 2, 1):
        own, other = positions, _swapped(builder, positions, bit)
        is_upper = ir.Constant(from_j.type, [int(lane & bit > 0) for lane in range(LANES)])
        larger, smaller = (builder.select(builder.fcmp_ordered(test, other, own), other, own) for test in "><")
        positions = builder.select(is_upper, larger, smaller)
        masses = builder.select(builder.fcmp_ordered("==", positions, own), masses, _swapped(builder, masses, bit))
    vectors.stored(builder, to_x, k, positions)
    vectors.stored(builder, to_m, k, masses)
    return builder.ctpop(builder.zext(builder.bitcast(from_j, ir.IntType(LANES)), INTEGER))
