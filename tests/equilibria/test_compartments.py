"""Species without structure, conserved totals, and the mutants of groups that others send newcomers to."""

import math
from pathlib import Path

import numpy as np
import pytest

import parspm

JOBS = Path(__file__).parent / "jobs"
AGES = {"domain": [0, math.inf], "growth": 1, "initial": {"density": "0.01", "support": [0, 1]}}


def compartment(mass, **terms):
    return {"domain": [0, 1], "initial": {"positions": [0], "masses": [mass]}} | terms


def solved(model, parameters=None, **equilibria):
    return parspm.run({"parameters": parameters or {}, "model": model, "equilibria": equilibria}, backend="serial")


def agrees(found, **truths):
    row = found.table().iloc[0]
    assert not row["message"]
    for name, truth in truths.items():
        assert abs(row[name] - truth) <= row[f"{name}_error"] + 1e-12 * abs(truth) <= 1e-7 * abs(truth), name


def over(start, stop):
    return {"parameter": "p", "start": start, "stop": stop}


def test_a_closed_epidemic_keeps_its_initial_total():
    found = parspm.run(JOBS / "reach-closed.toml", backend="serial")
    agrees(found, mass_S=1 / 3, mass_I=2 / 3)
    rate = found.equilibria().query("mass_I == 0")["leading"].item()
    assert rate > 0 and -3 * math.expm1(-rate) == pytest.approx(rate, rel=1e-8)


def test_a_total_may_include_a_variable():
    found = parspm.run(JOBS / "reach-closed-variable.toml", backend="serial")
    states = found.equilibria().query("mass > 0")
    assert found.bifurcations()["beta"].tolist() == pytest.approx([1], rel=1e-10) and not found.column("message")[0]
    assert states["mass"].tolist() == pytest.approx((1 - 1 / states["beta"]).tolist(), rel=1e-8)
    early = states.query("beta < 1.8")  # later, the oldest cohorts fade more slowly
    assert early["leading"].tolist() == pytest.approx((1 - early["beta"]).tolist(), rel=1e-6)


def test_a_predator_may_be_a_species():
    special = parspm.run(JOBS / "reach-predator.toml", backend="serial").bifurcations()
    assert special["type"].tolist() == ["invasion", "fold"]
    assert special["dP"].tolist() == pytest.approx([0.29022664, 0.43843663], abs=1e-8)


def test_a_compartment_beside_a_density_has_three_states():
    states = parspm.run(JOBS / "reach-compartment.toml", backend="serial").equilibria().sort_values("R")
    assert (states["R"] / 0.025).tolist() == pytest.approx([0.19073613, 2.91698766, 10.71337519], rel=1e-7)
    assert states["stable"].tolist() == [1, 0, 1]


def test_the_total_may_be_the_followed_parameter():
    """Immunity wanes, and the infection persists once the population exceeds 1/2."""
    species = {
        "S": compartment("p - 0.1", transfers=[{"rate": "2*infected", "into": "I"}]),
        "I": compartment(0.1, transfers=[{"rate": 1, "into": "R"}], integrals={"infected": "1"}),
        "R": compartment(0, transfers=[{"rate": 0.25, "into": "S", "name": "waning"}]),
    }
    found = solved({"species": species}, {"p": 1}, follow=over(0.2, 3))
    last = found.equilibria().query("p == 3 and stable == 1").iloc[0]
    assert found.bifurcations()["p"].tolist() == pytest.approx([0.5], rel=1e-10) and found.column("branches")[0] == 2
    assert last[["mass_S", "mass_I", "mass_R", "waning", "mean_R"]].tolist() == pytest.approx([0.5, 0.5, 2, 0.5, 0])
    assert complex(last["leading"], last["frequency"]) == pytest.approx(max(np.roots([1, 1.25, 1.25]), key=np.imag))


