"""Describe who holds a claim (a lock on a folder, see the package), and tell whether that process still lives."""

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

_DEFAULT_LEASE = 30  # seconds: outlasts a file server's usual stalls, yet a restart after a crash waits little
# NFS answers ESTALE for what another node has removed.
GONE = (errno.ENOENT, errno.ESTALE)
_CLAIM_FILE_NAME = re.compile(r"(run|part|turn)\.([\w-]*)\.(\w+)\.([0-9]{1,9})\.([0-9]*)\.([0-9]{1,9})\.\w+\.claim")


class Role(enum.StrEnum):
    #: Has the folder to itself for a whole run. Others are refused.
    RUN = "run"
    #: Shares the folder with the other parts of a job array. Other roles are refused.
    PART = "part"
    #: Has the folder to itself for a short while. Others wait.
    TURN = "turn"


@dataclass(frozen=True)
class Holder:
    """Describes a claim, as its file name does. `start_time` tells a process from a later one with the same pid.

    `machine` identifies its process table. After `lease` seconds without touching its file, it counts as dead.
    """

    name: str
    role: Role
    host: str
    machine: str
    pid: int
    start_time: str
    lease: int

    def __str__(self) -> str:
        return f"process {self.pid} on {self.host}"


def holder_named(name: str) -> Holder | None:
    if not (found := _CLAIM_FILE_NAME.fullmatch(name)):
        return None
    role, host, machine, pid, start_time, lease = found.groups()
    return Holder(name, Role(role), host, machine, int(pid), start_time, int(lease))


def this_process(role: Role) -> Holder:
    lease = os.environ.get("PARSPM_LEASE") or str(_DEFAULT_LEASE)
    if not re.fullmatch(r"[1-9][0-9]{0,5}", lease):
        raise InputError(f"PARSPM_LEASE must be a whole number of seconds, from 1, not {excerpt(lease)}")
    host, pid = re.sub(r"[^A-Za-z0-9-]", "_", socket.gethostname().partition(".")[0])[:64], os.getpid()
    holder = holder_named(
        f"{role}.{host}.{_machine_id()}.{pid}.{_start_time(pid) or ''}.{lease}.{secrets.token_hex(4)}.claim"
    )
    assert holder
    return holder


def _machine_id() -> str:
    """Return a hash that is equal for processes with one process table. Containers may share a host's name."""
    marks = [socket.gethostname()]
    with contextlib.suppress(OSError):
        marks.append(Path("/proc/sys/kernel/random/boot_id").read_text())
        marks.append(str(Path("/proc/self/ns/pid").readlink()))
    return hashlib.sha256(repr(marks).encode()).hexdigest()[:16]


def _start_time(pid: int) -> str | None:
    """Return when a process started, in clock ticks: "" for a zombie, and None if it is unknown."""
    try:
        state, *fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except (OSError, ValueError):
        return None
    return "" if state in (b"Z", b"X") else fields[18].decode()  # field 22, starttime


def _is_running(holder: Holder) -> bool | None:
    """Look the holder up in this machine's process table. Return None if that cannot tell."""
    try:
        os.kill(holder.pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:  # another user's
        pass
    start_time = _start_time(holder.pid)
    return None if start_time is None or not holder.start_time else start_time == holder.start_time


class RivalMonitor:
    """Follows one rival's claim over time, to tell whether its holder is alive."""

    def __init__(self, path: Path, holder: Holder, is_local: bool) -> None:
        self.holder, self._path, self._is_local = holder, path, is_local
        self.first_seen = self.last_heard = time.monotonic()
        self._touched: float | None = None
        self._has_seen_heartbeat = False

    def is_alive(self) -> bool | None:
        """Return whether the holder lives, or None while it is too early to say."""
        if self._is_local and (running := _is_running(self.holder)) is not None:
            return running
        try:
            with self._path.open("rb") as handle:  # unlike a bare stat, opening gets past NFS's cache
                touched = os.fstat(handle.fileno()).st_mtime
        except OSError as error:
            if error.errno in GONE:
                return None  # the next listing will tell
            raise
        # A file that is already two leases old is dead at first sight. The second allows for clocks that differ.
        if self._touched is None and self._file_system_time() - touched > 2 * self.holder.lease:
            return False
        if self._touched not in (None, touched):
            self.last_heard, self._has_seen_heartbeat = time.monotonic(), True
        self._touched = touched
        if time.monotonic() - self.last_heard > self.holder.lease:
            return False
        return True if self._has_seen_heartbeat else None

    def _file_system_time(self) -> float:
        try:
            with tempfile.TemporaryFile(dir=self._path.parent) as probe:
                return os.fstat(probe.fileno()).st_mtime
        except OSError:
            return 0.0
