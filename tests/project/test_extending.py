"""A study or a scheme is one file and one line, and gets all that the others have."""

import io
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
from kill_and_resume import datasets
from support import ROOT, checkpoints, cli, command, finished, read_exactly, started, wait_until

import parspm

JOB = """
parameters.r = 1
sweep.r = [0.5, 0.8, 1]
solver = { scheme = "implicit", dt = 1e-4, t_end = 2, particles = 2000 }
threshold.levels = [2, 4]
model = { domain = [0, 1], mortality = "-r", initial = "1" }
"""


def add(name, package):
    """To the copy of parspm in the present folder, which `python -m` prefers."""
    shutil.copy(Path(__file__).with_name("extensions") / f"{name}.py", f"parspm/{package}")
    registry = Path(f"parspm/{package}/__init__.py")
    registry.write_text(registry.read_text().replace("\n)", f'\n    "{name}",\n)', 1))


@pytest.mark.ranks
def test_a_new_study_and_a_new_scheme_run_and_resume_on_ranks(hold):
    shutil.copytree(ROOT / "parspm", "parspm")
    add("threshold", "studies")
    add("implicit", "solver/schemes")
    Path("job.toml").write_text(JOB)
    cli("run", "job.toml", "-o", "serial.h5", "--workers", 1)

    with started(command("run", "job.toml", "--set", "limits.checkpoint=0.002", ranks=2), hold.env) as process:
        wait_until(lambda: len(checkpoints()) == 2)
        process.send_signal(signal.SIGUSR1)
        assert finished(process).returncode == 75
    assert len(checkpoints()) == 2
    cli("run", "job.toml", ranks=3)
    assert datasets("job.h5") == datasets("serial.h5")

    # This parspm has neither, and reads the file all the same.
    results, rates = parspm.load("job.h5"), np.array([0.5, 0.8, 1])
    assert results.column("mass") == pytest.approx((1 - 1e-4 * rates) ** -20000, rel=1e-10)
    assert results.table()[["crossed", "reach"]].to_numpy().tolist() == [[1, "some"], [2, "all"], [2, "all"]]
    rows = read_exactly(io.StringIO(cli("show", "job.h5", "--table", "crossings", "--csv").stdout))
    assert rows[["r", "height"]].to_numpy().tolist() == [[0.5, 2], [0.8, 2], [0.8, 4], [1, 2], [1, 4]]
    assert rows["time"].tolist() == pytest.approx((np.ceil(20 * np.log(rows["height"]) / rows["r"]) / 20).tolist())

    assert "threshold.levels" in cli("run", "job.toml", "--set", "threshold.levels=[3]", code=2).stderr
    assert "1 of 4 tasks" in cli("run", "job.toml", "--set", "sweep.r=[0.5, 0.8, 1, 2]").stderr

    scheme = Path("parspm/solver/schemes/implicit.py")
    scheme.write_text(scheme.read_text().replace("/= divisors[i]", "*= divisors[i]"))
    cli("run", "job.toml", "--overwrite")
    assert parspm.load("job.h5").column("mass") == pytest.approx((1 - 1e-4 * rates) ** 20000, rel=1e-10)
