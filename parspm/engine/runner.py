"""Run a job from its file to its result. `parspm.store` defines journals, records and the catalogue."""

import contextlib
import os
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from parspm.analysis.results import Results, load
from parspm.arrays import Integers
from parspm.claims import Role
from parspm.engine.backends.choosing import choose_backend
from parspm.engine.backends.serial import Backend
from parspm.engine.compiling import compile_tasks
from parspm.engine.gathering import gather
from parspm.engine.progress import Progress
from parspm.engine.queue import Queue, longest_first
from parspm.engine.signals import SIGNALS
from parspm.engine.validate import checked_tasks
from parspm.engine.worker import Assignment
from parspm.errors import InputError, Stopped
from parspm.files import random_token
from parspm.job.axes import Column
from parspm.job.document import JobLike
from parspm.job.outcome import PENDING
from parspm.job.tasks import Tasks
from parspm.store.catalogue import Catalogue, catalogue_of
from parspm.store.folder import RunFolder, UnfinishedRun
from parspm.store.index import Index, IndexBuilder, scan_journal
from parspm.store.readers import JournalSource
from parspm.store.records import Codec
from parspm.store.resuming import matching_run, take_up
from parspm.studies import tasks_again

_MOST_SCANS = 3  # one finds the tasks to solve, one finds lost records, and one confirms that none is missing


def run(
    job: JobLike,
    output: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    overwrite: bool = False,
    retry_failed: bool = False,
    backend: str = "auto",
    progress: bool = False,
) -> Results:
    """Solve what `output` lacks of a job, and return all its results.

    `job` is a path, an example's name or a dictionary. Without `output` nothing is left on disk.
    `workers` local processes are used, by default one for each allowed core; under an MPI launcher
    every rank must call this, and the ranks are the workers. A task that fails is a row of the table.

    Raises InputError before any solving if the job or the output cannot be used, and Stopped after a
    signal or a full disk. Calling again resumes.
    """
    with Run(backend, workers, progress) as running, running.writing_to(output) as path:
        running.open(job, overrides, path)
        running.complete(overwrite, retry_failed)
        return running.backend.each(lambda: load(path))


