"""Step control. A first run finds, stretch by stretch, the steps that a task needs.

The steps are then fixed, and finer runs split each into equal parts. Their errors thus have one expansion in the
step's length, which is what extrapolation and error bars rest on.
"""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from parspm.errors import LimitError, TaskError
from parspm.model.equation import Equation
from parspm.model.states import STATE
from parspm.solver.grid import TimeGrid, uniform_grid
from parspm.solver.landscape import landscape_of
from parspm.solver.probing import Probe
from parspm.solver.schedule import GROWTH_FROM, Sampling, make_schedule
from parspm.solver.settings import Settings
from parspm.solver.simulation import Simulation
from parspm.solver.supervision import State, Supervisor

# What the steps of one stretch may be off by, against steps of twice the length.
_ERROR = 0.01
_FEWEST_STEPS, _FEWEST_IN_A_STRETCH = 16, 4
#: A step resolves the rates if it is at most this over the fastest of them.
MOST_EXCESS = 1.0
# An error that survives a step this many times shorter than the last good one is not that of the step.
_HOPELESS = 2.0**30
_MOST_STEPS = 10**9


@dataclass
class _Progress:
    """`length` and `pairs` are the next stretch: so many pairs of steps of that length."""

    edges: list[float]
    counts: list[int]
    length: float
    pairs: int


