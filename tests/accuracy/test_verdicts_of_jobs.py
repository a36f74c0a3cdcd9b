"""Jobs whose end is easily misjudged: transients that fit a longer period, and the scheme's ripple."""

import math
from pathlib import Path

import pytest

import parspm

JOBS = Path(__file__).with_name("jobs")
both_ways = pytest.mark.parametrize("chosen", [False, True], ids=["as given", "steps chosen"])


def solved(name, chosen=False, removed=("solver.dt", "solver.particles"), **overrides):
    if chosen:
        overrides |= dict.fromkeys(removed) | {"solver.effort": 3e7}
    return parspm.run(JOBS / f"{name}.toml", workers=1, overrides=overrides).table().to_dict("records")


@both_ways
@pytest.mark.parametrize(("name", "periods"), [("doubling", [38.16, 38.62]), ("period", [5.45, 5.455])])
def test_a_dying_transient_does_not_multiply_the_period(name, periods, chosen):
    rows = solved(f"verdict-{name}", chosen)
    assert [row["state"] for row in rows] == ["periodic"] * 2
    assert [row["period"] for row in rows] == pytest.approx(periods, rel=2e-3)


@both_ways
def test_a_cycle_in_the_profile_alone(chosen):
    (row,) = solved("verdict-missed-cycle", chosen, ["solver.dt"])
    assert (row["state"], row["period"]) == ("periodic", pytest.approx(math.log(2), rel=1e-4))


def test_a_profile_that_cycles_as_it_grows_has_not_settled():
    (row,) = solved("verdict-missed-cycle", **{"model.mortality": "x^2"})
    assert (row["state"], row["reason"]) == ("unsettled", "cycling-profile")
    assert row["period"] == pytest.approx(math.log(2), rel=1e-4)


@both_ways
@pytest.mark.parametrize(
    ("name", "removed"),
    [
        ("outflow", ["sweep", "solver.particles"]),
        ("settled", ["solver.dt"]),
        ("sir", ["solver.particles"]),  # choosing its steps takes minutes
    ],
)
def test_ripple_is_neither_a_cycle_nor_an_invasion(name, removed, chosen):
    assert {row["state"] for row in solved(f"verdict-{name}", chosen, removed)} == {"stationary"}


@pytest.mark.parametrize("scheme", ["euler", "strang"])
def test_refining_never_makes_a_verdict_worse(scheme):
    sweep = {"solver.dt": [0.13, 0.07, 0.03], "solver.particles": [50, 100]}
    overrides = {"sweep": sweep, "solver": {"t_end": 100, "scheme": scheme}}
    assert {row["state"] for row in solved("verdict-outflow", **overrides)} == {"stationary"}


def test_the_regular_ripple_of_very_few_particles_is_no_cycle():
    solver = {"t_end": 110, "dt": 0.066, "particles": 6, "scheme": "euler"}
    (row,) = solved("verdict-outflow", **{"sweep": None, "solver": solver, "parameters.m": 0.06})
    assert (row["state"], row["reason"]) == ("unsettled", "coarse")


@pytest.mark.parametrize(("name", "removed"), [("tolerance-logistic", []), ("step-too-large", ["solver.dt"])])
def test_thinned_cohorts_do_not_hide_a_settled_profile(name, removed):
    assert solved(name, True, removed)[0]["state"] == "stationary"
