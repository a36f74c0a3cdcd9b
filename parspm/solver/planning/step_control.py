"""Choose the steps of a task in a first run, by step doubling over stretches of equal steps.

The steps are then fixed, and finer runs split each into equal parts. Their errors thus have one expansion in the
step's length, which is what extrapolation and error bars rest on. `constants` defines stretches, pairs, breaks and
headroom. Once the results barely change, `steady_state` takes windows of steps without control.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.errors import LimitError, TaskError
from parspm.measures.rounding import TINY
from parspm.model.equation import Equation
from parspm.model.expression import evaluate
from parspm.model.scales import EDGE_ROUNDING, TIME_ROUNDING
from parspm.model.states import STATE
from parspm.solver.columns import Sample, mean_states
from parspm.solver.grid import TimeGrid, uniform_grid
from parspm.solver.operators.rate_monitor import MOST_EXCESS
from parspm.solver.planning.constants import DOUBLING, STEADY, STEPS
from parspm.solver.planning.steady_state import Settled, SteadyStateMonitor
from parspm.solver.planning.step_doubling import StepDoubling
from parspm.solver.running.simulation import Simulation
from parspm.solver.running.supervision import State, Supervisor
from parspm.solver.schedule import GROWTH_FROM, Sampling, make_schedule
from parspm.solver.settings import Settings
from parspm.solver.setup.rate_features import rate_features_of


@dataclass(frozen=True)
class _Proposal:
    """The next stretch is to have so many `pairs` of steps of that `length`. Checkpoints store the fields in order.

    If the run `is_steady`, a window of the steady-state monitor is taken instead. None is tried before `steady_from`.
    """

    length: float
    pairs: int
    is_steady: bool = False
    steady_from: float = 0.0


class Planner:
    """Runs a task once to `t_end`, and notes the steps that it has taken."""

    def __init__(
        self, equation: Equation, parameters: Mapping[str, float], settings: Settings, supervisor: Supervisor
    ) -> None:
        self._t_end, self._supervisor, self._order = settings.t_end, supervisor, settings.variant.scheme.order
        self._longest = min(settings.t_end / STEPS.min_steps, STEPS.max_over_dt * settings.dt or math.inf)
        self._features = features = rate_features_of(equation, parameters, settings.t_end)
        pulses = features.pulses[0][features.pulses[0] < settings.t_end * (1 - TIME_ROUNDING)]
        self._breaks = np.union1d(features.time_breaks, [*pulses, GROWTH_FROM * settings.t_end, settings.t_end])
        grid = uniform_grid(settings.t_end, settings.t_end / STEPS.nominal_steps or 1.0)
        self._simulation = Simulation(equation, parameters, settings, make_schedule(grid, Sampling()), supervisor)
        self._doubling, self._monitor = StepDoubling(self._simulation), SteadyStateMonitor(self._simulation)
        self._edges, self._counts = [0.0], list[int]()

    def plan(self, saved: State, outer: Callable[[], State]) -> tuple[TimeGrid, Settled | None]:
        """Return the steps, and when the run settles. `saved` may be a checkpoint, and `outer` adds to the next."""
        if not self._t_end:
            return uniform_grid(0.0, 1.0), None
        simulation, proposal = self._simulation, _Proposal(self._longest, STEPS.min_pairs)
        if "plan edges" in saved:
            length, pairs, is_steady, steady_from = saved["plan next"].tolist()
            proposal = _Proposal(length, int(pairs), bool(is_steady), steady_from)
            self._edges, self._counts = saved["plan edges"].tolist(), saved["plan counts"].tolist()
            self._monitor = SteadyStateMonitor(simulation, saved["plan windows"])
            simulation.restore(saved)
            self._doubling.restore(saved)
        while self._edges[-1] < self._t_end:
            start = simulation.save(with_series=False) | self._doubling.save()
            state = functools.partial(self._checkpoint, outer, start, proposal)
            self._supervisor.poll(state)
            take = self._take_window if proposal.is_steady else self._take_stretch
            proposal = take(proposal, start, state)
            if simulation.step > STEPS.max_steps:
                raise LimitError(
                    f"the rates need over {STEPS.max_steps:.0e} steps to reach "
                    f"t = {simulation.settings.t_start + self._edges[-1]:.6g}. Shorten solver.t_end."
                )
        settled = self._monitor.settled(STEADY.drift_share * simulation.settings.tolerance)
        simulation.close()
        return TimeGrid.dividing(self._edges, self._counts), settled

    def _checkpoint(self, outer: Callable[[], State], start: State, proposal: _Proposal) -> State:
        own = {
            "edges": self._edges,
            "counts": self._counts,
            "next": dataclasses.astuple(proposal),
            "windows": self._monitor.windows,
        }
        return outer() | start | {f"plan {name}": np.array(values) for name, values in own.items()}

    def _take_window(self, proposal: _Proposal, start: State, state: Callable[[], State]) -> _Proposal:
        """Add a window without step control. All have the same step, since a change would itself move the results."""
        time = self._edges[-1]
        remaining = round((self._t_end - time) / proposal.length)
        steps = max(round(STEADY.window_growth * time / proposal.length), STEADY.min_window_steps)
        steps = remaining if 2 * steps > remaining else steps
        if not self._monitor.advance(time, proposal.length, steps, state):
            self._simulation.restore(start)
            self._monitor = SteadyStateMonitor(self._simulation)
            return _Proposal(proposal.length, 2 * STEPS.min_pairs, steady_from=STEADY.retry_delay * time)
        self._edges.append(self._t_end if steps == remaining else time + steps * proposal.length)
        self._counts.append(steps)
        return proposal

    def _take_stretch(self, proposal: _Proposal, start: State, state: Callable[[], State]) -> _Proposal:
        """Shorten the stretch until its steps are good, add it, and propose the next."""
        time, recent = self._edges[-1], STEPS.recent_stretches
        before = self._doubling.sample(time)
        wanted, pairs = min(proposal.length, self._layer_limit(before)), proposal.pairs
        usual = max(np.diff(self._edges[-recent - 1 :]) / self._counts[-recent:], default=proposal.length)
        tried: list[tuple[float, float]] = []
        while True:
            end, pairs = self._stretch_end(time, wanted, pairs)
            length = (end - time) / (2 * pairs)
            is_hopeless = length < max(proposal.length / STEPS.hopeless_shrinking, EDGE_ROUNDING * time)
            try:
                after, discrepancy = self._doubling.compare(before, 2 * length, pairs, state)
                error, is_suspect = discrepancy.size, length < usual / STEPS.suspect_shrinking
                tried.append((length, error))
                if error > STEPS.max_error and is_suspect and self._is_event_or_noise(tried, before, after):
                    error = 0.0
                headroom = self._headroom(before, after, error, pairs, allows_extinction=is_suspect)
                if headroom >= 1:
                    break
                if is_hopeless:
                    headroom = STEPS.hopeless_headroom
                    break
            except TaskError as failure:
                if isinstance(failure, LimitError) or is_hopeless:
                    raise
                headroom = 0.0
            self._simulation.restore(start)
            if pairs > 2 * STEPS.min_pairs:  # Perhaps only its end is hard, so first come closer to that.
                pairs, wanted = max(pairs // STEPS.max_shrinking, STEPS.min_pairs), length * max(headroom, STEPS.safety)
            else:
                wanted = length * max(STEPS.safety * headroom, 1 / STEPS.max_shrinking)
        self._edges.append(end)
        self._counts.append(2 * pairs)
        grown = length * min(STEPS.safety * headroom, STEPS.max_growth)
        wanted = max(grown, min(wanted, STEPS.safety_after_break * length * headroom))
        wanted, remaining = min(wanted, self._longest, self._layer_limit(after)), self._t_end - end
        is_worth_monitoring = remaining > STEADY.min_remaining_steps * wanted and time >= proposal.steady_from
        if is_worth_monitoring and wanted < STEADY.max_step_growth * length and self._looks_steady(before, after):
            return _Proposal(remaining / math.ceil(remaining / wanted), 0, is_steady=True)
        pairs = max(min(2 * pairs, self._simulation.step // STEPS.min_steps), STEPS.min_pairs)
        return _Proposal(wanted, pairs, steady_from=proposal.steady_from)

    def _is_event_or_noise(self, tried: Sequence[tuple[float, float]], before: Sample, after: Sample) -> bool:
        """Tell whether shorter steps would not help. `tried` has the step and the discrepancy of each attempt.

        The discrepancy is an event, such as a cohort that leaves, if next to nothing else happens or a species is gone.
        It is noise if it is moderate and was hardly larger with far longer steps. Steps that shrank on down to the
        rounding of the time would never grow again, since rounding itself then makes the discrepancy.
        """
        length, error = tried[-1]
        is_isolated = self._doubling.change(before, after) < DOUBLING.event_change * min(error, 1)
        if is_isolated or math.isinf(self._doubling.log_mass_change(before, after)):
            return True
        with_longer_steps = [size for other, size in tried if other > DOUBLING.noise_step_ratio * length]
        return error < DOUBLING.max_noise and any(size < 2 * error for size in with_longer_steps)

    def _looks_steady(self, before: Sample, after: Sample) -> bool:
        """Tell whether the last stretch changed little, and neither the time nor a pulse drives the run from here."""
        equation = self._simulation.equation
        has_pulses_ahead = (self._features.pulses[0] > before["t"]).any()
        if has_pulses_ahead or "t" in equation.needs(*equation.dynamics, *equation.integrals.values()):
            return False
        return self._doubling.change(before, after, shape_only=equation.is_linear) < STEADY.max_change

    def _headroom(self, before: Sample, after: Sample, error: float, pairs: int, allows_extinction: bool) -> float:
        """Return how many times longer the steps could be, by their error and by the fastest rate.

        Two runs in which a species has vanished agree, but prove nothing. So that is accepted only from short steps.
        """
        change = self._doubling.log_mass_change(before, after) / (2 * pairs)
        excess = max(self._simulation.fastest.excess, 0.0 if allows_extinction and math.isinf(change) else change)
        return min((STEPS.max_error / (error + TINY)) ** (1 / (self._order + 1)), MOST_EXCESS / (excess + TINY))

    def _stretch_end(self, time: float, length: float, pairs: int) -> tuple[float, int]:
        """Return the end and the pairs of a stretch that stops at the next break, or where the rates vary too fast."""
        later, pieces = time * (1 + TIME_ROUNDING), [edges for _, edges in self._features.time_terms]
        next_break = float(self._breaks[min(int(self._breaks.searchsorted(later, "right")), len(self._breaks) - 1)])
        for edges in pieces:
            first = min(int(edges.searchsorted(later, "right")), len(edges) - 1)
            length = min(length, edges[first] - edges[first - 1])
        end = min(time + 2 * pairs * length, next_break)
        for edges in pieces:
            ahead = edges[edges.searchsorted(later, "right") : edges.searchsorted(end) + 1]
            end = float(ahead[:-1][np.diff(ahead) < STEPS.finer_piece * length].min(initial=end))
        if next_break - end < STEPS.sliver * length:
            end = next_break
        return end, max(math.ceil((end - time) / (2 * length) - STEPS.overshoot), 1)

    def _layer_limit(self, now: Sample) -> float:
        """Return the longest step in which nobody can pass unseen through a narrow band or bump of the rates."""
        equation, longest = self._simulation.equation, math.inf
        known = dict.fromkeys([*equation.observables, *STATE.owns], 0.0) | dict(self._simulation.parameters) | now
        for (index, axis), (middles, widths) in self._features.layers.items():
            if len(middles):
                states = mean_states(equation, index, now) | {STATE.owns[axis]: middles}
                with np.errstate(all="ignore"):
                    speeds = np.abs(evaluate(equation.species[index].speeds[axis], known | states))
                    longest = min(longest, STEPS.max_layer_widths * np.nanmin(widths / speeds, initial=math.inf))
        return longest
