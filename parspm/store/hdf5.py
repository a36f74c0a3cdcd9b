"""Groups, attributes and one-dimensional datasets, in the form that netCDF expects.

All goes through h5py's low-level interface: for a small job, the high-level one takes longer than the solving.
So a `parent`, a `dataset` and a `scale` here are identifiers, the `id` of h5py's objects.
"""

import contextlib
import ctypes
import functools
import os
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np
from h5py import h5a, h5d, h5ds, h5g, h5p, h5s, h5t

from parspm.job.axes import Column

_TEXT = h5py.string_dtype()
# MPI counts in 32 bits, and not every library copes with a write of over 2 GB. These values take 128 MB.
_MOST_IN_A_WRITE = 1 << 24
_CONVERSION_BYTES = 1 << 16
_REFERENCE = np.dtype([("length", "<u4"), ("heap", "<u8"), ("index", "<u4")])
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."


def is_text(dtype: Any) -> bool:
    return np.dtype(dtype).kind in "SUO"


def create_group(parent: Any, name: str) -> Any:
    return h5g.create(parent, name.encode(), lcpl=_utf8_names(), gcpl=_in_order_of_creation())


def write_attributes(parent: Any, attributes: Mapping[str, str | int]) -> None:
    for name, value in attributes.items():
        data = np.array(value, _TEXT if isinstance(value, str) else np.int64)
        h5a.create(parent, name.encode(), _stored_type(data.dtype), _space(())).write(data, _memory_type(data.dtype))


def create_scale(parent: Any, name: str, values: Column) -> Any:
    scale = _create(parent, name, values.dtype, (len(values),), allocated=True)
    put(scale, 0, values)
    h5ds.set_scale(scale, name.encode())
    return scale


def create_dimension(parent: Any, name: str, length: int) -> Any:
    """A scale without values, marked as netCDF and so xarray expect."""
    scale = _create(parent, name, np.float32, (length,), allocated=False)
    h5ds.set_scale(scale, f"{_BARE_DIMENSION}{length:10d}".encode())
    return scale


def allocate(parent: Any, name: str, dtype: Any, *scales: Any) -> Any:
    """A dataset along these scales. One of numbers gets its place in the file at once."""
    shape = tuple(scale.shape[0] for scale in scales)
    dataset = _create(parent, name, dtype, shape, allocated=not is_text(dtype))
    for axis, scale in enumerate(scales):
        h5ds.attach_scale(dataset, scale, axis)
    return dataset


def put(dataset: Any, start: int, values: Column) -> None:
    """Write rows from `start` on."""
    for first in range(0, len(values), _MOST_IN_A_WRITE):
        piece = values[first : first + _MOST_IN_A_WRITE]
        piece = piece.astype(_TEXT) if is_text(piece.dtype) else np.ascontiguousarray(piece)
        source = target = h5s.ALL
        if piece.shape != dataset.shape:
            source, target = _space(piece.shape), dataset.get_space()
            target.select_hyperslab((int(start) + first, 0)[: piece.ndim], piece.shape)
        dataset.write(source, target, piece, _memory_type(piece.dtype), _small_buffers())


def put_at(file: Any, path: str, start: int, values: Column) -> None:
    put(h5d.open(file, path.encode()), start, values)


def text_lengths(dataset: Any, descriptor: int) -> Column | None:
    """Each text's length in bytes, a hundred times faster than by reading the texts.

    HDF5 stores a text of variable length as a reference into a heap, which begins with its length. None if the
    dataset is not one plain run of such references, as after some other program has copied the file.
    """
    (count,), offset = dataset.shape, dataset.get_offset()
    if dataset.dtype.kind != "O" or offset is None or dataset.get_storage_size() != count * _REFERENCE.itemsize:
        return None
    data = os.pread(descriptor, count * _REFERENCE.itemsize, offset)
    return np.frombuffer(data, _REFERENCE, count)["length"].copy()


def _create(parent: Any, name: str, dtype: Any, shape: tuple[int, ...], allocated: bool) -> Any:
    kind, space = _stored_type(np.dtype(dtype)), _space(shape)
    return h5d.create(parent, name.encode(), kind, space, dcpl=_properties(allocated), lcpl=_utf8_names())


@functools.lru_cache(maxsize=64)
def _space(shape: tuple[int, ...]) -> Any:
    return h5s.create_simple(shape)


@functools.cache
def _memory_type(dtype: np.dtype) -> Any:
    return h5t.py_create(dtype)


@functools.cache
def _stored_type(dtype: np.dtype) -> Any:
    return h5t.py_create(_TEXT if is_text(dtype) else dtype, logical=True)


@functools.cache
def _utf8_names() -> Any:
    properties = h5p.create(h5p.LINK_CREATE)
    properties.set_char_encoding(h5t.CSET_UTF8)
    return properties


@functools.cache
def _in_order_of_creation() -> Any:
    properties = h5p.create(h5p.GROUP_CREATE)
    properties.set_link_creation_order(h5p.CRT_ORDER_TRACKED | h5p.CRT_ORDER_INDEXED)
    properties.set_attr_creation_order(h5p.CRT_ORDER_TRACKED | h5p.CRT_ORDER_INDEXED)
    properties.set_obj_track_times(False)
    return properties


@functools.cache
def _properties(allocated: bool) -> Any:
    properties = h5p.create(h5p.DATASET_CREATE)
    properties.set_obj_track_times(False)
    if allocated:
        properties.set_alloc_time(h5d.ALLOC_TIME_EARLY)
        properties.set_fill_time(h5d.FILL_TIME_NEVER)
    return properties


@functools.cache
def _small_buffers() -> Any:
    """By default HDF5 clears 2 MB of fresh memory for each write of text. h5py lacks the call that changes that."""
    properties = h5p.create(h5p.DATASET_XFER)
    with contextlib.suppress(AttributeError):  # where the library's names cannot be reached through h5py's
        set_buffer = ctypes.PyDLL(h5p.__file__).H5Pset_buffer
        set_buffer(ctypes.c_int64(properties.id), ctypes.c_size_t(_CONVERSION_BYTES), None, None)
    return properties
