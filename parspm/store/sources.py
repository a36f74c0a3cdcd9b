"""The two places that results are read from: a finished file, or the journals of an unfinished run."""

import itertools
import json
import os
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

import h5py
import numpy as np

from parspm.errors import InputError
from parspm.store.catalogue import FORMAT, FORMAT_VERSION, Catalogue
from parspm.store.columns import assemble, blocks, scalars_from
from parspm.store.folder import RunFolder, Unfinished
from parspm.store.index import IndexBuilder
from parspm.store.journal import Record
from parspm.store.writer import GROUP_PATHS, LEDGER
from parspm.study.axes import Axis, Column
from parspm.study.outcome import GROUPS, STATUSES, Layout, Outcome


class Source(Protocol):
    catalogue: Catalogue
    writer: str

    def statuses(self) -> Column:
        """Each row's index into STATUSES."""

    def columns(self, start: int, stop: int, names: Sequence[str]) -> dict[str, Column]: ...

    def records(self, start: int, stop: int, groups: Sequence[str] = GROUPS) -> Iterator[Record]:
        """With the tables of at least these groups."""


class FileSource:
    """Holds the file open, so it stays readable when a later run replaces it."""

    def __init__(self, path: Path) -> None:
        try:
            handle = path.open("rb")
        except OSError as error:
            raise InputError(f"cannot read {path}: {error.strerror}") from None
        weakref.finalize(self, handle.close)
        self._bytes = os.fstat(handle.fileno()).st_size
        try:
            self._file = file = h5py.File(handle, "r")  # takes no lock, unlike opening by name
            weakref.finalize(self, file.close)
            about = dict(file.attrs)
            if about.pop("format") != FORMAT:
                raise KeyError("format")
            if (version := about.pop("format_version")) > FORMAT_VERSION:
                raise InputError(f"{path} has format version {version}, which needs a newer parspm")
            order = json.loads(file["axes"].attrs["order"])
            axes = [Axis(name, {c: as_text(file["axes"][name][c][:]) for c in columns}) for name, columns in order]
            self.writer: str = about.pop("writer")
            self.catalogue = Catalogue(axes, Layout(**json.loads(about.pop("layout"))), about)
        except (OSError, KeyError):
            raise InputError(f"{path} is not a parspm result file, or it is damaged") from None

    def keys(self, start: int = 0, stop: int | None = None) -> Column:
        stored = self._file["ledger/key"][start:stop]
        return stored.view(f"S{stored.shape[1]}").ravel()

    def statuses(self) -> Column:
        stored = self._file["status"][:]
        return np.select([stored == status.encode() for status in STATUSES], range(len(STATUSES)))

    def columns(self, start: int, stop: int, names: Sequence[str]) -> dict[str, Column]:
        return {
            name: self._messages(start, stop) if name == "message" else self._file[name][start:stop] for name in names
        }

    def _messages(self, start: int, stop: int) -> Column:
        """Only chunks that were written are read. HDF5 would try to write the fill value of the others."""
        dataset, texts = self._file["message"], np.full(stop - start, "", object)
        size = dataset.chunks[0]
        for first in range(start // size * size, stop, size) if dataset.id.get_num_chunks() else ():
            if dataset.id.get_chunk_info_by_coord((first,)).size:
                low, high = max(first, start), min(first + size, stop)
                texts[low - start : high - start] = dataset.asstr()[low:high]
        return texts

    def records(self, start: int, stop: int, groups: Sequence[str] = GROUPS) -> Iterator[Record]:
        layout = self.catalogue.layout
        for first, last in blocks(np.full(stop - start, self._bytes // len(self.catalogue)), 1):
            first, last = start + first, start + last
            columns = self.columns(first, last, ["status", "message", *layout.scalars])
            scalars, keys = scalars_from(layout, columns), self.keys(first, last).tolist()
            ledger = [self._file["ledger"][name][first:last].tolist() for name in LEDGER]
            tables = {group: self._tables(group, first, last) for group in groups}
            for k, status in enumerate(columns["status"].tolist()):
                own = {
                    group: parts[k * layout.parts(group) : (k + 1) * layout.parts(group)]
                    for group, parts in tables.items()
                }
                outcome = Outcome(STATUSES.index(status.decode()), columns["message"][k], scalars[k], own)
                yield Record(keys[k], outcome, *(column[k] for column in ledger))

    def _tables(self, name: str, first: int, last: int) -> list[Column]:
        layout, group = self.catalogue.layout, self._file[GROUP_PATHS[name]]
        offsets = group["offsets"][first * layout.parts(name) : last * layout.parts(name) + 1]
        data = np.column_stack([group[column][offsets[0] : offsets[-1]] for column in layout.columns(name)])
        return [data[low:high] for low, high in itertools.pairwise((offsets - offsets[0]).tolist())]


class JournalSource:
    """The tasks that were finished when this was made; the others are pending."""

    writer = "unfinished"

    def __init__(self, folder: RunFolder, run: Unfinished) -> None:
        self.catalogue, self._output = run.catalogue, folder.output
        self._index = IndexBuilder(run.keys, folder.journals()).add_all().build()

    def statuses(self) -> Column:
        return self._index.entries["status"]

    def columns(self, start: int, stop: int, names: Sequence[str]) -> dict[str, Column]:
        levels = self.catalogue.levels
        low, high = start // levels * levels, -(-stop // levels) * levels
        parts = [assemble(self.catalogue, 0, [])]
        for first, last in blocks(self._index.entries["length"][low:high], levels):
            outcomes = [record.outcome for record in self.records(low + first, low + last)]
            parts.append(assemble(self.catalogue, low + first, outcomes))
        return {name: np.concatenate([part[name] for part in parts])[start - low : stop - low] for name in names}

    def records(self, start: int, stop: int, groups: Sequence[str] = GROUPS) -> Iterator[Record]:
        try:
            for record in self._index.part(start, stop).records(self.catalogue.layout):
                yield record
                start += 1
        except FileNotFoundError:  # the run has finished meanwhile
            finished = FileSource(self._output)
            if not np.array_equal(finished.keys(start, stop), self._index.entries["key"][start:stop]):
                raise InputError(f"{self._output} has changed since it was loaded. Load it again.") from None
            yield from finished.records(start, stop, groups)


def open_source(output: Path) -> Source:
    """The unfinished run on this output if there is one, else the file."""
    folder = RunFolder(output) if output.name else None
    try:
        if folder and (run := folder.read()):
            source = JournalSource(folder, run)
            if folder.is_active:
                return source
    except FileNotFoundError:  # the run has finished meanwhile
        pass
    return FileSource(output)


def as_text(values: Column) -> Column:
    return values.astype(str) if values.dtype.kind == "S" else values
