"""Choose tasks by their places along the axes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parspm.errors import InputError, suggestion
from parspm.job.axes import LEVEL, SAMPLE, Column
from parspm.store.catalogue import Catalogue

#: Values of some axes, by name.
Where = Mapping[str, Any] | None


def selected_rows(catalogue: Catalogue, where: Where) -> Column:
    """Return the row numbers that `where` leaves, as an array with a dimension for each axis."""
    axes = catalogue.axes
    names, rows = [axis.name for axis in axes], np.arange(len(catalogue)).reshape([len(axis) for axis in axes])
    for name, value in (where or {}).items():
        if name not in names:
            raise InputError(f"{name!r} is not an axis of this study.{suggestion(name, names)}")
        rows = rows.take([axes[names.index(name)].nearest(value)], names.index(name))
    return rows


def chosen_row(catalogue: Catalogue, row: int | None, where: Where) -> int:
    count = len(catalogue)
    if row is not None and where:
        raise InputError("choose a task with --row or with --where, not both")
    if row is not None and not -count <= row < count:
        raise InputError(f"row {row} is not among the {count:,} rows, which count from 0")
    rows = _finest_rows(catalogue, where).ravel() if row is None else [row % count]
    if len(rows) > 1:
        raise InputError(f"there are {len(rows):,} tasks to choose from. Pick one with --row or --where.")
    return int(rows[0])


def ensemble_rows(catalogue: Catalogue, where: Where) -> Column:
    """Return the rows that `where` leaves, which must differ only in the ensemble's sample."""
    rows = _finest_rows(catalogue, where)
    loose = [a.name for a, size in zip(catalogue.axes, rows.shape, strict=True) if size > 1 and a.name != SAMPLE]
    if loose and catalogue.about["ensemble"]:
        raise InputError(f"the ensemble is run for each {loose[0]}. Choose one with --where {loose[0]}=...")
    return rows.ravel()


def _finest_rows(catalogue: Catalogue, where: Where) -> Column:
    """Select rows at a ladder's finest level, unless `where` names another."""
    finest = {LEVEL: catalogue.levels - 1} if catalogue.layout.ladder else {}
    return selected_rows(catalogue, finest | dict(where or {}))
