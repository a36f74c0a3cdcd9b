"""Hierarchies whose rates jump, or have no slope where the sum vanishes."""

import math
import tomllib
from pathlib import Path

import pytest
from scipy.optimize import brentq

import parspm

AGES = {"domain": [0, math.inf], "growth": 1, "initial": {"density": "1", "support": [0, 1]}}


def job(name):
    return tomllib.loads((Path(__file__).parent / "jobs" / f"{name}.toml").read_text())


def result(document, **parameters):
    overrides = {f"parameters.{name}": value for name, value in parameters.items()}
    row = parspm.run(document, backend="serial", overrides=overrides).table().iloc[0]
    assert not row["message"]
    return row


def forest_mass(GL, GD, muL, muD, F, phi):
    """The canopy's cover is 1, so F trees are recruited. They reach the canopy at an age that makes it so."""

    def cover(age):
        x, rise = GD * age, GL / muL
        return F * math.exp(-muD * age) * phi * (x**2 + 2 * x * rise + 2 * rise**2) / muL

    survival = math.exp(-muD * brentq(lambda age: cover(age) - 1, 0, 1e4, xtol=1e-13))
    return F * ((1 - survival) / muD + survival / muL)


@pytest.mark.parametrize("changes", [{}, {"F": 2e-4}, {"F": 1.0}, {"GD": 0.01, "muD": 0.1, "phi": 2.0}])
def test_a_canopy(changes):
    document = job("reach-canopy")
    row, parameters = result(document, **changes), document["parameters"] | changes
    assert abs(row["mass"] - forest_mass(**parameters)) <= row["mass_error"] < 1e-8 * row["mass"]
    assert row["recruits"] == pytest.approx(parameters["F"], rel=1e-8)


def test_a_canopy_is_followed():
    document = job("reach-canopy") | {"equilibria": {"follow": {"parameter": "muD", "start": 0.02, "stop": 0.06}}}
    table = parspm.run(document, backend="serial").equilibria().query("mass > 0")
    masses = [forest_mass(**document["parameters"] | {"muD": value}) for value in table["muD"]]
    assert table["muD"].agg(["min", "max"]).tolist() == [0.02, 0.06]
    assert table["mass"].tolist() == pytest.approx(masses, rel=1e-8) and table["stable"].notna().all()


@pytest.mark.parametrize(("power", "exponent"), [("1.5", 1.5), ("0.5", 0.5), ("p", 0.7), ("p", 2.3)])
def test_a_fractional_power_of_a_larger_sum(power, exponent):
    """The deaths add up to 0.2 N + N^(p + 1)/(p + 1), and the births to N. So N = 2^(2/3) for p = 1.5."""
    model = AGES | {"larger": {"L": "1"}, "mortality": f"0.2 + L^{power}", "births": [{"rate": 1, "at": 0}]}
    row = result({"parameters": {"p": exponent}, "model": model, "equilibria": {}})
    mass = (0.8 * (exponent + 1)) ** (1 / exponent)
    assert abs(row["mass"] - mass) <= row["mass_error"] < 1e-8 * mass
    assert row["stable_equilibria"] == 1


def test_two_hierarchies_in_one_species():
    """The deaths add up to 0.2 N + N²/2 and, from the oldest unit of the population, 0.5 more."""
    model = AGES | {"larger": {"L": "1", "M": "2"}, "mortality": "0.2 + L + where(M < 2, 0.5, 0)"}
    row = result({"model": model | {"immigration": [{"rate": 2.9, "at": 0}]}, "equilibria": {}})
    assert row["mass"] == pytest.approx(2, rel=1e-9)
