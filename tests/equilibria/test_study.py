"""`[equilibria]` as a study: its keys and refusals, its tables, and running it on the engine."""

import io
import math
import tomllib
from pathlib import Path

import numpy as np
import pytest
from kill_and_resume import datasets, kill_family
from support import cli, command, read_exactly, started, wait_until

import parspm
from parspm.engine.validate import checked_tasks
from parspm.job.examples import example_paths

FISH = ("fish-branches", "--set", "sweep.mub=[0.01, 0.02, 0.03108553]", "equilibria.stability=false")
SIZES = {"domain": [0, 1], "growth": "1 - x", "mortality": "p + N", "initial": "1", "integrals": {"N": "1"}}
TRAITS = SIZES | {"growth": 0, "mortality": "N - p + x^2"}
NEWBORNS, HALVES = [{"rate": 2, "at": 0}], [{"rate": 2, "at": "x/2"}]
SIZE, RESET = {"domain": [0, 1], "growth": 1}, {"when": "u >= 1", "at": {"u": 0, "v": "v/2"}}
PAIRS = {"states": {"u": SIZE, "v": SIZE}, "mortality": "p + N", "initial": "1", "integrals": {"N": "1"}}
RANGE = {"parameter": "p", "start": 0, "stop": 1}


def onset(**sections):
    return tomllib.loads(example_paths()["onset-of-cycles"].read_text()) | {"equilibria": {}} | sections


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (SIZES | {"births": [{"rate": "2 + sin(t)", "at": 0}]}, "depends on t"),
        (SIZES, "nobody is born"),
        (TRAITS | {"larger": {"shade": "1"}}, "smooth in x"),
        (TRAITS | {"births": [{"rate": 1, "kernel": "1", "points": 5}]}, "lattice"),
        (SIZES | {"births": [{"rate": 2, "at": "x/(1 + N)"}]}, "depends on the population"),
        (SIZES | {"births": HALVES, "mortality": "where(x < N, 1, 2)"}, "moves with N"),
        (SIZES | {"births": NEWBORNS, "pulses": [{"times": [1], "survival": 0.5}]}, "a pulse changes"),
        (SIZES | {"transfers": [{"when": "x == 0.5", "at": 0}]}, "which side"),
        (SIZES | {"transfers": [{"when": "N > 1", "at": 0}]}, "at one moment"),
        (SIZES | {"births": HALVES, "transfers": [{"when": "x > N", "at": 0}]}, "level that parameters set"),
        (
            PAIRS | {"births": [{"rate": "v", "at": {"u": 0}}], "states": {"u": SIZE, "v": {"domain": [0, 1]}}},
            "neither",
        ),
        (PAIRS | {"births": [{"rate": 2, "at": {"u": 0, "v": "u*v"}}]}, "nothing but its parent's"),
        (PAIRS | {"births": [{"rate": 2, "kernel": "other_u*other_v"}]}, "only one state"),
        (PAIRS | {"births": [{"rate": "2*(u > v)", "at": {"u": 0}}]}, "a rate jumps"),
        (PAIRS | {"births": [{"rate": 2, "at": {"u": 0, "v": 0}}], "transfers": [RESET]}, "time and again.*on a curve"),
        (
            SIZES | {"births": NEWBORNS, "mortality": 1, "environment": {"E": {"rate": "N", "initial": 0}}},
            "without end",
        ),
    ],
)
def test_a_model_out_of_reach_is_refused_with_the_study_to_use(model, reason):
    with pytest.raises(parspm.InputError, match=rf"model.*{reason}.*\[stationary\]"):
        parspm.run({"parameters": {"p": 1}, "model": model, "equilibria": {}})


@pytest.mark.parametrize(
    ("sections", "problem"),
    [
        ({"equilibria": {"follow": RANGE, "trait": RANGE}}, "either"),
        ({"equilibria": {"follow": RANGE | {"parameter": "P"}}}, "Did you mean 'p'"),
        ({"equilibria": {"follow": RANGE | {"parameter": "idle"}}}, "no rate depends"),
        ({"equilibria": {"follow": RANGE | {"stop": 0}}}, "must differ"),
        ({"equilibria": {"follow": RANGE}, "sweep": {"p": [1, 2]}}, "cannot also be varied"),
        ({"equilibria": {"follow": RANGE}, "solver": {"t_end": 1}}, "Remove \\[solver\\]"),
        ({"equilibria": {"tolerance": 1e-14}}, "between"),
        ({"equilibria": {}, "stationary": {}}, "solver.t_end"),
        ({"equilibria": {}, "parameters": {"p": 1, "stable": 0}, "sweep": {"stable": [1, 2]}}, "is taken"),
        ({"equilibria": {"trait": RANGE}, "model": SIZES | {"births": HALVES}}, "fixed birth states"),
    ],
)
def test_bad_keys(sections, problem):
    with pytest.raises(parspm.InputError, match=problem):
        checked_tasks({"parameters": {"p": 1, "idle": 0}, "model": SIZES | {"births": NEWBORNS}} | sections, None)


