"""Define the dimensions of a job. Its tasks are their Cartesian product, with the last axis varying fastest."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parspm.arrays import Floats, Integers
from parspm.errors import InputError, excerpt, suggestion
from parspm.inputs.section import Section, is_list, is_number
from parspm.inputs.text import canonical

MOST_TASKS = 10_000_000  # rank 0 holds an index entry for each task in memory
_LOG_DIGITS = 13  # logarithmic points keep so many, since the last bits of a power differ between processors
LEVEL, SAMPLE = "level", "sample"  # the names of a ladder's axis and of an ensemble's

Column = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Axis:
    """Holds columns of one length that vary together: a swept value, an ensemble, or the ladder's level."""

    name: str
    columns: Mapping[str, Column]

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def values(self) -> Column:
        """Return what tells its points apart: the swept values or, for an ensemble, the samples' numbers."""
        return self.columns.get(self.name, np.arange(len(self)))

    def nearest(self, value: Any) -> int:
        """Return the index of the point whose value is nearest."""
        values = self.values
        if values.dtype.kind == "U" and value in values.tolist():
            return values.tolist().index(value)
        if values.dtype.kind == "U" or not is_number(value) or not values.min() <= value <= values.max():
            first, last = values[[0, -1]] if values.dtype.kind == "U" else (values.min(), values.max())
            raise InputError(f"{self.name} runs from {first} to {last}, and does not take {excerpt(value)}")
        return int(np.abs(values - value).argmin())


def task_count(axes: Sequence[Axis]) -> int:
    return math.prod(len(axis) for axis in axes)


def axis_named(axes: Sequence[Axis], name: str) -> Axis | None:
    return next((axis for axis in axes if axis.name == name), None)


def input_columns(axes: Sequence[Axis], rows: Integers) -> dict[str, Column]:
    """Return each axis's columns at these rows, which are indices into the product of the axes."""
    places = np.unravel_index(rows, [len(axis) for axis in axes]) if axes else ()
    return {
        name: values[place] for axis, place in zip(axes, places, strict=True) for name, values in axis.columns.items()
    }


def varied_entries(section: Section, parameters: Mapping[str, float]) -> Iterator[tuple[str, Section, str]]:
    """Yield each varied parameter or `solver.` key, with the table and the key under which the job gives it."""
    for key in section:
        if key == "solver" and key not in parameters:
            yield from _solver_entries(section.section(key), "solver")
        else:
            yield key if key.startswith("solver.") else parameter_named(section, key, key, parameters), section, key


def parameter_named(section: Section, key: str, name: Any, parameters: Mapping[str, float]) -> str:
    """Return the parameter's name as `[parameters]` spells it."""
    for known in parameters:
        if canonical(known) == canonical(str(name)):
            return known
    raise section.error(key, f"{excerpt(name)} is not in [parameters].{suggestion(str(name), parameters)}")


def _solver_entries(section: Section, prefix: str) -> Iterator[tuple[str, Section, str]]:
    for key in section:
        if key == "reconstruct" and not is_list(section.get(key)):
            yield from _solver_entries(section.section(key), f"{prefix}.{key}")
        else:
            yield f"{prefix}.{key}", section, key


def read_sweep(section: Section, parameters: Mapping[str, float]) -> list[Axis]:
    return [
        Axis(name, {name: read_values(name, owner, key)}) for name, owner, key in varied_entries(section, parameters)
    ]


def read_values(name: str, section: Section, key: str) -> Column:
    """Read a list, or `{start, stop, count}`. A solver setting may be a list of words."""
    given = section.get(key)
    if isinstance(given, Mapping):
        return _evenly_spaced(section.section(key))
    if name.startswith("solver.") and all(isinstance(item, str) for item in section.items(key)):
        return np.array(given)
    return section.numbers(key)


def _evenly_spaced(section: Section) -> Floats:
    section.allow("start", "stop", "count", "scale")
    logarithmic = section.choice("scale", ("linear", "log"), "linear") == "log"
    start, stop = (section.number(key, positive=logarithmic) for key in ("start", "stop"))
    intervals = section.integer("count", most=MOST_TASKS) - 1
    if intervals == 0:
        if start != stop:
            raise section.error("count", "one value cannot include both ends. Write a list of one instead.")
        return np.array([start])
    # Points are rounded from exact values, so a widened or refined sweep meets the old ones bit for bit.
    if logarithmic:
        exponents = _exact_steps(math.log10(start), math.log10(stop), intervals)
        return np.array([start, *(float(f"{10**e:.{_LOG_DIGITS}g}") for e in exponents[1:-1]), stop])
    return _exact_steps(start, stop, intervals)


def _exact_steps(start: float, stop: float, intervals: int) -> Floats:
    """Divide the range equally in exact rational arithmetic, taking the ends as the decimals that were typed."""
    first, last = Fraction(repr(start)), Fraction(repr(stop))
    a, b = first.numerator * last.denominator, last.numerator * first.denominator
    whole = first.denominator * last.denominator * intervals
    return np.fromiter(((a * (intervals - i) + b * i) / whole for i in range(intervals + 1)), float, intervals + 1)
