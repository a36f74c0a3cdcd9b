"""Find where each finished task's record lies in the journals. The package defines these terms."""

import itertools
import operator
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parspm.job.axes import Column
from parspm.job.outcome import DONE, PENDING, Outcome
from parspm.store import journal
from parspm.store.columns import blocks
from parspm.store.records import RELEASE, Codec, TaskRecord

_ENTRIES_IN_A_BATCH = 1 << 15  # bounds the memory of a scan, and the size of a message between ranks


def _entry_dtype(codec: Codec) -> np.dtype:
    """Return the type of an index entry. `message` says whether the record has one; a pending task has status 0."""
    fields = {"key": "S16", "status": "u1", "message": "?", "file": "i4", "offset": "i8", "length": "i8"}
    return np.dtype([*fields.items(), ("finished", "f8"), ("rows", "u4", (len(codec.layout.tables),))])


def scan_journal(path: Path, number: int, codec: Codec, verify: bool = True) -> Iterator[Column]:
    """Yield the index entries of one journal, in batches. `number` is its position in the list of journals."""
    found = (struct.pack("<q", offset) + header for offset, header in journal.scan(path, codec, verify))
    while data := b"".join(itertools.islice(found, _ENTRIES_IN_A_BATCH)):
        batch = np.frombuffer(data, np.dtype([("offset", "<i8"), ("header", codec.header), ("check", "<u4")]))
        headers, entries = batch["header"], np.zeros(len(batch), _entry_dtype(codec))
        for name in ("key", "status", "message", "rows"):
            entries[name] = headers[name]
        entries["file"], entries["offset"] = number, batch["offset"]
        entries["length"] = headers["length"] + codec.header_bytes
        entries["finished"] = headers["started"] + headers["seconds"]
        yield entries


def releases_in(path: Path, codec: Codec) -> set[str]:
    """Return the releases that solved the tasks of one journal."""
    start = codec.header.fields["release"][1]  # type: ignore[index]
    found = {header[start : start + RELEASE.itemsize] for _, header in journal.scan(path, codec, verify=False)}
    return {release.rstrip(b"\0").decode() for release in found}


@dataclass(frozen=True, eq=False)
class Index:
    """Holds one entry for each row of a job. An entry's `file` is a position in the list of journals, `files`."""

    files: Sequence[Path]
    entries: Column

    def part(self, start: int, stop: int) -> "Index":
        return Index(self.files, self.entries[start:stop])

    def compacted(self) -> "Index":
        """Return a copy that lists only the journals that it needs, to be sent to another rank."""
        entries = self.entries.copy()
        used, entries["file"] = np.unique(entries["file"], return_inverse=True)
        return Index([self.files[number] for number in used.tolist()], entries)

    def read(self, codec: Codec) -> list[bytes]:
        """Return each row's encoded record, which is empty for a pending task.

        Raises OSError if a journal has changed since it was scanned.
        """
        found = [b""] * len(self.entries)
        rows = np.flatnonzero(self.entries["status"] != PENDING)
        rows = rows[np.lexsort((self.entries["offset"][rows], self.entries["file"][rows]))]
        places = zip(
            *(self.entries[name][rows].tolist() for name in ("file", "offset", "length")), rows.tolist(), strict=True
        )
        for file, own in itertools.groupby(places, operator.itemgetter(0)):
            with self.files[file].open("rb") as handle:
                for _, offset, length, row in own:
                    handle.seek(offset)
                    found[row] = handle.read(length)
                    if not codec.is_intact(found[row]):
                        raise OSError(0, f"damaged record in {self.files[file].name}")
        return found

    def records(self, codec: Codec) -> Iterator[TaskRecord]:
        for start, stop in blocks(self.entries["length"], 1):
            part = self.part(start, stop)
            for key, data in zip(part.entries["key"].tolist(), part.read(codec), strict=True):
                yield codec.decode(data) if data else TaskRecord(key, Outcome(PENDING))


class IndexBuilder:
    """Keeps the best record of each row: a successful one over a failed one, and otherwise the later one."""

    def __init__(self, keys: Column, files: Sequence[Path], codec: Codec) -> None:
        self._files, self._codec = files, codec
        self._order = np.argsort(keys, kind="stable")
        self._sorted = keys[self._order]
        self._entries = np.zeros(len(keys), _entry_dtype(codec))
        self._entries["key"] = keys

    def add(self, batch: Column) -> None:
        """Enter each of these entries in the row that has its key, unless that row has a better one."""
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
        """Return the index. Rows with equal keys are one task, and share the first one's entry."""
        duplicate_rows = self.duplicate_rows()
        self._entries[duplicate_rows] = self._entries[
            self._order[self._sorted.searchsorted(self._entries["key"][duplicate_rows])]
        ]
        return Index(self._files, self._entries)

    def duplicate_rows(self) -> Column:
        """Return the rows that repeat an earlier row's key."""
        return self._order[1:][self._sorted[1:] == self._sorted[:-1]]