def test_a_task_is_named_by_what_was_written():
    job = checked_tasks("onset-of-cycles", None).job
    assert job.written["equilibria.follow.parameter"] == "R" and not any("solver" in key for key in job.written)
    changes = [None, {"equilibria.tolerance": 1e-8}, {"equilibria.follow.stop": 40}, {"equilibria.stability": False}]
    keys = [checked_tasks("onset-of-cycles", change).keys()[0] for change in changes]
    assert keys[0] == keys[1] and len(set(keys)) == 3


def test_a_sweep_is_widened_shown_and_estimated():
    parspm.run(onset(sweep={"R": [0.5, 10]}), "out.h5", backend="serial")
    before = parspm.load("out.h5").ledger()["started"].tolist()
    found = parspm.run(job := onset(sweep={"R": [0.5, 10, 40]}), "out.h5", backend="serial")
    assert found.ledger()["started"].tolist()[:2] == before
    assert list(found.column("equilibria")) == [1, 2, 2] and list(found.column("stable_equilibria")) == [1, 1, 0]
    assert found.column("mass") == pytest.approx([0, math.log(10), math.nan], nan_ok=True)
    assert found.equilibrium(1, row=2).mass == pytest.approx(math.log(40))
    shown = read_exactly(io.StringIO(cli("show", "out.h5", "--table", "equilibria", "--csv").stdout))
    assert list(shown.columns[:6]) == ["R", "branch", "stable", "leading", "frequency", "peaks"]
    assert shown.equals(found.equilibria()) and found.bifurcations().empty
    assert parspm.plot(found, output="profiles.png").lines
    with pytest.raises(parspm.InputError, match="without \\[solver\\]"):
        found.series()
    estimate = parspm.check(job)
    assert estimate.tasks == 3 and estimate.core_seconds > 0 and not estimate.notes
    assert 0.3 < estimate.file_size / Path("out.h5").stat().st_size < 3


def test_a_search_heeds_the_time_limit():
    found = parspm.run("fish-branches", backend="serial", overrides={"limits.seconds": 0.05})
    assert "limits.seconds" in found.column("message")[0] and found.equilibria().empty


def test_runs_name_their_equilibrium():
    """With nobody there at first, the run stays in a state that is unstable."""
    job = onset(solver={"dt": 0.05, "t_end": 150}, stationary={}, sweep={"start": [1, 0], "R": [0.5, 5, 45]})
    job["parameters"]["start"], job["model"]["initial"]["density"] = 1, "start"
    table = parspm.run(job, backend="serial").table()
    assert table["equilibrium"].fillna(-1).tolist() == [0, 1, -1, 0, 0, 0]
    assert table["contradiction"].tolist() == [0, 0, 0, 0, 1, 1]
    assert "which is unstable at the rate" in table["message"][4]


@pytest.mark.ranks
def test_two_parameters_on_two_ranks_killed_and_resumed():
    cli("run", *FISH, "-o", "serial.h5", "--backend", "serial", env={"OPENBLAS_NUM_THREADS": "2"})
    with started(command("run", *FISH, "-o", "ranks.h5", ranks=2)) as process:
        wait_until(lambda: any(path.stat().st_size for path in Path("ranks.h5.journal").glob("*.records")))
        kill_family(process)
    assert parspm.load("ranks.h5").counts()["pending"] > 0
    cli("run", *FISH, "-o", "ranks.h5", ranks=2)
    assert datasets(Path("ranks.h5")) == datasets(Path("serial.h5"))
    found = parspm.load("ranks.h5")
    folds = found.bifurcations().query("type == 'fold'")
    assert folds["Rmax"].iloc[-1] == pytest.approx(1.1058e-4, abs=5e-9)
    ax = parspm.plot(found, output="curves.png")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Rmax", "mub")
    assert any(np.array_equal(line.get_xdata(), folds["Rmax"].iloc[:2]) for line in ax.lines)
