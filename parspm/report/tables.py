"""Results as text: an aligned table to read, or CSV at full precision."""

import csv
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TextIO

import numpy as np

from parspm.analysis.results import Results
from parspm.errors import InputError
from parspm.job.axes import Column
from parspm.job.outcome import species_index
from parspm.measures import Measure
from parspm.solver.operators.sampling import MOMENTS
from parspm.store.columns import MISSING

_MOST_ROWS, _END_ROWS, _MOST_MESSAGES, _BLOCK = 100, 10, 10, 1 << 14
_RUNS_IN_A_SPREADSHEET = ("=", "+", "-", "@", "\t", "\r")


def _cells(values: Column, digits: int | None) -> list[str]:
    """A missing value is an empty cell. Without `digits`, floats read back exactly."""
    if values.dtype.kind == "f":
        return ["" if math.isnan(v) else f"{v:.{digits}g}" if digits else repr(v) for v in values.tolist()]
    if values.dtype.kind == "i":
        return ["" if v == MISSING else str(v) for v in values.tolist()]
    return [
        str(text) if digits or not text.startswith(_RUNS_IN_A_SPREADSHEET) else f"'{text}" for text in values.tolist()
    ]


def write_csv(stream: TextIO, blocks: Iterable[Mapping[str, Column]]) -> None:
    writer = csv.writer(stream, lineterminator="\n")
    for k, columns in enumerate(blocks):
        if k == 0:
            writer.writerow(columns)
        writer.writerows(zip(*(_cells(values, None) for values in columns.values()), strict=True))


def table_blocks(results: Results) -> Iterator[dict[str, Column]]:
    return (results.columns(None, start, start + _BLOCK) for start in range(0, len(results), _BLOCK))


def measure_columns(measure: Measure, as_density: bool) -> dict[str, Column]:
    """Particles in the form that `model.initial.file` reads, or the cells and atoms of their read-out."""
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


def aligned(*parts: Mapping[str, Column]) -> str:
    """Columns as a table, with a row of dots between parts. Columns with nothing in them are left out."""
    cells = {name: [name] for name in parts[0]}
    for k, part in enumerate(parts):
        for name, values in part.items():
            if k > 0:
                cells[name].append("...")
            cells[name] += _cells(values, 7 if name in ("mass", "mean", "growth_rate") else 6)
    shown = [column for column in cells.values() if set(column[1:]) - {"", "..."} or len(column) == 1]
    widths = [max(map(len, column)) for column in shown]
    return "\n".join("  ".join(map(str.rjust, row, widths)).rstrip() for row in zip(*shown, strict=True))


def frame_columns(frame: Any) -> dict[str, Column]:
    """A DataFrame's columns, with its index if that has a name."""
    frame = frame.reset_index() if frame.index.name else frame
    return {
        str(name): values.to_numpy(np.int64, na_value=MISSING) if values.dtype == "Int64" else np.asarray(values)
        for name, values in frame.items()
    }


def overview(results: Results, everything: bool = False) -> str:
    """The table without messages and extrapolations; a long one is cut to its two ends."""
    names = [
        n
        for n in results.names
        if n != "message" and (everything or n == "mass_extrapolated" or not n.endswith("_extrapolated"))
    ]
    if everything or len(results) <= _MOST_ROWS:
        return aligned(results.columns(names))
    return aligned(results.columns(names, 0, _END_ROWS), results.columns(names, -_END_ROWS))


def describe_task(results: Results, row: int) -> str:
    names = [name for axis in results.catalogue.axes for name in axis.columns]
    values = results.columns(names, row, row + 1) if names else {}
    where = ", ".join(f"{name} = {_cells(column, 6)[0]}" for name, column in values.items())
    return f"task {row} ({where})" if where else f"task {row}"


def remarks(results: Results) -> Sequence[str]:
    """The first failures and warnings, then the count of each status."""
    counts, lines = results.counts(), []
    rows = results.remarkable_rows()
    for row in rows[:_MOST_MESSAGES].tolist():
        lines.append(f"{describe_task(results, row)}: {results.columns(['message'], row, row + 1)['message'][0]}")
    if len(rows) > _MOST_MESSAGES:
        lines.append(f"... and {len(rows) - _MOST_MESSAGES:,} more; `parspm show --csv` has every message")
    tally = ", ".join(f"{counts[status]:,} {status}" for status in ("done", "failed", "pending") if counts[status])
    warned = len(rows) - counts["failed"]
    if warned:
        tally += f"; {warned:,} with a warning"
    return [*lines, f"tasks: {tally}"]


def result_name(results: Results, column: str | None, species: str | None) -> str:
    """The column to show: the mass unless another is chosen, and that of the species if one is."""
    column = column or "mass"
    if species is None:
        return column
    species_index([name for name in results.catalogue.layout.species if name], species)  # refuses an unknown one
    own = {name: f"{moment}_{species}" for moment in MOMENTS for name in (moment, f"{moment}_{species}")}
    if column not in own:
        raise InputError(f"{column!r} is not given for each species; only {', '.join(MOMENTS)} are")
    return own[column]
