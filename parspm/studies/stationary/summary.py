"""What is reported beside a verdict: the peaks of the final profile, and each scalar over a cycle."""

import itertools
import math

import numpy as np

from parspm.arrays import Floats
from parspm.measures import Measure, find_peaks
from parspm.measures.peaks import find_joint_peaks
from parspm.solver.columns import mass_column, series_columns
from parspm.solver.settings import Settings
from parspm.studies.stationary.options import Options
from parspm.studies.stationary.record import Record

STATISTICS = ("mean", "min", "max")


def nobody(measure: Measure) -> Measure:
    """No particles, with the same states."""
    none = np.empty(0)
    return Measure.trusted(none, none, measure.domain, False, None, tuple((none, ends) for _, ends in measure.others))


def peaks_of(record: Record, index: int, measure: Measure, settings: Settings, options: Options) -> Measure:
    equation, series = record.equation, record.series
    first, is_fixed = record.first[index], record.profiles[index].fixed
    masses = series[:, series_columns(equation).index(mass_column(equation, index))]
    # A species that is small and has more than halved since half-way is on its way out.
    half_way = masses[series[:, 0].searchsorted(record.end / 2)]
    if masses[-1] < min(options.share * series[-1, 1], half_way / 2):
        return nobody(measure)
    if is_fixed:  # traits that have died out are put back, as the valleys between the survivors
        x, *others = map(np.concatenate, zip(measure.coordinates, first.coordinates, strict=True))
        masses = np.concatenate([measure.masses, np.zeros(len(first))])
        atoms = np.concatenate([measure.known_atoms, first.known_atoms])
        further = tuple(zip(others, measure.domains[1:], strict=True))
        measure = Measure.trusted(x, masses, measure.domain, measure.atomic, atoms, further)
    # On an unbounded domain, `moments` leaves wide cells in the tails.
    shifts = settings.variant.reconstruction.shifts_particles(equation, index)
    grain = 4 if shifts and math.isinf(measure.domain[1] - measure.domain[0]) else 1
    if shifts and equation.species[index].diffuses:  # a few cells give its moments, and their pairs sit unevenly
        grain = 4
    find = find_joint_peaks if measure.others else find_peaks
    return find(measure, options.prominence, options.share, not is_fixed, grain)


def over_a_cycle(record: Record, period: float) -> dict[tuple[str, str], float]:
    """Each of `STATISTICS` for each scalar, over the last period. Between samples, a scalar follows a cubic."""
    from scipy.interpolate import CubicSpline

    pulses = record.forcing.pulses if record.forcing else np.empty(0)
    start = (pulses[-1] if len(pulses) else record.end) - period
    if len(pulses):
        pieces = _between_pulses(record, np.append(start, pulses[pulses > start + 1e-9 * period]))
    else:
        pieces = [record.series[max(int(record.series[:, 0].searchsorted(start)) - 6, 0) :]]
    found, phases = dict[tuple[str, str], float](), [(rows[:, 0] - start) / period for rows in pieces]
    for k, name in enumerate(series_columns(record.equation)[1:], 1):
        curves = [(times, rows[:, k]) for times, rows in zip(phases, pieces, strict=True)]
        samples = np.concatenate([values for _, values in curves])
        if not np.isfinite(samples).all():  # the mean state of a species that is absent at times
            continue
        if len(pulses):
            turning = [curve for curve in curves if np.ptp(np.sign(np.diff(curve[1]))) == 2]
            between = np.concatenate([samples, *(_cubics(*curve)[1].ravel() for curve in turning)])
        else:
            between = _over_one_turn(*curves[0])
        low = max(between.min(), 0.0 if samples.min() >= 0 else -math.inf)
        mean = sum(CubicSpline(times, values).integrate(max(times[0], 0), times[-1]) for times, values in curves)
        found |= {(name, "mean"): float(mean), (name, "min"): float(low), (name, "max"): float(between.max())}
    return found


def _between_pulses(record: Record, pulses: Floats) -> list[Floats]:
    """The rows of the series from just after each pulse to just before the next."""
    pieces, before, after = [], record.jumps[::2], record.jumps[1::2]
    for start, stop in itertools.pairwise(pulses.tolist()):
        # A sliver of a step beside a pulse would magnify the ripple.
        margin, rounding = 1e-4 * (stop - start), 4e-12 * stop
        first, inner, last = record.series[:, 0].searchsorted([start - rounding, start + margin, stop - margin])
        rows = record.series[[first, *range(max(inner, first + 1), last)]]
        ends = [side[np.abs(side[:, 0] - time) <= rounding] for side, time in ((after, start), (before, stop))]
        # Where a turn has more pulses than were looked at, the nearest samples stand in.
        opening, closing = (own[0] if len(own) else row for own, row in zip(ends, rows[[0, -1]], strict=True))
        inside = rows[(rows[:, 0] > start + margin) & (rows[:, 0] < stop - margin)]
        pieces.append(np.vstack([[start, *opening[1:]], inside, [stop, *closing[1:]]]))
    return pieces


def _over_one_turn(phases: Floats, values: Floats) -> Floats:
    """The last two intervals have no side to choose, so their phases are taken from the turn before."""
    (points, found), end = _cubics(phases, values), phases[-3]
    return np.append(found[(points >= end - 1) & (points <= end)], values[phases >= 0])


def _cubics(times: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Times between the samples, and the values there by essentially non-oscillatory cubics.

    Each interval takes its further samples from the smoother side, so none reaches over a corner or a jump and rings.
    """
    first = np.arange(len(times) - 1)
    points = times[:-1] + np.linspace(0, 1, 17)[:, None] * np.diff(times)
    differences = np.diff(values) / np.diff(times)
    found = values[:-1] + differences * (points - times[:-1])
    for order in range(2, min(len(times), 4)):
        product = np.prod([points - times[first + k] for k in range(order)], axis=0)
        differences = np.diff(differences) / (times[order:] - times[:-order])
        sizes = np.pad(np.abs(differences), 1, constant_values=math.inf)
        first = first - (sizes[first] < sizes[first + 1])
        found += differences[first] * product
    return points, found
