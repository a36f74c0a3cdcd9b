"""Track a run for its verdict, and end it early once that is final.

A check is a step at which the profiles are stored. The phases are one time in each period of a forcing.
"""

import functools
import itertools
import math
from collections.abc import Mapping

import numpy as np

from parspm.arrays import Floats
from parspm.model.equation import Equation
from parspm.model.scales import PULSE_ROUNDING
from parspm.numerics.golden_ratio import GOLDEN
from parspm.solver.grid import TimeGrid
from parspm.solver.running.simulation import Simulation
from parspm.solver.running.supervision import State
from parspm.solver.schedule import Sampling
from parspm.solver.settings import Settings
from parspm.solver.tracking import Findings, Tracker, as_values
from parspm.studies.simulate.output import even_indices
from parspm.studies.stationary.constants import FORCING, SAMPLING, SIGNAL
from parspm.studies.stationary.forcing import Forcing
from parspm.studies.stationary.history import History, history_of
from parspm.studies.stationary.options import Options
from parspm.studies.stationary.profiles import Profiles
from parspm.studies.stationary.verdict import judge


class HistoryTracker(Tracker):
    """Stores the profiles at checks over the second half of the run so far, and reports the run's `History`."""

    def __init__(
        self, options: Options, equation: Equation, parameters: Mapping[str, float], settings: Settings, grid: TimeGrid
    ) -> None:
        self._options, self._may_stop = options, options.stops and not settings.tolerance and not equation.is_forced
        plan = _plan_for_stopping if self._may_stop else _plan_for_whole_run
        self.stops, self.sampling = plan(grid, settings.reconstruction_period)
        self._forcing = Forcing(equation, parameters, settings.t_end) if equation.is_forced else None
        self._phases, self._warnings = np.empty(0), list[str]()
        if self._forcing and settings.t_end >= FORCING.max_periods * self._forcing.period:
            self._warnings.append(
                f"The run has over {FORCING.max_periods:,} periods of forcing, which are too many to sample, so its "
                "verdict was reached as if their length were unknown. Shorten solver.t_end."
            )
        elif self._forcing:
            self._phases = _stroboscopic_times(self._forcing, grid)
        if len(self._phases):
            self._follow_phases(grid)

    def _follow_phases(self, grid: TimeGrid) -> None:
        """Sample five steps at each phase. If there are enough, check there too, so that seasons hide no invader."""
        stretches = grid.edges[:-1].searchsorted(times := self._phases * (1 + PULSE_ROUNDING), "right") - 1
        steps = grid.firsts[stretches] + ((times - grid.edges[stretches]) / grid.lengths[stretches]).astype(np.int64)
        around = np.unique(steps[:, None] + np.arange(-2, 3))
        self.sampling = self.sampling.joined(Sampling(steps=tuple(around.tolist())))
        if len(late := np.unique(steps[len(steps) // 2 :])) >= SAMPLING.checks:
            self.stops = [(int(late[k]), 0.0) for k in even_indices(len(late), SAMPLING.checks)]

    def begin(self, simulation: Simulation) -> None:
        equation, variant = simulation.equation, simulation.settings.variant
        self._first = simulation.measures()
        self._profiles = [
            Profiles(first, variant.fixes_positions(equation, k), list(one.space.axes.values()))
            for k, (first, one) in enumerate(zip(self._first, equation.species, strict=True))
        ]
        self._checks: list[float] = []

    def save(self) -> State:
        state = {"watch checks": np.array(self._checks)}
        for index, profiles in enumerate(self._profiles):
            state |= profiles.save(f"watch {index}")
        return state

    def restore(self, state: State) -> None:
        """Read the checks so far. Release 0.1.0 saved none, so its runs are judged by those that remain."""
        if "watch checks" in state:
            self._checks = state["watch checks"].tolist()
            for index, profiles in enumerate(self._profiles):
                profiles.restore(f"watch {index}", state)

    def observe(self, simulation: Simulation, further: float) -> bool:
        self._checks.append(simulation.time)
        for profiles, measure in zip(self._profiles, simulation.measures(), strict=True):
            profiles.add(measure)
        if not (self._may_stop and self._is_worth_judging(simulation)):
            return False
        return judge(self._history(simulation), self._options, {}, horizon=0.0).is_final

    def _is_worth_judging(self, simulation: Simulation) -> bool:
        """Tell whether the time has doubled or the growth is steady. A verdict costs as much as many steps."""
        count, series = len(self._checks), simulation.series
        if count < SAMPLING.checks or count % SAMPLING.checks_per_verdict:
            return False
        times, masses = series[series[:-1, 0].searchsorted(self._checks[-3:]), :2].T
        if count % SAMPLING.checks == 0 or not masses.min() > 0:
            return True
        before, now = np.diff(np.log(masses)) / np.diff(times)
        return bool(abs(now - before) <= SAMPLING.nearly_steady * self._options.tolerance)

    def _history(self, simulation: Simulation) -> History:
        checks = self._checks[-SAMPLING.checks :]
        return history_of(simulation, checks, self._profiles, self._first, self._forcing, self._phases)

    def report(self, simulation: Simulation) -> Findings:
        return Findings(as_values(self._history(simulation)), warnings=self._warnings)


def _stroboscopic_times(forcing: Forcing, grid: TimeGrid) -> Floats:
    """Return one time in each period: that of a pulse, or one far from any jump. Return none if it is unresolved."""
    end, period = float(grid.edges[-1]), forcing.period
    if end == 0 or math.isnan(period):
        return np.empty(0)
    if len(forcing.pulses):
        last = float(forcing.pulses[-1])
    elif period < FORCING.min_steps * end / grid.steps:
        return np.empty(0)
    else:
        start, breaks = max(end - period, 0.0), forcing.breaks
        edges = np.concatenate([[start], breaks[breaks > start], [end]])
        widest = int(np.diff(edges).argmax())
        last = float(edges[widest : widest + 2].mean())
    return np.maximum(last - period * np.arange(int(last / period + SIGNAL.rounding), -1, -1), 0.0)


_Plan = tuple[list[tuple[int, float]], Sampling]


def _jitter(check: int) -> float:
    return SAMPLING.jitter * (check * GOLDEN % 1)


def _tiers(grid: TimeGrid, reconstruction_period: int) -> tuple[int, ...]:
    """Return steps to sample, in tiers: every 4th of the last steps, every 16th of more of them, and so on.

    However long the run and its cycle are, one tier has from 8 to 32 periods, with enough samples for a sharp one.
    """
    last, samples = grid.steps // reconstruction_period * reconstruction_period, list[int]()
    wanted = SAMPLING.tier_ratio
    while (stride := math.ceil(wanted / reconstruction_period) * reconstruction_period) * SAMPLING.dense < last:
        samples += range(last, last - stride * SAMPLING.dense, -stride)
        wanted = SAMPLING.tier_ratio * stride
    return tuple(samples)


@functools.lru_cache(maxsize=64)
def _plan_for_whole_run(grid: TimeGrid, reconstruction_period: int) -> _Plan:
    """Plan checks over the second half, each at the same point between two reconstructions."""
    parts = [1 - (k + _jitter(k)) / (2 * SAMPLING.checks) for k in range(SAMPLING.checks)]
    steps = {grid.locate(part * grid.edges[-1])[0] // reconstruction_period * reconstruction_period for part in parts}
    checks = sorted(steps - {0})
    samples = (*checks, *_tiers(grid, reconstruction_period))
    return [(step, 0.0) for step in checks], Sampling(dense=SAMPLING.dense, steps=samples)


@functools.lru_cache(maxsize=64)
def _plan_for_stopping(grid: TimeGrid, reconstruction_period: int) -> _Plan:
    """Plan as many checks in each doubling of the time. The steps before a verdict are all sampled, for noise."""
    last, checks = grid.steps // reconstruction_period, [0]
    closest, between = math.ceil(SAMPLING.min_steps_between / reconstruction_period), SAMPLING.samples_per_check
    while checks[-1] < last:
        share = (2 ** (1 / SAMPLING.checks) - 1) * (1 - SAMPLING.jitter / 2 + _jitter(len(checks)))
        checks.append(min(checks[-1] + max(round(share * checks[-1]), closest), last))
    if len(checks) > 3 and 2 * (checks[-1] - checks[-2]) < checks[-2] - checks[-3]:
        del checks[-2]  # The last interval is made longer, rather than very short.
    strides = [range(b, a, -max((b - a) // between, 1)) for a, b in itertools.pairwise(checks)]
    strides += [range(max(check - 2 * between, 0), check) for check in checks[:: SAMPLING.checks_per_verdict]]
    samples = tuple(reconstruction_period * sample for sample in itertools.chain(*strides))
    samples += _tiers(grid, reconstruction_period)
    return [(reconstruction_period * check, 0.0) for check in checks[1:]], Sampling(dense=SAMPLING.dense, steps=samples)
