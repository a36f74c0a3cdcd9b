"""Read TOML as people type it, and write values as TOML."""

import datetime
import json
import re
import tomllib
from collections.abc import Mapping
from typing import Any

from parspm.errors import InputError, excerpt

_MOST_REPAIRS = 200  # each repair parses the whole text again
_QUOTED = re.compile('[“”„‘’]([^“”„‘’"]*)[“”‘’"]')


def read_toml(text: str) -> dict[str, Any]:
    """Parse TOML, allowing Greek letters in bare keys and a word processor's quotes, spaces and minus.

    Each is mended only where the parser stops on it, so the inside of a string is never touched.
    """
    lines = text.split("\n")
    for _ in range(_MOST_REPAIRS):
        try:
            return tomllib.loads("\n".join(lines))
        except RecursionError:
            raise InputError("the TOML nests too deep") from None
        except ValueError as error:
            place = re.search(r"at line (\d+), column (\d+)", str(error))
            if not place:
                raise InputError(f"not valid TOML: {error}") from None
            row, column = int(place[1]) - 1, int(place[2]) - 1
            mended = _mended(lines[row], column)
            if mended == lines[row]:
                raise InputError(f"not valid TOML: {error}: {excerpt(mended.strip())}.{_hint(mended)}") from None
            lines[row] = mended
    raise InputError('not valid TOML. Use plain quotes, and quote keys that are not ASCII, as in "ε" = 0.1.')


def as_toml(value: Any) -> str:
    """Return a value as it is written after `=`."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{as_toml(key)} = {as_toml(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple | range):
        return f"[{', '.join(map(as_toml, value))}]"
    if isinstance(value, datetime.date):
        return value.isoformat()
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)


def _mended(line: str, column: int) -> str:
    """Return the line with the typographic sign or non-ASCII key at `column` put as TOML needs, or else unchanged."""
    before, rest = line[:column], line[column:]
    if rest[:1].isascii():
        return line
    if rest[0].isspace() or rest[0] in "−–\u200b":
        return before + ("-" if rest[0] in "−–" else " ") + rest[1:]
    if quoted := _QUOTED.match(rest):
        return f'{before}"{quoted[1]}"{rest[quoted.end() :]}'
    if key := re.match(r"\w+(?=\s*[=.\]])", rest):
        start = len(re.sub(r"\w+$", "", before))
        return f'{line[:start]}"{line[start : column + key.end()]}"{rest[key.end() :]}'
    return line


def _hint(line: str) -> str:
    if re.search(r"=\s*-?\d+,\d", line):
        return " Write decimals with a point, and thousands with no separator."
    if re.search(r"=\s*-?\.\d|=\s*-?\d+\.(?!\d)", line):
        return " A number needs a digit on each side of its point."
    return " A formula goes in quotes." if re.search(r"""=\s*[^\s"'\[{]""", line) else ""
