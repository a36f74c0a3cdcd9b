"""The rule that says how a run ends."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from parspm.studies.stationary.cycles import Cycle, find_cycle
from parspm.studies.stationary.invasion import UNDERFLOW, has_invader
from parspm.studies.stationary.options import COARSE, SAME, Options
from parspm.studies.stationary.phases import FEWEST_TURNS, shortest_turns
from parspm.studies.stationary.record import Record, is_long_enough
from parspm.studies.stationary.rest import (
    JUMPS,
    KINKS,
    Rest,
    calm_since,
    has_left_such_a_calm,
    rest_of,
    slow_since,
)
from parspm.studies.stationary.signals import ROUNDING, Signals, signals_of

# A decay often slows, so the t_end that would do aims this many times below what is asked.
_MARGIN = 8


@dataclass(frozen=True)
class Verdict:
    """The columns of the same names. `is_final` says that running on could change nothing."""

    state: str
    residual: float = math.nan
    settling_time: float = math.nan
    period: float = math.nan
    reason: str = ""
    t_needed: float = math.nan
    is_final: bool = False
    growth_per_period: float = math.nan


def judge(record: Record, options: Options, errors: Mapping[str, float], horizon: float) -> Verdict:
    """`errors` are those of the run's last values and growth rate, where a tolerance has measured them.

    The task ends at `horizon`. That is past the record's end if a coarser run has shown that nothing more happens.
    """
    if record.series[-1, 1] == 0 and record.is_fed:  # all who arrive are gone within a step
        return Verdict("unsettled", reason="coarse")
    if not is_long_enough(record.series[:, 0]):
        return Verdict("unsettled", reason="short") if record.series[-1, 1] > 0 else Verdict("extinct")
    return _Judge(record, options, errors, horizon).verdict()


class _Judge:
    def __init__(self, record: Record, options: Options, errors: Mapping[str, float], horizon: float) -> None:
        self._record, self._options, self._end = record, options, record.end
        self._ahead = max(horizon - record.end, 0.0)
        self._growth_error = errors.get("growth_rate", math.nan)
        self._signals = signals = signals_of(record, errors)
        quarter, logs = signals.index(0.75), signals.values[0]
        self._growth = float((logs[-1] - logs[quarter]) / (self._end - signals.times[quarter]))
        self._is_forced = record.forcing is not None

    def verdict(self) -> Verdict:
        signals, record = self._signals, self._record
        if record.forcing and len(record.phases):
            return self._at_like_phases(record.forcing.period)
        rest, cycle = rest_of(signals, self._is_forced), None
        if rest.reason or self._is_forced:
            cycle = self._cycle(signals)
        if cycle and cycle.is_reached:
            return self._periodic(cycle)
        if self._is_extinct():
            return self._extinct(rest.residual)
        if rest.reason and record.outlook.is_steady:
            return self._by_profile(rest, cycle)
        return self._at_rest("stationary", signals, rest, cycle)

    def _extinct(self, residual: float) -> Verdict:
        masses = self._record.series[:, 1]
        alive = np.flatnonzero(masses > self._options.extinction * masses.max())
        died = self._signals.times[min(alive[-1] + 1, len(masses) - 1)] if len(alive) else 0.0
        return Verdict("extinct", residual, float(died), is_final=not self._is_forced)

    def _at_like_phases(self, period: float) -> Verdict:
        record, signals = self._record, self._signals
        if len(record.phases) < FEWEST_TURNS:
            if not record.series[signals.index(0.75) :, 1].any() and record.outlook.is_steady:
                return self._extinct(math.nan)
            return Verdict("unsettled", reason="short", t_needed=_rounded_up(4 * FEWEST_TURNS * period))
        turns = shortest_turns(record, signals, may_grow=record.outlook.is_steady)
        state = "periodic" if turns.swing > ROUNDING or self._has_jumps else "stationary"
        if record.outlook.is_steady and self._grows(turns.rate):
            state = "exponential"
        verdict = self._at_rest(state, turns.signals, turns.rest, None)
        is_lost = record.series[signals.index(0.75) :, 1].max() < UNDERFLOW
        if verdict.state in ("periodic", "exponential") and not is_lost:
            verdict = _over_period(verdict, turns.period, turns.rate)
        if (verdict.state != "periodic" or is_lost) and self._is_extinct():
            gone = self._extinct(turns.rest.residual)
            return dataclasses.replace(gone, period=verdict.period, growth_per_period=verdict.growth_per_period)
        return Verdict("unsettled", reason="coarse") if is_lost else verdict

    @property
    def _has_jumps(self) -> bool:
        """With one step from pulse to pulse, the samples all show the same phase."""
        before, after = self._record.jumps[-2:] if len(self._record.jumps) else np.zeros((2, 1))
        return not np.allclose(before, after, rtol=ROUNDING, atol=0, equal_nan=True)

    def _at_rest(self, state: str, signals: Signals, rest: Rest, cycle: Cycle | None) -> Verdict:
        """A user's tolerance on the residual takes the place of the distance yet to go."""
        tolerance, rest = self._options.tolerance, rest.after(self._ahead)
        reason = rest.reason
        if tolerance and rest.residual > tolerance:
            reason = reason or ("decaying" if rest.decay > 0 else "irregular")
        elif tolerance and reason in ("decaying", "drifting"):
            reason = ""
        if reason in ("", "growing", "drifting") and has_invader(self._record, bool(len(self._record.phases))):
            reason = "invading"
        if not reason and state == "stationary" and signals.bias > COARSE:
            reason = "coarse"
        if not reason and has_left_such_a_calm(signals, since := calm_since(signals)):
            return Verdict("unsettled", rest.residual, reason="short", t_needed=_rounded_up(2.2 * since))
        if not reason:
            since = slow_since(signals, tolerance) if tolerance else since
            is_final = not rest.reason and (state == "stationary" or self._record.equation.is_linear)
            return Verdict(state, rest.residual, since, is_final=is_final)
        if reason in ("invading", "coarse"):
            return Verdict("unsettled", rest.residual, reason=reason)
        is_turning = cycle is not None and cycle.decay > 0
        # An oscillation that has yet to lose most of its size is on its way to rest.
        if cycle and is_turning and not (cycle.distance > 0.5 and rest.decay > 0):
            needed = self._time_to_fall(cycle.distance / SAME, cycle.decay)
        elif rest.decay > 0 and (is_turning or reason == "decaying"):
            excess = max(rest.distance / SAME, rest.residual / tolerance if tolerance else 0.0)
            needed = self._time_to_fall(excess, rest.decay)
        else:
            return Verdict("unsettled", rest.residual, reason="irregular" if reason == "decaying" else reason)
        return Verdict("unsettled", rest.residual, reason="decaying", t_needed=needed)

    def _time_to_fall(self, factor: float, rate: float) -> float:
        """The t_end whose last quarter begins once what is left has fallen by `factor`."""
        return _rounded_up(self._end + self._ahead + math.log(_MARGIN * max(factor, 1.0)) / rate / 0.75)

    def _by_profile(self, plain: Rest, cycle: Cycle | None) -> Verdict:
        """Where the mass sets no scale, the profile may settle or cycle while the mass goes its own way."""
        signals = self._signals
        last = signals.index(15 / 16)
        rate = float((signals.values[0, -1] - signals.values[0, last]) / (self._end - signals.times[last]))
        level = signals.without_growth(rate)
        rest = rest_of(level, self._is_forced)
        if not rest.reason:
            verdict = self._at_rest("exponential" if self._grows(rate) else "stationary", level, rest, None)
            left = signals.values[0, -1] - signals.values[0].max() - math.log(self._options.extinction)
            if verdict.state == "exponential" and rate < 0 and 0 <= left < -rate * self._ahead:
                return Verdict("extinct", abs(rate), self._end - float(left) / rate)
            return verdict
        profile = self._cycle(dataclasses.replace(signals, values=signals.values[1:]))
        if profile and profile.is_reached:
            turns = profile.period * max(self._end / 4 // profile.period, 1)
            rate = float(signals.values[0, -1] - np.interp(self._end - turns, signals.times, signals.values[0])) / turns
            if abs(rate) * self._end <= SAME:
                return self._periodic(profile)
            if self._is_forced and self._record.equation.is_linear:
                verdict = self._periodic(profile)
                if verdict.state == "periodic":
                    verdict = _over_period(dataclasses.replace(verdict, state="exponential"), profile.period, rate)
                return verdict
            return Verdict("unsettled", plain.residual, period=profile.period, reason="cycling-profile")
        return self._at_rest("exponential" if self._grows(rate) else "stationary", level, rest, profile or cycle)

    def _grows(self, rate: float) -> bool:
        """Whether a steady rate of growth or decline is more than the scheme's error could be."""
        if math.isfinite(self._growth_error):
            return abs(rate) > 2 * self._growth_error + 1e-9 / self._end
        return abs(rate) * self._end > SAME

    def _cycle(self, signals: Signals) -> Cycle | None:
        """A cycle of the model's, and not of the scheme's."""
        record = self._record
        cycle = find_cycle(signals) if len(signals.values) else None
        if cycle is None:
            return None
        if record.forcing:
            times = self._end - min(cycle.period, self._end / 3) * np.linspace(1, 0, 4099)
            return cycle if record.forcing.repeats(times, cycle.period) else None
        if max(cycle.swing, signals.shape) <= SAME:
            return cycle if cycle.swing > KINKS * signals.ripple.max() + signals.noise else None
        # True atoms make true jumps.
        is_atomic = all(first.atomic for first in record.first)
        return cycle if cycle.swing > JUMPS * signals.ripple[cycle.guide] or is_atomic else None

    def _periodic(self, cycle: Cycle) -> Verdict:
        record = self._record
        if has_invader(record, is_cycling=True):
            return Verdict("unsettled", cycle.drift, reason="invading")
        # A cycle hides a slow invader among traits that do not move.
        is_mixed = all(s.moves or len(m) <= 1 for s, m in zip(record.equation.species, record.final, strict=True))
        is_final = is_mixed and cycle.drift <= self._options.tolerance and cycle.samples >= 32
        verdict = Verdict("periodic", cycle.drift, cycle.onset, cycle.period, is_final=is_final)
        return _over_period(verdict, cycle.period, 0.0)

    def _is_extinct(self) -> bool:
        """Far below its peak and falling, with nothing in sight to stop that."""
        record, signals = self._record, self._signals
        masses, logs = record.series[:, 1], signals.values[0]
        half, quarter = signals.index(0.5), signals.index(0.75)
        # The end may fall in a bad season.
        left = masses[quarter:].max() if self._is_forced else masses[-1]
        if left == 0 or left >= self._options.extinction * masses.max():
            return bool(left == 0)
        if has_invader(record, self._is_forced, absolute=True):
            return False
        if self._is_forced:
            return bool(logs[quarter:].max() < logs[half:quarter].max() - SAME)
        last = signals.index(15 / 16)
        falling = (logs[last] - logs[-1]) / (self._end - signals.times[last])
        return bool(falling > max(-self._growth / 2, SAME / self._end) and not record.outlook.turns)


def _over_period(verdict: Verdict, period: float, rate: float) -> Verdict:
    """A cycle comes back to its mass, whatever is left of its approach."""
    factor = math.exp(min(rate * period, 700)) if verdict.state == "exponential" else 1.0
    return dataclasses.replace(verdict, period=period, growth_per_period=factor)


def _rounded_up(time: float) -> float:
    """To two digits."""
    if not 0 < time < 1e300:
        return math.nan
    unit = 10.0 ** (math.floor(math.log10(time)) - 1)
    return float(f"{math.ceil(time / unit) * unit:.3g}")
