"""Watch a run, stop it once settled, and classify how it ends."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.job.outcome import as_table
from parspm.measures import Measure, find_peaks
from parspm.solver.grid import TimeGrid
from parspm.solver.operators.sampling import series_columns
from parspm.solver.schedule import Sampling
from parspm.solver.settings import Settings
from parspm.solver.simulation import Simulation
from parspm.solver.supervision import State
from parspm.solver.tracking import Findings, Tracker
from parspm.studies.stationary.change import Change, Trend, change_between
from parspm.studies.stationary.cycles import Cycle, find_cycle
from parspm.studies.stationary.options import Options
from parspm.studies.stationary.settling import (
    GAIN,
    RARE_GAIN,
    TIME,
    Check,
    Criteria,
    default_threshold,
    residuals,
)

#: Samples over the whole run, and again over its last steps, in which cycles are looked for.
DENSE_SAMPLES = 8192

_CHECKS = 64
# The least loss over the length of a run that counts as falling.
_FALLING = 0.03


class Watch(Tracker):
    """Compares the population at successive checks of one simulation."""

    def __init__(self, options: Options, settings: Settings, grid: TimeGrid) -> None:
        self._options = options
        steps = check_steps(grid.steps, settings.reconstruction_period, options.stops)
        self.stops = [(step, 0.0) for step in steps]
        self.sampling = Sampling(dense=DENSE_SAMPLES if steps else 0, steps=steps)

    def begin(self, simulation: Simulation) -> None:
        self._simulation, options = simulation, self._options
        equation, settings = simulation.equation, simulation.settings
        self._is_forced = "t" in equation.drivers
        self._may_stop = options.stops and not settings.tolerance and not self._is_forced
        self._t_end = settings.t_end
        self._reconstruction_period = settings.reconstruction_period
        self._fixed = [settings.variant.fixes_positions(equation, i) for i in range(len(equation.species))]
        self._trends = {
            k: Trend()
            for k in range(len(equation.species))
            if settings.variant.reconstruction.shifts_particles(equation, k)
        }
        names = series_columns(equation)
        self._masses = [names.index(f"mass_{s.name}" if s.name else "mass") for s in equation.species]
        self._environment = [names.index(name) for name in equation.environment]
        self._history: list[Check] = []
        self._first = self._last = self._anchor = self._next_anchor = simulation.measures()
        self._anchored = 0.0

    def save(self) -> State:
        kept = [*self._last, *self._anchor, *self._next_anchor]
        tables = {f"watch {k}": as_table(measure) for k, measure in enumerate(kept)}
        tables |= {f"watch trend {k}": trend.rates for k, trend in self._trends.items()}
        return tables | {"watch history": np.array(self._history), "watch anchored": np.array(self._anchored)}

    def restore(self, state: State) -> None:
        tables, count = (state[f"watch {k}"] for k in itertools.count()), len(self._first)
        saved = [Measure(t[:, 0], t[:, 1], m.domain, m.atomic) for m, t in zip(3 * self._first, tables, strict=False)]
        self._last, self._anchor, self._next_anchor = saved[:count], saved[count:-count], saved[-count:]
        self._history, self._anchored = (
            [Check(*row) for row in state["watch history"].tolist()],
            float(state["watch anchored"]),
        )
        for k, trend in self._trends.items():
            trend.rates = state[f"watch trend {k}"]

    def observe(self, simulation: Simulation, further: float) -> bool:
        """Record a check. True if the run may stop here."""
        series, now = self._simulation.series, self._simulation.measures()
        time = float(series[-1, 0])
        began = self._history[-1].time if self._history else 0.0
        first = int(series[:, 0].searchsorted(began))
        in_phase = self._simulation.schedule.sample_steps[first : len(series)] % self._reconstruction_period == 0
        in_phase[[0, -1]] = True
        self._history.append(self._check(series[first:][in_phase], now))
        self._last = now
        # The anchor is the state about half-way to the end, which for a run that may stop is any time.
        if self._may_stop and time >= 2 * self._anchored:
            self._anchor, self._next_anchor, self._anchored = self._next_anchor, now, time
        elif not self._may_stop and time <= self._t_end / 2:
            self._anchor = now
        return self._may_stop and len(self._history) >= 3 and self._has_settled()

    def _check(self, window: Floats, now: Sequence[Measure]) -> Check:
        span, totals = window[-1, 0] - window[0, 0], window[:, 1]
        shape = max((self._drift(window[:, k], k) for k in self._environment), default=0.0)
        if not totals.min() > 0:
            jump = 0.0 if totals.max() == 0 else math.inf
            return Check(window[-1, 0], shape=shape / span, growth=jump, wobble=jump)
        logs = np.log(totals)
        growth = logs[-1] - logs[0]
        wobble = np.abs(logs - logs[0] - growth * (window[:, 0] - window[0, 0]) / span).max()
        gain = rare_gain = rescue = -math.inf
        for k, species in enumerate(self._simulation.equation.species):
            change = change_between(self._last[k], now[k], self._first[k], self._fixed[k], k in self._trends)
            if k in self._trends:
                change = self._trends[k].steady_part(change, growth, span)
            shares = window[:, self._masses[k]] / totals
            shape = max(shape, float(np.ptp(shares)), change.shape if shares[-1] > 1e-9 else 0.0)
            whole = math.log(shares[-1] / shares[0]) if shares[0] > 0 and shares[-1] > 0 else -math.inf
            gain = max(gain, change.gain - growth)
            rare_gain = max(rare_gain, change.rare_gain - growth, whole if shares[-1] < 1e-3 else -math.inf)
            rescue = max(rescue, whole + growth, -math.inf if species.moves else change.gain)
        for k in self._environment:  # a predator may be an invader too
            if abs(window[-1, k]) > abs(window[0, k]) > 0:
                gain = max(gain, math.log(abs(window[-1, k] / window[0, k])))
        return Check(
            window[-1, 0], *(float(value / span) for value in (shape, growth, wobble, gain, rare_gain, rescue))
        )

    def _drift(self, values: Floats, column: int) -> float:
        """Relative change. A variable that has all but died out, and still falls, is left in peace."""
        scale = np.abs(values).max()
        if abs(values[-1]) <= abs(values[0]):
            scale = max(scale, 1e-6 * np.abs(self._simulation.series[:, column]).max())
        return float(np.ptp(values) / scale) if scale else 0.0

    def _has_settled(self) -> bool:
        recent, tolerance, equation = np.array(self._history[-3:]), self._options.tolerance, self._simulation.equation
        criteria = Criteria(tolerance, self._t_end, equation.is_linear)
        states = {criteria.steady_state(rows) for rows in (recent[:-1], recent[1:])}
        if states == {None} and len(self._history) % 8 == 0:
            # A cycle hides a slow invader among fixed traits, so those runs go on.
            unmixed = all(s.moves or len(m) <= 1 for s, m in zip(equation.species, self._last, strict=True))
            cycle = self._cycle() if unmixed else None
            return cycle is not None and cycle.drift <= tolerance and cycle.samples >= 32
        if criteria.is_gaining(recent[:, GAIN]):
            return False
        # Exponential growth of a nonlinear model may be only its beginning.
        return states == {"stationary"} or (states == {"exponential"} and (equation.is_linear or self._is_extinct()))

    def _is_extinct(self) -> bool:
        masses, last = self._simulation.series[:, 1], self._history[-1]
        if masses[-1] == 0 or masses[-1] >= self._options.extinction * masses.max():
            return bool(masses[-1] == 0)
        if not self._is_forced:
            return last.growth * last.time < -_FALLING and last.rescue <= 0
        # The last check may fall in a good season, so the trend is taken from half-way.
        trends = zip(self._simulation.equation.species, self._anchor, self._last, self._since_half_way(), strict=True)
        return all(
            now.mass <= (1 - _FALLING / 2) * old.mass and (s.moves or change.gain <= 0)
            for s, old, now, change in trends
        )

    def _since_half_way(self) -> list[Change]:
        return list(map(change_between, self._anchor, self._last, self._first, self._fixed))

    def _cycle(self) -> Cycle | None:
        series, settings = self._simulation.series, self._simulation.settings
        signals = series[:, sorted({1, 2, *self._masses, *self._environment})]
        return find_cycle(series[:, 0], signals, 4 * settings.gap * settings.dt, DENSE_SAMPLES)

    def _has_invader(self) -> bool:
        changes = zip(self._simulation.equation.species, self._since_half_way(), strict=True)
        return any(not species.moves and change.rare_gain > math.log(100) for species, change in changes)

    def report(self, simulation: Simulation) -> Findings:
        final = simulation.measures()
        state, residual, settled, period = self._classify()
        peaks = [
            Measure([], [], m.domain) if state == "extinct" else self._peaks(final, k) for k, m in enumerate(final)
        ]
        series = self._simulation.series
        masses = series[series[:, 0] >= series[-1, 0] - period, 1] if state == "periodic" else [math.nan]
        values = {"state": state, "peaks": sum(map(len, peaks)), "residual": residual, "settling_time": settled}
        values |= {"period": period, "mass_min": min(masses), "mass_max": max(masses)}
        return Findings(values, {"peaks": [as_table(measure) for measure in peaks]})

    def _peaks(self, final: Sequence[Measure], index: int) -> Measure:
        measure, first, options = final[index], self._first[index], self._options
        # A species that is small and has more than halved since half-way is on its way out.
        if measure.mass < min(options.share * sum(m.mass for m in final), self._anchor[index].mass / 2):
            return Measure([], [], measure.domain)
        if self._fixed[index]:  # traits that have died out are put back, as the valleys between the survivors
            masses = np.append(measure.masses, np.zeros(len(first)))
            measure = Measure(np.append(measure.positions, first.positions), masses, measure.domain)
        # On an unbounded domain, `moments` leaves wide cells in the tails.
        grain = 4 if index in self._trends and math.isinf(measure.domain[1] - measure.domain[0]) else 1
        return find_peaks(measure, options.prominence, options.share, not self._fixed[index], grain)

    def _classify(self) -> tuple[str, float, float, float]:
        """The state, its residual, the settling time and the period."""
        history, series = np.array(self._history), self._simulation.series
        if len(history) < 2:
            return "unsettled" if series[-1, 1] > 0 else "extinct", math.nan, math.nan, math.nan
        threshold = self._options.tolerance or default_threshold(history, self._t_end)
        criteria = Criteria(threshold, self._t_end, self._simulation.equation.is_linear)
        state, end = criteria.steady_state(history), history[-1, TIME]
        settled = criteria.settling_time(history, state) if state else math.inf
        # Calm at the very end may be only the quiet part of a cycle.
        cycle = self._cycle() if settled > end / 2 and series[-1, 1] > 0 else None
        if cycle and not self._has_invader():
            return "periodic", cycle.drift, cycle.onset, cycle.period
        residual = residuals(history, state or "stationary")[-1]
        if self._is_extinct():
            alive = np.flatnonzero(series[:, 1] > self._options.extinction * series[:, 1].max())
            return "extinct", residual, series[min(max(alive, default=-1) + 1, len(series) - 1), 0], math.nan
        if state is None or (self._is_forced and settled > 0.75 * end):
            return "unsettled", max(residual, history[-1, RARE_GAIN]), math.nan, math.nan
        return state, residual, settled, math.nan


def check_steps(whole_steps: int, reconstruction_period: int, eager: bool) -> tuple[int, ...]:
    """Steps at which to compare. If `eager`, they are close together at first, so that a quick run can stop early."""
    last, widest = whole_steps // reconstruction_period, max(whole_steps // reconstruction_period // _CHECKS, 1)
    steps = [0]
    while steps[-1] < last:
        steps.append(
            steps[-1] + (min(max(steps[-1] // 8, -(-16 // reconstruction_period)), widest) if eager else widest)
        )
    if len(steps) > 2 and steps[-1] > last:
        del steps[-2]  # one longer window at the end, not a very short one
    return tuple(min(step, last) * reconstruction_period for step in steps[1:])
