"""Find the shortest cycle that a run tends to."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.studies.stationary.options import SAME
from parspm.studies.stationary.signals import ROUNDING, Signals, roughness

_MOST_CROSSINGS_IN_A_CYCLE, _MOST_CYCLES = 16, 512
_FEWEST_SAMPLES, _AMPLE_SAMPLES, _PHASES = 4, 256, 96
# A few turns that are sampled closely show a sharp cycle. Many turns show a long one.
_TURNS = (8, 4 * _MOST_CROSSINGS_IN_A_CYCLE)
# An orbit is traced by points this far apart, as a part of its size, but by no more than so many.
_TRACE, _MOST_IN_A_TRACE = SAME / 8, 2**15
# A spline is the more accurate between few samples, but rings at a sharp turn.
_MOST_SAMPLES_FOR_A_SPLINE = 32
# Levels of the section, as parts of the range. A lesser maximum may graze one of them, but not all.
_LEVELS = (0.5, 0.75, 0.3)
# A neutral cycle drifts by the scheme's error. An oscillation that loses more than this in a turn is damped.
_NEUTRAL = 1e-3
# Turns that alternate about their limit have its period and mean long before they have its shape.
_ALTERNATING = 0.1
# A multiple of a period must fit this many times better.
_CLEAR = 10


@dataclass(frozen=True)
class Cycle:
    """`distance` is how far the last turns are from their limit, relative to their size, and falls at the rate `decay`.

    `drift` is their change per unit time, and `onset` when they took their shape. `swing` is the range of the widest
    quantity, which is the row `guide` of the signals. A turn has so many `samples`.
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
        return self.distance <= SAME


def find_cycle(signals: Signals) -> Cycle | None:
    """From the second half of the run, or as much of that as is sampled closely enough."""
    half = signals.index(0.5)
    if not _may_turn(signals.values[:, half:]):
        return None
    approached = None
    for first in dict.fromkeys(_well_sampled(signals, half, turns) for turns in _TURNS):
        orbit = _Orbit(signals.times[first:], signals.values[:, first:], signals.error)
        for level in _LEVELS:
            cycle = orbit.cycle(level)
            if cycle and cycle.is_reached:
                return _followed_back(cycle, signals, first)
            approached = approached or cycle
    return approached


def _may_turn(values: Floats) -> bool:
    """It takes three rises to show a cycle, so some quantity that moves by more than rounding must turn down twice."""
    falls = values[:, 1:] < values[:, :-1]
    is_moving = values.max(axis=1) - values.min(axis=1) > ROUNDING
    return bool(((falls[is_moving, 1:] > falls[is_moving, :-1]).sum(axis=1) > 1).any())


def _well_sampled(signals: Signals, half: int, least_turns: int) -> int:
    """Samples lie closer towards the end. Where they are sparse, a short cycle could pass for a long one."""
    steps = signals.steps
    widest = np.maximum.accumulate(np.diff(steps[half:])[::-1])[::-1]
    for stride in np.unique(widest):
        first = half + int(np.argmax(widest <= stride))
        values = signals.values[:, first:]
        turns = len(_rising(values[np.ptp(values, axis=1).argmax()], 0.5))
        if turns >= least_turns:
            ample = max((steps[-1] - steps[first]) / turns / _AMPLE_SAMPLES, stride)
            return half + int(np.argmax(widest <= ample))
    return half


