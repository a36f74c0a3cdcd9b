"""Mark functions for compiling. Each is compiled when it is first needed, and cached.

They go straight to LLVM, which is many times quicker than through numba, and so keep to a plain subset of Python:

- bool, int and float; pointers, which are indexed without checks; tuples, for results; one type for each variable;
- assignments, `if`, `while`, `for` over a `range`, `break`, `continue` and `return`;
- operators, `abs`, `min`, `max`, the scalar functions of `math` and NumPy, `intrinsics`, and other kernels;
- globals, as constants: numbers, and arrays of one dimension.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from parspm.native import kinds, linking
from parspm.native.functions import Function

#: A raw pointer in compiled code, to reals or to integers.
Pointer = Any

_POINTERS = {np.dtype(np.float64): kinds.REALS, np.dtype(np.int64): kinds.INTEGERS}


class Kernel(Function):
    def __call__(self, *arguments: Any) -> Any:
        """From Python, a pointer is given as a contiguous array. Any other argument needs an annotation."""
        native = self.native(*[a.dtype if isinstance(a, np.ndarray) else None for a in arguments])
        return native(*[_address(a) if isinstance(a, np.ndarray) else a for a in arguments])

    @functools.cache  # noqa: B019 (kernels live as long as their modules)
    def native(self, *arrays: Any) -> Callable[..., Any]:
        """Given the dtype of each argument that is a pointer, and None for each other one."""
        names, annotations = self.python.__code__.co_varnames, self.python.__annotations__
        takes = [
            kinds.NAMED[annotations[names[k]].__name__] if dtype is None else _POINTERS[np.dtype(dtype)]
            for k, dtype in enumerate(arrays)
        ]
        return linking.for_python(self, takes)


def _address(array: Any) -> int:
    try:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))  # several times as fast as `array.ctypes`
    except (TypeError, ValueError):  # it is empty, read-only or strided
        if not array.flags.c_contiguous:
            raise ValueError("a kernel needs contiguous arrays") from None
        return int(array.ctypes.data)


class Routine(Function):
    result = kinds.INTEGER


def inline(function: Callable[..., Any]) -> Any:
    """A small helper that melts into the loop that calls it."""
    return Kernel(function, is_inline=True)


def kernel(function: Callable[..., Any]) -> Any:
    """A function for compiled code. Python can call it too, and it then runs without the GIL."""
    return Kernel(function)


def routine(function: Callable[..., Any]) -> Any:
    """A function `(work, start, stop, sums) -> int` of a generated module, which is called by address.

    Calling by address lets shared kernels call a model's code without being compiled for each model.
    """
    return Routine(function)


def deep_routine(function: Callable[..., Any]) -> Any:
    """A routine whose loop is one long chain of operations. It works on four vectors at a time, so
    that the processor has something to do while each waits; by itself LLVM would take one."""
    return Routine(function, interleave=4)
