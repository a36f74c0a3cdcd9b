"""Compile a user's own function into a model."""

import math
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numba
from numba.extending import is_jitted

from parspm.native.jit import FLAGS


def names_in(code: CodeType) -> Iterator[str]:
    """The globals and attributes that code may read."""
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from names_in(inner)


def declared_signatures(helper: Any) -> list[Any]:
    """Those that a jitted function was held to by its decorator, if any."""
    return [] if helper._can_compile else list(helper.nopython_signatures)


def fresh_twin(function: FunctionType, digest: str) -> FunctionType:
    """The function with copies of the jitted helpers that it reaches, all named after `digest`.

    A helper that is already compiled holds the values that its globals had then. And symbols are named
    after functions, so cached code for two helpers of one name could call each other's bodies.
    """
    helpers: dict[int, Any] = {}

    def twin_of(original: FunctionType, wrap: Callable[[FunctionType], Any]) -> Any:
        # Loading cached code imports each function's module, which another process may not have.
        names, space = tuple(names_in(original.__code__)), original.__globals__ | {"__name__": __name__}
        cells = tuple(CellType() for _ in original.__closure__ or ())
        twin = FunctionType(original.__code__, space, None, original.__defaults__, cells)
        twin.__qualname__ = f"rate_{digest}_{len(helpers)}"
        wrapped = wrap(twin)  # before its globals, among which it may be
        space |= {name: renewed(space[name], names, ()) for name in names if name in space}
        for cell, old in zip(cells, original.__closure__ or (), strict=True):
            cell.cell_contents = renewed(old.cell_contents, names, ())
        return wrapped

    def renewed(value: Any, names: tuple[str, ...], inside: tuple[ModuleType, ...]) -> Any:
        if isinstance(value, ModuleType) and value not in inside:
            known = vars(value)
            parts = {name: renewed(known[name], names, (*inside, value)) for name in names if name in known}
            if all(part is known[name] for name, part in parts.items()):
                return value
            module = ModuleType(value.__name__)
            vars(module).update(known | parts)
            return module
        if is_jitted(value) and id(value) not in helpers:
            jit = numba.jit(locals=value.locals, **value.targetoptions)
            helper = twin_of(value.py_func, lambda twin: helpers.setdefault(id(value), jit(twin)))
            if signatures := declared_signatures(value):
                for signature in signatures:
                    helper.compile(signature)
                helper.disable_compile()
        return helpers.get(id(value), value)

    return twin_of(function, lambda twin: twin)


def foreign(function: Callable[..., Any], digest: str) -> Any:
    """A `fresh_twin`, to be compiled into the model that uses it. If it raises, it gives NaN."""
    inner = numba.njit(function, error_model="numpy", boundscheck=True)

    def guarded(*arguments: float) -> float:
        try:
            return float(inner(*arguments))
        except Exception:
            return math.nan

    guarded.__qualname__ = f"guarded_{digest}"
    return numba.njit(guarded, **FLAGS)
