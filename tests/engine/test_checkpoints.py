"""Whatever a task is doing when it is saved, it goes on to the same bits."""

import io
import tomllib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from killed_jobs import EVERY_TERM
from support import cli

import parspm
from parspm.engine.validate import checked_tasks
from parspm.job.study import Attempt
from parspm.solver.running import simulation


class Hoarder(simulation.Supervisor):
    def __init__(self):
        self.states = []

    def poll(self, state, simulation=None):
        stream = io.BytesIO()
        np.savez(stream, **state())
        self.states.append(stream.getvalue())


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("example2-scan", {"solver.t_end": 900}),
        ("example3", {"solver.t_end": 6.001, "solver.particles": 300}),
        ("example4-sweep", {"solver.t_end": 900, "stationary.tolerance": 1e-6, "output.times": [1.01]}),
        ("example3", {"solver": {"t_end": 300, "dt": 0.25, "particles": 20}, "stationary.tolerance": 1e-5}),
        ("daphnia", {"solver.t_end": 40}),
        ("age-and-size", {"solver": {"t_end": 300, "dt": 0.05}}),
        ("daphnia", {"solver": {"t_end": 20, "tolerance": 1e-5}, "stationary": {}}),
        ("daphnia", {"solver": {"t_end": 3000, "tolerance": 1e-3}, "output.times": [1, 2000]}),
        ("example2-scan", {"solver": {"t_end": 300, "tolerance": 1e-3}}),
        ("example1-transient", {"solver": {"t_end": 10}}),
        (tomllib.loads(EVERY_TERM), {"solver.t_end": 8}),
        (tomllib.loads(EVERY_TERM), {"solver": {"t_end": 0.4, "tolerance": 0.1, "effort": 1e7}}),
    ],
)
def test_resuming_from_any_checkpoint(name, overrides, monkeypatch):
    tasks, hoarder = checked_tasks(name, overrides), Hoarder()
    task = tasks[len(tasks) // 2]

    def solve(supervisor, saved=None):
        return tasks.job.solve(Attempt(task.parameters, task.settings, supervisor, saved))

    straight = solve(simulation.Supervisor())
    with monkeypatch.context() as patch:
        steady = SimpleNamespace(steps=59, wants_help=False, record=lambda *_: None)
        patch.setattr(simulation.Simulation, "_first_planner", lambda _: steady)
        solve(hoarder)
    assert len(hoarder.states) >= 5
    # Steps are chosen at the start, so more are taken from there.
    for k in (np.linspace(0, 1, 9) ** 3 * (len(hoarder.states) - 1)).astype(int):
        resumed = solve(simulation.Supervisor(), dict(np.load(io.BytesIO(hoarder.states[k]))))
        np.testing.assert_equal(resumed.values, straight.values)
        for group, tables in straight.tables.items():
            np.testing.assert_array_equal(np.concatenate(resumed.tables[group]), np.concatenate(tables))


@pytest.mark.ranks
def test_every_term_gives_the_same_bits_on_every_back_end():
    Path("job.toml").write_text(EVERY_TERM)
    alone = parspm.run("job.toml", "alone.h5", workers=1)
    assert alone.counts()["done"] == 3
    cli("run", "job.toml", "-o", "processes.h5", "--workers", 2)
    cli("run", "job.toml", "-o", "ranks.h5", ranks=2)
    for other in map(parspm.load, ("processes.h5", "ranks.h5")):
        assert other.table().equals(alone.table())
        for row in range(3):
            np.testing.assert_array_equal(other.measure(row, "ill").positions, alone.measure(row, "ill").positions)
