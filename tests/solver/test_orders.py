"""Each scheme's order, against answers that parspm had no part in."""

import math

import numpy as np
import pytest
from reference.known_answers import CASES, integral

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
    assert orders(errors(name, [3, 4, 5])).min() >= 1.9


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


def quadrature(function, *points):
    return integral(function, points[0], points[-1], points[1:-1])


def _steps_ahead(x):
    """The integral of floor(3x) from 0."""
    k = math.floor(3 * x)
    return k * (x - k / 3) + k * (k - 1) / 6


THIRDS = {"argument": np.arange(12) / 3, "value": np.arange(12), "interpolation": "step"}
AGEING = {"domain": [0, "inf"], "growth": 1, "initial": {"density": "1", "support": [0, 1]}}
AGED = quadrature(lambda x: math.exp(0.1 * (_steps_ahead(x) - _steps_ahead(x + 2))), 0, 1 / 3, 2 / 3, 1)
SEASONED = math.exp(-quadrature(lambda t: 0.1 * t * math.floor(3 * t), *np.arange(7) / 3)) * (1 - math.exp(-0.5)) / 0.5
# A model, a result, and its true value at t = 2.
EDGES = {
    "outflow": (
        {"domain": [0, 1], "growth": "0.13*(1 + x)", "mortality": 0.3, "initial": "1 + x"},
        "mass",
        math.exp(-0.6) * (4 * math.exp(-0.52) - 1) / 2,
    ),
    "outflow that a rate sees": (
        {"domain": [0, 1], "growth": "-0.3*N", "initial": "1", "integrals": {"N": "1"}},
        "mass",
        math.exp(-0.6),
    ),
    "floor in x": (AGEING | {"mortality": "0.1*floor(3*x)"}, "mass", AGED),
    "table in x": (AGEING | {"mortality": "0.1*f(x)", "tables": {"f": THIRDS}}, "mass", AGED),
    "table in t": (AGEING | {"mortality": "0.1*x*f(t)", "tables": {"f": THIRDS}}, "mass", SEASONED),
    "reported jump": (
        AGEING | {"immigration": [{"rate": "exp(t)", "at": 0}], "integrals": {"young": "x < 0.7317"}},
        "young",
        math.exp(2) - math.exp(2 - 0.7317),
    ),
    "jump among standing traits": (
        {"domain": [0, 1], "mortality": "where(x < 0.3137, x, 1)", "initial": "1"},
        "mass",
        (1 - math.exp(-2 * 0.3137)) / 2 + (1 - 0.3137) * math.exp(-2),
    ),
}


@pytest.mark.parametrize("name", EDGES)
def test_strang_is_second_order_at_edges(name):
    """Where an edge falls among the steps is a matter of chance, so the error is held under a curve."""
    keys, result, truth = EDGES[name]
    model = parspm.Model(**keys)
    for steps in (97, 397, 1597, 6397):
        solution = parspm.solve(model, dt=2 / steps, particles=steps, t_end=2)
        assert solution[result] == pytest.approx(truth, rel=3 / steps**2), steps


STARVING = parspm.Model(
    parameters={"first": 1, "change": -1, "size": 0},
    domain=[0, 2],
    growth="2*max(food - x, 0)",
    initial={"positions": ["size"], "masses": [1]},
    environment={"food": {"rate": "change", "initial": "first"}},
)


@pytest.mark.parametrize(
    ("parameters", "exact"),
    [
        ({}, 1 - math.log(3) / 2),
        ({"first": 0, "change": 1, "size": 0.3141}, 0.5 + math.exp(-2 * (1 - 0.3141)) / 2),
        ({"first": -0.3141, "change": 1}, 0.5 - 0.3141 + math.exp(-2 * (1 - 0.3141)) / 2),
    ],
    ids=["stops", "starts", "starts at an end"],
)
def test_extrapolation_gains_an_order_where_the_environment_turns_growth_off_or_on(parameters, exact):
    """Wherever in a step that happens."""
    for steps in range(100, 110):
        coarse, fine = (parspm.solve(STARVING, parameters=parameters, t_end=1, dt=1 / n) for n in (steps, 2 * steps))
        assert abs((4 * fine["mean"] - coarse["mean"]) / 3 - exact) < 0.5 / steps**3