class Run:
    """Takes one run through its steps, on all ranks together.

    Only rank 0 holds the claim (the lock on the output) and the index of the journals. A `token` is a random text that
    starts the names of this run's journals. A part is one element of a SLURM job array.
    """

    def __init__(self, backend: str, workers: int | None, progress: bool) -> None:
        self._choice, self._shown = (backend, workers), progress
        self._folder: RunFolder | None = None
        self._run: UnfinishedRun | None = None
        self._seconds = {"set-up": 0.0, "solving": 0.0, "storing": 0.0}

    def __enter__(self) -> "Run":
        with contextlib.ExitStack() as stack:
            stack.enter_context(SIGNALS.listening())
            self._clock = time.perf_counter()
            self.backend: Backend = choose_backend(*self._choice)
            self._progress = Progress(self._shown and self.backend.rank == 0)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        with self._stack:
            if isinstance(error, OSError) and self._folder:
                self._folder.check_claim()
                raise Stopped(f"cannot write {self._folder.output}: {error.strerror or error}") from error

    def _end_phase(self, phase: str) -> None:
        previous, self._clock = self._clock, time.perf_counter()
        self._seconds[phase] += self._clock - previous

    @contextlib.contextmanager
    def writing_to(self, output: str | os.PathLike[str] | None) -> Iterator[Path]:
        """Yield the output's path or, if none is given, a temporary one that all ranks can reach."""
        if output is not None:
            yield Path(output)
            return
        with contextlib.ExitStack() as stack:
            scratch = tempfile.TemporaryDirectory
            where = "." if self.backend.size > 1 else None
            folder = self.backend.first(
                lambda: stack.enter_context(scratch(prefix="parspm-", dir=where, ignore_cleanup_errors=True))
            )
            yield Path(folder) / "results.h5"

    def open(self, job: JobLike, overrides: Mapping[str, Any] | None, output: str | os.PathLike[str] | None) -> None:
        """Read and check the job. Without `output`, it is named after the job."""

        def read() -> Path:
            with SIGNALS.interruptible():
                self.tasks = checked_tasks(job, overrides)
            return Path(os.path.realpath(f"{self.tasks.job.source.name}.h5" if output is None else output))

        path = self.backend.first(read)
        if not path.name:
            raise InputError(f"cannot write {path}: it is a folder")
        self._folder = RunFolder(path)
        self._stack.callback(self._folder.release)

    @property
    def folder(self) -> RunFolder:
        assert self._folder
        return self._folder

    def claim(self, role: Role, is_needless: Callable[[], bool] | None = None) -> bool:
        with SIGNALS.interruptible():
            return self.folder.claim(role, lambda: SIGNALS.request_stop(self.folder.lost_claim_message), is_needless)

    def prepare(self, overwrite: bool, retry_failed: bool) -> bool:
        """Make the claimed output ready for this job, on rank 0. Return False if all is done already."""
        try:
            with SIGNALS.interruptible():
                taken = take_up(self.folder, self.tasks, overwrite, retry_failed)
        finally:
            if not self.folder.has_unfinished_run:
                self.folder.remove()
        if taken:
            self.tasks, self._run = taken
        return taken is not None

    def complete(self, overwrite: bool, retry_failed: bool) -> None:
        """Solve all that the output lacks, including tasks that studies add, and write the file."""
        backend, token = self.backend, self.backend.first(random_token)
        backend.first(lambda: self.claim(Role.RUN))
        if not backend.first(lambda: self.prepare(overwrite, retry_failed)):
            self._progress.say(f"{self.folder.output} is complete; nothing to solve")
            return
        while True:
            self._share_tasks()
            index = self._finish_tasks(token, retry_failed)
            if not backend.first(lambda: self._add_tasks(index)):  # noqa: B023
                break
        about = backend.first(lambda: self._run.catalogue.about if self._run else {})
        gather(backend, self.folder, Catalogue(self.tasks.axes, self.tasks.job.layout, about), index, self._progress)
        self._end_phase("storing")
        spent = ", ".join(f"{phase} {seconds:.2f} s" for phase, seconds in self._seconds.items())
        self._progress.say(f"wrote {self.folder.output} ({spent})")

    def complete_part(self, part: int, parts: int, retry_failed: bool) -> None:
        """Solve one fixed share of the tasks, beside other processes that solve the other shares."""
        if self.backend.size > 1:
            raise InputError("--part is for the elements of a job array, which are not started by an MPI launcher")
        if not self._join_parts(retry_failed):
            return
        assert self._run
        self.tasks, token = Tasks(self.tasks.job, self._run.catalogue.axes), random_token()
        builder = IndexBuilder(self._run.keys, self.folder.journals(), self._run.catalogue.codec).add_all(verify=False)
        share = longest_first(np.arange(len(self.tasks)), self.tasks.costs())[part::parts]
        self._solve(np.intersect1d(_rows_to_solve(builder, token, retry_failed), share), token)

    def _join_parts(self, retry_failed: bool) -> bool:
        """Join the other parts, of which the first prepares the output. Return False if all is done already."""
        folder = self.folder
        while True:
            has_turn = self.claim(Role.TURN, lambda: matching_run(folder, self.tasks) is not None)
            if has_turn and not self.prepare(False, retry_failed):
                return False
            self.claim(Role.PART)
            # Between the two claims, another run may have finished the job or replaced it.
            self._run = matching_run(folder, self.tasks)
            if self._run:
                return True

    def _finish_tasks(self, token: str, retry_failed: bool) -> Index | None:
        """Solve until the journals hold a sound record of every task."""
        for _ in range(_MOST_SCANS):
            builder = self._index_journals()
            rows = _rows_to_solve(builder, token, retry_failed) if builder else None
            if not self.backend.first(lambda: len(rows) if rows is not None else 0):  # noqa: B023
                return builder.build() if builder else None
            del builder
            self._solve(rows, token)
        raise Stopped(f"the journals in {self.folder.path} keep losing records; check the file system")

    def _index_journals(self) -> IndexBuilder | None:
        """Scan the journals, shared among all ranks, and return their index on rank 0."""
        backend, files = self.backend, self.backend.first(self.folder.journals)
        codec = Codec(self.tasks.job.layout)
        builder = IndexBuilder(self._run.keys, files, codec) if self._run else None

        def own_share() -> Iterator[Column]:
            for number in range(backend.rank, len(files), backend.size):
                for batch in scan_journal(files[number], number, codec):
                    SIGNALS.check()
                    yield batch

        backend.funnel(own_share, lambda batch: builder.add(batch) if builder else None)
        return builder

    def _solve(self, rows: Integers | None, token: str) -> None:
        backend, tasks = self.backend, self.tasks
        queue = None if rows is None else Queue(rows, tasks.costs(), backend.workers)
        if queue is not None:
            self._progress.say(
                f"{tasks.job.source.name}: solving {len(queue):,} of {len(tasks):,} tasks on {backend.describe()}"
            )
            if not queue:
                return
        if not backend.first(tasks.is_compiled):  # rank 0 goes first, so that the others find it in a shared cache
            backend.first(self._compile)
        backend.each(self._compile)
        assignment = Assignment(tasks, self.folder.output, token, backend.first(self.folder.checkpoints))
        self._end_phase("set-up")
        with self._progress.counting(len(queue or ())):
            backend.solve(assignment, queue, self._progress)
        self._end_phase("solving")

    def _compile(self) -> None:
        try:
            compile_tasks(self.tasks, self._progress)
        except InputError:
            if self.folder.is_alone and not self.folder.journals() and not self.folder.checkpoints():
                self.folder.remove()
            raise

    def _share_tasks(self) -> None:
        """Give the other ranks rank 0's tasks, with exactly the samples that it drew."""
        if self.backend.size > 1:
            shared = self.backend.first(lambda: self.tasks.recipe)
            self.tasks = self.backend.each(lambda: tasks_again(*shared) if self.backend.rank else self.tasks)

    def _add_tasks(self, index: Index | None) -> bool:
        """Show the studies the results so far, and return whether one has added tasks."""
        assert index and self._run
        job, catalogue = self.tasks.job, self._run.catalogue

        def columns(*names: str) -> dict[str, Column]:
            return Results(JournalSource(self.folder.output, catalogue, index)).columns(names)

        for study in job.studies:
            if axes := study.more_tasks(self.tasks.axes, columns):
                self.tasks = Tasks(job, axes)
                self._run = UnfinishedRun(catalogue_of(self.tasks), self.tasks.keys(), self._run.replaces)
                self.folder.write(self._run)
                return True
        return False


def _rows_to_solve(builder: IndexBuilder, token: str, retry_failed: bool) -> Integers:
    """Return the rows to solve. A retry includes those that failed or missed their tolerance in earlier runs."""
    index = builder.build()
    wanted = index.entries["status"] == PENDING
    if retry_failed:
        earlier = [number for number, path in enumerate(index.files) if not path.name.startswith(token)]
        wanted |= index.entries["message"] & np.isin(index.entries["file"], earlier)
    wanted[builder.duplicate_rows()] = False
    return np.flatnonzero(wanted)
