"""Watch a run, and stop it once settled."""

import functools
import itertools
from collections.abc import Mapping

import numpy as np

from parspm.arrays import Floats
from parspm.model.equation import Equation
from parspm.solver.grid import TimeGrid
from parspm.solver.running.simulation import Simulation
from parspm.solver.running.supervision import State
from parspm.solver.schedule import Sampling
from parspm.solver.settings import Settings
from parspm.solver.tracking import Findings, Tracker
from parspm.studies.stationary.forcing import Forcing
from parspm.studies.stationary.options import Options
from parspm.studies.stationary.profiles import CHECKS, Profiles
from parspm.studies.stationary.record import Record, record_of
from parspm.studies.stationary.verdict import judge

#: The value under which a watch hands over its `Record`.
RECORD = "stationary record"

# Samples over the whole run, and again over its last steps, in which cycles are looked for.
_DENSE_SAMPLES = 8192
_CHECKS_TO_A_VERDICT, _SAMPLES_TO_A_CHECK = 4, 64
_NEARLY = 10
_MOST_PHASES, _FEWEST_STEPS_IN_A_SEASON = 1 << 18, 4
# Checks are unevenly spaced, so that no cycle shows them all the same phase.
_GOLDEN = (5**0.5 - 1) / 2


class Watch(Tracker):
    """Keeps the profiles of the second half of the run. For a run that may stop, that is the second half so far."""

    def __init__(
        self, options: Options, equation: Equation, parameters: Mapping[str, float], settings: Settings, grid: TimeGrid
    ) -> None:
        self._options, self._may_stop = options, options.stops and not settings.tolerance and not equation.is_forced
        plan = _eager_plan if self._may_stop else _late_plan
        self.stops, self.sampling = plan(grid, settings.reconstruction_period)
        self._forcing = Forcing(equation, parameters, settings.t_end) if equation.is_forced else None
        self._phases = _like_phases(self._forcing, grid) if self._forcing else np.empty(0)
        if len(self._phases):
            self._follow_phases(grid)

    def _follow_phases(self, grid: TimeGrid) -> None:
        """Checks too are at like phases if there are enough, so that the seasons do not hide a slow invader."""
        stretches = grid.edges[:-1].searchsorted(times := self._phases * (1 + 4e-12), "right") - 1
        steps = grid.firsts[stretches] + ((times - grid.edges[stretches]) / grid.lengths[stretches]).astype(np.int64)
        around = np.unique(steps[:, None] + np.arange(-2, 3))
        self.sampling = self.sampling.joined(Sampling(steps=tuple(around.tolist())))
        if len(late := np.unique(steps[len(steps) // 2 :])) >= CHECKS:
            self.stops = [(int(late[k]), 0.0) for k in np.linspace(0, len(late) - 1, CHECKS).round().astype(int)]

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
        """Release 0.1.0 kept other things, so its runs are judged by the checks that remain."""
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
        return judge(self._record(simulation), self._options, {}, horizon=0.0).is_final

    def _is_worth_judging(self, simulation: Simulation) -> bool:
        """A verdict costs as much as many steps. So it waits for the time to double, unless the growth is steady."""
        count, series = len(self._checks), simulation.series
        if count < CHECKS or count % _CHECKS_TO_A_VERDICT:
            return False
        times, masses = series[series[:-1, 0].searchsorted(self._checks[-3:]), :2].T
        if count % CHECKS == 0 or not masses.min() > 0:
            return True
        before, now = np.diff(np.log(masses)) / np.diff(times)
        return bool(abs(now - before) <= _NEARLY * self._options.tolerance)

    def _record(self, simulation: Simulation) -> Record:
        return record_of(simulation, self._checks[-CHECKS:], self._profiles, self._first, self._forcing, self._phases)

    def report(self, simulation: Simulation) -> Findings:
        return Findings({RECORD: self._record(simulation)})


def _like_phases(forcing: Forcing, grid: TimeGrid) -> Floats:
    """One time in each period: that of a pulse, or else one far from any jump. None if the steps cannot follow it."""
    end, period = float(grid.edges[-1]), forcing.period
    if not 0 < end < _MOST_PHASES * period:
        return np.empty(0)
    if len(forcing.pulses):
        last = float(forcing.pulses[-1])
    elif period < _FEWEST_STEPS_IN_A_SEASON * end / grid.steps:
        return np.empty(0)
    else:
        start, breaks = max(end - period, 0.0), forcing.breaks
        edges = np.concatenate([[start], breaks[breaks > start], [end]])
        widest = int(np.diff(edges).argmax())
        last = float(edges[widest : widest + 2].mean())
    return np.maximum(last - period * np.arange(int(last / period + 1e-9), -1, -1), 0.0)


_Plan = tuple[list[tuple[int, float]], Sampling]


def _tiers(grid: TimeGrid, reconstruction_period: int) -> tuple[int, ...]:
    """Every 4th of the last steps, every 16th, and so on.

    However long the run and its cycle are, one tier has from 8 to 32 turns, with enough samples for a sharp one.
    """
    last, samples, wanted = grid.steps // reconstruction_period * reconstruction_period, list[int](), 4
    while (stride := -(-wanted // reconstruction_period) * reconstruction_period) * _DENSE_SAMPLES < last:
        samples += range(last, last - stride * _DENSE_SAMPLES, -stride)
        wanted = 4 * stride
    return tuple(samples)


@functools.lru_cache(maxsize=64)
def _late_plan(grid: TimeGrid, reconstruction_period: int) -> _Plan:
    """Checks over the second half, each at the same point between two reconstructions."""
    parts = [1 - (k + 0.5 * (k * _GOLDEN % 1)) / (2 * CHECKS) for k in range(CHECKS)]
    steps = {grid.locate(part * grid.edges[-1])[0] // reconstruction_period * reconstruction_period for part in parts}
    checks = sorted(steps - {0})
    samples = (*checks, *_tiers(grid, reconstruction_period))
    return [(step, 0.0) for step in checks], Sampling(dense=_DENSE_SAMPLES, steps=samples)


@functools.lru_cache(maxsize=64)
def _eager_plan(grid: TimeGrid, reconstruction_period: int) -> _Plan:
    """As many checks, and enough samples, in each doubling of the time. The steps before a verdict show the ripple."""
    last, checks = grid.steps // reconstruction_period, [0]
    while checks[-1] < last:
        share = (2 ** (1 / CHECKS) - 1) * (0.75 + 0.5 * (len(checks) * _GOLDEN % 1))
        checks.append(min(checks[-1] + max(round(share * checks[-1]), -(-4 // reconstruction_period)), last))
    if len(checks) > 3 and 2 * (checks[-1] - checks[-2]) < checks[-2] - checks[-3]:
        del checks[-2]  # one longer interval at the end, not a very short one
    strides = [range(b, a, -max((b - a) // _SAMPLES_TO_A_CHECK, 1)) for a, b in itertools.pairwise(checks)]
    strides += [range(max(check - 2 * _SAMPLES_TO_A_CHECK, 0), check) for check in checks[::_CHECKS_TO_A_VERDICT]]
    samples = tuple(reconstruction_period * sample for sample in itertools.chain(*strides))
    samples += _tiers(grid, reconstruction_period)
    return [(reconstruction_period * check, 0.0) for check in checks[1:]], Sampling(dense=_DENSE_SAMPLES, steps=samples)
