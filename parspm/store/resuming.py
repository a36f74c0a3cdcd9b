"""Decide what an output already holds for a job, and refuse to lose any of it. The package defines the terms."""

import dataclasses
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from parspm.errors import InputError
from parspm.files import random_token, replacing
from parspm.inputs.section import Section
from parspm.job.axes import SAMPLE, Column, axis_named, read_sweep
from parspm.job.labels import has_labels_of
from parspm.job.layout import Layout
from parspm.job.naming import NAMING
from parspm.job.outcome import DONE, PENDING, Outcome
from parspm.job.tasks import Tasks
from parspm.store.catalogue import Catalogue, catalogue_of
from parspm.store.differences import describe_differences
from parspm.store.folder import RunFolder, UnfinishedRun
from parspm.store.index import releases_in
from parspm.store.readers import FileSource
from parspm.store.records import Codec, TaskRecord
from parspm.store.renaming import with_current_keys
from parspm.version import VERSION


@dataclass(frozen=True)
class _StoredWork:
    """Describes what an output holds, under today's keys. `has_work` marks the rows that are done or checkpointed."""

    catalogue: Catalogue
    keys: Column
    has_work: Column
    origin: UnfinishedRun | FileSource

    def has_rows_of(self, tasks: Tasks) -> bool:
        return self.catalogue.about["study_hash"] == tasks.digest


def take_up(folder: RunFolder, tasks: Tasks, overwrite: bool, retry_failed: bool) -> tuple[Tasks, UnfinishedRun] | None:
    """Make the claimed folder hold this job and all its finished tasks. Return None if the output is complete.

    The tasks come back with the samples that an earlier run has drawn, and the points that it has added.
    """
    folder.drop_partial_files()
    earlier = _unfinished_work(folder, tasks, overwrite)
    if earlier is None and not overwrite and folder.output.exists():
        earlier = _finished_work(folder, tasks)
        assert isinstance(earlier.origin, FileSource)
        is_current = earlier.has_rows_of(tasks) and has_labels_of(tasks.job, earlier.catalogue.parsed("job"))
        if is_current and not (retry_failed and earlier.origin.rows_with_messages.size):
            _warn_of_other_releases(folder, earlier.origin.releases(), is_overwriting=False)
            return None
    if earlier is None:
        run = UnfinishedRun(catalogue_of(tasks), tasks.keys(), overwrite)
        folder.write(run)
        return tasks, run
    tasks = _with_earlier_points(tasks, earlier.catalogue)
    run = UnfinishedRun(
        catalogue_of(tasks), tasks.keys(), isinstance(earlier.origin, UnfinishedRun) and earlier.origin.replaces
    )
    _refuse_loss(folder, earlier, run)
    _carry_over(folder, earlier, run)
    releases = {release for path in folder.journals() for release in releases_in(path, run.catalogue.codec)}
    _warn_of_other_releases(folder, releases, run.replaces)
    return tasks, run


def _warn_of_other_releases(folder: RunFolder, releases: set[str], is_overwriting: bool) -> None:
    """Say that stored answers are kept although another release gave them, since a release may correct answers.

    A stopped run that `is_overwriting` is resumed by --overwrite, so the flag starts afresh only once it has finished.
    """
    if others := sorted(releases - {VERSION}):
        when = "let this run finish and then run" if is_overwriting else "run"
        warnings.warn(
            f"{folder.output} holds tasks that parspm {' and '.join(others)} solved. They are kept, although parspm "
            f"{VERSION} may give other answers. To solve all tasks again, {when} with --overwrite (in Python, "
            "overwrite=True) or choose another output. The ledger says which release solved each task.",
            stacklevel=1,
        )


def matching_run(folder: RunFolder, tasks: Tasks) -> UnfinishedRun | None:
    """Return the folder's run if it is this very job in today's format, so that workers can add to it."""
    try:
        run = folder.read()
    except InputError:
        return None
    if run is None or run.catalogue.codec.layout_checksum != Codec(tasks.job.layout).layout_checksum:
        return None
    about = run.catalogue.about
    return run if about.get("naming") == str(NAMING) and about["study_hash"] == tasks.digest else None


def _unfinished_work(folder: RunFolder, tasks: Tasks, overwrite: bool) -> _StoredWork | None:
    """Return the unfinished run to go on with, or else clear the folder."""
    try:
        run = folder.read()
    except InputError as error:
        if not overwrite:
            raise InputError(f"{error}. Start again with --overwrite.") from None
        run = None
    if run:
        saved = np.isin(run.keys, np.array(list(folder.checkpoints()), run.keys.dtype))
        has_work = saved | (folder.index(run, verify=False).entries["status"] == DONE)
        earlier = _StoredWork(*with_current_keys(run.catalogue, run.keys, tasks.job.source), has_work, run)
        # The same command again resumes, even if it says to overwrite.
        if overwrite and run.replaces and earlier.has_rows_of(tasks):
            return earlier
        if not overwrite and (earlier.has_rows_of(tasks) or has_work.any()):
            return earlier
    folder.clear()
    return None


