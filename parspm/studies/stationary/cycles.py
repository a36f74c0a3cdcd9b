"""Find the shortest cycle that a run tends to, and when the run reached it. Crossings are those of `poincare`."""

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
    first = _well_sampled(signals, half)
    cycle = Orbit(signals.times[first:], signals.values[:, first:], signals.step_error).cycle()
    return _traced_back(cycle, signals, first) if cycle and cycle.is_reached else cycle


def _may_oscillate(values: Floats) -> bool:
    """Tell whether a quantity that moves by more than rounding has two maxima, as two whole periods need."""
    falls = values[:, 1:] < values[:, :-1]
    is_moving = values.max(axis=1) - values.min(axis=1) > SIGNAL.rounding
    return bool(((falls[is_moving, 1:] > falls[is_moving, :-1]).sum(axis=1) > 1).any())


def _well_sampled(signals: Signals, half: int) -> int:
    """Return the start of the densest last samples that hold enough crossings. Sparse ones could alias a cycle."""
    widest = np.maximum.accumulate(np.diff(signals.steps[half:])[::-1])[::-1]
    for stride in np.unique(widest):
        first = half + int(np.argmax(widest <= stride))
        values = signals.values[:, first:]
        if len(upward_crossings(values[np.ptp(values, axis=1).argmax()])) >= CYCLE.searched_crossings:
            return first
    return half


def _traced_back(cycle: Cycle, signals: Signals, first: int) -> Cycle:
    """Check that the last quarter lies on the orbit, and find the onset. The periods from `first` on are alike."""
    times, quarter = signals.times, signals.index(LAST_QUARTER)
    last = max(int(times.searchsorted(times[-1] - 2 * cycle.period)) - 1, 1)
    chords = CYCLE.chord_error / cycle.samples**2
    if quarter < min(first, last):
        distances = _distances_to_orbit(signals.values[:, quarter:] / cycle.swing, last - quarter)
        if (distance := float(distances[: first - quarter].max())) > CYCLE.max_distance + chords:
            return dataclasses.replace(cycle, distance=distance, decay=math.nan)
    values = np.vstack([signals.values, signals.feedback])
    swing = float(np.ptp(values[:, last:], axis=1).max())
    size = min(swing, 1.0)
    onset = times[settled_from(_distances_to_orbit(values / size, last), CYCLE.max_distance + chords * swing / size)]
    return dataclasses.replace(cycle, onset=max(float(onset), cycle.onset))


def _distances_to_orbit(values: Floats, last: int) -> Floats:
    """Return how far each column before `last` is from the polygon through the others, in the maximum norm."""
    from scipy.spatial import KDTree

    points, orbit = values[:, :last], values[:, last:]
    along = np.append(0.0, np.cumsum(np.abs(np.diff(orbit)).max(axis=0)))
    places = np.linspace(0, along[-1], int(min(along[-1] / CYCLE.trace_spacing, CYCLE.max_trace_points)) + 2)
    trace = np.array([np.interp(places, along, row) for row in orbit])
    return np.asarray(KDTree(trace.T).query(np.nan_to_num(points.T).clip(-HUGE, HUGE), p=math.inf)[0])
