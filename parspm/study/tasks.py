"""A job's tasks: each one's values, identity and likely cost. Nothing is held for each task."""

import functools
import hashlib
import itertools
import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.errors import InputError
from parspm.model.equation import digest_of
from parspm.solver.compiled import compile_model, is_cached
from parspm.solver.initial import make_start, start_parameters
from parspm.solver.settings import Settings, Variant
from parspm.study.axes import LEVEL, Axis, Column, input_columns, task_count
from parspm.study.job import Job

KEY = np.dtype("S16")
_BLOCK = 1 << 14
# These are part of a task's identity only when swept, so that raising one keeps the tasks that are done.
_LIMITS = ("solver.effort", "solver.max_particles")


@dataclass(frozen=True)
class Task:
    """`key` is a hash of the content, so the same task has it in any sweep or ladder."""

    parameters: dict[str, float]
    settings: Settings
    key: bytes


def _key(digest: Any, parameters: Any) -> bytes:
    """`digest` has taken in the model and the settings; `parameters` are the bytes of their values."""
    digest = digest.copy()
    digest.update(parameters)
    return digest.digest() + b"\x01"  # NumPy would strip a final zero


class Tasks:
    """The product of `axes`, which are the job's own unless a scan has been refined."""

    def __init__(self, job: Job, axes: Sequence[Axis] | None = None) -> None:
        self.job, self.axes = job, tuple(job.axes if axes is None else axes)
        self._count = task_count(self.axes)
        self._defaults = dict(sorted(job.equation.parameters.items()))
        self._pack = struct.Struct(f"<{len(self._defaults)}d").pack
        self._settings: dict[tuple[Any, ...], tuple[Settings, Any]] = {}
        self._sizes = [len(axis) for axis in self.axes]
        columns = [(k, name, values) for k, axis in enumerate(self.axes) for name, values in axis.columns.items()]
        is_setting = [
            name.startswith("solver.") or (name == LEVEL and job.ladder is not None) for _, name, _ in columns
        ]
        self._setting_columns = list(itertools.compress(columns, is_setting))
        self._parameter_columns = [column for column, setting in zip(columns, is_setting, strict=True) if not setting]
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
            parameters[name] = values.item(places[axis]) + 0.0
        settings, digest = self._resolved(
            tuple([values.item(places[axis]) for axis, _, values in self._setting_columns])
        )
        return Task(parameters, settings, _key(digest, self._pack(*parameters.values())))

    def _resolved(self, swept: tuple[Any, ...]) -> tuple[Settings, Any]:
        if swept not in self._settings:
            names = [name for _, name, _ in self._setting_columns]
            try:
                settings = self.job.settings(dict(zip(names, swept, strict=True)))
            except InputError as error:
                where = ", ".join(f"{name} = {value}" for name, value in zip(names, swept, strict=True))
                raise InputError(f"{self.job.source.label}: {error}{f' (at {where})' * bool(where)}") from None
            if len(self._settings) > 10_000:
                self._settings.clear()
            limits = [f"{name}={value}" for name, value in zip(names, swept, strict=True) if name in _LIMITS]
            content = " ".join([self.job.identity, repr(settings), *sorted(limits)])
            digest = hashlib.blake2b(content.encode(), digest_size=KEY.itemsize - 1)
            self._settings[swept] = settings, digest
        return self._settings[swept]

    @functools.cached_property
    def _settings_grid(self) -> tuple[list[tuple[Settings, Any]], Integers]:
        """The settings and their digests along the axes that vary them, and each task's index among those."""
        varying = {axis for axis, _, _ in self._setting_columns}
        shape = [size if k in varying else 1 for k, size in enumerate(self._sizes)]
        swept = (tuple(values.item(at[k]) for k, _, values in self._setting_columns) for at in np.ndindex(*shape))
        return list(map(self._resolved, swept)), np.broadcast_to(
            np.arange(math.prod(shape)).reshape(shape), self._sizes
        )

    @property
    def _all_settings(self) -> list[Settings]:
        return [settings for settings, _ in self._settings_grid[0]]

    def keys(self) -> Column:
        """Every task's key, several times faster than by making each task."""
        resolved, which = self._settings_grid
        keys = np.empty(len(self), KEY)
        for start in range(0, len(self), _BLOCK):
            rows = np.arange(start, min(start + _BLOCK, len(self)))
            varied, table = input_columns(self.axes, rows), np.empty((len(rows), len(self._defaults)), "<f8")
            for k, (name, default) in enumerate(self._defaults.items()):
                table[:, k] = varied[name] + 0.0 if name in self._varied else default
            keys[rows] = [_key(resolved[k][1], row) for k, row in zip(which.flat[rows].tolist(), table, strict=True)]
        return keys

    @functools.cached_property
    def digest(self) -> str:
        """Equal for two jobs that lead to the same rows."""
        axes = [(axis.name, list(axis.columns.items())) for axis in self.job.axes]
        own = self if self.axes is self.job.axes else Tasks(self.job)
        settings = [digest.hexdigest() for _, digest in own._settings_grid[0]]
        return digest_of((own[0].key, settings, axes, self.job.refinement, repr(self.job.layout.ladder)))

    def costs(self) -> Floats:
        """Each task's cost, in arbitrary units."""
        return np.array(list(map(self._cost, self._all_settings)))[self._settings_grid[1].ravel()]

    def _cost(self, settings: Settings) -> float:
        equation = self.job.equation
        if settings.tolerance:
            return (1 + settings.t_end) * 1e4 / math.sqrt(settings.tolerance)
        steps, particles = settings.t_end / settings.dt, float(settings.particles)
        if not all(map(equation.is_closed, range(len(equation.species)))):
            unchecked = not settings.variant.always_reconstructs and not equation.multiplies(0)
            particles = (
                particles + steps / 2
                if unchecked
                else settings.cells + (settings.every or settings.interval / settings.dt) / 2
            )
        return 5e4 + steps * (100 + particles)

    def check(self) -> None:
        """Raise what would fail every task alike, before any is solved."""
        equation, settings = self.job.equation, self._all_settings[0]
        try:
            if self._varied.isdisjoint(start_parameters(equation)):
                make_start(equation, self._defaults, min(settings.particles or 64, 4096))
        except InputError as error:
            raise InputError(f"{self.job.source.label}: {error}") from None

    def _variants(self) -> list[Variant]:
        return list(dict.fromkeys(settings.variant for settings in self._all_settings))

    def is_compiled(self) -> bool:
        return all(is_cached(self.job.equation, variant) for variant in self._variants())

    def compile(self) -> None:
        for variant in self._variants():
            compile_model(self.job.equation, variant)
