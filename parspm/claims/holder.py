"""Who holds a claim, and whether that process still lives."""

import contextlib
import enum
import errno
import hashlib
import os
import re
import secrets
import socket
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from parspm.errors import InputError, excerpt

_DEFAULT_LEASE = 30
# NFS answers ESTALE for what another node has removed.
GONE = (errno.ENOENT, errno.ESTALE)
_NAME = re.compile(r"(run|part|turn)\.([\w-]*)\.(\w+)\.([0-9]{1,9})\.([0-9]*)\.([0-9]{1,9})\.\w+\.claim")


class Role(enum.StrEnum):
    #: Alone, for as long as it takes. Others are refused.
    RUN = "run"
    #: Beside other parts. All others are refused.
    PART = "part"
    #: Alone, for a short while. Others wait.
    TURN = "turn"


@dataclass(frozen=True)
class Holder:
    """What a claim's file name says. `born` tells a process from a later one with its number."""

    name: str
    role: Role
    host: str
    machine: str
    pid: int
    born: str
    lease: int

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}"


def holder_named(name: str) -> Holder | None:
    if not (found := _NAME.fullmatch(name)):
        return None
    role, host, machine, pid, born, lease = found.groups()
    return Holder(name, Role(role), host, machine, int(pid), born, int(lease))


def this_process(role: Role) -> Holder:
    lease = os.environ.get("PARSPM_LEASE") or str(_DEFAULT_LEASE)
    if not re.fullmatch(r"[1-9][0-9]{0,5}", lease):
        raise InputError(f"PARSPM_LEASE must be a whole number of seconds, from 1, not {excerpt(lease)}")
    host, pid = re.sub(r"[^A-Za-z0-9-]", "_", socket.gethostname().partition(".")[0])[:64], os.getpid()
    holder = holder_named(f"{role}.{host}.{_machine()}.{pid}.{_birth(pid) or ''}.{lease}.{secrets.token_hex(4)}.claim")
    assert holder
    return holder


def _machine() -> str:
    """Equal for processes that share a process table. A host's name is not enough: containers may share one."""
    marks = [socket.gethostname()]
    with contextlib.suppress(OSError):
        marks.append(Path("/proc/sys/kernel/random/boot_id").read_text())
        marks.append(str(Path("/proc/self/ns/pid").readlink()))
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:16]


def _birth(pid: int) -> str | None:
    """When a process started, in clock ticks. Empty for one that has ended but is still listed; None if unknown."""
    try:
        state, *fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except (OSError, ValueError):
        return None
    return "" if state in (b"Z", b"X") else fields[18].decode()


def _is_running(holder: Holder) -> bool | None:
    """By this machine's process table. None if that cannot tell."""
    try:
        os.kill(holder.pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:  # another user's
        pass
    born = _birth(holder.pid)
    return None if born is None or not holder.born else born == holder.born


class Watch:
    """One rival, as seen over time."""

    def __init__(self, path: Path, holder: Holder, is_local: bool) -> None:
        self.holder, self._path, self._is_local = holder, path, is_local
        self.first_seen = self.last_heard = time.monotonic()
        self._touched: float | None = None
        self._has_beaten = False

    def is_alive(self) -> bool | None:
        """None while it is too early to say."""
        if self._is_local and (running := _is_running(self.holder)) is not None:
            return running
        try:
            with self._path.open("rb") as handle:  # unlike a bare stat, opening gets past NFS's cache
                touched = os.fstat(handle.fileno()).st_mtime
        except OSError as error:
            if error.errno in GONE:
                return None  # the next listing will tell
            raise
        # A long silence needs no watching. The second lease allows for nodes whose clocks differ.
        if self._touched is None and self._file_system_time() - touched > 2 * self.holder.lease:
            return False
        if self._touched not in (None, touched):
            self.last_heard, self._has_beaten = time.monotonic(), True
        self._touched = touched
        if time.monotonic() - self.last_heard > self.holder.lease:
            return False
        return True if self._has_beaten else None

    def _file_system_time(self) -> float:
        try:
            with tempfile.TemporaryFile(dir=self._path.parent) as probe:
                return os.fstat(probe.fileno()).st_mtime
        except OSError:
            return 0.0
