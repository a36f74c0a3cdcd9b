"""Read typed values from one table of a job, with errors that give the key's full name."""

import contextlib
import hashlib
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from parspm.arrays import Floats
from parspm.errors import InputError, excerpt, input_errors_in, suggestion
from parspm.inputs.packed import read_sheets

_REQUIRED: Any = object()
Value = TypeVar("Value")


class DataFiles:
    """Reads each data file of a job once, and keeps in `texts` those that are used, to be stored with the job.

    A workbook's sheet has the key `file[sheet]` there.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.texts: dict[str, str] = {}
        self._sheets: dict[str, dict[str, str]] = {}

    def sheets(self, name: str) -> dict[str, str]:
        """Return the file's texts by sheet. A file that is no workbook has one sheet, named ""."""
        if name not in self._sheets:
            kept = {"": self.texts[name]} if name in self.texts else {}
            kept |= {key[len(name) + 1 : -1]: text for key, text in self.texts.items() if key.startswith(f"{name}[")}
            self._sheets[name] = kept or read_sheets(self.folder / name)
        return self._sheets[name]

    def keep(self, name: str, sheet: str) -> None:
        self.texts[f"{name}[{sheet}]" if sheet else name] = self.sheets(name)[sheet]


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple | range) or (isinstance(value, np.ndarray) and value.ndim == 1)


def as_float(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.nan


def digest_of_numbers(values: Floats) -> str:
    return hashlib.sha256((values + 0.0).astype("<f8").tobytes()).hexdigest()  # adding 0.0 turns -0.0 into 0.0


class Section:
    """Gives checked access to one table of a job, whose dotted name is `path`.

    `written` is shared by all sections of a job. It gains each key that is read and is not at its default, with its
    value in a plain form. The hash that identifies a task is computed from it, so no setting can be left out.
    """

    def __init__(self, table: object, path: str, files: DataFiles, written: dict[str, Any] | None = None) -> None:
        if not isinstance(table, Mapping) or not all(isinstance(key, str) for key in table):
            raise InputError(f"{path or 'the job'}: expected a table of keys and values, not {excerpt(table)}")
        self.table: Mapping[str, Any] = table
        self.path, self.files = path, files
        self.written = {} if written is None else written

    def __contains__(self, key: str) -> bool:
        return key in self.table

    def __iter__(self) -> Iterator[str]:
        return iter(self.table)

    def name(self, key: str) -> str:
        shown = key if key.isprintable() else repr(key)
        return f"{self.path}.{shown}" if self.path and key else self.path or shown

    def note(self, key: str, value: Value, default: Any = _REQUIRED) -> Value:
        """Record a key's value in `written` unless it is the default, and return it."""
        if value != default:
            self.written[self.name(key)] = value
        return value

    def unnoted(self) -> "Section":
        """Return the same table, for reading keys that must not be recorded in `written`."""
        return Section(self.table, self.path, self.files)

    def noted(self) -> dict[str, Any]:
        """Return this section's part of `written`."""
        return {key: value for key, value in self.written.items() if key.startswith(f"{self.path}.")}

    def error(self, key: str, problem: str) -> InputError:
        return InputError(f"{self.name(key)}: {problem}")

    def at(self, key: str) -> contextlib.AbstractContextManager[None]:
        """Put the key's name in front of any input error raised inside."""
        return input_errors_in(self.name(key))

    def allow(self, *keys: str) -> "Section":
        """Raise if the table has any key but these, and return the section."""
        for key in self.table:
            if key not in keys:
                raise self.error(key, f"unknown key {key!r}.{suggestion(key, keys)}")
        return self

    def get(self, key: str, default: Any = _REQUIRED) -> Any:
        if key not in self.table and default is _REQUIRED:
            raise self.error(key, "this key is required")
        return self.table.get(key, default)

    def section(self, key: str) -> "Section":
        """Return a table inside this one, which is empty if the key is absent."""
        return Section(self.get(key, {}), self.name(key), self.files, self.written)

    def sections(self, key: str) -> list["Section"]:
        """Return the entries of an array of tables, counted from 1. A single table is one entry."""
        entries = self.get(key, [])
        entries = entries if is_list(entries) else [entries]
        return [
            Section(entry, f"{self.name(key)}[{i}]", self.files, self.written) for i, entry in enumerate(entries, 1)
        ]

    def number(self, key: str, default: Any = _REQUIRED, *, positive: bool = False) -> Any:
        if key not in self.table:
            return self.get(key, default)
        return self.note(key, self._finite(key, self.table[key], positive), default)

    def _finite(self, key: str, value: Any, positive: bool = False) -> float:
        if not is_number(value) or not math.isfinite(as_float(value)):
            raise self.error(key, f"expected a finite number, not {excerpt(value)}")
        if positive and value <= 0:
            raise self.error(key, f"must be positive, not {value}")
        return float(value)

    def integer(self, key: str, default: Any = _REQUIRED, *, least: int = 1, most: int) -> Any:
        if key not in self.table:
            return self.get(key, default)
        value = self.table[key]
        if not is_number(value) or not math.isfinite(as_float(value)) or value != int(value) or value < least:
            raise self.error(key, f"expected a whole number of at least {least}, not {excerpt(value)}")
        if value > most:
            raise self.error(key, f"{int(value):,} is past the limit of {most:,}")
        return self.note(key, int(value), default)

    def text(self, key: str, default: Any = _REQUIRED) -> Any:
        value = self.get(key, default)
        if key in self.table and not isinstance(value, str):
            raise self.error(key, f"expected text in quotes, not {excerpt(value)}")
        return value

    def flag(self, key: str, default: bool) -> bool:
        value = self.get(key, default)
        if not isinstance(value, bool):
            raise self.error(key, f"expected true or false, not {excerpt(value)}")
        return self.note(key, value, default)

    def choice(self, key: str, choices: Sequence[str], default: Any = _REQUIRED) -> Any:
        value = self.text(key, default)
        if key in self.table and value not in choices:
            raise self.error(key, f"unknown value {excerpt(value)}.{suggestion(value, choices)}")
        return self.note(key, value, default)

    def items(self, key: str) -> list[Any]:
        """Return the key's list, which must not be empty."""
        value = self.get(key)
        if not is_list(value) or not len(value):
            raise self.error(key, f"expected a list with at least one value, not {excerpt(value)}")
        return list(value)

    def numbers(self, key: str) -> Floats:
        values = np.array([self._finite(key, value) for value in self.items(key)])
        self.note(key, digest_of_numbers(values))
        return values
