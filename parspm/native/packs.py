"""Intrinsics for a pack: sixteen reals, or eight complex numbers, as one value that stays in vector registers.

Loops this short are not worth LLVM's own vectorising, which checks for overlaps and remainders every time.
"""

from typing import Annotated, Any

from llvmlite import ir
from numba.types import float64, int64

from parspm.native import vectors
from parspm.native.intrinsics import INTEGER, REAL, Value, instructions
from parspm.native.signatures import REALS
from parspm.native.symbols import call_named

PACK = 16
_PACK = vectors.RealVector(PACK)
#: The annotation for a pack.
Pack = Annotated[Any, _PACK]


@instructions(_PACK(REALS, int64))
def load(builder: Any, pointer: Value, number: Value) -> Value:
    """Return the pack with this number."""
    return vectors.loaded(builder, pointer, builder.mul(number, INTEGER(PACK)), PACK)


@instructions(_PACK(REALS, int64, _PACK))
def store(builder: Any, pointer: Value, number: Value, pack: Value) -> Value:
    """Set the pack with this number."""
    return vectors.stored(builder, pointer, builder.mul(number, INTEGER(PACK)), pack)


@instructions(_PACK(float64))
def repeated(builder: Any, real: Value) -> Value:
    """Return the pack in which every complex number equals `real`."""
    return vectors.shuffled(builder, vectors.in_first_lane(builder, real, PACK), [0, 1] * (PACK // 2))


@instructions(_PACK(float64, _PACK))
def scaled(builder: Any, factor: Value, pack: Value) -> Value:
    """Return `factor*pack`, for a real factor."""
    return builder.fmul(vectors.broadcast(builder, factor, PACK), pack)


@instructions(_PACK(_PACK, float64, _PACK))
def added(builder: Any, total: Value, factor: Value, pack: Value) -> Value:
    """Return `total + factor*pack`, for a real factor."""
    return vectors.fused(builder, vectors.broadcast(builder, factor, PACK), pack, total)


@instructions(_PACK(_PACK, _PACK))
def product(builder: Any, first: Value, second: Value) -> Value:
    """Return the products of the complex numbers in two packs."""
    real = vectors.shuffled(builder, first, (lane & ~1 for lane in range(PACK)))
    imaginary = vectors.shuffled(builder, first, (lane | 1 for lane in range(PACK)))
    swapped = vectors.shuffled(builder, second, (lane ^ 1 for lane in range(PACK)))
    times_i = builder.fmul(swapped, second.type([-1.0, 1.0] * (PACK // 2)))
    return vectors.fused(builder, real, second, builder.fmul(imaginary, times_i))


@instructions(float64(_PACK))
def largest(builder: Any, pack: Value) -> Value:
    """Return the largest absolute value of the reals. A NaN among them counts as larger than all."""
    words = ir.VectorType(INTEGER, PACK)
    sizes = builder.and_(builder.bitcast(pack, words), words([2**63 - 1] * PACK))  # this clears the sign bits
    return builder.bitcast(call_named(builder, f"llvm.vector.reduce.smax.v{PACK}i64", INTEGER, sizes), REAL)
