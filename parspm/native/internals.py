"""All that parspm uses of numba beyond its documentation. The tests in `tests/native` exercise each of these."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numba
from numba.core.ccallback import CFunc
from numba.core.errors import NumbaError, UnsupportedBytecodeError
from numba.experimental.jitclass.base import JitClassType
from numba.np.ufunc.dufunc import DUFunc
from numba.np.ufunc.gufunc import GUFunc

#: What numba raises for a function that it cannot compile.
NOT_COMPILED = (NumbaError, UnsupportedBytecodeError)
#: What `vectorize`, `guvectorize`, `cfunc` and `jitclass` return.
OTHER_COMPILED_TYPES = (DUFunc, GUFunc, CFunc, JitClassType)

# These flags only save time in compiling.
#: Leave out the entry for C.
NO_C_ENTRY: dict[str, Any] = {"no_cfunc_wrapper": True}
#: Leave out the entries for Python and for C.
NO_ENTRIES = NO_C_ENTRY | {"no_cpython_wrapper": True}
#: Skip the passes for array expressions. A tuple of mixed types must then be unpacked, and cannot be indexed.
NO_REWRITES: dict[str, Any] = {"no_rewrites": True}


def jit_arguments(dispatcher: Any) -> tuple[dict[str, Any], dict[str, Any], list[Any]]:
    """Return the flags, the `locals` and the signatures that a jitted function's decorator was given."""
    signatures = [] if dispatcher._can_compile else list(dispatcher.nopython_signatures)
    return dispatcher.targetoptions, dispatcher.locals, signatures


def hold_to(dispatcher: Any, signatures: list[Any]) -> None:
    """Compile these signatures and allow no other, as if the decorator had been given them."""
    for signature in signatures:
        dispatcher.compile(signature)
    dispatcher.disable_compile()


@contextlib.contextmanager
def caching_in(folder: Path) -> Iterator[None]:
    """Cache the functions that are decorated inside in this folder. The user's own stay where they are."""
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        yield
    finally:
        numba.config.CACHE_DIR = previous


def cached_files(folder: Path, function_name: str) -> list[Path]:
    """Return the index and the data of a cached function."""
    return list(folder.glob(f"*/*.{function_name}-*"))


def array_data(context: Any, builder: Any, array_type: Any, array: Any) -> Any:
    """In an intrinsic, write the pointer to an array's first item."""
    return context.make_array(array_type)(context, builder, array).data


def call_address(context: Any, builder: Any, signature: Any, address: Any, arguments: Any) -> Any:
    """In an intrinsic, write a call of the C function at an address."""
    pointer_type = context.get_function_pointer_type(numba.types.ExternalFunctionPointer(signature, None))
    return context.call_function_pointer(builder, builder.inttoptr(address, pointer_type), arguments)
