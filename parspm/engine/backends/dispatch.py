"""How ranks pull chunks of tasks from rank 0, and how a stop reaches them all.

Rank 0 alone could not answer thousands. So the ranks form groups, and the first of each relays the requests of its
group, as many in one message as have come since the last. A relay holds no tasks in stock, so they are balanced as
well as by one queue.
"""

import abc
import threading
import time
import traceback
from queue import SimpleQueue
from typing import Any

from mpi4py import MPI

from parspm.engine.groups import Groups
from parspm.engine.progress import Progress
from parspm.engine.queue import Queue
from parspm.engine.signals import SIGNALS
from parspm.errors import Stopped

_POLL_SECONDS, _SECONDS_BETWEEN_REPORTS = 0.001, 0.5
# Towards rank 0, each with the number of tasks finished since the last, and of chunks that are wanted.
_ASK, _REPORT, _ABANDON, _LEAVE = range(4)
# Away from rank 0, each with a list of chunks.
_CHUNKS, _RECALL, _FAREWELL = range(4, 7)
_DISPATCH = 1  # the tag of all these messages


def link_for(communicator: Any, queue: Queue | None, progress: Progress) -> "Dispatcher | Relay | Line":
    """What this rank takes its chunks from. Only rank 0 has the `queue`."""
    groups = Groups(communicator.size)
    members = groups.members(communicator.rank)
    if queue is not None:
        return Dispatcher(communicator, members, queue, progress)
    return Relay(communicator, members) if members else Line(communicator, groups.server(communicator.rank))


class _Server(abc.ABC):
    """A thread that answers some other ranks while its own rank solves. It alone calls MPI meanwhile.

    A one-sided counter would be simpler, but over TCP it stalls for as long as the counter's rank computes.
    """

    def __init__(self, communicator: Any, members: list[int]) -> None:
        self._communicator, self._present = communicator, set(members)
        self._lock, self._status = threading.Lock(), MPI.Status()
        self._recalled = self._has_told = False
        self._thread = threading.Thread(target=self._serve_or_abort)
        self._thread.start()

    @abc.abstractmethod
    def _serve(self) -> None: ...

    @abc.abstractmethod
    def _request(self, rank: int, chunks: int) -> None: ...

    @abc.abstractmethod
    def count(self, tasks: int) -> None: ...

    def recalled(self) -> bool:
        return self._recalled

    def leave(self, complete: bool) -> None:
        if not complete:
            self._recalled = True
        while self._thread.is_alive():
            self._thread.join(0.05)
            if SIGNALS.received:
                self._recalled = True

    def _serve_or_abort(self) -> None:
        try:
            self._serve()
        except BaseException:  # the other ranks would wait for ever
            traceback.print_exc()
            self._communicator.Abort(Stopped.exit_code)

    def _next_message(self) -> Any:
        """None if there is none just now. A first probe may only make MPI look at the network."""
        probe = self._communicator.improbe
        message = probe(tag=_DISPATCH, status=self._status) or probe(tag=_DISPATCH, status=self._status)
        return message.recv() if message else None

    def _hear_member(self, kind: int, finished: int, chunks: int) -> None:
        rank = self._status.source
        if kind == _ASK:
            self._request(rank, chunks)
        elif kind == _ABANDON:
            self._recalled = True
        elif kind == _LEAVE:
            self._present.remove(rank)
            self._communicator.send((_FAREWELL, []), rank, _DISPATCH)
        self.count(finished)

    def _pass_on_recall(self) -> None:
        if self._recalled and not self._has_told:
            self._has_told = True
            for rank in self._present:
                self._communicator.send((_RECALL, []), rank, _DISPATCH)


class Dispatcher(_Server):
    """Rank 0's server, which has the queue."""

    def __init__(self, communicator: Any, members: list[int], queue: Queue, progress: Progress) -> None:
        self._queue, self._progress = queue, progress
        self._first: list[int] | None = queue.take()
        super().__init__(communicator, members)

    def take(self) -> list[int]:
        with self._lock:
            chunk, self._first = self._first, None
            return chunk or ([] if self._recalled else self._queue.take())

    def count(self, tasks: int) -> None:
        with self._lock:
            self._progress.advance(tasks)

    def _request(self, rank: int, chunks: int) -> None:
        with self._lock:
            answer = [[]] * chunks if self._recalled else self._queue.take_many(chunks)
        self._communicator.send((_CHUNKS, answer), rank, _DISPATCH)

    def _serve(self) -> None:
        while self._present:
            self._pass_on_recall()
            if message := self._next_message():
                self._hear_member(*message)
            else:
                time.sleep(_POLL_SECONDS)


