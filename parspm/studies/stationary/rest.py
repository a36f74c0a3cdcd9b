"""Decide whether a run has come to rest, and if not, why. `signals` defines ripple, the scheme's own noise."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.measures.rounding import TINY
from parspm.model.scales import TIME_ROUNDING
from parspm.numerics.averaging import tapered_mean
from parspm.numerics.extrapolation import aitken_limit, settled_from
from parspm.studies.stationary.constants import REST, SECOND_HALF, SIGNAL
from parspm.studies.stationary.signals import Signals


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
        """Return what is left once the decay has gone on for `time` more."""
        if not (time > 0 and self.decay > 0):
            return self
        left = math.exp(-self.decay * time)
        reason = "" if self.reason == "decaying" and self.distance * left <= REST.max_distance else self.reason
        return Rest(reason, self.residual * left, self.distance * left, self.decay)


@dataclass(frozen=True, eq=False)
class _Windows:
    """Holds the extremes of each quantity between successive `edges`."""

    edges: Floats
    lows: Floats
    highs: Floats

    def swing(self, first: int, stop: int) -> Floats:
        """Return the range of each quantity over these windows."""
        return np.asarray(self.highs[:, first:stop].max(axis=1) - self.lows[:, first:stop].min(axis=1))


def _cuts(signals: Signals, start: float, count: int) -> Integers:
    """Return the indices of the samples that cut the run into equal windows, from the fraction `start` on."""
    end = float(signals.times[-1])
    wanted = [end * (start + (1 - start) / count * k) * (1 + TIME_ROUNDING) for k in range(count + 1)]
    return np.array(sorted(set(signals.times.searchsorted(wanted, "right").tolist()))) - 1


def _windows(signals: Signals, cuts: Integers) -> _Windows:
    values, ends = signals.values, signals.values[:, cuts[1:]]
    lows = np.minimum(np.minimum.reduceat(values, cuts[:-1], axis=1), ends)
    return _Windows(signals.times[cuts], lows, np.maximum(np.maximum.reduceat(values, cuts[:-1], axis=1), ends))


def _traversals(signals: Signals, first: int, last: int, swings: Floats) -> Floats:
    """Count how often each quantity crosses the middle half of its range. One within the ripple counts once."""
    counts = np.ones(len(swings))
    noise = SIGNAL.kink_ripple * signals.ripple.max() + max(signals.noise, signals.step_change_transient)
    for row in np.flatnonzero(swings > noise).tolist():
        values = signals.values[row, first : last + 1]
        heights = (values - values.min()) / swings[row] - 0.5
        is_high = heights[np.abs(heights) > 0.25] > 0
        counts[row] = np.count_nonzero(is_high[1:] != is_high[:-1])
    return counts


def rest_of(signals: Signals, is_forced: bool) -> Rest:
    """Compare each quantity's range in the last quarter with that in the quarter before, and with the ripple."""
    windows = _windows(signals, cuts := _cuts(signals, SECOND_HALF, REST.windows))
    count, ripple, end = len(cuts) - 1, signals.ripple, float(signals.times[-1])
    earlier, later = windows.swing(0, count // 2), windows.swing(count // 2, count)
    swings = windows.highs - windows.lows
    persists = later > REST.persistence * earlier
    is_ripple = persists & (later <= np.minimum(SIGNAL.bare_jump_ripple * ripple, REST.max_error)) & (not is_forced)
    # The residual is the path travelled in the last window, less the ripple, for each unit of time.
    from_ripple = np.where(is_ripple, later, np.minimum(SIGNAL.jump_ripple * ripple, REST.max_distance) * persists)
    travelled = (swings[:, -1] - from_ripple) * _traversals(signals, cuts[-2], cuts[-1], swings[:, -1])
    residual = max(float((travelled * signals.to_residual).max()), 0.0) / float(end - windows.edges[-2])
    drift = _remaining_drift(signals, cuts[-5:], swings[:, -1])  # Aitken's Δ² needs three increments of four windows.
    distances = np.where(is_ripple, 0.0, later) + np.where(np.isinf(drift), 0.0, drift)
    distance = max(float(distances.max()), signals.shape_change)
    is_far = distances > REST.max_distance
    with np.errstate(all="ignore"):
        decays = np.log(earlier / later) / (end / 4)
    decay = float(decays[is_far].min() if is_far.any() else decays[later.argmax()])
    # A range that persists above this noise is the model's own movement, however small it is.
    steady = signals.noise + (SIGNAL.jump_ripple if is_forced else SIGNAL.kink_ripple) * ripple.max()
    noise = max(steady, signals.step_change_transient)
    if _is_growing(signals, windows):
        reason = "growing"
    elif np.isinf(drift).any():
        reason = "drifting"
    elif distance <= REST.max_distance:
        reason = "irregular" if (persists & (later > noise) & (drift == 0)).any() else ""
    elif not is_far.any():  # Only the shape of a profile has moved far, so its own decay is what counts.
        before, now = signals.earlier_shape_change, signals.shape_change
        reason = "irregular" if now > REST.persistence * before else "decaying"
        decay = math.log(before / now) / (end / 4) if reason == "decaying" else 0.0
    elif (later <= SIGNAL.jump_ripple * ripple)[is_far].all():
        reason = "coarse"
    else:
        reason = "irregular" if (persists & is_far & (drift == 0)).any() or not decay > 0 else "decaying"
    return Rest(reason, residual, distance, decay)


def _is_growing(signals: Signals, windows: _Windows) -> bool:
    """Tell whether a disturbance of any size widens throughout the second half, or quickly at the end.

    One within the error that changes of step can make must widen in each of the last windows.
    """
    swings, ripple = windows.highs - windows.lows, SIGNAL.jump_ripple * signals.ripple + SIGNAL.rounding
    error = max(SIGNAL.noise_per_error * signals.step_error, signals.step_change_transient)
    starts = [swings.shape[1] * k // 4 for k in range(4)]
    eighths = np.maximum.reduceat(windows.highs, starts, axis=1) - np.minimum.reduceat(windows.lows, starts, axis=1)
    rates = swings / np.diff(windows.edges)
    slowly = (eighths[:, 1:] > REST.slow_growth * eighths[:, :-1]).all(axis=1)
    quickly = (rates[:, -3:] > REST.fast_growth * rates[:, -4:-1]).all(axis=1)
    is_clear = (swings[:, -1] > error) | (rates[:, -5:] > rates[:, -6:-1]).all(axis=1)
    return bool(((slowly | quickly) & is_clear & (swings[:, -1] > ripple)).any())


def _remaining_drift(signals: Signals, cuts: Integers, last_swings: Floats) -> Floats:
    """For each quantity whose window means move one way, sum their further increments as a geometric series.

    The sum is infinite if the increments' Aitken limit is over half the last one, as in a slow passage near a fold.
    Increments with a finite sum, even those that shrink as a power of the time, have a smaller Aitken limit.
    """
    means = []
    for first, last in itertools.pairwise(cuts.tolist()):
        samples = np.vstack([signals.times[first : last + 1], signals.values[:, first : last + 1]]).T
        means.append(tapered_mean(samples[:, 0], (samples[:-1] + samples[1:]) / 2))
    intervals, *changes = np.diff(means, axis=0).T
    increments = np.array(changes) * (intervals.mean() / intervals)
    # An oscillation that is as slow as a window can move its mean by about 1/π of its range.
    least = last_swings / np.pi + signals.ripple + signals.step_error + REST.min_drift
    drift = np.zeros(len(increments))
    for row, (first, second, last) in enumerate((increments * np.sign(increments[:, -1:])).tolist()):
        if min(first, second, last) > least[row]:
            fall = second - last
            converges = fall > SIGNAL.rounding * last and aitken_limit(last, fall, first - 2 * second + last) < last / 2
            drift[row] = last * last / fall if converges else math.inf
    return drift


def plateau_start(signals: Signals) -> float:
    """Return the time from which every quantity has stayed near its last value."""
    ripple = np.minimum(SIGNAL.bare_jump_ripple * signals.ripple, REST.max_error)[:, None]
    distances = (np.abs(signals.values - signals.values[:, -1:]) - ripple).max(axis=0)
    return _settling_time(signals.times, distances, REST.max_distance)


def time_below_tolerance(signals: Signals, tolerance: float) -> float:
    """Return when the residual last fell through `tolerance`."""
    windows = _windows(signals, cuts := _cuts(signals, 0.0, REST.whole_run_windows))
    ranges = windows.highs - windows.lows
    swings = (ranges - SIGNAL.jump_ripple * signals.ripple[:, None]) * signals.to_residual[:, None]
    swings *= np.array([_traversals(signals, *ends, ranges[:, k]) for k, ends in enumerate(itertools.pairwise(cuts))]).T
    middles = (windows.edges[1:] + windows.edges[:-1]) / 2
    return _settling_time(middles, swings.max(axis=0) / np.diff(windows.edges), tolerance)


def _settling_time(times: Floats, sizes: Floats, level: float) -> float:
    """Return when the sizes last fell through the level, by interpolating their logarithms."""
    if (k := settled_from(sizes[:-1], level) - 1) < 0:
        return 0.0
    high, low = (math.log(min(max(size / level, TINY), 1 / TINY)) for size in sizes[k : k + 2].tolist())
    return float(times[k] + (times[k + 1] - times[k]) * high / (high - min(low, 0.0)))


def had_longer_plateau(signals: Signals, since: float) -> bool:
    """Tell whether the run has left a plateau as long as the one that began at `since`, as between two outbreaks."""
    end = signals.times[-1]
    if since <= end / 2:
        return False
    windows = _windows(signals, _cuts(signals, 0.0, REST.whole_run_windows))
    stops = windows.edges.searchsorted(windows.edges + (end - since))
    spans = [(first, stop) for first, stop in enumerate(stops.tolist()) if first < stop < len(windows.edges)]
    earlier = [windows.swing(first, stop).max() for first, stop in spans if windows.edges[stop] < since]
    return any(swing <= REST.max_distance for swing in earlier)
