"""A table defines a function of one argument that is piecewise linear or piecewise constant."""

import functools
import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.inputs.data import FILE_KEYS, read_data
from parspm.inputs.section import Section
from parspm.measures.rounding import SLACK

OUTSIDE = ("error", "hold", "periodic")  # beyond its points a table gives NaN, keeps its end value, or repeats


@dataclass(frozen=True, eq=False)
class Tabulated:
    """Between points[k] and the next, the value is values[k] + slopes[k]·(argument − points[k])."""

    name: str
    points: Floats
    values: Floats
    slopes: Floats
    outside: str

    @functools.cached_property
    def digest(self) -> str:
        numbers = np.stack([self.points, self.values, self.slopes])
        return hashlib.sha256(numbers.tobytes() + self.outside.encode()).hexdigest()

    @property
    def slack(self) -> float:
        """Return how far past an end rounding may put an argument."""
        return SLACK * float(np.abs(self.points).max())

    @property
    def is_stepped(self) -> bool:
        return not self.slopes.any()

    @property
    def pieces(self) -> int:
        """Count the pieces in one period. The last point of a periodic table is the first of the next period."""
        return len(self.points) - 1 if self.outside == "periodic" else len(self.points)

    def piece(self, given: Any) -> Any:
        """Return the index of the last point at or below the argument, counted on through the periods."""
        first, period = self.points[0], self.points[-1] - self.points[0]
        rounds = np.nan_to_num(np.floor((given - first) / period)) if self.outside == "periodic" else 0.0
        within = np.searchsorted(self.points, given - rounds * period, side="right") - 1
        periods = np.clip(rounds, -1e12, 1e12).astype(np.int64)  # the index must fit in an integer
        return np.clip(within, 0, self.pieces - 1) + periods * self.pieces

    @functools.cached_property
    def overshoot(self) -> "Tabulated":
        """Tabulate how far an argument is past the last point at or below it, within the table's range."""
        outside = "periodic" if self.outside == "periodic" else "hold"
        return Tabulated(self.name, self.points, np.zeros(len(self.points)), np.ones(len(self.points)), outside)

    def __call__(self, *arguments: Any) -> Any:
        (given,) = arguments
        first, last = self.points[0], self.points[-1]
        is_periodic = self.outside == "periodic"
        held = first + np.mod(given - first, last - first) if is_periodic else np.clip(given, first, last)
        k = np.searchsorted(self.points, held, side="right") - 1
        value = self.values[k] + self.slopes[k] * (held - self.points[k])
        return np.where(np.abs(given - held) > self.slack, np.nan, value) if self.outside == "error" else value


def read_tabulated(name: str, section: Section) -> Tabulated:
    """Read a table from two columns of a file, or from lists given as `argument` and `value`."""
    section.allow(*FILE_KEYS, "argument", "value", "interpolation", "outside")
    if "file" in section:
        headings = [section.text("argument"), section.text("value", name)]
        points, values = (column.values for column in read_data(section, headings, classes=True))
    else:
        if idle := [key for key in FILE_KEYS if key in section and key != "decimal"]:
            raise section.error(idle[0], "this key applies only to a table that is read from a file")
        points, values = section.numbers("argument"), section.numbers("value")
    if len(points) != len(values) or len(points) < 2:
        raise section.error("", f"needs two or more pairs, not {len(points)} arguments and {len(values)} values")
    order = np.argsort(points)
    points, values = points[order], values[order]
    if (repeated := points[1:][np.diff(points) == 0]).size:
        advice = ". If the file has several years or groups, choose one with rows = { COLUMN = value }."
        raise section.error("", f"the argument {repeated[0]:g} is listed twice{advice if 'file' in section else ''}")
    linear = section.choice("interpolation", ("linear", "step"), "linear") == "linear"
    slopes = np.append(np.diff(values) / np.diff(points), 0.0) if linear else np.zeros(len(points))
    return Tabulated(name, points, values, slopes, section.choice("outside", OUTSIDE, "error"))
