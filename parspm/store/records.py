"""A finished task as bytes, with its own checksums.

A record is a header, the header's CRC-32, and a payload: the row count of every table's parts (int64), the
scalars and the tables (float64), then the message (UTF-8). All numbers are little-endian. The header's checksum
starts from that of the layout, so a record that was written for another layout is never misread.
"""

import functools
import json
import struct
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.job.layout import Layout
from parspm.job.outcome import Outcome

MAGIC = b"\x89PSJ"
_CHECK = struct.Struct("<I")
_FIELDS = (
    ("magic", "S4", "4s"),
    ("key", "S16", "16s"),
    ("length", "<u8", "Q"),
    ("crc", "<u4", "I"),
    ("message", "<u4", "I"),
    ("status", "u1", "B"),
    ("worker", "<i4", "i"),
    ("started", "<f8", "d"),
    ("seconds", "<f8", "d"),
)
RELEASE = np.dtype("S12")


@dataclass(frozen=True)
class Record:
    """A task's outcome, and which worker of which release solved it when (Unix time) in how many seconds."""

    key: bytes
    outcome: Outcome
    worker: int = -1
    started: float = 0.0
    seconds: float = 0.0
    release: str = ""


class Codec:
    """Records of one layout. `header` is a header as an array's element; its `rows` count those of each table."""

    #: The release of every record, if the headers do not name one.
    only_release = ""

    def __init__(self, layout: Layout) -> None:
        self.layout, tables = layout, len(layout.tables)
        width = 0 if self.only_release else RELEASE.itemsize
        self._struct = struct.Struct(f"<{''.join(code for _, _, code in _FIELDS)}{width}s{tables}Q")
        fields: list[Any] = [(name, kind) for name, kind, _ in _FIELDS]
        self.header = np.dtype([*fields, ("release", f"S{width}"), ("rows", "<u8", (tables,))])
        self.header_bytes = self._struct.size + _CHECK.size
        self._shapes = [(table.name, table.parts, len(table.columns)) for table in layout.tables]
        self._parts = sum(table.parts for table in layout.tables)
        self._scalars = struct.Struct(f"<{self._parts}q{len(layout.scalars)}d")
        self.seed = self._seed()

    def _seed(self) -> int:
        layout = self.layout
        tables = [[table.name, table.parts, *table.columns] for table in layout.tables]
        return zlib.crc32(json.dumps([layout.scalars, layout.labels, tables]).encode())

    def encode(self, record: Record) -> bytes:
        outcome = record.outcome
        sizes, totals, data = list[int](), list[int](), list[bytes]()
        for name, parts, _ in self._shapes:
            rows = 0
            for table in outcome.tables.get(name) or [_no_rows(0)] * parts:
                sizes.append(len(table))
                rows += len(table)
                data.append(table.tobytes())
            totals.append(rows)
        message = outcome.message.encode(errors="backslashreplace")
        payload = b"".join([self._scalars.pack(*sizes, *self.layout.packed(outcome.values)), *data, message])
        ledger = record.worker, record.started, record.seconds, record.release.encode()
        header = self._struct.pack(
            MAGIC, record.key, len(payload), zlib.crc32(payload), len(message), outcome.status, *ledger, *totals
        )
        return b"".join([header, _CHECK.pack(zlib.crc32(header, self.seed)), payload])

    def payload_of(self, header: bytes) -> tuple[int, int] | None:
        """The length and the checksum of the payload that follows, if the header is sound."""
        size = self._struct.size
        if len(header) != self.header_bytes or header[size:] != _CHECK.pack(zlib.crc32(header[:size], self.seed)):
            return None
        _, _, length, crc, *_ = self._struct.unpack_from(header)
        return length, crc

    def decode(self, data: bytes) -> Record:
        """Raises ValueError if the record is damaged."""
        start = self.header_bytes
        if self.payload_of(data[:start]) != (len(data) - start, zlib.crc32(memoryview(data)[start:])):
            raise ValueError("damaged record")
        _, key, _, _, message, status, worker, started, seconds, release, *_ = self._struct.unpack_from(data)
        head = self._scalars.unpack_from(data, start)
        start += self._scalars.size
        numbers = np.frombuffer(data, "<f8", (len(data) - message - start) // 8, start)
        tables: dict[str, list[Floats]] = {}
        position = part = 0
        for name, parts, width in self._shapes:
            tables[name] = own = []
            for size in head[part : part + parts]:
                own.append(
                    numbers[position : position + size * width].reshape(size, width) if size else _no_rows(width)
                )
                position += size * width
            part += parts
        outcome = Outcome(status, data[len(data) - message :].decode(), self.layout.unpacked(head[part:]), tables)
        return Record(key, outcome, worker, started, seconds, self.only_release or release.rstrip(b"\0").decode())


@functools.cache
def _no_rows(width: int) -> Floats:
    return np.empty((0, width))
