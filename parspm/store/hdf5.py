"""Create HDF5 dimension scales and datasets in the form that netCDF expects."""

from typing import Any

import h5py
import numpy as np

from parspm.job.axes import Column

_TEXT = h5py.string_dtype()
# MPI counts in 32 bits, and not every library copes with a write of over 2 GB. These values take 128 MB.
_MOST_IN_A_WRITE = 1 << 24
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."  # netCDF looks for this very text


def is_text(dtype: Any) -> bool:
    return np.dtype(dtype).kind in "SUO"


def create_group(parent: h5py.Group, name: str) -> h5py.Group:
    """Create a group that lists its members in the order of their creation, as netCDF's own groups do."""
    return parent.create_group(name, track_order=True)


def create_scale(parent: h5py.Group, name: str, values: Column) -> h5py.Dataset:
    scale = _create_allocated(parent, name, values.dtype, values.shape)
    put(scale, 0, values)
    scale.make_scale(name)
    return scale


def create_dimension(parent: h5py.Group, name: str, length: int) -> h5py.Dataset:
    """Create a scale without values, marked as netCDF and so xarray expect."""
    scale = parent.create_dataset(name, (length,), np.float32)
    scale.make_scale(f"{_BARE_DIMENSION}{length:10d}")
    return scale


def allocate(parent: h5py.Group, name: str, dtype: Any, *scales: h5py.Dataset) -> h5py.Dataset:
    """Create a dataset along these scales. A numeric one gets its place in the file at once."""
    shape = tuple(len(scale) for scale in scales)
    if is_text(dtype):
        dataset = parent.create_dataset(name, shape, _TEXT)
    else:
        dataset = _create_allocated(parent, name, dtype, shape)
    for axis, scale in enumerate(scales):
        dataset.dims[axis].attach_scale(scale)
    return dataset


def put(dataset: h5py.Dataset, start: int, values: Column) -> None:
    """Write rows from `start` on."""
    for first in range(0, len(values), _MOST_IN_A_WRITE):
        piece = values[first : first + _MOST_IN_A_WRITE]
        dataset[start + first : start + first + len(piece)] = piece.astype(_TEXT) if is_text(piece.dtype) else piece


def _create_allocated(parent: h5py.Group, name: str, dtype: Any, shape: tuple[int, ...]) -> h5py.Dataset:
    """Create a dataset that has its place in the file at once, as independent writes by ranks require."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    return parent.create_dataset(name, shape, dtype, dcpl=properties, fill_time="never")
