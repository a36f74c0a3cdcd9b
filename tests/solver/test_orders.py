"""Each scheme's order, against answers that parspm had no part in."""

import numpy as np
import pytest
from reference.known_answers import CASES

import parspm

STRANG = {"solver.scheme": "strang", "solver.reconstruct": {"method": "moments"}, "output.times": []}


def errors(name, levels, **solver):
    case = CASES[name]
    runs = [parspm.solve(case.model, dt=0.1 / 2**k, particles=20 * 2**k, t_end=2, **solver) for k in levels]
    return np.abs([[run[key] - value for key, value in case.exact(2).items()] for run in runs])


def orders(errors):
    return -np.diff(np.log2(np.abs(errors)), axis=0)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.smooth])
def test_strang_is_second_order(name):
    assert orders(errors(name, [2, 3, 4])).min() >= 1.9


@pytest.mark.parametrize(
    ("scheme", "name"),
    [("euler", name) for name in ("stages", "hierarchy", "interactions", "mutation", "immigration")]
    + [("exponential", name) for name in ("environment", "nonlinear")],
)
def test_the_papers_schemes_are_first_order(scheme, name):
    assert orders(errors(name, [3, 4], scheme=scheme)) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("name", "moved"), [("threshold_crossed", {"mature": 1.5731}), ("jump_in_time", {"start": 0.9137})]
)
def test_strang_stays_second_order_across_thresholds(name, moved):
    case = CASES[name]
    for steps in (23, 97, 397, 1597):
        solution = parspm.solve(case.model, parameters=moved, dt=2 / steps, particles=steps, t_end=2)
        for key, value in case.exact(2, **moved).items():
            assert solution[key] == pytest.approx(value, abs=0.5 / steps**2)


def test_the_transient_ladder():
    results = parspm.run("example1-transient", overrides={"ladder.density": True})
    table = results.table()
    assert orders(table[["mass", "mean"]].to_numpy() - [0.925018146959, 0.503706383267]).min() >= 1.9
    assert table["order"][1:5].min() >= 1.9
    assert table["mass_extrapolated"][5] == pytest.approx(0.925018146959, abs=1e-9)


def test_the_nonlinear_ladder():
    table = parspm.run("nonlinear-exact", overrides={"ladder.density": True}).table()
    assert orders(table["mass"][1:] - 0.173497597278).min() >= 1.9
    assert table["order"][2:].min() >= 1.9


def test_example_3_growth_rate():
    rates = parspm.run("example3", overrides=STRANG | {"solver.dt": 0.5, "solver.particles": 32, "ladder.levels": 4})
    error = rates.column("growth_rate") - 0.06139266
    assert orders(error).min() >= 1.9
    assert abs(error[-1]) < 1e-6
