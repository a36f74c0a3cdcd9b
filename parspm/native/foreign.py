"""Compile a user's own function into a model, with numba."""

import dis
import math
import operator
import re
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite.binding
import numba
from llvmlite import ir
from numba.core.errors import NumbaError, UnsupportedBytecodeError
from numba.core.registry import cpu_target
from numba.extending import is_jitted, register_jitable

from parspm.native.dependencies import source_digest
from parspm.native.kinds import REAL, REALS, Value, converted, declared

NOT_COMPILED = (NumbaError, UnsupportedBytecodeError)
_KNOWN_TO_NUMBA = ("numpy", "numba", "random")
_FLAGS = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# Functions that are called by address, and so must outlive all else.
_IN_USE: list[Any] = []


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


def declared_signatures(helper: Any) -> list[Any]:
    """Those that a jitted function was held to by its decorator, if any."""
    return [] if helper._can_compile else list(helper.nopython_signatures)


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


class Foreign:
    """A user's own function, which compiled code calls with `note, number` and then its own arguments.

    If it raises, it gives NaN. It then leaves its `number` and its arguments at the address `note`, so that Python can
    repeat the call and see the exception.
    """

    def __init__(self, function: FunctionType, digest: str, arguments: int) -> None:
        dispatcher = _returning_a_real(function, digest)
        dispatcher.compile((numba.types.Tuple([numba.float64] * arguments),))
        (compiled,) = dispatcher.overloads.values()
        self._name, library = compiled.fndesc.mangled_name, compiled.library
        #: The LLVM code to link with the caller, where it can melt into a loop. It is empty if the code refers to
        #: objects of this process. Such a function is called where numba put it, and its caller cannot be cached.
        self.assembly = library.get_llvm_str()
        if library.has_dynamic_globals or re.search(r"load .*NumbaEnv", self.assembly):
            self.assembly = ""
            llvmlite.binding.add_symbol(self._name, library.get_pointer_to_function(self._name))
            _IN_USE.append(dispatcher)

    def write(self, builder: Any, note: Value, number: Value, *arguments: Value) -> Value:
        """numba's functions take places for the result and for an exception, and return 0 unless they raise."""
        with builder.goto_entry_block():
            result, exception = builder.alloca(REAL), builder.alloca(REALS)
        status = declared(builder, self._name, ir.IntType(32), result, exception, *arguments)
        with builder.if_then(builder.icmp_signed("!=", status, status.type(0)), likely=False):
            for k, value in enumerate([converted(builder, number, REAL), *arguments]):
                builder.store(value, builder.gep(builder.inttoptr(note, REALS), [status.type(k)]))
            builder.store(REAL(math.nan), result)
        return builder.load(result)


def compiler_digest() -> str:
    return f"{numba.__version__} {source_digest([__name__])}"


def prepare_runtime() -> None:
    """Provide the symbols that numba's code expects, as numba does before it loads from its own cache."""
    cpu_target.target_context.refresh()


def _returning_a_real(function: FunctionType, digest: str) -> Any:
    inner = numba.njit(fresh_twin(function, digest, compiling=True), boundscheck=True, **_FLAGS)

    def as_real(arguments: tuple[float, ...]) -> float:
        return float(inner(*arguments))

    as_real.__qualname__ = f"as_real_{digest}"
    return numba.njit(as_real, **_FLAGS)
