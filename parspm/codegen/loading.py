"""Keep a generated module in the cache, and load its machine code."""

import contextlib
import gc
import hashlib
import importlib.util
import sys
from collections.abc import Iterator
from types import ModuleType
from typing import Protocol

from numba.core.errors import NumbaError, UnsupportedBytecodeError

from parspm.errors import InputError
from parspm.files import replacing
from parspm.model.python_rate import PythonRate
from parspm.native import cache
from parspm.native.dependencies import imports_in, source_digest
from parspm.native.foreign import foreign


class Source(Protocol):
    """A generated module, and the functions that it must be given as `python_rate_<k>`."""

    text: str
    python_rates: list[PythonRate]


def module_name(source: Source, callers: list[str]) -> str:
    """A hash of the module, of all that it calls, and of the modules that are compiled with it to call it.

    The hash is in every symbol, which keeps two models' code apart.
    """
    code = source_digest([*imports_in(source.text), *callers, foreign.__module__])
    content = "\n".join([source.text, code, *(rate.digest for rate in source.python_rates)])
    return f"parspm_model_{hashlib.sha256(content.encode()).hexdigest()[:24]}"


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """numba makes millions of objects that all stay alive, and scanning them takes much of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def load_module(name: str, source: Source) -> ModuleType:
    """Compiles what the cache lacks, so call it inside `cache.compiling`."""
    if name in sys.modules:
        return sys.modules[name]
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
