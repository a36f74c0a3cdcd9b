"""Where each finished task lies in the journals."""

import itertools
import operator
import os
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parspm.job.axes import Column
from parspm.job.outcome import DONE, PENDING, Outcome
from parspm.store import journal
from parspm.store.columns import blocks
from parspm.store.records import RELEASE, Codec, Record


def _entry(codec: Codec) -> np.dtype:
    """`message` says whether the record has one. An entry of zeros is a pending task."""
    fields = {"key": "S16", "status": "u1", "message": "?", "file": "i4", "offset": "i8", "length": "i8"}
    return np.dtype([*fields.items(), ("finished", "f8"), ("rows", "u4", (len(codec.layout.tables),))])


def scan_journal(path: Path, number: int, codec: Codec, verify: bool = True) -> Iterator[Column]:
    """The entries of one journal, in batches."""
    found = (struct.pack("<q", offset) + header for offset, header in journal.scan(path, codec, verify))
    while data := b"".join(itertools.islice(found, 1 << 15)):
        batch = np.frombuffer(data, np.dtype([("offset", "<i8"), ("header", codec.header), ("check", "<u4")]))
        headers, entries = batch["header"], np.zeros(len(batch), _entry(codec))
        for name in ("key", "status", "message", "rows"):
            entries[name] = headers[name]
        entries["file"], entries["offset"] = number, batch["offset"]
        entries["length"] = headers["length"] + codec.header_bytes
        entries["finished"] = headers["started"] + headers["seconds"]
        yield entries


def releases_in(path: Path, codec: Codec) -> set[str]:
    """The releases that solved the tasks of one journal."""
    start = codec.header.fields["release"][1]  # type: ignore[index]
    found = {header[start : start + RELEASE.itemsize] for _, header in journal.scan(path, codec, verify=False)}
    return {release.rstrip(b"\0").decode() for release in found}


@dataclass(frozen=True, eq=False)
class Index:
    """One entry for each row of a study, and the journals that the entries' `file` counts."""

    files: Sequence[Path]
    entries: Column

    def part(self, start: int, stop: int) -> "Index":
        return Index(self.files, self.entries[start:stop])

    def compacted(self) -> "Index":
        """With only the journals that it needs, to be sent to another rank."""
        entries = self.entries.copy()
        used, entries["file"] = np.unique(entries["file"], return_inverse=True)
        return Index([self.files[number] for number in used.tolist()], entries)

    def read(self, codec: Codec) -> list[bytes]:
        """Each row's record, or nothing for a pending one. Each journal is opened once.

        Raises OSError if one has changed since it was scanned.
        """
        found = [b""] * len(self.entries)
        rows = np.flatnonzero(self.entries["status"] != PENDING)
        rows = rows[np.lexsort((self.entries["offset"][rows], self.entries["file"][rows]))]
        places = zip(
            *(self.entries[name][rows].tolist() for name in ("file", "offset", "length")), rows.tolist(), strict=True
        )
        for file, own in itertools.groupby(places, operator.itemgetter(0)):
            with self.files[file].open("rb", buffering=0) as handle:
                for _, offset, length, row in own:
                    found[row] = _read(handle.fileno(), offset, length)
                    if not codec.is_sound(found[row]):
                        raise OSError(0, f"damaged record in {self.files[file].name}")
        return found

    def records(self, codec: Codec) -> Iterator[Record]:
        for start, stop in blocks(self.entries["length"], 1):
            part = self.part(start, stop)
            for key, data in zip(part.entries["key"].tolist(), part.read(codec), strict=True):
                yield codec.decode(data) if data else Record(key, Outcome(PENDING))


def _read(descriptor: int, offset: int, length: int) -> bytes:
    data = os.pread(descriptor, length, offset)
    while len(data) < length and (more := os.pread(descriptor, length - len(data), offset + len(data))):
        data += more
    return data


class IndexBuilder:
    """Keeps the best record of each row: a done one over a failed one, then the later one."""

    def __init__(self, keys: Column, files: Sequence[Path], codec: Codec) -> None:
        self._files, self._codec = files, codec
        self._order = np.argsort(keys, kind="stable")
        self._sorted = keys[self._order]
        self._entries = np.zeros(len(keys), _entry(codec))
        self._entries["key"] = keys

    def add(self, batch: Column) -> None:
        batch = batch[np.lexsort((batch["finished"], batch["status"] == DONE))]
        place = np.minimum(self._sorted.searchsorted(batch["key"]), len(self._sorted) - 1)
        ours = self._sorted[place] == batch["key"]
        batch, rows = batch[ours], self._order[place[ours]]
        held = self._entries[rows]
        was_done, is_done = held["status"] == DONE, batch["status"] == DONE
        better = (is_done > was_done) | ((is_done == was_done) & (batch["finished"] >= held["finished"]))
        self._entries[rows[better]] = batch[better]

    def add_all(self, verify: bool = True) -> "IndexBuilder":
        for number, path in enumerate(self._files):
            for batch in scan_journal(path, number, self._codec, verify):
                self.add(batch)
        return self

    def build(self) -> Index:
        """Rows with equal keys are one task, and share the first one's entry."""
        twins = self.twins()
        self._entries[twins] = self._entries[self._order[self._sorted.searchsorted(self._entries["key"][twins])]]
        return Index(self._files, self._entries)

    def twins(self) -> Column:
        """The rows that repeat an earlier row's key."""
        return self._order[1:][self._sorted[1:] == self._sorted[:-1]]
