"""The source files that a module's machine code depends on.

numba's cache looks only at the file of the function itself, and would run stale code after an edit to a
callee or a constant elsewhere. So the imports are followed, wherever they lead.
"""

import functools
import hashlib
import importlib.util
import re
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

# numba has its own versions of what compiled code uses from these, so its version stands for them.
_LIBRARIES = frozenset([*sys.stdlib_module_names, "llvmlite", "numba", "numpy"])
_IMPORT = re.compile(r"^(?:from +([\w.]+) +)?import +(\([^)]*\)|.*)", re.MULTILINE)


@functools.cache
def _read(name: str) -> tuple[str, tuple[str, ...]]:
    """A hash of a loaded module's file, and the modules that it imports at its top level."""
    module = sys.modules[name]
    path = Path(getattr(module, "__file__", None) or "")
    if path.suffix != ".py":
        return "", ()
    text = path.read_text("utf-8", errors="replace")
    # numba recompiles a file that was merely touched, and only one process at a time should.
    content = f"{path} {path.stat().st_mtime_ns} {text}".encode(errors="backslashreplace")
    return hashlib.sha256(content).hexdigest(), tuple(imports_in(text, module.__package__))


def imports_in(text: str, package: str | None = None) -> Iterator[str]:
    """The modules that a source text takes anything from. Those of `from` lines must be loaded."""
    for origin, listed in _IMPORT.findall(text):
        for name in re.findall(r"(?:^\(?|,)\s*([\w.]+)", re.sub("#.*", "", listed)):
            if not origin:
                yield name
                continue
            home = importlib.util.resolve_name(origin, package)
            yield f"{home}.{name}" if f"{home}.{name}" in sys.modules else home


def source_digest(modules: Iterable[str]) -> str:
    """A hash of these modules and of all that they import."""
    digests: dict[str, str] = {}
    waiting = list(modules)
    while waiting:
        name = waiting.pop()
        if name not in digests and name in sys.modules and name.partition(".")[0] not in _LIBRARIES:
            digests[name], imported = _read(name)
            waiting += imported
    return hashlib.sha256(" ".join(sorted(digests.values())).encode()).hexdigest()[:16]
