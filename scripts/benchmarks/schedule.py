"""The real queue and groups, on ranks that this machine does not have."""

import heapq
import itertools
import re
import shutil
import subprocess
import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.engine import on_ranks
from benchmarks.timing import medians, python, run, seconds, tiny_job
from parspm.claims import Role
from parspm.engine.groups import Groups
from parspm.engine.queue import Queue
from parspm.engine.validate import checked_tasks
from parspm.native import cache
from parspm.store import writer
from parspm.store.folder import RunFolder
from parspm.store.index import IndexBuilder, scan_journal
from parspm.store.resuming import take_up

TASKS, RANKS, TASK_SECONDS = 1_000_000, 16_384, 0.1
_MEASURED_TASKS = 50_000


@dataclass(frozen=True)
class Costs:
    """Seconds until a server notices a message, to serve one, and to add a chunk to rank 0's answer."""

    latency: float
    message: float
    chunk: float


class Cluster:
    """The messages of `engine/backends/dispatch.py`, as events in the order of time. Each server does one at a time.

    The queue takes all tasks to be equal, as it does in a plain sweep. `solver` has the rank that solved each.
    """

    def __init__(self, seconds: np.ndarray, ranks: int, costs: Costs) -> None:
        self._seconds, self._costs, self._groups = seconds, costs, Groups(ranks)
        self._queue = Queue(np.arange(len(seconds)), np.ones(len(seconds)), ranks)
        self._relays = {rank for rank in range(1, ranks) if self._groups.members(rank)}
        self._waiting, self._asking = {relay: [] for relay in self._relays}, set()
        self._free_at, self._events, self._order = Counter(), [], itertools.count()
        self.solver, self.end = np.zeros(len(seconds), int), 0.0
        for rank in range(ranks):
            self._ask(0.0, rank)
        while self._events:
            now, _, handle, arguments = heapq.heappop(self._events)
            handle(now, *arguments)

    @property
    def ideal(self) -> float:
        return self._seconds.sum() / (self.solver.max() + 1)

    def _post(self, now, handle, *arguments) -> None:
        heapq.heappush(self._events, (now + self._costs.latency, next(self._order), handle, arguments))

    def _serve(self, server: int, now: float, seconds: float) -> float:
        self._free_at[server] = done = max(self._free_at[server], now) + seconds
        return done

    def _ask(self, now: float, rank: int) -> None:
        server = rank if rank in self._relays else self._groups.server(rank)
        if server:
            self._post(now, self._relay_request, server, rank)
        else:
            self._post(now, self._dispatch, 0, [rank])

    def _relay_request(self, now: float, relay: int, rank: int) -> None:
        self._waiting[relay].append(rank)
        self._forward(self._serve(relay, now, self._costs.message), relay)

    def _forward(self, now: float, relay: int) -> None:
        if self._waiting[relay] and relay not in self._asking:
            self._asking.add(relay)
            self._post(now, self._dispatch, relay, self._waiting[relay])
            self._waiting[relay] = []

    def _dispatch(self, now: float, relay: int, ranks: list[int]) -> None:
        chunks = self._queue.take_many(len(ranks))
        now = self._serve(0, now, self._costs.message + len(ranks) * self._costs.chunk)
        if relay:
            self._post(now, self._relay_answer, relay, ranks, chunks)
        else:
            self._solve(now, ranks[0], chunks[0])

    def _relay_answer(self, now: float, relay: int, ranks: list[int], chunks: list[list[int]]) -> None:
        for rank, chunk in zip(ranks, chunks, strict=True):
            self._solve(now := self._serve(relay, now, self._costs.message), rank, chunk)
        self._asking.remove(relay)
        self._forward(now, relay)

    def _solve(self, now: float, rank: int, chunk: list[int]) -> None:
        self.end = max(self.end, now)
        if chunk:
            self.solver[chunk] = rank
            self._ask(now + self._seconds[chunk].sum(), rank)


