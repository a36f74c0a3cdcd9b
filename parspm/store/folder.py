"""The folder beside an output that holds an unfinished run: catalogue, journals and checkpoints."""

import contextlib
import json
import os
import shutil
import stat
import time
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parspm.errors import InputError
from parspm.files import lock, replacing, sync
from parspm.job.axes import Axis, Column
from parspm.solver.supervision import State
from parspm.store.catalogue import FORMAT_VERSION, Catalogue
from parspm.store.index import Index, IndexBuilder

# The workers of a run that was just killed may hold its lock for a moment.
_SECONDS_TO_WAIT_FOR_LOCK = 3.0
_UNREADABLE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)


class Busy(InputError):
    """Another run holds the output."""


@dataclass(frozen=True)
class Unfinished:
    """`replaces` says that the run was told to overwrite, so the old output is not part of it."""

    catalogue: Catalogue
    keys: Column
    replaces: bool


class RunFolder:
    """The catalogue is written before any task is solved and removed first. Without it, the rest is stale."""

    def __init__(self, output: Path) -> None:
        self.output = Path(os.path.realpath(output))
        self.path = self.output.with_name(f"{self.output.name}.journal")
        self._catalogue = self.path / "catalogue.npz"
        self._lock: int | None = None

    def check_writable(self) -> None:
        """Create the folder, or say why the output cannot be written."""
        try:
            if os.path.lexists(self.output) and not stat.S_ISREG(self.output.stat().st_mode):
                raise OSError(0, "it is a folder" if self.output.is_dir() else "it is not a regular file")
            if not self.output.parent.is_dir():
                raise OSError(0, f"there is no folder {self.output.parent}")
            self.path.mkdir(exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot write {self.output}: {error.strerror}") from None

    def claim(self, shared: bool = False, wait: bool = True) -> None:
        """Lock the output, for one run or, if `shared`, for the parts of one array."""
        deadline = time.monotonic() + wait * _SECONDS_TO_WAIT_FOR_LOCK
        while True:
            self.release()
            self.check_writable()
            try:
                self._lock = os.open(self.path / "lock", os.O_RDWR | os.O_CREAT, 0o666)
                if not lock(self._lock, shared=shared, wait=False):
                    warnings.warn(
                        f"{self.path.parent} has no file locks: start only one run on this output", stacklevel=1
                    )
                # The run that held the lock may have finished, and removed the folder.
                if os.path.samestat(os.fstat(self._lock), (self.path / "lock").stat()):
                    return
            except (BlockingIOError, FileNotFoundError):
                if time.monotonic() > deadline:
                    self.release()
                    raise Busy(
                        f"another run is writing {self.output}. Wait for it, or choose another output."
                    ) from None
                time.sleep(0.05)
            except OSError as error:
                self.release()
                raise InputError(f"cannot write {self.output}: {error.strerror}") from None

    @contextlib.contextmanager
    def taking_turns(self) -> Iterator[None]:
        """Let the parts of an array set up one at a time."""
        self.check_writable()
        with (self.path / "turn").open("a") as handle:
            lock(handle.fileno())
            yield

    def release(self) -> None:
        """Close this process's hold on the lock."""
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def read(self) -> Unfinished | None:
        try:
            with np.load(self._catalogue) as stored:
                head = json.loads(stored["head"].tobytes())
                if head["format_version"] > FORMAT_VERSION:
                    raise InputError("a newer parspm wrote it")
                axes = [
                    Axis(name, {c: stored[f"{k} {c}"] for c in columns})
                    for k, (name, columns) in enumerate(head["axes"])
                ]
                catalogue = Catalogue.stored(axes, head["layout"], head["about"], head["format_version"])
                return Unfinished(catalogue, stored["keys"], head["replaces"])
        except (FileNotFoundError, NotADirectoryError):
            return None
        except _UNREADABLE as error:
            raise InputError(f"cannot read {self._catalogue}: {error}") from None

    def write(self, run: Unfinished) -> None:
        axes = run.catalogue.axes
        head = {
            "format_version": FORMAT_VERSION,
            "axes": [(axis.name, list(axis.columns)) for axis in axes],
            "layout": run.catalogue.layout.as_dict(),
            "about": run.catalogue.about,
            "replaces": run.replaces,
        }
        arrays = {f"{k} {name}": values for k, axis in enumerate(axes) for name, values in axis.columns.items()}
        _save(self._catalogue, arrays | {"keys": run.keys, "head": np.frombuffer(json.dumps(head).encode(), np.uint8)})
        sync(self.path)

    @property
    def is_active(self) -> bool:
        return os.path.isfile(self._catalogue)  # noqa: PTH113

    def journal(self, name: str) -> Path:
        return self.path / f"{name}.records"

    def journals(self) -> list[Path]:
        return sorted(self.path.glob("*.records"))

    def index(self, run: Unfinished, verify: bool = True) -> Index:
        return IndexBuilder(run.keys, self.journals(), run.catalogue.codec).add_all(verify).build()

    def checkpoints(self) -> frozenset[bytes]:
        """The keys of the tasks that have one."""
        return frozenset(bytes.fromhex(path.stem) for path in self.path.glob("[0-9a-f]" * 32 + ".checkpoint"))

    def _checkpoint(self, key: bytes) -> Path:
        return self.path / f"{key.hex()}.checkpoint"

    def save_checkpoint(self, key: bytes, state: State) -> None:
        _save(self._checkpoint(key), state)

    def load_checkpoint(self, key: bytes) -> State | None:
        """None if it is damaged; the task then starts again."""
        try:
            with self._checkpoint(key).open("rb") as handle, np.load(handle) as stored:
                return dict(stored)
        except _UNREADABLE:
            return None

    def copy_checkpoint(self, key: bytes, new_key: bytes) -> None:
        with replacing(self._checkpoint(new_key)) as temporary:
            shutil.copyfile(self._checkpoint(key), temporary)

    def drop_checkpoint(self, key: bytes) -> None:
        self._checkpoint(key).unlink(missing_ok=True)

    def drop_partial_files(self) -> None:
        for path in self.path.glob("*.partial"):
            path.unlink(missing_ok=True)

    def clear(self) -> None:
        """Remove the run's files, and nothing else that may lie in the folder."""
        self._catalogue.unlink(missing_ok=True)
        for path in [*self.journals(), *self.path.glob("*.checkpoint")]:
            path.unlink(missing_ok=True)
        self.drop_partial_files()

    def remove(self) -> None:
        self.clear()
        for name in ("turn", "lock"):
            (self.path / name).unlink(missing_ok=True)
        self.release()
        with contextlib.suppress(OSError):
            self.path.rmdir()


def _save(path: Path, arrays: State) -> None:
    with replacing(path) as temporary, temporary.open("wb") as handle:
        np.savez(handle, **arrays)
