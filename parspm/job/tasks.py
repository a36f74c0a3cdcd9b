"""Enumerate a job's tasks, with each one's values, key and likely cost. Each is made only when asked for."""

import functools
import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.errors import InputError, input_errors_in
from parspm.inputs.section import digest_of_numbers
from parspm.job.axes import SAMPLE, Axis, Column, input_columns, task_count
from parspm.job.document import JobSource
from parspm.job.job import Job
from parspm.job.naming import KEY, TaskNamer, digest_of_form
from parspm.model.clock import T_START
from parspm.model.equation import Equation
from parspm.solver.methods import Variant
from parspm.solver.running.compiled import compile_model, is_cached
from parspm.solver.settings import Settings
from parspm.solver.setup.initial import make_start, start_parameters

_KEYS_AT_ONCE, _MOST_CACHED_SETTINGS = 1 << 14, 10_000  # both bound the memory that a huge sweep takes
_CHECKED_PER_AXIS, _CHECKED_IN_ALL = 64, 4096  # so few particles make `Tasks.check` quick
# These are part of a task's identity only when swept, so that raising one keeps the tasks that are done.
_LIMITS = ("solver.effort", "solver.max_particles")


@dataclass(frozen=True)
class CostModel:
    """Guesses a task's cost in particle-steps. Only the order and sharing of work depend on it, never a result."""

    task_overhead: float = 5e4  # setting up and storing a task
    step_overhead: float = 100  # the part of a step's cost that does not grow with the particles
    # Where the solver chooses the steps, only their duration is known. These are costs for each unit of time.
    with_tolerance: float = 1e4
    without_tolerance: float = 1e3

    def cost(self, equation: Equation, settings: Settings) -> float:
        if settings.tolerance:
            return (1 + settings.t_end) * self.with_tolerance / math.sqrt(settings.tolerance)
        if not settings.dt:
            return (1 + settings.t_end) * self.without_tolerance * settings.refinement**2
        steps = settings.t_end / settings.dt
        if all(map(equation.is_closed, range(len(equation.species)))):
            particles = float(settings.first_particles)
        elif settings.variant.reconstruction.is_unconditional or equation.multiplies(0):
            particles = settings.cells + (settings.every or settings.interval / settings.dt) / 2  # on average
        else:  # each step adds a cohort, and nothing reduces their number
            particles = settings.first_particles + steps / 2
        return self.task_overhead + steps * (self.step_overhead + particles)


COST_MODEL = CostModel()


class Task(NamedTuple):
    """Holds one task. `key` is a hash of its content, so the same task has the same key in any sweep or ladder."""

    parameters: dict[str, float]
    settings: Settings
    key: bytes


