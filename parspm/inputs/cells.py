"""Recognise what one cell of a table holds: a number, a date, a missing value (a gap) or a unit."""

import math
import re
import unicodedata
from collections.abc import Iterable

from parspm.errors import InputError
from parspm.inputs.text import canonical

#: A line number, and the text of a cell on that line.
Cell = tuple[int, str]

_PLAIN_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED_THOUSANDS = {mark: re.compile(rf"[-+]?[1-9][0-9]{{0,2}}(?:[{mark}][0-9]{{3}})+(?![0-9])") for mark in ".,' "}
_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?(?:[^\W\d]|[/0.])+[!?]?")
_GAPS = {"", ".", "..", "...", "-", "--", "---", "–", "—", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat"}
_GAPS |= {"null", "none", "missing"}

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"""[0-9]{{1,4}}([-/.])[0-9]{{1,2}}\1[0-9]{{1,4}}(?![0-9]) (?:[T\ ,].*)?   # 2001-02-27, 27.2.2001
    | [12][0-9]{{3}}[-/][01]?[0-9]                                              # 2001-02
    | [0-9]{{8}}T[0-9].*                                                        # 20010227T1200
    | (?:[a-z]+,?\ )?[0-9]{{1,4}}(?:st|nd|rd|th|\.)?[-/\ ]?{_MONTH}(?:[-/,\ 0-9].*)?  # 27 Feb 2001, 4-Jan
    | (?:[a-z]+,?\ )?{_MONTH}[-/\ ]?[0-9].*                                     # Feb 27, 2001""",
    re.IGNORECASE | re.VERBOSE,
)

_UNIT_WORDS = re.compile(
    r"""[kcdmμn]?(?:m|g|l|s|j|w|mol|pa) | h?pa | mb(?:ar)? | t | ha | in | ft | lbs? | h | hrs? | min | d | a | y | yrs?
    | (?:second|minute|hour|day|week|month|year|metre|meter|gram|degree|count|number|individual|unit)s?
    | °[cf]? | deg[cf]? | c | f | k | celsius | kelvin | % | ‰ | percent | ppm | ppt | psu | n | no | ind | per | utc
    | yyyy | dd""",
    re.IGNORECASE | re.VERBOSE,
)
_WITH_UNIT = re.compile(r"([-+]?[0-9.,' ]*[0-9](?:[eE][-+]?[0-9]+)?) ?((?:[^\W\d_]|[%‰°/]).*)")


def tidied(cell: str) -> str:
    """Normalise a cell's Unicode, spaces and minus signs. Superscripts stay, or 10² would become 102."""
    if not cell.isascii() and all(unicodedata.category(character) != "No" for character in cell):
        cell = canonical(cell)
    return cell.strip().replace("−", "-")


def number(cell: str, mark: str) -> float:
    """Return the number in the cell, read with this decimal mark, or NaN if there is none."""
    if mark == "." and _PLAIN_NUMBER.fullmatch(cell):
        return float(cell)
    cell = cell.replace("’", "'")
    for separator, pattern in _GROUPED_THOUSANDS.items():
        if separator != mark and (found := pattern.match(cell)):
            cell = found[0].replace(separator, "") + cell[found.end() :]
            break
    if mark == ",":
        cell = cell.replace(".", "?").replace(",", ".")
    return float(cell) if _PLAIN_NUMBER.fullmatch(cell) else math.nan


def is_number(cell: str) -> bool:
    return any(not math.isnan(number(cell, mark)) for mark in ".,")


def decimal_mark(cells: Iterable[Cell], delimiter: str) -> str:
    """Infer the decimal mark from the cells. Raise if they leave it open and the choice would matter."""
    ambiguous = None
    for line, cell in cells:
        if "," not in cell and "." not in cell:
            continue
        readable = [mark for mark in ".," if not math.isnan(number(cell, mark))]
        if len(readable) == 1:
            return readable[0]
        # Files with semicolons come from locales in which 1.234 may mean 1234.
        if readable and not ambiguous and ("," in cell or delimiter == ";"):
            ambiguous = line, cell
    if ambiguous:
        raise InputError(
            f"line {ambiguous[0]}: {ambiguous[1]!r} could be a decimal or thousands. "
            'Add decimal = "," or decimal = "." beside the file\'s name.'
        )
    return "."


def is_gap(cell: str) -> bool:
    return cell.casefold() in _GAPS


def is_spreadsheet_error(cell: str) -> bool:
    """Return whether the cell holds an error code such as #DIV/0!, in any language."""
    return cell.isupper() and bool(_SPREADSHEET_ERROR.fullmatch(cell))


def looks_like_date(cell: str) -> bool:
    return bool(_DATE.fullmatch(cell))


def looks_like_unit(cell: str) -> bool:
    """Return whether the cell is bracketed or made of known units. Other words may be a remark, not a unit."""
    if re.fullmatch(r"\([^\d(].*\)|\[[^\d\[].*\]", cell):
        return True
    words = re.findall(r"°?[^\W\d_]+|[°%‰]", canonical(cell))
    return bool(words) and not re.match(r"[-+.]?[0-9](?!/)", cell) and all(map(_UNIT_WORDS.fullmatch, words))


def trailing_unit(cell: str) -> str:
    """Return the unit of a cell such as `12 cm`, or nothing."""
    found = _WITH_UNIT.fullmatch(cell)
    return found[2] if found and is_number(found[1]) and looks_like_unit(found[2]) else ""
