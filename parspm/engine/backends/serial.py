"""Define the interface of every back end, and implement it for a single process."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from parspm.engine.progress import Progress
from parspm.engine.queue import Queue
from parspm.engine.worker import Assignment, Worker

Value = TypeVar("Value")


class Backend:
    """Solves in this process alone, and is the base of the other back ends.

    Every rank calls each method, in the same order. An error on one rank is raised on all.
    """

    rank, size, workers = 0, 1, 1
    #: What `mpio` opens files with, if there are several ranks.
    communicator: Any = None

    def describe(self) -> str:
        return "this process"

    def first(self, function: Callable[[], Value]) -> Value:
        """Call on rank 0, and give all ranks the result."""
        return function()

    def each(self, function: Callable[[], Value]) -> Value:
        """Call on every rank, and give each its own result."""
        return function()

    def scatter(self, function: Callable[[], Sequence[Value]]) -> Value:
        """Call on rank 0, and give each rank one item of the result."""
        return function()[0]

    def funnel(self, produce: Callable[[], Any], consume: Callable[[Any], None]) -> None:
        """Pass all that each rank's `produce()` yields to rank 0's `consume`."""
        for item in produce():
            consume(item)

    def solve(self, assignment: Assignment, queue: Queue | None, progress: Progress) -> None:
        """Solve all tasks in the queue, which rank 0 holds."""
        assert queue is not None
        with contextlib.closing(Worker(assignment, 0)) as worker:
            while chunk := queue.take():
                for row in chunk:
                    worker.solve(row)
                    progress.advance(1)
