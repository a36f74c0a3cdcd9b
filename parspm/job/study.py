"""The contract of a study: one question that a job can ask."""

import abc
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from parspm.inputs.section import Section
from parspm.job.axes import Axis, Column
from parspm.job.layout import Layout
from parspm.job.outcome import Outcome
from parspm.model.equation import Equation
from parspm.model.scope import Scope
from parspm.solver.grid import TimeGrid
from parspm.solver.running.supervision import State, Supervisor
from parspm.solver.settings import Settings
from parspm.solver.tracking import Tracker


@dataclass(frozen=True)
class Context:
    """Holds what a study's constructor reads. `axes` are those of the sweep and the ensemble.

    A job `simulates` unless all its studies can do without a simulation (`Study.stands_alone`).
    """

    root: Section
    equation: Equation
    scope: Scope
    axes: Sequence[Axis]
    simulates: bool = True

    def sets(self, key: str) -> bool:
        """Tell whether the job gives or varies a key of `[solver]`."""
        return key in self.root.section("solver") or any(f"solver.{key}" in axis.columns for axis in self.axes)


@dataclass(frozen=True)
class Attempt:
    """Holds a request to solve a task. Studies are nested, and each may pass a changed copy to the inner ones.

    `saved` is a checkpoint to go on from, and `progress` gives what the outer studies add to the next checkpoint.
    Each of `trackers` makes one more tracker for a simulation with the given settings and steps.
    With `is_trial`, it is solved for its final scalar results alone, and need not record anything else.
    """

    parameters: Mapping[str, float]
    settings: Settings
    supervisor: Supervisor
    saved: State | None = None
    progress: Callable[[], State] = dict
    trackers: Sequence[Callable[[Settings, TimeGrid], Tracker]] = ()
    is_trial: bool = False


Solve = Callable[[Attempt], Outcome]


class Study(abc.ABC):
    """The constructor reads and checks the study's keys. Each study solves a task with the help of those before it."""

    #: The job's table that it owns.
    section: ClassVar[str]
    #: Whether it can solve a task without a simulation, in a job without `[solver]`.
    stands_alone: ClassVar[bool] = False
    #: How long `parspm check` lets a task run whose cost it cannot project.
    trial_seconds: ClassVar[float] = 1.0
    #: Further dimensions of the job. Their values reach `adjusted`.
    axes: Sequence[Axis] = ()
    #: Its formulas, which may use parameters that the model does not.
    formulas: Any = ()

    def __init__(self, context: Context) -> None:
        self.equation = context.equation
        self.table = context.root.section(self.section)

    @classmethod
    def is_asked(cls, context: Context) -> bool:
        return cls.section in context.root

    def written(self) -> dict[str, Any]:
        """Return what a task's outcome depends on, and so enters its hash: by default every key that was read."""
        return {self.section: True, **self.table.noted()}

    @abc.abstractmethod
    def declare(self, layout: Layout) -> Layout:
        """Add its columns and tables to those of the studies before it."""

    def adjusted(self, settings: Settings, point: Mapping[str, Any]) -> Settings:
        """Return the settings at a point of its own axes."""
        return settings

    def compile(self) -> None:  # noqa: B027
        """Compile what it needs beyond the simulation's code, before any task is solved."""

    @abc.abstractmethod
    def solve(self, attempt: Attempt, inner: Solve) -> Outcome:
        """Solve a task, or raise TaskError or InputError. `inner` solves with the studies before this one."""

    def more_tasks(self, axes: Sequence[Axis], columns: Callable[..., Mapping[str, Column]]) -> list[Axis] | None:
        """Once all tasks are finished, return wider axes or None. `columns(*names)` reads the results so far."""
        return None

    def resumed_axes(self, axes: Sequence[Axis], added: Mapping[str, Column]) -> Sequence[Axis]:
        """Return the axes to go on with, given the values that an earlier run added to each."""
        return axes

    def caveat(self, cut_short: bool) -> str | None:
        """Say why an estimate of the cost may be off. `cut_short` says that a timed task did not finish."""
        return None
