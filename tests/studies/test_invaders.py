"""A run has not settled while a rare type gains, even among particles that move."""

import pytest

import parspm


@pytest.mark.parametrize(
    ("gain", "t_end", "state"), [(0.05, 400, "unsettled"), (-0.05, 400, "stationary"), (0.05, 1e4, "stationary")]
)
def test_an_invader_shows_among_shifting_particles(gain, t_end, state):
    births = [{"rate": 1, "kernel": "1", "support": ["x - 0.02", "x + 0.02"], "points": 4}]
    model = parspm.Model(
        parameters={"gain": gain},
        domain=[0, 1],
        growth="where(x < 0.5, 0.2 - x, 0.8 - x)",
        mortality="N - gain*(x > 0.5)",
        integrals={"N": "1"},
        births=births,
        initial={"positions": [0.2, 0.8], "masses": [1, 1e-30]},
    )
    solution = parspm.solve(model, dt=0.1, t_end=t_end, particles=40, stationary={"tolerance": 1e-5})
    assert solution["state"] == state
    assert solution["mean"] == pytest.approx(0.8 if t_end > 400 else 0.2, abs=1e-3)


def test_an_invader_that_gains_only_once_the_resident_has_settled():
    model = parspm.Model(
        domain=[0, 1],
        growth="where(x < 0.5, 0.2 - x, 0.8 - x)",
        mortality="N - 1 - (x > 0.5)*(0.05 - 200*(N - 1))",
        integrals={"N": "1"},
        initial={"positions": [0.2, 0.8], "masses": [2, 1e-9]},
    )
    assert parspm.solve(model, dt=0.02, t_end=12, stationary={})["reason"] == "invading"


@pytest.mark.parametrize(("u", "t_end", "stationary"), [(0.01, 400, {"tolerance": 1e-4}), (0.001, 200, {})])
def test_the_calm_before_branching_is_not_stationary(u, t_end, stationary):
    kernel = {"kernel": "exp(-((y - x)/0.01)^2/2)", "support": ["x - 0.03", "x + 0.03"], "points": 10}
    model = parspm.Model(
        parameters={"u": u},
        domain=[-2, 2],
        mortality="C/exp(-x^2/2) - 1 + u",
        interactions={"C": "exp(-(x - y)^2/(2*0.8^2))"},
        births=[{"rate": "u", **kernel}],
        initial={"positions": [0], "masses": [0.1]},
    )
    assert parspm.solve(model, t_end=t_end, dt=0.5, stationary=stationary)["state"] == "unsettled"
