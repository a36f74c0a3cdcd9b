"""A rate may be written as a Python function. Its arguments are filled by name."""

import functools
import inspect
import math
import types
from collections.abc import Callable
from typing import Any

import numpy as np

from parspm.errors import InputError
from parspm.model.expression import Expr, walk
from parspm.native import foreign
from parspm.native.fingerprint import fingerprint
from parspm.native.internals import NOT_COMPILED


class PythonRate:
    """Wraps the user's function at the job's `key`, so that NumPy and generated code can both call it.

    `digest` changes with the function's code and with every value that numba would freeze into it.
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
        self.digest = fingerprint(self.function)

    def __getstate__(self) -> dict[str, Any]:
        """The cached copy of the function has no name by which pickle could find it."""
        return {name: value for name, value in vars(self).items() if name != "_copy"}

    @functools.cached_property
    def _copy(self) -> Callable[..., Any]:
        return foreign.private_copy(self.function, f"plain_{self.digest[:16]}")

    @property
    def code_digest(self) -> str:
        """Return a hash that changes with `digest`, and also with the compiler."""
        return f"{self.digest} {foreign.compiler_digest()}"

    def guarded(self) -> foreign.GuardedRate:
        """Return the function as generated code calls it, which gives NaN in place of an exception."""
        return foreign.GuardedRate(self.function, self.digest[:16], len(self.arguments))

    def compile(self) -> None:
        """Compile the function before its callers, so that an error names its key."""
        try:
            self.guarded().compile()
        except NOT_COMPILED as error:
            raise InputError(f"{self.key}: numba cannot compile the function to return a number. {error}") from error

    def __call__(self, *arguments: Any) -> Any:
        """Return NaN where the function raises, as compiled code does, since nobody may ever reach that state."""
        self.failure = ""
        return np.vectorize(self._one, otypes=[float])(*arguments)

    def _one(self, *arguments: float) -> float:
        try:
            return float(self._copy(*map(np.float64, arguments)))
        except Exception as error:
            if not self.failure:
                given = ", ".join(f"{a.name} = {value:.6g}" for a, value in zip(self.arguments, arguments, strict=True))
                text = " ".join(f"{type(error).__name__}: {error}".split()).removesuffix(":")
                self.failure = f"{self.function.__name__}({given}) raised {text}"
            return math.nan


def rates_in(*expressions: Expr) -> list[PythonRate]:
    return [node.value for node in walk(*expressions) if isinstance(node.value, PythonRate)]


def last_failure(*expressions: Expr) -> str:
    """Say what a Python function raised when these were last evaluated, if anything."""
    return next((rate.failure for rate in rates_in(*expressions) if rate.failure), "")
