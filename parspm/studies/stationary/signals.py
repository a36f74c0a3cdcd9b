"""Make a run's scalar results dimensionless, and bound how much of their change is the scheme's own.

Ripple is what the scheme adds in jumps and kinks, as particles leave or are merged. Steps that resolve a solution leave
it smooth, so ripple is measured by the roughness of the samples.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.measures.rounding import TINY
from parspm.model.scales import TIME_ROUNDING, amount_scale, movement_scale
from parspm.native.jit import array_kernel
from parspm.native.signatures import Matrix, OutMatrix, Vector
from parspm.solver.columns import mass_column, named_series, own_moments
from parspm.studies.stationary.constants import LAST_QUARTER, SECOND_HALF, SIGNAL
from parspm.studies.stationary.history import History

# With even steps the cubic's weights sum to 5/3 in size. This is the inverse, so only uneven steps are scaled down.
_EVEN_WEIGHTS = 0.6


@dataclass(frozen=True, eq=False)
class Signals:
    """Each row of `values` is one quantity over `times`, scaled so that a change in it is a relative change."""

    times: Floats
    steps: Integers
    #: The first row is the logarithm of the mass.
    values: Floats
    #: How far the profiles, and the feedback for each individual, have moved in the last quarter.
    shape_change: float
    #: The largest error at the end, where a tolerance has measured it.
    bias: float
    #: How far the steps' changing length may have moved any quantity.
    step_error: float
    #: Even a slight change of step breaks the spacing of the cohorts, which gives a transient of up to the whole bias.
    step_change_transient: float
    #: These convert each row to the unit of the column `residual`, which measures lengths by the domain.
    to_residual: Floats
    #: It has a row for each integral on which the rates depend, relative to its own size.
    feedback: Floats
    #: The ripple, where the samples are too far apart to show it.
    known_ripple: Floats | None = None
    #: This is `shape_change` for the quarter before the last.
    earlier_shape_change: float = 0.0

    @property
    def noise(self) -> float:
        """The largest smooth disturbance that may be the scheme's."""
        return SIGNAL.noise_per_error * self.step_error + SIGNAL.min_noise

    def index(self, fraction: float) -> int:
        """Return the index of the last sample within that fraction of the run."""
        return int(self.times.searchsorted(fraction * self.times[-1] * (1 + TIME_ROUNDING), "right")) - 1

    @functools.cached_property
    def ripple(self) -> Floats:
        """The largest roughness of each quantity's late samples."""
        if self.known_ripple is not None:
            return self.known_ripple
        first = min(max(self.index(LAST_QUARTER), len(self.times) - SIGNAL.ripple_samples), len(self.times) - 5)
        spans = self.steps[first + 4 :] - self.steps[first:-4]
        misses = np.abs(roughness(self.times[first:], self.values[:, first:]))
        # Only the closest samples count, since a cycle looks rough between sparse ones.
        return np.asarray((misses * (spans == spans.min())).max(axis=1))

    def growth_since(self, fraction: float) -> float:
        """Return the mean growth rate of the mass from that fraction of the run on."""
        first = self.index(fraction)
        return float((self.values[0, -1] - self.values[0, first]) / (self.times[-1] - self.times[first]))

    def without_growth(self, rate: float) -> "Signals":
        values = self.values.copy()
        values[0] -= rate * (self.times - self.times[-1])
        return dataclasses.replace(self, values=values)


def roughness(times: Floats, values: Floats) -> Floats:
    """Return the cubic through each sample's four neighbours less that sample, scaled down where noise would grow."""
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
            misses[row, i] = miss / max(_EVEN_WEIGHTS * (abs(first) + abs(second) + abs(third) + abs(fourth)), 1.0)


@dataclass(frozen=True, eq=False)
class _Quantity:
    """Holds one row of `Signals`, with its error at the end."""

    values: Floats
    bias: float = 0.0
    to_residual: float = 1.0


