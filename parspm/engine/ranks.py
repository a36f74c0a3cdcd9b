"""The MPI back end. Importing this module initialises MPI."""

import contextlib
import functools
import pickle
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import cloudpickle
from mpi4py import MPI

from parspm.engine.backend import Backend, Value
from parspm.engine.progress import Progress
from parspm.engine.queue import Queue
from parspm.engine.signals import SIGNALS
from parspm.engine.worker import Assignment, Worker
from parspm.errors import InputError, ParspmError, Stopped

POLL_SECONDS = 0.001
# To rank 0, each with the number of tasks finished since the last.
_ASK, _REPORT, _LEAVE, _ABANDON = range(4)
# From rank 0.
_CHUNK, _RECALL, _FAREWELL = range(3)
_DISPATCH, _FUNNEL = 1, 2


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
        waiting, pause = self.communicator.Ibarrier(), 1e-5
        while not waiting.Test():
            time.sleep(pause := min(1.3 * pause, 0.005))
        # A rank that stopped only because it was recalled does not know why.
        recalled = isinstance(error, Stopped) and not error.signal
        _, culprit = self.communicator.allreduce((2 if error is None else int(recalled), self.rank), op=MPI.MIN)
        failure = self.communicator.bcast(_portable(error) if culprit == self.rank else None, root=culprit)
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
            return self.communicator.recv(source=0, tag=_FUNNEL)
        for rank in range(1, self.size):  # one at a time, so that only one is ever pickled
            self.communicator.send(items[rank], rank, _FUNNEL)
        return items[0]

    def funnel(self, produce: Callable[[], Any], consume: Callable[[Any], None]) -> None:
        def send() -> None:
            try:
                for item in produce():
                    self.communicator.send(item, 0, _FUNNEL)
            finally:
                self.communicator.send(None, 0, _FUNNEL)

        def receive() -> None:
            def incoming() -> Iterator[Any]:
                for _ in range(1, self.size):
                    while (item := self.communicator.recv(tag=_FUNNEL)) is not None:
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
            link = _Line(self.communicator) if queue is None else _Dispatcher(self.communicator, queue, progress)
            complete = False
            try:
                with contextlib.closing(Worker(assignment, self.rank, link.recalled)) as worker:
                    while chunk := link.take():
                        for row in chunk:
                            worker.solve(row)
                            link.count_one()
                complete = True
            finally:
                link.leave(complete)

        self.each(work)


@functools.cache
def _private_world() -> Any:
    """A communicator whose messages cannot meet those of the user's own program."""
    return MPI.COMM_WORLD.Dup()


def _portable(error: BaseException | None) -> BaseException | None:
    if error is None or isinstance(error, ParspmError | OSError):
        return error
    return RuntimeError(f"on rank {MPI.COMM_WORLD.rank}:\n{''.join(traceback.format_exception(error))}")


class _Dispatcher:
    """Rank 0's thread that answers the others while rank 0 solves.

    A one-sided counter would be simpler, but over TCP it stalls for as long as rank 0 computes.
    """

    def __init__(self, communicator: Any, queue: Queue, progress: Progress) -> None:
        self._communicator, self._queue, self._progress = communicator, queue, progress
        self._lock, self._recalled = threading.Lock(), False
        self._thread = threading.Thread(target=self._serve_or_abort)
        self._first: list[int] | None = queue.take()
        self._thread.start()

    def take(self) -> list[int]:
        with self._lock:
            chunk, self._first = self._first, None
            return chunk or ([] if self._recalled else self._queue.take())

    def count_one(self, tasks: int = 1) -> None:
        with self._lock:
            self._progress.advance(tasks)

    def recalled(self) -> bool:
        return self._recalled

    def leave(self, complete: bool) -> None:
        self._recalled |= not complete
        while self._thread.is_alive():
            self._thread.join(0.05)
            self._recalled |= bool(SIGNALS.received)

    def _serve_or_abort(self) -> None:
        try:
            self._serve()
        except BaseException:  # the other ranks would wait for ever
            traceback.print_exc()
            self._communicator.Abort(Stopped.exit_code)

    def _serve(self) -> None:
        communicator, status = self._communicator, MPI.Status()
        present, told = set(range(1, communicator.size)), False
        while present:
            if self._recalled and not told:
                told = True
                for rank in present:
                    communicator.send((_RECALL, []), rank, _DISPATCH)
            # A first probe may only make MPI look at the network.
            message = communicator.improbe(tag=_DISPATCH, status=status) or communicator.improbe(tag=_DISPATCH, status=status)
            if not message:
                time.sleep(POLL_SECONDS)
                continue
            (kind, finished), rank = message.recv(), status.source
            if kind == _ASK:
                with self._lock:
                    chunk = [] if self._recalled else self._queue.take()
                communicator.send((_CHUNK, chunk), rank, _DISPATCH)
            elif kind != _REPORT:
                present.remove(rank)
                self._recalled |= kind == _ABANDON
                communicator.send((_FAREWELL, []), rank, _DISPATCH)
            self.count_one(finished)


class _Line:
    """Another rank's line to the dispatcher."""

    def __init__(self, communicator: Any) -> None:
        self._communicator, self._recalled, self._finished = communicator, False, 0
        self._reported = self._listened = time.monotonic()
        self._report_seconds = max(0.25, communicator.size / 1000)

    def _send(self, kind: int) -> None:
        self._communicator.send((kind, self._finished), 0, _DISPATCH)
        self._finished, self._reported = 0, time.monotonic()

    def _await(self, wanted: int) -> list[int]:
        while True:
            kind, chunk = self._communicator.recv(source=0, tag=_DISPATCH)
            self._recalled |= kind == _RECALL
            if kind == wanted:
                return chunk

    def take(self) -> list[int]:
        self._send(_ASK)
        return self._await(_CHUNK)

    def count_one(self) -> None:
        self._finished += 1
        if time.monotonic() - self._reported > self._report_seconds:
            self._send(_REPORT)

    def recalled(self) -> bool:
        if not self._recalled and time.monotonic() - self._listened > 0.02:
            self._listened = time.monotonic()
            if self._communicator.iprobe(0, _DISPATCH):
                self._await(_RECALL)
        return self._recalled

    def leave(self, complete: bool) -> None:
        self._send(_LEAVE if complete else _ABANDON)
        self._await(_FAREWELL)
