"""Operations that Python cannot spell, as numba intrinsics. Callers leave out the first argument.

Each load and each offset names the type of its items, so nothing here relies on LLVM's typed pointers.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from parspm.native import internals
from parspm.native.jit import ROUTINE_SIGNATURE
from parspm.native.signatures import INTEGERS, REALS
from parspm.native.symbols import call_named

#: A value in LLVM's intermediate representation.
Value: TypeAlias = Any

REAL, INTEGER = ir.DoubleType(), ir.IntType(64)
_ITEM_BYTES = 8


def instructions(signature: Any) -> Callable[[Callable[..., Value]], Any]:
    """Make an intrinsic of a function that writes instructions, given an IR builder and the arguments."""

    def decorate(write: Callable[..., Value]) -> Any:
        @functools.wraps(write)
        def typed(typing_context: Any, *argument_types: Any) -> Any:
            return signature, lambda context, builder, _, arguments: write(builder, *arguments)

        return intrinsic(typed)

    return decorate


def item_at(builder: Any, pointer: Value, index: Value, item: Any) -> Value:
    """Write `pointer + index`, for items of the given type."""
    return builder.gep(pointer, [index], source_etype=item)


@intrinsic
def reals(typing_context: Any, address: Any) -> Any:
    """Return the pointer to the reals at an address."""
    return REALS(types.int64), _pointer_from_address


@intrinsic
def integers(typing_context: Any, address: Any) -> Any:
    """Return the pointer to the integers at an address."""
    return INTEGERS(types.int64), _pointer_from_address


def _pointer_from_address(context: Any, builder: Any, signature: Any, arguments: Any) -> Value:
    return builder.inttoptr(arguments[0], context.get_value_type(signature.return_type))


@intrinsic
def address_of(typing_context: Any, pointer: Any) -> Any:
    """Return a pointer as an integer."""
    return types.int64(pointer), lambda context, builder, _, arguments: builder.ptrtoint(arguments[0], INTEGER)


@intrinsic
def pointer_to(typing_context: Any, array: Any) -> Any:
    """Return the pointer to the first item of a contiguous array."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Value:
        return internals.array_data(context, builder, array, arguments[0])

    return types.CPointer(array.dtype)(array), write


@intrinsic
def offset(typing_context: Any, start: Any, items: Any) -> Any:
    """Return `start + items`. `start` is a pointer, or the array that Python gave a kernel without annotations."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Value:
        pointer, index = arguments
        if isinstance(start, types.Array):
            pointer = internals.array_data(context, builder, start, pointer)
        return item_at(builder, pointer, index, context.get_value_type(start.dtype))

    return types.CPointer(start.dtype)(start, types.int64), write


@intrinsic
def copy(typing_context: Any, source: Any, target: Any, count: Any) -> Any:
    """Copy items between two pointers of one type, and return their number. The stretches must not overlap."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Value:
        origin, destination, items = arguments
        size = builder.mul(items, INTEGER(_ITEM_BYTES))
        memcpy = builder.module.declare_intrinsic("llvm.memcpy", [destination.type, origin.type, INTEGER])
        builder.call(memcpy, [destination, origin, size, ir.IntType(1)(0)])
        return items

    return types.int64(source, source, types.int64), write


@intrinsic
def call(typing_context: Any, address: Any, work: Any, start: Any, stop: Any, sums: Any) -> Any:
    """Call the `jit.routine` at an address."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Value:
        return internals.call_address(context, builder, ROUTINE_SIGNATURE, arguments[0], arguments[1:])

    return types.int64(types.int64, *ROUTINE_SIGNATURE.args), write


@instructions(types.float64(types.boolean, types.float64, types.float64))
def select(builder: Any, test: Value, yes: Value, no: Value) -> Value:
    """Return `yes if test else no`, without a branch."""
    return builder.select(test, yes, no)


@instructions(types.float64(types.float64, types.float64))
def minimum(builder: Any, a: Value, b: Value) -> Value:
    """Return the smaller value, or NaN if either is."""
    return builder.select(builder.or_(builder.fcmp_ordered("<", a, b), builder.fcmp_unordered("uno", a, a)), a, b)


@instructions(types.float64(types.float64, types.float64))
def maximum(builder: Any, a: Value, b: Value) -> Value:
    """Return the larger value, or NaN if either is."""
    return builder.select(builder.or_(builder.fcmp_ordered(">", a, b), builder.fcmp_unordered("uno", a, a)), a, b)


@instructions(types.float64(types.float64, types.float64, types.float64))
def clamp(builder: Any, value: Value, low: Value, high: Value) -> Value:
    """Return `value` held to [low, high]. NaN stays NaN."""
    raised = builder.select(builder.fcmp_ordered("<", value, low), low, value)
    return builder.select(builder.fcmp_ordered(">", raised, high), high, raised)


@instructions(types.float64(types.float64, types.float64, types.float64))
def accumulate(builder: Any, total: Value, first: Value, second: Value) -> Value:
    """Return `total + first*second`, in a sum that may be split over vector lanes."""
    return builder.fadd(total, builder.fmul(first, second, flags=["contract"]), flags=["reassoc", "contract"])


@instructions(types.float64(types.float64, types.float64, types.float64))
def fma(builder: Any, first: Value, second: Value, third: Value) -> Value:
    """Return `first*second + third`, fused where the processor can."""
    return call_named(builder, "llvm.fmuladd.f64", REAL, first, second, third)


@instructions(types.float64(types.float64, types.float64, types.float64))
def exact_fma(builder: Any, first: Value, second: Value, third: Value) -> Value:
    """Return `first*second + third` with one rounding, even where the processor needs a library for that."""
    return call_named(builder, "llvm.fma.f64", REAL, first, second, third)


@instructions(types.int64(types.float64))
def as_bits(builder: Any, value: Value) -> Value:
    """Return the bits of a float64."""
    return builder.bitcast(value, INTEGER)


@instructions(types.float64(types.int64))
def from_bits(builder: Any, bits: Value) -> Value:
    """Return the float64 with these bits."""
    return builder.bitcast(bits, REAL)


@instructions(types.int64(INTEGERS, types.int64))
def acquire(builder: Any, pointer: Value, index: Value) -> Value:
    """Read `pointer[index]` atomically, and see all that its writer had done before writing it."""
    return builder.load_atomic(item_at(builder, pointer, index, INTEGER), "acquire", _ITEM_BYTES, typ=INTEGER)


@instructions(types.int64(INTEGERS, types.int64, types.int64))
def exchange(builder: Any, pointer: Value, index: Value, value: Value) -> Value:
    """Set `pointer[index]` atomically, and return what it held."""
    return builder.atomic_rmw("xchg", item_at(builder, pointer, index, INTEGER), value, "acq_rel")


@instructions(types.int32())
def yield_core(builder: Any) -> Value:
    """Offer this core to another thread."""
    return call_named(builder, "sched_yield", ir.IntType(32))
