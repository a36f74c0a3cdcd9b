"""Hash a user's function: its code, and every value that numba would freeze into it."""

import enum
import hashlib
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
from numba.extending import is_jitted

from parspm.errors import InputError
from parspm.native.dependencies import names_in
from parspm.native.foreign import is_users_function, read_globals
from parspm.native.internals import OTHER_COMPILED_TYPES, jit_arguments


def fingerprint(function: types.FunctionType) -> str:
    return hashlib.sha256("\n".join(_contents(function, set(), ())).encode()).hexdigest()


def _contents(value: Any, seen: set[int], attributes: tuple[str, ...]) -> Iterator[str]:
    """Yield text that identifies `value`. Of a module, only the `attributes` that the code names matter."""
    if is_jitted(value):
        flags, local_types, signatures = jit_arguments(value)
        yield repr((sorted(flags.items()), local_types, signatures))
        value = value.py_func
        if id(value) in seen:  # loading such code from the cache aborts the process
            raise InputError(f"the helper {value.__name__} calls itself, which numba cannot cache. Use a loop.")
    if isinstance(value, OTHER_COMPILED_TYPES):
        raise InputError(
            f"parspm cannot tell when the helper {value.__name__} changes. Write it as a function with @numba.njit."
        )
    if isinstance(value, types.FunctionType | types.ModuleType):
        if id(value) in seen:
            yield value.__name__
            return
        seen = seen | {id(value)}
    if is_users_function(value):
        names = tuple(dict(names_in(value.__code__)))
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        used = list(read_globals(value).values())
        yield from _contents((value.__code__, value.__defaults__, cells, used), seen, names)
    elif isinstance(value, types.CodeType):
        yield repr((value.co_code, value.co_names, value.co_varnames))
        yield from _contents(value.co_consts, seen, attributes)
    elif isinstance(value, types.ModuleType):
        yield value.__name__
        yield from _contents([vars(value)[name] for name in attributes if name in vars(value)], seen, attributes)
    elif isinstance(value, tuple | list):
        yield f"{len(value)} items {getattr(value, '_fields', '')}"
        for item in value:
            yield from _contents(item, seen, attributes)
    elif isinstance(value, enum.EnumType):
        yield repr(value.__members__)
    elif isinstance(value, np.ndarray):
        yield repr((value.dtype, value.shape, hashlib.sha256(value.tobytes()).hexdigest()))
    else:
        yield getattr(value, "__qualname__", None) or repr(value)
