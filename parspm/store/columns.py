"""Convert between the tasks' outcomes and the columns of the results table, as they are stored."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.job.axes import LEVEL, Column, input_columns
from parspm.job.layout import Layout
from parspm.job.outcome import STATUSES, Outcome
from parspm.store.catalogue import Catalogue
from parspm.store.orders import compared_columns

#: Stands for a missing whole number.
MISSING = -1
_BLOCK_BYTES, _BLOCK_ROWS = 16 << 20, 4096  # a block is large enough for fast I/O, and small beside a rank's memory


def column_names(catalogue: Catalogue) -> list[str]:
    layout = catalogue.layout
    last = list(dict.fromkeys([LEVEL, "error", *layout.compared])) if layout.ladder else []
    return [*catalogue.inputs, "status", "message", *(name for name in layout.scalars if name not in last), *last]


def assemble_columns(catalogue: Catalogue, start: int, outcomes: Sequence[Outcome]) -> dict[str, Column]:
    """Build all columns from the outcomes of the rows from `start` on, which must include every level of a ladder."""
    layout = catalogue.layout
    scalars = np.array([layout.packed(outcome.values) for outcome in outcomes], float).reshape(-1, len(layout.scalars))
    columns = per_task_columns(catalogue, start, np.array([outcome.status for outcome in outcomes], int), scalars)
    columns["message"] = np.array([outcome.message for outcome in outcomes], object)
    columns |= compared_columns(catalogue, outcomes)
    return {name: columns[name] for name in column_names(catalogue)}


def per_task_columns(catalogue: Catalogue, start: int, statuses: Column, scalars: Floats) -> dict[str, Column]:
    """Return the columns that need no other task, except `message`."""
    layout = catalogue.layout
    columns = input_columns(catalogue.axes, np.arange(start, start + len(statuses)))
    columns["status"] = np.array(STATUSES)[statuses]
    for name, values in zip(layout.scalars, scalars.T, strict=True):
        columns[name] = np.nan_to_num(values, nan=MISSING).astype(np.int64) if name in layout.integers else values
    for name, labels in layout.labels.items():
        columns[name] = np.array([*labels, ""])[columns[name]]
    return columns


def values_from(layout: Layout, columns: Mapping[str, Column]) -> list[dict[str, Any]]:
    """Recover each outcome's values from the columns, leaving out any missing whole number or label."""
    rows = zip(*(columns[name].tolist() for name in layout.scalars), strict=True)
    found = [dict(zip(layout.scalars, row, strict=True)) for row in rows]
    for name in layout.integers:
        for k in np.flatnonzero(columns[name] == ("" if name in layout.labels else MISSING)).tolist():
            del found[k][name]
    return found


def blocks(sizes: Integers, levels: int) -> Iterator[tuple[int, int]]:
    """Yield ranges of rows, in whole ladders, that are small enough for memory. `sizes` has each row's bytes."""
    ends = np.cumsum(sizes)[levels - 1 :: levels]
    first = 0
    while first < len(ends):
        fitting = int(ends.searchsorted((ends[first - 1] if first else 0) + _BLOCK_BYTES))
        last = min(max(fitting, first + 1), first + max(_BLOCK_ROWS // levels, 1), len(ends))
        yield first * levels, last * levels
        first = last
