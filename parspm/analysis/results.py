"""A study's results, for use from Python."""

import operator
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from parspm.analysis.display import as_html
from parspm.analysis.ensembles import bands_of, sensitivity_of
from parspm.analysis.orders import compare_levels
from parspm.analysis.rows import equilibrium_measures, table_rows
from parspm.analysis.selecting import chosen_row, selected_rows
from parspm.analysis.transitions import scanned_parameter, transitions_along
from parspm.errors import InputError, suggestion
from parspm.job.axes import Column
from parspm.job.outcome import ATOMS, DONE, FAILED, STATUSES, Outcome, Population, population
from parspm.store.catalogue import Catalogue
from parspm.store.columns import MISSING, column_names
from parspm.store.readers import Source, as_text, open_source
from parspm.store.writer import LEDGER

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_COMPANIONS = {group: [atoms] for group, atoms in ATOMS.items()} | {"series": ["series_extremes", "series_jumps"]}


def load(path: str | os.PathLike[str]) -> "Results":
    """Open a result file, or the finished part of a run that is going on or was stopped."""
    return Results(open_source(Path(path), compare_levels))


def _frame(columns: Any) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(columns)


class Results:
    """One row for each task: the axes in the job's order, the last fastest. Data is read on demand."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self.catalogue: Catalogue = source.catalogue

    def __len__(self) -> int:
        return len(self.catalogue)

    def __repr__(self) -> str:
        counts = ", ".join(f"{count:,} {status}" for status, count in self.counts().items() if count)
        return f"<parspm.Results of {self.about['job_name']}: {counts}>"

    def _repr_html_(self) -> str:
        return as_html(self)

    @property
    def about(self) -> Mapping[str, str]:
        """The job's text, overrides and versions, and the `writer` of the file."""
        return {**self.catalogue.about, "writer": self._source.writer}

    @property
    def names(self) -> list[str]:
        """The table's columns."""
        return column_names(self.catalogue)

    def counts(self) -> dict[str, int]:
        """How many tasks have each status."""
        return dict(zip(STATUSES, np.bincount(self._source.statuses(), minlength=len(STATUSES)).tolist(), strict=True))

    def remarkable_rows(self) -> Column:
        """The rows with a message: failed tasks, then those with a warning."""
        rows = self._source.rows_with_messages()
        return rows[np.argsort(self._source.statuses()[rows] != FAILED, kind="stable")]

    def columns(self, names: Sequence[str] | None = None, start: int = 0, stop: int | None = None) -> dict[str, Column]:
        """Part of the table as NumPy arrays. A missing whole number is -1."""
        for name in names or ():
            if name not in self.names:
                raise InputError(f"there is no column {name!r}.{suggestion(name, self.names)}")
        start, stop, _ = slice(start, stop).indices(len(self))
        return {
            name: as_text(values) for name, values in self._source.columns(start, stop, names or self.names).items()
        }

    def column(self, name: str) -> Column:
        return self.columns([name])[name]

    def table(self) -> "pd.DataFrame":
        table = _frame(self.columns())
        for name in self.catalogue.layout.whole_numbers:
            if (table[name] == MISSING).any():
                table[name] = table[name].astype("Int64").mask(table[name] == MISSING)
        return table

    def to_xarray(self) -> "xr.Dataset":
        """The table with each axis as a dimension."""
        import xarray as xr

        axes, columns = self.catalogue.axes, self.columns()
        coordinates = {name: (axis.name, values) for axis in axes for name, values in axis.columns.items()}
        for name in self.catalogue.layout.whole_numbers:
            if (columns[name] == MISSING).any():
                columns[name] = np.where(columns[name] == MISSING, np.nan, columns[name])
        dimensions, shape = [axis.name for axis in axes], [len(axis) for axis in axes]
        variables = {
            name: (dimensions, values.reshape(shape)) for name, values in columns.items() if name not in coordinates
        }
        return xr.Dataset(variables, coordinates, dict(self.about))

    def outcomes(self, group: str, start: int = 0, stop: int | None = None) -> Iterator[Outcome]:
        """Each task's tables of one group, read in blocks."""
        groups = [group, *_COMPANIONS.get(group, ()), "species"]
        return (record.outcome for record in self._source.records(start, len(self) if stop is None else stop, groups))

    def _done(self, row: int, *groups: str) -> Outcome:
        if not self.catalogue.layout.has_table(groups[0]):
            lacking = "single state for a task that follows a parameter" if groups[0] == "final" else groups[0]
            raise InputError(f"a job without [solver] has no {lacking}. See its table of equilibria.")
        if not -len(self) <= operator.index(row) < len(self):
            raise IndexError(f"row {row} is not among the {len(self):,} rows")
        wanted = [*groups, ATOMS.get(groups[0], ""), "species"]
        outcome = next(self._source.records(row % len(self), row % len(self) + 1, wanted)).outcome
        if outcome.status != DONE:
            raise InputError(f"task {row} has no result: it is {STATUSES[outcome.status]}. {outcome.message}".strip())
        if groups[0] in ("final", "peaks") and not len(outcome.tables["species"][0]):
            raise InputError(f"task {row} has no state of its own. {outcome.message}".strip())
        return outcome

    def outcomes_of(self, group: str, rows: Column) -> Iterator[Outcome]:
        """As `outcomes`, for chosen rows in rising order."""
        wanted = set(rows.tolist())
        found = enumerate(self.outcomes(group, rows[0], rows[-1] + 1), rows[0])
        return (outcome for row, outcome in found if row in wanted)

    def measure(self, row: int = 0, species: str | None = None) -> Population:
        """A task's final state: that of one species, or of all together."""
        return population(self._done(row, "final").measures(), self.catalogue.layout, species)

    def snapshots(self, row: int = 0, species: str | None = None) -> dict[float, Population]:
        """The states at those of `output.times` that the task reached."""
        outcome, layout = self._done(row, "snapshots", "series"), self.catalogue.layout
        return outcome.snapshots(layout, species)

    def peaks(self, row: int = 0, species: str | None = None) -> Population:
        """The positions and masses of the final peaks, in a job with `[stationary]` or `[equilibria]`."""
        if "peaks" not in self.catalogue.layout.scalars:
            self._require_stationary()
        return population(self._done(row, "peaks").measures("peaks"), self.catalogue.layout, species)

    def series(self, row: int = 0) -> "pd.DataFrame":
        """A task's scalar results over time."""
        (samples,) = self._done(row, "series").tables["series"]
        return _frame(dict(zip(self.catalogue.layout.series, samples.T, strict=True)))

    def rows_of(self, name: str, row: int | None = None) -> "pd.DataFrame":
        """The rows of one of the studies' tables for one task or all, after the varied parameters."""
        return table_rows(self, name, row)

    def equilibria(self) -> "pd.DataFrame":
        """The stationary states, or the points of their branches, in a job with `[equilibria]`."""
        return self.rows_of(self._solved("equilibria"))

    def bifurcations(self) -> "pd.DataFrame":
        """The special points of the branches."""
        return self.rows_of(self._solved("bifurcations"))

    def strategies(self) -> "pd.DataFrame":
        """The singular strategies of `equilibria.trait`."""
        return self.rows_of(self._solved("strategies"))

    def equilibrium(self, number: int, row: int = 0, species: str | None = None) -> Population:
        """The measure of one of a task's rows of `equilibria`, counted from 0."""
        outcome = self._done(row, self._solved("equilibrium_particles"), "equilibrium_species", "equilibria")
        return population(equilibrium_measures(outcome, number), self.catalogue.layout, species)

    def _solved(self, table: str) -> str:
        if not self.catalogue.layout.has_table(table):
            raise InputError("the job has no [equilibria] section")
        return table

    def ledger(self) -> "pd.DataFrame":
        """For each task: the worker that solved it, when it started (Unix time), its seconds, and the release."""
        rows = [[getattr(record, name) for name in LEDGER] for record in self._source.records(0, len(self), [])]
        return _frame(dict(zip(LEDGER, zip(*rows, strict=True), strict=True)))

    def _require_stationary(self) -> None:
        if "state" not in self.catalogue.layout.labels:
            raise InputError("the job has no [stationary] section")

    def transitions(self, parameter: str | None = None, where: Mapping[str, Any] | None = None) -> "pd.DataFrame":
        """The neighbouring values of a swept parameter between which the state or peak count changes.

        By default that is the refined parameter, or else the first.
        """
        self._require_stationary()
        axes = self.catalogue.axes
        parameter = scanned_parameter(self.catalogue, parameter)
        if parameter in (where or {}):
            raise InputError(f"the transitions are along {parameter}, so it cannot be fixed")
        columns = self.columns([*(name for axis in axes for name in axis.columns), "state", "peaks"])
        return _frame(transitions_along(parameter, axes, columns, self.select(where)))

    def select(self, where: Mapping[str, Any] | None = None) -> Column:
        """The rows with these values of the axes, each taken at the nearest point of its axis."""
        return selected_rows(self.catalogue, where)

    def one_row(self, row: int | None = None, where: Mapping[str, Any] | None = None) -> int:
        """`row` if given, else the one that `where` leaves, at a ladder's finest level unless told."""
        return chosen_row(self.catalogue, row, where)

    def bands(
        self,
        name: str = "mass",
        quantiles: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95),
        where: Mapping[str, Any] | None = None,
    ) -> "pd.DataFrame":
        """Quantiles of a scalar over the done tasks at each time, with the number of `tasks` behind them."""
        return _frame(bands_of(self, name, quantiles, where)).set_index("t")

    def sensitivity(
        self, name: str = "mass", confidence: float = 0.95, where: Mapping[str, Any] | None = None
    ) -> "pd.DataFrame":
        """First-order and total Sobol indices of a column, with bootstrap intervals, for each parameter."""
        return _frame(sensitivity_of(self, name, confidence, where)).set_index("parameter")
