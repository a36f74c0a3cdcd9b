"""Individuals with several states."""

import itertools
import math
import tomllib

import numpy as np
import pytest

import parspm
from parspm.job.examples import example_paths

SPREADING = parspm.Model(
    states={
        "u": {"domain": ["-inf", "inf"], "growth": "-v", "diffusion": 0.05},
        "v": {"domain": ["-inf", "inf"], "growth": "u"},
        "w": {"domain": [0, 1], "growth": "1 - w"},
    },
    initial={"density": "w", "support": {"u": [0, 1], "v": [0, 2], "w": [0, 1]}},
)


def test_a_second_state_that_nothing_depends_on_changes_nothing():
    plain = tomllib.loads(example_paths()["daphnia"].read_text()) | {"solver": {"t_end": 40}}
    model = dict(plain["model"])
    own = {"x": {key: model.pop(key) for key in ("domain", "growth")}, "age": {"domain": [0, "inf"], "growth": 1}}
    density = model["initial"] if isinstance(model["initial"], dict) else {"density": model["initial"]}
    model["initial"] = density | {"support": {"x": density.get("support", own["x"]["domain"]), "age": 0}}
    model["births"] = [birth | {"at": {"x": birth["at"], "age": 0}} for birth in model["births"]]
    one, two = (
        parspm.run(job | {"output": {}}, f"{k}.h5").table().iloc[0]
        for k, job in enumerate([plain, plain | {"model": model | {"states": own}}])
    )
    assert one["converged"] and two["converged"]
    for name, other in {"mass": "mass", "food": "food", "mean": "mean_x", "variance": "variance_x"}.items():
        assert abs(one[name] - two[other]) <= one[f"{name}_error"] + two[f"{other}_error"] <= 2e-4 * one[name], name


def test_reconstruction_keeps_the_moments_of_a_linear_model():
    """Each box keeps its cubic moments, so the count of particles does not show in the means or the variances."""
    few, many = (
        parspm.solve(SPREADING, dt=0.1, t_end=1, particles=512, reconstruct={"particles": n}) for n in (60, 2000)
    )
    assert len(few.masses) <= 120 < 1000 < len(many.masses) <= 4000
    assert few.scalars == pytest.approx(many.scalars, rel=1e-9, abs=1e-12)
    joint = few.measure()
    assert (joint.masses > 0).all() and 0 <= joint["w"].min() <= joint["w"].max() <= 1
    for powers in itertools.combinations_with_replacement("uvw", 3):
        first, second = (s.measure().integrate(lambda p=powers, **x: math.prod(x[k] for k in p)) for s in (few, many))
        assert first == pytest.approx(second, rel=1e-8, abs=1e-10)
    assert few["mean_u"] == pytest.approx(0.5 * math.cos(1) - math.sin(1), rel=1e-6)
    # The flow is a rotation, so the two variances together gain 2 D t. The first cells lack their own variance.
    assert few["variance_u"] + few["variance_v"] == pytest.approx(5 / 12 * (1 - 1 / 64) + 0.1, rel=1e-6)


def test_marginals_and_boxes():
    errors = []
    for cells in (12, 24):
        counts = {"box": {"between": {"u": [0.13, 0.71], "w": [0.33, 1]}, "weight": "v"}}
        solution = parspm.solve(SPREADING, dt=1, t_end=0, particles=cells**3, output={"counts": counts})
        errors.append(abs(solution["box"] - 0.58 * 2 * (1 - 0.33**2) / 2))
    assert errors[1] < 0.3 * errors[0] < 1e-3
    joint = solution.measure()
    assert joint.states == ("u", "v", "w") and joint.positions.shape == (24**3, 3)
    assert joint.mean == pytest.approx({"u": 0.5, "v": 1, "w": 2 / 3})
    assert joint.marginal("w").count(0, 0.6) == pytest.approx(0.36, rel=1e-3)
    tiles = [joint.count(u=u, w=w) for u in ((-1, 0.31), (0.31, 2)) for w in ((0, 0.47), (0.47, 1))]
    assert sum(tiles) == pytest.approx(joint.mass, rel=1e-13)


def test_a_ladder_refines_every_state():
    job = {**SPREADING, "solver": {"dt": 0.1, "t_end": 0.2, "particles": 64}, "ladder": {"levels": 3}}
    results = parspm.run(job | {"output": {"times": [0]}}, "ladder.h5")
    assert [len(results.snapshots(level)[0]) for level in range(3)] == [4**3, 8**3, 16**3]
    errors = results.table()["error"].to_numpy()
    assert 0 < errors[1] < 0.6 * errors[0] and np.isnan(errors[2])


def test_species_with_different_states():
    model = parspm.Model(
        species={
            "egg": {
                "states": {"age": {"domain": [0, 2], "growth": 1}},
                "initial": 0,
                "immigration": [{"rate": 3, "at": 0}],
                "transfers": [{"when": "age >= 2", "into": "fish", "at": {"size": 1}, "name": "hatching"}],
            },
            "fish": {
                "states": {"age": {"domain": [0, "inf"], "growth": 1}, "size": {"domain": [0, 4], "growth": 0.5}},
                "initial": 0,
                "outflow": "caught",
            },
        }
    )
    solution = parspm.solve(model, t_end=11)
    right = {"mass_egg": 6, "mass_fish": 18, "hatching": 3, "caught": 3, "mean_age": 4, "mean_size": 2.5}
    assert solution["converged"]
    for name, value in right.items():
        assert abs(solution[name] - value) <= solution[f"{name}_error"] <= 1e-4 * value, name
    assert solution.measure("fish").states == ("age", "size")
    assert solution.measure("egg").mean == pytest.approx(1, rel=1e-3)
    assert solution.measure().mean == pytest.approx(4, rel=1e-3)