def signals_of(history: History, errors: Mapping[str, float]) -> Signals:
    """Scale the results. `errors` are those of the run's last sample, by column, where they are known."""
    equation = history.equation
    columns = named_series(equation, np.asfortranarray(history.series))
    half, quarter = (int(columns["t"].searchsorted(part * history.end)) for part in (SECOND_HALF, LAST_QUARTER))
    whole, late_check = np.maximum(columns["mass"], TINY), int(history.checks.searchsorted(LAST_QUARTER * history.end))
    half_check = int(history.checks.searchsorted(SECOND_HALF * history.end))
    found, shape, earlier = [_Quantity(np.log(whole), errors.get("mass", 0.0) / whole[-1])], 0.0, 0.0
    for index, (profiles, final) in enumerate(zip(history.profiles, history.final, strict=True)):
        share = columns[mass_column(equation, index)] / whole
        if _is_fading(share, 1.0, half, quarter):
            continue
        weight, breadths = share / share[half:].max(), []
        for state in (one for one in own_moments(equation) if one.species == (index,)):
            mean, spread = columns[state.mean], np.sqrt(columns[state.variance])
            centre, width = _centre_and_width(mean, spread, half, quarter)
            low, high = final.domains[state.axis]
            part = 1 / SIGNAL.unbounded_domain_widths
            if math.isfinite(high - low):
                part = max(width / (high - low), 1 / SIGNAL.max_domain_widths)
            biases = errors.get(state.mean, 0.0) / width, errors.get(state.variance, 0.0) / width / width / 2
            for values, bias in zip((mean - centre, spread), biases, strict=True):
                found.append(_Quantity(np.where(weight > 0, weight * values / width, 0), bias, part))
            breadths.append(float(np.fmax.reduce(spread[quarter:], initial=0) / width))
        if len(equation.species) > 1:
            found.append(_Quantity(weight))
        shape = max(shape, profiles.shape_change(late_check, breadths))
        earlier = max(earlier, profiles.shape_change(half_check, breadths, stop=late_check))
    for name in equation.environment:
        size = np.abs(columns[name])
        if not _is_fading(size, size.max(), half, quarter):
            scale = amount_scale(size[quarter:].max(), peak=size.max())
            found.append(_Quantity(columns[name] / scale, errors.get(name, 0.0) / scale))
    feedback = np.zeros((len(history.feedback), len(whole)))
    for row, (name, absolute) in zip(feedback, history.feedback.items(), strict=True):
        sizes = np.abs(each := columns[name] / whole)
        if not _is_fading(sizes, sizes.max(), half, quarter):
            # An integral may move far more than the moments do, as for a few adults among many young.
            scale = max(sizes[quarter:].max(), absolute / whole[-1])
            shape = max(shape, np.ptp(each[quarter:]) / scale)
            earlier = max(earlier, np.ptp(each[half : quarter + 1]) / scale)
            row[:] = columns[name] / max(np.abs(columns[name][quarter:]).max(), absolute, TINY)
    bias = float(np.fmax.reduce([quantity.bias for quantity in found], initial=0.0))
    unevenness = _unevenness(history, half) if bias else 0.0
    error = min(bias * unevenness, SIGNAL.max_step_error)
    transient = min(bias, SIGNAL.max_transient) if unevenness > SIGNAL.rounding else 0.0
    values, to_residual = np.array([one.values for one in found]), np.array([one.to_residual for one in found])
    times, steps = columns["t"], history.steps
    return Signals(times, steps, values, shape, bias, error, transient, to_residual, feedback, None, earlier)


def _is_fading(size: Floats, whole: float, half: int, quarter: int) -> bool:
    """Tell whether a quantity is gone, or is falling and far below the `whole`."""
    earlier, later = size[half : quarter + 1], size[quarter:]
    is_falling = later.max() < earlier.max() and later.min() < (1 - SIGNAL.min_trend) * earlier.min()
    return bool(later.max() == 0 or (is_falling and later.max() < SIGNAL.faded * whole))


def _centre_and_width(mean: Floats, spread: Floats, half: int, quarter: int) -> tuple[float, float]:
    """Return where a species is, and the length against which its movement is measured.

    That is its own width. One that gathers at a point would never settle by that, and keeps the range that it once had.
    """
    highest, lowest = np.fmax.reduce, np.fmin.reduce
    centre, width = highest(mean[half:]), highest(spread[quarter:])
    room = max(highest(spread), highest(mean) - lowest(mean))
    kept = 1 - SIGNAL.min_trend
    is_gathering = spread[-1] < kept * spread[quarter] and spread[quarter] < kept * spread[half]
    if (is_gathering and width == spread[quarter]) or not width > SIGNAL.point_width * room:
        width = room
    return float(centre), float(max(movement_scale(centre, width), TINY))


def _unevenness(history: History, half: int) -> float:
    """Return how far the squared step, and so a second-order error, has varied, as a multiple of its last value."""
    squares = (np.diff(history.series[half - 1 :, 0]) / np.diff(history.steps[half - 1 :])) ** 2
    return float(np.ptp(squares) / squares[-1])