def _serial_seconds() -> float:
    """What no number of ranks shortens: starting, and rank 0's listing, indexing and laying out of the tasks."""
    run(tiny_job(1), ranks=2)
    (start,) = medians(lambda: run(tiny_job(1), ranks=2))
    job, folder = tiny_job(_MEASURED_TASKS), RunFolder(Path("parts.h5"))
    python("-m", "parspm", "run", job, "-o", "parts.h5", "--part", "0/1")
    folder.claim(Role.RUN)
    unfinished = folder.read()
    codec = unfinished.catalogue.codec
    batches = [batch for k, path in enumerate(folder.journals()) for batch in scan_journal(path, k, codec)]
    fresh = RunFolder(Path("fresh.h5"))
    fresh.claim(Role.RUN)

    def on_rank_0() -> None:
        tasks, _ = take_up(fresh, checked_tasks(job, None), False, False)
        Queue(np.arange(len(tasks)), tasks.costs(), RANKS)
        builder = IndexBuilder(unfinished.keys, folder.journals(), codec)
        for batch in batches:
            builder.add(batch)
        writer.lay_out(Path("laid-out.h5"), unfinished.catalogue, builder.build())

    serial = start + seconds(on_rank_0) * TASKS / _MEASURED_TASKS
    folder.remove()
    fresh.remove()
    return serial


def simulated_efficiency():
    """SIMULATED, for 1,000,000 tasks of 0.1 s on average, without contention for network or disk"""
    costs, serial = Costs(*on_ranks("dispatch", tiny_job(1))), _serial_seconds()
    yield (
        f"measured: a message waits {costs.latency * 1e3:.2f} ms, takes {costs.message * 1e6:.0f} us to serve, "
        f"and {costs.chunk * 1e6:.1f} us more for each chunk; {serial:.1f} s of serial work"
    )
    shapes = {
        "equal": np.ones(TASKS),
        "rising threefold along the sweep": np.linspace(0.5, 1.5, TASKS),
        "log-normal, a factor of 1.65 either way": np.random.default_rng(1).lognormal(0, 0.5, TASKS),
    }
    for name, shape in shapes.items():
        for ranks in (1024, RANKS):
            cluster = Cluster(TASK_SECONDS * shape / shape.mean(), ranks, costs)
            shares = cluster.ideal / cluster.end, cluster.ideal / (cluster.end + serial)
            yield f"{name:<40} {ranks:>6} ranks: {shares[0]:.1%} while solving, {shares[1]:.1%} with the serial work"


def files_opened():
    """by each rank of a real run on a warm cache, and SIMULATED for 1,000,000 tasks on 16,384 ranks"""
    if not shutil.which("strace"):
        yield "needs strace"
        return
    run(job := tiny_job(1000), ranks=2)
    traced = 'exec strace -f -z -o "trace.${OMPI_COMM_WORLD_RANK:-$PMI_RANK}" -e trace=open,openat,creat "$@"'
    words = [sys.executable, "-m", "parspm", "run", job, "-o", "out.h5", "--overwrite", "--quiet"]
    subprocess.run(["mpiexec", "-n", "2", "sh", "-c", traced, "sh", *words], check=True, capture_output=True)
    for rank in range(2):
        kinds = Counter(map(_kind_of_file, re.findall(r'"(.*)", (\S*O_\S*)', Path(f"trace.{rank}").read_text())))
        yield f"rank {rank}: " + ", ".join(f"{count} {kind}" for kind, count in sorted(kinds.items()) if kind)
    solver = Cluster(np.full(TASKS, TASK_SECONDS), RANKS, Costs(1e-3, 3e-5, 3e-6)).solver
    reads = sum(len(np.unique(slab)) for slab in np.array_split(solver, RANKS))
    yield f"{RANKS:,} journals are created and each is checked once; the gather opens them {reads:,} times"


def _kind_of_file(opened: tuple[str, str]) -> str:
    path, flags = opened
    if path.startswith(("/proc", "/sys", "/dev")):
        return ""
    if path.startswith(str(cache.requested_root())):
        return "created in the cache" if "O_CREAT" in flags or "O_TMPFILE" in flags else "read from the cache"
    for mark, kind in {".records": "journals", ".claim": "claims", ".checkpoint": "checkpoints"}.items():
        if path.endswith(mark):
            return kind
    return "other files of the output" if "out.h5" in path else "of Python, its packages and MPI"
