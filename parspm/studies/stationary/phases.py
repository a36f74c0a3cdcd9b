"""Judge a forced run by its stroboscopic map: sampled once in each period of the forcing, a cycle is at rest.

A gap is the distance between two such samples. Ripple, the scheme's own noise, and roughness are defined in `signals`.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.model.scales import PULSE_ROUNDING
from parspm.studies.stationary.constants import FORCING, LAST_QUARTER, LAST_SIXTEENTH, REST, SIGNAL
from parspm.studies.stationary.history import History
from parspm.studies.stationary.rest import Rest, rest_of
from parspm.studies.stationary.signals import Signals, roughness
from parspm.studies.stationary.trend import Trend


@dataclass(frozen=True, eq=False)
class Response:
    """The run repeats after each `period`, as far as `rest` says, apart from a steady growth of the mass at `rate`.

    `signals` has a copy of each row for each forcing period in it. `swing` is the widest range in the last period.
    """

    period: float
    rate: float
    swing: float
    signals: Signals
    rest: Rest


def shortest_response(history: History, signals: Signals, may_grow: bool) -> Response:
    """Return the response of the fewest forcing periods that is at rest.

    Failing that, return the first that `is_orderly`, whether its gaps close or not, or else judge `without_period`.
    """
    strobe, tried = _Stroboscope(history, signals, may_grow), list[Response]()
    longest = min(FORCING.max_subharmonic, len(history.phases) // (FORCING.min_periods + 2))
    for count in range(1, max(longest, 1) + 1):
        tried.append(response := strobe.response(count))
        if not response.rest.reason:
            # An alternation that is dying away fits a longer period too, and long before it is gone.
            shorter = [tried[k - 1] for k in range(1, count) if count % k == 0 and not strobe.alternates(k, count)]
            return shorter[0] if shorter else response
    orderly = (one for one in tried if one.rest.reason != "irregular" and strobe.is_orderly(one))
    return next(orderly, None) or strobe.without_period()


class _Stroboscope:
    """Samples the signals once in each forcing period. A `count` is the number of those in a candidate period."""

    def __init__(self, history: History, signals: Signals, may_grow: bool) -> None:
        assert history.forcing
        self._period, self._times, self._may_grow = history.forcing.period, history.phases, may_grow
        feedback = signals.feedback[:0] if may_grow else signals.feedback
        self._signals, values = signals, np.vstack([signals.values, feedback])
        self._values = _values_at(signals.times, values, self._times, is_sampled=bool(len(history.forcing.pulses)))
        self._to_residual = np.append(signals.to_residual, np.zeros(len(feedback)))
        last = max(int(signals.times.searchsorted(history.end - self._period)) - 1, 0)
        self._swing = float(np.ptp(values[:, last:], axis=1).max())
        self._uneven = FORCING.uneven_share * min(self._swing, 1.0)
        ripple = _ripple(signals.times, values, history.forcing.breaks)
        least, most = self._uneven / SIGNAL.jump_ripple, REST.max_distance / SIGNAL.jump_ripple
        self._most_ripple = np.clip(ripple, least, most)

    def _rate(self, count: int) -> float:
        """Return the growth rate over the last sixteenth of the run, in whole periods."""
        back = count * max(int((1 - LAST_SIXTEENTH) * len(self._times)) // count, 1)
        return float(self._values[0, -1] - self._values[0, -1 - back]) / (back * self._period)

    def _detrended(self, count: int) -> Floats:
        values = self._values.copy()
        values[0] -= self._may_grow * self._rate(count) * (self._times - self._times[-1])
        return values

    def _gaps(self, apart: int, count: int) -> Floats:
        """Return, over the second half, how far the run is from where it was `apart` periods before."""
        late = self._detrended(count)[:, (len(self._times) - 1) // 2 :]
        return np.asarray(np.abs(late[:, apart:] - late[:, :-apart]).max(axis=0))

    @property
    def _noise(self) -> float:
        """The widest gap between periods that may be the scheme's own."""
        return float(SIGNAL.jump_ripple * self._most_ripple.max() + self._signals.noise + SIGNAL.rounding)

    def alternates(self, apart: int, count: int) -> bool:
        """Tell whether the run differs for good from where it was `apart` periods before."""
        gaps = self._gaps(apart, count)
        return gaps.max() > self._noise and Trend.of(gaps, count).lasts

    def response(self, count: int) -> Response:
        """Judge the run as a cycle of `count` forcing periods."""
        first = len(self._times) % count
        times = self._times[first + count - 1 :: count]
        values = np.vstack([self._detrended(count)[:, first + k :: count] for k in range(count)])
        # The scheme's ripple is there throughout, and is no more than the steps within a period show.
        bends = np.abs(np.diff(values[:, len(times) // 2 - 1 :], 2))
        lasting = np.min([half.max(axis=1) for half in np.array_split(bends, 2, axis=1)], axis=0)
        ripple = np.minimum(lasting, np.tile(self._most_ripple, count))
        times, values = _from_the_start(times, values)
        signals = dataclasses.replace(
            self._signals,
            times=times,
            steps=np.arange(len(times)),
            values=values,
            shape_change=0.0,
            step_change_transient=max(self._signals.step_change_transient, self._uneven),
            to_residual=np.tile(self._to_residual, count),
            feedback=values[:0],
            known_ripple=ripple,
        )
        rest = rest_of(signals, is_forced=True)
        if not rest.reason and self._opens(count):
            rest = dataclasses.replace(rest, reason="growing")
        elif not rest.reason and not self._closes(count):
            rest = dataclasses.replace(rest, reason="decaying" if rest.decay > 0 else "irregular")
        swing = max(self._swing, float(np.ptp(self._values[:, -count:], axis=1).max()))
        return Response(count * self._period, self._rate(count), swing, signals, rest)

    def _widest_gaps(self, count: int) -> Floats:
        """Return the widest gap in each part of the second half."""
        gaps = self._gaps(count, count)
        return np.array([part.max() for part in np.array_split(gaps, min(len(gaps), FORCING.gap_parts))])

    def _opens(self, count: int) -> bool:
        """Tell whether the gap between periods keeps widening. That is no ripple, however small it is."""
        widest = self._widest_gaps(count)
        return bool(widest[-1] > SIGNAL.rounding and (widest[1:] > (1 + SIGNAL.min_trend) * widest[:-1]).all())

    def _closes(self, count: int) -> bool:
        """Tell whether the gap closes. A small one that stays is a faint subharmonic, or a narrow band of chaos."""
        gaps = self._gaps(count, count)
        earlier, later = (float(half.max()) for half in np.array_split(gaps, 2))
        return later <= max(self._noise, FORCING.closing * earlier) or Trend.of(gaps, count).vanishes

    def is_orderly(self, response: Response) -> bool:
        """Tell whether its gaps are monotonic or steady, as those of chaos are not, or are too small to be chaos."""
        count = round(response.period / self._period)
        gaps, changes = self._gaps(count, count), np.diff(self._widest_gaps(count))
        is_steady = np.ptp(gaps) <= SIGNAL.min_trend * gaps.max()
        return bool((changes > 0).all() or (changes < 0).all() or is_steady or gaps.max() <= REST.max_distance)

    def without_period(self) -> Response:
        """Judge a run that fits no period. It is drifting if nothing changes direction more than once."""
        response, changes = self.response(1), np.diff(self._detrended(1)[:, len(self._times) // 4 :])
        reversals = [np.count_nonzero(np.diff(row[np.abs(row) > self._uneven] > 0)) for row in changes]
        reason = "drifting" if max(reversals) <= 1 and changes.shape[1] >= FORCING.min_periods else "irregular"
        return dataclasses.replace(response, rest=dataclasses.replace(response.rest, reason=reason, decay=math.nan))


def _values_at(times: Floats, values: Floats, wanted: Floats, is_sampled: bool) -> Floats:
    """Interpolate by the cubic through the nearest samples, unless each wanted time `is_sampled`, as a pulse is."""
    after = times.searchsorted(wanted * (1 - PULSE_ROUNDING)).clip(0, len(times) - 1)
    if is_sampled:
        return values[:, after]
    near = [after.clip(2, len(times) - 2) + k for k in range(-2, 2)]
    weights = [math.prod((wanted - times[b]) / (times[a] - times[b]) for b in near if b is not a) for a in near]
    return np.asarray(sum(weight * values[:, a] for weight, a in zip(weights, near, strict=True)))


def _ripple(times: Floats, values: Floats, breaks: Floats) -> Floats:
    """Return the last steps' roughness, without the model's own jumps: rare ones, and `breaks` in its 5 samples."""
    quarter = int(times.searchsorted(LAST_QUARTER * times[-1]))
    first = min(max(quarter, len(times) - SIGNAL.ripple_samples), len(times) - 5)
    pieces = breaks.searchsorted(times[first:] * (1 + PULSE_ROUNDING), "right")
    misses = np.abs(roughness(times[first:], values[:, first:]))[:, pieces[4:] == pieces[:-4]]
    return np.asarray(np.quantile(misses, SIGNAL.spike_quantiles[1], axis=1)) if misses.size else np.zeros(len(values))


def _from_the_start(times: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Extend the samples to time 0, and interpolate few periods so that each window of the run holds samples."""
    if len(times) >= FORCING.min_samples:
        return np.append(0.0, times[1:]), values
    from scipy.interpolate import PchipInterpolator

    points = np.linspace(0, times[-1], 2 * FORCING.min_samples + 1)
    with np.errstate(all="ignore"):
        return points, PchipInterpolator(times, values, axis=1)(np.maximum(points, times[0]))
