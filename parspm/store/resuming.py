"""Decide what an output already holds for a job, and refuse to lose any of it."""

import dataclasses
import secrets
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from parspm.errors import InputError
from parspm.files import replacing
from parspm.inputs.section import Section
from parspm.job.axes import SAMPLE, Column, axis_named, read_sweep
from parspm.job.labels import has_labels_of
from parspm.job.layout import Layout
from parspm.job.naming import NAMING
from parspm.job.outcome import DONE, PENDING, Outcome
from parspm.job.tasks import Tasks
from parspm.store.catalogue import Catalogue, catalogue_of
from parspm.store.differences import describe_differences
from parspm.store.folder import RunFolder, Unfinished
from parspm.store.index import releases_in
from parspm.store.readers import FileSource
from parspm.store.records import Codec, Record
from parspm.store.renaming import renamed
from parspm.version import VERSION


@dataclass(frozen=True)
class _Held:
    """What an output holds, under today's names. `worked` marks the rows that are done or have a checkpoint."""

    catalogue: Catalogue
    keys: Column
    worked: Column
    origin: Unfinished | FileSource

    def has_rows_of(self, tasks: Tasks) -> bool:
        return self.catalogue.about["study_hash"] == tasks.digest


def take_up(folder: RunFolder, tasks: Tasks, overwrite: bool, retry_failed: bool) -> tuple[Tasks, Unfinished] | None:
    """Make the folder, which must be claimed, hold this job and all its finished tasks.

    Returns None if the output is complete already. The tasks come back with the samples that an earlier run
    has drawn, and the points that it has added.
    """
    folder.drop_partial_files()
    held = _earlier_run(folder, tasks, overwrite)
    if held is None and not overwrite and folder.output.exists():
        held = _finished_run(folder, tasks)
        assert isinstance(held.origin, FileSource)
        is_current = held.has_rows_of(tasks) and has_labels_of(tasks.job, held.catalogue.parsed("job"))
        if is_current and not (retry_failed and held.origin.rows_with_messages().size):
            return None
    if held is None:
        run = Unfinished(catalogue_of(tasks), tasks.keys(), overwrite)
        folder.write(run)
        return tasks, run
    tasks = _continued(tasks, held.catalogue)
    run = Unfinished(catalogue_of(tasks), tasks.keys(), isinstance(held.origin, Unfinished) and held.origin.replaces)
    _refuse_loss(folder, held, run)
    _carry_over(folder, held, run)
    others = {release for path in folder.journals() for release in releases_in(path, run.catalogue.codec)} - {VERSION}
    if others:
        warnings.warn(
            f"{folder.output} holds tasks that parspm {' and '.join(sorted(others))} solved, and {VERSION} adds to "
            "them. The ledger says which release solved each; --overwrite solves all again.",
            stacklevel=1,
        )
    return tasks, run


def ready_for(folder: RunFolder, tasks: Tasks) -> Unfinished | None:
    """The folder's run, if it is this very job in today's form, so that workers can add to it as it is."""
    try:
        run = folder.read()
    except InputError:
        return None
    if run is None or run.catalogue.codec.seed != Codec(tasks.job.layout).seed:
        return None
    about = run.catalogue.about
    return run if about.get("naming") == str(NAMING) and about["study_hash"] == tasks.digest else None


def extend(folder: RunFolder, run: Unfinished, tasks: Tasks) -> Unfinished:
    """Record that the run has more tasks."""
    run = dataclasses.replace(run, catalogue=catalogue_of(tasks), keys=tasks.keys())
    folder.write(run)
    return run


