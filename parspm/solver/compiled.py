"""Compile a model once, and keep its machine code on disk."""

import contextlib
import ctypes
import functools
import gc
import hashlib
import importlib.util
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from numba.core.errors import NumbaError, UnsupportedBytecodeError

from parspm.arrays import Floats, Integers
from parspm.errors import InputError
from parspm.files import replacing
from parspm.model.equation import Equation
from parspm.native import cache
from parspm.native.foreign import foreign
from parspm.solver.kernels.lookup import packed
from parspm.solver.kernels.matrices import cross_approximation
from parspm.solver.kernels.team import assist
from parspm.solver.program import Program, Suspect
from parspm.solver.schemes import build_program
from parspm.solver.settings import Variant
from parspm.solver.source import Source

_ADVANCE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p)


@dataclass(frozen=True, eq=False)
class Compiled:
    """`advance(work, 0, stop, None)` runs the time loop without the GIL."""

    program: Program
    advance: Any
    routines: Integers
    tables: Floats
    sites: list[list[Suspect]]
    widest_sums: int


@functools.lru_cache(maxsize=64)
def _written(equation: Equation, variant: Variant) -> tuple[Program, Source, str]:
    program = build_program(equation, variant)
    source = Source(program)
    # The hash is in the module's name and so in every symbol, which keeps two models' code apart.
    content = "\n".join([source.text, *(rate.digest for rate in source.python_rates)])
    return program, source, f"parspm_model_{hashlib.sha256(content.encode()).hexdigest()[:24]}"


def is_cached(equation: Equation, variant: Variant) -> bool:
    return cache.is_ready(_written(equation, variant)[2])


@functools.lru_cache(maxsize=64)
def compile_model(equation: Equation, variant: Variant) -> Compiled:
    program, source, name = _written(equation, variant)
    with cache.compiling(name), _without_collection():
        from parspm.solver.kernels.stepping import advance  # importing it compiles it

        assist.compile("int64, int64")
        if program.matrices:
            cross_approximation.compile("float64[:, ::1], float64[:, ::1], float64[:, ::1], float64")
        module = sys.modules.get(name) or _load(name, source)
    addresses = np.array([routine.address for routine in module.ROUTINES], np.int64)
    tables = np.concatenate([[], *map(packed, source.tables)])
    return Compiled(program, _ADVANCE(advance.address), addresses, tables, source.sites, source.widest_sums)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """numba makes millions of objects that all stay alive, and scanning them takes much of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _load(name: str, source: Source) -> ModuleType:
    path = cache.folder() / f"{name}.py"
    if not path.exists() or path.read_bytes() != source.text.encode():
        with replacing(path) as temporary:
            temporary.write_text(source.text)
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec and spec.loader
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        for k, rate in enumerate(source.python_rates):
            setattr(module, f"python_rate_{k}", foreign(rate.function, rate.digest[:16]))
        spec.loader.exec_module(module)
    except BaseException as error:
        del sys.modules[name]
        if isinstance(error, NumbaError | UnsupportedBytecodeError) and source.python_rates:
            keys = ", ".join(rate.key for rate in source.python_rates)
            raise InputError(f"{keys}: numba cannot compile the function to return a number. {error}") from error
        raise
    return module
