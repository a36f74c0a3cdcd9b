"""What is reported beside a verdict: the peaks of the final profile, and each scalar over a cycle."""

import math

import numpy as np

from parspm.measures import Measure, find_peaks
from parspm.solver.operators.sampling import series_columns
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
        measure = Measure(np.append(measure.positions, first.positions), masses, measure.domain)
    # On an unbounded domain, `moments` leaves wide cells in the tails.
    shifts = settings.variant.reconstruction.shifts_particles(equation, index)
    grain = 4 if shifts and math.isinf(measure.domain[1] - measure.domain[0]) else 1
    return find_peaks(measure, options.prominence, options.share, not is_fixed, grain)


def over_a_cycle(record: Record, period: float) -> dict[tuple[str, str], float]:
    """Each of `STATISTICS` for each scalar, over the last period. Between samples, a scalar follows a cubic."""
    from scipy.interpolate import CubicSpline

    start = record.end - period
    rows = record.series[max(int(record.series[:, 0].searchsorted(start)) - 3, 0) :]
    phases, found = (rows[:, 0] - start) / period, dict[tuple[str, str], float]()
    for name, values in zip(series_columns(record.equation)[1:], rows.T[1:], strict=True):
        if not np.isfinite(values).all():  # the mean state of a species that is absent at times
            continue
        curve = CubicSpline(phases, values)
        fine = np.interp(np.arange(8 * len(phases) - 7) / 8, np.arange(len(phases)), phases)
        between, sampled = curve(fine[fine >= 0]), values[phases >= 0]
        # A cubic overshoots at a jump. A smooth extreme passes its sample by under an eighth of the second difference.
        bends = np.abs(np.diff(values, 2, prepend=values[0], append=values[-1]))[phases >= 0] / 8
        low = max(between.min(), sampled.min() - bends[sampled.argmin()], 0.0 if sampled.min() >= 0 else -math.inf)
        high = min(between.max(), sampled.max() + bends[sampled.argmax()])
        found |= {(name, "mean"): float(curve.integrate(0, 1)), (name, "min"): float(low), (name, "max"): float(high)}
    return found
