"""Describe a job's rows and columns, well enough to read its results without the job itself."""

import functools
import importlib.metadata
import json
import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from parspm.job.axes import LEVEL, Axis, task_count
from parspm.job.document import as_json
from parspm.job.layout import Layout
from parspm.job.naming import NAMING
from parspm.store import version1
from parspm.store.records import Codec
from parspm.version import VERSION

if TYPE_CHECKING:
    from parspm.job.tasks import Tasks

FORMAT, FORMAT_VERSION = "parspm", 2


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Holds a job's axes and its results' layout. `about` has texts: the job as given and as run, hashes, versions."""

    axes: Sequence[Axis]
    layout: Layout
    about: Mapping[str, str]
    version: int = FORMAT_VERSION

    @classmethod
    def stored(cls, axes: Sequence[Axis], layout: Mapping[str, Any], about: Mapping[str, str], version: int) -> Self:
        return cls(axes, version1.read_layout(layout) if version == 1 else Layout.from_dict(layout), about, version)

    def __len__(self) -> int:
        return task_count(self.axes)

    @property
    def levels(self) -> int:
        """Return the number of a ladder's levels, or 1. So many rows must be read together to be compared."""
        return len(self.axes[-1]) if self.layout.ladder else 1

    @property
    def inputs(self) -> list[str]:
        """Return the varied parameters and settings."""
        return [name for axis in self.axes for name in axis.columns if name != LEVEL or not self.layout.ladder]

    @functools.cached_property
    def codec(self) -> Codec:
        return version1.Version1Codec(self.layout) if self.version == 1 else Codec(self.layout)

    def parsed(self, name: str) -> Any:
        """Return an entry of `about` that is stored as JSON."""
        return json.loads(self.about[name])


def job_hashes(tasks: "Tasks") -> dict[str, str]:
    """Return the hashes by which a resumed run recognises its job."""
    job = tasks.job
    return {
        "naming": str(NAMING),
        "written": as_json(job.written),
        "model_hash": job.identity,  # of what all tasks share
        "study_hash": tasks.digest,  # of the list of tasks
        "ensemble_hash": job.ensemble.recipe if job.ensemble else "",
    }


@functools.cache
def _versions() -> str:
    """Read the versions from the packages' metadata, which spares importing numba."""
    packages = {name: importlib.metadata.version(name) for name in ("numpy", "numba", "h5py")}
    return as_json({"parspm": VERSION, "python": platform.python_version(), **packages})


def catalogue_of(tasks: "Tasks") -> Catalogue:
    job, source = tasks.job, tasks.job.source
    about = {
        "job_name": source.name.encode(errors="backslashreplace").decode(),
        "job_text": source.text,
        "overrides": as_json(source.overrides),
        "job": as_json(source.document()),
        "data_files": as_json(source.files.texts),
        "ensemble": job.ensemble.method if job.ensemble else "",
        **job_hashes(tasks),
        "versions": _versions(),
    }
    return Catalogue(tasks.axes, job.layout, about)
