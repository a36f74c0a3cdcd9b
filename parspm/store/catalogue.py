"""What a study consists of, apart from its outcomes. Enough to read results without the job."""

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
    """`about` holds text: the job as given and as run, its hashes, and the versions in use."""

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
        """Rows that must be read together, because their columns come from comparing them."""
        return len(self.axes[-1]) if self.layout.ladder else 1

    @property
    def inputs(self) -> list[str]:
        """The varied parameters and settings."""
        return [name for axis in self.axes for name in axis.columns if name != LEVEL or not self.layout.ladder]

    @functools.cached_property
    def codec(self) -> Codec:
        """How its journals hold a task."""
        return version1.FirstCodec(self.layout) if self.version == 1 else Codec(self.layout)

    def parsed(self, name: str) -> Any:
        return json.loads(self.about[name])


def names_of(tasks: "Tasks") -> dict[str, str]:
    """What resuming compares."""
    job = tasks.job
    return {
        "naming": str(NAMING),
        "written": as_json(job.written),
        "model_hash": job.identity,
        "study_hash": tasks.digest,
        "ensemble_hash": job.ensemble.recipe if job.ensemble else "",
    }


@functools.cache
def _versions() -> str:
    """From the packages' records, since numba is slow to import and most jobs do without it."""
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
        **names_of(tasks),
        "versions": _versions(),
    }
    return Catalogue(tasks.axes, job.layout, about)
