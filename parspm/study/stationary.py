"""The `[stationary]` table: watch a run, stop it once settled, and classify how it ends."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.measures import Measure, find_peaks
from parspm.model.section import Section
from parspm.solver.schemes.sampling import series_columns
from parspm.solver.simulation import Simulation, State
from parspm.study.change import change_between
from parspm.study.cycles import Cycle, find_cycle
from parspm.study.outcome import STATES, as_table

COLUMNS = ("state", "peaks", "residual", "settling_time", "period", "mass_min", "mass_max")
#: Samples over the whole run, and again over its last steps, in which cycles are looked for.
DENSE_SAMPLES = 8192

_CHECKS = 64
# One row of the history for each check. All but the first two are rates, per unit time.
_TIME, _MASS, _SHAPE, _GROWTH, _WOBBLE, _GAIN, _RARE_GAIN, _RESCUE = range(8)


@dataclass(frozen=True)
class Stationary:
    """`tolerance` is 0 where the run must go on to `t_end`."""

    tolerance: float
    extinction: float
    prominence: float
    share: float


def read_stationary(section: Section) -> Stationary:
    section.allow("tolerance", "extinction", "prominence", "share", "refine")
    fractions = {"extinction": 1e-9, "prominence": 0.1, "share": 1e-3}
    for key, default in fractions.items():
        fractions[key] = section.number(key, default, positive=True)
        if fractions[key] >= 1:
            raise section.error(key, f"must be a fraction below 1, not {fractions[key]:g}")
    return Stationary(section.number("tolerance", 0.0, positive=True), **fractions)


class Watch:
    """Compares the population at successive checks of one simulation."""

    def __init__(self, options: Stationary, simulation: Simulation, may_stop: bool) -> None:
        self._options, self._simulation = options, simulation
        equation, settings = simulation.equation, simulation.settings
        self._may_stop = may_stop and options.tolerance > 0 and "t" not in equation.drivers
        self._t_end = settings.t_end
        self._rhythm = settings.rhythm
        keeps_positions = settings.variant.method in ("auto", "none")
        self._fixed = [
            keeps_positions and not s.moves and equation.is_closed(i) for i, s in enumerate(equation.species)
        ]
        names = series_columns(equation)
        self._masses = [names.index(f"mass_{s.name}" if s.name else "mass") for s in equation.species]
        self._environment = [names.index(name) for name in equation.environment]
        self._history: list[list[float]] = []
        self._first = self._last = self._anchor = simulation.measures()

    def save(self) -> State:
        tables = {f"watch {k}": as_table(measure) for k, measure in enumerate([*self._last, *self._anchor])}
        return tables | {"watch history": np.array(self._history)}

    def restore(self, state: State) -> None:
        saved = [
            Measure(state[f"watch {k}"][:, 0], state[f"watch {k}"][:, 1], m.domain, m.atomic)
            for k, m in enumerate(2 * self._last)
        ]
        self._history = state["watch history"].tolist()
        self._last, self._anchor = saved[: len(saved) // 2], saved[len(saved) // 2 :]

    def observe(self) -> bool:
        """Record a check. True if the run may stop here."""
        series, now = self._simulation.series, self._simulation.measures()
        time, mass = float(series[-1, 0]), float(series[-1, 1])
        began = self._history[-1][_TIME] if self._history else 0.0
        first = int(series[:, 0].searchsorted(began))
        in_rhythm = self._simulation.schedule.sample_steps[first : len(series)] % self._rhythm == 0
        in_rhythm[[0, -1]] = True
        self._history.append([time, mass, *self._rates(series[first:][in_rhythm], now)])
        self._last = now
        if time <= self._t_end / 2:
            self._anchor = now
        return self._may_stop and len(self._history) >= 3 and self._has_settled()

    def _rates(self, window: Floats, now: Sequence[Measure]) -> list[float]:
        span, totals = window[-1, 0] - window[0, 0], window[:, 1]
        shape = max((self._drift(window[:, k], k) for k in self._environment), default=0.0)
        if not totals.min() > 0:
            return [shape / span, *[0.0 if totals.max() == 0 else math.inf] * 2, *[-math.inf] * 3]
        logs = np.log(totals)
        growth = logs[-1] - logs[0]
        wobble = np.abs(logs - logs[0] - growth * (window[:, 0] - window[0, 0]) / span).max()
        gain = rare_gain = rescue = -math.inf
        for k, species in enumerate(self._simulation.equation.species):
            change, shares = (
                change_between(self._last[k], now[k], self._first[k], self._fixed[k]),
                window[:, self._masses[k]] / totals,
            )
            shape = max(shape, float(np.ptp(shares)), change.shape * (shares[-1] > 1e-9))
            whole = math.log(shares[-1] / shares[0]) if shares[0] > 0 and shares[-1] > 0 else -math.inf
            gain = max(gain, change.gain - growth)
            rare_gain = max(rare_gain, change.rare_gain - growth, whole if shares[-1] < 1e-3 else -math.inf)
            rescue = max(rescue, whole + growth, -math.inf if species.moves else change.gain)
        for k in self._environment:  # a predator may be an invader too
            if abs(window[-1, k]) > abs(window[0, k]) > 0:
                gain = max(gain, math.log(abs(window[-1, k] / window[0, k])))
        return [float(value / span) for value in (shape, growth, wobble, gain, rare_gain, rescue)]

    def _drift(self, values: Floats, column: int) -> float:
        """Relative change. A variable that has all but died out, and still falls, is left in peace."""
        scale = np.abs(values).max()
        if abs(values[-1]) <= abs(values[0]):
            scale = max(scale, 1e-6 * np.abs(self._simulation.series[:, column]).max())
        return float(np.ptp(values) / scale) if scale else 0.0

    def _residuals(self, history: Floats, state: str) -> Floats:
        """The fastest relative change that the state does not account for."""
        growth = history[:, _GROWTH]
        with np.errstate(invalid="ignore"):
            unexplained = np.diff(growth, prepend=math.inf) if state == "exponential" else growth
        return np.nan_to_num(
            np.max([history[:, _SHAPE], history[:, _WOBBLE], np.abs(unexplained)], axis=0), nan=math.inf
        )

    def _threshold(self, history: Floats) -> float:
        """By default: 3% over the length of the run, and far below the run's own fastest change."""
        seen = self._residuals(history, "stationary")
        fastest = seen[seen < 1e300].max(initial=0.0)
        return self._options.tolerance or min(0.03 / self._t_end, max(0.05 * fastest, 1e-9 / self._t_end))

    def _steady_state(self, history: Floats, threshold: float) -> str | None:
        last, previous = history[-1], history[-2]
        if last[_GAIN] * last[_TIME] > 1 or self._is_gaining(history[-2:, _RARE_GAIN], threshold):
            return None
        if self._residuals(history[-2:], "stationary")[-1] <= threshold:
            return "stationary"
        slowing = abs(last[_GROWTH] - previous[_GROWTH]) / (last[_TIME] - previous[_TIME]) * last[_TIME]
        settled = self._residuals(history[-2:], "exponential")[-1] <= threshold
        # A nonlinear model has to show it over an e-folding at least.
        shown = self._simulation.equation.is_linear or abs(last[_GROWTH]) * last[_TIME] >= 1
        return "exponential" if settled and shown and slowing <= 0.05 * abs(last[_GROWTH]) else None

    def _is_gaining(self, gains: Floats, threshold: float) -> bool:
        """An invader's rate of gain holds up, or adds up within the run. That of a part which is settling dies away."""
        return bool(gains[-1] > 0.1 / self._t_end or gains[-1] > max(threshold, 0.995 * gains[-2]))

    def _is_extinct(self, last: Sequence[float]) -> bool:
        vanishing = last[_GROWTH] < 0 and last[_RESCUE] <= 0
        return last[_MASS] == 0 or (
            vanishing and last[_MASS] < self._options.extinction * self._simulation.series[:, 1].max()
        )

    def _has_settled(self) -> bool:
        recent, tolerance, equation = np.array(self._history[-3:]), self._options.tolerance, self._simulation.equation
        states = {self._steady_state(rows, tolerance) for rows in (recent[:-1], recent[1:])}
        if states == {None} and len(self._history) % 8 == 0:
            # A cycle hides a slow invader among fixed traits, so those runs go on.
            unmixed = all(s.moves or len(m) <= 1 for s, m in zip(equation.species, self._last, strict=True))
            cycle = self._cycle() if unmixed else None
            return cycle is not None and cycle.drift <= tolerance and cycle.samples >= 32
        if self._is_gaining(recent[:, _GAIN], tolerance):
            return False
        # Exponential growth of a nonlinear model may be only its beginning.
        ends = equation.is_linear or all(map(self._is_extinct, recent[1:]))
        return states == {"stationary"} or (states == {"exponential"} and ends)

    def _cycle(self) -> Cycle | None:
        series, dt = self._simulation.series, self._simulation.settings.dt
        signals = series[:, sorted({1, 2, *self._masses, *self._environment})]
        return find_cycle(series[:, 0], signals, 4 * self._rhythm * dt, DENSE_SAMPLES)

    def _has_invader(self) -> bool:
        changes = map(change_between, self._anchor, self._last, self._first, self._fixed)
        pairs = zip(self._simulation.equation.species, changes, strict=True)
        return any(not species.moves and change.rare_gain > math.log(100) for species, change in pairs)

    def verdict(self, final: Sequence[Measure]) -> tuple[list[float], list[Measure]]:
        """The values of COLUMNS, and each species' peaks."""
        state, residual, settled, period = self._classify()
        # Traits that have died out are put back, at mass 0, as the valleys between the survivors.
        profiles = [
            Measure(np.append(m.positions, first.positions), np.append(m.masses, 0 * first.masses), m.domain)
            if fixed
            else m
            for m, first, fixed in zip(final, self._first, self._fixed, strict=True)
        ]
        peaks = [
            find_peaks(m, self._options.prominence, self._options.share, blur=not fixed)
            for m, fixed in zip(profiles, self._fixed, strict=True)
        ]
        if state == "extinct":
            peaks = [Measure([], [], m.domain) for m in final]
        series = self._simulation.series
        masses = series[series[:, 0] >= series[-1, 0] - period, 1] if state == "periodic" else [math.nan]
        return [STATES.index(state), sum(map(len, peaks)), residual, settled, period, min(masses), max(masses)], peaks

    def _classify(self) -> tuple[str, float, float, float]:
        """The state, its residual, the settling time and the period."""
        history, series = np.array(self._history), self._simulation.series
        if len(history) < 2:
            return "unsettled" if series[-1, 1] > 0 else "extinct", math.nan, math.nan, math.nan
        threshold = self._threshold(history)
        state = self._steady_state(history, threshold)
        cycle = self._cycle() if state is None and series[-1, 1] > 0 else None
        if cycle and not self._has_invader():
            return "periodic", cycle.drift, cycle.onset, cycle.period
        residuals = self._residuals(history, state or "stationary")
        if self._is_extinct(history[-1].tolist()):
            alive = np.flatnonzero(series[:, 1] > self._options.extinction * series[:, 1].max())
            return "extinct", residuals[-1], series[min(max(alive, default=-1) + 1, len(series) - 1), 0], math.nan
        if state is None:
            return "unsettled", max(residuals[-1], history[-1, _RARE_GAIN]), math.nan, math.nan
        return state, residuals[-1], _settling_time(history[:, _TIME], residuals, threshold), math.nan


def _settling_time(times: Floats, residuals: Floats, threshold: float) -> float:
    """When the residual last fell through the threshold."""
    k = max(np.flatnonzero(residuals > threshold), default=-1)
    if k < 0:
        return 0.0
    logs = np.log(np.clip([residuals[k], threshold, residuals[k + 1]], 1e-300, 1e300))
    return float(times[k] + (times[k + 1] - times[k]) * (logs[0] - logs[1]) / (logs[0] - logs[2]))


def check_steps(whole_steps: int, rhythm: int, eager: bool) -> tuple[int, ...]:
    """Steps at which to compare. If `eager`, they are close together at first, so that a quick run can stop early."""
    last, widest = whole_steps // rhythm, max(whole_steps // rhythm // _CHECKS, 1)
    steps = [0]
    while steps[-1] < last:
        steps.append(steps[-1] + (min(max(steps[-1] // 8, -(-16 // rhythm)), widest) if eager else widest))
    if len(steps) > 2 and steps[-1] > last:
        del steps[-2]  # one longer window at the end, not a very short one
    return tuple(min(step, last) * rhythm for step in steps[1:])
