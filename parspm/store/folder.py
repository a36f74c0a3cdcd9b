"""Manage the folder beside an output that holds an unfinished run: catalogue, journals and checkpoints.

The package defines these terms. A claim is a lock on the folder, and `parspm.claims` defines its roles.
"""

import json
import os
import re
import shutil
import stat
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from parspm.claims import Claim, Held, Role
from parspm.errors import InputError, Stopped
from parspm.files import is_locked, replacing, sync
from parspm.job.axes import Axis, Column
from parspm.store.catalogue import FORMAT_VERSION, Catalogue
from parspm.store.index import Index, IndexBuilder

_UNREADABLE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)
# Release 0.1.0 locked these files.
_OLD_LOCKS = ("lock", "turn")
_KEY = re.compile("[0-9a-f]{32}")


@dataclass(frozen=True)
class UnfinishedRun:
    """Lists a run's rows and their keys. With `replaces`, the old output is to be overwritten, not continued."""

    catalogue: Catalogue
    keys: Column
    replaces: bool


class RunFolder:
    """Manages an unfinished run's files. The catalogue is written first and removed first; without it, all is stale.

    A worker writes only its own journal and its own task's checkpoint. All else is changed by a process that has the
    folder to itself, so the files that it removes are those of processes that have ended.
    """

    def __init__(self, output: Path) -> None:
        self.output = Path(os.path.realpath(output))
        self.path = self.output.with_name(f"{self.output.name}.journal")
        self._catalogue = self.path / "catalogue.npz"
        self._claim: Claim | None = None

    def claim(
        self, role: Role, on_loss: Callable[[], None] | None = None, is_needless: Callable[[], bool] | None = None
    ) -> bool:
        """Claim the output, or raise why it cannot be written. Return False if `is_needless()` ends the wait."""
        self.release()
        self._claim = Claim(self.path, role, on_loss)
        try:
            if os.path.lexists(self.output) and not stat.S_ISREG(self.output.stat().st_mode):
                raise OSError(0, "it is a folder" if self.output.is_dir() else "it is not a regular file")
            if not self.output.parent.is_dir():
                raise OSError(0, f"there is no folder {self.output.parent}")
            if not self._claim.acquire(is_needless):
                self.release()
                return False
            if role != Role.PART and is_locked(self.path / "lock"):
                raise Held("parspm 0.1.0")
        except Held as holder:
            self.release()
            raise InputError(
                f"another run is writing {self.output} ({holder}). Wait for it, or choose another output."
            ) from None
        except OSError as error:
            self.release()
            raise InputError(f"cannot write {self.output}: {error.strerror}") from None
        return True

    def release(self) -> None:
        """Give up the claim. An empty folder goes with it."""
        claim, self._claim = self._claim, None
        if claim:
            claim.release()

    @property
    def is_alone(self) -> bool:
        """Return whether this process has the folder to itself."""
        return self._claim is not None and self._claim.role != Role.PART and self._claim.is_held()

    def check_claim(self) -> None:
        if self._claim and not self._claim.is_held():
            raise Stopped(self.lost_claim_message)

    def _require_alone(self) -> None:
        assert self._claim and self._claim.role != Role.PART
        self.check_claim()

    @property
    def lost_claim_message(self) -> str:
        return f"another run has taken {self.output} over while this one was stalled, or its journal was removed"

    def read(self) -> UnfinishedRun | None:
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
                return UnfinishedRun(catalogue, stored["keys"], head["replaces"])
        except (FileNotFoundError, NotADirectoryError):
            return None
        except _UNREADABLE as error:
            raise InputError(f"cannot read {self._catalogue}: {error}") from None

    def write(self, run: UnfinishedRun) -> None:
        self._require_alone()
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
    def has_unfinished_run(self) -> bool:
        return os.path.isfile(self._catalogue)  # noqa: PTH113

    def journal(self, name: str) -> Path:
        return self.path / f"{name}.records"

    def _files(self, *suffixes: str) -> list[Path]:
        try:
            return [self.path / name for name in sorted(os.listdir(self.path)) if name.endswith(suffixes)]  # noqa: PTH208
        except (FileNotFoundError, NotADirectoryError):
            return []

    def journals(self) -> list[Path]:
        return self._files(".records")

    def index(self, run: UnfinishedRun, verify: bool = True) -> Index:
        return IndexBuilder(run.keys, self.journals(), run.catalogue.codec).add_all(verify).build()

    def checkpoints(self) -> frozenset[bytes]:
        """Return the keys of the tasks that have a checkpoint."""
        return frozenset(bytes.fromhex(path.stem) for path in self._files(".checkpoint") if _KEY.fullmatch(path.stem))

    def _checkpoint(self, key: bytes) -> Path:
        return self.path / f"{key.hex()}.checkpoint"

    def save_checkpoint(self, key: bytes, state: dict[str, Any]) -> None:
        _save(self._checkpoint(key), state)

    def load_checkpoint(self, key: bytes) -> dict[str, Any] | None:
        """Return the saved state, or None if it is damaged; the task then starts again."""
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
        self._require_alone()
        for path in self._files(".partial"):
            path.unlink(missing_ok=True)

    def clear(self) -> None:
        """Remove the run's files, and nothing else that may lie in the folder."""
        self._require_alone()
        self._catalogue.unlink(missing_ok=True)
        for path in self._files(".records", ".checkpoint", ".partial"):
            path.unlink(missing_ok=True)

    def remove(self) -> None:
        self.clear()
        for name in _OLD_LOCKS:
            (self.path / name).unlink(missing_ok=True)
        self.release()

    def publish(self, finished: Path) -> None:
        """Rename a completely written file to the output, and remove the run's folder."""
        sync(finished)
        self._require_alone()
        finished.replace(self.output)
        sync(self.output.parent)
        self.remove()


def _save(path: Path, arrays: dict[str, Any]) -> None:
    with replacing(path) as temporary, temporary.open("wb") as handle:
        np.savez(handle, **arrays)
