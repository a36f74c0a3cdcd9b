"""A rate written as a Python function. Its arguments are filled by name."""

import enum
import functools
import hashlib
import inspect
import math
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numba.core.ccallback import CFunc
from numba.experimental.jitclass.base import JitClassType
from numba.extending import is_jitted
from numba.np.ufunc.dufunc import DUFunc
from numba.np.ufunc.gufunc import GUFunc

from parspm.errors import InputError
from parspm.model.expression import Expr, walk
from parspm.native.foreign import declared_signatures, fresh_twin, is_users_function, names_in, read_globals


class PythonRate:
    """`digest` changes with the function's code and with every value that numba would freeze into it.

    `failure` tells of the first exception in the last call, if there was one.
    """

    def __init__(self, function: Callable[..., Any], key: str) -> None:
        function = getattr(function, "py_func", function)
        if not isinstance(function, types.FunctionType):
            raise InputError(f"{function!r} is not a plain Python function. Wrap it: lambda x: f(x).")
        self.function, self.key, self.failure = function, key, ""
        self.arguments = list(inspect.signature(self.function).parameters.values())
        if any(a.kind not in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD) for a in self.arguments):
            raise InputError("a rate function takes plain named arguments, such as def growth(x, t, food)")
        self.digest = hashlib.sha256("\n".join(_contents(self.function, set(), ())).encode()).hexdigest()

    @functools.cached_property
    def _twin(self) -> Callable[..., Any]:
        return fresh_twin(self.function, f"plain_{self.digest[:16]}", compiling=False)

    def __call__(self, *arguments: Any) -> Any:
        """NaN where the function raises, as in compiled code. The solver looks at states that nobody may reach."""
        self.failure = ""
        return np.vectorize(self._one, otypes=[float])(*arguments)

    def _one(self, *arguments: float) -> float:
        try:
            return float(self._twin(*map(np.float64, arguments)))
        except Exception as error:
            if not self.failure:
                given = ", ".join(f"{a.name} = {value:.6g}" for a, value in zip(self.arguments, arguments, strict=True))
                text = " ".join(f"{type(error).__name__}: {error}".split()).removesuffix(":")
                self.failure = f"{self.function.__name__}({given}) raised {text}"
            return math.nan


def rates_in(*expressions: Expr) -> list[PythonRate]:
    return [node.value for node in walk(*expressions) if isinstance(node.value, PythonRate)]


def last_failure(*expressions: Expr) -> str:
    """What a Python function raised when these were last evaluated, if anything."""
    return next((rate.failure for rate in rates_in(*expressions) if rate.failure), "")


def _contents(value: Any, seen: set[int], attributes: tuple[str, ...]) -> Iterator[str]:
    """Text that pins down `value`. Of a module, only the `attributes` that the code names matter."""
    if is_jitted(value):
        yield repr((sorted(value.targetoptions.items()), value.locals, declared_signatures(value)))
        value = value.py_func
        if id(value) in seen:  # loading such code from the cache aborts the process
            raise InputError(f"the helper {value.__name__} calls itself, which numba cannot cache. Use a loop.")
    if isinstance(value, DUFunc | GUFunc | CFunc | JitClassType):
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
