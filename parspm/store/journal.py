"""Append-only files of finished tasks, each record with its own checksums.

A record is a header, the header's CRC-32, and a payload: the row count of every table (int64), the
scalars and the tables (float64), then the message (UTF-8). All numbers are little-endian.
"""

import functools
import os
import struct
import time
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from parspm.study.outcome import GROUPS, Layout, Outcome

_MAGIC = b"\x89PSJ"
_HEADER = struct.Struct(f"<4s16sQIIBidd{len(GROUPS)}Q")
_CHECK = struct.Struct("<I")
_SECONDS_BETWEEN_SYNCS = 5.0

#: A header as an array's element. `rows` counts the rows of each group.
HEADER = np.dtype(
    [
        *[("magic", "S4"), ("key", "S16"), ("length", "<u8"), ("crc", "<u4"), ("message", "<u4"), ("status", "u1")],
        *[("worker", "<i4"), ("started", "<f8"), ("seconds", "<f8"), ("rows", "<u8", len(GROUPS))],
    ]
)
HEADER_BYTES = _HEADER.size + _CHECK.size


@dataclass(frozen=True)
class Record:
    """A task's outcome, and who solved it when (Unix time) in how many seconds."""

    key: bytes
    outcome: Outcome
    worker: int = -1
    started: float = 0.0
    seconds: float = 0.0


def encode(record: Record, layout: Layout) -> bytes:
    outcome = record.outcome
    assert outcome.scalars is not None
    sizes: list[int] = []
    totals, data = [], [outcome.scalars.tobytes()]
    for group, parts, _ in layout.shape:
        rows = 0
        for table in outcome.tables.get(group) or [_no_rows(0)] * parts:
            sizes.append(len(table))
            rows += len(table)
            data.append(table.tobytes())
        totals.append(rows)
    message = outcome.message.encode(errors="backslashreplace")
    payload = b"".join([struct.pack(f"<{len(sizes)}q", *sizes), *data, message])
    ledger = record.worker, record.started, record.seconds
    header = _HEADER.pack(
        _MAGIC, record.key, len(payload), zlib.crc32(payload), len(message), outcome.status, *ledger, *totals
    )
    return b"".join([header, _CHECK.pack(zlib.crc32(header)), payload])


def decode(data: bytes, layout: Layout) -> Record:
    """Raises ValueError if the record is damaged."""
    if not _header_is_sound(data[:HEADER_BYTES]):
        raise ValueError("damaged header")
    _, key, length, crc, message, status, worker, started, seconds, *totals = _HEADER.unpack_from(data)
    if len(data) != HEADER_BYTES + length or zlib.crc32(memoryview(data)[HEADER_BYTES:]) != crc:
        raise ValueError("damaged payload")
    count = layout.all_parts
    sizes = struct.unpack_from(f"<{count}q", data, HEADER_BYTES)
    numbers = np.frombuffer(data, "<f8", (length - message) // 8 - count, HEADER_BYTES + 8 * count)
    tables: dict[str, list[np.ndarray]] = {}
    position, part = len(layout.scalars), 0
    for (group, parts, width), rows in zip(layout.shape, totals, strict=True):
        tables[group] = own = []
        for size in sizes[part : part + parts]:
            own.append(numbers[position : position + size * width].reshape(size, width) if rows else _no_rows(width))
            position += size * width
        part += parts
    text = data[len(data) - message :].decode()
    return Record(key, Outcome(status, text, numbers[: len(layout.scalars)], tables), worker, started, seconds)


@functools.cache
def _no_rows(width: int) -> np.ndarray:
    return np.empty((0, width))


def _header_is_sound(data: bytes) -> bool:
    return len(data) == HEADER_BYTES and data[-_CHECK.size :] == _CHECK.pack(zlib.crc32(data[: _HEADER.size]))


def scan(path: Path, verify: bool = True) -> Iterator[tuple[int, bytes]]:
    """The offset and header of each whole record. Damage is skipped up to the next sound header."""
    with path.open("rb") as handle:
        size, position = os.fstat(handle.fileno()).st_size, 0
        while position + HEADER_BYTES <= size:
            handle.seek(position)
            header = handle.read(HEADER_BYTES)
            if _header_is_sound(header):
                length, crc = _HEADER.unpack_from(header)[2:4]
                end = position + HEADER_BYTES + length
                if end <= size and (not verify or zlib.crc32(handle.read(length)) == crc):
                    yield position, header[: _HEADER.size]
                    position = end
                    continue
            position = _next_magic(handle, position + 1, size)


def _next_magic(handle: BinaryIO, position: int, size: int) -> int:
    while position < size:
        handle.seek(position)
        found = handle.read((1 << 16) + len(_MAGIC)).find(_MAGIC)
        if found >= 0:
            return position + found
        position += 1 << 16
    return size


class Journal:
    """One worker's journal. A record survives the process at once, and the node within seconds."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self._path, self._layout = path, layout
        self._descriptor: int | None = None
        self._synced, self._dirty = time.monotonic(), False

    def append(self, record: Record) -> None:
        if self._descriptor is None:
            self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
        data = memoryview(encode(record, self._layout))
        while data:
            data = data[os.write(self._descriptor, data) :]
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
