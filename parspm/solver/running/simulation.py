"""A simulation is one run of the solver, which can be stopped, saved and continued without changing a bit."""

import functools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.codegen import work as w
from parspm.codegen.team import BLOCK
from parspm.errors import TaskError
from parspm.measures import Measure
from parspm.model.equation import Equation
from parspm.numerics.golden_ratio import GOLDEN
from parspm.solver.columns import series_columns
from parspm.solver.fast.conditions import has_lattice
from parspm.solver.fast.reuse import FixedPositionCache
from parspm.solver.operators.rate_monitor import EXCESS, FASTEST_RATE_SLOTS
from parspm.solver.planning.effort import step_effort
from parspm.solver.running.bursts import BurstPlanner
from parspm.solver.running.compiled import Compiled, compile_model
from parspm.solver.running.diagnosis import explain_fault
from parspm.solver.running.supervision import State, Supervisor
from parspm.solver.running.timeline import Timeline
from parspm.solver.running.workspace import Workspace
from parspm.solver.schedule import Schedule
from parspm.solver.settings import Settings
from parspm.solver.setup.capacity import particle_bound
from parspm.solver.setup.initial import make_start
from parspm.solver.setup.preparing import first_edges, prepare

_STEP_OVERHEAD = 1000  # the fixed cost of a step is taken as that of so many particles
_FEWEST_TO_SHARE = 4 * BLOCK  # with fewer particles, threads have too few blocks to share
_HOLD_MARGIN = 1e-3  # of a step: a pulse that is this near to the end of a trial run is at its end


@functools.lru_cache(maxsize=64)
def _idle_workspaces(compiled: Compiled) -> list[Workspace]:
    return []


@functools.lru_cache(maxsize=64)
def _layout_of(compiled: Compiled, points: int) -> tuple[int, bool, int, list[int]]:
    """Return the number of columns, `has_lattice`, the most particles from one parent, and the slots of `is_open`."""
    program, equation = compiled.program, compiled.program.equation
    open_ends = [program.slots[name] for name in program.carried_values if name.startswith("@open")]
    return len(series_columns(equation)), has_lattice(program), equation.fan_out(points), open_ends


@dataclass(frozen=True)
class FastestRate:
    """The rate `key` was `rate` at `time`, and `excess` is that times the step."""

    excess: float = 0.0
    rate: float = 0.0
    time: float = 0.0
    key: str = ""


