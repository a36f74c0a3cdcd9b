"""Step control. A first run finds, stretch by stretch, the steps that a task needs.

The steps are then fixed, and finer runs split each into equal parts. Their errors thus have one expansion in the
step's length, which is what extrapolation and error bars rest on.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.errors import LimitError, TaskError
from parspm.model.equation import Equation
from parspm.model.expression import evaluate
from parspm.model.states import STATE
from parspm.solver.columns import own_moments
from parspm.solver.grid import TimeGrid, uniform_grid
from parspm.solver.operators.pace import MOST_EXCESS
from parspm.solver.planning.steady_state import WINDOW, Coast, Settled
from parspm.solver.planning.step_doubling import Discrepancy, Probe
from parspm.solver.running.simulation import Simulation
from parspm.solver.running.supervision import State, Supervisor
from parspm.solver.schedule import GROWTH_FROM, Sampling, make_schedule
from parspm.solver.settings import Settings
from parspm.solver.setup.rate_features import landscape_of

# What the steps of one stretch may be off by, against steps of twice the length.
_ERROR = 0.02
_FEWEST_STEPS, _FEWEST_IN_A_STRETCH = 16, 4
# A run that fails with steps this many times shorter than the last good ones fails for another reason.
_HOPELESS = 2.0**30
# Steps this many times shorter than those of the last few stretches tell an event or noise from an error of the step.
_MUCH_SHORTER, _RECENT = 64, 8
_MOST_STEPS = 10**9
# The share of the tolerance that a settled population may still drift by.
_DRIFT_SHARE = 0.1
# Coasting is tried after a stretch that changed this little, if so many steps are still to come.
_CALM, _WORTH_COASTING = 0.01, 1000


@dataclass(frozen=True)
class _Next:
    """The next stretch: so many `pairs` of steps of that `length`. Coasting is not tried before `coast_from`."""

    length: float
    pairs: int
    is_coasting: bool = False
    coast_from: float = 0.0


class Planner:
    def __init__(
        self, equation: Equation, parameters: Mapping[str, float], settings: Settings, supervisor: Supervisor
    ) -> None:
        """With a `dt`, no step is longer than eight of those."""
        self._t_end, self._supervisor, self._order = settings.t_end, supervisor, settings.variant.scheme.order
        self._longest = min(settings.t_end / _FEWEST_STEPS, 8 * settings.dt or math.inf)
        self._landscape = landscape = landscape_of(equation, parameters, settings.t_end)
        pulses = landscape.pulses[0][landscape.pulses[0] < settings.t_end * (1 - 1e-12)]
        self._nodes = np.union1d(landscape.time_breaks, [*pulses, GROWTH_FROM * settings.t_end, settings.t_end])
        self._pieces = [edges for _, edges in landscape.time_terms]
        schedule = make_schedule(uniform_grid(settings.t_end, settings.t_end / 1024 or 1.0), Sampling())
        self._simulation = Simulation(equation, parameters, settings, schedule, supervisor)
        self._probe = Probe(self._simulation)

        self._edges, self._counts, self._coast = [0.0], list[int](), Coast(self._simulation)

    def plan(self, saved: State, outer: Callable[[], State]) -> tuple[TimeGrid, Settled | None]:
        """`saved` may hold a checkpoint of this plan. `outer` gives what the caller adds to the next."""
        if not self._t_end:
            return uniform_grid(0.0, 1.0), None
        simulation, coming = self._simulation, _Next(self._longest, _FEWEST_IN_A_STRETCH // 2)
        if "plan edges" in saved:
            length, pairs, is_coasting, coast_from = saved["plan next"].tolist()
            coming = _Next(length, int(pairs), bool(is_coasting), coast_from)
            self._edges, self._counts = saved["plan edges"].tolist(), saved["plan counts"].tolist()
            self._coast = Coast(simulation, saved["plan windows"])
            simulation.restore(saved)
            self._probe.restore(saved)
        while self._edges[-1] < self._t_end:
            start = simulation.save(with_series=False) | self._probe.save()
            state = functools.partial(self._checkpoint, outer, start, coming)
            self._supervisor.poll(state)
            coming = (self._take_window if coming.is_coasting else self._take_stretch)(coming, start, state)
            if simulation.step > _MOST_STEPS:
                raise LimitError(
                    f"the rates need over {_MOST_STEPS:.0e} steps to reach "
                    f"t = {simulation.settings.t_start + self._edges[-1]:.6g}. Shorten solver.t_end."
                )
        settled = self._coast.settled(_DRIFT_SHARE * simulation.settings.tolerance)
        simulation.close()
        return TimeGrid.dividing(self._edges, self._counts), settled

    def _checkpoint(self, outer: Callable[[], State], start: State, coming: _Next) -> State:
        own = {
            "edges": self._edges,
            "counts": self._counts,
            "next": dataclasses.astuple(coming),
            "windows": self._coast.windows,
        }
        return outer() | start | {f"plan {name}": np.array(values) for name, values in own.items()}

    def _take_window(self, coming: _Next, start: State, state: Callable[[], State]) -> _Next:
        """All windows have steps of one length, since a change of length would itself change the results."""
        time = self._edges[-1]
        remaining = round((self._t_end - time) / coming.length)
        steps = max(round(WINDOW * time / coming.length), 64)
        steps = remaining if 2 * steps > remaining else steps
        if not self._coast.advance(time, coming.length, steps, state):
            self._simulation.restore(start)
            self._coast = Coast(self._simulation)
            return _Next(coming.length, _FEWEST_IN_A_STRETCH, coast_from=1.5 * time)
        self._edges.append(self._t_end if steps == remaining else time + steps * coming.length)
        self._counts.append(steps)
        return coming

    def _take_stretch(self, coming: _Next, start: State, state: Callable[[], State]) -> _Next:
        """Shorten the stretch until its steps are good, add it, and propose the next."""
        time, proposed = self._edges[-1], coming.length
        now = self._probe.named(self._simulation.leap(time, 0.0, 0))
        wanted, pairs = min(proposed, self._through_layers(now)), coming.pairs
        usual, tried = max(np.diff(self._edges[-_RECENT - 1 :]) / self._counts[-_RECENT:], default=proposed), []
        while True:
            end, pairs = self._stretch_end(time, wanted, pairs)
            length = (end - time) / (2 * pairs)
            is_hopeless = length < max(proposed / _HOPELESS, 1e-13 * time)
            try:
                after, error = self._probe.compare(now, 2 * length, pairs, state)
                is_short = length < usual / _MUCH_SHORTER
                tried.append((length, error.size))
                if error.size > _ERROR and is_short and self._is_no_fault_of_the_step(tried, now, after):
                    error = Discrepancy(0.0, error.name)
                room = self._room(now, after, error.size, pairs, is_short)
                if room >= 1:
                    break
                if is_hopeless:  # whatever the trouble is, it is behind now
                    room = 4.0
                    break
            except TaskError as failure:
                if isinstance(failure, LimitError) or is_hopeless:
                    raise
                room = 0.0
            self._simulation.restore(start)
            if pairs > _FEWEST_IN_A_STRETCH:  # perhaps only its end is hard, so come closer to that first
                pairs, wanted = max(pairs // 8, _FEWEST_IN_A_STRETCH // 2), length * max(room, 0.8)
            else:
                wanted = length * max(0.8 * room, 0.125)
        self._edges.append(end)
        self._counts.append(2 * pairs)
        # A stretch that a break has cut short says little about the length that was wanted.
        wanted = max(length * min(0.8 * room, 2.0), min(wanted, 0.9 * length * room))
        wanted, remaining = min(wanted, self._longest, self._through_layers(after)), self._t_end - end
        if wanted < 1.2 * length and remaining > _WORTH_COASTING * wanted and self._may_coast(coming, now, after):
            return _Next(remaining / math.ceil(remaining / wanted), 0, is_coasting=True)
        pairs = max(min(2 * pairs, self._simulation.step // 16), _FEWEST_IN_A_STRETCH // 2)
        return _Next(wanted, pairs, coast_from=coming.coast_from)

    def _is_no_fault_of_the_step(
        self, tried: Sequence[tuple[float, float]], before: dict[str, float], after: dict[str, float]
    ) -> bool:
        """The discrepancy is an event, such as a cohort that leaves, if next to nothing else happens or all are gone.

        It is noise if it is moderate and was no larger with far longer steps.
        """
        length, error = tried[-1]
        if self._probe.difference(before, before, after).size < 0.05 * min(error, 1) or math.isinf(
            self._probe.fastest_change(before, after)
        ):
            return True
        return error < 0.3 and any(other > 8 * length and size < 2 * error for other, size in tried)

    def _may_coast(self, coming: _Next, before: dict[str, float], after: dict[str, float]) -> bool:
        equation = self._simulation.equation
        if before["t"] < coming.coast_from or "t" in equation.needs(*equation.dynamics, *equation.integrals.values()):
            return False
        if (self._landscape.pulses[0] > before["t"]).any():
            return False
        return self._probe.difference(before, before, after, shape_only=equation.is_linear).size < _CALM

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
        equation, longest = self._simulation.equation, math.inf
        known = dict.fromkeys([*equation.observables, *STATE.owns], 0.0) | dict(self._simulation.parameters) | now
        for (index, axis), (middles, widths) in self._landscape.layers.items():
            if len(middles):
                means = {
                    STATE.owns[one.axis]: now[one.mean] for one in own_moments(equation) if one.species == (index,)
                }
                with np.errstate(all="ignore"):
                    speeds = evaluate(equation.species[index].speeds[axis], known | means | {STATE.owns[axis]: middles})
                    longest = min(longest, 2 * np.nanmin(widths / np.abs(speeds), initial=math.inf))
        return longest
