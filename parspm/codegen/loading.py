"""Keep a generated module in the cache, and load its machine code."""

import contextlib
import gc
import hashlib
import sys
from collections.abc import Iterator
from types import ModuleType
from typing import Protocol

from parspm.files import replacing
from parspm.model.python_rate import PythonRate
from parspm.native import cache, linking, machine
from parspm.native.dependencies import imports_in, source_digest


class Source(Protocol):
    """A generated module, and the functions that it must be given as `python_rate_<k>`."""

    text: str
    python_rates: list[PythonRate]


def module_name(source: Source, callers: list[str]) -> str:
    """A hash of the module, of all that it calls, and of the modules that are compiled with it to call it.

    The hash is in every symbol, which keeps two models' code apart.
    """
    code = source_digest([*imports_in(source.text), *callers])
    content = "\n".join([source.text, code, *(rate.code_digest for rate in source.python_rates)])
    return f"parspm_model_{hashlib.sha256(content.encode()).hexdigest()[:24]}"


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Compiling makes very many objects that all stay alive, and scanning them would take much of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def load_routines(name: str, source: Source) -> list[int]:
    """The addresses of the module's `ROUTINES`. Compiles what the cache lacks, so call it inside `cache.compiling`."""
    contents = linking.load(name, lambda: _imported(name, source).ROUTINES, linking.ROUTINE)
    return list(map(machine.address, contents.symbols))


def _imported(name: str, source: Source) -> ModuleType:
    path = cache.folder() / f"{name}.py"
    if not path.exists() or path.read_bytes() != source.text.encode():
        with cache.writing(), replacing(path) as temporary:
            temporary.write_text(source.text)
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(path)
    for k, rate in enumerate(source.python_rates):
        setattr(module, f"python_rate_{k}", rate.compiled())
    exec(compile(source.text, path, "exec"), vars(module))
    return module
