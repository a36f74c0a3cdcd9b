"""Keep generated modules and their machine code in a private folder."""

import atexit
import contextlib
import functools
import gc
import hashlib
import os
import pickle
import shutil
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba

from parspm.claims import Claim, Role
from parspm.errors import Stopped
from parspm.native import internals, interrupts

_PACKAGE = Path(__file__).parent.parent
# numba's settings that change machine code. Its cache ignores some, and would mix the others in one index.
_SETTINGS = ("BOUNDSCHECK", "CPU_FEATURES", "CPU_NAME", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE")

#: Compiling changes settings of the whole process for a while, so one thread does it at a time.
ONE_THREAD = threading.RLock()
_functions_used: set[str] = set()


def requested_root() -> Path:
    """Return where the user's environment asks the cache to be."""
    if chosen := os.environ.get("PARSPM_CACHE"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "parspm"  # noqa: PTH111


def _build_digest() -> str:
    """Hash what machine code depends on, apart from its source."""
    processor = llvmlite.binding.get_host_cpu_name(), llvmlite.binding.get_host_cpu_features().flatten()
    settings = [getattr(numba.config, name) for name in _SETTINGS]
    build = sys.version, numba.__version__, llvmlite.__version__, processor, settings, str(_PACKAGE)
    return hashlib.sha256(repr(build).encode()).hexdigest()[:16]


def _make_private(path: Path) -> None:
    """Create `path` for this user alone: what it holds is run as code."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    path.mkdir(mode=0o700, exist_ok=True)
    status = path.lstat()
    if status.st_uid != os.geteuid() or status.st_mode & 0o022:
        raise PermissionError(0, "other users can write to it")
    tempfile.TemporaryFile(dir=path).close()


@functools.cache
def folder() -> Path:
    """Return the cache for this build and processor, or a temporary one if that is unusable."""
    path = requested_root() / _build_digest()
    try:
        _make_private(path)
    except OSError as error:
        warnings.warn(
            f"cannot keep compiled models in {path} ({error.strerror}), so each run compiles again. "
            "Set PARSPM_CACHE to a private folder.",
            stacklevel=1,
        )
        path = Path(tempfile.mkdtemp(prefix="parspm-"))
        atexit.register(shutil.rmtree, path, ignore_errors=True)
    return path


def is_ready(name: str) -> bool:
    return (folder() / f"{name}.ready").exists()


def compiled(name: str, decorate: Callable[[], Any]) -> Any:
    """Call `decorate`, which applies a numba decorator with `cache=True` to the function `module.name`.

    A function has one signature, since processes that add two to one index of numba's can mix them up.
    """
    _functions_used.add(name)
    with ONE_THREAD, writing(), _in_turn(name), internals.caching_in(folder()), _without_collection():
        try:
            with interrupts.postponed():
                return decorate()
        except (pickle.UnpicklingError, EOFError):  # a crash has cut a file short
            for path in internals.cached_files(folder(), name.rpartition(".")[2]):
                path.unlink(missing_ok=True)
        with interrupts.postponed():
            return decorate()


def functions_used() -> int:
    """Return the number of functions that this process has compiled or loaded."""
    return len(_functions_used)


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Compiling makes very many objects that stay alive, and scanning them would take much of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextlib.contextmanager
def _in_turn(name: str) -> Iterator[None]:
    """Let one process compile `name` while others wait. Once it is cached, nobody waits."""
    if is_ready(name):
        yield
        return

    def is_needless() -> bool:
        interrupts.deliver()  # this wait may be inside the compiling of a caller
        return is_ready(name)

    claim = Claim(folder() / f"{name}.claims", Role.TURN)
    try:
        claim.acquire(is_needless)
        yield
        (folder() / f"{name}.ready").touch()
    finally:
        claim.release()


@contextlib.contextmanager
def writing() -> Iterator[None]:
    """Make the folder again if it has been deleted, and turn a failure to write there into a clear error."""
    try:
        if not folder().exists():
            _make_private(folder())
        yield
    except OSError as error:
        raise Stopped(
            f"cannot keep compiled models in {folder()}: {error.strerror or error}. Set PARSPM_CACHE to another folder"
        ) from error
