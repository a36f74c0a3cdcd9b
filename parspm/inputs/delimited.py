"""Find the header and the rows of a table, as spreadsheets, programs and people write it."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from parspm.errors import InputError, excerpt
from parspm.inputs.cells import is_number, is_spreadsheet_error, tidied
from parspm.inputs.text import canonical

_HEADER_LINES = 100  # the header is sought this far down, which leaves room for an instrument's preamble
_DELIMITERS = (";", "\t", ",", "|", " ")


class NoHeader(InputError):
    """The text does not hold the table that was asked for."""


@dataclass(frozen=True, slots=True)
class Row:
    """Holds a row's `cells` up to the last filled one. `width` counts the empty ones too; `raw` has its lines."""

    line: int
    cells: list[str]
    width: int
    raw: list[str]

    def __getitem__(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""

    @property
    def is_comment(self) -> bool:
        """Return whether the row starts with a # that is not a spreadsheet's error code or overflow sign."""
        if not self.cells[0].startswith("#"):
            return False
        is_overflow = re.fullmatch("###+", self.cells[0]) and is_number(self[1])
        return not (is_spreadsheet_error(self.cells[0]) or is_overflow)


@dataclass(frozen=True)
class SplitTable:
    """Holds a table split into cells. `indices` locate the wanted columns in the header."""

    delimiter: str
    header: Row
    indices: list[int]
    rows: Iterator[Row]
    #: False if the header comes from a comment or from the job.
    has_header_row: bool = True

    def data(self) -> Iterator[Row]:
        """Yield the rows that are neither comments nor the header again."""
        for row in self.rows:
            if row.cells == self.header.cells:
                continue
            if len(row.raw) > 1 and self._swallows_rows(row.raw):
                raise InputError(
                    f"lines {row.line - len(row.raw) + 1} to {row.line}: "
                    "a quotation mark is not closed, and joins these rows into one"
                )
            if re.match(r"#\S", row[0]) and self._has_numbers(row.cells):
                raise InputError(
                    f"line {row.line}: {excerpt(row[0])} could be a label or a comment. "
                    "Remove the # to keep the row, or put a space after it to leave the row out."
                )
            if not row.is_comment:
                yield row

    def _swallows_rows(self, raw: list[str]) -> bool:
        """Return whether a quoted cell of several lines hides data, as after an unclosed quote or ditto marks."""
        rows = [line.split(None if self.delimiter == " " else self.delimiter) for line in raw]
        wide = [[cell.strip().strip('"') for cell in row] for row in rows if len(row) >= len(self.header.cells)]
        return sum(map(self._has_numbers, wide)) > 1 or "".join(raw).count('"') % 2 == 1

    def _has_numbers(self, cells: list[str]) -> bool:
        return all(i < len(cells) and is_number(cells[i]) for i in self.indices)


def find_table(text: str, wanted: Sequence[str], headings: Sequence[str] | None = None) -> SplitTable:
    """Find the table whose header names all of `wanted`. `headings` stand in for a header that the text lacks."""
    if headings:
        return _table_under_headings(text, wanted, headings)
    nearest: list[str] = []  # the row most like a header, to be quoted if none is found
    comments: list[Row] = []
    for delimiter in _DELIMITERS:
        rows = split_rows(text, delimiter)
        for row in rows:
            if row.line > _HEADER_LINES:
                break
            if row.is_comment:
                comments.append(row)
                continue
            if indices := _wanted_indices(row, wanted):
                return SplitTable(delimiter, row, indices, rows)
            if len(row.cells) > len(nearest) and (
                not nearest or any(_columns_named(row.cells, name) for name in wanted)
            ):
                nearest = row.cells
    if table := _table_under_comment(text, wanted, comments):
        return table
    advice = f" The nearest is {excerpt(nearest, 100)}." if nearest else ""
    if nearest and all(map(is_number, re.split(r"[\s;,|]+", " ".join(nearest).strip()))):
        advice = ' The file starts with numbers: name its columns in their order, as in header = ["a", "b"].'
    raise NoHeader(f"no header row names the columns {', '.join(map(repr, wanted))}.{advice}")


def split_rows(text: str, delimiter: str) -> Iterator[Row]:
    """Yield the rows that hold anything."""
    lines, again = itertools.tee(io.StringIO(text, newline=""))
    reader, taken = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for row in reader:
            cells, raw = list(map(tidied, row)), list(itertools.islice(again, reader.line_num - taken))
            taken = reader.line_num
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield Row(reader.line_num, cells, len(row), raw)
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} cannot be read: {error}") from None


def _normalised_heading(heading: str) -> str:
    return re.sub(r"[\s_-]+", "", canonical(heading)).casefold()


def _columns_named(cells: Sequence[str], name: str) -> list[int]:
    exact = [i for i, cell in enumerate(cells) if cell == canonical(name)]
    return exact or [i for i, cell in enumerate(cells) if _normalised_heading(cell) == _normalised_heading(name)]


def _wanted_indices(header: Row, wanted: Sequence[str]) -> list[int]:
    """Return the index of each wanted column, or nothing if the row is not the header. `wanted` may repeat."""
    matches = [_columns_named(header.cells, name) for name in wanted]
    if not all(matches) or (len(header.cells) == 1 and any(mark in header[0] for mark in ";\t,|")):
        return []
    if any(len(found) > 1 for found in matches) or len({found[0] for found in matches}) < len(set(wanted)):
        raise InputError(f"line {header.line}: the header does not name each of {list(wanted)} exactly once")
    return [found[0] for found in matches]


def _table_under_comment(text: str, wanted: Sequence[str], comments: list[Row]) -> SplitTable | None:
    """Find a table whose header is a comment, as `numpy.savetxt` writes it, with any delimiter."""
    misfit = None
    for comment in sorted(comments, key=lambda row: -row.line):
        first = comment[0].lstrip("#").strip()
        readings = [[first, *comment.cells[1:]] if first else comment.cells[1:]]
        if not first and not comment.raw[0].lstrip().startswith("# "):  # it may head a column of row numbers
            readings.append(comment.cells)
        for cells in readings:
            header = Row(comment.line, cells, len(cells), comment.raw)
            if indices := _wanted_indices(header, wanted):
                if table := _table_fitting_header(text, header, indices):
                    return table
                misfit = header
    if misfit:
        raise InputError(f"line {misfit.line} names {misfit.width} columns, but no row with as many cells follows it")
    return None


def _table_under_headings(text: str, wanted: Sequence[str], headings: Sequence[str]) -> SplitTable:
    header = Row(0, list(map(tidied, headings)), len(headings), [])
    if not (indices := _wanted_indices(header, wanted)):
        raise InputError(f"header = {list(headings)} does not name all of the columns {list(wanted)}")
    if not (table := _table_fitting_header(text, header, indices)):
        raise NoHeader(f"header names {len(headings)} columns, but the first row does not have that many cells")
    return table


def _table_fitting_header(text: str, header: Row, indices: list[int]) -> SplitTable | None:
    """Find the delimiter that splits the first row below the header into as many cells as the header has."""
    # Spaces go before commas, which may be decimal ones: "1,5 2,5".
    for delimiter in (";", "\t", "|", " ", ","):
        rows = itertools.dropwhile(lambda row: row.line <= header.line or row.is_comment, split_rows(text, delimiter))
        first = next(rows, None)
        if not first or (delimiter == " " and any(cell.endswith(",") for cell in first.cells)):
            continue
        if len(first.cells) <= header.width <= (len(first.cells) if delimiter == " " else first.width):
            return SplitTable(delimiter, header, indices, itertools.chain([first], rows), has_header_row=False)
    return None