class Planner:
    def __init__(
        self, equation: Equation, parameters: Mapping[str, float], settings: Settings, supervisor: Supervisor
    ) -> None:
        """With a `dt`, no step is longer than eight of those."""
        self._t_end, self._supervisor, self._order = settings.t_end, supervisor, settings.variant.scheme.order
        self._longest = min(settings.t_end / _FEWEST_STEPS, 8 * settings.dt or math.inf)
        self._landscape = landscape = landscape_of(equation, parameters, settings.t_end)
        self._nodes = np.union1d(landscape.time_breaks, [GROWTH_FROM * settings.t_end, settings.t_end])
        self._pieces = [edges for _, edges in landscape.time_terms]
        schedule = make_schedule(uniform_grid(settings.t_end, settings.t_end / 1024 or 1.0), Sampling())
        self._simulation = Simulation(equation, parameters, settings, schedule, supervisor)
        self._probe = Probe(self._simulation)

    def plan(self, saved: State, outer: Callable[[], State]) -> TimeGrid:
        """`saved` may hold a checkpoint of this plan. `outer` gives what the caller adds to the next."""
        if not self._t_end:
            return uniform_grid(0.0, 1.0)
        simulation, progress = self._simulation, _Progress([0.0], [], self._longest, _FEWEST_IN_A_STRETCH // 2)
        if "plan edges" in saved:
            length, pairs = saved["plan next"].tolist()
            progress = _Progress(saved["plan edges"].tolist(), saved["plan counts"].tolist(), length, int(pairs))
            simulation.restore(saved)
            self._probe.restore(saved)
        now = self._probe.named(simulation.leap(progress.edges[-1], 0.0, 0))
        while progress.edges[-1] < self._t_end:
            start = simulation.save(with_series=False) | self._probe.save()
            state = functools.partial(self._checkpoint, outer, start, progress, (progress.length, progress.pairs))
            self._supervisor.pulse(state)
            now = self._take_stretch(progress, now, start, state)
        simulation.close()
        return TimeGrid.dividing(progress.edges, progress.counts)

    @staticmethod
    def _checkpoint(outer: Callable[[], State], start: State, progress: _Progress, coming: tuple[float, int]) -> State:
        lists = {"plan edges": progress.edges, "plan counts": progress.counts, "plan next": coming}
        return outer() | start | {name: np.array(values) for name, values in lists.items()}

    def _take_stretch(
        self, progress: _Progress, now: dict[str, float], start: State, state: Callable[[], State]
    ) -> dict[str, float]:
        """Shorten the stretch until its steps are good, add it, and propose the next."""
        time, proposed = progress.edges[-1], progress.length
        wanted, pairs = min(proposed, self._through_layers(now)), progress.pairs
        while True:
            end, pairs = self._stretch_end(time, wanted, pairs)
            length = (end - time) / (2 * pairs)
            is_hopeless = length < max(proposed / _HOPELESS, 1e-13 * time)
            try:
                after, error = self._probe.compare(now, 2 * length, pairs, state)
                room = self._room(now, after, error.size, pairs, has_shrunk=length < proposed / 64)
                if room >= 1 or (is_hopeless and error.size <= _ERROR):
                    break
                if is_hopeless:
                    self._probe.muted.add(error.name)
                    room = proposed / length
            except TaskError as failure:
                if isinstance(failure, LimitError) or is_hopeless:
                    raise
                room = 0.0
            self._simulation.restore(start)
            if pairs > _FEWEST_IN_A_STRETCH:  # perhaps only its end is hard, so come closer to that first
                pairs = max(pairs // 8, _FEWEST_IN_A_STRETCH // 2)
                wanted = length * max(min(room, 1.0), 0.8)
            else:
                wanted = length * (room if is_hopeless else max(0.8 * room, 0.125))
        progress.edges.append(end)
        progress.counts.append(2 * pairs)
        if self._simulation.step > _MOST_STEPS:
            raise LimitError(
                f"the rates need over {_MOST_STEPS:.0e} steps to reach t = {end:.3g}. Shorten solver.t_end."
            )
        # A stretch that a break has cut short says little about the length that was wanted.
        progress.length = min(max(length * min(0.8 * room, 2.0), min(wanted, 0.9 * length * room)), self._longest)
        progress.pairs = max(min(2 * pairs, self._simulation.step // 16), _FEWEST_IN_A_STRETCH // 2)
        return after | {"t": end}

    def _room(
        self, before: dict[str, float], after: dict[str, float], error: float, pairs: int, has_shrunk: bool
    ) -> float:
        """How many times longer the steps could be. Two runs in which all have died agree, but prove nothing."""
        change = self._probe.fastest_change(before, after) / (2 * pairs)
        excess = max(self._simulation.fastest.excess, 0.0 if has_shrunk and math.isinf(change) else change)
        return min((_ERROR / (error + 1e-30)) ** (1 / (self._order + 1)), MOST_EXCESS / (excess + 1e-30))

    def _stretch_end(self, time: float, length: float, pairs: int) -> tuple[float, int]:
        """Stop at the next break, and before the rates begin to vary faster than these steps can follow."""
        node = float(self._nodes[self._nodes.searchsorted(time * (1 + 1e-12), "right").clip(max=len(self._nodes) - 1)])
        for edges in self._pieces:
            first = min(int(edges.searchsorted(time * (1 + 1e-12), "right")), len(edges) - 1)
            length = min(length, edges[first] - edges[first - 1])
        end = min(time + 2 * pairs * length, node)
        for edges in self._pieces:
            ahead = edges[edges.searchsorted(time * (1 + 1e-12), "right") : edges.searchsorted(end) + 1]
            end = float(ahead[:-1][np.diff(ahead) < 0.7 * length].min(initial=end))
        if node - end < 0.2 * length:
            end = node
        return end, max(math.ceil((end - time) / (2 * length) - 0.1), 1)

    def _through_layers(self, now: dict[str, float]) -> float:
        """The longest step in which nobody can jump over a band or a bump of the rates."""
        simulation, longest = self._simulation, math.inf
        known = dict.fromkeys(simulation.equation.observables, 0.0) | dict(simulation.parameters) | now
        for species, (middles, widths) in zip(simulation.equation.species, self._landscape.layers, strict=True):
            if len(middles):
                with np.errstate(all="ignore"):
                    times = widths / np.abs(STATE.evaluate(species.growth, known, middles))
                longest = min(longest, 2 * np.nanmin(times, initial=math.inf))
        return longest
