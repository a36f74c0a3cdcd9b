"""Finds the releases' folders, and works on copies of the files and stopped runs in them.

Each folder `vX_Y_Z` holds:

- `program*.py`, users' programs for that release;
- `stored/`, the outputs of that release, which may be packed with xz, and in `NAME.json.gz` what it read from each;
- `stored_jobs.py`, with their jobs as `job(name)`, `STOPPED`, and the readers `columns_of` and `arrays_of`;
- `make_fixtures.py`, which made `stored/` with that release;
- `changes.py`, with the wider and the refused jobs that `test_stored.py` tries.
"""

import contextlib
import functools
import gzip
import importlib
import json
import lzma
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import parspm

FOLDERS = {path.name[1:].replace("_", "."): path for path in sorted(Path(__file__).parent.glob("v*_*_*"))}

ignore_mixed_releases = pytest.mark.filterwarnings("ignore:.*holds tasks that parspm")


def module_of(release, name):
    return importlib.import_module(f"release.{FOLDERS[release].name}.{name}")


def fixtures_of(release):
    paths = sorted(FOLDERS[release].glob("stored/*.json.gz"))
    return [Fixture(release, path.name.removesuffix(".json.gz")) for path in paths]


@dataclass(frozen=True)
class Fixture:
    """A finished file or a stopped run. Every method works on a copy in the current folder."""

    release: str
    name: str

    def __str__(self):
        return f"{self.release} {self.name}"

    @property
    def jobs(self):
        return module_of(self.release, "stored_jobs")

    @property
    def is_stopped(self):
        return self.name in self.jobs.STOPPED

    @property
    def output(self):
        return Path(f"{self.name}.h5")

    @property
    def journal(self):
        return Path(f"{self.name}.h5.journal")

    @functools.cached_property
    def recorded(self):
        """What the release itself read from the output."""
        return json.loads(gzip.decompress((self.jobs.STORED / f"{self.name}.json.gz").read_bytes()))

    @property
    def done_rows(self):
        return [int(row) for row in self.recorded["arrays"]]

    @property
    def has_other_bytecode(self):
        """A function is known by its bytecode, which changes with Python's minor version."""
        return self.name == "function" and tuple(self.recorded["python"]) != sys.version_info[:2]

    def copy(self):
        if self.is_stopped:
            shutil.copytree(self.jobs.STORED / self.journal, self.journal)
        elif (packed := self.jobs.STORED / f"{self.output}.xz").exists():
            self.output.write_bytes(lzma.decompress(packed.read_bytes()))
        else:
            shutil.copy(self.jobs.STORED / self.output, self.output)
        return self

    def load(self):
        return parspm.load(self.output)

    def run(self, overrides=None):
        return parspm.run(self.jobs.job(self.name), self.output, workers=1, overrides=overrides)

    def on_disk(self):
        """The contents of the output and its journal. Lock files are empty, and may come and go."""
        paths = [self.output, *self.journal.glob("*")]
        return {path: path.read_bytes() for path in paths if path.exists() and path.stat().st_size}

    @contextlib.contextmanager
    def editing_checkpoint(self):
        """Yield the arrays of the only checkpoint, and write them back afterwards."""
        (path,) = self.journal.glob("*.checkpoint")
        with np.load(path) as archive:
            saved = dict(archive)
        yield saved
        with path.open("wb") as handle:
            np.savez(handle, **saved)

    def assert_refused(self, overrides, reason):
        before = self.on_disk()
        with pytest.raises(parspm.InputError, match=reason):
            self.run(overrides)
        assert self.on_disk() == before

    def assert_row_is_kept(self, results, row, old_row, filling=()):
        """The same bits, and the same start. In the columns `filling`, a missing value may have been filled in."""
        columns, arrays = self.jobs.columns_of(results), self.jobs.arrays_of(results, row)
        for name, values in self.recorded["columns"].items():
            if not (name in filling and np.isnan(values[old_row])):
                np.testing.assert_equal(columns[name][row], values[old_row], err_msg=name)
        for name, values in self.recorded["arrays"][str(old_row)].items():
            np.testing.assert_array_equal(arrays[name], values, err_msg=name, strict=True)
