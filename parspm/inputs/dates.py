"""Read a column of dates, as days from an origin."""

import contextlib
import re
from collections.abc import Sequence
from datetime import datetime, timedelta

from parspm.errors import InputError, excerpt
from parspm.inputs.cells import Cell

_NUMERIC_DATE = re.compile(r"([0-9]{1,2})([-/.])([0-9]{1,2})\2[0-9]{4}(?![0-9])")
_YEAR_FIRST = re.compile(r"[0-9]{4}[-/.]")
# The parser fills in what a cell leaves out. That shows when it is given two different days to fill in from.
_DEFAULT_DATES = datetime(2000, 1, 1), datetime(2004, 3, 2)


def days_from(origin: datetime, cells: Sequence[Cell], heading: str, date_format: str | None) -> list[float]:
    """Return each date's days since `origin`, which by default is in the time zone of the earliest date."""
    day_first = date_format is None and _is_day_first(cells, heading)
    dates = []
    for line, cell in cells:
        date = _parse_with_format(cell, date_format) if date_format else _parse_any_format(cell, day_first)
        if date is None:
            raise InputError(f"line {line}, column {heading!r}: {_why_not_a_date(cell, date_format)}")
        dates.append(date)
    is_zoned = [date.tzinfo is not None for date in dates]
    if not all(is_zoned) and (any(is_zoned) or origin.tzinfo):
        line, cell = cells[is_zoned.index(False)]
        other = "other dates have" if any(is_zoned) else "origin has"
        raise InputError(f"line {line}, column {heading!r}: {excerpt(cell)} has no time zone, but {other} one")
    if origin.tzinfo is None:
        origin = origin.replace(tzinfo=min(dates).tzinfo)
    return [(date - origin) / timedelta(days=1) for date in dates]


def _why_not_a_date(cell: str, date_format: str | None) -> str:
    if date_format:
        return f"{excerpt(cell)} is not a date in the format {date_format!r}"
    return (
        f"{excerpt(cell)} is not a valid date with a day, a month and a year of four digits. "
        'If the column has another form, give it as in date_format = "%d/%m/%y".'
    )


def _is_day_first(cells: Sequence[Cell], heading: str) -> bool:
    """Infer whether days come before months, from a number above 12. Raise if the order stays ambiguous."""
    ambiguous = None
    for line, cell in cells:
        if found := _NUMERIC_DATE.match(cell):
            first, second = int(found[1]), int(found[3])
            if max(first, second) > 12:
                return first > second
            if first != second and not ambiguous:
                ambiguous = line, cell, found[2], " %H:%M:%S"[: 3 * cell.count(":") + 3] if ":" in cell else ""
    if ambiguous:
        line, cell, mark, time = ambiguous
        raise InputError(
            f"line {line}, column {heading!r}: {excerpt(cell)} could have the day or the month first. "
            f'Add date_format = "%d{mark}%m{mark}%Y{time}" or "%m{mark}%d{mark}%Y{time}" beside the file\'s name.'
        )
    return False


def _parse_with_format(cell: str, date_format: str) -> datetime | None:
    try:
        return datetime.strptime(cell, date_format)
    except (ValueError, re.error):
        return None


def _parse_any_format(cell: str, day_first: bool) -> datetime | None:
    with contextlib.suppress(ValueError):
        return datetime.fromisoformat(cell)
    if not re.search(r"(?<![0-9])[0-9]{4}(?![0-9])", cell):  # a year of two digits could be in any place or century
        return None
    from dateutil import parser

    figures, year_first = _NUMERIC_DATE.match(cell), bool(_YEAR_FIRST.match(cell))
    try:
        first, second = (
            parser.parse(cell, default=default, dayfirst=day_first and not year_first, tzinfos=_offset)
            for default in _DEFAULT_DATES
        )
        first.utcoffset()  # raises if it is out of range
    except (ValueError, ArithmeticError):
        return None
    # The parser would swap a day and a month that do not fit the column's order.
    if first != second or (figures and first.day != int(figures[1 if day_first else 3])):
        return None
    return first


def _offset(name: str | None, seconds: int | None) -> int | None:
    """Return a time zone's offset, and refuse an abbreviation, whose meaning differs between countries."""
    if name and seconds is None:
        raise ValueError(name)
    return seconds
