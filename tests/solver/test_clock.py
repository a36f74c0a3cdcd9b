"""`solver.t_start`, on a model whose mass is exp(-∫ c t dt) and whose mean moves with the time."""

import math

import numpy as np
import pytest

import parspm

MODEL = parspm.Model(
    parameters={"c": 1e-4},
    domain=[0, "inf"],
    growth=1,
    mortality="c*t",
    initial={"density": "1 + 0*t", "support": [0, 1]},
)


@pytest.mark.parametrize("start", [1990, -7.5])
@pytest.mark.parametrize("steps", [{}, {"dt": 0.1}])
def test_formulas_and_results_are_on_the_users_clock(start, steps):
    solution = parspm.solve(MODEL, t_start=start, t_end=start + 5, times=[start + 2.25], **steps)

    def mass(t):
        return np.exp(-0.5e-4 * (t**2 - start**2))

    assert solution["t"] == start + 5
    assert solution["mean"] == pytest.approx(5.5)
    assert solution.series["t"][0] == start
    assert solution.series["mass"] == pytest.approx(mass(solution.series["t"]), rel=1e-9)
    assert solution["growth_rate"] == pytest.approx(-1e-4 * (start + 4.75))
    assert solution.snapshots()[start + 2.25].mass == pytest.approx(mass(start + 2.25), rel=1e-9)


def test_the_start_can_be_swept():
    table = parspm.run({**MODEL, "solver": {"t_end": 10, "dt": 1}, "sweep": {"solver.t_start": [0, 4]}}, "o.h5").table()
    assert table["mass"].tolist() == pytest.approx([math.exp(-50e-4), math.exp(-42e-4)])
    assert table["t"].tolist() == [10, 10]


def test_times_before_the_start_are_refused():
    with pytest.raises(parspm.InputError, match="t_end: must not be before t_start = 5"):
        parspm.solve(MODEL, t_start=5, t_end=4)
    with pytest.raises(parspm.InputError, match=r"output\.times: 1 is before"):
        parspm.solve(MODEL, t_start=5, t_end=6, times=[1])


def test_a_failure_gives_the_users_time():
    with pytest.raises(parspm.TaskError, match=r"at t = 20[0-9][0-9]"):
        parspm.solve(MODEL, parameters={"c": -0.1}, t_start=2000, t_end=2090, dt=0.1)
