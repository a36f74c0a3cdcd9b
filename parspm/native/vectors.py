"""A numba type for several reals in vector registers, and the instructions that `lanes` and `packs` share."""

from collections.abc import Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from parspm.native.intrinsics import REAL, Value, item_at
from parspm.native.symbols import call_named

LANE_NUMBER = ir.IntType(32)
# Rows may start at any real, so a vector is aligned only as its items are.
_ALIGNMENT = 8


class RealVector(types.Type):
    """LLVM maps a vector of any width onto the registers that the processor has."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"RealVector({width})")


@register_model(RealVector)
class _RealVectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: RealVector) -> None:
        super().__init__(manager, vector, ir.VectorType(REAL, vector.width))


def loaded(builder: Any, pointer: Value, index: Value, width: int) -> Value:
    """Write a load of the reals from `pointer[index]` on."""
    vector = ir.VectorType(REAL, width)
    return builder.load(_vector_at(builder, pointer, index, vector), align=_ALIGNMENT, typ=vector)


def stored(builder: Any, pointer: Value, index: Value, vector: Value) -> Value:
    """Write a store to the reals from `pointer[index]` on."""
    builder.store(vector, _vector_at(builder, pointer, index, vector.type), align=_ALIGNMENT)
    return vector


def _vector_at(builder: Any, pointer: Value, index: Value, vector: Any) -> Value:
    """Write the pointer to a vector at `pointer[index]`. The cast does nothing where pointers have no types."""
    return builder.bitcast(item_at(builder, pointer, index, REAL), ir.PointerType(vector))


def shuffled(builder: Any, vector: Value, sources: Iterable[int]) -> Value:
    """Write the vector whose lanes come from the lanes `sources` of another."""
    return builder.shuffle_vector(vector, vector, ir.VectorType(LANE_NUMBER, vector.type.count)(list(sources)))


def in_first_lane(builder: Any, real: Value, width: int) -> Value:
    """Write the vector that has `real` in its first lane, and zeros in the others."""
    return builder.insert_element(ir.VectorType(REAL, width)([0.0] * width), real, LANE_NUMBER(0))


def broadcast(builder: Any, real: Value, width: int) -> Value:
    """Write the vector that has `real` in every lane."""
    return shuffled(builder, in_first_lane(builder, real, width), [0] * width)


def fused(builder: Any, first: Value, second: Value, third: Value) -> Value:
    """Write `first*second + third`, fused where the processor can."""
    return call_named(builder, f"llvm.fmuladd.v{first.type.count}f64", first.type, first, second, third)
