import error_bars
import numpy as np
import pytest
from reference.known_answers import CASES

import parspm
from parspm.analysis.orders import extrapolate_ladder
from parspm.studies.tolerance.extrapolation import estimate


def test_error_bars_cover_the_true_error():
    found = error_bars.verdicts(draws=3, seed=2, effort=2e7)
    assert len(found) >= 200
    assert np.mean([verdict.ratio <= 1 for verdict in found]) >= 0.95
    assert not [
        verdict for verdict in found if not verdict.warned and (verdict.ratio > 10 or not verdict.within_tolerance)
    ]
    assert not [v for v in found if v.warned and CASES[v.model].smooth and v.tolerance >= 1e-4]


def test_a_jump_next_to_a_cell_edge_does_not_pass_for_convergence():
    case = CASES["jump_in_state"]
    solution = parspm.solve(case.model, parameters={"edge": 0.5004}, t_end=2, tolerance=1e-6, effort=1e7)
    assert "tolerance 1e-06 not reached" in solution.message
    assert solution["converged"] == 0
    assert abs(solution["mass"] - case.exact(2, edge=0.5004)["mass"]) <= solution["mass_error"]


def test_unstable_first_steps_are_refined_away():
    case = CASES["transient"]
    solution = parspm.solve(case.model, parameters={"c": 30}, scheme="euler", t_end=1, tolerance=1e-3)
    assert abs(solution["mean"] - case.exact(1, c=30)["mean"]) <= solution["mean_error"] <= 1e-3


def test_extrapolation_needs_the_order_to_show():
    sizes = 0.5 ** np.arange(6)
    value, error = estimate(sizes, 1 + sizes**2 + 0.1 * sizes**3, 2, 2)
    assert abs(value - 1) <= error < sizes[-1] ** 2
    value, error = estimate(sizes, 1 + sizes**0.5, 2, 2)
    assert value == 1 + sizes[-1] ** 0.5
    assert error >= value - 1
    assert extrapolate_ladder(1 + sizes)[2:] == pytest.approx(1)
    assert np.isnan(extrapolate_ladder(1 + sizes**1.5)).all()


def test_more_effort_retries_only_what_missed_its_tolerance():
    job = {**CASES["jump_in_state"].model, "solver": {"t_end": 2}, "sweep": {"solver.tolerance": [1e-2, 1e-4]}}
    first = parspm.run(job, "out.h5", overrides={"solver.effort": 1e5})
    assert first.column("converged").tolist() == [1, 0]
    again = parspm.run(job, "out.h5", retry_failed=True)
    assert again.column("converged").tolist() == [1, 1]
    assert again.ledger()["started"][0] == first.ledger()["started"][0]


@pytest.mark.parametrize(
    ("model", "exact"),
    [
        ({"growth": 0.001}, 0.998),
        ({"growth": -1e-4}, 0.9998),
        ({"mortality": "where(x > 0.998, 1, 0)"}, 0.998 + 0.002 * np.exp(-2)),
        (
            {"mortality": "100*(x - 0.5)^2", "initial": "exp(-((x - 0.5)/0.001)^2/2)/0.001/sqrt(2*pi)"},
            (1 + 400e-6) ** -0.5,
        ),
    ],
    ids=["slow outflow", "slower outflow", "thin layer", "narrow peak at the centre"],
)
def test_levels_that_all_miss_something_do_not_pass_for_convergence(model, exact):
    model = parspm.Model(**{"domain": [0, 1], "initial": "1"} | model)
    solution = parspm.solve(model, t_end=2, tolerance=1e-6, effort=1e7)
    assert abs(solution["mass"] - exact) <= solution["mass_error"]
    assert solution["converged"] == (solution["mass_error"] <= 1e-6 and not solution.message)


def test_a_swept_effort_gives_each_row_its_own():
    job = {**CASES["jump_in_state"].model, "solver": {"t_end": 2, "tolerance": 1e-4}}
    assert parspm.run(job | {"sweep": {"solver.effort": [1e5, 1e9]}}).column("converged").tolist() == [0, 1]


def test_a_probe_that_fails_is_not_taken_for_one_that_passed():
    model = parspm.Model(domain=[0, 1], mortality="20*(abs(x - 0.3) < 0.002)", initial="1")
    solution = parspm.solve(model, t_end=2, tolerance=1e-3, scheme="euler")
    assert abs(solution["mass"] - 0.996) <= solution["mass_error"] <= 1e-3


def test_the_probe_keeps_within_the_memory_limit():
    job = {"model": {"domain": [0, 1], "mortality": "x", "initial": "1"}, "solver": {"t_end": 1, "tolerance": 1e-4}}
    assert parspm.run(job | {"limits": {"memory": 4}}, workers=1).column("converged").tolist() == [1]
