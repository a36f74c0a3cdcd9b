"""Line each row up with the header. R's `write.table` starts its rows with names, for which it has no heading."""

import csv
import itertools
import re
from collections.abc import Iterator, Sequence

from parspm.errors import InputError, excerpt
from parspm.inputs.cells import is_number, looks_like_date, number, tidied
from parspm.inputs.classes import looks_like_class
from parspm.inputs.delimited import Row, SplitTable

_ROWS_INSPECTED = 1000  # enough to recognise row names without holding a long table in memory
_NOTES = re.compile(r"(note|comment|remark)s?", re.IGNORECASE)


def aligned_rows(
    table: SplitTable, rows: Iterator[Row], values: Sequence[int], has_names: bool | None
) -> Iterator[Row]:
    """Yield the rows without any row names. `values` are the columns to read; `has_names` is inferred if None."""
    width = len(table.header.cells)
    first = list(itertools.islice(rows, _ROWS_INSPECTED))
    if has_names is None:
        has_names = _has_names(table, values, first)
    for row in itertools.chain(first, rows):
        if has_names:
            if not (shifted := _without_name(row, table)):
                raise InputError(f"line {row.line} has {row.width} cells, not a row name and {width} more")
            yield shifted
        elif len(row.cells) > width or (table.delimiter == " " and len(row.cells) < width):
            raise InputError(f"line {row.line} has {len(row.cells)} cells, but the header has {width}")
        else:
            yield row


def _without_name(row: Row, table: SplitTable) -> Row | None:
    """Drop the row's first cell, or return None unless the row has exactly one cell more than the header."""
    cells, width, headings = row.cells, row.width, table.header.width
    if table.delimiter == " ":
        width, headings = len(cells), len(table.header.cells)
        if width <= headings:  # with na = "", each single space ends a cell
            cells = list(map(tidied, next(csv.reader(row.raw, delimiter=" "))))
            width = len(cells)
    return Row(row.line, cells[1:], width - 1, row.raw) if width == headings + 1 else None


def _has_names(table: SplitTable, values: Sequence[int], rows: list[Row]) -> bool:
    """Infer whether rows start with a name. An extra cell may instead be the last, unheaded or empty."""
    headings, names = table.header.cells, [row[0] for row in rows]
    shifted = [moved for row in rows if (moved := _without_name(row, table))]
    if (
        not rows
        or not table.has_header_row
        or len(shifted) < len(rows)
        or len(set(names)) < len(names)
        or not all(names)
    ):
        return False
    is_last_empty = all(len(row.cells) <= len(headings) for row in rows)
    is_padded = table.delimiter == " " and table.header.width > len(headings)
    if not _holds_values(shifted, values) or (is_last_empty and is_padded):
        return False
    if not _holds_values(rows, values):
        return True
    # R quotes a row's name even if it is a number, and quotes no other numbers.
    if all(is_number(row[0]) and row.raw[0].startswith('"') for row in rows) and _has_bare_number(table, rows):
        return True
    numbers = [number(name, ".") for name in names]
    is_one_to_n = numbers == list(range(1, len(names) + 1))
    if is_last_empty:
        if any(is_number(name) and not (n >= 1 and n.is_integer()) for name, n in zip(names, numbers, strict=True)):
            return False
        if _NOTES.fullmatch(headings[-1]) and _holds_values(rows, [len(headings) - 1]) and is_one_to_n:
            return True  # without row names, the column of notes would hold numbers
    elif is_one_to_n and (table.delimiter != "," or any("." in cell for row in rows for cell in row.cells)):
        return True  # without a decimal point, 1,2,5 could be 1 and 2.5
    elif table.delimiter == "," and all(re.fullmatch("-?[0-9]+", cell) for cell in rows[0].cells):
        raise InputError(
            f"line {rows[0].line} has {rows[0].width} cells, but the header has {len(headings)}. A number with a "
            "decimal comma needs quotes. If each row starts with its name, as from R, add row_names = true."
        )
    other = "each ends with a delimiter, add row_names = false" if is_last_empty else "not, complete the header"
    raise InputError(
        f"line {rows[0].line} and the others have one cell more than the header, so {excerpt(names[0])} could be a "
        f"row's name or its {excerpt(headings[0])}. If rows start with names, as from R, add row_names = true. "
        f"If {other}."
    )


def _holds_values(rows: list[Row], columns: Sequence[int]) -> bool:
    """Return whether each of the columns has a number, a date or a class (such as `1-4`) in some row."""
    return all(
        any(is_number(row[i]) or looks_like_date(row[i]) or looks_like_class(row[i]) for row in rows) for i in columns
    )


def _has_bare_number(table: SplitTable, rows: list[Row]) -> bool:
    """Return whether any number is unquoted, which shows that quotes mean something in this table."""
    outside_quotes = (re.sub(r'"[^"]*"', "", row.raw[0]) for row in rows)
    return any(is_number(cell.strip()) for text in outside_quotes for cell in text.split(table.delimiter))
