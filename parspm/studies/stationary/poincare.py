"""Measure a cycle by a Poincaré section: the times at which the widest quantity rises through its midrange.

A candidate period spans a `count` of such crossings. Its gaps are the distances between each period and the next.
`signals` defines the quantities, their roughness, and ripple, which is the scheme's own noise.
"""

import math
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.numerics.extrapolation import settled_from
from parspm.studies.stationary.constants import CYCLE, SIGNAL
from parspm.studies.stationary.signals import roughness
from parspm.studies.stationary.trend import Trend


@dataclass(frozen=True)
class Cycle:
    """The last periods are a `distance` from their limit, relative to their size, which falls at the rate `decay`.

    `drift` is their change per unit time, and `onset` when they took their shape. `swing` is the range of the widest
    quantity, which is the row `guide` of the signals. A period has so many `samples`.
    """

    period: float
    distance: float
    decay: float
    drift: float
    onset: float
    swing: float
    guide: int
    samples: float

    @property
    def is_reached(self) -> bool:
        return self.distance <= CYCLE.max_distance


def _midrange(guide: Floats) -> float:
    """Return the middle of the range that the later half of the samples cover."""
    late = guide[len(guide) // 2 :]
    return float(late.min() + np.ptp(late) / 2)


def upward_crossings(guide: Floats) -> Integers:
    """Return the samples after which the quantity `guide` rises through its midrange from well below."""
    above, late = guide - _midrange(guide), guide[len(guide) // 2 :]
    clear = np.flatnonzero((above >= 0) | (above < -CYCLE.hysteresis * np.ptp(late)))
    return np.asarray(clear[1:][(above[clear[1:]] >= 0) & (above[clear[:-1]] < 0)] - 1)


class Orbit:
    """Interpolates the signals over a time that is scaled to 1, and compares their periods phase by phase."""

    def __init__(self, times: Floats, values: Floats, error: float) -> None:
        self._start, self._span = float(times[0]), float(times[-1] - times[0])
        self._times, self._values, self._error = (times - times[0]) / self._span, values, error
        swings = np.ptp(values[:, len(times) // 2 :], axis=1)
        self._guide, self._swing = int(swings.argmax()), float(swings.max())

    def cycle(self) -> Cycle | None:
        """Return the shortest cycle that is reached, or failing that one that is approached."""
        rising = upward_crossings(self._values[self._guide])
        if len(rising) < 3 or np.diff(rising).mean() < CYCLE.min_samples:  # Three crossings bound two periods.
            return None
        from scipy.interpolate import PchipInterpolator

        # Unlike a spline, this interpolant (Fritsch and Butland, 1984) does not ring at sharp peaks.
        self._curve = PchipInterpolator(self._times, self._values, axis=1)
        crossings = self._crossings(rising[-CYCLE.used_crossings :])
        shorter: list[Floats] = []
        approached = None
        for count in range(1, min(CYCLE.max_crossings, (len(crossings) - 1) // 2) + 1):
            gaps = self._gaps(crossings, count)
            cycle = self._measured(crossings, count, gaps)
            if cycle.is_reached:
                return self._limit_cycle(crossings, count, cycle, [*shorter, gaps])
            if not approached and cycle.decay > 0 and Trend.of(gaps, count).is_falling:
                approached = cycle
            shorter.append(gaps)
        return approached

    def _crossings(self, rising: Integers) -> Floats:
        """Return the times at which the widest quantity reaches its midrange, each just after a `rising` sample."""
        from scipy.optimize.elementwise import find_root

        level, brackets = _midrange(self._values[self._guide]), (self._times[rising], self._times[rising + 1])
        return np.asarray(find_root(lambda times: self._curve(times)[self._guide] - level, brackets).x)

    def _periods(self, starts: Floats, length: float) -> Floats:
        """Return the values in the periods that begin at `starts`, indexed by quantity, period and phase."""
        offsets = length * (np.arange(CYCLE.phases) + 0.5) / CYCLE.phases
        return np.asarray(self._curve(np.minimum(starts[:, None] + offsets, 1)))

    @staticmethod
    def _distances(some: Floats, others: Floats) -> Floats:
        """Return each pair's root mean square difference, relative to the last period's standard deviation."""
        return np.asarray(np.sqrt(((some - others) ** 2).mean(axis=2).max(axis=0) / others[:, -1].var(axis=1).max()))

    def _gaps(self, crossings: Floats, count: int) -> Floats:
        """Return how far the period from each crossing is from the one that begins `count` crossings later."""
        periods = self._periods(crossings[:-count], crossings[-1] - crossings[-1 - count])
        return self._distances(periods[:, :-count], periods[:, count:])

    def _noise(self, crossings: Floats) -> float:
        """Return the distance that interpolation, ripple and uneven steps can put between two periods."""
        first = min(int(self._times.searchsorted(crossings[len(crossings) // 2 - 1])), len(self._times) - 5)
        rough = np.sqrt((roughness(self._times[first:], self._values[:, first:]) ** 2).mean(axis=1).max())
        noise = CYCLE.noise_per_roughness * rough + self._error + SIGNAL.rounding
        return float(noise / self._values[:, first:].std(axis=1).max())

    def _measured(self, crossings: Floats, count: int, gaps: Floats) -> Cycle:
        """Measure the cycle of `count` crossings, and estimate how far its last periods are from their limit."""
        starts = crossings[::-1][::count][::-1]
        length, middle = starts[-1] - starts[-2], (len(starts) - 2) // 2
        periods = self._periods(starts[:-1], length)
        to_last = self._distances(periods, periods[:, -1:])
        # The run may have left the cycle since its last crossing, so its very end is compared too.
        ending = self._periods(np.array([1 - 2 * length, 1 - length]), length)
        later = float(max(to_last[middle:].max(), self._distances(ending[:, :1], ending[:, 1:])[0]))
        early, late = gaps[: max(len(gaps) // 2, 1)].mean(), gaps[len(gaps) // 2 :].mean()
        ratio = float((late + SIGNAL.rounding) / (early + SIGNAL.rounding))
        recent = len(starts) - 1 - middle
        if recent > 1:
            recent -= recent % 2  # Long and short periods may alternate, so an even number is averaged.
        period = (starts[-1] - starts[-1 - recent]) / recent
        distance, trend = max(later, float(to_last.max())), Trend.of(gaps, count)
        if to_last[0] > CYCLE.one_way * gaps[::count].sum():
            if ratio < CYCLE.closing or (ratio < 1 and trend.is_falling):  # The rest of the way is a geometric series.
                distance = later * max(ratio / (1 - ratio), CYCLE.min_remainder)
            elif to_last[0] > CYCLE.neutral_drift * (len(to_last) - 1):  # No limit is in sight, so none is reached.
                distance = max(distance, 2 * CYCLE.max_distance)
        elif trend.vanishes:  # The periods alternate about a limit that lies halfway between them.
            distance = later / 2 * CYCLE.max_distance / CYCLE.alternating_distance
        elif ratio < CYCLE.closing:
            distance = later
        first_alike = settled_from(to_last, max(CYCLE.max_distance, self._noise(crossings)))
        return Cycle(
            period=float(period * self._span),
            distance=distance,
            decay=-math.log(ratio) / float(self._span * length * max(len(gaps) / count, 2) / 2),
            drift=float(to_last[middle] / (self._span * (starts[-2] - starts[middle]))),
            onset=float(self._start + self._span * starts[first_alike]) if first_alike else 0.0,
            swing=self._swing,
            guide=self._guide,
            samples=float(np.count_nonzero(self._times >= starts[-3]) * length / (1 - starts[-3])),
        )

    def _limit_cycle(self, crossings: Floats, count: int, cycle: Cycle, gaps: list[Floats]) -> Cycle | None:
        """Return the cycle that the orbit tends to, given that `cycle` of `count` crossings is the first to repeat.

        `gaps` has those of each count up to this one. Return None if no period is clearly the right one.
        """
        noise, own = self._noise(crossings), gaps[-1]
        late_gap = own[len(own) // 2 :].mean()
        for fewer, other in enumerate(gaps[:-1], 1):
            if other[-count:].mean() <= max(noise, CYCLE.clearly_better * late_gap):
                return None
            if not Trend.of(other, count).lasts:
                return self._measured(crossings, fewer, other)
        # A difference that lasts shows that the periods only nearly close.
        if late_gap > max(noise, CYCLE.max_lasting_gap) and Trend.of(own, count).lasts:
            return None
        return cycle