def _earlier_run(folder: RunFolder, tasks: Tasks, overwrite: bool) -> _Held | None:
    """The unfinished run to go on with. Anything else in the folder is cleared."""
    try:
        run = folder.read()
    except InputError as error:
        if not overwrite:
            raise InputError(f"{error}. Start again with --overwrite.") from None
        run = None
    if run:
        saved = np.isin(run.keys, np.array(list(folder.checkpoints()), run.keys.dtype))
        worked = saved | (folder.index(run, verify=False).entries["status"] == DONE)
        held = _Held(*renamed(run.catalogue, run.keys, tasks.job.source), worked, run)
        # The same command again resumes, even if it says to overwrite.
        if (held.has_rows_of(tasks) and run.replaces) if overwrite else (held.has_rows_of(tasks) or worked.any()):
            return held
    folder.clear()
    return None


def _finished_run(folder: RunFolder, tasks: Tasks) -> _Held:
    try:
        stored = FileSource(folder.output)
        is_done = stored.statuses() == DONE
    except InputError as error:
        raise InputError(f"{error}. Choose another output, or replace it with --overwrite.") from None
    return _Held(*renamed(stored.catalogue, stored.keys(), tasks.job.source), is_done, stored)


def _continued(tasks: Tasks, before: Catalogue) -> Tasks:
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


def _refuse_loss(folder: RunFolder, held: _Held, run: Unfinished) -> None:
    ordered, worked = np.sort(run.keys), held.keys[held.worked]
    lost = len(np.unique(worked[ordered[np.minimum(ordered.searchsorted(worked), len(ordered) - 1)] != worked]))
    if lost or held.catalogue.about["model_hash"] != run.catalogue.about["model_hash"]:
        loss = f"Going on would discard the work of {lost:,} task(s). " if lost else ""
        raise InputError(
            f"{folder.output} holds a different job: {describe_differences(held.catalogue, run.catalogue)}. "
            f"{loss}Choose another output, or replace it with --overwrite."
        )


def _carry_over(folder: RunFolder, held: _Held, run: Unfinished) -> None:
    """Put what is held into the run's journals, so that there is one way to gather, and then write its catalogue.

    Until then the earlier run stays whole, and takes the new records for damaged or foreign ones.
    """
    origin, journals, checkpoints = held.origin, folder.journals(), folder.checkpoints()
    if isinstance(origin, FileSource):
        _rewrite(folder, origin.records(0, len(held.keys)), held, run)
    elif origin.catalogue.codec.seed != run.catalogue.codec.seed or origin.keys is not held.keys:
        _rewrite(folder, folder.index(origin).records(origin.catalogue.codec), held, run)
        for old, new in zip(origin.keys.tolist(), held.keys.tolist(), strict=True):
            if old in checkpoints and old != new:
                folder.copy_checkpoint(old, new)
    else:
        journals = []
    folder.write(run)
    for path in journals:
        path.unlink()
    for key in checkpoints - set(held.keys[held.worked].tolist() if checkpoints else ()):
        folder.drop_checkpoint(key)


def _rewrite(folder: RunFolder, records: Iterable[Record], held: _Held, run: Unfinished) -> None:
    with replacing(folder.journal(f"earlier-{secrets.token_hex(6)}")) as temporary, temporary.open("wb") as handle:
        for key, record in zip(held.keys.tolist(), records, strict=True):
            if record.outcome.status != PENDING:
                outcome = _in_layout(record.outcome, held.catalogue.layout, run.catalogue.layout)
                handle.write(run.catalogue.codec.encode(record._replace(key=key, outcome=outcome)))


def _in_layout(outcome: Outcome, old: Layout, new: Layout) -> Outcome:
    """Values go by their names already. A table's columns are put in the new order, with NaN in those it lacks."""
    tables = dict(outcome.tables)
    for table in new.tables:
        if table.name in tables and list(known := old.table(table.name).columns) != list(table.columns):
            order = [known.index(name) if name in known else len(known) for name in table.columns]
            tables[table.name] = [
                np.pad(p, ((0, 0), (0, 1)), constant_values=np.nan)[:, order] for p in tables[table.name]
            ]
    return dataclasses.replace(outcome, tables=tables)
