"""Find a repeating cycle in a time series."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats

#: Cycles count as the same when they differ by this fraction of their range.
SAME = 0.02
_FEWEST_CYCLES, _FEWEST_SAMPLES, _MOST_CROSSINGS_IN_A_CYCLE = 3, 12, 8
_SMALLEST_SWING = 1e-7
_PIECES, _PHASES = 32, 128


@dataclass(frozen=True)
class Cycle:
    """`drift` is the change in shape per unit time, relative to the range; `onset` is when it took that shape."""

    period: float
    drift: float
    onset: float
    samples: int


def find_cycle(times: Floats, signals: Floats, shortest: float, dense: int) -> Cycle | None:
    """The cycle that every column of `signals` repeats over the second half of the time span.

    The first column is the total mass. Any other that is dying out is left aside.
    Towards the end the samples may lie closer, in tiers of `dense`. In the others a short cycle could pass
    for a long one, so it is measured at the end, and only its range is followed back through the rest.
    """
    quick = None
    for tail in range(dense, min(len(times) - dense // 5, 6 * dense), dense):
        if quick := _repeating(times[-tail:], signals[-tail:], shortest):
            break
    if quick is None or quick.period > 2 * _FEWEST_SAMPLES * np.diff(times).max():
        return _repeating(times, signals, shortest)
    pieces = np.array_split(np.arange(len(times) - tail), _PIECES)
    final = np.ptp(signals[-tail:], axis=0)
    followed = final > _SMALLEST_SWING * np.abs(signals[-tail:]).max(axis=0)
    # Sparse samples can miss the extremes but never exceed them.
    wider = [piece[-1] for piece in pieces if (np.ptp(signals[piece], axis=0) > (1 + SAME) * final)[followed].any()]
    onset = float(times[max(wider, default=0)])
    return dataclasses.replace(quick, onset=onset) if onset <= times[-1] / 2 else None


def _gap(first: Floats, second: Floats) -> Floats:
    """The difference over nearly all phases. At a sharp spike, interpolation itself is at fault."""
    return np.quantile(np.abs(first - second).max(axis=-1), 0.95, axis=-1)


def _repeating(times: Floats, signals: Floats, shortest: float) -> Cycle | None:
    late = times >= (times[0] + times[-1]) / 2
    if late.sum() < _FEWEST_CYCLES * _FEWEST_SAMPLES:
        return None
    signals = signals[:, np.isfinite(signals[late]).all(axis=0)]
    size = np.abs(signals[late]).max(axis=0)
    swing = np.ptp(signals[late], axis=0)
    last_part = np.abs(signals[times >= times[0] + 0.8 * (times[-1] - times[0])]).max(axis=0)
    dying = (last_part < 1e-6 * np.nanmax(np.abs(signals), axis=0)) & (last_part < 0.5 * size)
    dying[0] = False  # a profile may repeat while the whole population fades
    varying = (swing > _SMALLEST_SWING * size) & ~dying
    if not varying.any():
        return None
    signals, swing = signals[:, varying], swing[varying]
    guide = signals[:, np.argmax(swing / size[varying])]
    level = (guide[late].max() + guide[late].min()) / 2
    rising = np.flatnonzero((guide[:-1] < level) & (guide[1:] >= level))
    turns = np.count_nonzero(late[rising])
    if turns < _FEWEST_CYCLES:
        return None
    # Multiples of a period that is too short, or too coarsely sampled to be matched, must not pass for it.
    turn, spacing = np.diff(times[rising[late[rising]]]).mean(), np.diff(times[late]).max()
    if turn < max(shortest, 4 * spacing):
        return None
    most = _MOST_CROSSINGS_IN_A_CYCLE if turn > 7.5 * spacing else 1
    from scipy.interpolate import CubicSpline

    curve = CubicSpline(times, np.nan_to_num(signals) / swing)
    crossings = np.array(CubicSpline(times, np.nan_to_num(guide - level)).roots(extrapolate=False))
    crossings = crossings[np.minimum(np.searchsorted(crossings, times[rising]), len(crossings) - 1)]
    for count in range(1, most + 1):
        starts = crossings[::-1][::count][::-1]
        recent = np.count_nonzero(starts >= times[late][0]) - 1
        if recent < _FEWEST_CYCLES - 1:
            return None
        period = (starts[-1] - starts[-1 - recent]) / recent
        samples = np.count_nonzero((times >= starts[-2]) & (times < starts[-1]))
        phases = np.linspace(0, starts[-1] - starts[-2], _PHASES)
        mismatch = _gap(curve(starts[:-1, None] + phases), curve(starts[-2] + phases))
        ending = np.linspace(times[-1] - period, times[-1], _PHASES)
        if max(mismatch[-recent:].max(), _gap(curve(ending), curve(ending - period))) <= SAME:
            onset = starts[max(np.flatnonzero(mismatch > SAME), default=-1) + 1]
            drift = mismatch[-recent] / (period * (recent - 1))
            return Cycle(float(period), float(drift) if math.isfinite(drift) else 0.0, float(onset), int(samples))
    return None
