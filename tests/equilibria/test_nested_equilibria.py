"""Stationary states with interactions and hierarchies that use one another."""

import math
from pathlib import Path

import numpy as np
import pytest
from numpy.polynomial import legendre
from scipy.optimize import brentq

import parspm
from parspm.discretisations.atoms.model import atom_model
from parspm.discretisations.galerkin.first_balance import first_balance
from parspm.discretisations.galerkin.mesher import Mesher
from parspm.discretisations.galerkin.rates import galerkin_model
from parspm.inputs.section import DataFiles, Section
from parspm.model.reading import read_equation


def solved(model, **sections):
    row = parspm.run({"model": model, "equilibria": {}} | sections, backend="serial").table().iloc[0]
    assert not row["message"]
    return row


#: x is the logarithm of weight. Fish eat plankton and smaller fish, and kill the fewer the better they are fed.
SPECTRUM = {
    "domain": [0, 4],
    "growth": "feeding",
    "mortality": "0.2 + predation",
    "initial": "exp(-x)",
    "immigration": [{"rate": 0.2, "at": 0}],
    "define": {"encounter": "2*exp(-x/4) + prey", "feeding": "encounter/(1 + encounter)"},
    "interactions": {
        "prey": "exp(-(x - y - 2)^2 + y - x/4)",
        "predation": "exp(-(y - x - 2)^2 + 3*y/4)*(1 - other_feeding)",
    },
}


def spectrum_at_rest():
    """Iterate n = 0.2 exp(-∫ μ/g)/g on Gauss points. Returns the mass and the mean."""
    nodes, weights = legendre.leggauss(60)
    x, w, n = 2 * nodes + 2, 2 * weights, np.zeros(60)
    primitives = legendre.legval(nodes, legendre.legint(np.eye(60), lbnd=-1)).T
    running = 2 * primitives @ np.linalg.inv(legendre.legvander(nodes, 59))
    preference = np.exp(-((x[:, None] - x - 2) ** 2))
    for _ in range(400):
        encounter = np.exp(-x / 4) * (2 + preference @ (np.exp(x) * n * w))
        feeding = encounter / (1 + encounter)
        deaths = 0.2 + preference.T @ (np.exp(0.75 * x) * (1 - feeding) * n * w)
        n += 0.2 * (0.2 * np.exp(-running @ (deaths / feeding)) / feeding - n)
    return n @ w, (x * n) @ w / (n @ w)


def test_a_size_spectrum_with_satiation():
    row, (mass, mean) = solved(SPECTRUM), spectrum_at_rest()
    assert abs(row["mass"] - mass) <= row["mass_error"] < 1e-8 * mass and row["mean"] == pytest.approx(mean, rel=1e-8)


@pytest.mark.slow
def test_a_simulated_size_spectrum_is_second_order():
    model, mass = parspm.Model(**SPECTRUM), spectrum_at_rest()[0]
    for dt in (0.4, 0.1, 0.025):
        assert abs(parspm.solve(model, t_end=120, dt=dt)["mass"] - mass) < 3e-3 * dt**2


def assert_is_derivative(jacobian, function, point):
    for direction in np.random.default_rng(0).uniform(-1, 1, (3, len(point))) * point:
        difference = (function(point + 1e-6 * direction) - function(point - 1e-6 * direction)) / 2e-6
        assert jacobian @ direction == pytest.approx(difference, abs=1e-7 * np.abs(difference).max())


def two_species(first, second):
    """Fields of each species use those of the other, at both partners."""
    each = {"domain": [0, 1], "initial": "1 + x", "mortality": "risk + x*gain"}
    species = {
        "a": each | first | {"interactions": {"food": "exp(-p*(x - y)^2)/(1 + N)", "gain": "exp(-risk*other_risk*y)"}},
        "b": each | second | {"interactions": {"risk": "1/(p + food + x*other_food^2)"}, "integrals": {"N": "1 + x"}},
    }
    job = {"parameters": {"p": 1.5}, "model": {"species": species, "integrals": {"intake": "gain*food"}}}
    return read_equation(Section(job, "", DataFiles(Path())))[0]


