"""Finding every state: many species, many states, either sign, wide ranges, and points at given values."""

import math
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import fsolve

import parspm
from parspm.equilibria import search

AGES = {"domain": [0, math.inf], "growth": 1, "initial": {"density": "1", "support": [0, 1]}, "integrals": {"N": "1"}}
SETTLERS = AGES | {"mortality": 1, "immigration": [{"rate": 1, "at": 0}]}


def job(name):
    return tomllib.loads((Path(__file__).parent / "jobs" / f"{name}.toml").read_text())


def solved(model, parameters=None, **equilibria):
    return parspm.run({"parameters": parameters or {}, "model": model, "equilibria": equilibria}, backend="serial")


def competitors(growth, competition):
    """Lotka and Volterra's competitors, as species without structure."""
    return {
        "species": {
            f"s{k}": {
                "domain": [0, 1],
                "initial": {"positions": [0], "masses": [1]},
                "integrals": {f"n{k}": "1"},
                "mortality": " + ".join(f"{weight}*n{j}" for j, weight in enumerate(row)) + f" - {rate}",
            }
            for k, (rate, row) in enumerate(zip(growth, competition.tolist(), strict=True))
        }
    }


@pytest.mark.slow
def test_every_combination_of_four_allee_effects():
    found = parspm.run(job("search-many-states"), backend="serial")
    row, rates = found.table().iloc[0], np.array([0.5, 0.55, 0.6, 0.65])
    assert (row["equilibria"], row["stable_equilibria"], row["message"]) == (81, 16, "")
    assert row["mass"] == pytest.approx(((rates + np.sqrt(rates**2 - 0.08)) / 0.2).sum(), rel=1e-9)


def test_the_limit_on_states_is_said_and_leaves_the_row_empty(monkeypatch):
    monkeypatch.setattr(search, "MOST_STATES", 3)
    row = solved(competitors([1, 1], np.eye(2))).table().iloc[0]
    assert "The search stopped" in row["message"] and math.isnan(row["mass"])


@pytest.mark.slow
def test_seven_competitors_coexist():
    found, speeds = parspm.run(job("search-many-species"), backend="serial"), 0.3 + 0.02 * np.arange(7)

    def offspring_less_one(numbers):
        death = 0.1 + 0.05 * numbers.sum() + 0.5 * numbers
        return 2 * speeds / (death * (death + speeds)) - 1

    masses = [found.column(f"mass_s{k}")[0] for k in range(7)]
    assert masses == pytest.approx(fsolve(offspring_less_one, np.ones(7), xtol=1e-12), rel=1e-9)
    assert "over 6 species" in found.column("message")[0] and found.column("stable_equilibria")[0] == 1


def test_twenty_species_of_which_two_exclude_each_other():
    competition, growth = 0.02 + 0.98 * np.eye(20), np.append(np.ones(17), [0.1, 1, 1.1])
    competition[18, 19] = competition[19, 18] = 2
    stable = solved(competitors(growth, competition)).equilibria().query("stable == 1").sort_values("mass_s19")
    for masses, winner in zip(stable[[f"mass_s{k}" for k in range(20)]].to_numpy(), (18, 19), strict=True):
        present, truth = [*range(17), winner], np.zeros(20)
        truth[present] = np.linalg.solve(competition[np.ix_(present, present)], growth[present])
        assert masses == pytest.approx(truth, rel=1e-9)


def test_a_large_community_is_followed_where_nobody_can_invade():
    """The last species enters once p exceeds its competition with the seven others, each of which has the mass 5/8."""
    model = competitors([*[1] * 7, "p"], 0.1 + 0.9 * np.eye(8))
    found = solved(model, {"p": 1}, follow={"parameter": "p", "start": 0.1, "stop": 1})
    assert found.bifurcations()["p"].tolist() == pytest.approx([0.7 * 5 / 8], rel=1e-9)
    assert found.equilibria().query("stable == 1")["p"].agg(["min", "max"]).tolist() == [0.1, 1]


