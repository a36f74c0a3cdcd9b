import sys
from pathlib import Path

from support import execute


def test_a_program_written_for_the_first_release_still_runs():
    done = execute([sys.executable, Path(__file__).with_name("program.py")])
    assert done.stdout.splitlines()[-1] == "all is as documented"
