"""What is reported beside a verdict: the peaks of the final profile, and each scalar over a cycle."""

import math

import numpy as np

from parspm.arrays import Floats
from parspm.measures import Measure, find_peaks
from parspm.solver.columns import series_columns
from parspm.solver.settings import Settings
from parspm.studies.stationary.options import Options
from parspm.studies.stationary.record import Record

STATISTICS = ("mean", "min", "max")


def peaks_of(record: Record, index: int, measure: Measure, settings: Settings, options: Options) -> Measure:
    equation, series = record.equation, record.series
    first, is_fixed = record.first[index], record.profiles[index].fixed
    name = equation.species[index].name
    masses = series[:, series_columns(equation).index(f"mass_{name}" if name else "mass")]
    # A species that is small and has more than halved since half-way is on its way out.
    half_way = masses[series[:, 0].searchsorted(record.end / 2)]
    if masses[-1] < min(options.share * series[-1, 1], half_way / 2):
        return Measure([], [], measure.domain)
    if is_fixed:  # traits that have died out are put back, as the valleys between the survivors
        masses = np.append(measure.masses, np.zeros(len(first)))
        atoms = np.append(measure.known_atoms, first.known_atoms)
        measure = Measure(np.append(measure.positions, first.positions), masses, measure.domain, measure.atomic, atoms)
    # On an unbounded domain, `moments` leaves wide cells in the tails.
    shifts = settings.variant.reconstruction.shifts_particles(equation, index)
    grain = 4 if shifts and math.isinf(measure.domain[1] - measure.domain[0]) else 1
    return find_peaks(measure, options.prominence, options.share, not is_fixed, grain)


def over_a_cycle(record: Record, period: float) -> dict[tuple[str, str], float]:
    """Each of `STATISTICS` for each scalar, over the last period. Between samples, a scalar follows a cubic."""
    from scipy.interpolate import CubicSpline

    start = record.end - period
    rows = record.series[max(int(record.series[:, 0].searchsorted(start)) - 6, 0) :]
    phases, found = (rows[:, 0] - start) / period, dict[tuple[str, str], float]()
    for name, values in zip(series_columns(record.equation)[1:], rows.T[1:], strict=True):
        if not np.isfinite(values).all():  # the mean state of a species that is absent at times
            continue
        between = _between_samples(phases, values)
        low = max(between.min(), 0.0 if values.min() >= 0 else -math.inf)
        mean = CubicSpline(phases, values).integrate(0, 1)
        found |= {(name, "mean"): float(mean), (name, "min"): float(low), (name, "max"): float(between.max())}
    return found


def _between_samples(times: Floats, values: Floats) -> Floats:
    """Values over one period, which is the unit of the `times`, by essentially non-oscillatory cubics.

    Each interval takes its further samples from the smoother side, so none reaches over a corner or a jump and rings.
    """
    first = np.arange(len(times) - 1)
    points = times[:-1] + np.linspace(0, 1, 17)[:, None] * np.diff(times)
    differences = np.diff(values) / np.diff(times)
    found = values[:-1] + differences * (points - times[:-1])
    for order in (2, 3):
        product = np.prod([points - times[first + k] for k in range(order)], axis=0)
        differences = np.diff(differences) / (times[order:] - times[:-order])
        sizes = np.pad(np.abs(differences), 1, constant_values=math.inf)
        first = first - (sizes[first] < sizes[first + 1])
        found += differences[first] * product
    # The last two intervals have no side to choose, so their phases are taken from the turn before.
    end = times[-3]
    return np.append(found[(points >= end - 1) & (points <= end)], values[times >= 0])
