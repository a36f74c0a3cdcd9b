"""A task's name follows what the user wrote, and nothing else."""

from pathlib import Path

import numpy as np
import pytest
from kill_and_resume import datasets
from support import cli, command, document, execute

import parspm
from parspm.engine.validate import checked_tasks
from parspm.job import ensemble

DRAWN = """
parameters.c = 0.2
solver = { dt = 0.1, t_end = 1, particles = 10 }
ensemble = { method = "sobol", count = 256, parameters.c = { distribution = "lognorm", s = 0.3, scale = 0.1 } }
[model]
domain = [0, 1]
mortality = "c + x*exp(-1.2)"
initial = "1"
"""
# As on an older node. Where the processor has no AVX-512, this changes nothing.
OLDER = {"NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR"}


def keys(overrides):
    return checked_tasks(document(), overrides).keys().tolist()


def test_names_stay_as_they_are():
    """If this fails, stored results are orphaned: raise `naming.NAMING`."""
    assert checked_tasks(document(), None).job.written["model.mortality"] == "+ c * 0.1 total"
    assert keys({})[0].hex() == "3b71d5564aa0d97d7bf4bd2312e65501"
    assert checked_tasks("example2-scan", None).digest[:16] == "7574d4e78c70c6e8"
    assert checked_tasks("example1-ladder", None).digest[:16] == "6c60099e711e0db1"


@pytest.mark.parametrize(
    "overrides",
    [
        {"model.mortality": "(c) + .10×total"},
        {"model.initial": 1, "model.births[1].at": 0.0, "model.domain": ["0", "1e0"]},
        {"solver.merge": 1e-7, "solver.reconstruct": {"method": "auto", "particles": 10}, "output.samples": 200},
        {"solver.effort": 5, "limits.seconds": 5, "slurm.tasks": 3, "output.times": []},
    ],
)
def test_another_spelling_is_the_same_task(overrides):
    assert keys(overrides) == keys({})


@pytest.mark.parametrize(
    ("key", "first", "second"),
    [
        ("model.mortality", "(c - 1) - x", "c - (1 - x)"),
        ("model.mortality", "min(c, x, max(1, 2.0))", "min(c, max(x, 1.0, 2))"),
        ("model.mortality", "c < x <= 1", "c <= x < 1"),
        ("model.define.unused", "1", "2"),
        ("model.domain", [0, 1], [0, 2]),
        ("model.initial", {"positions": [0.5], "masses": [1]}, {"positions": [0.5], "masses": [2]}),
        ("model.initial", {"positions": [0.5], "masses": ["c"]}, {"positions": [0.5], "masses": ["b"]}),
        ("model.tables.f", {"argument": [0, 1], "value": [1, 2]}, {"argument": [0, 1], "value": [1, 3]}),
        ("model.births", [{"rate": 1, "kernel": 1, "points": 2}], [{"rate": 1, "kernel": 1, "points": 3}]),
        ("model.environment.R", {"rate": 1, "initial": 1}, {"rate": 1, "initial": 2}),
        ("solver.reconstruct.interval", 1, 2),
        ("solver.fast_paths", True, False),
        ("output.times", [1], {"start": 1, "stop": 2, "count": 2}),
        ("output.counts.n", {"between": [0, 1]}, {"between": [0, 1], "weight": "x"}),
        ("stationary", None, {}),
        ("stationary.share", 0.1, 0.2),
        ("ladder", {"levels": 1, "exact": "1"}, {"levels": 1, "exact": "1", "metric": "flat"}),
    ],
)
def test_another_meaning_is_another_task(key, first, second):
    assert set(keys({key: first})).isdisjoint(keys({key: second}))


def test_integrals_in_another_order_keep_their_columns():
    first = parspm.run(document(), "out.h5", overrides={"model.integrals": {"total": "1", "size": "x"}})
    wider = {"model.integrals": {"size": "x", "total": "1"}, "sweep.b": [2.0, 2.5, 3.0, 3.5]}
    second = parspm.run(document(), "out.h5", overrides=wider)
    assert second.ledger()["started"][:3].equals(first.ledger()["started"])
    assert second.series(0)[list(first.series(0))].equals(first.series(0))
    assert second.table()[first.names][:3].equals(first.table())


@pytest.mark.parametrize("stopped", [False, True])
def test_samples_are_drawn_once(stopped, monkeypatch):
    Path("job.toml").write_text(DRAWN)
    cli("run", "job.toml", *(["--part", "0/2"] if stopped else []))
    first, draw = parspm.load("job.h5"), ensemble._quantiles
    samples, started = first.column("c"), set(first.ledger()["started"]) - {0}
    monkeypatch.setattr(ensemble, "_quantiles", lambda *arguments: np.nextafter(draw(*arguments), 9))
    wider = parspm.run("job.toml", "job.h5", overrides={"ensemble.count": 300})
    assert wider.column("c")[:256].tolist() == samples.tolist()
    assert started < set(wider.ledger()["started"])
    with pytest.raises(parspm.InputError, match=r"ensemble\.seed"):
        parspm.run("job.toml", "job.h5", overrides={"ensemble.count": 300, "ensemble.seed": 1})


def test_a_job_goes_on_on_another_processor():
    Path("job.toml").write_text(DRAWN)
    cli("run", "job.toml", "--part", "0/3")
    assert "solving 85 of 256" in cli("run", "job.toml", "--part", "1/3", env=OLDER).stderr
    assert "solving 85 of 256" in cli("run", "job.toml", env=OLDER).stderr
    assert "nothing to solve" in cli("run", "job.toml").stderr


@pytest.mark.ranks
def test_ranks_on_unlike_processors_solve_one_job():
    Path("job.toml").write_text(DRAWN)
    cli("run", "job.toml", "-o", "alone.h5")
    run = command("run", "job.toml")
    older = ["env", *(f"{name}={value}" for name, value in OLDER.items()), *run]
    execute(["mpiexec", "-n", "1", *run, ":", "-n", "1", *older])
    alone, mixed = parspm.load("alone.h5"), parspm.load("job.h5")
    assert set(mixed.ledger()["worker"]) == {0, 1}
    assert datasets("job.h5")["ledger/key"] == datasets("alone.h5")["ledger/key"]
    assert mixed.column("mass") == pytest.approx(alone.column("mass"), rel=1e-14)
