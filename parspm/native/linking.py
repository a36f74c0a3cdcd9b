"""Compile functions into object files in the cache, and load those.

A kernel has a file for each set of argument types, which holds its inline and private helpers too. It reaches other
kernels by their symbols, so each is compiled once, however many models call it. Files are replaced whole, and any
process would write the same, so claims only save work.
"""

import ctypes
import dataclasses
import hashlib
import importlib
import json
import os
import threading
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

from parspm.files import replacing
from parspm.native import cache, kinds, machine
from parspm.native.functions import Function, Intrinsic
from parspm.native.kinds import Kind, Unsupported, Value
from parspm.native.statements import lowered

#: The arguments `work, start, stop, sums` of a routine.
ROUTINE = (kinds.INTEGERS, kinds.INTEGER, kinds.INTEGER, kinds.REALS)
_C_TYPES: dict[str, Any] = {"None": None, "bool": ctypes.c_uint8, "int": ctypes.c_int64, "float": ctypes.c_double}


@dataclass(frozen=True)
class Contents:
    """Of an object file: its functions, the type that the first returns, and the files that they call into."""

    symbols: list[str]
    result: Any
    needs: list[str]
    has_numba_code: bool


_loaded: dict[str, Contents] = {}
_lock = threading.RLock()


class Unit:
    """The LLVM module for one object file."""

    def __init__(self, functions: Sequence[Function], takes: Sequence[Kind]) -> None:
        self._module = ir.Module()
        self._helpers: dict[Any, Any] = {}
        self.needs: list[str] = []
        self.foreign: list[Any] = []
        self.functions = [lowered(function, takes, self._module, self._call) for function in functions]

    def optimised(self, symbols: Sequence[str]) -> Any:
        exports = {function.name: symbol for function, symbol in zip(self.functions, symbols, strict=True)}
        return machine.optimised(str(self._module), exports, [one.assembly for one in self.foreign if one.assembly])

    def _call(self, builder: Any, callee: Any, arguments: list[Value]) -> Value:
        if not isinstance(callee, Function):
            if not hasattr(callee, "write"):
                raise Unsupported(f"{getattr(callee, '__name__', callee)} is not a kernel")
            if not isinstance(callee, Intrinsic) and callee not in self.foreign:
                self.foreign.append(callee)
            return callee.write(builder, *arguments)
        takes = tuple(argument.type for argument in arguments)
        if callee.is_inline or callee.__name__.startswith("_"):
            if (callee, takes) not in self._helpers:
                self._helpers[callee, takes] = lowered(callee, takes, self._module, self._call)
            return builder.call(self._helpers[callee, takes], arguments)
        name = _name_of(callee, takes)
        contents = load(name, lambda: [callee], takes)
        if name not in self.needs:
            self.needs.append(name)
        return kinds.declared(builder, contents.symbols[0], kinds.kind_named(contents.result), *arguments)


def _name_of(function: Function, takes: Sequence[Kind]) -> str:
    content = f"{function.__module__} {function.digest} {list(map(kinds.name_of, takes))}"
    return f"{function.__name__}_{hashlib.sha256(content.encode()).hexdigest()[:16]}"


def load(name: str, functions: Callable[[], Sequence[Function]], takes: Sequence[Kind]) -> Contents:
    """Load the object file of this name. If the cache lacks it, it is made from `functions`."""
    with _lock:
        if not _load_cached(name):
            _compile(name, functions(), takes)
        return _loaded[name]


def _load_cached(name: str) -> bool:
    """False if the file or one that it needs is missing or damaged."""
    if name in _loaded:
        return True
    path = cache.folder() / f"{name}.code"
    try:
        checksum, _, rest = path.read_bytes().partition(b"\n")
    except OSError:
        return False
    if checksum != b"%d" % zlib.crc32(rest):
        return False
    head, _, code = rest.partition(b"\n")
    contents = Contents(**json.loads(head))
    if not all(map(_load_cached, contents.needs)):
        return False
    if contents.has_numba_code:
        importlib.import_module("parspm.native.foreign").prepare_runtime()
    machine.load(code)
    _loaded[name] = contents
    _report(f"data loaded from {path}")
    return True


def _compile(name: str, functions: Sequence[Function], takes: Sequence[Kind]) -> None:
    unit, symbols = Unit(functions, takes), [f"{name}.{function.__name__}" for function in functions]
    code = machine.object_code(unit.optimised(symbols))
    contents = Contents(symbols, kinds.name_of(unit.functions[0].ftype.return_type), unit.needs, bool(unit.foreign))
    if all(one.assembly for one in unit.foreign):
        path, rest = cache.folder() / f"{name}.code", json.dumps(dataclasses.asdict(contents)).encode() + b"\n" + code
        with cache.writing(), replacing(path) as temporary:
            temporary.write_bytes(b"%d\n" % zlib.crc32(rest) + rest)
        _report(f"data saved to {path}")
    machine.load(code)
    _loaded[name] = contents


def _report(event: str) -> None:
    """By the switch that numba has for its own cache."""
    if os.environ.get("NUMBA_DEBUG_CACHE", "0") != "0":
        print(f"[cache] {event}")


def for_python(function: Function, takes: Sequence[Kind]) -> Callable[..., Any]:
    """The function for these types, which runs without the GIL. It takes addresses for pointers."""
    name = _name_of(function, takes)
    with cache.compiling(name):  # every rank may ask at once
        contents = load(name, lambda: [function], takes)
    if not isinstance(contents.result, str) or contents.result not in _C_TYPES:
        raise Unsupported(f"{function.__name__} returns {contents.result}, which only compiled code can take")
    arguments = [_C_TYPES.get(kinds.name_of(kind), ctypes.c_void_p) for kind in takes]
    native = ctypes.CFUNCTYPE(_C_TYPES[contents.result], *arguments)(machine.address(contents.symbols[0]))
    if contents.result == "bool":  # only the lowest bit is defined
        return lambda *given: bool(native(*given) & 1)
    return native
