"""The results table, column by column, as it is stored."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.store.catalogue import Catalogue
from parspm.study.axes import LEVEL, Column, input_columns
from parspm.study.ladder import relate, related_columns
from parspm.study.outcome import STATES, STATUSES, Layout, Outcome

#: Stands for a missing whole number.
MISSING = -1
_STATE_NAMES = np.array([*STATES, ""], "S")
_BLOCK_BYTES, _BLOCK_ROWS = 16 << 20, 4096


def column_names(catalogue: Catalogue) -> list[str]:
    layout = catalogue.layout
    ladder = [LEVEL, *related_columns(layout)] if layout.ladder else []
    return [*catalogue.inputs, "status", "message", *(name for name in layout.scalars if name not in ladder), *ladder]


def assemble(catalogue: Catalogue, start: int, outcomes: Sequence[Outcome]) -> dict[str, Column]:
    """The columns of whole ladders that begin at row `start`."""
    layout, levels = catalogue.layout, catalogue.levels
    columns = {
        name: values.astype("S") if values.dtype.kind == "U" else values
        for name, values in input_columns(catalogue.axes, np.arange(start, start + len(outcomes))).items()
    }
    columns["status"] = np.array(STATUSES, "S")[[outcome.status for outcome in outcomes]]
    columns["message"] = np.array([outcome.message for outcome in outcomes], object)
    blank = np.full(len(layout.scalars), np.nan)
    scalars = np.array([blank if outcome.scalars is None else outcome.scalars for outcome in outcomes])
    for name, values in zip(layout.scalars, scalars.reshape(-1, len(blank)).T, strict=True):
        columns[name] = np.nan_to_num(values, nan=MISSING).astype(np.int64) if name in layout.integers else values
    if "state" in layout.integers:
        columns["state"] = _STATE_NAMES[columns["state"]]
    if names := related_columns(layout):
        ladders = [relate(layout, outcomes[k : k + levels]) for k in range(0, len(outcomes), levels)]
        columns |= dict(zip(names, np.concatenate([np.empty((0, len(names))), *ladders]).T, strict=True))
    return {name: columns[name] for name in column_names(catalogue)}


def scalars_from(layout: Layout, columns: Mapping[str, Column]) -> Floats:
    """The outcomes' scalars, back from the columns."""
    found = []
    for name in layout.scalars:
        values = columns[name]
        if name == "state" and name in layout.integers:
            values = np.select([values == state for state in _STATE_NAMES[:-1]], range(len(STATES)), MISSING)
        found.append(np.where(values == MISSING, np.nan, values) if name in layout.integers else values)
    return np.column_stack(found)


def blocks(sizes: Integers, levels: int) -> Iterator[tuple[int, int]]:
    """Ranges of whole ladders that are small enough to hold in memory, given each row's bytes."""
    ends = np.cumsum(sizes)[levels - 1 :: levels]
    first = 0
    while first < len(ends):
        fitting = int(ends.searchsorted((ends[first - 1] if first else 0) + _BLOCK_BYTES))
        last = min(max(fitting, first + 1), first + max(_BLOCK_ROWS // levels, 1), len(ends))
        yield first * levels, last * levels
        first = last
