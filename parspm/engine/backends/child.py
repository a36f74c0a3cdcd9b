"""A local worker process, and the memory that it shares with its parent."""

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

IDLE = -1


class Board:
    """`run` holds whether to stop and the spare cores of a busy worker. For each seat, `seats` holds the
    row being solved, when it began, and how many tasks have been finished there."""

    def __init__(self, descriptor: int) -> None:
        numbers = np.frombuffer(mmap.mmap(descriptor, 0), np.float64)
        self.run, self.seats = numbers[:2], numbers[2:].reshape(-1, 3)

    @staticmethod
    def size(seats: int) -> int:
        return 8 * (2 + 3 * seats)


def serve(assignment: Assignment, number: int, seat: int, board: Board, line: Connection, parent: int) -> None:
    """Solve the chunks that come down the line. Each is answered by None, or by the error that ended it."""
    own = board.seats[seat]
    worker = Worker(assignment, number, lambda: bool(board.run[0]) or os.getppid() != parent, lambda: int(board.run[1]))
    with contextlib.suppress(EOFError, ConnectionError):
        try:
            with contextlib.closing(worker):
                while chunk := _next_chunk(line, parent):
                    for row in chunk:
                        own[1], own[0] = time.time(), row
                        worker.solve(row)
                        own[0] = IDLE
                        own[2] += 1
                    line.send(None)
        except (Stopped, OSError) as error:
            own[0] = IDLE
            line.send(error)


def _next_chunk(line: Connection, parent: int) -> list[int]:
    while not line.poll(0.2):
        if os.getppid() != parent:
            return []
    return line.recv()


def main() -> None:
    """The start of a worker that could not be forked."""
    with SIGNALS.listening():
        number, seat, shared, descriptor, parent = map(int, sys.argv[1:])
        line = Connection(descriptor)
        source, identity, axes, *rest = pickle.loads(line.recv_bytes())
        try:
            tasks = tasks_again(source, identity, axes)
        except InputError as error:
            _next_chunk(line, parent)
            line.send(error)
            return
        serve(Assignment(tasks, *rest), number, seat, Board(shared), line, parent)


if __name__ == "__main__":
    main()
