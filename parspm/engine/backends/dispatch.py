"""Let ranks pull chunks (lists of tasks' rows) from rank 0, and pass a stop on to them all.

Rank 0 alone could not answer thousands of ranks. So they form groups, and the first of each relays the requests of its
group, as many in one message as have come since the last. A relay holds no tasks in reserve, so the load is balanced as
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

_POLL_SECONDS = 0.001  # a server's sleep: short beside a chunk, yet it leaves the core to the solver
_STOP_CHECK_SECONDS = 0.02  # a stop seems immediate, and looking for it costs short tasks nothing
_SECONDS_BETWEEN_REPORTS = 0.5  # often enough for a progress bar
# Messages towards rank 0 carry the number of tasks finished since the last, and of chunks that are wanted.
_ASK, _REPORT, _ABANDON, _LEAVE = range(4)  # want chunks; only count; stop everyone; this rank is done
# Messages away from rank 0 carry a list of chunks.
_CHUNKS, _STOP, _LEAVE_GRANTED = range(4, 7)
_DISPATCH = 1  # the tag of all these messages


def link_for(communicator: Any, queue: Queue | None, progress: Progress) -> "Dispatcher | Relay | Client":
    """Return the object from which this rank takes its chunks. Only rank 0 has the `queue`."""
    groups = Groups(communicator.size)
    members = groups.members(communicator.rank)
    if queue is not None:
        return Dispatcher(communicator, members, queue, progress)
    return Relay(communicator, members) if members else Client(communicator, groups.server(communicator.rank))


class _Server(abc.ABC):
    """Answers other ranks from a thread while its own rank solves. Only that thread calls MPI meanwhile.

    A one-sided counter would be simpler, but over TCP it stalls for as long as the counter's rank computes.
    """

    def __init__(self, communicator: Any, members: list[int]) -> None:
        self._communicator, self._active_members = communicator, set(members)
        self._lock, self._status = threading.Lock(), MPI.Status()
        self._is_stopping = self._has_passed_on_stop = False
        self._thread = threading.Thread(target=self._serve_or_abort)
        self._thread.start()

    @abc.abstractmethod
    def _serve(self) -> None: ...

    @abc.abstractmethod
    def _request(self, rank: int, chunks: int) -> None:
        """Handle a rank's request for this many chunks."""

    @abc.abstractmethod
    def count(self, tasks: int) -> None:
        """Note that so many more tasks are finished."""

    def is_stopping(self) -> bool:
        return self._is_stopping

    def leave(self, complete: bool) -> None:
        """Wait until all members have left. If this rank's work is not `complete`, tell them to stop."""
        if not complete:
            self._is_stopping = True
        while self._thread.is_alive():
            self._thread.join(_STOP_CHECK_SECONDS)
            if SIGNALS.received:
                self._is_stopping = True

    def _serve_or_abort(self) -> None:
        try:
            self._serve()
        except BaseException:  # the other ranks would wait for ever
            traceback.print_exc()
            self._communicator.Abort(Stopped.exit_code)

    def _next_message(self) -> Any:
        """Return the next message, or None. It probes twice, as the first may only make MPI poll the network."""
        probe = self._communicator.improbe
        message = probe(tag=_DISPATCH, status=self._status) or probe(tag=_DISPATCH, status=self._status)
        return message.recv() if message else None

    def _handle_member_message(self, kind: int, finished: int, chunks: int) -> None:
        rank = self._status.source
        if kind == _ASK:
            self._request(rank, chunks)
        elif kind == _ABANDON:
            self._is_stopping = True
        elif kind == _LEAVE:
            self._active_members.remove(rank)
            self._communicator.send((_LEAVE_GRANTED, []), rank, _DISPATCH)
        self.count(finished)

    def _pass_on_stop(self) -> None:
        if self._is_stopping and not self._has_passed_on_stop:
            self._has_passed_on_stop = True
            for rank in self._active_members:
                self._communicator.send((_STOP, []), rank, _DISPATCH)


