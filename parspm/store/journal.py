"""Append-only files of finished tasks."""

import os
import time
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from parspm.job.layout import Layout
from parspm.store.records import MAGIC, Codec, Record

_SECONDS_BETWEEN_SYNCS = 5.0


def scan(path: Path, codec: Codec, verify: bool = True) -> Iterator[tuple[int, bytes]]:
    """The offset and checked header of each whole record. Damage is skipped up to the next sound header."""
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
    while position < size:
        handle.seek(position)
        found = handle.read((1 << 16) + len(MAGIC)).find(MAGIC)
        if found >= 0:
            return position + found
        position += 1 << 16
    return size


class Journal:
    """One worker's journal. A record survives the process at once, and the node within seconds."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self._path, self._codec = path, Codec(layout)
        self._descriptor: int | None = None
        self._synced, self._dirty = time.monotonic(), False

    def append(self, record: Record) -> None:
        if self._descriptor is None:
            self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
        data = self._codec.encode(record)
        written = os.write(self._descriptor, data)
        while written < len(data):
            written += os.write(self._descriptor, memoryview(data)[written:])
        self._dirty = True
        self.sync_if_due()

    def sync_if_due(self) -> None:
        if self._dirty and self._descriptor is not None and time.monotonic() - self._synced > _SECONDS_BETWEEN_SYNCS:
            os.fsync(self._descriptor)
            self._synced, self._dirty = time.monotonic(), False

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
