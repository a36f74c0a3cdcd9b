"""Decide how a run ends: at rest, in a cycle, in exponential growth, extinct, or not yet settled.

`rest` defines the residual and the distance, and `signals` the ripple. docs/studies.md explains the reasons.
"""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from parspm.measures.rounding import TINY
from parspm.numerics.extrapolation import settled_from
from parspm.studies.stationary.constants import (
    CYCLE,
    FORCING,
    GROWTH,
    LAST_QUARTER,
    LAST_SIXTEENTH,
    REST,
    SECOND_HALF,
    SIGNAL,
    UNDERFLOW,
)
from parspm.studies.stationary.cycles import find_cycle
from parspm.studies.stationary.history import History, is_long_enough
from parspm.studies.stationary.invasion import has_invader
from parspm.studies.stationary.options import Options
from parspm.studies.stationary.phases import shortest_response
from parspm.studies.stationary.poincare import Cycle
from parspm.studies.stationary.rest import Rest, had_longer_plateau, plateau_start, rest_of, time_below_tolerance
from parspm.studies.stationary.signals import Signals, signals_of

# The exponential of a larger number would overflow.
_LARGEST_EXPONENT = 700


@dataclass(frozen=True)
class Verdict:
    """Holds the columns of the same names. `is_final` says that running on could change nothing."""

    state: str
    residual: float = math.nan
    settling_time: float = math.nan
    period: float = math.nan
    reason: str = ""
    t_needed: float = math.nan
    is_final: bool = False
    growth_per_period: float = math.nan


def judge(history: History, options: Options, errors: Mapping[str, float], horizon: float) -> Verdict:
    """Judge a run. `errors` are those of the run's last values and growth rate, where a tolerance has measured them.

    The task ends at `horizon`. That is past the history's end if a coarser run has shown that nothing more happens.
    """
    if history.series[-1, 1] == 0 and history.has_immigrants:  # All who arrive are gone within a step.
        return Verdict("unsettled", reason="coarse")
    if not is_long_enough(history.series[:, 0]):
        return Verdict("unsettled", reason="short") if history.series[-1, 1] > 0 else Verdict("extinct")
    return _Classifier(history, options, errors, horizon).verdict()


