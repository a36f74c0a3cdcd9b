"""Write results as text: an aligned table to read, or CSV at full precision."""

import csv
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TextIO

import numpy as np

from parspm.analysis.results import Results
from parspm.analysis.summary import DIGITS, as_cells
from parspm.errors import InputError
from parspm.job.axes import Column
from parspm.job.layout import species_index
from parspm.job.outcome import Population
from parspm.measures import JointMeasure
from parspm.solver.columns import MOMENTS
from parspm.store.columns import MISSING

GAP = "  "  # between columns
_PRECISE = ("mass", "mean", "growth_rate")  # the main results get one more digit
_ROWS_AT_ONCE = 1 << 14  # bounds the memory of writing a long table
_FORMULA_PREFIXES = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet would run text that starts with one of these


def _exact_cells(values: Column) -> list[str]:
    """Format values for CSV. Floats read back exactly, and no text becomes a spreadsheet's formula."""
    if values.dtype.kind == "f":
        return ["" if math.isnan(v) else repr(v) for v in values.tolist()]
    if values.dtype.kind == "i":
        return ["" if v == MISSING else str(v) for v in values.tolist()]
    return [f"'{text}" if text.startswith(_FORMULA_PREFIXES) else str(text) for text in values.tolist()]


def write_csv(stream: TextIO, blocks: Iterable[Mapping[str, Column]]) -> None:
    writer = csv.writer(stream, lineterminator="\n")
    for k, columns in enumerate(blocks):
        if k == 0:
            writer.writerow(columns)
        writer.writerows(zip(*map(_exact_cells, columns.values()), strict=True))


def table_blocks(results: Results) -> Iterator[dict[str, Column]]:
    return (results.columns(None, start, start + _ROWS_AT_ONCE) for start in range(0, len(results), _ROWS_AT_ONCE))


def measure_columns(measure: Population, as_density: bool) -> dict[str, Column]:
    """Return particles in the form that `model.initial.file` reads, or the cells and atoms of their density."""
    if isinstance(measure, JointMeasure):
        if as_density:
            raise InputError(f"a density is along one state. Choose one of {', '.join(measure.states)} with --state.")
        return {**{state: measure[state] for state in measure.states}, "mass": measure.masses}
    if not as_density:
        return {"position": measure.positions, "mass": measure.masses}
    readout = measure.density()
    atoms = readout.atom_positions
    return {
        "kind": np.repeat(["cell", "atom"], [len(readout.cell_masses), len(atoms)]),
        "low": np.append(readout.edges[:-1], atoms),
        "high": np.append(readout.edges[1:], atoms),
        "mass": np.append(readout.cell_masses, readout.atom_masses),
        "density": np.append(readout.values, np.full(len(atoms), np.nan)),
    }


def text_columns(columns: Mapping[str, Column]) -> list[list[str]]:
    """Return each column as its name followed by its cells, leaving out those with nothing in them."""
    cells = [[name, *as_cells(values, DIGITS + 1 if name in _PRECISE else DIGITS)] for name, values in columns.items()]
    return [column for column in cells if any(column[1:]) or len(column) == 1]


def aligned_lines(columns: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in columns]
    return [GAP.join(map(str.rjust, row, widths)).rstrip() for row in zip(*columns, strict=True)]


def aligned(columns: Mapping[str, Column]) -> str:
    return "\n".join(aligned_lines(text_columns(columns)))


def frame_columns(frame: Any) -> dict[str, Column]:
    """Return a DataFrame's columns, with its index if that has a name."""
    frame = frame.reset_index() if frame.index.name else frame
    return {
        str(name): values.to_numpy(np.int64, na_value=MISSING) if values.dtype == "Int64" else np.asarray(values)
        for name, values in frame.items()
    }


def result_name(results: Results, column: str | None, species: str | None, states: Sequence[str] = ()) -> str:
    """Return the column to show: by default the mass, or a chosen state's mean, and that of a chosen species."""
    layout, column = results.catalogue.layout, column or ("mean" if states else "mass")
    if len(states) > 1:
        raise InputError("a column belongs to one state. Try the kind map for two.")
    if layout.states and column in MOMENTS[1:] and column not in results.names:
        column = f"{column}_{(states or layout.state_names(species))[0]}"
    elif states and layout.states and column not in MOMENTS and f"_{states[0]}_" not in f"{column}_":
        raise InputError(f"{column!r} is not given for each state; only mean and variance are")
    if species is None:
        return column
    species_index([name for name in layout.species if name], species)  # refuses an unknown one
    moments = layout.moments_of(species)
    if column not in (*moments, *moments.values()):
        raise InputError(f"{column!r} is not given for each species; only {', '.join(moments)} are")
    return moments.get(column, column)
