"""Compare the verdicts (long-run `state` and number of `peaks`) of tasks that lie next to each other in a sweep."""

from collections.abc import Sequence

import numpy as np

from parspm.job.axes import Axis, Column


def differing_neighbours(axes: Sequence[Axis], name: str, state: Column, peaks: Column) -> tuple[Column, Column]:
    """Return the pairs of rows that are next to each other along one axis and end differently.

    `state` is empty for tasks without a result, which are stepped over. The peaks of a cycle depend on its phase, and
    are not compared.
    """
    peaks = np.where(state == "periodic", 0, peaks)
    along = [axis.name for axis in axes].index(name)
    rows = np.arange(len(state)).reshape([len(axis) for axis in axes])
    rows = np.moveaxis(rows, along, -1)[..., np.argsort(axes[along].columns[name], kind="stable")]
    places = np.flatnonzero(state[rows] != "")
    in_line = np.diff(places // rows.shape[-1]) == 0  # both differ only along this axis
    left, right = rows.ravel()[places[:-1]], rows.ravel()[places[1:]]
    differs = in_line & ((state[left] != state[right]) | (peaks[left] != peaks[right]))
    return left[differs], right[differs]