def test_hosts_and_vectors_have_a_total_each():
    def pair(name, other, total, rate, recovery):
        return {
            f"S{name}": compartment(total, transfers=[{"rate": f"{rate}*{other}", "into": f"I{name}", "at": 0}]),
            f"I{name}": AGES
            | {"transfers": [{"rate": recovery, "into": f"S{name}", "at": 0}], "integrals": {name: "1"}},
        }

    found = solved({"species": pair("h", "v", 0.99, 2, 1) | pair("v", "h", 4.99, 1, 2)})
    agrees(found, mass=6, h=8 / 11, v=4 / 3)
    assert found.equilibria()["unstable"].tolist() == [1, 0]


def test_a_nutrient_is_conserved_with_the_biomass():
    """Individuals are born with the size 1 and grow at the rate R. The dead return their size, at the yield p."""
    model = {"domain": [1, math.inf], "growth": "R", "mortality": 1, "initial": {"density": "1", "support": [1, 2]}}
    model |= {"births": [{"rate": "R/2", "at": 1}], "integrals": {"N": "1", "B": "x"}}
    model["environment"] = {"R": {"rate": "(B - 1.5*R*N)/p", "initial": 5}}
    agrees(solved(model, {"p": 0.5}), R=2, B=3, N=1)
    with pytest.raises(parspm.InputError, match="weights change with p"):
        solved(model, {"p": 0.5}, follow=over(0.2, 1))


@pytest.mark.parametrize("number", ["1 + p*(1 - p)", "2 + (p - 0.5)^3"])
def test_a_total_that_is_curved_in_the_followed_parameter_is_refused(number):
    species = {
        "S": compartment(number, transfers=[{"rate": "(1 + p)*infected", "into": "I"}]),
        "I": compartment(0.1, transfers=[{"rate": 1, "into": "S"}], integrals={"infected": "1"}),
    }
    with pytest.raises(parspm.InputError, match="not a linear function of p"):
        solved({"species": species}, {"p": 0.5}, follow=over(0, 1))


def test_a_slow_leak_conserves_nothing():
    species = {
        "S": compartment(1, mortality=1e-7, transfers=[{"rate": "3*infected", "into": "I"}]),
        "I": compartment(0.1, transfers=[{"rate": 1, "into": "S"}], integrals={"infected": "1"}),
    }
    assert solved({"species": species}).equilibria()["mass"].tolist() == [0]


def test_a_state_that_matters_to_nobody_has_no_mean():
    found = solved({"domain": [0, 1], "mortality": "N - 2", "initial": "x", "integrals": {"N": "1"}})
    agrees(found, mass=2)
    assert math.isnan(found.column("mean")[0]) and found.column("leading")[0] == pytest.approx(-2)


def test_compartments_at_several_states():
    model = compartment(1, mortality="1 + x*N", integrals={"N": "1"})
    found = solved(model | {"immigration": [{"rate": 1, "at": 0}, {"rate": 3, "at": 1}]})
    agrees(found, mass=2, mean=0.5, variance=0.25)
    assert found.measure().positions.tolist() == [0, 1]


def test_a_structured_host_sends_the_infected_to_a_compartment():
    hosts = AGES | {"mortality": 0.1, "immigration": [{"rate": 0.1, "at": 0}]}
    hosts["transfers"] = [{"rate": "3*infected", "into": "I", "at": 0}]
    found = solved({"species": {"S": hosts, "I": compartment(0.1, mortality=1, integrals={"infected": "1"})}})
    agrees(found, mass_S=1 / 3, mass_I=1 / 15)
    assert found.equilibria().query("mass_I == 0")["leading"].item() == pytest.approx(2)


def test_virulence_evolves_when_infection_is_a_transfer():
    found = parspm.run(JOBS / "stability-mutant.toml", backend="serial")
    assert found.strategies()["type"].tolist() == ["css"] and not found.column("message")[0]
    assert found.strategies()["alpha"].item() == pytest.approx(0.6, rel=1e-9)
    mutant, resident, fitness = found.rows_of("invasibility")[["mutant", "resident", "fitness"]].to_numpy().T
    assert fitness == pytest.approx(np.sqrt(mutant / resident) * (0.6 + resident) / (0.6 + mutant) - 1, abs=1e-9)


