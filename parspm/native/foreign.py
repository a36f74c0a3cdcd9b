"""Compile a user's own function into a model, with numba."""

import dis
import math
import operator
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numba
from numba.extending import is_jitted, register_jitable

from parspm.native.dependencies import source_digest
from parspm.native.internals import declared_signatures
from parspm.native.intrinsics import reals
from parspm.native.jit import CALLEE_FLAGS, inline

_KNOWN_TO_NUMBA = ("numpy", "numba", "random")
# Many routines call one rate. It is kept only once it is compiled, since until then its arrays may be changed.
_GUARDED: dict[str, Any] = {}


def names_in(code: CodeType) -> Iterator[tuple[str, bool]]:
    """The names that code may read, and whether each is a global and not an attribute."""
    for instruction in dis.get_instructions(code):
        if instruction.opcode in dis.hasname:
            yield instruction.argval, instruction.opname == "LOAD_GLOBAL"
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from names_in(inner)


def read_globals(function: FunctionType) -> dict[str, Any]:
    known = function.__globals__
    return {name: known[name] for name, is_global in names_in(function.__code__) if is_global and name in known}


def is_users_function(value: Any) -> bool:
    """numba has its own versions of the functions of a few libraries."""
    return isinstance(value, FunctionType) and str(value.__module__).partition(".")[0] not in _KNOWN_TO_NUMBA


def fresh_twin(function: FunctionType, digest: str, compiling: bool) -> FunctionType:
    """The function with copies of the jitted helpers that it reaches, all named after `digest`. For
    `compiling`, plain helpers are copied too, and made known to numba.

    A helper that is already compiled holds the values that its globals had then. And symbols are named
    after functions, so cached code for two helpers of one name could call each other's bodies.
    """
    helpers: dict[int, Any] = {}

    def twin_of(original: FunctionType, wrap: Callable[[FunctionType], Any]) -> Any:
        # Loading cached code imports each function's module, which another process may not have.
        space, names = original.__globals__ | {"__name__": __name__}, {name for name, _ in names_in(original.__code__)}
        cells = tuple(CellType() for _ in original.__closure__ or ())
        twin = FunctionType(original.__code__, space, None, renewed(original.__defaults__, names), cells)
        twin.__qualname__, twin.__kwdefaults__ = f"rate_{digest}_{len(helpers)}", original.__kwdefaults__
        wrapped = wrap(twin)  # before its globals, among which it may be
        space |= {name: renewed(value, names) for name, value in read_globals(original).items()}
        for cell, old in zip(cells, original.__closure__ or (), strict=True):
            cell.cell_contents = renewed(old.cell_contents, names)
        return wrapped

    def renewed(value: Any, names: set[str], inside: tuple[ModuleType, ...] = ()) -> Any:
        if isinstance(value, tuple):
            items = [renewed(item, names, inside) for item in value]
            return getattr(value, "_make", tuple)(items) if any(map(operator.is_not, items, value)) else value
        if isinstance(value, ModuleType) and value not in inside:
            known = vars(value)
            parts = {name: renewed(known[name], names, (*inside, value)) for name in sorted(names) if name in known}
            if all(part is known[name] for name, part in parts.items()):
                return value
            module = ModuleType(value.__name__)
            vars(module).update(known | parts)
            return module
        if id(value) in helpers:
            return helpers[id(value)]
        if compiling and is_users_function(value):
            return twin_of(value, lambda twin: helpers.setdefault(id(value), register_jitable(twin)))
        if not is_jitted(value):
            return value
        jit = numba.jit(locals=value.locals, **value.targetoptions)
        helper = twin_of(value.py_func, lambda twin: helpers.setdefault(id(value), jit(twin)))
        if signatures := declared_signatures(value):
            for signature in signatures:
                helper.compile(signature)
            helper.disable_compile()
        return helper

    return twin_of(function, lambda twin: twin)


def guarded(function: FunctionType, digest: str, count: int, compile_now: bool) -> Any:
    """Return a user's function as a numba dispatcher that takes `note, number` and a tuple of `count` arguments.

    If the function raises, the dispatcher gives NaN. It then leaves its `number` and its arguments at the address
    `note`, so that Python can repeat the call and see the exception.
    """
    if digest in _GUARDED:
        return _GUARDED[digest]
    rate = numba.njit(fresh_twin(function, digest, compiling=True), boundscheck=True, **CALLEE_FLAGS)

    def guarded_rate(note: int, number: float, arguments: tuple[float, ...]) -> float:
        try:
            return float(rate(*arguments))
        except Exception:
            _leave_note(note, number, arguments)
            return math.nan

    guarded_rate.__qualname__ = f"guarded_rate_{digest}"
    dispatcher = numba.njit(guarded_rate, forceinline=True, **CALLEE_FLAGS)
    if compile_now:
        dispatcher.compile((numba.int64, numba.float64, numba.types.Tuple([numba.float64] * count)))
        _GUARDED[digest] = dispatcher
    return dispatcher


@inline
def _leave_note(address: int, number: float, arguments: Any) -> None:
    note = reals(address)
    note[0] = number
    for k in range(len(arguments)):
        note[1 + k] = arguments[k]


def compiler_digest() -> str:
    """Return a hash of the code that is compiled around a user's function."""
    return source_digest((__name__,))
