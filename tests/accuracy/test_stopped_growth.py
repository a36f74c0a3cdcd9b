"""Individuals who stop at a jump in growth are counted on its far side, whatever the step."""

import math

import numpy as np
import pytest

import parspm
from parspm.measures.reduction import SPARE_ROWS
from parspm.solver.kernels.cohorts import thin_cohorts

ADULTS = {"counts": {"adults": {"between": [3, 4]}}}


def test_adults_that_stop_growing_converge():
    model = parspm.Model(
        domain=[0, 4],
        growth="where(x < 3, 1, 0)",
        mortality="where(x < 3, 0.1 + 0.01*A, 0.3)",
        initial={"density": "10", "support": [0, 3]},
        integrals={"A": "x >= 3"},
        births=[{"rate": "5*(x >= 3)", "at": 0}],
    )
    solution = parspm.solve(model, t_end=40, effort=1e8, output=ADULTS)
    assert solution["converged"] == 1
    for name in ("A", "adults"):
        assert abs(solution[name] - 83.78035729) <= solution[f"{name}_error"]


@pytest.mark.parametrize(
    ("growth", "start", "high", "age"),
    [
        ("where(x < 3, 1, 0)", 0, 3, 3),
        ("where(x < 3, 1 + x, 0)", 0, 4, math.log(4)),
        ("where(x < 3, 4 - x, 0)", 0, 4, math.log(4)),
        ("where(x > 3, -1, 0)", 4, 4, 1),
    ],
)
def test_the_pile_is_second_order_wherever_the_steps_fall(growth, start, high, age):
    model = parspm.Model(
        domain=[0, high],
        growth=growth,
        mortality=0.3,
        initial="0",
        immigration=[{"rate": 1, "at": start}],
        integrals={"A": "x <= 3" if start else "x >= 3"},
    )
    exact = (math.exp(-0.3 * age) - math.exp(-3)) / 0.3
    for steps in (200, 407, 811, 1000, 1613, 3301):
        solution = parspm.solve(model, t_end=10, dt=10 / steps)
        found = solution["A"], solution.measure().count(3, 3)
        assert found == pytest.approx([exact] * 2, abs=(10 / steps) ** 2), steps


@pytest.mark.parametrize(("growth", "support"), [("where(x < 2, 1, 0)", [0, 1]), ("where(x > 2, -1, 0)", [3, 4])])
def test_a_reconstruction_leaves_the_pile_on_the_jump(growth, support):
    model = parspm.Model(
        domain=[0, 4.1],
        growth=growth,
        initial="0",
        immigration=[{"density": 1, "support": support}],
        integrals={"A": "x <= 2" if support[0] else "x >= 2"},
    )
    solution = parspm.solve(model, t_end=5, dt=0.01, particles=64, reconstruct={"method": "moments"})
    assert solution["A"] == pytest.approx(3.5, abs=4.1 / 64)


def test_thinning_leaves_the_pile_on_the_jump():
    count = 2000
    rows = np.zeros((2 + SPARE_ROWS, count))
    rows[0], rows[1] = np.minimum(np.linspace(0, 3.1, count), 3), np.exp(-np.linspace(0, 40, count))
    pile = rows[1, rows[0] == 3].sum()
    kept = thin_cohorts(rows[0], rows[1], count, 64, 0, math.inf, -math.inf, rows[2:], count)
    assert kept < count / 10
    assert (rows[0, kept - 1], rows[1, kept - 1]) == (3, pytest.approx(pile, rel=1e-12, abs=0))
