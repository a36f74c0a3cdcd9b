"""The private folder that holds generated modules and their machine code."""

import atexit
import contextlib
import functools
import hashlib
import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import llvmlite

from parspm.claims import Claim, Role
from parspm.errors import Stopped
from parspm.native.machine import processor

_PACKAGE = Path(__file__).parent.parent


def requested_root() -> Path:
    """Where the user's environment asks the cache to be."""
    if chosen := os.environ.get("PARSPM_CACHE"):
        return Path(chosen).absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "parspm"  # noqa: PTH111


def _build_digest() -> str:
    """A hash of what machine code depends on, apart from its source."""
    build = sys.version, llvmlite.__version__, processor(), str(_PACKAGE)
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
    """The cache for this build and processor; a temporary one when the real one is unusable."""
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


@contextlib.contextmanager
def compiling(name: str) -> Iterator[None]:
    """Let one process compile `name` while others wait. Once it is cached, nobody waits."""
    if is_ready(name):
        yield
        return
    claim = Claim(folder() / f"{name}.claims", Role.TURN)
    with writing():
        try:
            claim.acquire(lambda: is_ready(name))
            yield
            (folder() / f"{name}.ready").touch()
        finally:
            claim.release()


@contextlib.contextmanager
def writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise Stopped(
            f"cannot keep compiled models in {folder()}: {error.strerror or error}. Set PARSPM_CACHE to another folder"
        ) from error
