"""Solve tasks within their limits, checkpoint them, and append each outcome to the worker's own file, its journal."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parspm.engine.signals import SIGNALS
from parspm.errors import InputError, LimitError, Stopped, TaskError
from parspm.job.outcome import FAILED, Outcome
from parspm.job.study import Attempt
from parspm.job.tasks import Task, Tasks
from parspm.solver.running.supervision import RunningSimulation, State, Supervisor
from parspm.store.folder import RunFolder
from parspm.store.journal import Journal
from parspm.store.records import TaskRecord
from parspm.version import VERSION

# A task that has run for less is not worth a checkpoint.
_SECONDS_WORTH_SAVING = 0.05


@dataclass(frozen=True)
class Assignment:
    """Tells a worker its job. `token` names this run's journals; `checkpoints` has the keys of saved tasks."""

    tasks: Tasks
    output: Path
    token: str
    checkpoints: frozenset[bytes]


def time_limit_message(seconds: float) -> str:
    return f"the task passed limits.seconds = {seconds:g}. Raise the limit, or use a coarser resolution."


def _failure(task: Task, message: str) -> Outcome:
    has_fixed_step = task.settings.dt and not task.settings.tolerance
    return Outcome(FAILED, message, {"dt": task.settings.dt} if has_fixed_step else {})


class Worker(Supervisor):
    """Solves and journals tasks. `is_stopping` says if the run is ending; `spare` counts the cores it may borrow."""

    def __init__(
        self,
        assignment: Assignment,
        number: int,
        is_stopping: Callable[[], bool] = lambda: False,
        spare: Callable[[], int] = lambda: 0,
    ) -> None:
        self._tasks, self._checkpoints = assignment.tasks, assignment.checkpoints
        self._folder, self._number = RunFolder(assignment.output), number
        self._is_stopping, self._spare = is_stopping, spare
        self._job = job = assignment.tasks.job
        self._journal = Journal(self._folder.journal(f"{assignment.token}-{number}"), job.layout)
        self.most_bytes = job.limits.memory
        self._key, self._began, self._saved_at, self._has_checkpoint = b"", 0.0, 0.0, False

    def close(self) -> None:
        self._journal.close()

    def solve(self, row: int) -> None:
        """Solve and journal one task. Raise Stopped when told to stop, and OSError if the result cannot be kept."""
        self._raise_if_stopping()
        task, started = self._tasks[row], time.time()
        self._key, self._has_checkpoint = task.key, task.key in self._checkpoints
        saved = self._folder.load_checkpoint(task.key) if self._has_checkpoint else None
        self._saved_at = time.monotonic()
        self._began = self._saved_at - (float(saved["seconds"]) if saved else 0.0)
        try:
            outcome = self._job.solve(Attempt(task.parameters, task.settings, self, saved))
        except (TaskError, InputError) as error:
            outcome = _failure(task, str(error))
        except MemoryError:
            outcome = _failure(task, "the task ran out of memory. Use fewer particles, or fewer workers on a node.")
        except (Stopped, OSError):
            raise
        except Exception as error:
            outcome = _failure(task, f"unexpected {type(error).__name__}: {error}")
        seconds = time.monotonic() - self._began
        self._journal.append(TaskRecord(task.key, outcome, self._number, started, seconds, VERSION))
        if self._has_checkpoint:
            self._folder.drop_checkpoint(task.key)

    def fail(self, row: int, message: str, seconds: float) -> None:
        """Record a task whose own worker could not."""
        task, started = self._tasks[row], time.time() - seconds
        self._journal.append(TaskRecord(task.key, _failure(task, message), self._number, started, seconds, VERSION))

    def _raise_if_stopping(self) -> None:
        SIGNALS.check()
        if self._is_stopping():
            raise Stopped("stopped")

    def poll(self, state: Callable[[], State], simulation: RunningSimulation | None = None) -> None:
        """Enforce the time limit, save a checkpoint if one is due, and stop if the run is ending."""
        now, limits = time.monotonic(), self._job.limits
        self._journal.sync_if_due()
        if now - self._began > limits.seconds:
            raise LimitError(time_limit_message(limits.seconds))
        stopping = bool(SIGNALS.received) or self._is_stopping()
        if now - self._saved_at > (min(_SECONDS_WORTH_SAVING, limits.checkpoint) if stopping else limits.checkpoint):
            self._folder.save_checkpoint(self._key, state() | {"seconds": np.array(now - self._began)})
            self._saved_at, self._has_checkpoint = time.monotonic(), True
        if stopping:
            self._raise_if_stopping()

    def spare_cores(self) -> int:
        return self._spare()
