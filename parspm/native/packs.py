"""Sixteen reals, or eight complex numbers, as one value that stays in vector registers.

Loops this short are not worth LLVM's own vectorising, which checks for overlaps and remainders every time.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir

from parspm.native.functions import intrinsic
from parspm.native.kinds import INTEGER, REAL, REALS, Value, declared

PACK = 16
_REALS, _WORDS, _LANE = ir.VectorType(REAL, PACK), ir.VectorType(INTEGER, PACK), ir.IntType(32)


def _shuffled(builder: Any, pack: Value, source: Callable[[int], int]) -> Value:
    return builder.shuffle_vector(pack, pack, ir.VectorType(_LANE, PACK)(list(map(source, range(PACK)))))


def _first(builder: Any, real: Value) -> Value:
    return builder.insert_element(_REALS([0.0] * PACK), real, _LANE(0))


def _spread(builder: Any, real: Value) -> Value:
    return _shuffled(builder, _first(builder, real), lambda lane: 0)


def _fused(builder: Any, *packs: Value) -> Value:
    return declared(builder, f"llvm.fmuladd.v{PACK}f64", _REALS, *packs)


def _place(builder: Any, pointer: Value, number: Value) -> Value:
    return builder.gep(builder.bitcast(pointer, _REALS.as_pointer()), [number])


@intrinsic(REALS, INTEGER)
def load(builder: Any, pointer: Value, number: Value) -> Value:
    """The pack with this number."""
    return builder.load(_place(builder, pointer, number), align=8)


@intrinsic(REALS, INTEGER, _REALS)
def store(builder: Any, pointer: Value, number: Value, pack: Value) -> Value:
    builder.store(pack, _place(builder, pointer, number), align=8)
    return pack


@intrinsic(REAL)
def repeated(builder: Any, real: Value) -> Value:
    """As a complex number in each place."""
    return _shuffled(builder, _first(builder, real), lambda lane: lane % 2)


@intrinsic(REAL, _REALS)
def scaled(builder: Any, factor: Value, pack: Value) -> Value:
    return builder.fmul(_spread(builder, factor), pack)


@intrinsic(_REALS, REAL, _REALS)
def added(builder: Any, total: Value, factor: Value, pack: Value) -> Value:
    """`total + factor*pack`, for a real factor."""
    return _fused(builder, _spread(builder, factor), pack, total)


@intrinsic(_REALS, _REALS)
def product(builder: Any, first: Value, second: Value) -> Value:
    """Of complex numbers."""
    real, imaginary = (
        _shuffled(builder, first, lambda lane: lane & ~1),
        _shuffled(builder, first, lambda lane: lane | 1),
    )
    turned = builder.fmul(_shuffled(builder, second, lambda lane: lane ^ 1), _REALS([-1.0, 1.0] * (PACK // 2)))
    return _fused(builder, real, second, builder.fmul(imaginary, turned))


@intrinsic(_REALS)
def largest(builder: Any, pack: Value) -> Value:
    """The largest size of its reals. A NaN among them counts as larger than all."""
    sizes = builder.and_(builder.bitcast(pack, _WORDS), _WORDS([2**63 - 1] * PACK))
    return builder.bitcast(declared(builder, f"llvm.vector.reduce.smax.v{PACK}i64", INTEGER, sizes), REAL)
