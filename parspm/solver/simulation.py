"""One run of the solver, which can be stopped, saved and continued without changing a bit."""

import functools
import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.codegen import work as w
from parspm.codegen.team import BLOCK
from parspm.errors import TaskError
from parspm.measures import Measure
from parspm.model.equation import Equation
from parspm.solver.capacity import particle_bound
from parspm.solver.compiled import Compiled, compile_model
from parspm.solver.diagnosis import explain_fault
from parspm.solver.fast.conditions import has_lattice
from parspm.solver.fast.lattice import Lattice, make_lattice
from parspm.solver.fast.low_rank import stored_matrix
from parspm.solver.initial import make_start
from parspm.solver.operators.sampling import series_columns
from parspm.solver.pacing import Pace
from parspm.solver.schedule import Schedule
from parspm.solver.settings import Settings
from parspm.solver.workspace import Workspace

#: Saved progress: plain arrays by name.
State = dict[str, Any]


class Supervisor:
    """What a simulation asks of whoever runs it. This one sets no limits and saves nothing."""

    most_bytes = math.inf

    def pulse(self, state: Callable[[], State], simulation: "Simulation | None" = None) -> None:
        """Called between bursts. May save `state()`, and may raise to end the run."""

    def spare_cores(self) -> int:
        return 0


@functools.lru_cache(maxsize=64)
def _idle_workspaces(compiled: Compiled) -> list[Workspace]:
    return []


@functools.lru_cache(maxsize=64)
def _shape(compiled: Compiled) -> tuple[int, int, bool]:
    """Columns of the series, the most offspring of one parent, and whether there can be a lattice."""
    equation = compiled.program.equation
    return len(series_columns(equation)), equation.fan_out, has_lattice(compiled.program)


