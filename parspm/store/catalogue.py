"""What a study consists of, apart from its outcomes. Enough to read results without the job."""

import importlib
import json
import platform
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from parspm.study.axes import LEVEL, Axis, task_count
from parspm.study.outcome import Layout
from parspm.study.source import as_json
from parspm.study.tasks import Tasks
from parspm.version import VERSION

FORMAT, FORMAT_VERSION = "parspm", 1


@dataclass(frozen=True, eq=False)
class Catalogue:
    """`about` holds text: the job as given and as run, its hashes, and the versions in use."""

    axes: Sequence[Axis]
    layout: Layout
    about: Mapping[str, str]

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

    def parsed(self, name: str) -> Any:
        return json.loads(self.about[name])


def catalogue_of(tasks: Tasks) -> Catalogue:
    job, source = tasks.job, tasks.job.source
    versions = {name: importlib.import_module(name).__version__ for name in ("numpy", "numba", "h5py")}
    about = {
        "job_name": source.name.encode(errors="backslashreplace").decode(),
        "job_text": source.text,
        "overrides": as_json(source.overrides),
        "job": as_json(source.document()),
        "data_files": as_json(source.files.texts),
        "ensemble": job.ensemble,
        "model_hash": job.identity,
        "study_hash": tasks.digest,
        "versions": as_json({"parspm": VERSION, "python": platform.python_version(), **versions}),
    }
    return Catalogue(tasks.axes, job.layout, about)
