"""Read the data file that a section of a job names, as the keys beside `file` direct."""

import datetime
from collections.abc import Sequence
from typing import Any

from parspm.errors import InputError, excerpt, suggestion
from parspm.inputs.cells import tidied
from parspm.inputs.delimited import NoHeader
from parspm.inputs.section import Section, as_float, digest_of_numbers, is_list, is_number
from parspm.inputs.selection import RowFilter
from parspm.inputs.table import DataColumn, TableOptions, read_table

#: Wherever a job takes a `file`, these may stand beside it.
FILE_KEYS = (
    *("file", "sheet", "decimal", "header", "row_names", "rows"),
    *("missing", "gaps", "units", "origin", "date_format"),
)


def read_data(section: Section, wanted: Sequence[str], classes: bool = False) -> list[DataColumn]:
    """Read the `wanted` columns of the section's file. With `classes`, the first may hold classes.

    Only the numbers enter the hash that identifies a task, not how or where they were saved.
    """
    name, sheet, options = section.text("file"), section.text("sheet", None), _read_options(section.unnoted(), wanted)
    if len(set(wanted)) < len(wanted):
        raise section.error("", f"the columns {list(wanted)} must differ from one another")
    with section.at("file"):
        sheets = section.files.sheets(name)
    if sheet is not None and (sheet not in sheets or "" in sheets):
        problem = "is not a workbook" if "" in sheets else f"has no sheet {excerpt(sheet)}.{suggestion(sheet, sheets)}"
        raise section.error("sheet", f"{name} {problem}")
    found, errors = {}, dict[str, InputError]()
    for title in sheets if sheet is None else [sheet]:
        try:
            found[title] = read_table(sheets[title], wanted, options, classes)
        except InputError as error:
            errors[title] = error
    # A sheet with the right header and a bad cell may well be the one that is meant.
    fitting = [*found, *(title for title, error in errors.items() if not isinstance(error, NoHeader))]
    if len(fitting) > 1:
        listed = ", ".join(map(repr, fitting))
        raise section.error("file", f'{name}: the sheets {listed} all have these columns. Choose with sheet = "...".')
    if not found:
        title = fitting[0] if fitting else max(errors, key=lambda title: len(sheets[title]))
        raise section.error("file", f"{name}{f', sheet {title!r}' if title else ''}: {errors[title]}")
    ((title, columns),) = found.items()
    section.files.keep(name, title)
    section.note("file", [digest_of_numbers(column.values) for column in columns])
    return columns


def _read_options(section: Section, wanted: Sequence[str]) -> TableOptions:
    units, rows = section.section("units").allow(*wanted), section.section("rows")
    if "date_format" in section and "origin" not in section:
        raise section.error("origin", "date_format needs this key too: the date from which days count")
    header = section.items("header") if "header" in section else None
    if header and not all(isinstance(heading, str) for heading in header):
        raise section.error("header", f"expected the names of the columns in quotes, not {excerpt(header)}")
    gaps = section.get("gaps", None)
    if gaps is not None:
        gaps = [_cell_value(section, "gaps", value) for value in (gaps if is_list(gaps) else [gaps])]
    return TableOptions(
        decimal=section.choice("decimal", (".", ","), None),
        header=header,
        row_names=section.flag("row_names", False) if "row_names" in section else None,
        rows=[_read_row_filter(rows, heading) for heading in rows],
        skips_gaps=section.choice("missing", ("error", "skip"), "error") == "skip",
        gaps=gaps,
        units={heading: tidied(units.text(heading)) for heading in units},
        origin=_read_origin(section) if "origin" in section else None,
        date_format=section.text("date_format", None),
    )


def _read_row_filter(rows: Section, heading: str) -> RowFilter:
    is_listed = is_list(rows.get(heading))
    values = rows.items(heading) if is_listed else [rows.get(heading)]
    return RowFilter(heading, [_cell_value(rows, heading, value) for value in values], is_listed)


def _cell_value(section: Section, key: str, value: Any) -> str | float | bool:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, str):
        return tidied(value)
    if is_number(value):
        return as_float(value)
    if not isinstance(value, bool):
        raise section.error(key, f"expected a number or text in quotes, or a list of them, not {excerpt(value)}")
    return value


def _read_origin(section: Section) -> datetime.datetime:
    given = section.get("origin")
    try:
        return datetime.datetime.fromisoformat(given.isoformat() if isinstance(given, datetime.date) else given)
    except (TypeError, ValueError):
        raise section.error("origin", f'expected a date such as "2001-01-31", not {excerpt(given)}') from None
