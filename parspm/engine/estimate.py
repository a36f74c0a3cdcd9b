"""Estimate a job's cost from short trial runs."""

import math
import resource
import sys
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.engine.compiling import compile_tasks
from parspm.engine.progress import Progress
from parspm.engine.signals import SIGNALS
from parspm.engine.validate import checked_tasks
from parspm.errors import InputError, TaskError
from parspm.job.document import JobLike
from parspm.job.job import Job
from parspm.job.study import Attempt
from parspm.job.tasks import COST_MODEL, Tasks
from parspm.model.description import describe
from parspm.native import cache
from parspm.solver.running.supervision import RunningSimulation, State, Supervisor
from parspm.store.catalogue import Catalogue
from parspm.store.records import Codec, TaskRecord
from parspm.store.writer import text_overhead

_STORING_SECONDS, _INDEX_BYTES = 5e-5, 200  # journalling and gathering take about so much time and memory for a task
_EMPTY_RECORD_BYTES, _EMPTY_FILE_BYTES = 200, 40_000  # about the size of a task without results, and of a bare file
_PARTICLES_PER_CELL = 1.5  # a reconstruction leaves one or two


@dataclass(frozen=True)
class _TrialBudget:
    """Keeps an estimate short enough to wait for. A class is a set of tasks whose guessed costs are equal."""

    most_classes: int = 12  # the costs of the others are interpolated
    trials: int = 8  # shared among the classes by their cost, with at least one each
    seconds_for_a_class: float = 12.0
    seconds_for_a_trial: float = 1.0  # long enough to time steps, from which the rest of the task is projected
    repeat_below_seconds: float = 0.05  # in so short a trial, what later tasks reuse would dominate


_BUDGET = _TrialBudget()


@dataclass(frozen=True)
class Estimate:
    """Holds a job's likely cost. `core_seconds` is for all tasks; `memory` and `file_size` are in bytes.

    `notes` says where the estimate is weak, and why any trial failed. `model` describes what was read.
    """

    tasks: int
    core_seconds: float
    longest_seconds: float
    memory: int
    file_size: int
    notes: tuple[str, ...]
    model: str = ""

    @property
    def core_hours(self) -> float:
        return self.core_seconds / 3600

    @property
    def useful_ranks(self) -> int:
        """Return the number of ranks beyond which the longest task alone sets the time."""
        return max(1, min(self.tasks, math.ceil(self.core_seconds / max(self.longest_seconds, 1e-9))))


class _TimeIsUp(Exception):
    """A trial has used the time that it was given."""


