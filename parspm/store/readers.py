"""Read results from a finished file or from an unfinished run's journals alike. The package defines the terms."""

import contextlib
import functools
import itertools
import json
import os
import weakref
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parspm.errors import InputError
from parspm.job.axes import Axis, Column
from parspm.job.layout import Table
from parspm.job.outcome import STATUSES, Outcome
from parspm.store.catalogue import FORMAT, FORMAT_VERSION, Catalogue
from parspm.store.columns import assemble_columns, blocks, values_from
from parspm.store.folder import RunFolder
from parspm.store.index import Index
from parspm.store.records import TaskRecord
from parspm.store.version1 import RELEASE_OF_VERSION_1
from parspm.store.writer import LEDGER


class FileSource:
    """Reads a finished file. It holds the file open, so that it stays readable when a later run replaces it."""

    def __init__(self, path: Path) -> None:
        try:
            handle = path.open("rb")
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        weakref.finalize(self, handle.close)
        self._path, self._bytes = path, os.fstat(handle.fileno()).st_size
        try:
            self._file = file = h5py.File(handle, "r")  # takes no lock, unlike opening by name
            weakref.finalize(self, file.close)
            about = dict(file.attrs)
            if about.pop("format") != FORMAT:
                raise KeyError("format")
            if (version := about.pop("format_version")) > FORMAT_VERSION:
                raise InputError(f"{path} has format version {version}, which needs a newer parspm")
            order = json.loads(file["axes"].attrs["order"])
            axes = [Axis(name, {c: _decoded(file["axes"][name][c][:]) for c in columns}) for name, columns in order]
            self.writer: str = about.pop("writer")
            self.catalogue = Catalogue.stored(axes, json.loads(about.pop("layout")), about, int(version))
        except (OSError, KeyError):
            raise self._unreadable() from None

    def _unreadable(self) -> InputError:
        return InputError(f"{self._path} is not a parspm result file, or it is damaged")

    def _blocks(self, start: int, stop: int) -> Iterator[tuple[int, int]]:
        """Split a range of rows into ranges that are small enough to hold in memory."""
        for first, last in blocks(np.full(stop - start, self._bytes // len(self.catalogue)), 1):
            yield start + first, start + last

    def keys(self, start: int = 0, stop: int | None = None) -> Column:
        stored = self._file["ledger/key"][start:stop]
        return stored.view(f"S{stored.shape[1]}").ravel()

    def _read_in_blocks(self, read: Callable[[int, int], Any], dtype: type) -> Column:
        """Return one small value for each row, from a column of texts that may not fit in memory."""
        try:
            return np.concatenate([np.array(read(*block), dtype) for block in self._blocks(0, len(self.catalogue))])
        except (OSError, KeyError):
            raise self._unreadable() from None

    @functools.cached_property
    def statuses(self) -> Column:
        codes = {status.encode(): code for code, status in enumerate(STATUSES)}
        return self._read_in_blocks(lambda i, j: [codes[text] for text in self._file["status"][i:j].tolist()], np.uint8)

    def columns(self, start: int, stop: int, names: Sequence[str]) -> dict[str, Column]:
        return {name: self._column(name, start, stop) for name in names}

    def _column(self, name: str, start: int, stop: int) -> Column:
        if name == "status":
            return np.array(STATUSES)[self.statuses[start:stop]]
        if name == "message":
            return np.array([text.decode() for text in self._encoded_messages(start, stop).tolist()], object)
        return _decoded(self._file[name][start:stop])

    @functools.cached_property
    def rows_with_messages(self) -> Column:
        return np.flatnonzero(self._read_in_blocks(lambda i, j: self._encoded_messages(i, j) != b"", bool))

    def releases(self) -> set[str]:
        """Return the releases that solved the tasks."""
        distinct = self._read_in_blocks(lambda i, j: list(set(self._ledger("release", i, j))), object)
        return set(distinct.tolist())

    def _ledger(self, name: str, first: int, last: int) -> list[Any]:
        if name == "release" and self.catalogue.version == 1:
            return [RELEASE_OF_VERSION_1] * (last - first)
        return _decoded(self._file["ledger"][name][first:last]).tolist()

    def _encoded_messages(self, start: int, stop: int) -> Column:
        dataset = self._file["message"]
        if not dataset.chunks:
            return dataset[start:stop]
        # Version 1 left out chunks without a message. To read those, HDF5 would try to write their fill value.
        texts, size = np.full(stop - start, b"", object), dataset.chunks[0]
        for first in range(start // size * size, stop, size) if dataset.id.get_num_chunks() else ():
            if dataset.id.get_chunk_info_by_coord((first,)).size:
                low, high = max(first, start), min(first + size, stop)
                texts[low - start : high - start] = dataset[low:high]
        return texts

    def records(self, start: int, stop: int, groups: Sequence[str] | None = None) -> Iterator[TaskRecord]:
        """Yield these rows' records, with the tables named in `groups`; by default all."""
        layout = self.catalogue.layout
        wanted = [table for table in layout.tables if groups is None or table.name in groups]
        for first, last in self._blocks(start, stop):
            columns = self.columns(first, last, ["message", *layout.scalars])
            values, keys = values_from(layout, columns), self.keys(first, last).tolist()
            ledger = [self._ledger(name, first, last) for name in LEDGER]
            tables = [(table, self._parts(table, first, last)) for table in wanted]
            for k, status in enumerate(self.statuses[first:last].tolist()):
                own = {table.name: parts[k * table.parts : (k + 1) * table.parts] for table, parts in tables}
                outcome = Outcome(status, columns["message"][k], values[k], own)
                yield TaskRecord(keys[k], outcome, *(column[k] for column in ledger))

    def _parts(self, table: Table, first: int, last: int) -> list[Column]:
        group = self._file[table.group]
        offsets = group["offsets"][first * table.parts : last * table.parts + 1]
        data = np.column_stack([group[column][offsets[0] : offsets[-1]] for column in table.columns])
        return [data[low:high] for low, high in itertools.pairwise((offsets - offsets[0]).tolist())]


class JournalSource:
    """Reads the tasks that were in the journals when the index was built. The others are pending."""

    writer = "unfinished"

    def __init__(self, output: Path, catalogue: Catalogue, index: Index) -> None:
        self.catalogue, self._output, self._index = catalogue, output, index
        self.statuses, self.rows_with_messages = index.entries["status"], np.flatnonzero(index.entries["message"])

    def columns(self, start: int, stop: int, names: Sequence[str]) -> dict[str, Column]:
        levels = self.catalogue.levels
        low, high = start // levels * levels, -(-stop // levels) * levels
        parts = [assemble_columns(self.catalogue, 0, [])]
        for first, last in blocks(self._index.entries["length"][low:high], levels):
            outcomes = [record.outcome for record in self.records(low + first, low + last)]
            parts.append(assemble_columns(self.catalogue, low + first, outcomes))
        return {name: np.concatenate([part[name] for part in parts])[start - low : stop - low] for name in names}

    def records(self, start: int, stop: int, groups: Sequence[str] | None = None) -> Iterator[TaskRecord]:
        try:
            for record in self._index.part(start, stop).records(self.catalogue.codec):
                yield record
                start += 1
        except FileNotFoundError:  # the run has finished meanwhile
            finished = FileSource(self._output)
            if not np.array_equal(finished.keys(start, stop), self._index.entries["key"][start:stop]):
                raise InputError(f"{self._output} has changed since it was loaded. Load it again.") from None
            yield from finished.records(start, stop, groups)


#: Both sources have `columns`, `records`, `rows_with_messages` and `statuses` (each row's index into STATUSES).
ResultSource = FileSource | JournalSource


def open_source(output: Path) -> ResultSource:
    """Open the unfinished run on this output if there is one, or else the file."""
    folder = RunFolder(output) if output.name else None
    with contextlib.suppress(FileNotFoundError):  # the run has finished meanwhile
        if folder and (run := folder.read()):
            source = JournalSource(folder.output, run.catalogue, folder.index(run))
            if folder.has_unfinished_run:
                return source
    return FileSource(output)


def _decoded(values: Column) -> Column:
    """Convert short texts, stored with a fixed or a variable length, to strings. Numbers stay as they are."""
    return np.array([text.decode() for text in values.tolist()], str) if values.dtype.kind in "OS" else values
