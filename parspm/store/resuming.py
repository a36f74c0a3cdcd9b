"""Decide what an output already holds for a job, and refuse to lose any of it."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from parspm.errors import InputError, excerpt
from parspm.files import replacing
from parspm.model.section import Section
from parspm.store.catalogue import Catalogue, catalogue_of
from parspm.store.folder import RunFolder, Unfinished
from parspm.store.index import IndexBuilder
from parspm.store.journal import encode
from parspm.store.results import Results
from parspm.store.sources import FileSource
from parspm.study.axes import Column, read_sweep
from parspm.study.outcome import DONE
from parspm.study.refinement import with_points
from parspm.study.tasks import Tasks

_NO_BEARING = ("limits", "slurm")


def take_up(folder: RunFolder, tasks: Tasks, overwrite: bool, retry_failed: bool) -> tuple[Tasks, Unfinished] | None:
    """Make the folder, which must be claimed, hold this job and all its finished tasks.

    Returns None if the output is complete already. The tasks come back with any points that an
    earlier run of a refining scan has added.
    """
    folder.drop_partial_files()
    earlier = _earlier_run(folder, tasks, overwrite)
    stored = None
    if earlier is None and not overwrite and folder.output.exists():
        try:
            stored = FileSource(folder.output)
        except InputError as error:
            raise InputError(f"{error}. Choose another output, or replace it with --overwrite.") from None
        if stored.catalogue.about["study_hash"] == tasks.digest and not (
            retry_failed and Results(stored).remarkable_rows().size
        ):
            return None
    before = earlier.catalogue if earlier else stored.catalogue if stored else None
    if before and tasks.job.refinement:
        name = tasks.job.refinement.parameter
        tasks = Tasks(tasks.job, with_points(tasks.axes, name, _added_points(before, tasks, name)))
    run = Unfinished(catalogue_of(tasks), tasks.keys(), earlier.replaces if earlier else overwrite)
    if earlier and earlier.catalogue.about["study_hash"] != tasks.digest:
        lost = _count_missing(_worked_on(folder, earlier), run.keys)
        _refuse_loss(folder, earlier.catalogue, run.catalogue, lost)
    if stored:
        _refuse_loss(
            folder, stored.catalogue, run.catalogue, _count_missing(stored.keys()[stored.statuses() == DONE], run.keys)
        )
        _unpack(folder, stored)
    folder.write(run)
    return tasks, run


def _added_points(before: Catalogue, tasks: Tasks, name: str) -> Column:
    """The values that refinement has added to a parameter's sweep, as far as the present sweep reaches."""
    job = before.parsed("job")
    given = read_sweep(Section(job.get("sweep", {}), "sweep", tasks.job.source.files), job.get("parameters", {}))
    solved, listed, wanted = (
        next((axis.columns[name] for axis in axes if axis.name == name), np.empty(0))
        for axes in (before.axes, given, tasks.axes)
    )
    added = np.setdiff1d(solved, listed)
    return added[(added > wanted.min()) & (added < wanted.max())]


def extend(folder: RunFolder, run: Unfinished, tasks: Tasks) -> Unfinished:
    """Record that the run has more tasks."""
    run = dataclasses.replace(run, catalogue=catalogue_of(tasks), keys=tasks.keys())
    folder.write(run)
    return run


def _earlier_run(folder: RunFolder, tasks: Tasks, overwrite: bool) -> Unfinished | None:
    """The unfinished run to go on with. Anything else in the folder is cleared."""
    try:
        earlier = folder.read()
    except InputError as error:
        if not overwrite:
            raise InputError(f"{error}. Start again with --overwrite.") from None
        earlier = None
    same = earlier is not None and earlier.catalogue.about["study_hash"] == tasks.digest
    # The same command again resumes, even if it says to overwrite.
    if earlier and ((same and earlier.replaces) if overwrite else (same or len(_worked_on(folder, earlier)))):
        return earlier
    folder.clear()
    return None


def _worked_on(folder: RunFolder, run: Unfinished) -> Column:
    """The keys of the tasks that are done or have a checkpoint."""
    entries = IndexBuilder(run.keys, folder.journals()).add_all(verify=False).build().entries
    return np.union1d(entries["key"][entries["status"] == DONE], np.array(list(folder.checkpoints()), run.keys.dtype))


def _count_missing(keys: Column, among: Column) -> int:
    ordered = np.sort(among)
    return int(np.count_nonzero(ordered[np.minimum(ordered.searchsorted(keys), len(ordered) - 1)] != keys))


def _unpack(folder: RunFolder, stored: FileSource) -> None:
    """Turn a finished file back into a journal, so that there is one way to gather."""
    with replacing(folder.journal("stored")) as temporary, temporary.open("wb") as handle:
        for record in stored.records(0, len(stored.catalogue)):
            handle.write(encode(record, stored.catalogue.layout))


def _refuse_loss(folder: RunFolder, old: Catalogue, new: Catalogue, lost: int) -> None:
    if not lost and old.about["model_hash"] == new.about["model_hash"]:
        return
    changes = list(_differences(old.parsed("job"), new.parsed("job"), ""))
    texts = old.parsed("data_files")
    changes += [
        f"the content of {name} has changed"
        for name, text in new.parsed("data_files").items()
        if texts.get(name, text) != text
    ]
    listed = (
        "; ".join(changes[:5] + ["and more"] * (len(changes) > 5))
        or "a Python function or the order of keys has changed"
    )
    raise InputError(
        f"{folder.output} holds a different job: {listed}. "
        f"{f'Going on would discard the work of {lost:,} task(s). ' * bool(lost)}"
        "Choose another output, or replace it with --overwrite."
    )


def _differences(old: Any, new: Any, path: str) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        for key in dict.fromkeys([*old, *new]):
            if path or key not in _NO_BEARING:
                yield from _differences(old.get(key), new.get(key), f"{path}.{key}" if path else key)
    elif (
        isinstance(old, list)
        and isinstance(new, list)
        and len(old) == len(new)
        and all(isinstance(i, dict) for i in old)
    ):
        for number, pair in enumerate(zip(old, new, strict=True), 1):
            yield from _differences(*pair, f"{path}[{number}]")
    elif old != new:
        before, after = ("absent" if value is None else excerpt(value) for value in (old, new))
        yield f"{path} was {before} and is now {after}"
