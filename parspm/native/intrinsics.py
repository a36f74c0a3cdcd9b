"""Operations that Python cannot spell, as LLVM instructions. Callers leave out the `builder`."""

from typing import Any

from llvmlite import ir

from parspm.native.functions import intrinsic
from parspm.native.kinds import INTEGER, INTEGERS, REAL, REALS, TRUTH, Value, declared


@intrinsic(INTEGER)
def reals(builder: Any, address: Value) -> Value:
    """The float64 pointer at an address."""
    return builder.inttoptr(address, REALS)


@intrinsic(INTEGER)
def integers(builder: Any, address: Value) -> Value:
    """The int64 pointer at an address."""
    return builder.inttoptr(address, INTEGERS)


@intrinsic(None)
def address_of(builder: Any, pointer: Value) -> Value:
    return builder.ptrtoint(pointer, INTEGER)


@intrinsic(None, INTEGER)
def offset(builder: Any, pointer: Value, items: Value) -> Value:
    """`pointer + items`."""
    return builder.gep(pointer, [items])


@intrinsic(None, None, INTEGER)
def copy(builder: Any, source: Value, target: Value, count: Value) -> Value:
    """Copy 8-byte items between places that do not overlap."""
    places = [builder.bitcast(place, ir.IntType(8).as_pointer()) for place in (target, source)]
    memcpy = builder.module.declare_intrinsic("llvm.memcpy", [places[0].type, places[1].type, INTEGER])
    builder.call(memcpy, [*places, builder.mul(count, INTEGER(8)), TRUTH(0)])
    return count


@intrinsic(INTEGER, INTEGERS, INTEGER, INTEGER, REALS)
def call(builder: Any, address: Value, *arguments: Value) -> Value:
    """Call the `jit.routine` at an address, with `work, start, stop, sums`."""
    function_type = ir.FunctionType(INTEGER, [argument.type for argument in arguments])
    return builder.call(builder.inttoptr(address, function_type.as_pointer()), arguments)


@intrinsic(TRUTH, REAL, REAL)
def select(builder: Any, test: Value, yes: Value, no: Value) -> Value:
    """`yes if test else no`, without a branch."""
    return builder.select(test, yes, no)


@intrinsic(REAL, REAL, REAL)
def accumulate(builder: Any, total: Value, first: Value, second: Value) -> Value:
    """`total + first*second`, in a sum that may be split over vector lanes."""
    return builder.fadd(total, builder.fmul(first, second, flags=["contract"]), flags=["reassoc", "contract"])


@intrinsic(REAL, REAL, REAL)
def fma(builder: Any, first: Value, second: Value, third: Value) -> Value:
    """`first*second + third`, fused where the processor can."""
    return declared(builder, "llvm.fmuladd.f64", REAL, first, second, third)


@intrinsic(REAL)
def as_bits(builder: Any, value: Value) -> Value:
    """The bits of a float64."""
    return builder.bitcast(value, INTEGER)


@intrinsic(INTEGER)
def from_bits(builder: Any, bits: Value) -> Value:
    """The float64 with these bits."""
    return builder.bitcast(bits, REAL)


@intrinsic(INTEGERS, INTEGER)
def acquire(builder: Any, pointer: Value, index: Value) -> Value:
    """`pointer[index]`, with all that its writer had done before writing it."""
    return builder.load_atomic(builder.gep(pointer, [index]), "acquire", 8)


@intrinsic(INTEGERS, INTEGER, INTEGER)
def exchange(builder: Any, pointer: Value, index: Value, value: Value) -> Value:
    """Set `pointer[index]` atomically and return what it held."""
    return builder.atomic_rmw("xchg", builder.gep(pointer, [index]), value, "acq_rel")


@intrinsic()
def yield_core(builder: Any) -> Value:
    """Offer this core to another thread."""
    return builder.sext(declared(builder, "sched_yield", ir.IntType(32)), INTEGER)
