"""Get the text of a data file, which may be compressed or a workbook."""

import bz2
import csv
import datetime
import decimal
import gzip
import io
import lzma
import warnings
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from parspm.errors import InputError
from parspm.inputs.text import as_text, read_bytes

#: Limits a file, and again what it unpacks to, since the whole text is held in memory and stored with the results.
MOST_BYTES = 256 << 20
_DECOMPRESSORS: dict[bytes, Callable[[io.BytesIO], Any]] = {  # by the first bytes of a file
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}


def read_sheets(path: Path) -> dict[str, str]:
    """Return each sheet of a workbook as CSV, by its name. Any other file is one sheet, named ""."""
    data = _decompressed(read_bytes(path, MOST_BYTES), path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):  # an OLE compound file, such as .xls
        raise InputError(f"{path} is a workbook in the old format, or has a password. Save it as plain .xlsx or CSV.")
    if not data.startswith(b"PK\x03\x04"):  # a zip archive, such as .xlsx
        return {"": as_text(data, path)}
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which do not matter here
            return _sheets_as_csv(data, path)
    except InputError:
        raise
    except Exception as error:  # the library passes on whatever its zip and XML readers raise
        raise InputError(f"{path} cannot be read as an .xlsx workbook ({error}). Save it as .xlsx or CSV.") from None


def _too_large(path: Path) -> InputError:
    return InputError(f"{path} unpacks to more than the limit of {MOST_BYTES >> 20} MB")


def _decompressed(data: bytes, path: Path) -> bytes:
    opener = next((opener for start, opener in _DECOMPRESSORS.items() if data.startswith(start)), None)
    if opener is None:
        return data
    try:
        with opener(io.BytesIO(data)) as stream:
            data = stream.read(MOST_BYTES + 1)
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} is compressed, but damaged or cut short: {error}") from None
    if len(data) > MOST_BYTES:
        raise _too_large(path)
    return data


def _sheets_as_csv(data: bytes, path: Path) -> dict[str, str]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MOST_BYTES:
            raise _too_large(path)
    # One reading gives the values that formulas had when the file was saved, and the other shows the formulas.
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only, keep_links=False)
        for only in (True, False)
    )
    sheets, size = {}, 0
    for sheet, formula_sheet in zip(values.worksheets, formulas.worksheets, strict=True):
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
        sheet.reset_dimensions()  # some programs state too small a range, which would cut rows off
        formula_sheet.reset_dimensions()
        for row, written in zip(sheet.iter_rows(), formula_sheet.iter_rows(), strict=True):
            cells = [_cell_text(cell, source) for cell, source in zip(row, written, strict=True)]
            while cells and not cells[-1]:
                cells.pop()
            size += writer.writerow(cells)
            if size > MOST_BYTES:
                raise _too_large(path)
        sheets[sheet.title] = text.getvalue()
    return sheets


def _cell_text(cell: Any, source: Any) -> str:
    """Return a cell's value as text, or the formula in `source` (type "f") if no value was saved for it."""
    value = cell.value
    if value is None:
        was_never_computed = source.data_type == "f" and cell.data_type == "n"
        return "=" + str(getattr(source.value, "text", source.value)).lstrip("=") if was_never_computed else ""
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, float):
        return _without_decimal_mark(value)
    return " ".join(str(value).splitlines())  # so that lines count as the sheet's rows do


def _without_decimal_mark(value: float) -> str:
    """Write 1.234 as 1234e-3, which keeps its value whatever decimal mark the sheet's text cells use."""
    if value.is_integer():
        return str(int(value))
    sign, digits, exponent = decimal.Decimal(repr(value)).as_tuple()
    return f"{'-' if sign else ''}{''.join(map(str, digits))}e{exponent}"
