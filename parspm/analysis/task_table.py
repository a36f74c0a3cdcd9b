"""Read the tasks' columns, outcomes and tables. Every analysis, and `Results` itself, builds on this."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from parspm.arrays import Floats
from parspm.errors import InputError, suggestion
from parspm.job.axes import LEVEL, Column, input_columns
from parspm.job.layout import Layout, Table
from parspm.job.outcome import ATOMS, FAILED, STATUSES, Outcome
from parspm.store.catalogue import Catalogue
from parspm.store.columns import MISSING, column_names
from parspm.store.readers import ResultSource

if TYPE_CHECKING:
    import pandas as pd

#: Selects tasks by the values of some of the job's axes, such as swept parameters, by name.
Where = Mapping[str, Any] | None
# These tables are read together with the one that is asked for.
_COMPANION_TABLES = {
    "final": [ATOMS["final"]],
    "snapshots": [ATOMS["snapshots"], "series"],
    "series": ["series_extremes", "series_jumps"],
    "equilibrium_particles": ["equilibrium_species", "equilibria"],
}


class TaskTable:
    """Reads one row for each task, on demand. The axes are in the job's order, with the last varying fastest."""

    def __init__(self, source: ResultSource) -> None:
        self._source = source
        self.catalogue: Catalogue = source.catalogue

    def __len__(self) -> int:
        return len(self.catalogue)

    @property
    def about(self) -> Mapping[str, str]:
        """Return the job's text, overrides and versions, and the `writer` of the file."""
        return {**self.catalogue.about, "writer": self._source.writer}

    @property
    def names(self) -> list[str]:
        """Return the names of the table's columns."""
        return column_names(self.catalogue)

    def counts(self) -> dict[str, int]:
        """Return how many tasks have each status."""
        return dict(zip(STATUSES, np.bincount(self._source.statuses, minlength=len(STATUSES)).tolist(), strict=True))

    def remarkable_rows(self) -> Column:
        """Return the rows with a message: failed tasks, then those with a warning."""
        rows = self._source.rows_with_messages
        return rows[np.argsort(self._source.statuses[rows] != FAILED, kind="stable")]

    def columns(self, names: Sequence[str] | None = None, start: int = 0, stop: int | None = None) -> dict[str, Column]:
        """Return part of the table as NumPy arrays. A missing whole number is -1."""
        for name in names or ():
            if name not in self.names:
                raise InputError(f"there is no column {name!r}.{suggestion(name, self.names)}")
        start, stop, _ = slice(start, stop).indices(len(self))
        return self._source.columns(start, stop, names or self.names)

    def column(self, name: str) -> Column:
        return self.columns([name])[name]

    def select(self, where: Where = None) -> Column:
        """Return the rows with these values of the axes, each taken at the nearest point of its axis.

        The array has a dimension for each axis.
        """
        axes = self.catalogue.axes
        names, rows = [axis.name for axis in axes], np.arange(len(self)).reshape([len(axis) for axis in axes])
        for name, value in (where or {}).items():
            if name not in names:
                raise InputError(f"{name!r} is not an axis of this study.{suggestion(name, names)}")
            rows = rows.take([axes[names.index(name)].nearest(value)], names.index(name))
        return rows

    def finest_rows(self, where: Where) -> Column:
        """Select rows at a ladder's finest level, unless `where` names another."""
        finest = {LEVEL: self.catalogue.levels - 1} if self.catalogue.layout.ladder else {}
        return self.select(finest | dict(where or {}))

    def one_row(self, row: int | None = None, where: Where = None) -> int:
        """Return `row` if given, or else the one row that `where` leaves, by default at a ladder's finest level."""
        if row is not None and where:
            raise InputError("choose a task with --row or with --where, not both")
        if row is not None and not -len(self) <= row < len(self):
            raise InputError(f"row {row} is not among the {len(self):,} rows, which count from 0")
        rows = self.finest_rows(where).ravel() if row is None else [row % len(self)]
        if len(rows) > 1:
            raise InputError(f"there are {len(rows):,} tasks to choose from. Pick one with --row or --where.")
        return int(rows[0])

    def outcomes(self, group: str, start: int = 0, stop: int | None = None) -> Iterator[Outcome]:
        """Yield each task's outcome with the table `group` and those that go with it, read in blocks."""
        groups = [group, *_COMPANION_TABLES.get(group, ()), "species"]
        return (record.outcome for record in self._source.records(start, len(self) if stop is None else stop, groups))

    def outcomes_of(self, group: str, rows: Column) -> Iterator[Outcome]:
        """Yield the same as `outcomes`, for chosen rows in rising order."""
        wanted, found = set(rows.tolist()), enumerate(self.outcomes(group, rows[0], rows[-1] + 1), rows[0])
        return (outcome for row, outcome in found if row in wanted)

    def rows_of(self, name: str, row: int | None = None) -> "pd.DataFrame":
        """Return the rows of one of the studies' tables for one task or all, with the varied parameters in front."""
        layout = self.catalogue.layout
        if not layout.has_table(name):
            raise InputError(f"there is no table {name!r}.{suggestion(name, (table.name for table in layout.tables))}")
        table, tasks = layout.table(name), np.arange(len(self)) if row is None else np.arange(len(self))[[row]]
        stored = [outcome.tables.get(name, ()) for outcome in self.outcomes_of(name, tasks)]
        parts = [np.concatenate([np.empty((0, len(table.columns))), *own]) for own in stored]
        inputs = input_columns(self.catalogue.axes, np.repeat(tasks, list(map(len, parts))))
        rows = np.concatenate(parts)
        if layout.states and name in ("final", "snapshots", "peaks"):
            owners, rows = _with_time_and_species(layout, name, stored, rows)
            inputs |= {key: column for key, column in owners.items() if key not in inputs}
        return _typed_frame(table, inputs, rows)


def _typed_frame(table: Table, inputs: Mapping[str, Column], rows: Floats) -> "pd.DataFrame":
    import pandas as pd

    columns: dict[str, Any] = dict(inputs)
    for name, values in zip(table.columns, rows.T, strict=True):
        columns[name] = values
        if name in table.labels:
            columns[name] = np.array([*table.labels[name], ""])[np.nan_to_num(values, nan=MISSING).astype(int)]
        elif name in table.integers:
            columns[name] = pd.array(values, "Int64") if np.isnan(values).any() else values.astype(np.int64)
    return pd.DataFrame(columns)


def _with_time_and_species(
    layout: Layout, name: str, tasks: Sequence[Sequence[Floats]], rows: Floats
) -> tuple[dict[str, Column], Floats]:
    """Return each particle's time and species, and its row with NaN for the states that its species lacks."""
    parts = np.array([k for own in tasks for k, part in enumerate(own) for _ in range(len(part))], int)
    times, species = np.divmod(parts, len(layout.species))
    owners: dict[str, Column] = {"t": np.array(layout.times, float)[times]} if name == "snapshots" else {}
    if any(layout.species):
        owners["species"] = np.array(layout.species)[species]
    lacks = (np.array(layout.states) == "")[species, : rows.shape[1] - 1]
    return owners, np.column_stack([np.where(lacks, np.nan, rows[:, :-1]), rows[:, -1]])
