"""The one place that sets numba's flags.

There is no `fastmath`: formulas are evaluated as written, and NaN stays detectable. Only the sums
made with `intrinsics.accumulate` may be reordered, which is all that vectorising needs.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import llvmlite.binding
import numba
from numba import types

from parspm.native import cache
from parspm.native.dependencies import source_digest

#: A raw pointer in compiled code. Kernels that only index one accept an array too.
Pointer = Any

FLAGS = {"error_model": "numpy", "fastmath": False, "boundscheck": False, "no_rewrites": True}
_NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_ROUTINE = types.int64(types.CPointer(types.int64), types.int64, types.int64, types.CPointer(types.float64))


@contextlib.contextmanager
def _private_cache(function: Callable[..., Any]) -> Iterator[None]:
    """A folder for the function's source as it now is, with all that it imports.

    numba reads its cache folder when it decorates, so the user's own functions keep theirs.
    """
    theirs = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache.folder() / source_digest([function.__module__]))
    try:
        yield
    finally:
        numba.config.CACHE_DIR = theirs


def inline(function: Callable[..., Any]) -> Any:
    """A small helper that melts into the loop that calls it."""
    return numba.njit(function, forceinline=True, **FLAGS, **_NO_WRAPPERS)


def kernel(function: Callable[..., Any]) -> Any:
    """A cached function that only compiled code calls."""
    with _private_cache(function):
        return cache.saving_in_turns(numba.njit(function, cache=True, **FLAGS, **_NO_WRAPPERS))


def entry(function: Callable[..., Any]) -> Any:
    """A cached function that Python calls, and that runs without the GIL."""
    with _private_cache(function):
        return cache.saving_in_turns(numba.njit(function, cache=True, nogil=True, no_cfunc_wrapper=True, **FLAGS))


def routine(function: Callable[..., Any]) -> Any:
    """A cached C function `(work, start, stop, sums) -> int`, compiled at once and called by address.

    Calling by address lets shared kernels call a model's code without being compiled for each model.
    """
    with _private_cache(function):
        return numba.cfunc(_ROUTINE, cache=True, **FLAGS)(function)


def deep_routine(function: Callable[..., Any]) -> Any:
    """A routine whose loop is one long chain of operations. It works on four vectors at a time, so
    that the processor has something to do while each waits; by itself LLVM would take one."""
    llvmlite.binding.set_option("", "-force-vector-interleave=4")
    try:
        return routine(function)
    finally:
        llvmlite.binding.set_option("", "-force-vector-interleave=0")
