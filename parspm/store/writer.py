"""Write the result file. One process does it all, or lays it out for any number to fill in their own rows.

Datasets that are filled in parallel are contiguous and allocated beforehand, since independent writes
to those are what HDF5's `mpio` driver allows. Nothing is collective but opening and closing.

Text is of variable length, the only kind of string that netCDF has. `mpio` cannot write that, so one process does.
"""

import contextlib
import errno
import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from parspm.arrays import Integers
from parspm.job.axes import Column
from parspm.store import hdf5
from parspm.store.catalogue import FORMAT, FORMAT_VERSION, Catalogue
from parspm.store.columns import assemble_columns, blocks, per_task_columns
from parspm.store.index import Index
from parspm.store.orders import compared_columns
from parspm.store.records import RELEASE

#: The columns that say who solved each task, when, and in how long.
LEDGER = {"worker": "i4", "started": "f8", "seconds": "f8", "release": RELEASE.str}
# What HDF5 adds to a string of variable length: its reference, its header in the heap, and padding.
_BYTES_BESIDE_TEXT = 40
_MESSAGES_AT_ONCE = 4096  # bounds the memory that long messages take
_ROW_COST_IN_BYTES = 1000  # handling a row at all takes about as long as writing so much
_SPARE_BYTES_PER_ROW, _SPARE_BYTES = 100, 1 << 17  # room for inputs and HDF5's metadata, which no journal holds


@dataclass(frozen=True)
class Slab:
    """Holds the rows from `start` that one writer fills: their `index` in the journals, and each table's offset."""

    start: int
    index: Index
    offsets: Integers


class Piece(NamedTuple):
    """Holds part of a dataset, from row `start`."""

    path: str
    start: int
    values: Column


def has_mpio() -> bool:
    return bool(h5py.get_config().mpi)


def split_into_slabs(index: Index, levels: int, writers: int) -> list[Slab]:
    """Split the rows among the writers, in whole ladders and with about equal work."""
    ends = np.cumsum(index.entries["length"] + _ROW_COST_IN_BYTES)[levels - 1 :: levels]
    cuts = levels * ends.searchsorted(np.arange(writers + 1) * ends[-1] // writers, "right")
    slabs, offsets = [], np.zeros(index.entries["rows"].shape[1], np.int64)
    for start, stop in zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True):
        slabs.append(Slab(start, index.part(start, stop).compacted(), offsets))
        offsets = offsets + index.entries["rows"][start:stop].sum(axis=0, dtype=np.int64)
    return slabs


def write_alone(path: Path, catalogue: Catalogue, index: Index, between_blocks: Callable[[], None]) -> None:
    """Write the whole file in one process, which need open it only once."""
    with _new_file(path, catalogue, index) as file:
        datasets = _create_layout(file, catalogue, index, "serial")
        slab = Slab(0, index, np.zeros(len(catalogue.layout.tables), np.int64))
        for piece in _pieces_of(slab, catalogue, between_blocks):
            hdf5.put(datasets[piece.path], piece.start, piece.values)


def lay_out(path: Path, catalogue: Catalogue, index: Index) -> None:
    """Create the file for several writers, with everything but their slabs' content."""
    with _new_file(path, catalogue, index) as file:
        _create_layout(file, catalogue, index, "mpio")


@contextlib.contextmanager
def _new_file(path: Path, catalogue: Catalogue, index: Index) -> Iterator[h5py.File]:
    """Create the file through a Python file object, so that a full disk is an ordinary OSError."""
    content = int(index.entries["length"].sum()) + sum(map(len, catalogue.about.values()))
    _check_space(path, content + (_SPARE_BYTES_PER_ROW + text_overhead(catalogue)) * len(catalogue) + _SPARE_BYTES)
    with path.open("w+b") as handle, h5py.File(handle, "w", track_order=True) as file:
        yield file


def _create_layout(file: h5py.File, catalogue: Catalogue, index: Index, writer: str) -> dict[str, h5py.Dataset]:
    """Create all groups and datasets, and return those that are left to fill, by path."""
    layout, count = catalogue.layout, len(catalogue)
    head: dict[str, str | int] = {"format": FORMAT, "format_version": FORMAT_VERSION, "writer": writer}
    file.attrs.update({**head, "layout": json.dumps(layout.as_dict()), **catalogue.about})
    task = hdf5.create_scale(file, "task", np.arange(count))
    datasets = {name: hdf5.allocate(file, name, dtype, task) for name, dtype in _column_types(catalogue).items()}
    _write_messages(datasets.pop("message"), catalogue, index)
    ledger = hdf5.create_group(file, "ledger")
    datasets |= {f"ledger/{name}": hdf5.allocate(ledger, name, dtype, task) for name, dtype in LEDGER.items()}
    keys = np.ascontiguousarray(index.entries["key"]).view(np.uint8).reshape(count, -1)
    byte = hdf5.create_dimension(ledger, "byte", keys.shape[1])
    hdf5.put(hdf5.allocate(ledger, "key", keys.dtype, task, byte), 0, keys)
    _write_axes(hdf5.create_group(file, "axes"), catalogue)
    totals = index.entries["rows"].sum(axis=0, dtype=np.int64)
    for table, total in zip(layout.tables, totals.tolist(), strict=True):
        group = hdf5.create_group(file, table.group)
        bound = hdf5.create_dimension(group, "bound", count * table.parts + 1)
        datasets[f"{table.group}/offsets"] = hdf5.allocate(group, "offsets", np.int64, bound)
        entry = hdf5.create_dimension(group, "entry", total)
        for column in table.columns:
            datasets[f"{table.group}/{column}"] = hdf5.allocate(group, column, np.float64, entry)
        if table.group == "snapshots":
            hdf5.create_scale(group, "time", np.array(layout.times, float))
    return datasets


