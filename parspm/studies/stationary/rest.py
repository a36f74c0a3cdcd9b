"""Whether a run has come to rest, and if not, why."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.native.jit import array_kernel
from parspm.native.signatures import IntegerVector, Matrix, OutMatrix, OutVector, Vector
from parspm.studies.stationary.options import COARSE, SAME
from parspm.studies.stationary.record import WINDOWS
from parspm.studies.stationary.signals import ROUNDING, Signals

#: Ripple made of jumps has a range of up to this many times its roughness. Ripple made of kinks may have the second.
JUMPS, KINKS = 8, 300
# A range of only this many times the roughness leaves no room for anything else.
_BARE_JUMPS = 4
# A drift below this in each window is within what merging cohorts can do.
_LEAST_DRIFT = 1e-7
_WINDOWS_OF_THE_RUN = 64


@dataclass(frozen=True)
class Rest:
    """`reason` is empty if the run is at rest. `residual` is its fastest change per unit time, less the ripple.

    `distance` is how far it has moved in the last quarter and is yet to move, and `decay` the rate at which that falls.
    """

    reason: str
    residual: float
    distance: float
    decay: float

    def after(self, time: float) -> "Rest":
        """Once the decay has gone on for that much longer."""
        if not (time > 0 and self.decay > 0):
            return self
        left = math.exp(-self.decay * time)
        reason = "" if self.reason == "decaying" and self.distance * left <= SAME else self.reason
        return Rest(reason, self.residual * left, self.distance * left, self.decay)


@dataclass(frozen=True, eq=False)
class _Windows:
    """The extremes of each quantity between successive `edges`."""

    edges: Floats
    lows: Floats
    highs: Floats

    def swing(self, first: int, stop: int) -> Floats:
        return np.asarray(self.highs[:, first:stop].max(axis=1) - self.lows[:, first:stop].min(axis=1))


def _cuts(signals: Signals, start: float, count: int) -> Integers:
    end = float(signals.times[-1])
    wanted = [end * (start + (1 - start) / count * k) * (1 + 1e-12) for k in range(count + 1)]
    return np.array(sorted(set(signals.times.searchsorted(wanted, "right").tolist()))) - 1


def _windows(signals: Signals, cuts: Integers) -> _Windows:
    values, ends = signals.values, signals.values[:, cuts[1:]]
    lows = np.minimum(np.minimum.reduceat(values, cuts[:-1], axis=1), ends)
    return _Windows(signals.times[cuts], lows, np.maximum(np.maximum.reduceat(values, cuts[:-1], axis=1), ends))


def _passes(signals: Signals, first: int, last: int, swings: Floats) -> Floats:
    """How often each quantity crosses its range, `swings`, between two samples. The scheme's own may count once."""
    passes = np.ones(len(swings))
    for row in (swings > KINKS * signals.ripple.max() + max(signals.noise, signals.jolt)).nonzero()[0].tolist():
        values = signals.values[row, first : last + 1]
        heights = (values - values.min()) / swings[row] - 0.5
        is_high = heights[np.abs(heights) > 0.25] > 0
        passes[row] = np.count_nonzero(is_high[1:] != is_high[:-1])
    return passes


