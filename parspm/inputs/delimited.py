"""Read columns of numbers from a table, as spreadsheets and people write it."""

import csv
import io
import itertools
import math
import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.errors import InputError, excerpt
from parspm.inputs.text import canonical

MOST_BYTES = 256 << 20
_HEADER_LINES = 100
_DELIMITERS = (";", "\t", ",", "|", " ")
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|somme|mean|average):?", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?(?:[^\W\d]|[/0.])+[!?]?")
_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+(?![0-9])") for mark in ".,' "}

#: A line number, the cells, and the lines of text that they came from.
Row = tuple[int, list[str], list[str]]


def read_columns(text: str, wanted: Sequence[str], decimal: str | None = None) -> list[Floats]:
    """The columns headed `wanted`. `decimal` is the decimal mark, where the table leaves it in doubt."""
    delimiter, header, indices, rows = _find_header(text, wanted)
    cells: list[tuple[int, str]] = []
    for line, row, raw in rows:
        if row == header:
            continue
        if len(raw) > 1 and _swallows_rows(raw, delimiter, len(header), indices):
            raise InputError(
                f"lines {line - len(raw) + 1} to {line}: a quotation mark is not closed, and joins these rows into one"
            )
        if re.match(r"#\S", row[0]) and _has_numbers(row, indices):
            raise InputError(
                f"line {line}: {excerpt(row[0])} could be a label or a comment. "
                "Remove the # to keep the row, or put a space after it to leave the row out."
            )
        if _is_comment(row):
            continue
        if any(row[len(header) :]) or (delimiter == " " and len(row) != len(header)):
            raise InputError(f"line {line} has {len(row)} cells, but the header has {len(header)}")
        if label := next((cell for cell in row if _SUMMARY.fullmatch(cell)), None):
            raise InputError(
                f"line {line} is labelled {label!r}, so it seems to sum up the others. Remove it, or change the label."
            )
        cells.extend((line, row[i] if i < len(row) else "") for i in indices)
    if not cells:
        raise InputError("there are no rows under the header")
    mark = decimal or _decimal_mark(cells, delimiter)
    numbers = [_number(cell, mark) for _, cell in cells]
    for k, value in enumerate(numbers):
        if not math.isfinite(value):
            line, cell = cells[k]
            problem = f"{excerpt(cell)} is not a number with {mark!r} as decimal mark" if cell else "it is empty"
            raise InputError(f"line {line}, column {wanted[k % len(wanted)]!r}: {problem}")
    return [np.array(numbers[k :: len(wanted)]) for k in range(len(wanted))]


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that hold anything."""
    lines, again = itertools.tee(io.StringIO(text, newline=""))
    reader, taken = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for row in reader:
            cells, raw = list(map(_tidied, row)), list(itertools.islice(again, reader.line_num - taken))
            taken = reader.line_num
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield reader.line_num, cells, raw
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} cannot be read: {error}") from None


def _tidied(cell: str) -> str:
    """Raised, lowered and circled digits stay as they are, or 10² would become 102."""
    if not cell.isascii() and all(unicodedata.category(character) != "No" for character in cell):
        cell = canonical(cell)
    return cell.strip().replace("−", "-")


def _is_comment(row: list[str]) -> bool:
    """Not a spreadsheet's error in any language, nor its ### for a number too wide to show."""
    is_error = row[0].isupper() and _SPREADSHEET_ERROR.fullmatch(row[0])
    is_too_wide = re.fullmatch("###+", row[0]) and any(map(_is_number, row[1:2]))
    return row[0].startswith("#") and not (is_error or is_too_wide)


def _swallows_rows(raw: list[str], delimiter: str, width: int, indices: list[int]) -> bool:
    """A note may run over several lines. An open quotation mark or a pair of ditto marks hides data."""
    rows = [line.split(None if delimiter == " " else delimiter) for line in raw]
    whole = [row for row in rows if len(row) >= width and _has_numbers([c.strip().strip('"') for c in row], indices)]
    return len(whole) > 1 or "".join(raw).count('"') % 2 == 1


def _has_numbers(row: list[str], indices: list[int]) -> bool:
    return all(i < len(row) and _is_number(row[i]) for i in indices)


def _is_number(cell: str) -> bool:
    return any(not math.isnan(_number(cell, mark)) for mark in ".,")


def _folded(heading: str) -> str:
    return re.sub(r"[\s_-]+", "", canonical(heading)).casefold()


def _find_header(text: str, wanted: Sequence[str]) -> tuple[str, list[str], list[int], Iterator[Row]]:
    nearest: list[str] = []
    commented = False
    for delimiter in _DELIMITERS:
        rows = _rows(text, delimiter)
        for line, row, _ in rows:
            if line > _HEADER_LINES:
                break
            if _is_comment(row):
                commented |= {*map(_folded, wanted)} <= {_folded(cell.lstrip("#")) for cell in row}
                continue
            matches = [
                [i for i, cell in enumerate(row) if cell == canonical(name)]
                or [i for i, cell in enumerate(row) if _folded(cell) == _folded(name)]
                for name in wanted
            ]
            indices = [found[0] for found in matches if len(found) == 1]
            if all(matches) and (len(row) > 1 or not _splits(row[0])):
                if len(set(indices)) < len(wanted):
                    raise InputError(f"line {line}: the header does not name each of {list(wanted)} exactly once")
                return delimiter, row, indices, rows
            if len(row) > len(nearest) and (any(matches) or not nearest):
                nearest = row
    seen = f" The nearest is {excerpt(nearest, 100)}." if nearest else ""
    seen = " The line that does is a comment: remove its #." if commented else seen
    raise InputError(f"no header row names the columns {', '.join(map(repr, wanted))}.{seen}")


def _splits(cell: str) -> bool:
    return any(delimiter in cell for delimiter in ";\t,|")


def _decimal_mark(cells: list[tuple[int, str]], delimiter: str) -> str:
    """The mark that the cells prove, or the usual one if no cell could be read in two ways."""
    doubtful = None
    for line, cell in cells:
        if "," not in cell and "." not in cell:
            continue
        readable = [mark for mark in ".," if not math.isnan(_number(cell, mark))]
        if len(readable) == 1:
            return readable[0]
        # Semicolons come from locales where 1.234 is a thousand and more.
        if readable and not doubtful and ("," in cell or delimiter == ";"):
            doubtful = line, cell
    if doubtful:
        raise InputError(
            f"line {doubtful[0]}: {doubtful[1]!r} could be a decimal or thousands. "
            'Add decimal = "," or decimal = "." beside the file\'s name.'
        )
    return "."


def _number(cell: str, mark: str) -> float:
    """NaN if `cell` is not a number with this decimal mark."""
    if mark == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    cell = cell.replace("’", "'")
    for separator, pattern in _GROUPED.items():
        if separator != mark and (found := pattern.match(cell)):
            cell = found[0].replace(separator, "") + cell[found.end() :]
            break
    if mark == ",":
        cell = cell.replace(".", "?").replace(",", ".")
    return float(cell) if _PLAIN.fullmatch(cell) else math.nan