def test_a_variable_of_either_sign():
    found = parspm.run(job("search-negative"), backend="serial")
    assert sorted(found.equilibria().query("p == 1")["u"]) == pytest.approx([-1, 0, 1], abs=1e-10)
    assert found.bifurcations()["p"].tolist() == pytest.approx([0], abs=1e-10) and not found.column("message")[0]


@pytest.mark.parametrize(
    ("rate", "states"),
    [
        ("0.1 + N*u - u^3", np.sort(np.roots([-1, 0, 1, 0.1]))),
        ("(u + 7)*(u + 8)*(N - u)", [-8, -7, 1]),
        ("u*(N - 2 - u)", [0]),
        ("1 - u - 2*N*u/(1 + u)", [math.sqrt(2) - 1]),
    ],
    ids=["a tilted switch", "far from the start", "an amount", "beyond a pole"],
)
def test_only_an_amount_keeps_its_sign(rate, states):
    found = solved(SETTLERS | {"environment": {"u": {"rate": rate, "initial": 0.5}}})
    assert sorted(found.equilibria()["u"]) == pytest.approx(states, abs=1e-9)


def test_alternative_states_of_a_population_of_immigrants():
    """The arrivals balance the deaths at N = 1, 2 and 3."""
    model = SETTLERS | {"mortality": "11 - 6*N + N^2", "immigration": [{"rate": 6, "at": 0}]}
    states = solved(model).equilibria().sort_values("mass")
    assert states["mass"].tolist() == pytest.approx([1, 2, 3]) and states["stable"].tolist() == [1, 0, 1]


@pytest.mark.parametrize(("own", "keys"), [(0.1, {}), (5, {}), (5, {"scale": "log"})])
def test_a_closed_branch_in_a_wide_range(own, keys):
    wide = job("search-wide-range")
    wide["parameters"]["D"] = own
    wide["equilibria"]["follow"] |= keys
    folds = parspm.run(wide, backend="serial").bifurcations().query("type == 'fold'")
    assert folds["D"].tolist() == pytest.approx(np.sort(np.roots([4, -0.6, 0.01])), rel=1e-9)


def test_every_branch_has_a_point_at_the_values_that_are_asked_for():
    wide, values = job("search-wide-range"), [0.001, 0.0191, 0.05, 0.1, 0.1309, 3]
    wide["equilibria"]["follow"]["at"] = values
    states = parspm.run(wide, backend="serial").equilibria().drop_duplicates(["D", "mass"])
    for value in values:
        roots = np.roots([value + 0.05, -value, value * (value + 0.05)])
        truth = [0, *np.sort(roots[roots.imag == 0].real)]
        assert sorted(states.query("D == @value")["mass"]) == pytest.approx(truth, rel=1e-8)


def test_a_point_is_placed_beside_an_invasion():
    model = AGES | {"mortality": "1 + N", "births": [{"rate": "p", "at": 0}]}
    found = solved(model, {"p": 2}, follow={"parameter": "p", "start": 0, "stop": 3, "at": [1, 1.00001]})
    assert sorted(found.equilibria().query("p == 1.00001")["mass"]) == pytest.approx([0, 1e-5], rel=1e-6)


@pytest.mark.parametrize(("keys", "problem"), [({"at": [4]}, "not between"), ({"scale": "log"}, "must be positive")])
def test_bad_ranges(keys, problem):
    with pytest.raises(parspm.InputError, match=problem):
        solved(SETTLERS | {"mortality": "1 + p"}, {"p": 2}, follow={"parameter": "p", "start": 0, "stop": 3} | keys)


def test_a_state_that_is_too_far_from_the_initial_data_for_newton():
    """Immigrants also breed. From few of them, Newton's method finds only the root with negative numbers."""
    model = SETTLERS | {"mortality": "1 + 1e-12*N", "births": [{"rate": 2, "at": 0}]}
    states = solved(model).equilibria()
    assert states["mass"].tolist() == pytest.approx([np.roots([1e-12, -1, -1]).max()], rel=1e-9)