def _rising(guide: Floats, level: float) -> Integers:
    """The samples after which `guide` rises through a part of its late range, having been well below it."""
    late = guide[len(guide) // 2 :]
    above = guide - (late.min() + level * np.ptp(late))
    clear = np.flatnonzero((above >= 0) | (above < -0.1 * np.ptp(late)))
    return np.asarray(clear[1:][(above[clear[1:]] >= 0) & (above[clear[:-1]] < 0)] - 1)


def _followed_back(cycle: Cycle, signals: Signals, first: int) -> Cycle:
    """The turns from `first` on are alike. Earlier samples may be too sparse to show a turn, but lie on its orbit."""
    times, quarter = signals.times, signals.index(0.75)
    last = max(int(times.searchsorted(times[-1] - 2 * cycle.period)) - 1, 1)
    alike, chords = min(max(first, quarter), last), 5 / cycle.samples**2
    if quarter < alike:
        values = signals.values[:, quarter:] / cycle.swing
        earlier, orbit = values[:, : alike - quarter], values[:, last - quarter :]
        excess = max((earlier.max(axis=1) - orbit.max(axis=1)).max(), (orbit.min(axis=1) - earlier.min(axis=1)).max())
        distance = max(excess, _strays(values, alike - quarter, last - quarter, chords).max())
        if distance > SAME + chords:
            return dataclasses.replace(cycle, distance=float(distance), decay=math.nan)
    values = np.vstack([signals.values, signals.felt])
    size = min(float(np.ptp(values[:, last:], axis=1).max()), 1.0)
    outside = np.flatnonzero(_strays(values / size, alike, last, chords))
    return dataclasses.replace(cycle, onset=max(float(times[outside[-1] + 1]) if len(outside) else 0.0, cycle.onset))


def _strays(values: Floats, alike: int, last: int, chords: float) -> Floats:
    """For each sample before `last`, its distance from the orbit of the rest, or 0 if that counts for nothing.

    The samples from `alike` on show how far ripple takes them. `chords` cut this part off the orbit's range.
    """
    distances = _off_the_orbit(values[:, :last], values[:, last:])
    allowed = max(SAME + chords * np.ptp(values[:, last:], axis=1).max(), 2 * distances[alike:].max(initial=0.0))
    return np.where(distances > allowed, distances, 0.0)


def _off_the_orbit(points: Floats, orbit: Floats) -> Floats:
    """How far each column of `points` is from the line through those of `orbit`, in the quantity that differs most."""
    from scipy.spatial import KDTree

    along = np.append(0.0, np.cumsum(np.abs(np.diff(orbit)).max(axis=0)))
    places = np.linspace(0, along[-1], int(min(along[-1] / _TRACE, _MOST_IN_A_TRACE)) + 2)
    trace = np.array([np.interp(places, along, row) for row in orbit])
    return np.asarray(KDTree(trace.T).query(np.nan_to_num(points.T).clip(-1e100, 1e100), p=math.inf)[0])


def _rise_time(cubic: list[float], length: float, level: float) -> float:
    """Return where a cubic that starts below the level reaches it. Rounding may leave it just short at its end."""
    from scipy.optimize import brentq

    a, b, c, d = cubic

    def excess(t: float) -> float:
        return ((a * t + b) * t + c) * t + d - level

    return float(brentq(excess, 0, length)) if excess(length) > 0 else length


class _Orbit:
    """Turns begin where the widest quantity rises through a level, and are compared phase by phase."""

    def __init__(self, times: Floats, values: Floats, error: float) -> None:
        self._start, self._span = float(times[0]), float(times[-1] - times[0])
        self._times, self._values, self._error = (times - times[0]) / self._span, values, error
        swings = np.ptp(values[:, len(times) // 2 :], axis=1)
        self._guide, self._swing = int(swings.argmax()), float(swings.max())

    def cycle(self, level: float) -> Cycle | None:
        guide = self._values[self._guide]
        rising = _rising(guide, level)
        if len(rising) < 3 or np.diff(rising).mean() < _FEWEST_SAMPLES:
            return None
        from scipy.interpolate import CubicSpline, PchipInterpolator

        method = PchipInterpolator if np.diff(rising).mean() > _MOST_SAMPLES_FOR_A_SPLINE else CubicSpline
        self._curve = method(self._times, self._values, axis=1)
        crossings = self._crossings(rising[-_MOST_CYCLES:], guide[len(guide) // 2 :].min() + level * self._swing)
        shorter: list[Floats] = []
        approached = None
        for count in range(1, min(_MOST_CROSSINGS_IN_A_CYCLE, (len(crossings) - 1) // 2) + 1):
            gaps = self._gaps(crossings, count)
            cycle = self._measured(crossings, count, gaps)
            if cycle.is_reached:
                return self._shortest(crossings, count, cycle, [*shorter, gaps])
            if not approached and cycle.decay > 0 and Trend.of(gaps, count).is_falling:
                approached = cycle
            shorter.append(gaps)
        return approached

    def _crossings(self, rising: Integers, level: float) -> Floats:
        """Return the times at which the spline reaches the level, each between a `rising` sample and the next."""
        starts, pieces = self._times[rising], self._curve.c[:, rising, self._guide].T.tolist()
        lengths = (self._times[rising + 1] - starts).tolist()
        return starts + [_rise_time(piece, length, level) for piece, length in zip(pieces, lengths, strict=True)]

    def _turns(self, starts: Floats, length: float) -> Floats:
        """By quantity, turn and phase."""
        return np.asarray(self._curve(np.minimum(starts[:, None] + length * (np.arange(_PHASES) + 0.5) / _PHASES, 1)))

    @staticmethod
    def _apart(some: Floats, others: Floats) -> Floats:
        """For each turn, the root mean square difference over that of the last turn about its mean."""
        return np.asarray(np.sqrt(((some - others) ** 2).mean(axis=2).max(axis=0) / others[:, -1].var(axis=1).max()))

    def _gaps(self, crossings: Floats, count: int) -> Floats:
        """How far the turn from each crossing is from the one that begins `count` crossings later."""
        turns = self._turns(crossings[:-count], crossings[-1] - crossings[-1 - count])
        return self._apart(turns[:, :-count], turns[:, count:])

    def _noise(self, crossings: Floats) -> float:
        """What interpolation, ripple and uneven steps can put between two turns."""
        first = min(int(self._times.searchsorted(crossings[len(crossings) // 2 - 1])), len(self._times) - 5)
        rough = np.sqrt((roughness(self._times[first:], self._values[:, first:]) ** 2).mean(axis=1).max())
        return float((4 * rough + self._error + ROUNDING) / self._values[:, first:].std(axis=1).max())

    def _measured(self, crossings: Floats, count: int, gaps: Floats) -> Cycle:
        starts = crossings[::-1][::count][::-1]
        length, middle = starts[-1] - starts[-2], (len(starts) - 2) // 2
        turns = self._turns(starts[:-1], length)
        distances = self._apart(turns, turns[:, -1:])
        ending = self._turns(np.array([1 - 2 * length, 1 - length]), length)
        later = float(max(distances[middle:].max(), self._apart(ending[:, :1], ending[:, 1:])[0]))
        early, late = gaps[: max(len(gaps) // 2, 1)].mean(), gaps[len(gaps) // 2 :].mean()
        ratio = float((late + ROUNDING) / (early + ROUNDING))
        recent = len(starts) - 1 - middle
        recent -= recent % 2 * (recent > 1)  # an even number, in case long and short turns alternate
        period = (starts[-1] - starts[-1 - recent]) / recent
        distance = max(later, float(distances.max()))
        trend = Trend.of(gaps, count)
        if distances[0] > 0.7 * gaps[::count].sum():
            # Turns that keep moving one way have further to go, unless so slowly that it may be the scheme's drift.
            if ratio < 0.9 or (ratio < 1 and trend.is_falling):
                distance = later * max(ratio / (1 - ratio), 0.5)
            elif distances[0] > _NEUTRAL * (len(distances) - 1):
                distance = max(distance, 2 * SAME)
        elif trend.vanishes:
            distance = later / 2 * SAME / _ALTERNATING
        elif ratio < 0.9:
            distance = later
        unlike = np.flatnonzero(distances > max(SAME, self._noise(crossings)))
        return Cycle(
            period=float(period * self._span),
            distance=distance,
            decay=-math.log(ratio) / float(self._span * length * max(len(gaps) / count, 2) / 2),
            drift=float(distances[middle] / (self._span * (starts[-2] - starts[middle]))),
            onset=float(self._start + self._span * starts[unlike[-1] + 1]) if len(unlike) else 0.0,
            swing=self._swing,
            guide=self._guide,
            samples=float(np.count_nonzero(self._times >= starts[-2 - 1]) * length / (1 - starts[-3])),
        )

    def _shortest(self, crossings: Floats, count: int, cycle: Cycle, gaps: list[Floats]) -> Cycle | None:
        """`cycle` of `count` crossings repeats, and no shorter one does. Yet the orbit may tend to another."""
        noise, own = self._noise(crossings), gaps[-1]
        left = own[len(own) // 2 :].mean()
        for fewer, apart in enumerate(gaps[:-1], 1):
            if apart[-count:].mean() <= max(noise, _CLEAR * left):
                return None
            if not Trend.of(apart, count).lasts:
                return self._measured(crossings, fewer, apart)
        if left <= noise or not Trend.of(own, count).lasts:
            return cycle
        # A difference that lasts is a faint subharmonic, or shows that the turns only nearly close.
        for more in range(2 * count, min(_MOST_CROSSINGS_IN_A_CYCLE, (len(crossings) - 1) // 3) + 1, count):
            apart = self._gaps(crossings, more)
            if left > max(_CLEAR * apart[len(apart) // 2 :].mean(), SAME / 10):
                return self._measured(crossings, more, apart)
        return cycle if left < SAME / 4 else None


@dataclass(frozen=True)
class Trend:
    """Bounds on what the gaps between turns tend to, as fractions of their last value.

    They come from Aitken's rule. Where a subharmonic is born, its amplitude obeys a' = μa − ca³, and for any μ ≥ 0 the
    rule gives at least 2/3. So a limit below a half shows that the gap closes.
    """

    least: float
    most: float

    @property
    def vanishes(self) -> bool:
        return self.most < 0.5

    @property
    def is_falling(self) -> bool:
        return self.most < 0.9

    @property
    def lasts(self) -> bool:
        return self.least > 0.9

    @classmethod
    def of(cls, gaps: Floats, count: int) -> "Trend":
        """From the means of three runs, each of whole cycles if there are enough."""
        length = len(gaps) // (3 * count) * count or len(gaps) // 3
        if not length:
            return cls(float(gaps[-1] > (1 - SAME) * gaps[0]), 1.0)
        runs = gaps[-3 * length :].reshape(3, length) / (gaps[-length:].mean() + 1e-300)
        first, second, third = runs.mean(axis=1).tolist()
        fall, slowing = second - third, first - 2 * second + third
        if max(first, second) - third <= SAME:
            return cls(1.0, 1.0)
        if len(gaps) < 2 * count + 3 or fall <= 0:
            return cls(float(abs(fall) < (first - second) / 4), 1.0)
        doubt = 2 * float(np.diff(gaps[count:] - gaps[:-count]).std()) / float(gaps[-length:].mean() * length**0.5)
        least, most = (1 - fall**2 / bound if bound > 0 else 0.0 for bound in (slowing - doubt, slowing + doubt))
        return cls(least, most if min(fall, first - second) > doubt else 1.0)
