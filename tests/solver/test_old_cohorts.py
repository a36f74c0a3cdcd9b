"""A long run with the user's own step thins its old cohorts, and gives what one that keeps them all gives."""

import math

import pytest

import parspm

AGES = parspm.Model(
    parameters={"infant": 0, "brood": 0.6, "wave": 0},
    domain=[0, math.inf],
    growth=1,
    mortality="0.3 + infant/(1 + x)^8",
    integrals={"N": "1"},
    initial={"density": "1", "support": [0, 10]},
    births=[{"rate": "brood*x^2/(1 + x^2)*(1 + wave*sin(3*x))/(1 + N/100)", "at": 0}],
)
STATES = parspm.Model(
    states={"age": {"domain": [0, math.inf], "growth": 1}, "size": {"domain": [0, 1], "growth": "0.1*(1 - size)"}},
    mortality="0.3 + 0.01*N",
    integrals={"N": "1"},
    initial={"positions": [{"age": 0, "size": 0.5}], "masses": [1]},
    births=[{"rate": "2*size", "at": {"age": 0, "size": 0}}],
)


@pytest.mark.parametrize(
    ("model", "parameters"),
    [(AGES, {}), (AGES, {"infant": 120, "brood": 1e8, "wave": 1}), (STATES, {})],
    ids=["ages", "rare adults bear all the young", "two states"],
)
def test_results_are_those_with_every_cohort(model, parameters):
    thinned, whole = (
        parspm.solve(model, parameters=parameters, t_end=400, dt=0.05, particles=20, merge=merge) for merge in (1e-7, 0)
    )
    assert len(thinned.measure()) < 4000 < 8000 <= len(whole.measure())
    for name in whole.series:
        assert thinned[name] == pytest.approx(whole[name], rel=1e-8)


def test_a_class_of_the_very_old_keeps_its_count():
    output = {"counts": {"oldest": {"between": [60.01, 61.03]}}}
    thinned, whole = (
        parspm.solve(AGES, t_end=400, dt=0.05, particles=20, merge=merge, output=output) for merge in (1e-7, 0)
    )
    assert 0 < whole["oldest"] < 1e-7 * whole["mass"]
    assert thinned["oldest"] == pytest.approx(whole["oldest"], rel=1e-8, abs=0)


def test_a_tolerance_thins_early_to_keep_within_max_particles():
    limited, free = (parspm.solve(AGES, t_end=100, tolerance=1e-3, max_particles=most) for most in (600, 10**6))
    assert abs(limited["mass"] - free["mass"]) <= limited["mass_error"] + free["mass_error"] < math.inf


def test_thinning_does_not_hide_that_the_run_has_settled():
    solution = parspm.solve(AGES, t_end=1000, dt=0.05, particles=20, stationary={"tolerance": 1e-8})
    assert solution["state"] == "stationary"
