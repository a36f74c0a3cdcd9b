"""The annotations from which a compiled function takes its numba signature."""

import inspect
import typing
from collections.abc import Callable
from typing import Annotated, Any

from numba import types

from parspm.arrays import Floats, Integers

REALS, INTEGERS = types.CPointer(types.float64), types.CPointer(types.int64)

#: Raw pointers, for code that compiled code calls. They are indexed without checks.
RealPointer = Annotated[Any, REALS]
IntegerPointer = Annotated[Any, INTEGERS]

#: Arrays that a function only reads. They may be read-only, or views with any strides.
Vector = Annotated[Floats, types.Array(types.float64, 1, "A", readonly=True)]
Matrix = Annotated[Floats, types.Array(types.float64, 2, "A", readonly=True)]
IntegerVector = Annotated[Integers, types.Array(types.int64, 1, "A", readonly=True)]

#: Arrays that a function writes to. They must be contiguous.
OutVector = Annotated[Floats, types.float64[::1]]
OutMatrix = Annotated[Floats, types.float64[:, ::1]]
OutIntegerVector = Annotated[Integers, types.int64[::1]]

_SCALARS = {None: types.void, bool: types.boolean, int: types.int64, float: types.float64}


def numba_type(annotation: Any) -> Any:
    """Return numba's type for an annotation, or None if the annotation leaves it open."""
    if typing.get_origin(annotation) is Annotated:
        return typing.get_args(annotation)[1]
    if typing.get_origin(annotation) is tuple:
        parts = [numba_type(part) for part in typing.get_args(annotation)]
        return None if None in parts else types.Tuple(parts)
    return _SCALARS.get(annotation)


def annotated_signature(function: Callable[..., Any]) -> Any:
    """Return the signature that the function's annotations give, or None if they leave any type open."""
    written = inspect.signature(function)
    arguments = [numba_type(parameter.annotation) for parameter in written.parameters.values()]
    result = numba_type(written.return_annotation)
    return None if result is None or None in arguments else result(*arguments)
