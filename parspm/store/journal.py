"""Write and scan journals, which are append-only files of finished tasks."""

import os
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from parspm.job.layout import Layout
from parspm.store.records import MAGIC, Codec, TaskRecord

_SECONDS_BETWEEN_SYNCS = 5.0  # a sync after every short task would take longer than the task
_SEARCH_BYTES = 1 << 16  # read at once in looking for the next record after a damaged one


def scan(path: Path, codec: Codec, verify: bool = True) -> Iterator[tuple[int, bytes]]:
    """Yield the offset and header of each whole record, skipping damage. `verify` checks the payloads too."""
    with path.open("rb") as handle:
        size, position = os.fstat(handle.fileno()).st_size, 0
        while position + codec.header_bytes <= size:
            header = handle.read(codec.header_bytes)
            if payload := codec.payload_of(header):
                length, crc = payload
                end = position + codec.header_bytes + length
                if end <= size and (not verify or zlib.crc32(handle.read(length)) == crc):
                    yield position, header
                    position = end if verify else handle.seek(end)
                    continue
            position = handle.seek(_next_magic(handle, position + 1, size))


def _next_magic(handle: BinaryIO, position: int, size: int) -> int:
    """Return where the bytes that start every record next occur, or else the file's size."""
    while position < size:
        handle.seek(position)
        found = handle.read(_SEARCH_BYTES + len(MAGIC)).find(MAGIC)
        if found >= 0:
            return position + found
        position += _SEARCH_BYTES
    return size


class Journal:
    """Appends one worker's records. Each survives a killed process at once, and a crashed machine after a sync."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self._path, self._codec = path, Codec(layout)
        self._file: BinaryIO | None = None
        self._synced, self._dirty = time.monotonic(), False

    def append(self, record: TaskRecord) -> None:
        self._file = self._file or self._path.open("ab")
        self._file.write(self._codec.encode(record))
        self._file.flush()
        self._dirty = True
        self.sync_if_due()

    def sync_if_due(self) -> None:
        if self._dirty and self._file and time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS:
            os.fsync(self._file)
            self._synced, self._dirty = time.monotonic(), False

    def close(self) -> None:
        if self._file:
            with self._file:
                os.fsync(self._file)
