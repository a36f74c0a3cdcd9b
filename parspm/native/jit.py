"""Decorators that compile a function with numba when it is first needed, and keep the result in parspm's cache.

They differ in who calls the function:

- An `array_kernel` is ordinary numba code over arrays, which Python calls.
- A `kernel` is a C function over pointers, which compiled code calls by its symbol. numba would otherwise optimise it
  again inside every model that uses it.
- An `inline` function is a small helper that is compiled into its callers, so that their loops can vectorise.
- A `routine` is a kernel of a generated module. Shared kernels call it by its address.

The annotations of `signatures` give a function its one signature. If they leave a type open, numba compiles the
function as part of each caller, for the types of that call.
"""

import ctypes
import functools
from collections.abc import Callable, Iterator
from types import FunctionType, ModuleType
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba import types
from numba.extending import typeof_impl

from parspm.errors import Stopped
from parspm.native import cache, internals, interrupts, symbols
from parspm.native.dependencies import names_in, source_digest, source_text
from parspm.native.signatures import INTEGERS, REALS, annotated_signature

#: A pointer of either type, for the kernels of extensions. Ours use the annotations of `signatures`, which say which.
Pointer = Any

#: As in NumPy, a division by zero gives infinity or NaN. There is no `fastmath`, which would hide those.
FLAGS: dict[str, Any] = {"error_model": "numpy"}
#: The flags for a function that only compiled code calls.
CALLEE_FLAGS = FLAGS | internals.NO_ENTRIES

ROUTINE_SIGNATURE = types.int64(INTEGERS, types.int64, types.int64, REALS)
# Four vectors fill the pipelines of present processors, and still fit in their registers.
_DEEP_INTERLEAVE = 4
_C_TYPES: dict[Any, Any] = {
    types.void: None,
    types.boolean: ctypes.c_bool,
    types.int64: ctypes.c_int64,
    types.float64: ctypes.c_double,
    REALS: ctypes.c_void_p,
    INTEGERS: ctypes.c_void_p,
}


class Compilable:
    """A Python function, and the means to compile it."""

    def __init__(self, function: Any) -> None:
        self.function: FunctionType = function
        self.__name__, self.__module__, self.__doc__ = function.__name__, function.__module__, function.__doc__
        #: The name in the cache and in machine code, with a hash of all the source that the function can reach.
        #: numba's cache does not notice an edit to a callee in another file, and cached functions of one name can
        #: call each other's bodies.
        self.symbol = f"{function.__name__}_{source_digest((function.__module__, __name__))}"
        self._numba_object: Any = None

    @functools.cached_property
    def signature(self) -> Any:
        return annotated_signature(self.function)

    @property
    def _cache_name(self) -> str:
        return f"{self.function.__module__}.{self.symbol}"

    def is_cached(self) -> bool:
        return cache.is_ready(self._cache_name)

    def compile(self) -> Any:
        """Return numba's object for the function. The first call compiles it, or loads it from the cache."""
        if self._numba_object is None:
            with cache.ONE_THREAD:
                self._numba_object = self._numba_object or self._build()
        return self._numba_object

    def _build(self) -> Any:
        raise NotImplementedError

    def _load_called_kernels(self) -> None:
        """Give each kernel that the function can reach its symbol. Code from the cache finds them by that alone."""
        for callee in _callees(self.function):
            if isinstance(callee, Kernel):
                callee.compile()
            else:
                callee._load_called_kernels()

    def _is_worth_caching(self) -> bool:
        """numba can cache only a function that has a source file, which one in a notebook lacks."""
        return bool(source_text(self.function.__module__))

    def _decorated(self, decorator: Any, **flags: Any) -> Any:
        """Apply `numba.njit` or `numba.cfunc`. Without a signature, numba compiles later, at each new kind of call."""
        self._load_called_kernels()
        original = self.function
        renamed = FunctionType(
            original.__code__, original.__globals__, None, original.__defaults__, original.__closure__
        )
        renamed.__qualname__ = self.symbol
        if self.signature is None:
            return decorator(**flags)(renamed)
        if not self._is_worth_caching():
            with interrupts.postponed():
                return decorator(self.signature, **flags)(renamed)
        return cache.compiled(self._cache_name, lambda: decorator(self.signature, cache=True, **flags)(renamed))


def _callees(function: FunctionType) -> Iterator[Compilable]:
    """Yield the compiled functions that a function names, directly or as attributes of a module."""
    names = list(dict(names_in(function.__code__)))
    values = [function.__globals__.get(name) for name in names]
    values += [vars(value).get(name) for value in values if isinstance(value, ModuleType) for name in names]
    for value in values:
        if isinstance(value, Compilable) and value.function is not function:
            yield value


