"""Read columns of numbers, classes (ranges such as `1-4`) or dates from the text of a table."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from parspm.arrays import Floats
from parspm.errors import InputError, excerpt
from parspm.inputs import cells
from parspm.inputs.cells import Cell
from parspm.inputs.classes import ClassInterval, ends_as_written, in_order, looks_like_class, read_class
from parspm.inputs.dates import days_from
from parspm.inputs.delimited import Row, SplitTable, find_table
from parspm.inputs.row_names import aligned_rows
from parspm.inputs.selection import RowFilter

_SUMMARY_LABEL = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|somme|mean|average):?", re.IGNORECASE)
_NO_UNIT = ("", "-", "–")
_CODE_FOR_A_GAP = re.compile(r"-(?:999+|99(?=[.,]9))(?:[.,](?:0+|9+))?")  # such as -9999 or -99.9


@dataclass(frozen=True)
class TableOptions:
    """Holds the job's keys of the same names. A gap is a missing value, and `skips_gaps` is `missing = "skip"`."""

    decimal: str | None = None
    header: Sequence[str] | None = None
    row_names: bool | None = None
    rows: Sequence[RowFilter] = ()
    skips_gaps: bool = False
    gaps: Sequence[str | float] | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    origin: datetime | None = None
    date_format: str | None = None

    def is_gap(self, cell: str) -> bool:
        if cells.is_gap(cell):
            return True
        if not self.gaps:
            return False
        return cell in self.gaps or any(cells.number(cell, mark) in self.gaps for mark in self.decimal or ".,")


@dataclass(frozen=True, eq=False)
class DataColumn:
    """Holds one column of a data file. If it has `classes`, its `values` are their lower edges."""

    values: Floats
    classes: Sequence[ClassInterval] = ()


def read_table(text: str, wanted: Sequence[str], options: TableOptions, classes: bool = False) -> list[DataColumn]:
    """Read the columns headed `wanted`. With `classes`, the first of them may hold classes."""
    table = find_table(text, [*wanted, *(row_filter.heading for row_filter in options.rows)], options.header)
    columns = _used_cells(table, wanted, options)
    dated = _dated_columns(columns, wanted, options)
    numeric = [column for k, column in enumerate(columns) if k not in dated]
    mark = options.decimal or cells.decimal_mark(_numerals(numeric), table.delimiter)
    found = []
    for k, (heading, column) in enumerate(zip(wanted, columns, strict=True)):
        if options.origin and k in dated:
            found.append(DataColumn(np.array(days_from(options.origin, column, heading, options.date_format))))
        else:
            found.append(_numeric_column(column, heading, mark, classes and k == 0))
    return found


def _used_cells(table: SplitTable, wanted: Sequence[str], options: TableOptions) -> list[list[Cell]]:
    """Return each wanted column's cells without their unit, from the rows that the options select."""
    indices = table.indices[: len(wanted)]
    units = [options.units.get(name, "") for name in wanted]
    rows = aligned_rows(table, _below_units(table, indices, units), indices, options.row_names)
    columns: list[list[Cell]] = [[] for _ in wanted]
    gaps = 0
    for row in _filtered_rows(rows, table, options):
        texts = [row[i].removesuffix(unit).rstrip() for i, unit in zip(indices, units, strict=True)]
        if options.skips_gaps and any(map(options.is_gap, texts)):
            gaps += 1
            continue
        _refuse_summary_row(row, table.indices[len(wanted) :])
        for column, name, text in zip(columns, wanted, texts, strict=True):
            _refuse_gap((row.line, text), name, options)
            column.append((row.line, text))
    if not columns[0]:
        raise InputError("every row has a gap" if gaps else "there are no rows under the header")
    return columns


def _below_units(table: SplitTable, indices: list[int], units: list[str]) -> Iterator[Row]:
    """Yield the data rows, skipping any rows of units right under the header. A dash there means no unit."""
    rows = table.data()
    for row in rows:
        is_stated = any(unit and row[i] == unit for i, unit in zip(indices, units, strict=True))
        has_values = any(cells.is_number(cell) or cells.looks_like_date(cell) for cell in row.cells)
        has_unit = any(cells.looks_like_unit(row[i]) for i in indices)
        if all(row[i] in _NO_UNIT for i in indices):  # the f or m of another column may be a sex
            others = [cell for cell in row.cells if cell not in _NO_UNIT]
            has_unit = not others or any(len(cell) > 1 and cells.looks_like_unit(cell) for cell in others)
        if not is_stated and (has_values or not has_unit):
            yield row
            break
    yield from rows


def _filtered_rows(rows: Iterator[Row], table: SplitTable, options: TableOptions) -> Iterator[Row]:
    places = table.indices[len(table.indices) - len(options.rows) :]
    refused: list[dict[str, int]] = [{} for _ in options.rows]
    count = 0
    for row in rows:
        unmet = [
            k
            for k, (row_filter, i) in enumerate(zip(options.rows, places, strict=True))
            if not row_filter.accepts((row.line, row[i]), table.delimiter, options.decimal)
        ]
        if not unmet:
            count += 1
            yield row
        elif all(options.is_gap(row[places[k]]) for k in unmet) and not options.skips_gaps:
            # It may be wanted, as under a merged cell or a year that is written only once.
            _refuse_gap((row.line, row[places[unmet[0]]]), options.rows[unmet[0]].heading, options)
        else:
            refused[unmet[0]].setdefault(row[places[unmet[0]]], row.line)
    for row_filter, texts in zip(options.rows, refused, strict=True):
        row_filter.check_case(texts)
    # Each filter saw only the rows that those before it let through, so the last to refuse any is the cause.
    for row_filter, texts in reversed(list(zip(options.rows, refused, strict=True))):
        if texts and not count:
            raise InputError(row_filter.no_match_message(texts))


