"""Find the names and the source files that machine code depends on.

An edit to a callee or a constant in another file changes the code too, so the imports are followed, wherever they lead.
"""

import dis
import functools
import hashlib
import importlib.util
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType

# Compiled code has its own versions of what it uses from these.
_LIBRARIES = frozenset([*sys.stdlib_module_names, "llvmlite", "numba", "numpy"])
_IMPORT = re.compile(r"^(?:from +([\w.]+) +)?import +(\([^)]*\)|.*)", re.MULTILINE)


def names_in(code: CodeType) -> Iterator[tuple[str, bool]]:
    """Yield the names that code may read, and whether each is a global and not an attribute."""
    for instruction in dis.get_instructions(code):
        if instruction.opcode in dis.hasname:
            yield instruction.argval, instruction.opname == "LOAD_GLOBAL"
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from names_in(inner)


@functools.cache
def source_text(name: str) -> str:
    """Return a loaded module's file as it was first read, so that code and hash agree after an edit."""
    path = Path(getattr(sys.modules[name], "__file__", None) or "")
    return path.read_text("utf-8", errors="replace") if path.suffix == ".py" else ""


@functools.cache
def _read(name: str) -> tuple[str, tuple[str, ...]]:
    """Return a hash of a loaded module's file, and the modules that it imports at its top level."""
    text = source_text(name)
    imported = tuple(_imports_in(text, sys.modules[name].__package__))
    return hashlib.sha256(f"{name} {text}".encode()).hexdigest(), imported


def _imports_in(text: str, package: str | None) -> Iterator[str]:
    """Yield the modules that a source text takes anything from. Those of `from` lines must be loaded."""
    for origin, listed in _IMPORT.findall(text):
        for name in re.findall(r"(?:^\(?|,)\s*([\w.]+)", re.sub("#.*", "", listed)):
            if not origin:
                yield name
                continue
            home = importlib.util.resolve_name(origin, package)
            yield f"{home}.{name}" if f"{home}.{name}" in sys.modules else home


@functools.cache
def source_digest(modules: tuple[str, ...]) -> str:
    """Hash these modules and all that they import."""
    digests: dict[str, str] = {}
    waiting = list(modules)
    while waiting:
        name = waiting.pop()
        if name not in digests and name in sys.modules and name.partition(".")[0] not in _LIBRARIES:
            digests[name], imported = _read(name)
            waiting += imported
    return hashlib.sha256(" ".join(sorted(digests.values())).encode()).hexdigest()[:16]
