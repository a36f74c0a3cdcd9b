"""Interactions and hierarchies that use one another, in simulations."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import parspm
from parspm.inputs.section import DataFiles, Section
from parspm.model.reading import read_equation

PLAIN = {"domain": [0, 1], "initial": "1", "mortality": "risk"}


def test_predators_that_have_their_fill():
    job = Path(__file__).parents[1] / "equilibria" / "jobs" / "reach-satiation.toml"
    row, mass = parspm.run(job, backend="serial").table().iloc[0], brentq(lambda m: np.log(m) - 1 / m + 2, 0.1, 1)
    assert mass == pytest.approx(0.642201, abs=1e-6) and abs(row["mass"] - mass) <= row["mass_error"] < 1e-3


def equation_of(parameters=None, **keys):
    job = {"parameters": parameters or {}, "model": PLAIN | keys}
    return read_equation(Section(job, "", DataFiles(Path())))[0]


def test_a_name_of_the_job_goes_before_that_of_a_partners_field():
    def kernel(x, other_risk=2.0):
        return x * other_risk

    kernels = {"food": "other_risk*y", "risk": "other_food"}
    for found in (
        equation_of({"other_food": 1, "other_risk": 2}, interactions=kernels),
        equation_of(define={"other_food": "y", "other_risk": "x"}, interactions=kernels),
        equation_of(interactions={"risk": kernel}),
    ):
        assert not any(map(found.source_fields, found.observables.values()))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"interactions": {"risk": "other_risk"}}, "circular definition: risk -> risk"),
        ({"interactions": {"risk": "1"}, "growth": "other_risk"}, "cannot depend on 'other_risk'"),
        ({"interactions": {"risk": "1"}, "larger": {"shade": "other_risk"}}, "cannot depend on 'other_risk'"),
        ({"interactions": {"risk": "1"}, "births": [{"rate": 1, "kernel": "other_risk"}]}, "cannot depend on"),
        ({"interactions": {"risk": "other_N"}, "integrals": {"N": "1"}}, "unknown name 'other_N'"),
        ({"interactions": {"risk": "other_gap"}, "define": {"gap": "x - y"}}, "unknown name 'other_gap'"),
    ],
)
def test_a_partners_field_out_of_place(keys, message):
    with pytest.raises(parspm.InputError, match=message):
        equation_of(**keys)


POSITIONS, MASSES = np.array([0.1, 0.6, 1.2, 2.0, 3.0]), np.array([1.0, 0.7, 0.5, 0.3, 0.2])


def cohorts(rows):
    initial = {"positions": POSITIONS[rows].tolist(), "masses": MASSES[rows].tolist()}
    return {"domain": [0, 9], "growth": "0.2*gain + 0.1*x", "mortality": "0.3*risk + 0.2*shade", "initial": initial}


#: All eat both species. Only the hunters kill, and only the prey cast shade. Nobody overtakes another.
COMMUNITY = {
    "species": {
        "prey": cohorts(slice(3)) | {"larger": {"shade": "fed*x"}},
        "hunters": cohorts(slice(3, 5)) | {"interactions": {"risk": "exp(-(y - x)^2/4)*y*(1 - other_fed)"}},
    },
    "define": {"fed": "food/(1 + food)"},
    "interactions": {"food": "exp(-(x - y - 1)^2)", "gain": "1/(1 + food*other_risk + y*other_shade)"},
}


def community_rates(_, state):
    x, m = state.reshape(2, -1)
    gap, is_prey = x[:, None] - x, np.arange(5) < 3
    food = np.exp(-((gap - 1) ** 2)) @ m
    fed = food / (1 + food)
    risk = np.exp(-(gap**2) / 4) @ (x * (1 - fed) * m * ~is_prey)
    shade = np.heaviside(-gap, 0.5) @ (fed * x * m * is_prey)
    gain = 1 / (1 + food[:, None] * risk + x * shade) @ m
    return np.append(0.2 * gain + 0.1 * x, -(0.3 * risk + 0.2 * shade) * m)


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "order"), [("strang", 2), ("exponential", 1), ("euler", 1)])
def test_cohorts_converge_to_their_differential_equations(scheme, order):
    exact = solve_ivp(community_rates, (0, 1), np.append(POSITIONS, MASSES), rtol=1e-12, atol=1e-12).y[:, -1]
    errors = []
    for dt in (0.02, 0.01):
        found = parspm.solve(parspm.Model(**COMMUNITY), t_end=1, dt=dt, scheme=scheme)
        prey, hunters = found.measure("prey"), found.measure("hunters")
        errors.append(np.abs(np.r_[prey.positions, hunters.positions, prey.masses, hunters.masses] - exact).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.1)


def spellings(x, y):
    """Return the same three fields as nested interactions, and as products of integrals.

    The factor `all/N` is 1. It makes the products fields too, so that the schemes treat both alike.
    """
    nested = {"food": f"(1 + {x})*{y}", "risk": f"{x}*exp(-other_food)*{y}", "gain": f"exp(-food) + {y}*other_risk"}
    products = {"food": f"(1 + {x})*first", "risk": f"{x}*hungry*all/N", "gain": "exp(-food)*all + threat"}
    integrals = {"N": "1", "first": x, "hungry": f"exp(-food)*{x}", "threat": f"{x}*risk"}
    return {"interactions": nested}, {"define": products, "integrals": integrals, "interactions": {"all": "1"}}


STAGES = {
    "species": {
        "young": {
            "domain": [0, 2],
            "growth": "0.5 + 0.2*gain",
            "mortality": "risk",
            "initial": {"density": "1", "support": [0, 1]},
            "transfers": [{"when": "x >= 1", "into": "old"}, {"rate": "risk", "into": "old"}],
        },
        "old": {
            "domain": [0, 2],
            "diffusion": "0.01*(1 + risk)",
            "mortality": "0.2*gain",
            "initial": "0.2",
            "births": [{"rate": "gain", "at": 0, "into": "young"}],
        },
    },
    "pulses": [{"times": [0.2], "survival": "exp(-risk)"}],
}
TWO_STATES = {
    "states": {"age": {"domain": [0, 9], "growth": 1}, "size": {"domain": [0, 9], "growth": "0.3*gain"}},
    "mortality": "risk + 0.1*age",
    "initial": {"density": "1", "support": {"age": [0, 1], "size": [0, 1]}},
    "births": [{"rate": "gain", "at": {"age": 0, "size": 0.1}}],
}
MUTANTS = PLAIN | {"mortality": "risk + gain", "births": [{"rate": 1, "kernel": "1", "points": 4}]}
#: There are enough steps for the interaction without nesting to be stored as a matrix.
LATTICE = {"dt": 0.002, "scheme": "euler", "reconstruct": {"method": "fixed-location", "every": 2}}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "names", "settings"),
    [(STAGES, ("x", "y"), {}), (TWO_STATES, ("size", "other_size"), {}), (MUTANTS, ("x", "y"), LATTICE)],
)
def test_nested_interactions_agree_with_products_of_integrals(model, names, settings):
    nested, products = (
        parspm.solve(parspm.Model(**model | fields), t_end=0.4, particles=256, **{"dt": 0.02} | settings)
        for fields in spellings(*names)
    )
    assert nested["mass"] == pytest.approx(products["mass"], rel=1e-10)