def rest_of(signals: Signals, is_forced: bool) -> Rest:
    windows = _windows(signals, cuts := _cuts(signals, 0.5, WINDOWS))
    count, ripple, end = len(cuts) - 1, signals.ripple, float(signals.times[-1])
    earlier, later = windows.swing(0, count // 2), windows.swing(count // 2, count)
    swings = windows.highs - windows.lows
    persists = later > 0.9 * earlier
    is_ripple = persists & (later <= np.minimum(_BARE_JUMPS * ripple, COARSE)) & (not is_forced)
    own = np.where(is_ripple, later, np.minimum(JUMPS * ripple, SAME) * persists)
    travelled = (swings[:, -1] - own) * _passes(signals, cuts[-2], cuts[-1], swings[:, -1])
    residual = max(float((travelled * signals.to_residual).max()), 0.0) / float(end - windows.edges[-2])
    ahead = _yet_to_drift(signals, cuts[-5:], swings[:, -1])
    distances = np.where(is_ripple, 0.0, later) + np.where(np.isinf(ahead), 0.0, ahead)
    distance = max(float(distances.max()), signals.shape)
    is_far = distances > SAME
    with np.errstate(all="ignore"):
        decays = np.log(earlier / later) / (end / 4)
    decay = float(decays[is_far].min() if is_far.any() else decays[later.argmax()])
    steady = signals.noise + (JUMPS if is_forced else KINKS) * ripple.max()
    noise = np.where(later > 2 * earlier, max(steady, signals.jolt), steady)  # a faint cycle is there in both quarters
    if _is_growing(windows, swings, JUMPS * ripple + ROUNDING, max(4 * signals.error, signals.jolt)):
        reason = "growing"
    elif np.isinf(ahead).any():
        reason = "drifting"
    elif distance <= SAME:
        reason = "irregular" if (persists & (later > noise) & (ahead == 0)).any() else ""
    elif not is_far.any():
        reason = "irregular" if persists[later.argmax()] else "decaying"
    elif (later <= JUMPS * ripple)[is_far].all():
        reason = "coarse"
    else:
        reason = "irregular" if (persists & is_far & (ahead == 0)).any() or not decay > 0 else "decaying"
    return Rest(reason, residual, distance, decay)


def _is_growing(windows: _Windows, swings: Floats, ripple: Floats, error: float) -> bool:
    """A disturbance of any size that widens throughout the second half, or quickly at the end.

    One within the `error` that changes of step can make must widen in each of the last windows.
    """
    starts = [swings.shape[1] * k // 4 for k in range(4)]
    pairs = np.maximum.reduceat(windows.highs, starts, axis=1) - np.minimum.reduceat(windows.lows, starts, axis=1)
    rates = swings / np.diff(windows.edges)
    slowly = (pairs[:, 1:] > 1.1 * pairs[:, :-1]).all(axis=1)
    quickly = (rates[:, -3:] > 1.5 * rates[:, -4:-1]).all(axis=1)
    is_clear = (swings[:, -1] > error) | (rates[:, -5:] > rates[:, -6:-1]).all(axis=1)
    return bool(((slowly | quickly) & is_clear & (swings[:, -1] > ripple)).any())


def _yet_to_drift(signals: Signals, cuts: Integers, last_swings: Floats) -> Floats:
    """For each quantity that keeps going one way, the sum of its further steps if they shrink as the last did.

    That is infinite if by Aitken's rule they tend to over half their size, as in a bottleneck. Steps with a finite
    sum, even those that shrink as a power of the time, tend to less.
    """
    times, values = signals.times, signals.values
    means, crossings = np.zeros((len(values), len(cuts) - 1)), np.zeros(len(values))
    _fill_means(times, values, cuts, means, crossings)
    edges = times[cuts]
    steps = np.diff(means) * ((edges[-1] - edges[0]) / 2 / (edges[2:] - edges[:-2]))
    # The part of a turn that a window has over moves the mean of an oscillation.
    least = last_swings / (np.pi * np.maximum(crossings / 2, 1)) + signals.ripple + signals.error + _LEAST_DRIFT
    ahead = np.zeros(len(values))
    for row, (first, second, last) in enumerate((steps * np.sign(steps[:, -1:])).tolist()):
        if min(first, second, last) > least[row]:
            fall, slowing = second - last, first - 2 * second + last
            ahead[row] = last * last / fall if fall > 0 and 2 * fall * fall > slowing * last else math.inf
    return ahead


@array_kernel
def _fill_means(times: Vector, rows: Matrix, cuts: IntegerVector, means: OutMatrix, crossings: OutVector) -> None:
    """Find each row's mean in each window, less its final value, and count how often it crosses the last mean."""
    for row in range(len(rows)):
        values = rows[row]
        final, mean = values[-1], 0.0
        for k in range(len(cuts) - 1):
            area = 0.0
            for i in range(cuts[k], cuts[k + 1]):
                area += ((values[i + 1] - final) + (values[i] - final)) * (times[i + 1] - times[i])
            mean = means[row, k] = area / (2 * (times[cuts[k + 1]] - times[cuts[k]]))
        for i in range(cuts[-2], cuts[-1]):
            crossings[row] += (values[i] - final > mean) != (values[i + 1] - final > mean)


def calm_since(signals: Signals) -> float:
    """From when every quantity has stayed the same as at the end."""
    ripple = np.minimum(_BARE_JUMPS * signals.ripple, COARSE)[:, None]
    distances = (np.abs(signals.values - signals.values[:, -1:]) - ripple).max(axis=0)
    return _last_fall(signals.times, distances, SAME)


def slow_since(signals: Signals, tolerance: float) -> float:
    """When the residual last fell through `tolerance`."""
    windows = _windows(signals, cuts := _cuts(signals, 0.0, _WINDOWS_OF_THE_RUN))
    ranges = windows.highs - windows.lows
    swings = (ranges - JUMPS * signals.ripple[:, None]) * signals.to_residual[:, None]
    swings *= np.array([_passes(signals, *ends, ranges[:, k]) for k, ends in enumerate(itertools.pairwise(cuts))]).T
    middles = (windows.edges[1:] + windows.edges[:-1]) / 2
    return _last_fall(middles, swings.max(axis=0) / np.diff(windows.edges), tolerance)


def _last_fall(times: Floats, sizes: Floats, level: float) -> float:
    above = np.flatnonzero(sizes[:-1] > level)
    if not len(above):
        return 0.0
    k = above[-1]
    high, low = (math.log(min(max(size / level, 1e-300), 1e300)) for size in sizes[k : k + 2].tolist())
    return float(times[k] + (times[k + 1] - times[k]) * high / (high - min(low, 0.0)))


def has_left_such_a_calm(signals: Signals, since: float) -> bool:
    """Whether the run was once calm for as long as it now has been, as between two outbreaks."""
    end = signals.times[-1]
    if since <= end / 2:
        return False
    windows = _windows(signals, _cuts(signals, 0.0, _WINDOWS_OF_THE_RUN))
    stops = windows.edges.searchsorted(windows.edges + (end - since))
    spells = [(first, stop) for first, stop in enumerate(stops.tolist()) if first < stop < len(windows.edges)]
    return any(windows.edges[stop] < since and windows.swing(first, stop).max() <= SAME for first, stop in spells)
