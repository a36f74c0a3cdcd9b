"""Operations that numba's Python cannot spell, as LLVM instructions.

Each function returns the signature and the code generator that `numba.extending.intrinsic` asks for.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

REALS, _INTEGERS = types.CPointer(types.float64), types.CPointer(types.int64)
_DOUBLE, _INT32, _INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)


def lowered(signature: Any, build: Callable[..., Any]) -> Any:
    return signature, lambda context, builder, _, arguments: build(builder, *arguments)


def declared(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    function_type = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), arguments)


@intrinsic
def reals(typing: Any, address: Any) -> Any:
    """The float64 pointer at an address."""
    return lowered(REALS(types.int64), lambda b, value: b.inttoptr(value, _DOUBLE.as_pointer()))


@intrinsic
def integers(typing: Any, address: Any) -> Any:
    """The int64 pointer at an address."""
    return lowered(_INTEGERS(types.int64), lambda b, value: b.inttoptr(value, _INT64.as_pointer()))


@intrinsic
def address_of(typing: Any, pointer: Any) -> Any:
    return lowered(types.int64(pointer), lambda b, value: b.ptrtoint(value, _INT64))


@intrinsic
def offset(typing: Any, pointer: Any, items: Any) -> Any:
    """`pointer + items`."""
    return lowered(pointer(pointer, types.int64), lambda b, base, count: b.gep(base, [count]))


@intrinsic
def copy(typing: Any, source: Any, target: Any, count: Any) -> Any:
    """Copy 8-byte items between places that do not overlap."""

    def build(builder: Any, source: Any, target: Any, count: Any) -> Any:
        cgutils.raw_memcpy(builder, target, source, count, 8)
        return count

    return lowered(types.int64(source, target, types.int64), build)


@intrinsic
def call(typing: Any, address: Any, work: Any, start: Any, stop: Any, sums: Any) -> Any:
    """Call the `jit.routine` at an address."""

    def build(builder: Any, target: Any, *arguments: Any) -> Any:
        function_type = ir.FunctionType(_INT64, [argument.type for argument in arguments])
        return builder.call(builder.inttoptr(target, function_type.as_pointer()), arguments)

    return lowered(types.int64(types.int64, _INTEGERS, types.int64, types.int64, REALS), build)


@intrinsic
def select(typing: Any, test: Any, yes: Any, no: Any) -> Any:
    """`yes if test else no`, without a branch."""
    signature = types.float64(types.boolean, types.float64, types.float64)
    return lowered(signature, lambda b, *arguments: b.select(*arguments))


@intrinsic
def accumulate(typing: Any, total: Any, first: Any, second: Any) -> Any:
    """`total + first*second`, in a sum that may be split over vector lanes."""

    def build(builder: Any, total: Any, first: Any, second: Any) -> Any:
        product = builder.fmul(first, second, flags=["contract"])
        return builder.fadd(total, product, flags=["reassoc", "contract"])

    return lowered(types.float64(types.float64, types.float64, types.float64), build)


@intrinsic
def fma(typing: Any, first: Any, second: Any, third: Any) -> Any:
    """`first*second + third`, fused where the processor can."""
    signature = types.float64(types.float64, types.float64, types.float64)
    return lowered(signature, lambda b, *arguments: declared(b, "llvm.fmuladd.f64", _DOUBLE, *arguments))


@intrinsic
def as_bits(typing: Any, value: Any) -> Any:
    """The bits of a float64."""
    return lowered(types.int64(types.float64), lambda b, real: b.bitcast(real, _INT64))


@intrinsic
def from_bits(typing: Any, bits: Any) -> Any:
    """The float64 with these bits."""
    return lowered(types.float64(types.int64), lambda b, integer: b.bitcast(integer, _DOUBLE))


@intrinsic
def acquire(typing: Any, pointer: Any, index: Any) -> Any:
    """`pointer[index]`, with all that its writer had done before writing it."""
    signature = types.int64(_INTEGERS, types.int64)
    return lowered(signature, lambda b, base, at: b.load_atomic(b.gep(base, [at]), "acquire", 8))


@intrinsic
def exchange(typing: Any, pointer: Any, index: Any, value: Any) -> Any:
    """Set `pointer[index]` atomically and return what it held."""
    signature = types.int64(_INTEGERS, types.int64, types.int64)
    return lowered(signature, lambda b, base, at, new: b.atomic_rmw("xchg", b.gep(base, [at]), new, "acq_rel"))


@intrinsic
def yield_core(typing: Any) -> Any:
    """Offer this core to another thread."""
    return lowered(types.int32(), lambda builder: declared(builder, "sched_yield", _INT32))