class Tasks:
    """Lists the product of `axes`, which are the job's own unless a study or an earlier run has changed them."""

    def __init__(self, job: Job, axes: Sequence[Axis] | None = None) -> None:
        self.job, self.axes = job, tuple(job.axes if axes is None else axes)
        self._count = task_count(self.axes)
        self._defaults = dict(sorted(job.equation.parameters.items()))
        self._pack = struct.Struct(f"<{len(self._defaults)}d").pack
        self._settings: dict[tuple[Any, ...], tuple[Settings, TaskNamer]] = {}
        self._sizes = [len(axis) for axis in self.axes]
        # Each entry has the index of an axis, and the name and values of one of its columns.
        self._setting_columns: list[tuple[int, str, Column]] = []
        self._parameter_columns: list[tuple[int, str, Column]] = []
        for k, axis in enumerate(self.axes):
            for name, values in axis.columns.items():
                is_setting = name.startswith("solver.") or name in job.study_columns
                (self._setting_columns if is_setting else self._parameter_columns).append((k, name, values))
        self._varied = {name for _, name, _ in self._parameter_columns}

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, row: int) -> Task:
        places = []
        for size in reversed(self._sizes):
            row, place = divmod(row, size)
            places.append(place)
        places.reverse()
        parameters = self._defaults.copy()
        for axis, name, values in self._parameter_columns:
            parameters[name] = values.item(places[axis]) + 0.0  # -0.0 becomes 0.0, and so gets the same key
        settings, namer = self._settings_and_namer(
            tuple([values.item(places[axis]) for axis, _, values in self._setting_columns])
        )
        return Task(parameters, settings, namer.key(self._pack(*parameters.values())))

    @property
    def recipe(self) -> tuple[JobSource, str, tuple[Axis, ...]]:
        """Return what `studies.tasks_again` needs to make these very tasks in another process."""
        return self.job.source, self.job.identity, self.axes

    def _settings_and_namer(self, swept: tuple[Any, ...]) -> tuple[Settings, TaskNamer]:
        if swept not in self._settings:
            names = [name for _, name, _ in self._setting_columns]
            try:
                settings = self.job.settings(dict(zip(names, swept, strict=True)))
            except InputError as error:
                where = ", ".join(f"{name} = {value}" for name, value in zip(names, swept, strict=True))
                place = f" (at {where})" if where else ""
                raise InputError(f"{self.job.source.label}: {error}{place}") from None
            if len(self._settings) > _MOST_CACHED_SETTINGS:
                self._settings.clear()
            limits = {name: float(value) for name, value in zip(names, swept, strict=True) if name in _LIMITS}
            written = settings.written() | limits if self.job.simulates else {}
            self._settings[swept] = settings, TaskNamer(self.job.identity, written)
        return self._settings[swept]

    @functools.cached_property
    def _settings_grid(self) -> tuple[list[tuple[Settings, TaskNamer]], Integers]:
        """Return the settings and their namers along the axes that vary them, and each task's index among those."""
        varying = {axis for axis, _, _ in self._setting_columns}
        shape = [size if k in varying else 1 for k, size in enumerate(self._sizes)]
        swept = (tuple(values.item(at[k]) for k, _, values in self._setting_columns) for at in np.ndindex(*shape))
        indices = np.arange(math.prod(shape)).reshape(shape)
        return list(map(self._settings_and_namer, swept)), np.broadcast_to(indices, self._sizes)

    @property
    def _all_settings(self) -> list[Settings]:
        return [settings for settings, _ in self._settings_grid[0]]

    def keys(self) -> Column:
        """Return every task's key, several times faster than by making each task."""
        resolved, which = self._settings_grid
        keys = np.empty(len(self), KEY)
        for start in range(0, len(self), _KEYS_AT_ONCE):
            rows = np.arange(start, min(start + _KEYS_AT_ONCE, len(self)))
            varied, table = input_columns(self.axes, rows), np.empty((len(rows), len(self._defaults)), "<f8")
            for k, (name, default) in enumerate(self._defaults.items()):
                table[:, k] = varied[name] + 0.0 if name in self._varied else default
            keys[rows] = [resolved[k][1].key(row) for k, row in zip(which.flat[rows].tolist(), table, strict=True)]
        return keys

    @functools.cached_property
    def digest(self) -> str:
        """Return a hash that is equal for two jobs which list the same tasks in the same order."""
        job = self.job
        own = self if self.axes is job.axes else Tasks(job)
        form = {
            "settings": [namer.digest for _, namer in own._settings_grid[0]],
            "parameters": {name: value + 0.0 for name, value in self._defaults.items() if name not in self._varied},
            "axes": [[axis.name, len(axis), self._axis_form(axis)] for axis in job.axes],
            "studies": [study.table.noted() for study in job.studies],
        }
        return digest_of_form(form)

    def _axis_form(self, axis: Axis) -> Any:
        ensemble = self.job.ensemble
        if ensemble and ensemble.recipe and axis.name == SAMPLE:
            return ensemble.recipe
        return [
            [name, values.tolist() if values.dtype.kind == "U" else digest_of_numbers(values)]
            for name, values in axis.columns.items()
        ]

    def costs(self) -> Floats:
        """Return a rough cost for each task, by which to order and share out the work."""
        costs = [COST_MODEL.cost(self.job.equation, settings) for settings in self._all_settings]
        return np.array(costs)[self._settings_grid[1].ravel()]

    def check(self) -> None:
        """Raise what would fail every task alike, before any is solved."""
        equation, settings = self.job.equation, self._all_settings[0]
        with input_errors_in(self.job.source.label):
            if self._varied.isdisjoint(start_parameters(equation)):
                count = min(settings.particles or _CHECKED_PER_AXIS, round(_CHECKED_IN_ALL ** (1 / settings.spread)))
                make_start(equation, self._defaults | {T_START: settings.t_start}, count)

    def _variants(self) -> list[Variant]:
        """Return the distinct combinations of those settings that change the generated code."""
        return list(dict.fromkeys(settings.variant for settings in self._all_settings if self.job.simulates))

    def is_compiled(self) -> bool:
        """Return whether all code is known to be cached. That is never known if a study does not simulate."""
        if any(study.stands_alone for study in self.job.studies):
            return False
        return all(is_cached(self.job.equation, variant) for variant in self._variants())

    def compile(self) -> None:
        for variant in self._variants():
            compile_model(self.job.equation, variant)
        for study in self.job.studies:
            study.compile()