class Simulation:
    """A simulation moves the particles of one task through a schedule. Call `close` when done."""

    def __init__(
        self,
        equation: Equation,
        parameters: Mapping[str, float],
        settings: Settings,
        schedule: Schedule,
        supervisor: Supervisor,
    ) -> None:
        self.equation, self.parameters, self.settings = equation, parameters, settings
        self.schedule, self._supervisor = schedule, supervisor
        self.start = make_start(equation, parameters, settings.particles, first_edges(equation, parameters, settings))
        compiled = compile_model(equation, settings.variant)
        self._program, self._idle = compiled.program, _idle_workspaces(compiled)
        columns, on_lattice, self._fan, self._open_ends = _layout_of(compiled, settings.points)
        self._bound = particle_bound(equation, settings)
        self._planner: BurstPlanner | None = None
        try:
            self._space = self._idle.pop()
        except IndexError:
            self._space = Workspace(compiled)
        self.warnings = prepare(self._space, parameters, settings, self.start, columns)
        self._timeline = Timeline(self._space, schedule, columns)
        self._cache = FixedPositionCache(self._space, parameters, settings, self.start, on_lattice, schedule.grid.steps)
        self._load(self._cache.first_particles)

    def close(self) -> None:
        """Leave the workspace for the next task."""
        if self._space.is_small:
            self._cache.detach()
            self._idle.append(self._space)

    @property
    def step(self) -> int:
        return self._space.work.item(w.STEP)

    @property
    def time(self) -> float:
        return self._space.values.item(w.TIME)

    @property
    def population(self) -> int:
        return sum(self._space.work[w.COUNTS : w.COUNTS + len(self._program.populations)].tolist())

    @property
    def series(self) -> Floats:
        """Return the samples so far, one row each, with the columns of `series_columns`."""
        return self._timeline.series

    @property
    def effort(self) -> float:
        """Estimate the work so far, in units of one particle's step in a simple model."""
        return step_effort(self._space.compiled, self.settings, self.population) * self.step

    @property
    def footprint(self) -> int:
        """Return the bytes that are reserved for particles."""
        return self._space.rows.nbytes

    @property
    def fastest(self) -> FastestRate:
        """Return the rate that the steps have resolved worst, as `operators.rate_monitor` has recorded it."""
        if EXCESS not in self._program.slots:
            return FastestRate()
        excess, rate, when, which = (
            float(self._space.values[self._program.slots[slot]]) for slot in FASTEST_RATE_SLOTS
        )
        return FastestRate(excess, rate, when, self._program.monitored_rates[int(which)]) if excess else FastestRate()

    def forget_fastest(self) -> None:
        self._space.set({EXCESS: 0.0})

    def value(self, name: str) -> float:
        """Return a scalar as compiled code last left it, or NaN if it has no such slot."""
        return float(self._space.values[self._program.slots[name]]) if name in self._program.slots else math.nan

    def measures(self) -> list[Measure]:
        """Return each species' particles, sorted, and corrected at edges as they are for a sample."""
        program, found = self._program, []
        is_fitted = program.is_always_fitted or bool(self._open_ends and self._space.values[self._open_ends].any())
        if is_fitted:
            self.trial_run(self.time, 0.0, 0)  # a sample leaves the corrected particles in `seen`
        for index, first in enumerate(self.start.measures):
            x, *others, m = self._space.particles((program.seen if is_fitted else program.populations)[index])
            order = x.argsort(kind="stable")
            order = order[m[order] > 0]
            atoms = order < self._space.work[program.atoms[index]] if index in program.atoms else None
            further = tuple(zip([row[order] for row in others], first.domains[1:], strict=True)) if others else ()
            found.append(Measure.trusted(x[order], m[order], first.domain, first.atomic, atoms, further))
        return found

    def cohorts(self, index: int) -> tuple[Floats, Floats]:
        """Return a species' atoms and its other particles, each with a row for each state and one of masses."""
        rows = np.array(self._space.particles(self._program.populations[index]))
        atoms = self._space.work[self._program.atoms[index]] if index in self._program.atoms else 0
        return rows[:, :atoms], rows[:, atoms:]

    def nudge(self, size: float) -> None:
        """Change every mass and environment variable by about this fraction, no two in the same way."""
        for index, group in enumerate(self._program.populations):
            masses = self._space.particles(group)[-1]
            turns = np.arange(float(len(masses))) * GOLDEN
            masses *= 1 + size * ((index + 1) * GOLDEN % 1 + (turns - np.floor(turns)))  # `%` is ten times as slow
        for k, name in enumerate(sorted(self.equation.environment)):
            self._space.set({name: self.value(name) * (1 - size * ((k + 1) * GOLDEN % 1))})

    def _first_planner(self) -> BurstPlanner:
        """Plan the first of the `bursts`. This waits for the first step, when a restored population is in place."""
        count = self.population
        return BurstPlanner((count * (count if self._program.pairs else 1) + _STEP_OVERHEAD) * (1 + self._fan))

    def advance(self, stop: int, state: Callable[[], State]) -> None:
        """Take whole steps until `stop` of them are done. `state` gives the checkpoint that the supervisor may save."""
        planner = self._planner = self._planner or self._first_planner()
        while True:
            first, began = self.step, time.perf_counter()
            last = min(stop, first + planner.steps)
            helpers = self._supervisor.spare_cores() if planner.wants_help else 0
            if helped := bool(helpers and (self._program.pairs or self.population >= _FEWEST_TO_SHARE)):
                with self._space.helped_by(helpers):
                    self._run(last)
            else:
                self._run(last)
            if (step := self.step) > first:
                planner.record(step - first, self.population, time.perf_counter() - began, helped)
            if step >= stop and self._timeline.is_sampled:
                return
            self._supervisor.poll(state, self)

    def trial_run(
        self, start: float, length: float, steps: int, state: Callable[[], State] | None = None, is_held: bool = False
    ) -> Floats:
        """Leave the schedule for so many steps of one length from the time `start`, and sample their end.

        Call `restore` to go on with the schedule. Without `state`, the supervisor is not polled meanwhile.
        If it `is_held`, a pulse at the end waits for the next call.
        """
        self._space.values[w.HOLD] = start + (steps - _HOLD_MARGIN) * length if is_held else math.inf
        try:
            return self.sampled_trial_run(start, length, steps, 1, state)[0]
        finally:
            self._space.values[w.HOLD] = math.inf

    def sampled_trial_run(
        self, start: float, length: float, steps: int, samples: int, state: Callable[[], State] | None
    ) -> Floats:
        """Run as `trial_run` does, with a sample after each of the last `samples` steps."""
        stop = self.step + steps
        self._timeline.leave(start, length, steps, samples)
        try:
            if state:
                self.advance(stop, state)
            else:
                self._run(stop)
        finally:
            rows = self._timeline.rejoin()
        return rows

    def peek(self, span: float) -> list[Measure]:
        """Return the particles after one more step of length `span`, without disturbing the run."""
        saved = self.save(with_series=False)
        self.trial_run(self.time, span, 1)
        measures = self.measures()
        self.restore(saved)
        return measures

    def save(self, with_series: bool = True) -> State:
        work, program = self._space.work, self._program
        state = {"series": self.series.copy()} if with_series else {}
        for index, group in enumerate(program.populations):
            state[f"particles {index}"] = np.array(self._space.particles(group))
        return state | {
            "time": np.array(self.time),
            "registers": work[program.carried],
            "atoms": work[list(program.atoms.values())],
            "environment": np.array([self.value(name) for name in sorted(self.equation.environment)]),
            "values": np.array([self.value(name) for name in program.carried_values]),
        }

    def restore(self, state: State) -> None:
        """Go back to a saved state. One from release 0.1.0 has equal steps, and no time, atoms or values."""
        space, program = self._space, self._program
        space.work[program.carried] = state["registers"]
        space.work[list(program.atoms.values())] = state.get("atoms", 0)
        space.set(dict(zip(sorted(self.equation.environment), state["environment"].tolist(), strict=True)))
        space.set(dict(zip(program.carried_values, state.get("values", ()), strict=False)))
        space.values[w.TIME] = state.get("time", self.step * self.settings.dt)
        if "time" not in state:
            space.work[w.STEP] = self.schedule.grid.locate(self.time)[0]
        self._timeline.rewind(state.get("series"))
        self._load([tuple(state[f"particles {index}"]) for index in range(len(program.populations))])

    def _load(self, particles: Sequence[tuple[Floats, ...]]) -> None:
        self._make_room(sum(len(rows[-1]) for rows in particles))
        for group, rows in zip(self._program.populations, particles, strict=True):
            self._space.put(group, *rows)
        self._cache.attach()

    def _run(self, stop: int) -> None:
        """Run compiled code until `stop`, and serve its requests for more room or for dropping vanished particles."""
        while (outcome := self._space.advance(stop)) != w.DONE:
            if outcome == w.FAULT:
                raise TaskError(explain_fault(self._space))
            if outcome == w.FULL:
                self._make_room(self.population)
                continue
            for index, group in enumerate(self._program.populations):
                if index in self._program.in_matrices:
                    x, m = self._space.particles(group)
                    self._space.put(group, x[m > 0], m[m > 0])
            self._cache.attach()

    def _make_room(self, population: int) -> None:
        """Reserve what a step from this population can need at worst, and note the largest population that fits."""
        space, growth = self._space, self._bound
        need = growth.checked_need(population, self.settings.t_start + self.time)
        if need > space.capacity:
            most = self._supervisor.most_bytes
            ample = min(2 * need if growth.sources else need, most / (8 * len(self._program.rows)))
            space.reserve(max(need, int(ample)), most)
        space.work[w.ROOM] = growth.room(space.capacity)
