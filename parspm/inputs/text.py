"""Read the files that people save: any common encoding, any line ending."""

import codecs
import unicodedata
from pathlib import Path

from parspm.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY_SIGNATURES = {
    b"PK\x03\x04": "a workbook or zip file",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"\x89HDF": "an HDF5 file",
}


def canonical(name: str) -> str:
    """Return one spelling for names that look alike, such as the micro sign and Greek mu."""
    return unicodedata.normalize("NFKC", name)


def read_text(path: Path, most_bytes: int) -> str:
    """Return the file's text, with `\\n` line ends."""
    return as_text(read_bytes(path, most_bytes), path)


def read_bytes(path: Path, most_bytes: int) -> bytes:
    try:
        with path.open("rb") as handle:
            data = handle.read(most_bytes + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if len(data) > most_bytes:
        raise InputError(f"{path} is larger than the limit of {most_bytes >> 20} MB")
    return data


def as_text(data: bytes, path: Path) -> str:
    if kind := _BINARY_SIGNATURES.get(data[:4]):
        raise InputError(f"{path} is {kind}, not text")
    try:
        text = _decoded(data)
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text:
        raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")
    # A byte order mark may start the text, and DOS ended it with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _decoded(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if data.count(0) > len(data) // 4:  # UTF-16 without a mark: ASCII leaves every other byte zero
        return data.decode("utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        mostly = data.decode("utf-8", errors="replace")
        if 2 * mostly.count("\ufffd") < len(mostly) - len(mostly.encode("ascii", errors="ignore")):
            return mostly  # UTF-8 with stray bytes: under half of the characters outside ASCII are invalid
        # If the code page was another, only letters outside ASCII are misread, and each always in the same way.
        return data.decode("cp1252", errors="replace")
