"""The back end of local worker processes. One that dies takes only its own task with it."""

import contextlib
import itertools
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from multiprocessing.connection import Connection, wait

import cloudpickle

from parspm.claims import Heartbeat
from parspm.engine.backends import child
from parspm.engine.backends.serial import Backend
from parspm.engine.machine import allowed_cores
from parspm.engine.progress import Progress
from parspm.engine.queue import Queue
from parspm.engine.signals import SIGNALS
from parspm.engine.worker import Assignment, Worker, never_recalled, time_limit_message
from parspm.errors import Stopped

# How long a worker has to notice a limit or a stop by itself, before it is killed.
_GRACE_SECONDS = 5.0
_MOST_IDLE_DEATHS = 3


class Processes(Backend):
    def __init__(self, workers: int) -> None:
        self.workers = workers
        self._numbers = itertools.count()

    def describe(self) -> str:
        return f"{self.workers} local processes" if self.workers > 1 else "1 local process"

    def solve(self, assignment: Assignment, queue: Queue | None, progress: Progress) -> None:
        assert queue is not None
        with tempfile.TemporaryFile() as shared:
            seats = min(self.workers, len(queue))
            shared.write(bytes(child.Board.size(seats)))
            shared.flush()
            board = child.Board(shared.fileno())

            def start_worker(seat: int) -> _Child:
                return _Child(assignment, next(self._numbers), seat, board, shared.fileno())

            _Pool(assignment, queue, board, start_worker, min(self.workers, allowed_cores())).work(progress)


def _can_fork() -> bool:
    """Forking saves each worker a second of imports, but is unsafe beside threads or MPI."""
    mpi = sys.modules.get("mpi4py.MPI")
    threads = [thread for thread in threading.enumerate() if not isinstance(thread, Heartbeat)]
    alone = len(threads) == 1 and not (mpi and mpi.Is_initialized())
    return sys.platform == "linux" and alone and not multiprocessing.current_process().daemon


class _Child:
    """The parent's handle on one worker."""

    def __init__(self, assignment: Assignment, number: int, seat: int, board: child.Board, shared: int) -> None:
        self.number, self.state = number, board.seats[seat]
        self.seat, self.chunk, self._finished_before = seat, list[int](), 0
        self.state[0] = child.IDLE
        self.line, theirs = multiprocessing.Pipe()
        parent = os.getpid()

        def forked() -> None:
            self.line.close()
            child.serve(assignment, number, seat, board, theirs, parent)

        self._process: multiprocessing.process.BaseProcess | subprocess.Popen[bytes]
        if _can_fork():
            self._process = multiprocessing.get_context("fork").Process(target=forked)
            self._process.start()
            theirs.close()
            return
        arguments = map(str, (number, seat, shared, theirs.fileno(), parent))
        command = [sys.executable, "-P", "-m", child.__name__, *arguments]
        environment = os.environ | {
            "OPENBLAS_NUM_THREADS": "1",
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        }
        self._process = subprocess.Popen(command, pass_fds=(shared, theirs.fileno()), env=environment)
        theirs.close()
        tasks = assignment.tasks
        with contextlib.suppress(ConnectionError):
            self.line.send_bytes(
                cloudpickle.dumps(
                    (
                        tasks.job.source,
                        tasks.job.identity,
                        tasks.axes,
                        assignment.output,
                        assignment.token,
                        assignment.checkpoints,
                    )
                )
            )

    def give(self, chunk: list[int]) -> None:
        """An empty chunk dismisses the worker."""
        self.chunk, self._finished_before = chunk, int(self.state[2])
        with contextlib.suppress(ConnectionError):
            self.line.send(chunk)

    def unfinished(self) -> list[int]:
        return self.chunk[int(self.state[2]) - self._finished_before :]

    def busy_seconds(self) -> float:
        return 0.0 if self.state[0] == child.IDLE else time.time() - self.state[1]

    def kill(self) -> None:
        self._process.kill()

    def reap(self) -> int:
        self.line.close()
        if isinstance(self._process, subprocess.Popen):
            return self._process.wait()
        self._process.join()
        return self._process.exitcode or 0


class _Pool:
    """Keeps every seat filled until the queue is empty or the run must stop."""

    def __init__(
        self,
        assignment: Assignment,
        queue: Queue,
        board: child.Board,
        start_worker: Callable[[int], _Child],
        cores: int,
    ) -> None:
        self._assignment, self._queue, self._board, self._start_worker, self._cores = (
            assignment,
            queue,
            board,
            start_worker,
            cores,
        )
        self._children: dict[Connection, _Child] = {}
        self._error: BaseException | None = None
        self._deadline, self._idle_deaths = float("inf"), 0
        self._limit = assignment.tasks.job.limits.seconds

    def work(self, progress: Progress) -> None:
        counted = 0
        try:
            for seat in range(len(self._board.seats)):
                self._seat(seat)
            while self._children:
                busy = max(sum(bool(one.chunk) for one in self._children.values()), 1)
                self._board.run[1] = max(self._cores - busy, 0) // busy
                for line in wait(list(self._children), 0.1):
                    assert isinstance(line, Connection)
                    self._hear(self._children[line])
                if SIGNALS.received:
                    self._stop(Stopped("stopped"))
                for one in self._children.values():
                    if one.busy_seconds() > self._limit + _GRACE_SECONDS or time.monotonic() > self._deadline:
                        one.kill()
                finished = int(self._board.seats[:, 2].sum())
                progress.advance(finished - counted)
                counted = finished
        finally:
            for one in self._children.values():
                one.kill()
                one.reap()
        SIGNALS.check()
        if self._error:
            raise self._error

    def _seat(self, seat: int) -> None:
        if not self._error and (chunk := self._queue.take()):
            one = self._start_worker(seat)
            self._children[one.line] = one
            one.give(chunk)

    def _stop(self, error: BaseException) -> None:
        if not self._error:
            self._error, self._board.run[0], self._deadline = error, True, time.monotonic() + 6 * _GRACE_SECONDS

    def _hear(self, one: _Child) -> None:
        try:
            error = one.line.recv()
        except (EOFError, ConnectionError):
            del self._children[one.line]
            self._replace_dead(one, one.reap())
            return
        if error:
            self._stop(error)
        else:
            one.give([] if self._error else self._queue.take())

    def _replace_dead(self, one: _Child, code: int) -> None:
        rows, seconds = one.unfinished(), one.busy_seconds()
        if not rows or self._error or SIGNALS.received:
            return
        how = f"was killed by {signal.Signals(-code).name}" if code < 0 else f"exited with code {code}"
        if one.state[0] == rows[0]:
            message = f"its worker process {how}"
            if code == -signal.SIGKILL:
                message += ", perhaps for using too much memory"
            with contextlib.closing(Worker(self._assignment, one.number, never_recalled)) as recorder:
                recorder.fail(
                    rows.pop(0), time_limit_message(self._limit) if seconds > self._limit else message, seconds
                )
            one.state[2] += 1
        else:
            self._idle_deaths += 1
            if self._idle_deaths > _MOST_IDLE_DEATHS * len(self._board.seats):
                self._stop(Stopped(f"worker processes keep dying outside any task; the last {how}"))
        self._queue.give_back(rows)
        self._seat(one.seat)
