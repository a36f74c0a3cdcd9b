"""Name the columns and tables of a job's results, well enough to store and read them without the job."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.errors import InputError, suggestion
from parspm.model.states import STATE


def species_index(names: Sequence[str], species: str) -> int:
    if species not in names:
        raise InputError(f"there is no species {species!r}.{suggestion(species, filter(None, names))}")
    return names.index(species)


@dataclass(frozen=True)
class Table:
    """Declares a table of any length, of which each task has `parts` arrays. `path` is its group in the file.

    Values are floats, with NaN where missing. Columns in `integers` are whole; those in `labels` index a list of words.
    """

    name: str
    columns: Sequence[str]
    parts: int = 1
    path: str = ""
    integers: Sequence[str] = ()
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @property
    def group(self) -> str:
        return self.path or self.name

    def packed(self, rows: Sequence[Mapping[str, Any]]) -> Floats:
        """Convert rows of values by name to an array."""
        layout = Layout(self.columns, labels=self.labels)
        return np.array([layout.packed(row) for row in rows], float).reshape(len(rows), len(self.columns))


@dataclass(frozen=True)
class Layout:
    """Declares what each task yields: a row of `scalars`, and `tables`. `times` are those of the snapshots.

    Scalars in `integers` are whole, or index their `labels`; those in `converging` approach the true answer as the
    resolution grows. `ladder` holds a ladder's settings, and the columns in `compared` come from comparing its levels.
    `followed` is the parameter whose whole range each task covers, if any. `states` names each species' state along
    each axis of the state space, or has "" where it has none; it is empty if all have only the default state x.
    """

    scalars: Sequence[str] = ()
    integers: Sequence[str] = ()
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)
    converging: Sequence[str] = ()
    tables: Sequence[Table] = ()
    species: Sequence[str] = ()
    times: Sequence[float] = ()
    ladder: Mapping[str, Any] | None = None
    compared: Sequence[str] = ()
    followed: str = ""
    states: Sequence[Sequence[str]] = ()

    def with_reals(self, *names: str, converging: bool = False) -> "Layout":
        marked = [*self.converging, *names] if converging else self.converging
        return dataclasses.replace(self, scalars=[*self.scalars, *names], converging=marked)

    def with_integers(self, *names: str) -> "Layout":
        return dataclasses.replace(self.with_reals(*names), integers=[*self.integers, *names])

    def with_labels(self, name: str, labels: Sequence[str]) -> "Layout":
        return dataclasses.replace(self.with_integers(name), labels={**self.labels, name: list(labels)})

    def with_tables(self, *tables: Table) -> "Layout":
        return dataclasses.replace(self, tables=[*self.tables, *tables])

    @property
    def has_verdicts(self) -> bool:
        """Return whether the column `state` says how each task ends, as in a job with `[stationary]`."""
        return "state" in self.labels

    def axes_of(self, species: str) -> dict[str, int]:
        """Return the axis of each state that the species has, by the state's name."""
        names = self.states[species_index(self.species, species)] if self.states else [STATE.own]
        return {name: axis for axis, name in enumerate(names) if name}

    def state_names(self, species: str | None = None) -> list[str]:
        """Return the names of the states of one species, or of any."""
        chosen = self.species if species is None else [species]
        return list(dict.fromkeys(name for one in chosen for name in self.axes_of(one)))

    def moments_of(self, species: str) -> dict[str, str]:
        """Return the columns of one species' own mass, means and variances, by the names of those of all species."""
        endings = [f"_{name}" if self.states else "" for name in self.axes_of(species)]
        pooled = ["mass", *(moment + ending for ending in endings for moment in ("mean", "variance"))]
        return {name: f"{name}_{species}" for name in pooled}

    def has_table(self, name: str) -> bool:
        return any(table.name == name for table in self.tables)

    def table(self, name: str) -> Table:
        return next(table for table in self.tables if table.name == name)

    @functools.cached_property
    def series(self) -> list[str]:
        return next((list(table.columns) for table in self.tables if table.name == "series"), [])

    @functools.cached_property
    def whole_numbers(self) -> list[str]:
        return [name for name in self.integers if name not in self.labels]

    def packed(self, values: Mapping[str, Any]) -> list[float]:
        """Return one number for each scalar: its value, its label's index, or NaN if it is missing."""
        if self.labels:
            indices = {name: labels.index(values[name]) for name, labels in self.labels.items() if name in values}
            values = {**values, **indices}
        return [values.get(name, math.nan) for name in self.scalars]

    def unpacked(self, numbers: Sequence[float]) -> dict[str, Any]:
        """Invert `packed`, leaving out any missing whole number or label."""
        values: dict[str, Any] = dict(zip(self.scalars, numbers, strict=True))
        for name in self.integers:
            if math.isnan(values[name]):
                del values[name]
            else:
                values[name] = self.labels[name][int(values[name])] if name in self.labels else int(values[name])
        return values

    def as_dict(self) -> dict[str, Any]:
        """Return the layout in the form that is stored. Rarely used keys are left out when they are empty."""
        tables = [_fields(table, "integers", "labels") for table in self.tables]
        return _fields(self, "followed", "states") | {"tables": tables, "series": self.series}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Layout":
        known = {name: value for name, value in stored.items() if name != "series"}
        known["tables"] = [Table(**table) for table in stored["tables"]]
        return cls(**known)


def _fields(record: Table | Layout, *only_if_set: str) -> dict[str, Any]:
    entries = {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    return {key: value for key, value in entries.items() if value or key not in only_if_set}
