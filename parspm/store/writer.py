"""Write the result file: one process lays it out, then any number fill in their own rows.

Datasets that are filled in parallel are contiguous and allocated beforehand, since independent writes
to those are what HDF5's `mpio` driver allows. Nothing is collective but opening and closing.

Text is of variable length, the only kind of string that netCDF has. `mpio` cannot write that, so one process does.
"""

import errno
import functools
import json
import os
import shutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from parspm.arrays import Integers
from parspm.job.axes import Column
from parspm.store.catalogue import FORMAT, FORMAT_VERSION, Catalogue
from parspm.store.columns import Compare, assemble, blocks, empty_columns
from parspm.store.index import Index
from parspm.store.records import RELEASE

LEDGER = {"worker": "i4", "started": "f8", "seconds": "f8", "release": RELEASE.str}
# What HDF5 adds to a string of variable length: its reference, its header in the heap, and padding.
_BYTES_BESIDE_TEXT = 40
_MESSAGES_AT_ONCE = 4096
# MPI counts in 32 bits, and not every library copes with a write of over 2 GB. These values take 128 MB.
_MOST_IN_A_WRITE = 1 << 24
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."


@dataclass(frozen=True)
class Slab:
    """The rows from `start` that one writer fills, and where their entries begin in each group."""

    start: int
    index: Index
    offsets: Integers


@dataclass(frozen=True)
class Texts:
    """Part of a column of short texts, from row `start`."""

    path: str
    start: int
    values: Column


def has_mpio() -> bool:
    return bool(h5py.get_config().mpi)