@pytest.mark.parametrize("force", ["5*sqrt(p)*infected/(1 + infected)", "1 - exp(-5*sqrt(p)*infected)"])
@pytest.mark.parametrize("sick", [AGES, compartment(0.01)], ids=["structured", "compartment"])
def test_a_mutant_has_its_share_of_a_force_of_infection(force, sick):
    hosts = compartment(1, mortality=0.1, immigration=[{"rate": 0.2, "at": 0}])
    hosts["transfers"] = [{"rate": force, "into": "I", "at": 0}]
    species = {"S": hosts, "I": sick | {"mortality": "0.6 + p", "integrals": {"infected": "1"}}}
    found = solved({"species": species}, {"p": 1}, trait=over(0.1, 5))
    assert found.strategies()["p"].tolist() == pytest.approx([0.6], rel=1e-9)
    mutant, resident, fitness = found.rows_of("invasibility")[["mutant", "resident", "fitness"]].to_numpy().T
    assert fitness == pytest.approx(np.sqrt(mutant / resident) * (0.6 + resident) / (0.6 + mutant) - 1, abs=1e-9)


def test_a_mutant_without_a_defined_share_is_refused():
    hosts = compartment(1, mortality=0.1, immigration=[{"rate": 0.2, "at": 0}])
    hosts["transfers"] = [{"rate": "young*old", "into": "I", "at": 0}]
    sick = AGES | {"mortality": "p", "integrals": {"young": "x < 1", "old": "x >= 1"}}
    with pytest.raises(parspm.InputError, match="mutant's part of this rate is not defined"):
        solved({"species": {"S": hosts, "I": sick}}, {"p": 1}, trait=over(0.1, 5))


@pytest.mark.parametrize("idle", [{"domain": [0, math.inf], "growth": 1}, {"domain": [0, 1]}], ids=["age", "label"])
def test_a_state_without_effect_does_not_need_a_density_of_its_own(idle):
    """Sizes grow at the rate 1 and are halved at the rate 2, so their mean is 1/2."""
    model = {"states": {"age": idle, "size": {"domain": [0, 20], "growth": 1}}, "mortality": "0.5 + N"}
    model |= {"initial": {"density": "0.25", "support": {"size": [0, 2], "age": 0}}, "integrals": {"N": "1"}}
    found = solved(model | {"transfers": [{"rate": 2, "count": 2, "at": {"size": "size/2", "age": 0}}]})
    row = found.table().iloc[0]
    assert row[["mass", "mean_size"]].tolist() == pytest.approx([1.5, 0.5], rel=1e-7) and math.isnan(row["mean_age"])
    assert row["message"] == "The state age has no effect, so its distribution is not computed."
    assert found.measure().mass == pytest.approx(1.5) and parspm.plot(found, output="profile.png")


def test_a_closed_population_beside_a_variable_that_it_does_not_feel():
    model = AGES | {"transfers": [{"rate": 1, "at": 0}], "environment": {"R": {"rate": "R*(1 - R/2)", "initial": 0.5}}}
    agrees(solved(model), mass=0.01, mean=1, R=2)


def test_infection_may_arrive_at_a_rate_that_is_an_integral_over_the_hosts():
    hosts = compartment(0.5, mortality="0.5 + 3*infected", integrals={"incidence": "3*infected"})
    sick = AGES | {"mortality": 1, "integrals": {"infected": "1"}, "immigration": [{"rate": "incidence", "at": 0}]}
    found = solved({"species": {"S": hosts | {"immigration": [{"rate": 0.5, "at": 0}]}, "I": sick}})
    agrees(found, mass_S=1 / 3, mass_I=1 / 3)
    assert found.equilibria().query("mass_I == 0")["leading"].item() == pytest.approx(2)