class _Classifier:
    """Tries the states in turn: periodic, extinct, exponential and stationary."""

    def __init__(self, history: History, options: Options, errors: Mapping[str, float], horizon: float) -> None:
        self._history, self._options, self._end = history, options, history.end
        self._time_left = max(horizon - history.end, 0.0)
        self._growth_error = errors.get("growth_rate", math.nan)
        self._signals = signals_of(history, errors)
        self._is_forced = history.forcing is not None

    def verdict(self) -> Verdict:
        signals, history = self._signals, self._history
        if history.forcing and len(history.phases):
            return self._stroboscopic(history.forcing.period)
        rest, cycle = rest_of(signals, self._is_forced), None
        if rest.reason or self._is_forced:
            cycle = self._cycle(signals)
        if cycle and cycle.is_reached:
            return self._periodic(cycle)
        if self._is_extinct():
            return self._extinct(rest.residual)
        if rest.reason and history.growth_probe.is_steady:
            return self._density_independent(rest, cycle)
        return self._at_rest("stationary", signals, rest, cycle)

    def _extinct(self, residual: float) -> Verdict:
        masses = self._history.series[:, 1]
        first = settled_from(masses, self._options.extinction * masses.max())
        died = self._signals.times[min(first, len(masses) - 1)]
        return Verdict("extinct", residual, float(died), is_final=not self._is_forced)

    def _stroboscopic(self, period: float) -> Verdict:
        """Judge a run that was sampled once in each period of its forcing."""
        history, signals = self._history, self._signals
        if len(history.phases) < FORCING.min_periods:
            if not history.series[signals.index(LAST_QUARTER) :, 1].any() and history.growth_probe.is_steady:
                return self._extinct(math.nan)
            return Verdict("unsettled", reason="short", t_needed=_rounded_up(FORCING.needed_periods * period))
        response = shortest_response(history, signals, may_grow=history.growth_probe.is_steady)
        state = "periodic" if response.swing > SIGNAL.rounding or self._has_jumps else "stationary"
        if history.growth_probe.is_steady and self._state_at(response.rate) == "exponential":
            state = "exponential"
        verdict = self._at_rest(state, response.signals, response.rest, None)
        has_underflowed = history.series[signals.index(LAST_QUARTER) :, 1].max() < UNDERFLOW
        if verdict.state in ("periodic", "exponential") and not has_underflowed:
            verdict = _over_period(verdict, response.period, response.rate)
        if (verdict.state != "periodic" or has_underflowed) and self._is_extinct():
            gone = self._extinct(response.rest.residual)
            return dataclasses.replace(gone, period=verdict.period, growth_per_period=verdict.growth_per_period)
        return Verdict("unsettled", reason="coarse") if has_underflowed else verdict

    @property
    def _has_jumps(self) -> bool:
        """Whether the last pulse changed a result. With one step between pulses, the samples cannot show that."""
        before, after = self._history.jumps[-2:] if len(self._history.jumps) else np.zeros((2, 1))
        return not np.allclose(before, after, rtol=SIGNAL.rounding, atol=0, equal_nan=True)

    def _at_rest(self, state: str, signals: Signals, rest: Rest, cycle: Cycle | None) -> Verdict:
        """Return `state` if the run is at rest, or else why not. A tolerance on the residual replaces the distance."""
        tolerance, rest = self._options.tolerance, rest.after(self._time_left)
        reason = rest.reason
        if tolerance and rest.residual > tolerance:
            reason = reason or ("decaying" if rest.decay > 0 else "irregular")
        elif tolerance and reason in ("decaying", "drifting"):
            reason = ""
        if reason in ("", "growing", "drifting") and has_invader(self._history, bool(len(self._history.phases))):
            reason = "invading"
        if not reason and state == "stationary" and signals.bias > REST.max_error:
            reason = "coarse"
        if not reason and had_longer_plateau(signals, since := plateau_start(signals)):
            needed = _rounded_up(REST.plateau_margin * since)
            return Verdict("unsettled", rest.residual, reason="short", t_needed=needed)
        if not reason:
            since = time_below_tolerance(signals, tolerance) if tolerance else since
            is_final = not rest.reason and (state == "stationary" or self._history.equation.is_linear)
            return Verdict(state, rest.residual, since, is_final=is_final)
        return self._unsettled(reason, rest, cycle)

    def _unsettled(self, reason: str, rest: Rest, cycle: Cycle | None) -> Verdict:
        """Give the reason, and for a run that decays to rest or to a cycle also the t_end that would do."""
        tolerance = self._options.tolerance
        if reason in ("invading", "coarse"):
            return Verdict("unsettled", rest.residual, reason=reason)
        nears_cycle = cycle is not None and cycle.decay > 0
        # An oscillation that has yet to lose most of its size tends to rest, and not to a cycle.
        if cycle and nears_cycle and not (cycle.distance > CYCLE.damped_distance and rest.decay > 0):
            needed = self._time_to_fall(cycle.distance / CYCLE.max_distance, cycle.decay)
        elif rest.decay > 0 and (nears_cycle or reason == "decaying"):
            excess = max(rest.distance / REST.max_distance, rest.residual / tolerance if tolerance else 0.0)
            needed = self._time_to_fall(excess, rest.decay)
        else:
            return Verdict("unsettled", rest.residual, reason="irregular" if reason == "decaying" else reason)
        return Verdict("unsettled", rest.residual, reason="decaying", t_needed=needed)

    def _time_to_fall(self, factor: float, rate: float) -> float:
        """Return the t_end whose last quarter begins once what is left has fallen by `factor`."""
        time = math.log(REST.decay_margin * max(factor, 1.0)) / rate
        return _rounded_up(self._end + self._time_left + time / LAST_QUARTER)

    def _density_independent(self, with_growth: Rest, cycle: Cycle | None) -> Verdict:
        """Judge a run without density dependence, whose profile may settle or cycle while its mass grows or falls."""
        signals = self._signals
        rate = signals.growth_since(LAST_SIXTEENTH)
        detrended = signals.without_growth(rate)
        rest = rest_of(detrended, self._is_forced)
        if not rest.reason:
            verdict = self._at_rest(self._state_at(rate), detrended, rest, None)
            # The mass may fall through the threshold of extinction between the history's end and the task's.
            left = signals.values[0, -1] - signals.values[0].max() - math.log(self._options.extinction)
            if verdict.state == "exponential" and rate < 0 and 0 <= left < -rate * self._time_left:
                return Verdict("extinct", abs(rate), self._end - float(left) / rate)
            return verdict
        profile = self._cycle(dataclasses.replace(signals, values=signals.values[1:]))
        if profile and profile.is_reached:
            span = profile.period * max((1 - LAST_QUARTER) * self._end // profile.period, 1)
            rate = float(signals.values[0, -1] - np.interp(self._end - span, signals.times, signals.values[0])) / span
            if abs(rate) * self._end <= GROWTH.min_log_change:
                return self._periodic(profile)
            if self._is_forced and self._history.equation.is_linear:  # the forcing's period may be unknown
                verdict = self._periodic(profile)
                if verdict.state == "periodic":
                    verdict = _over_period(dataclasses.replace(verdict, state="exponential"), profile.period, rate)
                return verdict
            return Verdict("unsettled", with_growth.residual, period=profile.period, reason="cycling-profile")
        return self._at_rest(self._state_at(rate), detrended, rest, profile or cycle)

    def _state_at(self, rate: float) -> str:
        """Return "exponential" if a steady growth rate is beyond the scheme's error, and otherwise "stationary"."""
        if math.isfinite(self._growth_error):
            grows = abs(rate) > GROWTH.error_bars * self._growth_error + SIGNAL.rounding / self._end
        else:
            grows = abs(rate) * self._end > GROWTH.min_log_change
        return "exponential" if grows else "stationary"

    def _cycle(self, signals: Signals) -> Cycle | None:
        """Return the cycle that the run tends to, unless it does not fit the forcing or may be the scheme's ripple."""
        history = self._history
        cycle = find_cycle(signals) if len(signals.values) else None
        if cycle is None:
            return None
        if history.forcing:
            times = self._end - min(cycle.period, self._end / 3) * np.linspace(1, 0, FORCING.cycle_probes)
            return cycle if history.forcing.repeats(times, cycle.period) else None
        # A population of true atoms makes true jumps, which are no ripple.
        is_atomic = all(first.atomic for first in history.first)
        return cycle if cycle.swing > SIGNAL.jump_ripple * signals.ripple[cycle.guide] or is_atomic else None

    def _periodic(self, cycle: Cycle) -> Verdict:
        history = self._history
        if has_invader(history, is_cycling=True):
            return Verdict("unsettled", cycle.drift, reason="invading")
        # A cycle can hide a slow invader among several particles that do not move, so such a run is not ended early.
        is_mixed = all(s.moves or len(m) <= 1 for s, m in zip(history.equation.species, history.final, strict=True))
        is_final = is_mixed and cycle.drift <= self._options.tolerance and cycle.samples >= CYCLE.final_samples
        verdict = Verdict("periodic", cycle.drift, cycle.onset, cycle.period, is_final=is_final)
        return _over_period(verdict, cycle.period, 0.0)

    def _is_extinct(self) -> bool:
        """Tell whether the mass is far below its peak and falling, with no invader or recovery in sight."""
        history, signals = self._history, self._signals
        masses, logs = history.series[:, 1], signals.values[0]
        half, quarter = signals.index(SECOND_HALF), signals.index(LAST_QUARTER)
        # The end may fall in a bad season.
        left = masses[quarter:].max() if self._is_forced else masses[-1]
        if left == 0 or left >= self._options.extinction * masses.max():
            return bool(left == 0)
        if has_invader(history, self._is_forced, absolute=True):
            return False
        if self._is_forced:
            return bool(logs[quarter:].max() < logs[half:quarter].max() - GROWTH.min_log_change)
        slowest = max(-signals.growth_since(LAST_QUARTER) / GROWTH.max_slowing, GROWTH.min_log_change / self._end)
        return -signals.growth_since(LAST_SIXTEENTH) > slowest and not history.growth_probe.recovers


def _over_period(verdict: Verdict, period: float, rate: float) -> Verdict:
    """Add the period and the growth in it. That is 1 for a cycle, whatever is left of its approach."""
    factor = math.exp(min(rate * period, _LARGEST_EXPONENT)) if verdict.state == "exponential" else 1.0
    return dataclasses.replace(verdict, period=period, growth_per_period=factor)


def _rounded_up(time: float) -> float:
    """Round up to two significant digits."""
    if not 0 < time < 1 / TINY:
        return math.nan
    unit = 10.0 ** (math.floor(math.log10(time)) - 1)
    return float(f"{math.ceil(time / unit) * unit:.3g}")