def split_into_slabs(index: Index, levels: int, writers: int) -> list[Slab]:
    """Whole ladders, of about equal size in bytes."""
    ends = np.cumsum(index.entries["length"] + 1000)[levels - 1 :: levels]
    cuts = levels * ends.searchsorted(np.arange(writers + 1) * ends[-1] // writers, "right")
    slabs, offsets = [], np.zeros(index.entries["rows"].shape[1], np.int64)
    for start, stop in zip(cuts[:-1].tolist(), cuts[1:].tolist(), strict=True):
        slabs.append(Slab(start, index.part(start, stop), offsets))
        offsets = offsets + index.entries["rows"][start:stop].sum(axis=0, dtype=np.int64)
    return slabs


def lay_out(path: Path, catalogue: Catalogue, index: Index, writer: str) -> None:
    """Create the file with everything but the slabs' content."""
    layout, count = catalogue.layout, len(catalogue)
    about = sum(map(len, catalogue.about.values()))
    _check_space(
        path, int(index.entries["length"].sum()) + (100 + text_overhead(catalogue)) * count + about + (1 << 17)
    )
    # Through a Python file, so that a full disk is an ordinary OSError.
    with path.open("w+b") as handle, h5py.File(handle, "w", track_order=True) as file:
        head = {"format": FORMAT, "format_version": FORMAT_VERSION, "writer": writer}
        file.attrs.update(head | {"layout": json.dumps(layout.as_dict())} | dict(catalogue.about))
        task = _scale(file, "task", np.arange(count))
        for name, empty in empty_columns(catalogue).items():
            dataset = _allocate(file, name, empty.dtype, task)
            if name == "message":
                _write_messages(dataset, catalogue, index)
        ledger = file.create_group("ledger", track_order=True)
        for name, dtype in LEDGER.items():
            _allocate(ledger, name, dtype, task)
        key = ledger.create_dataset(
            "key", data=np.ascontiguousarray(index.entries["key"]).view(np.uint8).reshape(count, -1)
        )
        h5py.h5ds.attach_scale(key.id, task, 0)
        h5py.h5ds.attach_scale(key.id, _dimension(ledger, "byte", key.shape[1]), 1)
        _write_axes(file.create_group("axes", track_order=True), catalogue)
        totals = index.entries["rows"].sum(axis=0, dtype=np.int64)
        for table, total in zip(layout.tables, totals, strict=True):
            group = file.create_group(table.group, track_order=True)
            offsets = _allocate(group, "offsets", np.int64, _dimension(group, "bound", count * table.parts + 1))
            _put(offsets, 0, np.zeros(1, np.int64))
            entry = _dimension(group, "entry", int(total))
            for column in table.columns:
                _allocate(group, column, np.float64, entry)
        if "snapshots" in file:
            _scale(file["snapshots"], "time", np.array(layout.times, float))


def text_overhead(catalogue: Catalogue) -> int:
    """The bytes that a row's texts take in the file, and not in a journal."""
    kinds = [*(column.dtype for column in empty_columns(catalogue).values()), *LEDGER.values()]
    return _BYTES_BESIDE_TEXT * sum(map(_is_text, kinds))


def _is_text(dtype: Any) -> bool:
    return np.dtype(dtype).kind in "SUO"


def _check_space(path: Path, needed: int) -> None:
    """HDF5 copes badly with a write that fails, so find out first."""
    if shutil.disk_usage(path.parent).free < needed:
        raise OSError(errno.ENOSPC, f"{os.strerror(errno.ENOSPC)} for {needed / 2**20:,.1f} MB of results")
    with path.open("wb") as handle:
        handle.truncate(needed)


def _scale(group: Any, name: str, values: Any) -> Any:
    scale = _create(group, name, values.dtype, len(values), _properties(allocated=True))
    scale.write(h5py.h5s.ALL, h5py.h5s.ALL, values)
    h5py.h5ds.set_scale(scale, name.encode())
    return scale


def _dimension(group: Any, name: str, length: int) -> Any:
    """A dimension without values, marked as netCDF and so xarray expect."""
    scale = _create(group, name, np.float32, length, _properties(allocated=False))
    h5py.h5ds.set_scale(scale, f"{_BARE_DIMENSION}{length:10d}".encode())
    return scale


def _allocate(group: Any, name: str, dtype: Any, scale: Any) -> Any:
    if _is_text(dtype):
        dataset = _create(group, name, h5py.string_dtype(), scale.shape[0], _properties(allocated=False))
    else:
        dataset = _create(group, name, dtype, scale.shape[0], _properties(allocated=True))
    h5py.h5ds.attach_scale(dataset, scale, 0)
    return dataset


# Datasets are made and written through h5py's low-level interface: for a small job, the high-level one
# takes longer than the solving.
def _create(group: Any, name: str, dtype: Any, length: int, properties: Any) -> Any:
    kind, space = h5py.h5t.py_create(np.dtype(dtype), logical=True), h5py.h5s.create_simple((length,))
    return h5py.h5d.create(group.id, name.encode(), kind, space, dcpl=properties, lcpl=_utf8_names())


@functools.cache
def _utf8_names() -> Any:
    properties = h5py.h5p.create(h5py.h5p.LINK_CREATE)
    properties.set_char_encoding(h5py.h5t.CSET_UTF8)
    return properties


@functools.cache
def _properties(allocated: bool) -> Any:
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_obj_track_times(False)
    if allocated:
        properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
        properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    return properties


def _put(dataset: Any, start: int, values: Column) -> None:
    space = dataset.get_space()
    for first in range(0, len(values), _MOST_IN_A_WRITE):
        piece = values[first : first + _MOST_IN_A_WRITE]
        piece = piece.astype(h5py.string_dtype()) if _is_text(piece.dtype) else np.ascontiguousarray(piece)
        space.select_hyperslab((int(start) + first,), (len(piece),))
        dataset.write(h5py.h5s.create_simple((len(piece),)), space, piece)


def _write_messages(dataset: Any, catalogue: Catalogue, index: Index) -> None:
    """Straight from the journals, since they may be too long to hold all at once."""
    for start in range(0, len(catalogue), _MESSAGES_AT_ONCE):
        entries = index.entries[start : start + _MESSAGES_AT_ONCE]
        texts = np.full(len(entries), "", object)
        records = Index(index.files, entries[entries["message"]]).records(catalogue.codec)
        texts[entries["message"]] = [record.outcome.message.replace("\0", "") for record in records]
        _put(dataset, start, texts)


def _write_axes(parent: Any, catalogue: Catalogue) -> None:
    parent.attrs["order"] = json.dumps([(axis.name, list(axis.columns)) for axis in catalogue.axes])
    for axis in catalogue.axes:
        group = parent.create_group(axis.name, track_order=True)
        scale = _dimension(group, "entry", len(axis))
        for name, values in axis.columns.items():
            _put(_allocate(group, name, values.dtype, scale), 0, values)


def open_for_slabs(path: Path, communicator: Any = None) -> Any:
    """Collective if given a communicator. The file is the run's own, so HDF5 need not lock it."""
    if communicator is None:
        return h5py.File(path, "r+", locking=False)
    return h5py.File(path, "r+", driver="mpio", comm=communicator, locking=False)


def write_slab(
    file: Any, catalogue: Catalogue, slab: Slab, compare: Compare, between_blocks: Callable[[], None]
) -> list[Texts]:
    """Returns the slab's texts, which are left for `write_texts`."""
    layout, offsets, texts = catalogue.layout, slab.offsets.copy(), list[Texts]()

    def put(path: str, start: int, values: Column) -> None:
        if _is_text(values.dtype):
            texts.append(Texts(path, start, values))
        else:
            _put(h5py.h5d.open(file.id, path.encode()), start, values)

    for first, last in blocks(slab.index.entries["length"], catalogue.levels):
        between_blocks()
        records = list(slab.index.part(first, last).records(catalogue.codec))
        start = slab.start + first
        for name, values in assemble(catalogue, start, [record.outcome for record in records], compare).items():
            if name != "message":
                put(name, start, values)
        for name, kind in LEDGER.items():
            put(f"ledger/{name}", start, np.array([getattr(record, name) for record in records], kind))
        for k, table in enumerate(layout.tables):
            tables, group = [part for record in records for part in record.outcome.tables[table.name]], table.group
            if not tables:
                continue
            ends = offsets[k] + np.cumsum(list(map(len, tables)))
            put(f"{group}/offsets", 1 + start * table.parts, ends)
            if ends[-1] > offsets[k]:
                for column, values in zip(table.columns, np.concatenate(tables).T, strict=True):
                    put(f"{group}/{column}", offsets[k], values)
            offsets[k] = ends[-1]
    return texts


def write_texts(path: Path, parts: Iterable[Texts]) -> None:
    """For one process, once all have closed the file."""
    with path.open("r+b") as handle, h5py.File(handle, "r+") as file:
        for part in parts:
            _put(h5py.h5d.open(file.id, part.path.encode()), part.start, part.values)


def close(file: Any) -> None:
    """Collective for a file opened with a communicator."""
    try:
        file.close()
    except RuntimeError as error:  # how h5py reports a failed flush
        raise OSError(errno.EIO, str(error)) from None