class ArrayKernel(Compilable):
    def _build(self) -> Any:
        return self._decorated(numba.njit, nogil=True, **FLAGS, **internals.NO_C_ENTRY)

    def __call__(self, *arguments: Any) -> Any:
        return self.compile()(*arguments)


class Inline(Compilable):
    def _build(self) -> Any:
        return self._decorated(numba.njit, forceinline=True, **CALLEE_FLAGS)

    def _is_worth_caching(self) -> bool:
        """A private helper is needed only to compile its own module's functions, which are cached with it inside."""
        return super()._is_worth_caching() and not self.__name__.startswith("_")

    def __call__(self, *arguments: Any) -> Any:
        """Run as plain Python, as array kernels do under NUMBA_DISABLE_JIT."""
        return self.function(*arguments)


class UntypedKernel(ArrayKernel):
    """A kernel whose annotations leave a type open, as those of extensions may."""

    def __call__(self, *arguments: Any) -> Any:
        """Call the kernel from Python. It indexes an array as it would a pointer, whatever the array's shape."""
        return self.compile()(*(_flat(value) if isinstance(value, np.ndarray) else value for value in arguments))


@typeof_impl.register(UntypedKernel)
@typeof_impl.register(Inline)
def _type_of(function: Compilable, context: Any) -> Any:
    """Let compiled code that names one of these call its dispatcher."""
    return numba.typeof(function.compile())


class Kernel(Compilable):
    def _build(self) -> Any:
        if numba.config.DISABLE_JIT:
            raise Stopped("the solver works on pointers, so it cannot run as plain Python. Unset NUMBA_DISABLE_JIT")
        compiled = self._decorated(numba.cfunc, **FLAGS, **internals.NO_REWRITES)
        symbols.call_by_symbol(self, self.function, self.signature, self.symbol, compiled.address)
        return compiled

    @property
    def address(self) -> int:
        return int(self.compile().address)

    @functools.cached_property
    def c_function(self) -> Callable[..., Any]:
        """The kernel for Python to call, with addresses for its pointers. It runs without the GIL."""
        result, arguments = self.signature.return_type, self.signature.args
        return ctypes.CFUNCTYPE(_C_TYPES[result], *(_C_TYPES[kind] for kind in arguments))(self.address)

    def __call__(self, *arguments: Any) -> Any:
        """Call the kernel from Python, with contiguous arrays for its pointers."""
        return self.c_function(*(_c_argument(*pair) for pair in zip(arguments, self.signature.args, strict=True)))


def _flat(array: Any) -> Any:
    if not array.flags.c_contiguous:
        raise ValueError("a kernel needs contiguous arrays")
    return array.reshape(-1)


def _c_argument(value: Any, kind: Any) -> Any:
    if not isinstance(kind, types.CPointer):
        return value
    if not (isinstance(value, np.ndarray) and value.dtype.name == kind.dtype.name):
        raise TypeError(f"this argument of the kernel must be an array of {kind.dtype}")
    return _flat(value).ctypes.data


class Routine(Kernel):
    signature = ROUTINE_SIGNATURE


class DeepRoutine(Routine):
    def _build(self) -> Any:
        """numba has no flag for interleaving, so LLVM's own option is set while this one function compiles."""
        llvmlite.binding.set_option("parspm", f"-force-vector-interleave={_DEEP_INTERLEAVE}")
        try:
            return super()._build()
        finally:
            llvmlite.binding.set_option("parspm", "-force-vector-interleave=0")


def array_kernel(function: Callable[..., Any]) -> Any:
    """Mark a function over arrays that Python calls. It runs without the GIL."""
    return ArrayKernel(function)


def inline(function: Callable[..., Any]) -> Any:
    """Mark a small helper that is compiled into its callers."""
    return Inline(function)


def kernel(function: Callable[..., Any]) -> Any:
    """Mark a function that compiled code calls. It cannot raise, and checks no bounds."""
    return UntypedKernel(function) if annotated_signature(function) is None else Kernel(function)


def routine(function: Callable[..., Any]) -> Any:
    """Mark a function `(work, start, stop, sums) -> int` of a generated module.

    It works on the items from `start` up to `stop`, and leaves its totals in `sums`. `codegen.work` gives the layout of
    `work` and the meaning of the result.
    """
    return Routine(function)


def deep_routine(function: Callable[..., Any]) -> Any:
    """Mark a routine whose loop is one long chain of dependent operations.

    The loop is interleaved: it works on several vectors at a time, which hides the latency of each operation.
    """
    return DeepRoutine(function)
