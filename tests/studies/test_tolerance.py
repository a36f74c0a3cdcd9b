import math
import pickle

import numpy as np
import pytest
from reference.known_answers import CASES

import parspm
from parspm.job.outcome import Outcome
from parspm.model.scales import amount_scale, mean_scale, movement_scale, variance_scale
from parspm.studies.tolerance import Tolerance


def assert_covers(solution, name, exact):
    assert abs(solution[name] - exact) <= solution[f"{name}_error"]


@pytest.mark.parametrize("name", CASES)
def test_error_bars_cover_the_true_error(name):
    case, rng = CASES[name], np.random.default_rng(2)
    for tolerance in (1e-3, 1e-4, 1e-5, 1e-6, 1e-7):
        parameters = {key: value * rng.uniform(0.6, 1.4) for key, value in case.model["parameters"].items()}
        t_end = rng.uniform(1, 3)
        solution = parspm.solve(case.model, parameters=parameters, t_end=t_end, tolerance=tolerance, effort=2e7)
        for key, value in case.exact(t_end, **parameters).items():
            assert_covers(solution, key, value)
            assert solution[f"{key}_error"] <= 0.01 * abs(value), key
        assert solution["converged"] or tolerance < 1e-4
        assert solution["mass_error"] <= tolerance * solution["mass"] or not solution["converged"]


@pytest.mark.parametrize(("mean", "deviation", "widest"), [(3, 1, 1), (0, 2, 2), (5, 0, 0), (0, 0, 4)])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_scales_are_positive_and_have_the_units_of_their_results(mean, deviation, widest, unit):
    def scales(mean, deviation, widest):
        moments = mean, deviation**2, widest**2
        lengths = mean_scale(*moments), math.sqrt(variance_scale(*moments)), movement_scale(mean, widest)
        return np.array([*lengths, amount_scale(mean, peak=widest), amount_scale(mean, whole=widest)])

    assert (scales(mean, deviation, widest) > 0).all()
    assert scales(unit * mean, unit * deviation, unit * widest) / unit == pytest.approx(scales(mean, deviation, widest))


def test_a_record_passes_through_a_study_that_builds_its_own_outcome(monkeypatch):
    """A user's study between the tolerance and the verdict knows only an outcome's released fields."""
    solve = Tolerance.solve

    def rebuilding(study, attempt, inner):
        outcome = solve(study, attempt, inner)
        return Outcome(outcome.status, outcome.message, dict(outcome.values), dict(outcome.tables))

    monkeypatch.setattr(Tolerance, "solve", rebuilding)
    solution = parspm.solve(LATECOMER, t_end=100, stationary={})
    assert solution["state"] == "stationary"
    assert b"parspm.studies" not in pickle.dumps(solution)


def test_a_jump_next_to_a_cell_edge():
    case = CASES["jump_in_state"]
    solution = parspm.solve(case.model, parameters={"edge": 0.5004}, t_end=2, tolerance=1e-6, effort=1e7)
    assert solution["converged"] == 1
    assert_covers(solution, "mass", case.exact(2, edge=0.5004)["mass"])
    assert solution["mass_error"] <= 1e-6 * solution["mass"]


def test_unstable_first_steps_are_refined_away():
    case = CASES["transient"]
    solution = parspm.solve(case.model, parameters={"c": 30}, scheme="euler", t_end=1, tolerance=1e-3)
    assert abs(solution["mean"] - case.exact(1, c=30)["mean"]) <= solution["mean_error"] <= 1e-3


@pytest.mark.parametrize("tolerance", [1e-6, 1e-8])
def test_daphnia_to_a_tight_tolerance(tolerance):
    row = parspm.run("daphnia", overrides={"solver": {"t_end": 40, "tolerance": tolerance}}).table().iloc[0]
    assert row["converged"] == 1
    assert abs(row["food"] - 1.1546158666) <= row["food_error"] <= tolerance * row["food"]


