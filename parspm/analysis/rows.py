"""The studies' own tables, read back with their labels and whole numbers."""

import operator
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from parspm.arrays import Floats
from parspm.errors import InputError, suggestion
from parspm.job.axes import Column, input_columns
from parspm.job.layout import Layout, Table
from parspm.job.outcome import Outcome
from parspm.measures import Measure
from parspm.store.columns import MISSING

if TYPE_CHECKING:
    import pandas as pd

    from parspm.analysis.results import Results


def table_rows(results: "Results", name: str, row: int | None) -> "pd.DataFrame":
    names = [table.name for table in results.catalogue.layout.tables]
    if name not in names:
        raise InputError(f"there is no table {name!r}.{suggestion(name, names)}")
    table, tasks = results.catalogue.layout.table(name), np.arange(len(results))
    tasks, none = tasks if row is None else tasks[[row]], np.empty((0, len(table.columns)))
    stored = [one.tables.get(name, ()) for one in results.outcomes_of(name, tasks)]
    parts = [np.concatenate([none, *own]) for own in stored]
    inputs = input_columns(results.catalogue.axes, np.repeat(tasks, list(map(len, parts))))
    rows = np.concatenate(parts)
    if results.catalogue.layout.states and name in ("final", "snapshots", "peaks"):
        owners, rows = with_owners(results.catalogue.layout, name, stored, rows)
        inputs = {**inputs, **{key: column for key, column in owners.items() if key not in inputs}}
    return typed_rows(table, inputs, rows)


def typed_rows(table: Table, inputs: Mapping[str, Column], rows: Floats) -> "pd.DataFrame":
    import pandas as pd

    columns: dict[str, Any] = dict(inputs)
    for name, values in zip(table.columns, rows.T, strict=True):
        columns[name] = values
        if name in table.labels:
            columns[name] = np.array([*table.labels[name], ""])[np.nan_to_num(values, nan=MISSING).astype(int)]
        elif name in table.integers:
            columns[name] = pd.array(values, "Int64") if np.isnan(values).any() else values.astype(np.int64)
    return pd.DataFrame(columns)


def with_owners(
    layout: Layout, name: str, tasks: Sequence[Sequence[Floats]], rows: Floats
) -> tuple[dict[str, Column], Floats]:
    """Each particle's time and species, and its row without the states that the species does not have."""
    parts = np.array([k for own in tasks for k, part in enumerate(own) for _ in range(len(part))], int)
    times, species = np.divmod(parts, len(layout.species))
    owners: dict[str, Column] = {"t": np.array(layout.times, float)[times]} if name == "snapshots" else {}
    if any(layout.species):
        owners["species"] = np.array(layout.species)[species]
    lacks = (np.array(layout.states) == "")[species, : rows.shape[1] - 1]
    return owners, np.column_stack([np.where(lacks, np.nan, rows[:, :-1]), rows[:, -1]])


def equilibrium_measures(outcome: Outcome, number: int) -> list[Measure]:
    """One for each species."""
    count = len(outcome.tables["equilibria"][0])
    if not -count <= operator.index(number) < count:
        raise IndexError(f"equilibrium {number} is not among the task's {count:,}")
    states, species, *coordinates, masses = outcome.tables["equilibrium_particles"][0].T
    measures = []
    for index, (low, high, atomic, *ends) in enumerate(outcome.tables["equilibrium_species"][0].tolist()):
        own = (states == number % count) & (species == index)
        others = tuple((x[own], (ends[2 * k], ends[2 * k + 1])) for k, x in enumerate(coordinates[1:]))
        measures.append(Measure.trusted(coordinates[0][own], masses[own], (low, high), bool(atomic), others=others))
    return measures
