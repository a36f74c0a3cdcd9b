"""Read the tasks' columns, outcomes and tables. Every analysis, and `Results` itself, builds on this."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from parspm.arrays import Floats
from parspm.errors import InputError, suggestion
from parspm.job.axes import Column, input_columns
from parspm.job.layout import Layout, Table
from parspm.job.outcome import ATOMS, FAILED, STATUSES, Outcome
from parspm.store.catalogue import Catalogue
from parspm.store.columns import MISSING, column_names
from parspm.store.readers import ResultSource, as_text

if TYPE_CHECKING:
    import pandas as pd


_COMPANION_TABLES = {group: [atoms] for group, atoms in ATOMS.items()} | {"series": ["series_extremes", "series_jumps"]}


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
        """Return the table's columns."""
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
        return {
            name: as_text(values) for name, values in self._source.columns(start, stop, names or self.names).items()
        }

    def column(self, name: str) -> Column:
        return self.columns([name])[name]

    def outcomes(self, group: str, start: int = 0, stop: int | None = None) -> Iterator[Outcome]:
        """Yield each task's outcome with the table `group` and those that go with it, read in blocks."""
        groups = [group, *_COMPANION_TABLES.get(group, ()), "species"]
        return (record.outcome for record in self._source.records(start, len(self) if stop is None else stop, groups))

    def outcomes_of(self, group: str, rows: Column) -> Iterator[Outcome]:
        """Yield the same as `outcomes`, for chosen rows in rising order."""
        wanted = set(rows.tolist())
        found = enumerate(self.outcomes(group, rows[0], rows[-1] + 1), rows[0])
        return (outcome for row, outcome in found if row in wanted)

    def rows_of(self, name: str, row: int | None = None) -> "pd.DataFrame":
        """Return the rows of one of the studies' tables for one task or all, after the varied parameters."""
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
