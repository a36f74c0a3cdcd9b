"""How ranks pull chunks of tasks from rank 0, and how a stop reaches them all."""

import threading
import time
import traceback
from typing import Any

from mpi4py import MPI

from parspm.engine.progress import Progress
from parspm.engine.queue import Queue
from parspm.engine.signals import SIGNALS
from parspm.errors import Stopped

_POLL_SECONDS = 0.001
# To rank 0, each with the number of tasks finished since the last.
_ASK, _REPORT, _LEAVE, _ABANDON = range(4)
# From rank 0.
_CHUNK, _RECALL, _FAREWELL = range(3)
_DISPATCH = 1  # the tag of all these messages


class Dispatcher:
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
            message = communicator.improbe(tag=_DISPATCH, status=status) or communicator.improbe(
                tag=_DISPATCH, status=status
            )
            if not message:
                time.sleep(_POLL_SECONDS)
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


class Line:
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

    def ask(self) -> None:
        self._send(_ASK)

    def answer(self) -> list[int]:
        return self._await(_CHUNK)

    def take(self) -> list[int]:
        self.ask()
        return self.answer()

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
