"""The real queue on ranks that this machine does not have."""

import heapq
from pathlib import Path

import numpy as np

import parspm
from benchmarks.engine import on_ranks
from benchmarks.timing import medians, python, run, seconds, tiny_job
from parspm.claims import Role
from parspm.engine.queue import Queue
from parspm.engine.validate import checked_tasks
from parspm.store import writer
from parspm.store.folder import RunFolder
from parspm.store.index import IndexBuilder, scan_journal
from parspm.store.resuming import take_up

TASKS = 100_000


def makespan(costs: np.ndarray, ranks: int, latency: float, service: float) -> float:
    """Seconds until the last rank is done. The queue takes all costs to be equal, as it does in a plain sweep."""
    queue, free_at, end = Queue(np.arange(len(costs)), np.ones(len(costs)), ranks), 0.0, 0.0
    asking = [0.0] * ranks
    while asking:
        free_at = max(free_at, heapq.heappop(asking) + latency) + service
        if chunk := queue.take():
            heapq.heappush(asking, free_at + costs[chunk].sum())
        end = max(end, free_at)
    return end


def _serial_seconds() -> float:
    """What no number of ranks shortens: starting, and rank 0's listing, indexing and laying out of the tasks."""
    run(tiny_job(1), ranks=2)
    (start,) = medians(lambda: run(tiny_job(1), ranks=2))
    job, folder = tiny_job(TASKS), RunFolder(Path("parts.h5"))
    python("-m", "parspm", "run", job, "-o", "parts.h5", "--part", "0/1")
    folder.claim(Role.RUN)
    codec = folder.read().catalogue.codec
    batches = [batch for k, path in enumerate(folder.journals()) for batch in scan_journal(path, k, codec)]

    def on_rank_0() -> None:
        tasks, unfinished = take_up(folder, checked_tasks(job, None), False, False)
        Queue(np.arange(TASKS), tasks.costs(), 1024)
        builder = IndexBuilder(unfinished.keys, folder.journals(), codec)
        for batch in batches:
            builder.add(batch)
        writer.lay_out(Path("laid-out.h5"), unfinished.catalogue, builder.build(), "serial")

    serial = start + seconds(on_rank_0)
    folder.release()
    return serial


def simulated_efficiency():
    """SIMULATED, for 100,000 tasks with the costs of the Example 2 scan, without contention for network or disk"""
    measured = parspm.run("example2-scan", workers=1).ledger()["seconds"].to_numpy()
    costs = np.interp(np.linspace(0, 1, TASKS), np.linspace(0, 1, len(measured)), measured)
    (latency, service), serial = on_ranks("dispatch", tiny_job(1)), _serial_seconds()
    yield f"measured: tasks of {costs.min():.2f} to {costs.max():.2f} s, {serial:.1f} s of serial work"
    yield f"measured: a request waits {latency * 1e3:.2f} ms, and takes {service * 1e6:.0f} us to serve"
    for ranks in (64, 1024, 16384):
        ideal, span = costs.sum() / ranks, makespan(costs, ranks, latency, service)
        yield f"{ranks:>6} ranks: {ideal / span:.1%} while solving, {ideal / (span + serial):.1%} with the serial work"
