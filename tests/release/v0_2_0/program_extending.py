"""A user's scheme and studies, written against parspm 0.2.0, and added to a copy of parspm as its manual says.

This program and `extensions/` must run unchanged under every later release.
"""

import contextlib
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import parspm

EXTENSIONS = Path(__file__).resolve().with_name("extensions")
RATES = np.array([0.5, 0.8, 1])
GROWING = """
parameters.r = 1
sweep.r = [0.5, 0.8, 1]
model = { domain = [0, 1], mortality = "-r", initial = "1" }
"""


def add(name, package):
    """Put the module into the copy in the present folder, which `python -m` prefers, and list it in `_MODULES`."""
    shutil.copy(EXTENSIONS / f"{name}.py", f"parspm/{package}")
    registry = Path(f"parspm/{package}/__init__.py")
    before, start, rest = registry.read_text().partition("\n_MODULES = (")
    assert start, f"{registry} has no _MODULES"
    registry.write_text(before + start + rest.replace("\n)", f'\n    "{name}",\n)', 1))


def run(text):
    Path("job.toml").write_text(text + GROWING)
    command = [sys.executable, "-m", "parspm", "run", "job.toml", "--overwrite", "--workers", "1", "--quiet"]
    subprocess.run(command, check=True)
    return parspm.load("job.h5")


def scheme_and_tracker():
    results = run("""
solver = { scheme = "implicit", dt = 1e-4, t_end = 2, particles = 20 }
threshold.levels = [2, 4]
""")
    np.testing.assert_allclose(results.column("mass"), (1 - 1e-4 * RATES) ** -20000, rtol=1e-10)
    assert results.table()[["crossed", "reach"]].to_numpy().tolist() == [[1, "some"], [2, "all"], [2, "all"]]
    rows = results.rows_of("crossings")
    assert rows[["r", "height"]].to_numpy().tolist() == [[0.5, 2], [0.8, 2], [0.8, 4], [1, 2], [1, 4]]
    # The tracker looks 20 times in each unit of time.
    np.testing.assert_allclose(rows["time"], np.ceil(20 * np.log(rows["height"]) / rows["r"]) / 20)


def study_that_stands_alone():
    np.testing.assert_allclose(run("doubling = {}").column("doubling_time"), np.log(2) / RATES)


if __name__ == "__main__":
    installed = Path(parspm.__file__).resolve().parent
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(installed, "parspm")
        add("implicit", "solver/schemes")
        add("threshold", "studies")
        add("doubling", "studies")
        scheme_and_tracker()
        study_that_stands_alone()
    print("all is as documented")