def _finished_work(folder: RunFolder, tasks: Tasks) -> _StoredWork:
    try:
        stored = FileSource(folder.output)
        is_done = stored.statuses == DONE
    except InputError as error:
        raise InputError(f"{error}. Choose another output, or replace it with --overwrite.") from None
    return _StoredWork(*with_current_keys(stored.catalogue, stored.keys(), tasks.job.source), is_done, stored)


def _with_earlier_points(tasks: Tasks, before: Catalogue) -> Tasks:
    """Return the tasks with the samples that the earlier run drew, and the swept values that its studies added."""
    job, axes = tasks.job, tasks.axes
    drawn = axis_named(before.axes, SAMPLE)
    if drawn and job.ensemble and job.ensemble.recipe and before.about.get("ensemble_hash") == job.ensemble.recipe:
        axes = tuple(job.ensemble.continuing(drawn) if axis is job.ensemble.axis else axis for axis in axes)
    document = before.parsed("job")
    listed = read_sweep(Section(document.get("sweep", {}), "sweep", job.source.files), document.get("parameters", {}))
    added = {
        axis.name: np.setdiff1d(solved.columns[axis.name], axis.columns[axis.name])
        for axis, solved in zip(listed, before.axes, strict=False)
    }
    for study in job.studies:
        axes = tuple(study.resumed_axes(axes, added))
    return Tasks(job, axes)


def _refuse_loss(folder: RunFolder, earlier: _StoredWork, run: UnfinishedRun) -> None:
    ordered, has_work = np.sort(run.keys), earlier.keys[earlier.has_work]
    lost = len(np.unique(has_work[ordered[np.minimum(ordered.searchsorted(has_work), len(ordered) - 1)] != has_work]))
    if lost or earlier.catalogue.about["model_hash"] != run.catalogue.about["model_hash"]:
        loss = f"Going on would discard the work of {lost:,} task(s). " if lost else ""
        raise InputError(
            f"{folder.output} holds a different job: {describe_differences(earlier.catalogue, run.catalogue)}. "
            f"{loss}Choose another output, or replace it with --overwrite."
        )


def _carry_over(folder: RunFolder, earlier: _StoredWork, run: UnfinishedRun) -> None:
    """Move the stored work into the run's journals, so that there is one way to gather, and write the catalogue.

    Until that last step the earlier run stays whole, and skips the new records, whose checksums or keys it rejects.
    """
    origin, journals, checkpoints = earlier.origin, folder.journals(), folder.checkpoints()
    if isinstance(origin, FileSource):
        _rewrite(folder, origin.records(0, len(earlier.keys)), earlier, run)
    elif (
        origin.catalogue.codec.layout_checksum != run.catalogue.codec.layout_checksum or origin.keys is not earlier.keys
    ):
        _rewrite(folder, folder.index(origin).records(origin.catalogue.codec), earlier, run)
        for old, new in zip(origin.keys.tolist(), earlier.keys.tolist(), strict=True):
            if old in checkpoints and old != new:
                folder.copy_checkpoint(old, new)
    else:
        journals = []
    folder.write(run)
    for path in journals:
        path.unlink()
    for key in checkpoints - set(earlier.keys[earlier.has_work].tolist() if checkpoints else ()):
        folder.drop_checkpoint(key)


def _rewrite(folder: RunFolder, records: Iterable[TaskRecord], earlier: _StoredWork, run: UnfinishedRun) -> None:
    """Write the earlier records into a new journal, with today's keys and in the new run's layout."""
    with replacing(folder.journal(f"earlier-{random_token()}")) as temporary, temporary.open("wb") as handle:
        for key, record in zip(earlier.keys.tolist(), records, strict=True):
            if record.outcome.status != PENDING:
                outcome = _in_layout(record.outcome, earlier.catalogue.layout, run.catalogue.layout)
                handle.write(run.catalogue.codec.encode(record._replace(key=key, outcome=outcome)))


def _in_layout(outcome: Outcome, old: Layout, new: Layout) -> Outcome:
    """Put each table's columns in the new layout's order, with NaN in those that it lacks."""
    tables = dict(outcome.tables)
    for table in new.tables:
        if table.name in tables and list(known := old.table(table.name).columns) != list(table.columns):
            order = [known.index(name) if name in known else len(known) for name in table.columns]
            tables[table.name] = [
                np.pad(p, ((0, 0), (0, 1)), constant_values=np.nan)[:, order] for p in tables[table.name]
            ]
    return dataclasses.replace(outcome, tables=tables)
