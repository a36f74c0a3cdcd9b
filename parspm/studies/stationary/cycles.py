"""Find the shortest cycle that a run tends to, and when the run reached it."""

import dataclasses
import math

import numpy as np

from parspm.arrays import Floats
from parspm.numerics.extrapolation import settled_from
from parspm.studies.stationary.constants import CYCLE, HUGE, LAST_QUARTER, SECOND_HALF, SIGNAL
from parspm.studies.stationary.poincare import Cycle, Orbit, upward_crossings
from parspm.studies.stationary.signals import Signals


def find_cycle(signals: Signals) -> Cycle | None:
    """Search the second half of the run, or as much of that as is sampled closely enough."""
    half = signals.index(SECOND_HALF)
    if not _may_oscillate(signals.values[:, half:]):
        return None
    approached = None
    for first in dict.fromkeys(_well_sampled(signals, half, count) for count in CYCLE.searched_crossings):
        orbit = Orbit(signals.times[first:], signals.values[:, first:], signals.step_error)
        for level in CYCLE.levels:
            cycle = orbit.cycle(level)
            if cycle and cycle.is_reached:
                return _traced_back(cycle, signals, first)
            approached = approached or cycle
    return approached


def _may_oscillate(values: Floats) -> bool:
    """Tell whether a quantity that moves by more than rounding has two maxima, which three crossings need."""
    falls = values[:, 1:] < values[:, :-1]
    is_moving = values.max(axis=1) - values.min(axis=1) > SIGNAL.rounding
    return bool(((falls[is_moving, 1:] > falls[is_moving, :-1]).sum(axis=1) > 1).any())


def _well_sampled(signals: Signals, half: int, least_crossings: int) -> int:
    """Return where the closest samples begin that hold enough crossings. Sparse ones could alias a short cycle."""
    steps = signals.steps
    widest = np.maximum.accumulate(np.diff(steps[half:])[::-1])[::-1]
    for stride in np.unique(widest):
        first = half + int(np.argmax(widest <= stride))
        values = signals.values[:, first:]
        crossings = len(upward_crossings(values[np.ptp(values, axis=1).argmax()], CYCLE.levels[0]))
        if crossings >= least_crossings:
            ample = max((steps[-1] - steps[first]) / crossings / CYCLE.ample_samples, stride)
            return half + int(np.argmax(widest <= ample))
    return half


def _traced_back(cycle: Cycle, signals: Signals, first: int) -> Cycle:
    """Check that the last quarter lies on the orbit, and find the onset. The periods from `first` on are alike."""
    times, quarter = signals.times, signals.index(LAST_QUARTER)
    last = max(int(times.searchsorted(times[-1] - 2 * cycle.period)) - 1, 1)
    alike, chords = min(max(first, quarter), last), CYCLE.chord_error / cycle.samples**2
    if quarter < alike:
        values = signals.values[:, quarter:] / cycle.swing
        earlier, orbit = values[:, : alike - quarter], values[:, last - quarter :]
        excess = max((earlier.max(axis=1) - orbit.max(axis=1)).max(), (orbit.min(axis=1) - earlier.min(axis=1)).max())
        distance = max(excess, _departures(values, alike - quarter, last - quarter, chords).max())
        if distance > CYCLE.max_distance + chords:
            return dataclasses.replace(cycle, distance=float(distance), decay=math.nan)
    values = np.vstack([signals.values, signals.feedback])
    size = min(float(np.ptp(values[:, last:], axis=1).max()), 1.0)
    onset = times[settled_from(_departures(values / size, alike, last, chords), 0.0)]
    return dataclasses.replace(cycle, onset=max(float(onset), cycle.onset))


def _departures(values: Floats, alike: int, last: int, chords: float) -> Floats:
    """Return how far each sample before `last` is from the orbit of the rest, or 0 if that is not significant.

    The samples from `alike` on show how far ripple takes them. Straight segments cut `chords` off the orbit's range.
    """
    distances = _distances_to_orbit(values[:, :last], values[:, last:])
    least = CYCLE.max_distance + chords * np.ptp(values[:, last:], axis=1).max()
    allowed = max(least, CYCLE.ripple_margin * distances[alike:].max(initial=0.0))
    return np.where(distances > allowed, distances, 0.0)


def _distances_to_orbit(points: Floats, orbit: Floats) -> Floats:
    """Return how far each column of `points` is from the polygon through those of `orbit`, in the maximum norm."""
    from scipy.spatial import KDTree

    along = np.append(0.0, np.cumsum(np.abs(np.diff(orbit)).max(axis=0)))
    places = np.linspace(0, along[-1], int(min(along[-1] / CYCLE.trace_spacing, CYCLE.max_trace_points)) + 2)
    trace = np.array([np.interp(places, along, row) for row in orbit])
    return np.asarray(KDTree(trace.T).query(np.nan_to_num(points.T).clip(-HUGE, HUGE), p=math.inf)[0])
