"""Eight reals at a time, for the loops that LLVM cannot vectorise well by itself.

LLVM maps the eight onto whatever vectors the processor has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from parspm.native.intrinsics import REALS, declared, lowered

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    """numba's name for the vector."""


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_LANES = _Lanes("lanes")


def _place(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), _VECTOR.as_pointer())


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


@intrinsic
def load(typing: Any, pointer: Any, index: Any) -> Any:
    return lowered(_LANES(REALS, types.int64), _load)


@intrinsic
def store(typing: Any, pointer: Any, index: Any, vector: Any) -> Any:
    return lowered(_LANES(REALS, types.int64, _LANES), _store)


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    """The same number in every lane."""

    def build(builder: Any, value: Any) -> Any:
        return _shuffled(builder, builder.insert_element(_VECTOR(None), value, ir.IntType(32)(0)), [0] * LANES)

    return lowered(_LANES(types.float64), build)


@intrinsic
def multiply_add(typing: Any, first: Any, second: Any, third: Any) -> Any:
    """`first*second + third`, fused where the processor can."""
    signature = _LANES(_LANES, _LANES, _LANES)
    return lowered(signature, lambda b, *vectors: declared(b, f"llvm.fmuladd.v{LANES}f64", _VECTOR, *vectors))


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def build(builder: Any, vector: Any) -> Any:
        for bits in (4, 2, 1):
            vector = builder.fadd(vector, _swapped(builder, vector, bits))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return lowered(types.float64(_LANES), build)


def _half_merged(upper: bool) -> Any:
    """Batcher's bitonic merge, which needs no branch. Of equals, those from `i` count as the lower."""

    def build(builder: Any, x: Any, m: Any, i: Any, j: Any, to_x: Any, to_m: Any, k: Any) -> Any:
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

    return lowered(types.int64(REALS, REALS, types.int64, types.int64, REALS, REALS, types.int64), build)


@intrinsic
def lower_half(typing: Any, x: Any, m: Any, i: Any, j: Any, to_x: Any, to_m: Any, k: Any) -> Any:
    """Of the sorted particles in the lanes from `i` and those from `j`, put the lower half at `k`, in order.

    Returns how many came from `j`.
    """
    return _half_merged(upper=False)


@intrinsic
def upper_half(typing: Any, x: Any, m: Any, i: Any, j: Any, to_x: Any, to_m: Any, k: Any) -> Any:
    """As `lower_half`, for the other half."""
    return _half_merged(upper=True)
