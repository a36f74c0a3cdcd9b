"""Compute what is reported beside a verdict: the peaks of the final profile, and each scalar over a cycle."""

import itertools
import math

import numpy as np

from parspm.arrays import Floats
from parspm.measures import Measure, find_peaks
from parspm.measures.peaks import find_joint_peaks
from parspm.model.scales import PULSE_ROUNDING
from parspm.solver.columns import mass_column, series_columns
from parspm.solver.settings import Settings
from parspm.studies.stationary.history import History
from parspm.studies.stationary.options import Options

STATISTICS = ("mean", "min", "max")
# Where a reconstruction leaves its particles uneven, peaks are sought over so many times their spacing.
_UNEVEN_GRAIN = 4
# Pulses within _SAME_PULSE of a period are one. A sample within _SLIVER of an interval's end would magnify noise.
_SAME_PULSE, _SLIVER = 1e-9, 1e-4
# The interpolation takes so many samples before a period, and evaluates so many points between two samples.
_SAMPLES_BEFORE, _POINTS_BETWEEN = 6, 17


def no_peaks(measure: Measure) -> Measure:
    """Return a measure with the same states and no particles."""
    none = np.empty(0)
    return Measure.trusted(none, none, measure.domain, False, None, tuple((none, ends) for _, ends in measure.others))


def peaks_of(history: History, index: int, measure: Measure, settings: Settings, options: Options) -> Measure:
    """Return the peaks of one species' final `measure`, or none if the species is dying out."""
    equation, series = history.equation, history.series
    first, is_fixed = history.first[index], history.profiles[index].fixed
    masses = series[:, series_columns(equation).index(mass_column(equation, index))]
    # A species that is small and has more than halved since half-way is dying out.
    half_way = masses[series[:, 0].searchsorted(history.end / 2)]
    if masses[-1] < min(options.share * series[-1, 1], half_way / 2):
        return no_peaks(measure)
    if is_fixed:  # Traits that have died out are put back, as the valleys between the survivors.
        x, *others = map(np.concatenate, zip(measure.coordinates, first.coordinates, strict=True))
        masses = np.concatenate([measure.masses, np.zeros(len(first))])
        atoms = np.concatenate([measure.known_atoms, first.known_atoms])
        further = tuple(zip(others, measure.domains[1:], strict=True))
        measure = Measure.trusted(x, masses, measure.domain, measure.atomic, atoms, further)
    # The reconstruction leaves wide cells in unbounded tails, and few cells in a diffusing population.
    is_uneven = math.isinf(measure.domain[1] - measure.domain[0]) or equation.species[index].diffuses
    grain = _UNEVEN_GRAIN if is_uneven and settings.variant.reconstruction.shifts_particles(equation, index) else 1
    if measure.others:
        return find_joint_peaks(measure, options.prominence, options.share, not is_fixed, grain)
    return find_peaks(measure, options.prominence, options.share, not is_fixed, grain, equation.species[index].moves)


def over_a_cycle(history: History, period: float) -> dict[tuple[str, str], float]:
    """Return the `STATISTICS` of each scalar over the last period. Between samples, a scalar follows a cubic."""
    from scipy.interpolate import CubicSpline

    pulses = history.forcing.pulses if history.forcing else np.empty(0)
    start = (pulses[-1] if len(pulses) else history.end) - period
    if len(pulses):
        pieces = _between_pulses(history, np.append(start, pulses[pulses > start + _SAME_PULSE * period]))
    else:
        pieces = [history.series[max(int(history.series[:, 0].searchsorted(start)) - _SAMPLES_BEFORE, 0) :]]
    found, phases = dict[tuple[str, str], float](), [(rows[:, 0] - start) / period for rows in pieces]
    for k, name in enumerate(series_columns(history.equation)[1:], 1):
        curves = [(times, rows[:, k]) for times, rows in zip(phases, pieces, strict=True)]
        samples = np.concatenate([values for _, values in curves])
        if not np.isfinite(samples).all():  # A species that is absent at times has no mean state.
            continue
        if len(pulses):
            turning = [curve for curve in curves if np.ptp(np.sign(np.diff(curve[1]))) == 2]  # These rise and fall.
            between = np.concatenate([samples, *(_cubics(*curve)[1].ravel() for curve in turning)])
        else:
            between = _over_one_period(*curves[0])
        low = max(between.min(), 0.0 if samples.min() >= 0 else -math.inf)
        mean = sum(CubicSpline(times, values).integrate(max(times[0], 0), times[-1]) for times, values in curves)
        found |= {(name, "mean"): float(mean), (name, "min"): float(low), (name, "max"): float(between.max())}
    return found


def _between_pulses(history: History, pulses: Floats) -> list[Floats]:
    """Return the rows of the series from just after each pulse to just before the next."""
    pieces, before, after = [], history.jumps[::2], history.jumps[1::2]
    for start, stop in itertools.pairwise(pulses.tolist()):
        margin, rounding = _SLIVER * (stop - start), PULSE_ROUNDING * stop
        first, inner, last = history.series[:, 0].searchsorted([start - rounding, start + margin, stop - margin])
        rows = history.series[[first, *range(max(inner, first + 1), last)]]
        ends = [side[np.abs(side[:, 0] - time) <= rounding] for side, time in ((after, start), (before, stop))]
        # Where a period has more pulses than were recorded, the nearest samples stand in.
        opening, closing = (own[0] if len(own) else row for own, row in zip(ends, rows[[0, -1]], strict=True))
        inside = rows[(rows[:, 0] > start + margin) & (rows[:, 0] < stop - margin)]
        pieces.append(np.vstack([[start, *opening[1:]], inside, [stop, *closing[1:]]]))
    return pieces


def _over_one_period(phases: Floats, values: Floats) -> Floats:
    """Interpolate a period. The last two intervals lack later samples, so they come from the period before."""
    (points, found), end = _cubics(phases, values), phases[-3]
    return np.append(found[(points >= end - 1) & (points <= end)], values[phases >= 0])


def _cubics(times: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return times between the samples, and the values there by ENO cubics (Harten et al., 1987).

    Each interval takes its further samples from the smoother side, so none reaches over a corner or a jump and rings.
    """
    first = np.arange(len(times) - 1)
    points = times[:-1] + np.linspace(0, 1, _POINTS_BETWEEN)[:, None] * np.diff(times)
    differences = np.diff(values) / np.diff(times)
    found = values[:-1] + differences * (points - times[:-1])
    for order in range(2, min(len(times), 4)):
        product = np.prod([points - times[first + k] for k in range(order)], axis=0)
        differences = np.diff(differences) / (times[order:] - times[:-order])
        sizes = np.pad(np.abs(differences), 1, constant_values=math.inf)
        first = first - (sizes[first] < sizes[first + 1])
        found += differences[first] * product
    return points, found
