"""Transfers and diffusion lose nobody."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

import parspm

CIRCLE = parspm.Model(
    parameters={"there": 3, "back": 2, "reset": 0.7, "speed": 1, "death": 0, "far": 0},
    species={
        "a": {
            "domain": [0, 1],
            "growth": "speed",
            "mortality": "death",
            "initial": "1",
            "transfers": [{"rate": "there", "into": "b", "name": "leaving"}, {"when": "x > 1", "at": "far"}],
        },
        "b": {
            "domain": [0, 1],
            "growth": "speed*(1 - x)",
            "initial": 0,
            "transfers": [{"rate": "back", "into": "a"}, {"rate": "where(x > 0.5, reset, 0)", "at": "x/3"}],
        },
    },
)
WANDERERS = parspm.Model(
    parameters={"D": 0.3},
    species={
        "still": {"domain": [0, 1], "initial": {"density": "5", "support": [0.1, 0.3]}},
        "moving": {"domain": [0, 1], "growth": "0.5 - x", "initial": {"positions": [0.9], "masses": [1]}},
    },
    diffusion="D*(1 + x)",
)


@pytest.mark.parametrize("model", [CIRCLE, WANDERERS], ids=["transfers", "diffusion"])
def test_the_mass_is_kept_over_a_million_steps(model):
    solution = parspm.solve(model, dt=0.01, t_end=1e4, particles=8)
    # One rounding in each step, all the same way, would make 2e-10.
    assert np.abs(solution.series["mass"] / solution.series["mass"][0] - 1).max() < 2e-10


@pytest.mark.parametrize("dt", [0.3, 7, 1000])
def test_the_mass_is_kept_at_any_step(dt):
    for model, parameters in ((CIRCLE, {"there": 1e7, "back": 3e6}), (CIRCLE, {}), (WANDERERS, {})):
        solution = parspm.solve(model, parameters=parameters, dt=dt, t_end=20 * dt, particles=40)
        assert solution.series["mass"] == pytest.approx(solution.series["mass"][0], rel=1e-13)
        assert 0 <= solution.positions.min() <= solution.positions.max() <= 1


@pytest.mark.parametrize("there", [1, 1e3, 1e9])
def test_a_fast_rate_needs_no_short_step(there):
    rates = {"there": there, "back": 2 * there, "death": 0.3, "reset": 0, "speed": 0}
    solution = parspm.solve(CIRCLE, parameters=rates, dt=0.5, t_end=5)
    # Where one eigenvalue dwarfs the other, the two species are in balance and a general routine loses its digits.
    right = np.array([2, 1]) / 3 * math.exp(-1)
    if there < 1e6:
        right = expm(5 * np.array([[-0.3 - there, 2 * there], [there, -2 * there]]))[:, 0]
    assert [solution["mass_a"], solution["mass_b"]] == pytest.approx(right, rel=1e-6 if there > 1e6 else 1e-10)
    assert solution["leaving"] == pytest.approx(there * solution["mass_a"])


def test_a_transfer_out_of_the_domain_fails_the_task():
    with pytest.raises(parspm.TaskError, match=r"transfers\[2\]\.at is 1\.5 for the individual at t = .*outside"):
        parspm.solve(CIRCLE, parameters={"far": 1.5}, dt=0.1, t_end=2)


def test_a_cell_that_divides_at_a_size_stays_one_cohort():
    cell = {"positions": [1.2], "masses": [1]}
    model = parspm.Model(
        domain=[1, 2], growth="x", initial=cell, transfers=[{"when": "x >= 2", "count": 2, "at": "x/2"}]
    )
    solution = parspm.solve(model, t_end=5)
    divisions = math.floor(math.log2(1.2 * math.exp(5)))
    assert solution["converged"] and solution.measure().atomic
    assert solution.masses.tolist() == pytest.approx([2**divisions], rel=1e-13)
    assert abs(solution["mean"] - 1.2 * math.exp(5) / 2**divisions) <= solution["mean_error"] <= 1e-4 * solution["mean"]


@pytest.mark.parametrize("steps", [{"tolerance": 1e-3}, {"dt": 0.1}, {"dt": 0.002}], ids=str)
def test_growth_carries_a_diffusing_population_out_at_any_step(steps):
    """An even density that is fed as fast as it flows out stays as it is."""
    fed = [{"rate": 0.3, "at": 0}]
    model = parspm.Model(domain=[0, 10], growth=0.3, diffusion=0.1, initial="1", immigration=fed, outflow="out")
    solution = parspm.solve(model, t_end=30, **steps)
    assert solution["mass"] == pytest.approx(10, rel=1e-3)
    assert solution["out"] == pytest.approx(0.3, rel=0.01)


def test_the_few_cells_of_a_diffusing_population_make_no_peaks():
    """Genetic drift against mutation tends to Beta(0.2, 0.6), which is highest at its two ends."""
    start = {"positions": [0.2], "masses": [1]}
    model = parspm.Model(domain=[0, 1], growth="0.2*(1 - x) - 0.6*x", diffusion="x*(1 - x)", initial=start)
    solution = parspm.solve(model, t_end=25, stationary={})
    assert solution["peaks"] == 2
    assert abs(solution["variance"] - 0.12 / (0.64 * 1.8)) <= solution["variance_error"] <= 1e-4 * solution["variance"]


def test_a_front_that_passes_a_jump_in_growth_has_not_reached_the_threshold():
    """The first immigrant speeds up at t = 1, and reaches the threshold only at t = 2."""
    young = {"domain": [0, 3], "growth": "where(x < 1, 1, 2)", "initial": 0, "immigration": [{"rate": 1, "at": 0}]}
    young["transfers"] = [{"when": "x >= 3", "into": "old", "at": 0, "name": "maturing"}]
    model = parspm.Model(species={"young": young, "old": {"domain": [0, 1], "initial": 0}})
    series = parspm.solve(model, t_end=1.75, dt=0.05).series
    assert series["mass_young"] == pytest.approx(series["t"]) and not series["maturing"].any()
