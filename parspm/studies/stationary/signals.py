"""A run's scalar results without their units, and how much of their change is the scheme's own."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.native.jit import array_kernel
from parspm.native.signatures import Matrix, OutMatrix, Vector
from parspm.solver.columns import mass_column, own_moments, series_columns
from parspm.studies.stationary.options import SAME
from parspm.studies.stationary.record import Record

#: A relative change below this may be rounding.
ROUNDING = 1e-9
# What is this far below the whole population, or its own peak, and falls, is on its way out.
_FADED = 1e-3
_LEAST_DISTURBANCE = 1e-6
_MOST_FOR_RIPPLE = 2048
# The length of a domain in standard deviations: the most that counts, and that of an unbounded one.
_MOST_WIDTHS, _USUAL_WIDTHS = 100, 10


@dataclass(frozen=True, eq=False)
class Signals:
    """Each row of `values` is one quantity over `times`, such that a change in it is a relative change.

    The first is the logarithm of the mass. `shape` is how far the profiles have moved in the last quarter, as waves
    and the integrals that the rates feel show it. `bias` is the largest error at the end, where that is known, and
    `error` what the steps' changing length may have moved any quantity by. Even the slightest change breaks the spacing
    of the cohorts, which gives a passing `jolt` of up to the whole bias. `to_residual` turns a change in each quantity
    into that of the column `residual`, which measures lengths by the domain and not by the population. `felt` has a row
    for each integral that the rates feel, against its own size. `known_ripple` is for samples too far apart to show it.
    """

    times: Floats
    steps: Integers
    values: Floats
    shape: float
    bias: float
    error: float
    jolt: float
    to_residual: Floats
    felt: Floats
    known_ripple: Floats | None = None

    @property
    def noise(self) -> float:
        """The largest smooth disturbance that may be the scheme's."""
        return 4 * self.error + _LEAST_DISTURBANCE

    def index(self, fraction: float) -> int:
        """Of the sample at or before that part of the run."""
        return int(self.times.searchsorted(fraction * self.times[-1] * (1 + 1e-12), "right")) - 1

    @functools.cached_property
    def ripple(self) -> Floats:
        """For each quantity, the furthest that a late sample lies from the cubic through its four neighbours.

        Steps that resolve a solution leave it smooth. What the scheme adds comes in jumps and kinks, as particles
        leave or are merged.
        """
        if self.known_ripple is not None:
            return self.known_ripple
        first = min(max(self.index(0.75), len(self.times) - _MOST_FOR_RIPPLE), len(self.times) - 5)
        spans = self.steps[first + 4 :] - self.steps[first:-4]
        misses = np.abs(roughness(self.times[first:], self.values[:, first:]))
        return np.asarray((misses * (spans == spans.min())).max(axis=1))  # between sparse samples, a cycle looks rough

    def without_growth(self, rate: float) -> "Signals":
        values = self.values.copy()
        values[0] -= rate * (self.times - self.times[-1])
        return dataclasses.replace(self, values=values)


def roughness(times: Floats, values: Floats) -> Floats:
    """Each inner sample less the cubic through its neighbours, scaled down where that cubic would magnify noise."""
    misses = np.empty((len(values), max(len(times) - 4, 0)))
    _fill_roughness(times, values, misses)
    return misses


@array_kernel
def _fill_roughness(times: Vector, rows: Matrix, misses: OutMatrix) -> None:
    for row in range(len(rows)):
        values = rows[row]
        for i in range(len(times) - 4):
            now, unit, middle = times[i + 2], 1 / (times[i + 4] - times[i]), values[i + 2]
            a, b = (times[i] - now) * unit, (times[i + 1] - now) * unit
            c, d = (times[i + 3] - now) * unit, (times[i + 4] - now) * unit
            first, second = b * c * d / ((b - a) * (c - a) * (d - a)), a * c * d / ((a - b) * (c - b) * (d - b))
            third, fourth = a * b * d / ((a - c) * (b - c) * (d - c)), a * b * c / ((a - d) * (b - d) * (c - d))
            miss = first * (values[i] - middle) + second * (values[i + 1] - middle)
            miss += third * (values[i + 3] - middle) + fourth * (values[i + 4] - middle)
            misses[row, i] = miss / max(0.6 * (abs(first) + abs(second) + abs(third) + abs(fourth)), 1.0)


@dataclass(frozen=True, eq=False)
class _Quantity:
    """One row of `Signals`, with its error at the end."""

    values: Floats
    bias: float = 0.0
    to_residual: float = 1.0