def test_the_error_of_thinning_is_not_taken_for_that_of_the_first_cells():
    """The right mass is that of the renewal equation."""
    births = [{"rate": "3*exp(x - ((x - 17)/0.3)^2)/(0.3*sqrt(pi))/(1 + N)", "at": 0}]
    initial = {"density": "exp(-x)", "support": [0, 20]}
    model = parspm.Model(
        domain=[0, math.inf], growth=1, mortality=1, initial=initial, integrals={"N": 1}, births=births
    )
    solution = parspm.solve(model, t_end=100)
    assert solution["converged"] == 1
    assert solution["particles"] < 10_000
    assert_covers(solution, "mass", 1.93170106)
    assert solution["mass_error"] <= 1e-4 * solution["mass"]


@pytest.mark.parametrize(
    ("growth", "name", "exact"),
    [
        ("2*min(max(food - 1.4, 0), 0.15)*(1 - x)", "mass", 0.31582400942),
        ("max(2*(food - 1.5)*(1 - x), 0)", "S", 0.00230570418781),
    ],
)
def test_a_kink_that_everybody_crosses_at_once_is_within_the_error(growth, name, exact):
    """The right values are those of the closed system for three moments."""
    model = parspm.Model(
        domain=[0, 1],
        growth=growth,
        mortality=0.15,
        initial={"density": "1", "support": [0, 0.5]},
        births=[{"rate": "1.5*food*x^2", "at": 0}],
        integrals={"S": "x^2"},
        environment={"food": {"rate": "1 + 0.8*sin(t) - food - food*S", "initial": 1}},
    )
    solution = parspm.solve(model, t_end=30)
    assert solution["converged"] == 1
    assert_covers(solution, name, exact)
    assert solution[f"{name}_error"] <= 1e-4 * solution[name]


def test_more_effort_retries_only_what_missed_its_tolerance():
    job = {**CASES["threshold_crossed"].model, "solver": {"t_end": 2}, "sweep": {"solver.tolerance": [1e-1, 1e-5]}}
    first = parspm.run(job, "out.h5", overrides={"solver.effort": 1e5})
    assert first.column("converged").tolist() == [1, 0]
    assert "tolerance 1e-05 not reached" in first.column("message")[1]
    again = parspm.run(job, "out.h5", retry_failed=True)
    assert again.column("converged").tolist() == [1, 1]
    assert again.ledger()["started"][0] == first.ledger()["started"][0]


def test_more_effort_is_advised_only_while_the_error_falls():
    spawning = {"times": {"start": 1, "every": 1}, "births": [{"count": "400*exp(-N)", "into": "young", "at": 0}]}
    stage = {"domain": [0, 1], "mortality": 0.7, "initial": {"positions": [0], "masses": [1]}}
    species = {"young": stage | {"transfers": [{"rate": 0.8, "into": "old"}]}, "old": stage | {"pulses": [spawning]}}
    chaotic = parspm.solve(parspm.Model(integrals={"N": "1"}, species=species), t_end=80.5, effort=2e7).message
    assert "no longer lowers the error" in chaotic
    assert "Raise" not in chaotic
    assert "particles" not in chaotic
    falling = parspm.solve(CASES["threshold_crossed"].model, t_end=2, tolerance=1e-10, effort=2e7).message
    assert "Raise solver.effort" in falling
    assert "first particles" in falling


def hidden_layer(x):
    return 1.0 if x > 0.998 else 0.0


