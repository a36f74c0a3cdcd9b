"""numba, for the code that needs more of Python than parspm compiles itself."""

import inspect
from collections.abc import Sequence
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core.registry import cpu_target
from numba.extending import intrinsic, models, register_model

from parspm.native import cache, kinds
from parspm.native.dependencies import source_digest
from parspm.native.functions import Function, Intrinsic

FLAGS = {"error_model": "numpy", "fastmath": False, "boundscheck": False, "no_rewrites": True}
#: For a function that Python never calls.
INTERNAL = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# numba holds its intrinsics only weakly.
_DEFINED: list[Any] = []


class _Lanes(types.Type):
    """numba's name for the vector."""


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, kinds.VECTOR)


_TYPES = {
    "bool": types.boolean,
    "int": types.int64,
    "float": types.float64,
    "Pointer": types.CPointer(types.float64),
    "IntegerPointer": types.CPointer(types.int64),
    "Lanes": _Lanes("lanes"),
}


def dispatcher_of(function: Function) -> Any:
    """For numba's callers, which keep a copy of its code in their own cache."""
    return numba.njit(function.python, forceinline=function.is_inline, **FLAGS, **INTERNAL)


def entry_of(function: Function) -> Any:
    """For Python to call. It is cached in a folder for the source as it now is, with all that it imports.

    numba reads its cache folder when it decorates, so the user's own functions keep theirs.
    """
    theirs = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache.folder() / source_digest([function.__module__, __name__]))
    try:
        dispatcher = numba.njit(function.python, cache=True, nogil=True, no_cfunc_wrapper=True, **FLAGS)
    finally:
        numba.config.CACHE_DIR = theirs
    if not numba.config.DISABLE_JIT:
        _save_in_turns(dispatcher._cache)
    return dispatcher


def _save_in_turns(function_cache: Any) -> None:
    """numba numbers a function's signatures as they come, so two that are saved at once could get each other's code."""
    save = function_cache.save_overload

    def save_in_turn(*arguments: Any) -> None:
        with cache.turn("saving"):
            save(*arguments)

    function_cache.save_overload = save_in_turn


def type_of_intrinsic(operation: Intrinsic) -> Any:
    def typed(typing: Any, *given: Any) -> Any:
        takes = [g if k is None else _TYPES[kinds.name_of(k)] for g, k in zip(given, operation.takes, strict=True)]

        def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return operation.build(builder, *arguments)

        return _result_of(operation, takes)(*takes), write

    # numba reads the number of arguments from the signature, and would pass *given as one tuple.
    typed.__name__ = operation.build.__name__
    typed.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
        [inspect.Parameter(f"a{k}", inspect.Parameter.POSITIONAL_OR_KEYWORD) for k in range(len(operation.takes) + 1)]
    )
    defined = intrinsic(typed)
    cpu_target.typing_context.refresh()
    _DEFINED.append(defined)
    return cpu_target.typing_context.resolve_value_type(defined)


def _result_of(operation: Intrinsic, takes: Sequence[Any]) -> Any:
    """Found by writing the instructions once, aside."""
    function_type = ir.FunctionType(kinds.NOTHING, list(map(cpu_target.target_context.get_value_type, takes)))
    aside = ir.Function(ir.Module(), function_type, "aside")
    return _TYPES[kinds.name_of(operation.build(ir.IRBuilder(aside.append_basic_block()), *aside.args).type)]
