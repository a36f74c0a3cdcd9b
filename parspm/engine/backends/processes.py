"""Solve on local worker processes. One that dies takes only its own task with it."""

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
from collections.abc import Iterator
from multiprocessing.connection import Connection, wait

import cloudpickle

from parspm.claims import Heartbeat
from parspm.engine.backends import child
from parspm.engine.backends.serial import Backend
from parspm.engine.machine import allowed_cores
from parspm.engine.progress import Progress
from parspm.engine.queue import Queue
from parspm.engine.signals import SIGNALS
from parspm.engine.worker import Assignment, Worker, time_limit_message
from parspm.errors import Stopped

_GRACE_SECONDS = 5.0  # a worker has so long to notice its time limit by itself, before it is killed
_GRACE_SECONDS_AT_STOP = 30.0  # longer, since it must also save a checkpoint
_MOST_DEATHS_OUTSIDE_TASKS = 3  # for each slot; more show that replacing workers is futile
_POLL_SECONDS = 0.1  # often enough for progress and signals


class Processes(Backend):
    def __init__(self, workers: int) -> None:
        self.workers = workers
        self._numbers = itertools.count()

    def describe(self) -> str:
        return f"{self.workers} local processes" if self.workers > 1 else "1 local process"

    def solve(self, assignment: Assignment, queue: Queue | None, progress: Progress) -> None:
        assert queue is not None
        with tempfile.TemporaryFile() as shared:
            shared.write(bytes(child.SharedStatus.size(min(self.workers, len(queue)))))
            shared.flush()
            _Pool(assignment, queue, shared.fileno(), self._numbers, min(self.workers, allowed_cores())).work(progress)


def _can_fork() -> bool:
    """Return whether workers may be forked, which saves a second of imports but is unsafe beside threads or MPI."""
    mpi = sys.modules.get("mpi4py.MPI")
    threads = [thread for thread in threading.enumerate() if not isinstance(thread, Heartbeat)]
    alone = len(threads) == 1 and not (mpi and mpi.Is_initialized())
    return sys.platform == "linux" and alone and not multiprocessing.current_process().daemon


class _Child:
    """Starts one worker process, and lets the parent talk to it and watch it."""

    def __init__(self, assignment: Assignment, number: int, slot: int, status: child.SharedStatus, shared: int) -> None:
        self.number, self.state = number, status.slots[slot]
        self.slot, self.chunk, self._finished_before = slot, list[int](), 0
        self.state[child.ROW] = child.IDLE
        self.pipe, theirs = multiprocessing.Pipe()
        parent = os.getpid()

        def forked() -> None:
            self.pipe.close()
            child.serve(assignment, number, slot, status, theirs, parent)

        self._process: multiprocessing.process.BaseProcess | subprocess.Popen[bytes]
        if _can_fork():
            self._process = multiprocessing.get_context("fork").Process(target=forked)
            self._process.start()
            theirs.close()
            return
        arguments = map(str, (number, slot, shared, theirs.fileno(), parent))
        command = [sys.executable, "-P", "-m", child.__name__, *arguments]
        environment = os.environ | {
            "OPENBLAS_NUM_THREADS": "1",
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
        }
        self._process = subprocess.Popen(command, pass_fds=(shared, theirs.fileno()), env=environment)
        theirs.close()
        fields = assignment.tasks.recipe, assignment.output, assignment.token, assignment.checkpoints
        with contextlib.suppress(ConnectionError):
            self.pipe.send_bytes(cloudpickle.dumps(fields))

    def give(self, chunk: list[int]) -> None:
        """Send the worker a chunk, which is a list of tasks' rows. An empty one dismisses it."""
        self.chunk, self._finished_before = chunk, int(self.state[child.FINISHED])
        with contextlib.suppress(ConnectionError):
            self.pipe.send(chunk)

    def unfinished(self) -> list[int]:
        return self.chunk[int(self.state[child.FINISHED]) - self._finished_before :]

    def busy_seconds(self) -> float:
        return 0.0 if self.state[child.ROW] == child.IDLE else time.time() - self.state[child.BEGAN]

    def kill(self) -> None:
        self._process.kill()

    def reap(self) -> int:
        self.pipe.close()
        if isinstance(self._process, subprocess.Popen):
            return self._process.wait()
        self._process.join()
        return self._process.exitcode or 0