class Simulation:
    """The particles of one task as they move through a schedule. Call `close` when done."""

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
        self._start = make_start(equation, parameters, settings.particles)
        compiled = compile_model(equation, settings.variant)
        self._program, self._idle = compiled.program, _idle_workspaces(compiled)
        columns, self._fan, on_lattice = _shape(compiled)
        try:
            self._space = self._idle.pop()
        except IndexError:
            self._space = Workspace(compiled)
        self._series = np.empty((len(schedule.sample_times), columns))
        self._lattice: Lattice | None = None
        self._prepare(columns)
        particles = [(measure.positions, measure.masses) for measure in self._start.measures]
        if on_lattice:
            species, first = equation.species[0], self._start.measures[0]
            self._lattice = make_lattice(species, first, parameters, settings.cells, settings.every)
        if self._lattice:
            particles = [(self._lattice.nodes, self._lattice.masses)]
        self._load(particles)
        self._pin()

    def close(self) -> None:
        """Leave the workspace for the next task."""
        if self._space.is_small:
            self._unpin()
            self._idle.append(self._space)

    @property
    def step(self) -> int:
        return int(self._space.work[w.STEP])

    @property
    def time(self) -> float:
        return float(self._space.values[w.TIME])

    @property
    def population(self) -> int:
        return sum(self._space.work[w.COUNTS : w.COUNTS + len(self._program.populations)].tolist())

    @property
    def series(self) -> Floats:
        """The samples so far, one row each, with the columns of `series_columns`."""
        return self._series[: self._space.work[w.NEXT_SAMPLE]]

    @property
    def effort(self) -> float:
        """Roughly the work so far, in units of one particle's step in a simple model."""
        heavy = (1 + 4 * self._fan) * (1 + min(self.population, 64) * len(self._program.pairs))
        return float(self.step * (100 + self.population * heavy))

    @property
    def footprint(self) -> int:
        """Bytes reserved for particles."""
        return self._space.rows.nbytes

    def measures(self) -> list[Measure]:
        """Each species' particles, sorted."""
        found = []
        for group, first in zip(self._program.populations, self._start.measures, strict=True):
            x, m = self._space.particles(group)
            order = x.argsort(kind="stable")
            order = order[m[order] > 0]
            found.append(Measure.trusted(x[order], m[order], first.domain, first.atomic))
        return found

    @functools.cached_property
    def _pace(self) -> Pace:
        """Set at the first step, when a restored population is in place."""
        count = self.population
        return Pace((count * (count if self._program.pairs else 1) + 1000) * (1 + self._fan))

    def advance(self, stop: int, state: Callable[[], State]) -> None:
        """Take whole steps until `stop` of them are done. `state` gives the caller's progress."""
        while True:
            first, began = self.step, time.perf_counter()
            last = min(stop, first + self._pace.steps)
            helpers = self._supervisor.spare_cores() if self._pace.wants_help else 0
            if helped := bool(helpers and (self._program.pairs or self.population >= 4 * BLOCK)):
                with self._space.helped_by(helpers):
                    self._run(last)
            else:
                self._run(last)
            if self.step > first:
                self._pace.record(self.step - first, self.population, time.perf_counter() - began, helped)
            if self.step >= stop and self._is_sampled():
                return
            self._supervisor.pulse(state, self)

    def _is_sampled(self) -> bool:
        return bool(self.schedule.sample_steps[self._space.work[w.NEXT_SAMPLE]] != self.step)

    def finish(self, span: float) -> None:
        """Take one shorter step. Only `measures`, `series` and `restore` make sense after it."""
        self._unpin()
        self._space.values[w.H], stop = span, self.step + 1
        while self.step < stop or not self._is_sampled():
            self._run(stop, pinned=False)

    def peek(self, span: float) -> list[Measure]:
        """The particles one shorter step ahead. The run itself is not disturbed."""
        saved = self.save()
        self.finish(span)
        measures = self.measures()
        self.restore(saved)
        return measures

    def save(self) -> State:
        work, state = self._space.work, {"series": self.series.copy()}
        for index, group in enumerate(self._program.populations):
            state[f"particles {index}"] = np.array(self._space.particles(group))
        environment = [self._space.values[self._program.slots[name]] for name in sorted(self.equation.environment)]
        return state | {"registers": work[self._program.carried], "environment": np.array(environment)}

    def restore(self, state: State) -> None:
        work = self._space.work
        work[self._program.carried], work[w.NEXT_SAMPLE] = state["registers"], len(state["series"])
        self._series[: len(state["series"])] = state["series"]
        self._space.set(dict(zip(sorted(self.equation.environment), state["environment"], strict=True)))
        self._space.values[w.H] = self.settings.dt
        self._load([tuple(state[f"particles {index}"]) for index in range(len(self._program.populations))])
        self._pin()

    def _prepare(self, columns: int) -> None:
        space, settings, work = self._space, self.settings, self._space.work
        work[w.COUNTS :] = work[w.STEP] = work[w.NEXT_SAMPLE] = 0
        work[w.COLUMNS], work[w.CELLS], work[w.EVERY] = columns, settings.cells, settings.every
        work[w.ARRIVALS] = settings.particles
        space.point(w.SAMPLE_STEPS, self.schedule.sample_steps)
        space.point(w.SAMPLE_TIMES, self.schedule.sample_times)
        space.point(w.SERIES, self._series)
        space.values[: w.CLOCK] = 0.0, settings.dt, settings.dt, settings.interval, settings.merge
        space.set(self.parameters)
        space.set(self._start.values)

    def _load(self, particles: Sequence[tuple[Floats, ...]]) -> None:
        self._make_room(sum(len(x) for x, _ in particles))
        for group, (x, m) in zip(self._program.populations, particles, strict=True):
            self._space.put(group, x, m)

    def _run(self, stop: int, pinned: bool = True) -> None:
        outcome = self._space.advance(stop)
        if outcome == w.FAULT:
            raise TaskError(explain_fault(self._space))
        if outcome == w.FULL:
            self._make_room(self.population)
        elif outcome == w.SPARSE and pinned:
            for group in self._program.populations:
                x, m = self._space.particles(group)
                self._space.put(group, x[m > 0], m[m > 0])
            self._pin()

    def _make_room(self, population: int) -> None:
        """Reserve what a step from this population can need at worst, and note how far that reaches."""
        space, growth = self._space, particle_bound(self.equation, self.settings)
        need = growth.checked_need(population, self.step * self.settings.dt)
        if need > space.capacity:
            most = self._supervisor.most_bytes
            ample = min(2 * need if growth.sources else need, most / (8 * len(self._program.rows)))
            space.reserve(max(need, int(ample)), most)
        space.work[w.ROOM] = growth.room(space.capacity)

    def _pin(self) -> None:
        """Hand compiled code what can be reused while positions stay put. It follows from the positions alone."""
        space, program = self._space, self._program
        if self._lattice:
            space.point(w.LATTICE, self._lattice.cell_of_node)
            for k, (nodes, shares) in enumerate(self._lattice.links):
                space.work[program.registers[f"lattice points {k}"]] = nodes.shape[1]
                space.point(program.registers[f"lattice nodes {k}"], nodes)
                space.point(program.registers[f"lattice weights {k}"], shares)
        elif self.settings.variant.reconstruction.is_on_grid:
            return
        for (name, target), register in program.matrices.items():
            observable = self.equation.observables[name]
            x, y = (space.particles(program.populations[i])[0] for i in (target, observable.species))
            space.point(register, stored_matrix(observable.formula, x, y, self.parameters, self.schedule.whole_steps))

    def _unpin(self) -> None:
        for register in (w.LATTICE, *self._program.matrices.values()):
            self._space.point(register, None)
