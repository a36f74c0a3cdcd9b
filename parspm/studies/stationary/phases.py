"""A forced run seen once in each period of its forcing. A cycle is then a state of rest."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.studies.stationary.cycles import Trend
from parspm.studies.stationary.options import SAME
from parspm.studies.stationary.record import Record
from parspm.studies.stationary.rest import JUMPS, Rest, rest_of
from parspm.studies.stationary.signals import ROUNDING, Signals, roughness

#: The second half of a run must hold three turns.
FEWEST_TURNS = 6
_LONGEST_SUBHARMONIC, _FEWEST_SAMPLES, _STEPS_FOR_RIPPLE = 16, 64, 2048
# Steps that differ from turn to turn may move a run by this part of its swing within a turn.
_UNEVEN = SAME / 10


@dataclass(frozen=True, eq=False)
class Turns:
    """The run as it comes back after each `period`, apart from a steady growth of the mass at `rate`.

    A turn of several forcing periods has rows of `signals` for each. `swing` is the widest range within the last turn.
    """

    period: float
    rate: float
    swing: float
    signals: Signals
    rest: Rest


def shortest_turns(record: Record, signals: Signals, may_grow: bool) -> Turns:
    """Those of the fewest forcing periods that come to rest. Failing that, those that are on their way there."""
    seen, tried = _Stroboscope(record, signals, may_grow), list[Turns]()
    for count in range(1, max(min(_LONGEST_SUBHARMONIC, len(record.phases) // (FEWEST_TURNS + 2)), 1) + 1):
        tried.append(turns := seen.turns(count))
        if not turns.rest.reason:
            # An alternation that is dying away fits a longer period too, and long before it is gone.
            passing = [tried[k - 1] for k in range(1, count) if count % k == 0 and not seen.alternates(k, count)]
            return passing[0] if passing else turns
    return next((turns for turns in tried if turns.rest.reason != "irregular" and seen.is_orderly(turns)), seen.erratic)


class _Stroboscope:
    def __init__(self, record: Record, signals: Signals, may_grow: bool) -> None:
        assert record.forcing
        self._period, self._times, self._may_grow = record.forcing.period, record.phases, may_grow
        felt = signals.felt[:0] if may_grow else signals.felt
        self._signals, values = signals, np.vstack([signals.values, felt])
        self._values = _values_at(signals.times, values, self._times, is_sampled=bool(len(record.forcing.pulses)))
        self._to_residual = np.append(signals.to_residual, np.zeros(len(felt)))
        last = max(int(signals.times.searchsorted(record.end - self._period)) - 1, 0)
        self._swing = float(np.ptp(values[:, last:], axis=1).max())
        self._uneven = _UNEVEN * min(self._swing, 1.0)
        ripple = _ripple(signals.times, values, record.forcing.breaks)
        self._most_ripple = np.minimum(np.maximum(ripple, self._uneven / JUMPS), SAME / JUMPS)

    def _rate(self, count: int) -> float:
        """Over the last sixteenth of the run, in whole turns."""
        back = count * max(len(self._times) // (16 * count), 1)
        return float(self._values[0, -1] - self._values[0, -1 - back]) / (back * self._period)

    def _level(self, count: int) -> Floats:
        values = self._values.copy()
        values[0] -= self._may_grow * self._rate(count) * (self._times - self._times[-1])
        return values

    def _gaps(self, apart: int, count: int) -> Floats:
        """In the second half, how far the run is from where it was `apart` periods before."""
        late = self._level(count)[:, (len(self._times) - 1) // 2 :]
        return np.asarray(np.abs(late[:, apart:] - late[:, :-apart]).max(axis=0))

    @property
    def _noise(self) -> float:
        """The widest gap between turns that may be the scheme's own."""
        return float(JUMPS * self._most_ripple.max() + self._signals.noise + ROUNDING)

    def alternates(self, apart: int, count: int) -> bool:
        """Whether the run differs for good from where it was `apart` periods before."""
        gaps = self._gaps(apart, count)
        return gaps.max() > self._noise and Trend.of(gaps, count).lasts

    def turns(self, count: int) -> Turns:
        first = len(self._times) % count
        times = self._times[first + count - 1 :: count]
        values = np.vstack([self._level(count)[:, first + k :: count] for k in range(count)])
        # The scheme's ripple is there throughout, and is no more than the steps within a turn show.
        bends = np.abs(np.diff(values[:, len(times) // 2 - 1 :], 2))
        lasting = np.min([half.max(axis=1) for half in np.array_split(bends, 2, axis=1)], axis=0)
        ripple = np.minimum(lasting, np.tile(self._most_ripple, count))
        times, values = _from_the_start(times, values)
        signals = dataclasses.replace(
            self._signals,
            times=times,
            steps=np.arange(len(times)),
            values=values,
            shape=0.0,
            jolt=max(self._signals.jolt, self._uneven),
            to_residual=np.tile(self._to_residual, count),
            felt=values[:0],
            known_ripple=ripple,
        )
        rest = rest_of(signals, is_forced=True)
        if not rest.reason and self._opens(count):
            rest = dataclasses.replace(rest, reason="growing")
        elif not rest.reason and not self._closes(count):
            rest = dataclasses.replace(rest, reason="decaying" if rest.decay > 0 else "irregular")
        swing = max(self._swing, float(np.ptp(self._values[:, -count:], axis=1).max()))
        return Turns(count * self._period, self._rate(count), swing, signals, rest)

    def _widest_gaps(self, count: int) -> Floats:
        """In each sixth of the second half."""
        gaps = self._gaps(count, count)
        return np.array([part.max() for part in np.array_split(gaps, min(len(gaps), 6))])

    def _opens(self, count: int) -> bool:
        """A gap between turns that keeps widening is no ripple, however small it is."""
        widest = self._widest_gaps(count)
        return bool(widest[-1] > ROUNDING and (widest[1:] > (1 + SAME) * widest[:-1]).all())

    def _closes(self, count: int) -> bool:
        """A small gap between turns that stays is a faint subharmonic, or a narrow band of chaos."""
        gaps = self._gaps(count, count)
        earlier, later = (float(half.max()) for half in np.array_split(gaps, 2))
        return later <= max(self._noise, earlier / 4) or Trend.of(gaps, count).vanishes

    def is_orderly(self, turns: Turns) -> bool:
        """Whether its gaps keep widening or narrowing, as those of chaos do not, or are too small to be chaos."""
        count = round(turns.period / self._period)
        gaps, changes = self._gaps(count, count), np.diff(self._widest_gaps(count))
        is_steady = np.ptp(gaps) <= SAME * gaps.max()
        return bool((changes > 0).all() or (changes < 0).all() or is_steady or gaps.max() <= SAME)

    @property
    def erratic(self) -> Turns:
        """Chaos keeps changing direction. A run in which nothing turns round more than once is on its way."""
        turns, changes = self.turns(1), np.diff(self._level(1)[:, len(self._times) // 4 :])
        reversals = [np.count_nonzero(np.diff(row[np.abs(row) > self._uneven] > 0)) for row in changes]
        reason = "drifting" if max(reversals) <= 1 and changes.shape[1] >= FEWEST_TURNS else "irregular"
        return dataclasses.replace(turns, rest=dataclasses.replace(turns.rest, reason=reason, decay=math.nan))


def _values_at(times: Floats, values: Floats, wanted: Floats, is_sampled: bool) -> Floats:
    """By the cubic through the nearest samples. Steps end on pulses, and nothing is interpolated across those."""
    after = times.searchsorted(wanted * (1 - 4e-12)).clip(0, len(times) - 1)
    if is_sampled:
        return values[:, after]
    near = [after.clip(2, len(times) - 2) + k for k in range(-2, 2)]
    weights = [math.prod((wanted - times[b]) / (times[a] - times[b]) for b in near if b is not a) for a in near]
    return np.asarray(sum(weight * values[:, a] for weight, a in zip(weights, near, strict=True)))


def _ripple(times: Floats, values: Floats, breaks: Floats) -> Floats:
    """The roughness of the last steps, without the model's own jumps: those at `breaks`, and any that are rare."""
    first = min(max(int(times.searchsorted(0.75 * times[-1])), len(times) - _STEPS_FOR_RIPPLE), len(times) - 5)
    pieces = breaks.searchsorted(times[first:] * (1 + 4e-12), "right")
    misses = np.abs(roughness(times[first:], values[:, first:]))[:, pieces[4:] == pieces[:-4]]
    return np.asarray(np.quantile(misses, 0.95, axis=1)) if misses.size else np.zeros(len(values))


def _from_the_start(times: Floats, values: Floats) -> tuple[Floats, Floats]:
    """From time 0, and with enough points between few turns for each window of the run to hold some."""
    if len(times) >= _FEWEST_SAMPLES:
        return np.append(0.0, times[1:]), values
    from scipy.interpolate import PchipInterpolator

    points = np.linspace(0, times[-1], 2 * _FEWEST_SAMPLES + 1)
    with np.errstate(all="ignore"):
        return points, PchipInterpolator(times, values, axis=1)(np.maximum(points, times[0]))
