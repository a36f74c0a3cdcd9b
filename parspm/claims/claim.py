"""Take, renew and release a claim: a lock on a folder, held as a file in it. The package explains the protocol."""

import contextlib
import os
import threading
import time
import warnings
from collections.abc import Callable
from pathlib import Path

from parspm.claims.holder import GONE, RivalMonitor, Role, holder_named, this_process

_BEATS_IN_A_LEASE = 6  # so a few late heartbeats do not lose the claim
# Polling backs off, in seconds: a brief rival costs little time, and a lasting one little load on the file system.
_FIRST_PAUSE, _PAUSE_GROWTH, _LONGEST_PAUSE = 0.01, 1.5, 0.5
# A run that is just ending, or one that is about to withdraw its claim, is worth this wait.
_SECONDS_OF_GRACE = 3.0


class Held(Exception):
    """A living process holds the folder, and will not soon be done."""


class Heartbeat(threading.Thread):
    """Touches a claim's file at intervals, to show that its holder lives. It takes no lock, so forking is safe."""

    def __init__(self, path: Path, seconds: float, on_loss: Callable[[], None] | None) -> None:
        super().__init__(name="parspm heartbeat", daemon=True)
        self._path, self._seconds, self._on_loss = path, seconds, on_loss
        self._ending = threading.Event()

    def run(self) -> None:
        while not self._ending.wait(self._seconds):
            if not _touch(self._path):
                if self._on_loss:
                    self._on_loss()
                return

    def end(self) -> None:
        self._ending.set()
        if self.is_alive():  # a signal may have come before it started
            self.join()


def _touch(path: Path) -> bool:
    """Update the file's time, and return False if the file is gone. Other failures are taken as temporary."""
    try:
        os.utime(path)
    except OSError as error:
        return error.errno not in GONE
    return True


class Claim:
    """Claims a folder for this process. The folder is made if need be, and removed afterwards if it is empty.

    `on_loss` is called, from another thread, if a rival has taken this process for dead.
    """

    def __init__(self, folder: Path, role: Role, on_loss: Callable[[], None] | None = None) -> None:
        self.role, self._folder, self._on_loss = role, folder, on_loss
        self._own = this_process(role)
        self._path = folder / self._own.name
        self._heartbeat: Heartbeat | None = None
        self._monitors: dict[str, RivalMonitor] = {}

    def acquire(self, is_needless: Callable[[], bool] | None = None) -> bool:
        """Wait for the claim, or return False once `is_needless()`. Raise Held if a rival is there to stay."""
        pause, has_warned = _FIRST_PAUSE, False
        try:
            while not (is_needless and is_needless()):
                names = self._claim_file_names()
                rivals = self._rivals(names)
                if not rivals and self._own.name in names:
                    return True
                if not rivals:
                    self._create_claim_file()
                    continue
                if any(rival.holder.name < self._own.name for rival in rivals):
                    self._remove_claim_file()
                has_warned = has_warned or self._warn_of_silence(rivals)
                time.sleep(pause := min(_PAUSE_GROWTH * pause, _LONGEST_PAUSE))
        except BaseException:
            self.release()
            raise
        self.release()
        return False

    def is_held(self) -> bool:
        return self._heartbeat is not None and _touch(self._path)

    def release(self) -> None:
        self._remove_claim_file()
        with contextlib.suppress(OSError):
            self._folder.rmdir()

    def _claim_file_names(self) -> list[str]:
        try:
            return [path.name for path in self._folder.iterdir() if path.suffix == ".claim"]
        except OSError as error:
            if error.errno in GONE:
                return []
            raise

    def _rivals(self, names: list[str]) -> list[RivalMonitor]:
        """Return the conflicting claims whose holders may be alive, and remove those of dead processes."""
        rivals = []
        for holder in filter(None, map(holder_named, names)):
            if holder == self._own or holder.role == self.role == Role.PART:
                continue
            path = self._folder / holder.name
            monitor = self._monitors.get(holder.name) or RivalMonitor(path, holder, holder.machine == self._own.machine)
            alive = monitor.is_alive()
            if alive is False:
                path.unlink(missing_ok=True)
                continue
            if alive and holder.role != Role.TURN and time.monotonic() - monitor.first_seen > _SECONDS_OF_GRACE:
                raise Held(str(holder))
            rivals.append(monitor)
        self._monitors = {monitor.holder.name: monitor for monitor in rivals}
        return rivals

    def _warn_of_silence(self, rivals: list[RivalMonitor]) -> bool:
        for rival in rivals:
            holder = rival.holder
            has_missed_two_beats = time.monotonic() - rival.last_heard > 2 * holder.lease / _BEATS_IN_A_LEASE
            if holder.machine != self._own.machine and has_missed_two_beats:
                warnings.warn(
                    f"{holder} has claimed {self._folder}, but is silent. After {holder.lease} s it counts as dead.",
                    stacklevel=1,
                )
                return True
        return False

    def _create_claim_file(self) -> None:
        self._remove_claim_file()
        with contextlib.suppress(FileExistsError):
            self._folder.mkdir()
        try:
            self._path.touch(exist_ok=False)
        except OSError as error:
            if error.errno in GONE and not self._folder.is_symlink():
                return  # the last holder has just removed the folder
            raise
        self._heartbeat = Heartbeat(self._path, self._own.lease / _BEATS_IN_A_LEASE, self._on_loss)
        self._heartbeat.start()

    def _remove_claim_file(self) -> None:
        heartbeat, self._heartbeat = self._heartbeat, None
        if heartbeat:
            heartbeat.end()
        with contextlib.suppress(OSError):
            self._path.unlink()