class Relay(_Server):
    """The server of a group, with at most one request on its way to rank 0."""

    def __init__(self, communicator: Any, members: list[int]) -> None:
        self._rank, self._line = communicator.rank, Line(communicator, 0)
        self._own_chunks: SimpleQueue[list[int]] = SimpleQueue()
        # The ranks that want a chunk, and those for which one has been asked.
        self._waiting, self._asked = list[int](), list[int]()
        self._finished, self._is_solving, self._has_abandoned = 0, True, False
        super().__init__(communicator, members)

    def take(self) -> list[int]:
        self._request(self._rank, 1)
        return self._own_chunks.get()

    def count(self, tasks: int) -> None:
        with self._lock:
            self._finished += tasks

    def leave(self, complete: bool) -> None:
        if not complete:  # first, or the thread might leave without a word of it
            self._recalled = True
        self._is_solving = False
        super().leave(complete)

    def _request(self, rank: int, chunks: int) -> None:
        with self._lock:
            self._waiting += [rank] * chunks

    def _serve(self) -> None:
        while self._present or self._is_solving or self._asked:
            while message := self._next_message():
                if self._status.source:
                    self._hear_member(*message)
                else:
                    self._hear_dispatcher(*message)
            self._pass_on_recall()
            self._tell_dispatcher()
            # Rank 0 may be held up until a long answer is taken from it.
            time.sleep(_POLL_SECONDS / 10 if self._asked else _POLL_SECONDS)
        self._tell_dispatcher()
        self._line.leave(True)

    def _hear_dispatcher(self, kind: int, chunks: list[list[int]]) -> None:
        if kind == _RECALL:
            self._recalled = True
            return
        for rank, chunk in zip(self._asked, chunks, strict=True):
            if rank == self._rank:
                self._own_chunks.put(chunk)
            else:
                self._communicator.send((_CHUNKS, [chunk]), rank, _DISPATCH)
        self._asked = []

    def _tell_dispatcher(self) -> None:
        if self._recalled and not self._has_abandoned:
            self._has_abandoned = True
            self._line.abandon()
        with self._lock:
            finished, self._finished = self._finished, 0
            is_asking = bool(self._waiting) and not self._asked
            if is_asking:
                self._asked, self._waiting = self._waiting, []
        self._line.count(finished)
        if is_asking:
            self._line.ask(len(self._asked))


class Line:
    """A rank's line to its server."""

    def __init__(self, communicator: Any, server: int) -> None:
        self._communicator, self._server, self._recalled, self._finished = communicator, server, False, 0
        self._reported = self._listened = time.monotonic()

    def _send(self, kind: int, chunks: int = 0) -> None:
        self._communicator.send((kind, self._finished, chunks), self._server, _DISPATCH)
        self._finished, self._reported = 0, time.monotonic()

    def _await(self, wanted: int) -> list[list[int]]:
        while True:
            kind, chunks = self._communicator.recv(source=self._server, tag=_DISPATCH)
            self._recalled |= kind == _RECALL
            if kind == wanted:
                return chunks

    def ask(self, chunks: int) -> None:
        self._send(_ASK, chunks)

    def answer(self) -> list[list[int]]:
        return self._await(_CHUNKS)

    def take(self) -> list[int]:
        self.ask(1)
        return self.answer()[0]

    def count(self, tasks: int) -> None:
        self._finished += tasks
        if self._finished and time.monotonic() - self._reported > _SECONDS_BETWEEN_REPORTS:
            self._send(_REPORT)

    def recalled(self) -> bool:
        if not self._recalled and time.monotonic() - self._listened > 0.02:
            self._listened = time.monotonic()
            if self._communicator.iprobe(self._server, _DISPATCH):
                self._await(_RECALL)
        return self._recalled

    def abandon(self) -> None:
        self._send(_ABANDON)

    def leave(self, complete: bool) -> None:
        if not complete:
            self.abandon()
        self._send(_LEAVE)
        self._await(_FAREWELL)