def _refuse_summary_row(row: Row, chosen_by: list[int]) -> None:
    for i, cell in enumerate(row.cells):
        if i not in chosen_by and _SUMMARY_LABEL.fullmatch(cell):
            raise InputError(
                f"line {row.line} is labelled {cell!r}, so it seems to sum up the others. "
                "Remove it, change the label, or choose with rows = { COLUMN = value }."
            )


def _refuse_gap(cell: Cell, heading: str, options: TableOptions) -> None:
    line, text = cell
    if options.is_gap(text):
        problem = f"{excerpt(text)} is not a number but marks a gap" if text else "it is empty"
        raise InputError(
            f'line {line}, column {heading!r}: {problem}. Add missing = "skip" to leave out the rows with a gap.'
        )
    if options.skips_gaps and options.gaps is None and _CODE_FOR_A_GAP.fullmatch(text):
        raise InputError(
            f"line {line}, column {heading!r}: {text} looks like a code for a gap. "
            f"Add gaps = [{text.replace(',', '.')}] if it is one, or gaps = [] if it is a value."
        )


def _dated_columns(columns: list[list[Cell]], wanted: Sequence[str], options: TableOptions) -> list[int]:
    """Return the columns that hold dates. If none looks like it, as with 20010227, that is the first."""
    if not options.origin:
        return []
    if dated := [k for k, column in enumerate(columns) if cells.looks_like_date(column[0][1])]:
        return dated
    line, text = columns[0][0]
    if cells.is_number(text) and not options.date_format and not re.fullmatch("[0-9]{8}", text):
        raise InputError(
            f"line {line}, column {wanted[0]!r}: {excerpt(text)} is a number, but origin asks for dates. "
            "Remove origin, or save the column as dates."
        )
    return [0]


def _numerals(columns: list[list[Cell]]) -> Iterator[Cell]:
    """Yield the numbers that may show the decimal mark. A class in brackets does not: its comma separates ends."""
    for row in zip(*columns, strict=True):
        for line, text in row:
            if ("," in text or "." in text) and text[0] not in "[(":
                yield from ((line, numeral) for numeral in ends_as_written(text) or [text])


def _numeric_column(column: list[Cell], heading: str, mark: str, may_have_classes: bool) -> DataColumn:
    values = np.array([cells.number(text, mark) for _, text in column])
    bad = [column[k] for k in np.flatnonzero(~np.isfinite(values))]
    if bad and may_have_classes:
        read = [read_class(cell, mark) for cell in column]
        classes = [one for one in read if one]
        bad = [cell for cell, one in zip(column, read, strict=True) if not one]
        if not bad:
            in_order(classes)
            return DataColumn(np.array([one.low for one in classes]), classes)
    if bad:
        raise InputError(f"line {bad[0][0]}, column {heading!r}: {_why_not_a_number(bad[0][1], heading, mark)}")
    return DataColumn(values)


def _why_not_a_number(text: str, heading: str, mark: str) -> str:
    """Say what a cell that is no number looks like, and which key would read it."""
    shown, key = excerpt(text), heading if re.fullmatch(r"[A-Za-z0-9_-]+", heading) else f'"{heading}"'
    if math.isinf(cells.number(text, mark)) or text.lower().lstrip("+-") in ("inf", "infinity"):
        return f"{shown} is not a finite number"
    if cells.is_number(text):
        return f"{shown} is not a number with {mark!r} as decimal mark. The key decimal sets the mark."
    if cells.looks_like_date(text):
        return (
            f'{shown} looks like a date. Add origin = "YYYY-MM-DD" to count days from that date. '
            "If a spreadsheet made it from a class such as 1-4, format the column as text and type it again."
        )
    if looks_like_class(text):
        return f"{shown} looks like a class or a limit. Only a table's argument and a position may be classes."
    if unit := cells.trailing_unit(text):
        return f'{shown} looks like a number with a unit. Add units = {{ {key} = "{unit}" }} to read the number.'
    if cells.looks_like_unit(text):
        return f'{shown} looks like a unit. Add units = {{ {key} = "{text}" }} if its row is right under the header.'
    if cells.is_spreadsheet_error(text) or text.startswith("###"):
        return f"{shown} is a spreadsheet's sign of an error. Mend the cell, and save the file again."
    if text.startswith("="):
        return f"{shown} is a formula without a stored value. Open the file in a spreadsheet, and save it again."
    return (
        f'{shown} is not a number. If it marks a gap, add gaps = ["{text[:40]}"] and missing = "skip". '
        f'If it is the column\'s unit, add units = {{ {key} = "{text[:40]}" }}.'
    )
