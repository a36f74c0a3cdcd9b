"""Run a local worker process, which shares a little memory with its parent."""

import contextlib
import mmap
import os
import pickle
import sys
import time
from multiprocessing.connection import Connection

import numpy as np

from parspm.engine.signals import SIGNALS
from parspm.engine.worker import Assignment, Worker
from parspm.errors import InputError, Stopped
from parspm.studies import tasks_again

# Indices into the run's status: whether to stop, and how many idle cores each busy worker may borrow.
STOP, SPARE_CORES = range(2)
# Indices into a slot's status: the task that is being solved there, or IDLE; when it began; and how many are finished.
ROW, BEGAN, FINISHED = range(3)
IDLE = -1
_PARENT_CHECK_SECONDS = 0.2  # a waiting worker ends this soon after its parent dies


class SharedStatus:
    """Maps the memory that holds the status of the `run` and of its `slots`. A slot has one worker at a time."""

    def __init__(self, descriptor: int) -> None:
        numbers = np.frombuffer(mmap.mmap(descriptor, 0), np.float64)
        self.run, self.slots = numbers[:2], numbers[2:].reshape(-1, 3)

    @staticmethod
    def size(slots: int) -> int:
        return 8 * (2 + 3 * slots)  # bytes: two doubles for the run, and three for each slot


def serve(assignment: Assignment, number: int, slot: int, status: SharedStatus, pipe: Connection, parent: int) -> None:
    """Solve the chunks (lists of tasks' rows) from the pipe. Answer each with None, or the error that ended it."""
    own, run = status.slots[slot], status.run
    worker = Worker(
        assignment, number, lambda: bool(run[STOP]) or os.getppid() != parent, lambda: int(run[SPARE_CORES])
    )
    with contextlib.suppress(EOFError, ConnectionError):
        try:
            with contextlib.closing(worker):
                while chunk := _next_chunk(pipe, parent):
                    for row in chunk:
                        own[BEGAN], own[ROW] = time.time(), row
                        worker.solve(row)
                        own[ROW] = IDLE
                        own[FINISHED] += 1
                    pipe.send(None)
        except (Stopped, OSError) as error:
            own[ROW] = IDLE
            pipe.send(error)


def _next_chunk(pipe: Connection, parent: int) -> list[int]:
    while not pipe.poll(_PARENT_CHECK_SECONDS):
        if os.getppid() != parent:
            return []
    return pipe.recv()


def main() -> None:
    """Start a worker that could not be forked, from its arguments and the job that its parent sends."""
    with SIGNALS.listening():
        number, slot, shared, descriptor, parent = map(int, sys.argv[1:])
        pipe = Connection(descriptor)
        recipe, *rest = pickle.loads(pipe.recv_bytes())
        try:
            tasks = tasks_again(*recipe)
        except InputError as error:
            _next_chunk(pipe, parent)
            pipe.send(error)
            return
        serve(Assignment(tasks, *rest), number, slot, SharedStatus(shared), pipe, parent)


if __name__ == "__main__":
    main()
