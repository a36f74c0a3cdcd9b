"""Compile a user's own function into a model, with numba."""

import itertools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from types import CellType, FunctionType, ModuleType
from typing import Any

import numba
from numba.extending import is_jitted, register_jitable, typeof_impl

from parspm.native import internals, interrupts
from parspm.native.dependencies import names_in, source_digest
from parspm.native.intrinsics import reals
from parspm.native.jit import CALLEE_FLAGS, inline
from parspm.native.real_powers import RealPowers

_KNOWN_TO_NUMBA = ("numpy", "numba", "random")
# The compiled rates by their digests, since many routines call one rate.
_DISPATCHERS: dict[str, Any] = {}


def read_globals(function: FunctionType) -> dict[str, Any]:
    known = function.__globals__
    return {name: known[name] for name, is_global in names_in(function.__code__) if is_global and name in known}


def is_users_function(value: Any) -> bool:
    """Tell whether this is a plain function to compile. numba has its own versions of those of a few libraries."""
    return isinstance(value, FunctionType) and str(value.__module__).partition(".")[0] not in _KNOWN_TO_NUMBA


def private_copy(function: FunctionType, digest: str, helper_flags: dict[str, Any] | None = None) -> FunctionType:
    """Return a copy of a function that calls copies of its jitted helpers, all named after `digest`.

    A helper that is already compiled holds the values that its globals had then. And symbols are named after functions,
    so cached code for two helpers of one name could call each other's bodies. With `helper_flags`, plain helpers are
    copied too, and made known to numba with those flags.
    """
    helpers: dict[int, Any] = {}
    numbers = itertools.count()

    def copy_of(original: FunctionType, wrap: Callable[[FunctionType], Any]) -> Any:
        # Loading cached code imports each function's module, which another process may not have.
        space, names = original.__globals__ | {"__name__": __name__}, {name for name, _ in names_in(original.__code__)}
        cells = tuple(CellType() for _ in original.__closure__ or ())
        copy = FunctionType(original.__code__, space, None, with_copies(original.__defaults__, names), cells)
        copy.__qualname__, copy.__kwdefaults__ = f"rate_{digest}_{next(numbers)}", original.__kwdefaults__
        wrapped = wrap(copy)  # first, so that a recursive helper finds its own copy among its globals
        space |= {name: with_copies(value, names) for name, value in read_globals(original).items()}
        for cell, old in zip(cells, original.__closure__ or (), strict=True):
            cell.cell_contents = with_copies(old.cell_contents, names)
        return wrapped

    def with_copies(value: Any, names: set[str], inside: tuple[ModuleType, ...] = ()) -> Any:
        """Return a value with a copy in place of each helper in it. Of a module, only these `names` matter."""
        if isinstance(value, tuple):
            items = [with_copies(item, names, inside) for item in value]
            return getattr(value, "_make", tuple)(items) if any(map(operator.is_not, items, value)) else value
        if isinstance(value, ModuleType) and value not in inside:
            known = vars(value)
            parts = {name: with_copies(known[name], names, (*inside, value)) for name in sorted(names) if name in known}
            if all(part is known[name] for name, part in parts.items()):
                return value
            module = ModuleType(value.__name__)
            vars(module).update(known | parts)
            return module
        if id(value) in helpers:
            return helpers[id(value)]
        if helper_flags is not None and is_users_function(value):
            return copy_of(value, lambda copy: helpers.setdefault(id(value), register_jitable(**helper_flags)(copy)))
        if not is_jitted(value):
            return value
        flags, local_types, signatures = internals.jit_arguments(value)
        jit = numba.jit(locals=local_types, **flags)
        helper = copy_of(value.py_func, lambda copy: helpers.setdefault(id(value), jit(copy)))
        if signatures:
            internals.hold_to(helper, signatures)
        return helper

    return copy_of(function, lambda copy: copy)


@dataclass(frozen=True)
class GuardedRate:
    """A user's function, which compiled code calls with `note, number` and a tuple of `count` arguments.

    If the function raises, the call gives NaN. It then leaves `number`, which identifies the rate, and the arguments
    as `1 + count` reals at the address `note`, so that Python can repeat the call and see the exception.
    """

    function: FunctionType
    digest: str
    count: int

    def compile(self) -> Any:
        """Return numba's dispatcher. A caller that comes from the cache does not need it."""
        if self.digest not in _DISPATCHERS:
            with interrupts.postponed():
                try:
                    _DISPATCHERS[self.digest] = self._compiled(self.digest, {"pipeline_class": RealPowers})
                except internals.NOT_COMPILED:  # it may need a power as an integer, as for an index
                    _DISPATCHERS[self.digest] = self._compiled(f"integer_{self.digest}", {})
        return _DISPATCHERS[self.digest]

    def _compiled(self, name: str, flags: dict[str, Any]) -> Any:
        rate = numba.njit(private_copy(self.function, name, flags), boundscheck=True, **flags, **CALLEE_FLAGS)

        def guarded(note: int, number: float, arguments: tuple[float, ...]) -> float:
            try:
                return float(1 * rate(*arguments))  # the factor makes a number of a truth value
            except Exception:
                _leave_note(note, number, arguments)
                return math.nan

        guarded.__qualname__ = f"guarded_{name}"
        signature = numba.float64(numba.int64, numba.float64, numba.types.Tuple([numba.float64] * self.count))
        return numba.njit(signature, forceinline=True, **CALLEE_FLAGS)(guarded)


@typeof_impl.register(GuardedRate)
def _type_of(rate: GuardedRate, context: Any) -> Any:
    return numba.typeof(rate.compile())


@inline
def _leave_note(address: int, number: float, arguments: Any) -> None:
    note = reals(address)
    note[0] = number
    for k in range(len(arguments)):
        note[1 + k] = arguments[k]


def compiler_digest() -> str:
    """Return a hash of the code that is compiled around a user's function."""
    return source_digest((__name__,))