class _Pool:
    """Keeps a worker in every slot (a place in `child.SharedStatus`) until the queue is empty or the run must stop."""

    def __init__(self, assignment: Assignment, queue: Queue, shared: int, numbers: Iterator[int], cores: int) -> None:
        self._assignment, self._queue, self._numbers, self._cores = assignment, queue, numbers, cores
        self._shared, self._status = shared, child.SharedStatus(shared)
        self._children: dict[Connection, _Child] = {}
        self._error: BaseException | None = None
        self._deadline, self._idle_deaths = float("inf"), 0
        self._limit = assignment.tasks.job.limits.seconds

    def work(self, progress: Progress) -> None:
        counted = 0
        try:
            for slot in range(len(self._status.slots)):
                self._fill_slot(slot)
            while self._children:
                busy = max(sum(bool(worker.chunk) for worker in self._children.values()), 1)
                self._status.run[child.SPARE_CORES] = max(self._cores - busy, 0) // busy
                for pipe in wait(list(self._children), _POLL_SECONDS):
                    assert isinstance(pipe, Connection)
                    self._handle_answer(self._children[pipe])
                if SIGNALS.received:
                    self._stop(Stopped("stopped"))
                for worker in self._children.values():
                    if worker.busy_seconds() > self._limit + _GRACE_SECONDS or time.monotonic() > self._deadline:
                        worker.kill()
                finished = int(self._status.slots[:, child.FINISHED].sum())
                progress.advance(finished - counted)
                counted = finished
        finally:
            for worker in self._children.values():
                worker.kill()
                worker.reap()
        SIGNALS.check()
        if self._error:
            raise self._error

    def _fill_slot(self, slot: int) -> None:
        if not self._error and (chunk := self._queue.take()):
            worker = _Child(self._assignment, next(self._numbers), slot, self._status, self._shared)
            self._children[worker.pipe] = worker
            worker.give(chunk)

    def _stop(self, error: BaseException) -> None:
        if not self._error:
            self._error, self._deadline = error, time.monotonic() + _GRACE_SECONDS_AT_STOP
            self._status.run[child.STOP] = True

    def _handle_answer(self, worker: _Child) -> None:
        try:
            error = worker.pipe.recv()
        except (EOFError, ConnectionError):
            del self._children[worker.pipe]
            self._replace_dead(worker, worker.reap())
            return
        if error:
            self._stop(error)
        else:
            worker.give([] if self._error else self._queue.take())

    def _replace_dead(self, worker: _Child, code: int) -> None:
        """Record as failed the task in which a worker died, queue the rest of its chunk again, and start another."""
        rows, seconds = worker.unfinished(), worker.busy_seconds()
        if not rows or self._error or SIGNALS.received:
            return
        names = {-number: number.name for number in signal.Signals}  # most real-time signals have none
        how = f"was killed by {names.get(code, f'signal {-code}')}" if code < 0 else f"exited with code {code}"
        if worker.state[child.ROW] == rows[0]:
            message = f"its worker process {how}"
            if code == -signal.SIGKILL:
                message += ", perhaps for using too much memory"
            if seconds > self._limit:
                message = time_limit_message(self._limit)
            with contextlib.closing(Worker(self._assignment, worker.number)) as recorder:
                recorder.fail(rows.pop(0), message, seconds)
            worker.state[child.FINISHED] += 1
        else:
            self._idle_deaths += 1
            if self._idle_deaths > _MOST_DEATHS_OUTSIDE_TASKS * len(self._status.slots):
                self._stop(Stopped(f"worker processes keep dying outside any task; the last {how}"))
        self._queue.give_back(rows)
        self._fill_slot(worker.slot)
