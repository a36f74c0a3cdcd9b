"""Offer a job's results for use from Python."""

import operator
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from parspm.analysis.display import as_html
from parspm.analysis.ensembles import bands_of, sensitivity_of
from parspm.analysis.task_table import TaskTable, Where
from parspm.analysis.transitions import transitions_of
from parspm.errors import InputError
from parspm.job.outcome import DONE, STATUSES, Outcome, Population, population
from parspm.store.columns import MISSING
from parspm.store.readers import open_source
from parspm.store.writer import LEDGER

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def load(path: str | os.PathLike[str]) -> "Results":
    """Open a result file, or the finished part of a run that is going on or was stopped."""
    return Results(open_source(Path(path)))


def _frame(columns: Any) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(columns)


class Results(TaskTable):
    """Holds one row for each task, read on demand. The axes are in the job's order, with the last varying fastest."""

    def __repr__(self) -> str:
        counts = ", ".join(f"{count:,} {status}" for status, count in self.counts().items() if count)
        return f"<parspm.Results of {self.about['job_name']}: {counts}>"

    def _repr_html_(self) -> str:
        return as_html(self)

    def table(self) -> "pd.DataFrame":
        """Return all columns, with one row for each task."""
        table = _frame(self.columns())
        for name in self.catalogue.layout.whole_numbers:
            if (table[name] == MISSING).any():
                table[name] = table[name].astype("Int64").mask(table[name] == MISSING)
        return table

    def to_xarray(self) -> "xr.Dataset":
        """Return the table with each axis as a dimension."""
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

    def _finished_outcome(self, row: int, group: str) -> Outcome:
        if not self.catalogue.layout.has_table(group):
            lacking = "single state for a task that follows a parameter" if group == "final" else group
            raise InputError(f"a job without [solver] has no {lacking}. See its table of equilibria.")
        if not -len(self) <= operator.index(row) < len(self):
            raise IndexError(f"row {row} is not among the {len(self):,} rows")
        outcome = next(self.outcomes_of(group, np.array([row % len(self)])))
        if outcome.status != DONE:
            raise InputError(f"task {row} has no result: it is {STATUSES[outcome.status]}. {outcome.message}".strip())
        if group in ("final", "peaks") and not len(outcome.tables["species"][0]):
            raise InputError(f"task {row} has no state of its own. {outcome.message}".strip())
        return outcome

    def measure(self, row: int = 0, species: str | None = None) -> Population:
        """Return a task's final population: that of one species, or of all together."""
        return population(self._finished_outcome(row, "final").measures(), self.catalogue.layout, species)

    def snapshots(self, row: int = 0, species: str | None = None) -> dict[float, Population]:
        """Return the populations at those of `output.times` that the task reached."""
        return self._finished_outcome(row, "snapshots").snapshots(self.catalogue.layout, species)

    def peaks(self, row: int = 0, species: str | None = None) -> Population:
        """Return the positions and masses of the final peaks, in a job with `[stationary]` or `[equilibria]`."""
        if "peaks" not in self.catalogue.layout.scalars:
            self._require_stationary()
        return population(self._finished_outcome(row, "peaks").measures("peaks"), self.catalogue.layout, species)

    def series(self, row: int = 0) -> "pd.DataFrame":
        """Return a task's scalar results over time."""
        (samples,) = self._finished_outcome(row, "series").tables["series"]
        return _frame(dict(zip(self.catalogue.layout.series, samples.T, strict=True)))

    def equilibria(self) -> "pd.DataFrame":
        """Return the stationary states, or the points of their branches, in a job with `[equilibria]`."""
        return self.rows_of(self._require_equilibria("equilibria"))

    def bifurcations(self) -> "pd.DataFrame":
        """Return the special points of the branches."""
        return self.rows_of(self._require_equilibria("bifurcations"))

    def strategies(self) -> "pd.DataFrame":
        """Return the singular strategies of `equilibria.trait`."""
        return self.rows_of(self._require_equilibria("strategies"))

    def equilibrium(self, number: int, row: int = 0, species: str | None = None) -> Population:
        """Return the measure of one of a task's rows of `equilibria`, counted from 0."""
        tables = self._finished_outcome(row, self._require_equilibria("equilibrium_particles")).tables
        count, (particles,) = len(tables["equilibria"][0]), tables["equilibrium_particles"]
        if not -count <= operator.index(number) < count:
            raise IndexError(f"equilibrium {number} is not among the task's {count:,}")
        # A particle's first two columns are its equilibrium and its species.
        own, layout = particles[particles[:, 0] == number % count], self.catalogue.layout
        parts = [own[own[:, 1] == index, 2:] for index in range(len(layout.species))]
        state = Outcome(DONE, tables={"final": parts, "species": tables["equilibrium_species"]})
        return population(state.measures(), layout, species)

    def _require_equilibria(self, table: str) -> str:
        if not self.catalogue.layout.has_table(table):
            raise InputError("the job has no [equilibria] section")
        return table

    def ledger(self) -> "pd.DataFrame":
        """Return for each task the worker that solved it, its start (Unix time), its seconds, and the release."""
        rows = [[getattr(record, name) for name in LEDGER] for record in self._source.records(0, len(self), [])]
        return _frame(dict(zip(LEDGER, zip(*rows, strict=True), strict=True)))

    def _require_stationary(self) -> None:
        if not self.catalogue.layout.has_verdicts:
            raise InputError("the job has no [stationary] section")

    def transitions(self, parameter: str | None = None, where: Where = None) -> "pd.DataFrame":
        """Return the neighbouring values of a swept parameter between which the state or peak count changes.

        By default that is the refined parameter, or else the first.
        """
        self._require_stationary()
        return _frame(transitions_of(self, parameter, where))

    def bands(
        self, name: str = "mass", quantiles: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95), where: Where = None
    ) -> "pd.DataFrame":
        """Return quantiles of a scalar over the done tasks at each time, with the number of `tasks` behind them."""
        return _frame(bands_of(self, name, quantiles, where)).set_index("t")

    def sensitivity(self, name: str = "mass", confidence: float = 0.95, where: Where = None) -> "pd.DataFrame":
        """Return each parameter's first-order and total Sobol index for a column, with bootstrap intervals."""
        return _frame(sensitivity_of(self, name, confidence, where)).set_index("parameter")