class Dispatcher(_Server):
    """Serves chunks from the queue, on rank 0."""

    def __init__(self, communicator: Any, members: list[int], queue: Queue, progress: Progress) -> None:
        self._queue, self._progress = queue, progress
        self._first: list[int] | None = queue.take()  # kept for rank 0 itself
        super().__init__(communicator, members)

    def take(self) -> list[int]:
        with self._lock:
            chunk, self._first = self._first, None
            return chunk or ([] if self._is_stopping else self._queue.take())

    def count(self, tasks: int) -> None:
        with self._lock:
            self._progress.advance(tasks)

    def _request(self, rank: int, chunks: int) -> None:
        with self._lock:
            answer = [[]] * chunks if self._is_stopping else self._queue.take_many(chunks)
        self._communicator.send((_CHUNKS, answer), rank, _DISPATCH)

    def _serve(self) -> None:
        while self._active_members:
            self._pass_on_stop()
            if message := self._next_message():
                self._handle_member_message(*message)
            else:
                time.sleep(_POLL_SECONDS)


class Relay(_Server):
    """Serves one group of ranks, with at most one request on its way to rank 0."""

    def __init__(self, communicator: Any, members: list[int]) -> None:
        self._rank, self._client = communicator.rank, Client(communicator, 0)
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
        if not complete:  # set first, or the thread might end without telling rank 0
            self._is_stopping = True
        self._is_solving = False
        super().leave(complete)

    def _request(self, rank: int, chunks: int) -> None:
        with self._lock:
            self._waiting += [rank] * chunks

    def _serve(self) -> None:
        while self._active_members or self._is_solving or self._asked:
            while message := self._next_message():
                if self._status.source:
                    self._handle_member_message(*message)
                else:
                    self._handle_dispatcher_message(*message)
            self._pass_on_stop()
            self._tell_dispatcher()
            # Rank 0 may block until a long answer is received, so poll faster while one is due.
            time.sleep(_POLL_SECONDS / 10 if self._asked else _POLL_SECONDS)
        self._tell_dispatcher()
        self._client.leave(True)

    def _handle_dispatcher_message(self, kind: int, chunks: list[list[int]]) -> None:
        if kind == _STOP:
            self._is_stopping = True
            return
        for rank, chunk in zip(self._asked, chunks, strict=True):
            if rank == self._rank:
                self._own_chunks.put(chunk)
            else:
                self._communicator.send((_CHUNKS, [chunk]), rank, _DISPATCH)
        self._asked = []

    def _tell_dispatcher(self) -> None:
        if self._is_stopping and not self._has_abandoned:
            self._has_abandoned = True
            self._client.abandon()
        with self._lock:
            finished, self._finished = self._finished, 0
            is_asking = bool(self._waiting) and not self._asked
            if is_asking:
                self._asked, self._waiting = self._waiting, []
        self._client.count(finished)
        if is_asking:
            self._client.ask(len(self._asked))


class Client:
    """Connects a rank to its server, from which it takes chunks and to which it reports."""

    def __init__(self, communicator: Any, server: int) -> None:
        self._communicator, self._server, self._is_stopping, self._finished = communicator, server, False, 0
        self._reported = self._listened = time.monotonic()

    def _send(self, kind: int, chunks: int = 0) -> None:
        self._communicator.send((kind, self._finished, chunks), self._server, _DISPATCH)
        self._finished, self._reported = 0, time.monotonic()

    def _await(self, wanted: int) -> list[list[int]]:
        while True:
            kind, chunks = self._communicator.recv(source=self._server, tag=_DISPATCH)
            self._is_stopping |= kind == _STOP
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

    def is_stopping(self) -> bool:
        if not self._is_stopping and time.monotonic() - self._listened > _STOP_CHECK_SECONDS:
            self._listened = time.monotonic()
            if self._communicator.iprobe(self._server, _DISPATCH):
                self._await(_STOP)
        return self._is_stopping

    def abandon(self) -> None:
        self._send(_ABANDON)

    def leave(self, complete: bool) -> None:
        if not complete:
            self.abandon()
        self._send(_LEAVE)
        self._await(_LEAVE_GRANTED)