class _Stopwatch(Supervisor):
    """Notes the time, step and number of particles at each poll, and ends the trial when its time is up.

    Work without a known number of steps cannot be projected, and is given `patience` seconds to finish.
    """

    def __init__(self, patience: float) -> None:
        self.began, self._patience = time.perf_counter(), patience
        self.marks: list[tuple[float, int, int]] = []  # the seconds, step and particles at each poll
        self.simulation: RunningSimulation | None = None

    def poll(self, state: Callable[[], State], simulation: RunningSimulation | None = None) -> None:
        if simulation is None or simulation.step > simulation.schedule.grid.steps:  # no known steps are left
            if time.perf_counter() - self.began > self._patience:
                self.simulation = None
                raise _TimeIsUp
            return
        if simulation is not self.simulation:
            self.simulation, self.marks = simulation, []
        if not self.marks or simulation.step > self.marks[-1][1]:
            self.marks.append((time.perf_counter() - self.began, simulation.step, simulation.population))
        if len(self.marks) >= 3 and self.marks[-1][0] > _BUDGET.seconds_for_a_trial:
            raise _TimeIsUp

    def projected(self) -> tuple[float, float]:
        """Project the seconds and particles at the end, if their number keeps its trend and the cost follows it.

        The number includes a step's overhead, which is counted in particles.
        """
        assert self.simulation
        seconds, steps, population = np.array(self.marks[(len(self.marks) - 1) // 2 :], float).T
        population += COST_MODEL.step_overhead
        remaining = self.simulation.schedule.grid.steps - steps[-1]
        last = mean = typical = float(np.trapezoid(population, steps) / (steps[-1] - steps[0]))
        if not self.simulation.settings.variant.reconstruction.is_unconditional and (np.diff(population) > 0).all():
            last = population[-1] + remaining * (population[-1] - population[0]) / (steps[-1] - steps[0])
            mean = (population[-1] + last) / 2
        return seconds[-1] + remaining * (seconds[-1] - seconds[0]) / (steps[-1] - steps[0]) * mean / typical, last


def check(job: JobLike, overrides: Mapping[str, Any] | None = None) -> Estimate:
    """Validate a job and estimate its cost on one core of this machine. Nothing is stored."""
    tasks = checked_tasks(job, overrides)
    with SIGNALS.listening():
        compile_tasks(tasks, Progress(shown=True))
    costs, notes = tasks.costs(), list[str]()
    classes, members = np.unique(costs, return_counts=True)
    tried = np.unique(np.linspace(len(classes) - 1, 0, min(len(classes), _BUDGET.most_classes)).round().astype(int))
    share = classes * members / (classes * members).sum()
    found = []
    for k in tried:
        rows = np.flatnonzero(costs == classes[k])
        count = min(len(rows), math.ceil(_BUDGET.trials * share[k]))
        picked = rows[((np.arange(count) + 0.5) * len(rows) / count).astype(int)]
        trials = np.array(_trials(tasks, picked.tolist(), notes))
        found.append([trials[:, 0].mean(), trials[:, 1].mean(), trials[:, 0].max(), trials[:, 2].max()])
    seconds, size, longest, memory = np.array(found).T
    size += text_overhead(Catalogue(tasks.axes, tasks.job.layout, {}))

    def total(measured: Any) -> float:
        """Sum a quantity over all tasks, interpolating it between the tried classes on logarithmic scales."""
        return float(members @ np.exp(np.interp(np.log(classes), np.log(classes[tried]), np.log(measured))))

    notes += _caveats(tasks.job, cut_short=False)
    base = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Estimate(
        tasks=len(tasks),
        core_seconds=total(seconds) + _STORING_SECONDS * len(tasks),
        longest_seconds=float(longest.max()),
        memory=int(base + memory.max() + _INDEX_BYTES * len(tasks)),
        file_size=int(total(size)) + _EMPTY_FILE_BYTES,
        notes=tuple(dict.fromkeys(notes)),
        model=describe(tasks.job.equation),
    )


def _caveats(job: Job, cut_short: bool) -> list[str]:
    return [note for study in job.studies if (note := study.caveat(cut_short))]


def _trials(tasks: Tasks, rows: list[int], notes: list[str]) -> list[tuple[float, float, float]]:
    """Try these rows, from the middle outwards, for as long as there is time."""
    found, began = [], time.perf_counter()
    for row in sorted(rows, key=lambda row: abs(row - rows[len(rows) // 2])):
        found.append(_warm_trial(tasks, row, notes))
        if time.perf_counter() - began > _BUDGET.seconds_for_a_class:
            break
    return found


def _warm_trial(tasks: Tasks, row: int, notes: list[str]) -> tuple[float, float, float]:
    """Make a trial, and repeat it if one-off costs may dominate: it imported or compiled anything, or was short."""
    loaded, first_notes = (len(sys.modules), cache.functions_used()), list[str]()
    found = _trial(tasks, row, first_notes)
    if found[0] < _BUDGET.repeat_below_seconds or loaded != (len(sys.modules), cache.functions_used()):
        return _trial(tasks, row, notes)
    notes += first_notes
    return found


def _trial(tasks: Tasks, row: int, notes: list[str]) -> tuple[float, float, float]:
    """Return one task's seconds, stored bytes, and bytes of memory beyond what the trial itself used."""
    job, task, watch = tasks.job, tasks[row], _Stopwatch(max(study.trial_seconds for study in tasks.job.studies))
    try:
        outcome = job.solve(Attempt(task.parameters, task.settings, watch))
    except (TaskError, InputError) as error:
        notes.append(f"task {row} fails: {error}")
        return time.perf_counter() - watch.began, _EMPTY_RECORD_BYTES, 0
    except _TimeIsUp:
        notes += _caveats(job, cut_short=True)
        if not watch.simulation:
            notes.append("some trials were cut short, so these are lower bounds")
            return time.perf_counter() - watch.began, _EMPTY_RECORD_BYTES, 0
        seconds, population = watch.projected()
        kept, species = population, len(job.equation.species)
        if any(map(job.equation.multiplies, range(species))) and task.settings.variant.reconstruction.limits_count:
            kept = min(kept, _PARTICLES_PER_CELL * task.settings.cells * species)  # the trial saw them unreduced
        particle_values = (job.equation.axes + 1) * kept * (1 + len(job.layout.times))
        series_values = len(watch.simulation.schedule.kept) * len(job.layout.series)
        growth = max(population / (watch.marks[-1][2] + COST_MODEL.step_overhead) - 1, 0)
        return seconds, 8 * (particle_values + series_values), watch.simulation.footprint * growth  # 8 bytes a value
    seconds = time.perf_counter() - watch.began
    return seconds, len(Codec(job.layout).encode(TaskRecord(task.key, outcome))), 0
