"""Encode a finished task as bytes, with its own checksums.

A record is a header, the header's CRC-32, and a payload: the row count of every table's parts (int64), the scalars and
the tables (float64), then the message (UTF-8). All numbers are little-endian. The header's checksum starts from that of
the layout, so a record that was written for another layout is never misread.
"""

import functools
import json
import struct
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.job.axes import Column
from parspm.job.layout import Layout
from parspm.job.outcome import Outcome

MAGIC = b"\x89PSJ"  # starts every record, so that the next one can be found after damage
_CHECKSUM = struct.Struct("<I")
_HEADER_FIELDS = (  # each has a name, a NumPy type and a `struct` code
    ("magic", "S4", "4s"),
    ("key", "S16", "16s"),
    ("length", "<u8", "Q"),  # of the payload
    ("crc", "<u4", "I"),  # of the payload
    ("message", "<u4", "I"),  # its length in bytes
    ("status", "u1", "B"),
    ("worker", "<i4", "i"),
    ("started", "<f8", "d"),
    ("seconds", "<f8", "d"),
)
RELEASE = np.dtype("S12")


class TaskRecord(NamedTuple):
    """Holds a task's outcome, the worker and release that solved it, when it started (Unix time) and its seconds."""

    key: bytes
    outcome: Outcome
    worker: int = -1
    started: float = 0.0
    seconds: float = 0.0
    release: str = ""


@dataclass(frozen=True)
class RecordBlock:
    """Holds many records as arrays. `headers`, `scalars` and each table's part `sizes` have a row for each record.

    `tables` has each table's rows, one record's after another's.
    """

    headers: Column
    scalars: Floats
    sizes: Mapping[str, Integers]
    tables: Mapping[str, Floats]


class Codec:
    """Encodes and decodes the records of one layout. `header` is a header's dtype, with each table's total `rows`."""

    #: The release of every record, if the headers do not name one.
    only_release = ""

    def __init__(self, layout: Layout) -> None:
        self.layout, tables = layout, len(layout.tables)
        width = 0 if self.only_release else RELEASE.itemsize
        self._struct = struct.Struct(f"<{''.join(code for _, _, code in _HEADER_FIELDS)}{width}s{tables}Q")
        fields: list[Any] = [(name, kind) for name, kind, _ in _HEADER_FIELDS]
        self.header = np.dtype([*fields, ("release", f"S{width}"), ("rows", "<u8", (tables,))])
        self.header_bytes = self._struct.size + _CHECKSUM.size
        before = self.header.fields["length"][1]  # type: ignore[index]
        # Picks the payload's length and checksum, and the header's checksum, out of a header.
        self._checks = struct.Struct(f"<{before}xQI{self._struct.size - before - struct.calcsize('<QI')}xI")
        self._shapes = [(table.name, table.parts, len(table.columns)) for table in layout.tables]
        self._parts = sum(table.parts for table in layout.tables)
        self._scalars = struct.Struct(f"<{self._parts}q{len(layout.scalars)}d")
        self.layout_checksum = self._layout_checksum()

    def _layout_checksum(self) -> int:
        layout = self.layout
        tables = [[table.name, table.parts, *table.columns] for table in layout.tables]
        return zlib.crc32(json.dumps([layout.scalars, layout.labels, tables]).encode())

    def encode(self, record: TaskRecord) -> bytes:
        outcome = record.outcome
        sizes: list[int] = []
        totals, data = [], []
        for name, parts, _ in self._shapes:
            rows = 0
            if tables := outcome.tables.get(name):
                for table in tables:
                    sizes.append(size := len(table))
                    rows += size
                    data.append(table.tobytes())
            else:
                sizes += [0] * parts
            totals.append(rows)
        message = outcome.message.encode(errors="backslashreplace")
        payload = b"".join([self._scalars.pack(*sizes, *self.layout.packed(outcome.values)), *data, message])
        ledger = record.worker, record.started, record.seconds, record.release.encode()
        header = self._struct.pack(
            MAGIC, record.key, len(payload), zlib.crc32(payload), len(message), outcome.status, *ledger, *totals
        )
        return b"".join([header, _CHECKSUM.pack(zlib.crc32(header, self.layout_checksum)), payload])

    def payload_of(self, header: bytes) -> tuple[int, int] | None:
        """Return the length and the checksum of the payload that follows, or None if the header is damaged."""
        if len(header) != self.header_bytes:
            return None
        length, crc, check = self._checks.unpack(header)
        return (length, crc) if check == zlib.crc32(header[: -_CHECKSUM.size], self.layout_checksum) else None

    def is_intact(self, data: bytes) -> bool:
        start = self.header_bytes
        return self.payload_of(data[:start]) == (len(data) - start, zlib.crc32(memoryview(data)[start:]))

    def decode_block(self, records: Sequence[bytes]) -> RecordBlock:
        """Decode all but the messages, many times faster than record by record."""
        fields = [("header", self.header), ("check", "<u4"), ("sizes", "<i8", (self._parts,))]
        head = np.dtype([*fields, ("scalars", "<f8", (len(self.layout.scalars),))])
        heads = np.frombuffer(b"".join([data[: head.itemsize] for data in records]), head)
        starts, part = np.full(len(records), head.itemsize), 0
        sizes, tables = {}, {}
        for name, parts, width in self._shapes:
            sizes[name] = heads["sizes"][:, part : part + parts]
            stops = starts + 8 * width * sizes[name].sum(axis=1)
            rows = np.flatnonzero(stops > starts)
            places = zip(rows.tolist(), starts[rows].tolist(), stops[rows].tolist(), strict=True)
            pieces = [records[row][start:stop] for row, start, stop in places]
            tables[name] = np.frombuffer(b"".join(pieces), "<f8").reshape(-1, width)
            starts, part = stops, part + parts
        return RecordBlock(heads["header"], heads["scalars"], sizes, tables)

    def decode(self, data: bytes) -> TaskRecord:
        start = self.header_bytes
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
        return TaskRecord(key, outcome, worker, started, seconds, self.only_release or release.rstrip(b"\0").decode())


@functools.cache
def _no_rows(width: int) -> Floats:
    return np.empty((0, width))
