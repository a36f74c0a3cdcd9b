"""Find a repeating cycle in a time series."""

import math
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats

#: Cycles count as the same when they differ by this fraction of their range.
SAME = 0.02
_FEWEST_CYCLES, _FEWEST_SAMPLES, _MOST_CROSSINGS_IN_A_CYCLE = 3, 12, 8
_SMALLEST_SWING = 1e-7


@dataclass(frozen=True)
class Cycle:
    """`drift` is the change in shape per unit time, relative to the range; `onset` is when it took that shape."""

    period: float
    drift: float
    onset: float
    samples: int


def find_cycle(times: Floats, signals: Floats, shortest: float) -> Cycle | None:
    """The cycle that every column of `signals` repeats over the second half of the time span."""
    late = times >= (times[0] + times[-1]) / 2
    if late.sum() < _FEWEST_CYCLES * _FEWEST_SAMPLES:
        return None
    signals = signals[:, np.isfinite(signals[late]).all(axis=0)]
    size = np.abs(signals[late]).max(axis=0)
    swing = np.ptp(signals[late], axis=0)
    last_part = np.abs(signals[times >= times[0] + 0.8 * (times[-1] - times[0])]).max(axis=0)
    dying = (last_part < 1e-6 * np.nanmax(np.abs(signals), axis=0)) & (last_part < 0.5 * size)
    varying = (swing > _SMALLEST_SWING * size) & ~dying
    if not varying.any():
        return None
    signals, swing = signals[:, varying], swing[varying]
    guide = signals[:, np.argmax(swing / size[varying])]
    level = (guide[late].max() + guide[late].min()) / 2
    rising = np.flatnonzero((guide[:-1] < level) & (guide[1:] >= level))
    if np.count_nonzero(late[rising]) < _FEWEST_CYCLES:
        return None
    from scipy.interpolate import CubicSpline

    curve = CubicSpline(times, np.nan_to_num(signals) / swing)
    crossings = np.array(CubicSpline(times, np.nan_to_num(guide - level)).roots(extrapolate=False))
    crossings = crossings[np.minimum(np.searchsorted(crossings, times[rising]), len(crossings) - 1)]
    for count in range(1, _MOST_CROSSINGS_IN_A_CYCLE + 1):
        starts = crossings[::-1][::count][::-1]
        recent = np.count_nonzero(starts >= times[late][0]) - 1
        if recent < _FEWEST_CYCLES - 1:
            return None
        period = (starts[-1] - starts[-1 - recent]) / recent
        samples = np.count_nonzero((times >= starts[-2]) & (times < starts[-1]))
        if samples < _FEWEST_SAMPLES or period < shortest:
            continue
        phases = np.linspace(0, starts[-1] - starts[-2], 64)
        mismatch = np.abs(curve(starts[:-1, None] + phases) - curve(starts[-2] + phases)).max(axis=(1, 2))
        ending = np.linspace(starts[-1], times[-1], 64)
        if max(mismatch[-recent:].max(), np.abs(curve(ending) - curve(ending - period)).max()) <= SAME:
            onset = starts[max(np.flatnonzero(mismatch > SAME), default=-1) + 1]
            drift = mismatch[-recent] / (period * (recent - 1))
            return Cycle(float(period), float(drift) if math.isfinite(drift) else 0.0, float(onset), int(samples))
    return None
