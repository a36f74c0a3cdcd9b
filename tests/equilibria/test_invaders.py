"""A rare group's growth rate, however its newcomers arise."""

import math
import tomllib
from pathlib import Path

import pytest

import parspm


def job(name):
    return tomllib.loads((Path(__file__).parent / "jobs" / f"{name}.toml").read_text())


def states(document, **parameters):
    overrides = {f"parameters.{name}": value for name, value in parameters.items()}
    found = parspm.run(document, backend="serial", overrides=overrides)
    assert not found.table().iloc[0]["message"]
    return found.equilibria()


def check(table, absent, growth_rate, **stable):
    """The state in which the column `absent` is 0 has this growth rate, and the one stable state has these results."""
    invaded = table[table[absent] == 0].sort_values("mass").iloc[-1]
    assert (invaded["leading"], invaded["stable"]) == (pytest.approx(growth_rate, rel=1e-8), 0)
    (row,) = table.query("stable == 1").to_dict("records")
    assert {name: row[name] for name in stable} == pytest.approx(stable, rel=1e-7)


def test_infection_as_a_transfer():
    check(states(job("stability-transfer")), "mass_I", 2, mass_S=1 / 3, mass_I=1 / 15)


def test_an_infection_that_dies_out_does_so_at_its_own_rate():
    assert states(job("stability-transfer"), beta=0.95)["leading"].item() == pytest.approx(-0.05)


def test_infection_as_immigration():
    check(states(job("stability-immigration")), "mass", 2, mass=1 / 15)


def test_superinfection():
    check(states(job("stability-superinfection")), "mass_two", 1.625, mass_one=0, mass_two=7 / 30)


@pytest.mark.parametrize("unit", [1, 1e-7, 1e7])
def test_a_group_of_species_and_a_variable(unit):
    table = states(job("stability-vector"), a=0.3 * unit, g=0.1 * unit, r=0.01 * unit, n=11 / unit)
    check(table, "X", 0.048825136 * unit, X=0.8482936)


def test_weights_may_be_negative():
    document = job("stability-transfer")
    document["model"]["species"]["I"]["integrals"] = {"all": "1", "lacking": "-exp(-x)"}
    document["model"]["species"]["S"]["transfers"][0]["rate"] = "beta*(all + lacking)"
    check(states(document), "mass_I", (math.sqrt(13) - 3) / 2, mass_S=2 / 3)


def test_those_who_cross_a_threshold_seed_an_absent_group():
    document = job("stability-immigration")
    infected = {key: document["model"][key] for key in ("domain", "growth", "mortality", "initial", "integrals")}
    crossing = {"when": "x >= 2", "into": "I", "at": 0, "count": "beta*infected/(1 + infected)"}
    young = {"domain": [0, 3], "growth": 1, "mortality": 0.25, "initial": 1, "transfers": [crossing]}
    document["model"] = {"species": {"S": young | {"immigration": [{"rate": 1, "at": 0}]}, "I": infected}}
    rate = 3 * math.exp(-0.5) - 1
    check(states(document), "mass_I", rate, mass_I=rate)


def test_an_empty_species_in_no_group_feels_its_own_integral():
    """The infected arise from an integral over the susceptible, which is not known to vanish with them."""
    document = job("stability-transfer")
    susceptible, infected = document["model"]["species"].values()
    del susceptible["transfers"]
    susceptible |= {"mortality": "0.1 + beta*infected", "integrals": {"cases": "beta*infected"}}
    infected["immigration"] = [{"rate": "cases", "at": 0}]
    document["model"]["species"] = {"I": infected, "S": susceptible}
    table = parspm.run(document, backend="serial", overrides={"parameters.beta": 0.95}).equilibria()
    assert table.query("mass_I < 1e-12")["leading"].item() == pytest.approx(-0.05)