def _column_types(catalogue: Catalogue) -> dict[str, np.dtype]:
    return {name: column.dtype for name, column in assemble_columns(catalogue, 0, []).items()}


def text_overhead(catalogue: Catalogue) -> int:
    """Return the bytes that a row's texts take in the file, and not in a journal."""
    return _BYTES_BESIDE_TEXT * sum(map(hdf5.is_text, [*_column_types(catalogue).values(), *LEDGER.values()]))


def _check_space(path: Path, needed: int) -> None:
    """Raise now if the disk or a limit has no room for the file, since HDF5 copes badly with a failed write."""
    if shutil.disk_usage(path.parent).free < needed:
        raise OSError(errno.ENOSPC, f"{os.strerror(errno.ENOSPC)} for {needed / 2**20:,.1f} MB of results")
    with path.open("wb") as handle:
        handle.truncate(needed)


def _write_messages(dataset: h5py.Dataset, catalogue: Catalogue, index: Index) -> None:
    """Copy the messages from the journals in batches, since they may be too long to hold all at once."""
    for start in range(0, len(catalogue), _MESSAGES_AT_ONCE):
        entries = index.entries[start : start + _MESSAGES_AT_ONCE]
        texts = np.full(len(entries), "", object)
        if entries["message"].any():
            records = Index(index.files, entries[entries["message"]]).records(catalogue.codec)
            texts[entries["message"]] = [record.outcome.message.replace("\0", "") for record in records]
        hdf5.put(dataset, start, texts)


def _write_axes(parent: h5py.Group, catalogue: Catalogue) -> None:
    parent.attrs["order"] = json.dumps([(axis.name, list(axis.columns)) for axis in catalogue.axes])
    for axis in catalogue.axes:
        group = hdf5.create_group(parent, axis.name)
        scale = hdf5.create_dimension(group, "entry", len(axis))
        for name, values in axis.columns.items():
            hdf5.put(hdf5.allocate(group, name, values.dtype, scale), 0, values)


def open_for_slabs(path: Path, communicator: Any) -> h5py.File:
    """Open the file on all ranks together. It is the run's own, so HDF5 need not lock it."""
    return h5py.File(path, "r+", driver="mpio", comm=communicator, locking=False)


def write_slab(file: h5py.File, catalogue: Catalogue, slab: Slab, between_blocks: Callable[[], None]) -> list[Piece]:
    """Write the slab's numbers, and return its texts, which are left for `write_texts`."""
    texts = []
    for piece in _pieces_of(slab, catalogue, between_blocks):
        if hdf5.is_text(piece.values.dtype):
            texts.append(piece)
        else:
            hdf5.put(file[piece.path], piece.start, piece.values)
    return texts


def _pieces_of(slab: Slab, catalogue: Catalogue, between_blocks: Callable[[], None]) -> Iterator[Piece]:
    """Yield all of a slab's content but its messages, a block of rows at a time."""
    layout, codec, offsets = catalogue.layout, catalogue.codec, slab.offsets.copy()
    for first, last in blocks(slab.index.entries["length"], catalogue.levels):
        between_blocks()
        start, records = slab.start + first, slab.index.part(first, last).read(codec)
        block = codec.decode_block(records)
        columns = per_task_columns(catalogue, start, block.headers["status"], block.scalars)
        if layout.compared:
            columns |= compared_columns(catalogue, [codec.decode(data).outcome for data in records])
        for name, values in columns.items():
            yield Piece(name, start, values)
        for name in LEDGER:
            yield Piece(f"ledger/{name}", start, block.headers[name])
        for k, table in enumerate(layout.tables):
            rows, ends = block.tables[table.name], offsets[k] + block.sizes[table.name].cumsum()
            if start:
                yield Piece(f"{table.group}/offsets", 1 + start * table.parts, ends)
            else:
                yield Piece(f"{table.group}/offsets", 0, np.concatenate([[0], ends]))
            if len(rows):
                for column, values in zip(table.columns, rows.T, strict=True):
                    yield Piece(f"{table.group}/{column}", offsets[k], values)
            offsets[k] += len(rows)


def write_texts(path: Path, pieces: Iterable[Piece]) -> None:
    """Write the slabs' texts from one process, once all ranks have closed the file."""
    with path.open("r+b") as handle, h5py.File(handle, "r+") as file:
        for piece in pieces:
            hdf5.put(file[piece.path], piece.start, piece.values)


def close(file: h5py.File) -> None:
    """Close the file, on all ranks together if it was opened with a communicator."""
    try:
        file.close()
    except RuntimeError as error:  # how h5py reports a failed flush
        raise OSError(errno.EIO, str(error)) from None
