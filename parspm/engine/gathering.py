"""Gather the journals, which are the workers' own files of finished tasks, into the result file."""

import errno
from pathlib import Path

from parspm.engine.backends.serial import Backend
from parspm.engine.progress import Progress
from parspm.engine.signals import SIGNALS
from parspm.files import random_token
from parspm.store import writer
from parspm.store.catalogue import Catalogue
from parspm.store.folder import RunFolder
from parspm.store.index import Index

# After these errors, a single writer would fail too.
_OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def gather(backend: Backend, folder: RunFolder, catalogue: Catalogue, index: Index | None, progress: Progress) -> None:
    """Write the output from the journals, so that it appears whole or not at all. Only rank 0 has the `index`."""
    path = backend.first(lambda: folder.path / f"{random_token()}.partial")
    try:
        obstacle = "" if backend.size == 1 or backend.first(writer.has_mpio) else "h5py is built without MPI"
        if backend.size > 1 and not obstacle:
            try:
                _write_together(backend, path, catalogue, index)
            except OSError as error:  # MPI's own I/O takes locks on some file systems, and fails without them
                if error.errno in _OUT_OF_SPACE:
                    raise
                obstacle = f"the mpio driver cannot write the file ({error})"
        if obstacle:
            progress.say(f"{obstacle}, so one process writes the file; see `parspm doctor`")
        if backend.size == 1 or obstacle:
            backend.first(lambda: _write_alone(path, catalogue, index))
        backend.first(lambda: folder.publish(path))
    finally:
        if backend.rank == 0:
            path.unlink(missing_ok=True)


def _write_alone(path: Path, catalogue: Catalogue, index: Index | None) -> None:
    assert index
    writer.write_alone(path, catalogue, index, SIGNALS.check)


def _write_together(backend: Backend, path: Path, catalogue: Catalogue, index: Index | None) -> None:
    """Let each rank write the numbers of its slab (a range of rows) through `mpio`, and then rank 0 all texts."""

    def lay_out() -> list[writer.Slab]:
        assert index
        writer.lay_out(path, catalogue, index)
        return writer.split_into_slabs(index, catalogue.levels, backend.size)

    slab = backend.scatter(lay_out)
    file = backend.each(lambda: writer.open_for_slabs(path, backend.communicator))
    try:
        own_texts = backend.each(lambda: writer.write_slab(file, catalogue, slab, SIGNALS.check))
    finally:
        backend.each(lambda: writer.close(file))
    texts: list[writer.Piece] = []
    backend.funnel(lambda: own_texts, texts.append)
    # In the order of the rows, since ranks answer in any.
    backend.first(lambda: writer.write_texts(path, sorted(texts, key=lambda part: part.start)))