@pytest.mark.parametrize(
    ("model", "exact"),
    [
        ({"growth": 0.001}, 0.998),
        ({"growth": -1e-4}, 0.9998),
        ({"mortality": "where(x > 0.998, 1, 0)"}, 0.998 + 0.002 * np.exp(-2)),
        ({"mortality": hidden_layer}, 0.998 + 0.002 * np.exp(-2)),
        (
            {"mortality": "100*(x - 0.5)^2", "initial": "exp(-((x - 0.5)/0.001)^2/2)/0.001/sqrt(2*pi)"},
            (1 + 400e-6) ** -0.5,
        ),
        (
            {"mortality": "1e-3*exp(-((x - 0.3)/1e-4)^2)"},
            1 + 1e-4 * math.sqrt(math.pi) * sum((-2e-3) ** k / math.factorial(k) / math.sqrt(k) for k in range(1, 6)),
        ),
        (
            {"growth": 0.4, "mortality": "400*(abs(x - 0.6) < 5e-4)", "initial": {"positions": [0.1], "masses": [1]}},
            math.exp(-1),
        ),
        (
            {
                "growth": 0.4,
                "mortality": "400*exp(-((x - 0.6)/1e-3)^2)",
                "initial": {"positions": [0.1], "masses": [1]},
            },
            math.exp(-math.sqrt(math.pi)),
        ),
    ],
    ids=[
        *("slow outflow", "slower outflow", "thin layer", "thin layer in Python", "narrow peak at the centre"),
        *("narrow bump", "band on the way", "bump on the way"),
    ],
)
def test_what_falls_between_coarse_steps_and_particles_is_found(model, exact):
    model = parspm.Model(**{"domain": [0, 1], "initial": "1"} | model)
    solution = parspm.solve(model, t_end=2, tolerance=1e-6, effort=2e8)
    assert_covers(solution, "mass", exact)
    assert solution["mass_error"] <= 1e-5


def test_a_swept_effort_gives_each_row_its_own():
    job = {**CASES["threshold_crossed"].model, "solver": {"t_end": 2, "tolerance": 1e-5}}
    assert parspm.run(job | {"sweep": {"solver.effort": [1e5, 1e9]}}).column("converged").tolist() == [0, 1]


def test_a_layer_in_which_coarse_steps_fail():
    model = parspm.Model(domain=[0, 1], mortality="20*(abs(x - 0.3) < 0.002)", initial="1")
    solution = parspm.solve(model, t_end=2, tolerance=1e-3, scheme="euler")
    assert abs(solution["mass"] - 0.996) <= solution["mass_error"] <= 1e-3


def test_refinement_keeps_within_the_memory_limit():
    job = {"model": {"domain": [0, 1], "mortality": "x", "initial": "1"}, "solver": {"t_end": 1, "tolerance": 1e-4}}
    assert parspm.run(job | {"limits": {"memory": 4}}, workers=1).column("converged").tolist() == [1]


LATECOMER = parspm.Model(
    parameters={"gain": 0, "rare": 0, "drift": 0},
    domain=[0, 1],
    growth="drift*(1 - x)",
    mortality="N - 1 - gain*(x > 0.5)",
    integrals={"N": "1"},
    initial={"positions": [0.25, 0.75], "masses": [0.1, "rare"]},
)


@pytest.mark.parametrize(
    ("parameters", "mass", "mean"),
    [
        ({}, 1, 0.25),
        ({"gain": 0.01, "rare": 1e-200}, 1.01, 0.75),
        ({"drift": 1e-7}, 1, 1 - 0.75 * math.exp(-0.01)),
    ],
    ids=["settled", "late invader", "slow drift"],
)
def test_a_run_that_looks_settled_is_cut_short_only_if_it_is(parameters, mass, mean):
    solution = parspm.solve(LATECOMER, parameters=parameters, t_end=1e5, times=[0, 9e4], output={"samples": 40})
    assert (solution["t"], solution.series["t"][-1], solution["converged"]) == (1e5, 1e5, 1)
    assert len(solution.series["t"]) <= 41
    assert_covers(solution, "mass", mass)
    assert_covers(solution, "mean", mean)
    assert solution["mass_error"] <= 1e-4 * mass and solution["mean_error"] <= 1e-4 * mean
    assert [state.mass for state in solution.snapshots().values()] == pytest.approx([0.1, mass], rel=1e-4)
