"""Solve on MPI ranks. `serial.Backend` says what each method does."""

import contextlib
import functools
import pickle
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cloudpickle
from mpi4py import MPI

from parspm.engine.backends.dispatch import link_for
from parspm.engine.backends.serial import Backend, Value
from parspm.engine.progress import Progress
from parspm.engine.queue import Queue
from parspm.engine.worker import Assignment, Worker
from parspm.errors import InputError, ParspmError, Stopped

_BULK_TAG = 2  # for `scatter` and `funnel`; `dispatch` uses tag 1
# Polling backs off, in seconds: a short wait adds little delay, and a long one uses little of the processor.
_FIRST_PAUSE, _PAUSE_GROWTH, _LONGEST_PAUSE = 1e-5, 1.3, 0.005


class Ranks(Backend):
    def __init__(self) -> None:
        if MPI.Query_thread() < MPI.THREAD_SERIALIZED:
            raise InputError("MPI was initialised without thread support; parspm needs MPI_THREAD_SERIALIZED")
        self.communicator = _private_world()
        self.rank, self.size = self.communicator.rank, self.communicator.size
        self.workers = self.size

    def describe(self) -> str:
        return f"{self.size} MPI ranks"

    def each(self, function: Callable[[], Value]) -> Value:
        value, error = None, None
        try:
            value = function()
        except BaseException as caught:
            error = caught
        # A blocking call would spin, on a core that a busy rank may need.
        waiting, pause = self.communicator.Ibarrier(), _FIRST_PAUSE
        while not waiting.Test():
            time.sleep(pause := min(_PAUSE_GROWTH * pause, _LONGEST_PAUSE))
        # All raise one error: the lowest rank's among those with a cause (0), or else told to stop (1). 2 is no error.
        was_told_to_stop = isinstance(error, Stopped) and not error.signal
        _, culprit = self.communicator.allreduce((2 if error is None else int(was_told_to_stop), self.rank), op=MPI.MIN)
        failure = self.communicator.bcast(_picklable(error) if culprit == self.rank else None, root=culprit)
        if failure is not None:
            raise error if error and culprit == self.rank else failure
        return value  # type: ignore[return-value]

    def first(self, function: Callable[[], Value]) -> Value:
        kept: list[Value] = []

        def call() -> bytes | None:
            if self.rank:
                return None
            kept.append(function())
            return cloudpickle.dumps(kept[0])

        data = self.communicator.bcast(self.each(call))
        return kept[0] if kept else pickle.loads(data)

    def scatter(self, function: Callable[[], Sequence[Value]]) -> Value:
        items = self.each(lambda: None if self.rank else function())
        if items is None:
            return self.communicator.recv(source=0, tag=_BULK_TAG)
        for rank in range(1, self.size):  # one at a time, so that only one is ever pickled
            self.communicator.send(items[rank], rank, _BULK_TAG)
        return items[0]

    def funnel(self, produce: Callable[[], Any], consume: Callable[[Any], None]) -> None:
        def send() -> None:
            try:
                for item in produce():
                    self.communicator.send(item, 0, _BULK_TAG)
            finally:
                self.communicator.send(None, 0, _BULK_TAG)

        def receive() -> None:
            def incoming() -> Iterator[Any]:
                for _ in range(1, self.size):
                    while (item := self.communicator.recv(tag=_BULK_TAG)) is not None:
                        yield item

            others = incoming()
            try:
                for source in (produce(), others):
                    for item in source:
                        consume(item)
            finally:
                for _ in others:  # senders must not be left waiting
                    pass

        self.each(send if self.rank else receive)

    def solve(self, assignment: Assignment, queue: Queue | None, progress: Progress) -> None:
        def work() -> None:
            link = link_for(self.communicator, queue, progress)
            complete = False
            try:
                with contextlib.closing(Worker(assignment, self.rank, link.is_stopping)) as worker:
                    while chunk := link.take():
                        for row in chunk:
                            worker.solve(row)
                            link.count(1)
                complete = True
            finally:
                link.leave(complete)

        self.each(work)


@functools.cache
def _private_world() -> Any:
    """Return a communicator whose messages cannot meet those of the user's own program."""
    return MPI.COMM_WORLD.Dup()


def _picklable(error: BaseException | None) -> BaseException | None:
    if error is None or isinstance(error, ParspmError | OSError):
        return error
    return RuntimeError(f"on rank {MPI.COMM_WORLD.rank}:\n{''.join(traceback.format_exception(error))}")
