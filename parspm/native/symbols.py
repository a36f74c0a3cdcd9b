"""Let compiled code call a `numba.cfunc` by a symbol, so that the caller can be cached without the callee's code.

This does the job of `numba.types.ExternalFunction`, which cannot return a tuple, and which passes a bool in another
width than `cfunc` does.
"""

import functools
from collections.abc import Callable
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable


def call_by_symbol(handle: Any, function: Callable[..., Any], signature: Any, symbol: str, address: int) -> None:
    """Have numba compile a call of the object `handle` as a call of `symbol`, which stands for `address`.

    `function` is the Python source of the code there, and gives the names of the arguments.
    """
    llvmlite.binding.add_symbol(symbol, address)

    @functools.wraps(function)
    def signature_for(*argument_types: Any) -> Any:
        for given, wanted in zip(argument_types, signature.args, strict=True):
            if isinstance(given, types.Float) and not isinstance(wanted, types.Float):
                return None  # numba would truncate the number without a word
        return signature

    def write_call(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        result = context.get_value_type(signature.return_type)
        return call_named(builder, symbol, result, *arguments)

    type_callable(handle)(lambda typing_context: signature_for)
    lower_builtin(handle, *signature.args)(write_call)


def call_named(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Write a call to the function of this name, which may also be LLVM's own or the C library's."""
    function = builder.module.globals.get(name)
    if function is None:
        function = ir.Function(builder.module, ir.FunctionType(result, [value.type for value in arguments]), name)
    return builder.call(function, arguments)
