"""Measurements that run under mpiexec: `python -m benchmarks.on_ranks NAME ...`."""

import functools
import resource
import statistics
import sys
import time

import numpy as np
from mpi4py import MPI

import parspm
from benchmarks.timing import medians, seconds
from parspm.engine.backends.dispatch import Client, Dispatcher
from parspm.engine.progress import Progress
from parspm.engine.queue import Queue
from parspm.engine.validate import checked_tasks
from parspm.job.study import Attempt
from parspm.solver.running.supervision import Supervisor

WORLD = MPI.COMM_WORLD
_tasks = functools.cache(lambda job: checked_tasks(job, None))


def sweep(job):
    """Seconds in parspm.run with the model loaded, and the most MB of any rank."""
    _tasks(job).compile()
    WORLD.barrier()
    elapsed = seconds(lambda: parspm.run(job, "out.h5", overwrite=True, backend="mpi"))
    return elapsed, WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, MPI.MAX)


def _solve(tasks, row):
    task = tasks[row]
    return tasks.job.solve(Attempt(task.parameters, task.settings, Supervisor()))


def solve_row(job, row):
    return _solve(_tasks(job), row)


def futures(job, chunk):
    """Seconds to solve the same tasks and return their outcomes, with nothing stored."""
    from mpi4py.futures import MPIPoolExecutor

    with MPIPoolExecutor() as pool:
        solve = functools.partial(solve_row, job)
        pool.submit(solve, 0).result()
        return (seconds(lambda: sum(1 for _ in pool.map(solve, range(len(_tasks(job))), chunksize=int(chunk)))),)


def dispatch(job):
    """While rank 0 solves: seconds to answer a lone request, to serve one of many, and to add a chunk to it."""
    communicator, burst = WORLD.Dup(), 200
    if WORLD.rank == 0:
        tasks = checked_tasks(job, {"solver.dt": 5e-5})
        tasks.compile()
        dispatcher = Dispatcher(communicator, [1], Queue(np.arange(10**6), np.ones(10**6), 16384), Progress(False))
        WORLD.barrier()
        while not WORLD.iprobe():
            _solve(tasks, 0)
        dispatcher.leave(True)
        return WORLD.recv()
    line = Client(communicator, 0)
    WORLD.barrier()
    lone = [time.sleep(0.003 + k * 1e-5) or seconds(line.take) for k in range(300)]

    def queued(chunks):
        for _ in range(burst):
            line.ask(chunks)
        for _ in range(burst):
            line.answer()

    one, many = (median / burst for median in medians(lambda: queued(1), lambda: queued(17), rounds=15))
    WORLD.send((statistics.mean(lone), one, max(many - one, 0) / 16), 0)
    return line.leave(True)


if __name__ == "__main__":
    result = globals()[sys.argv[1]](*sys.argv[2:])
    if WORLD.rank == 0:
        print(*result)
