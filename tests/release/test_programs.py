"""The programs that were written for each release still run."""

import sys

import pytest
from release.fixtures import FOLDERS
from support import started

PROGRAMS = [path for folder in FOLDERS.values() for path in sorted(folder.glob("program*.py"))]


@pytest.mark.parametrize("program", PROGRAMS, ids=lambda path: f"{path.parent.name} {path.stem}")
def test_a_program_written_for_a_release_still_runs(program):
    """The time-out is longer than usual, since the program may compile all its models on a busy machine."""
    with started([sys.executable, program]) as process:
        out, err = process.communicate(timeout=600)
    assert process.returncode == 0, out + err
    assert out.splitlines()[-1] == "all is as documented"