def test_the_jacobian_of_a_density_is_exact():
    growing = {"growth": "1 + gain", "births": [{"rate": "food + shade", "at": 0}]}
    equation = two_species(growing, growing | {"larger": {"shade": "p*x*food^2"}})
    balance = first_balance(Mesher(galerkin_model(equation, "p"), {"p": 1.5}, [1.5], lambda: None))
    point = balance.first_guess(1.5, 1.0)
    assert_is_derivative(balance.conditions(point).jacobian, lambda at: balance.conditions(at).residual, point)


def test_the_jacobian_of_atoms_is_exact():
    model, owners = atom_model(two_species({}, {}), "p"), np.array([0, 0, 1, 1, 1])
    point = np.random.default_rng(1).uniform(0.1, 1, len(model.inputs.unknown) + 11)

    def rows(at):
        rates = model.rates(at, owners, {}, np.ones(2))
        return np.vstack([rates.scalars, rates.fitness, rates.slope])

    assert_is_derivative(rows(point)[:, 1:], lambda at: rows(at)[:, 0], point)


def test_traits_whose_rivals_are_weakened_by_crowding():
    kernels = {"crowd": "exp(-(x - y)^2)", "rivals": "exp(-2*(x - y)^2)/sqrt(1 + 0.2*other_crowd + 0.1*crowd)"}
    model = {"domain": [-2, 2], "initial": "1", "mortality": "rivals - 1 + x^2", "interactions": kernels}
    atoms = parspm.run({"model": model, "equilibria": {}}, backend="serial").measure()
    x, count = np.append(atoms.positions, np.linspace(-2, 2, 2001)), len(atoms)
    near = np.exp(-((x[:, None] - atoms.positions) ** 2))
    crowd = near @ atoms.masses
    fitness = 1 - x**2 - near**2 / np.sqrt(1 + 0.2 * crowd[:count] + 0.1 * crowd[:, None]) @ atoms.masses
    assert count > 1 and np.abs(fitness[:count]).max() < 1e-12 and fitness.max() < 1e-12


def test_a_hierarchy_whose_weight_uses_another():
    """With `older` running from 0 to N, the weight exp(-older) sums to 1 - exp(-older), and that to N - 1 + exp(-N)."""
    model = {
        "domain": [0, math.inf],
        "growth": 1,
        "mortality": 1,
        "initial": {"density": "1", "support": [0, 1]},
        "larger": {"older": "1", "shade": "exp(-older)"},
        "integrals": {"gloom": "shade"},
        "births": [{"rate": "3*exp(-gloom)", "at": 0}],
    }
    row, mass = solved(model), brentq(lambda n: n - 1 + math.exp(-n) - math.log(3), 1, 4, xtol=1e-14)
    assert abs(row["mass"] - mass) <= row["mass_error"] < 1e-8 * mass


def test_a_compartment_that_hunts_and_is_hunted():
    """The hunters, at size 2, are a species without structure. The second spelling has only integrals."""
    fish = {"domain": [0, 2], "growth": 1, "mortality": "risk", "initial": "1", "immigration": [{"rate": 1, "at": 0}]}
    hunters = {"domain": [0, 3], "mortality": "1 + risk", "initial": 0, "immigration": [{"rate": 0.5, "at": 2}]}
    species = {"fish": fish, "hunters": hunters}
    nested = solved({"species": species, "interactions": {"food": "x*y", "risk": "y/(1 + other_food)/(1 + food)"}})
    integrals = {"sizes": "x", "hunger": "x/(1 + x*sizes)"}
    plain = solved({"species": species, "integrals": integrals, "define": {"risk": "hunger/(1 + x*sizes)"}})
    for name in ("mass_fish", "mass_hunters"):
        assert abs(nested[name] - plain[name]) <= nested[f"{name}_error"] + plain[f"{name}_error"] < 2e-8 * plain[name]
    assert nested["leading"] == pytest.approx(plain["leading"], rel=1e-5)
