import sys
from pathlib import Path

from support import started


def test_a_program_written_for_the_first_release_still_runs():
    """The time-out is longer than usual, since the program may compile all its models on a busy machine."""
    with started([sys.executable, Path(__file__).with_name("program.py")]) as process:
        out, err = process.communicate(timeout=600)
    assert process.returncode == 0, out + err
    assert out.splitlines()[-1] == "all is as documented"