def signals_of(record: Record, errors: Mapping[str, float]) -> Signals:
    """`errors` are those of the run's last sample, by column, where they are known."""
    equation = record.equation
    columns = dict(zip(series_columns(equation), np.ascontiguousarray(record.series.T), strict=True))
    half, quarter = (int(columns["t"].searchsorted(part * record.end)) for part in (0.5, 0.75))
    whole = np.maximum(columns["mass"], 1e-300)
    found, shape = [_Quantity(np.log(whole), errors.get("mass", 0.0) / whole[-1])], 0.0
    for index, (profiles, final) in enumerate(zip(record.profiles, record.final, strict=True)):
        share = columns[mass_column(equation, index)] / whole
        if _is_fading(share, 1.0, half, quarter):
            continue
        weight, breadths = share / share[half:].max(), []
        for state in (one for one in own_moments(equation) if one.species == (index,)):
            mean, spread = columns[state.mean], np.sqrt(columns[state.variance])
            centre, width = _frame(mean, spread, half, quarter)
            low, high = final.domains[state.axis]
            part = max(width / (high - low), 1 / _MOST_WIDTHS) if math.isfinite(high - low) else 1 / _USUAL_WIDTHS
            biases = errors.get(state.mean, 0.0) / width, errors.get(state.variance, 0.0) / width / width / 2
            for values, bias in zip((mean - centre, spread), biases, strict=True):
                found.append(_Quantity(np.where(weight > 0, weight * values / width, 0), bias, part))
            breadths.append(float(np.fmax.reduce(spread[quarter:], initial=0) / width))
        if len(equation.species) > 1:
            found.append(_Quantity(weight))
        shape = max(shape, profiles.shape_change(int(record.checks.searchsorted(0.75 * record.end)), breadths))
    for name in equation.environment:
        size = np.abs(columns[name])
        if not _is_fading(size, size.max(), half, quarter):
            scale = max(size[quarter:].max(), ROUNDING * size.max())
            found.append(_Quantity(columns[name] / scale, errors.get(name, 0.0) / scale))
    felt = np.zeros((len(record.felt), len(whole)))
    for row, (name, size) in zip(felt, record.felt.items(), strict=True):
        sizes = np.abs(per_head := columns[name] / whole)
        if not _is_fading(sizes, sizes.max(), half, quarter):
            shape = max(shape, _felt_swing(per_head[quarter:] / max(sizes[quarter:].max(), size / whole[-1])))
            row[:] = columns[name] / max(np.abs(columns[name][quarter:]).max(), size, 1e-300)
    bias = float(np.fmax.reduce([quantity.bias for quantity in found], initial=0.0))
    unevenness = _unevenness(record, half) if bias else 0.0
    error, jolt = min(bias * unevenness, SAME / 8), min(bias, SAME / 2) * (unevenness > ROUNDING)
    values, to_residual = np.array([one.values for one in found]), np.array([one.to_residual for one in found])
    return Signals(columns["t"], record.steps, values, shape, bias, error, jolt, to_residual, felt)


def _felt_swing(late: Floats) -> float:
    """An integral may swing far more than the moments do, as adults do among many young.

    One whose weight jumps has brief spikes where the particles are uneven, and those are left out.
    """
    return 0.0 if late.max() - late.min() <= SAME else float(np.ptp(np.quantile(late, [0.05, 0.95])))


def _is_fading(size: Floats, whole: float, half: int, quarter: int) -> bool:
    earlier, later = size[half : quarter + 1], size[quarter:]
    top = later.max()
    return bool(top == 0 or (top < _FADED * whole and top < earlier.max() and later.min() < (1 - SAME) * earlier.min()))


def _frame(mean: Floats, spread: Floats, half: int, quarter: int) -> tuple[float, float]:
    """Where a species is, and the length against which it is seen to move.

    That is its own width. One that gathers at a point would never settle by that, and has the room that it once took.
    """
    highest, lowest = np.fmax.reduce, np.fmin.reduce
    centre, width = highest(mean[half:]), highest(spread[quarter:])
    room = max(highest(spread), highest(mean) - lowest(mean))
    is_gathering = spread[-1] < (1 - SAME) * spread[quarter] and spread[quarter] < (1 - SAME) * spread[half]
    if (is_gathering and width == spread[quarter]) or not width > 1e-6 * room:
        width = room
    return float(centre), float(max(width, 1e-6 * abs(centre), 1e-300))


def _unevenness(record: Record, half: int) -> float:
    """How far the error of a second-order scheme has varied with the steps' length, as a multiple of its last value."""
    squares = (np.diff(record.series[half - 1 :, 0]) / np.diff(record.steps[half - 1 :])) ** 2
    return float(np.ptp(squares) / squares[-1])
