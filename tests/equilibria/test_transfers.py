"""Several states, thresholds and diffusion: the shipped jobs, and one model for each feature that no family has."""

import math
import tomllib

import numpy as np
import pandas as pd
import pytest
from reference.equilibria import draw_case
from reference.equilibrium_scores import scored
from scipy.integrate import quad
from scipy.optimize import brentq

import parspm
from parspm.job.examples import example_paths

AGE, UNIT = {"domain": [0, math.inf], "growth": 1}, {"domain": [0, 1]}
CROWDED = {"mortality": "N - 1", "initial": "1", "integrals": {"N": "1"}}


def example(name):
    job = tomllib.loads(example_paths()[name].read_text())
    return {key: value for key, value in job.items() if key not in ("solver", "stationary")} | {"equilibria": {}}


def solved(model, parameters=None, **equilibria):
    return parspm.run({"parameters": parameters or {}, "model": model, "equilibria": equilibria}, backend="serial")


def agrees(found, row=0, last_digit=0.0, **truths):
    values = found.table().iloc[row]
    assert not values["message"]
    for name, truth in truths.items():
        assert values[f"{name}_error"] <= 1e-7 * abs(truth), name
        assert abs(values[name] - truth) <= values[f"{name}_error"] + last_digit / 2, name


def test_energy_budget():
    found = parspm.run("energy-budget", backend="serial")
    agrees(found, 0, 1e-12, growth_rate=-0.011269651107)
    agrees(found, 1, 1e-11, growth_rate=0.40929829421)
    agrees(found, 2, 1e-11, growth_rate=0.64682325158)


def test_age_and_size_with_its_measure():
    found = parspm.run(example("age-and-size"), backend="serial", overrides={"model.births[1].name": "births"})
    agrees(found, last_digit=1e-13, food=1.7333386742991, births=0.2744441328845)
    row = found.table().iloc[0]
    for measure in (found.measure(0), found.equilibrium(int(row["equilibrium"]))):
        means = [measure.marginal(name).mean for name in ("age", "size")]
        assert [measure.mass, *means] == pytest.approx([row["mass"], row["mean_age"], row["mean_size"]], rel=1e-8)


def test_maturation():
    agrees(parspm.run(example("maturation"), backend="serial"), last_digit=1e-10, growth_rate=0.0759056858)


def test_epidemic_by_age():
    found = parspm.run(example("epidemic-by-age"), backend="serial")
    agrees(found, mass=1)
    agrees(found, last_digit=1e-8, mass_S=0.10000002)
    agrees(found, last_digit=1e-10, mass_I=5.127971e-4)
    assert found.equilibria().query("mass_I == 0")["stable"].item() == 0


def test_mutation_as_diffusion():
    found = parspm.run(example("mutation-as-diffusion"), backend="serial")
    agrees(found, 0, mass=0.99, variance=0.01)
    agrees(found, 1, mass=0.9, variance=0.1)


def test_a_diagram_with_a_state_that_is_passed_on():
    score = scored(draw_case(1, "inherited_age", 1), follows=True)
    assert score.special and not (score.wrong or score.too_wide or score.missed or score.message)


def test_each_life_passes_on_its_own_age_through_the_first_threshold():
    """From size 0, the joint test holds at age 2. From 1.5 it holds at age 1, and from 3.5 the domain ends first."""
    juvenile = {"states": {"size": {"domain": [0, 4], "growth": 1}}, "mortality": 1, "initial": 0, "outflow": "lost"}
    juvenile["immigration"] = [{"rate": 1, "at": {"age": 0, "size": size}} for size in (0, 1.5, 3.5)]
    juvenile["transfers"] = [
        {"when": "age > 3", "into": "adult", "at": {"age": 0}, "name": "late"},
        {"when": "size >= 2 and age >= 1", "into": "adult", "count": "size", "name": "maturing"},
    ]
    found = solved({"states": {"age": AGE}, "species": {"juvenile": juvenile, "adult": {"mortality": 1, "initial": 0}}})
    older, younger = 2 * math.exp(-2), 2.5 * math.exp(-1)
    agrees(found, maturing=math.exp(-2) + math.exp(-1), lost=math.exp(-0.5), mass_adult=older + younger)
    agrees(found, mean_age_adult=1 + (2 * older + younger) / (older + younger))
    assert found.table()["late"].item() == 0


def test_the_size_at_maturity_evolves():
    """Offspring over a life go as p² exp(-p) exp(-p/2), whose peak is at 4/3. The last factor comes through age."""
    juvenile = {"states": {"size": AGE}, "mortality": 1, "initial": 0}
    juvenile["transfers"] = [{"when": "size >= p", "into": "adult"}]
    births = [{"rate": "30*p^2*exp(-age/2 - N)", "at": {"age": 0, "size": 0}, "into": "juvenile"}]
    adult = {"mortality": 1, "initial": 0, "integrals": {"N": "1"}, "births": births}
    model = {"states": {"age": AGE}, "species": {"juvenile": juvenile, "adult": adult}}
    found = solved(model, {"p": 1}, trait={"parameter": "p", "start": 1, "stop": 1.6}, stability=False)
    (row,) = found.strategies().to_dict("records")
    assert row["type"] == "css" and abs(row["p"] - 4 / 3) <= row["p_error"] < 1e-8
    assert abs(row["N"] - (math.log(20 * 16 / 9) - 2)) <= row["N_error"] < 1e-7


@pytest.mark.parametrize("arrival", [{"at": 1}, {"kernel": "1", "support": [0.5, 1.5]}])
def test_a_strict_threshold_on_the_lower_end_acts_before_anyone_leaves(arrival):
    shrinking = {"domain": [0, 2], "growth": -2, "transfers": [{"when": "x < 0", "name": "resets"} | arrival]}
    found = solved(CROWDED | shrinking | {"outflow": "lost"}, stability=False)
    agrees(found, mass=1, resets=2)
    assert found.table()["lost"].item() == 0


@pytest.mark.parametrize("arrival", [{"at": 1.5}, {"kernel": "1", "support": [0, 1.5]}])
def test_arrivals_beyond_a_threshold_fail(arrival):
    found = solved(CROWDED | {"domain": [0, 2], "growth": 1, "transfers": [{"when": "x >= 1"} | arrival]})
    assert "already holds" in found.column("message")[0] and not len(found.equilibria())


def test_transfers_out_of_the_domain_fail():
    moving = {"domain": [0, 1], "diffusion": 1, "transfers": [{"rate": 0.5, "at": "2*x"}]}
    assert "outside the domain" in solved(CROWDED | moving).column("message")[0]


def test_division_in_step_is_not_called_stable():
    """Every cell divides after the same time, so a wave of divisions never fades."""
    dividing = {"domain": [0, 2], "growth": 1, "transfers": [{"when": "x >= 2", "at": "x/2", "count": 2}]}
    (row,) = solved(CROWDED | dividing).equilibria().query("mass > 0").to_dict("records")
    assert abs(row["mass"] - 1 - math.log(2)) <= row["mass_error"] < 1e-8 and pd.isna(row["stable"])


def test_diffusion_that_jumps_with_growth_that_parts_and_stops_at_the_ends():
    """With no flux, Dμ = exp(∫ growth/D)."""
    growth, diffusion = "where(abs(x) < 1, where(x < 0, -0.5, 0.25), 0)", "where(x < 0.5, 0.5, 0.25)"
    found = solved(CROWDED | {"domain": [-1, 1], "growth": growth, "diffusion": diffusion})

    def density(x):
        return 2 * math.exp(max(-x, x / 2)) if x < 0.5 else 4 * math.exp(x - 0.25)

    mass, moment = (quad(lambda x, k: x**k * density(x), -1, 1, (k,), points=[0, 0.5])[0] for k in (0, 1))
    agrees(found, mass=1, mean=moment / mass)


def test_a_density_in_two_states_with_rivals_and_immigrants():
    """Diffusion leaves the sums alone: 1 = N (N/2 + the mean of other_u times N), and u is uniform by symmetry."""
    states = {"u": UNIT | {"diffusion": 0.1}, "v": UNIT | {"diffusion": 0.2}}
    model = {"states": states, "mortality": "shade + rivals", "initial": "1", "immigration": [{"density": "2*v"}]}
    model |= {"larger": {"shade": {"weight": "1", "by": "v"}}, "interactions": {"rivals": "other_u^2"}}
    found = solved(model)
    agrees(found, mass=math.sqrt(1 / (1 / 2 + 1 / 3)), variance_u=1 / 12)
    assert found.measure(0).marginal("v").mean == pytest.approx(found.table()["mean_v"].item(), rel=1e-6)


def test_a_density_in_three_states_with_a_kernel():
    """Age ends at 1, so Euler and Lotka's equation gives the rate. The mean of u follows the kernel's."""
    states = {"age": UNIT | {"growth": 1}, "u": UNIT | {"growth": "-u*(1 - u)*p"}, "v": UNIT | {"diffusion": "1 + v"}}
    births = [{"rate": 2, "at": {"age": 0}, "kernel": "other_u"}]
    found = solved({"states": states, "initial": "1", "births": births}, {"p": 0.1}, tolerance=1e-7)
    rate = brentq(lambda r: -2 * math.expm1(-r) / r - 1, 0.1, 3, xtol=1e-15)
    nodes, weights = np.polynomial.legendre.leggauss(30)
    x, weights = (nodes + 1) / 2, weights / 2
    shrunk = x * np.exp(-0.1 * x[:, None]) / (1 - x + x * np.exp(-0.1 * x[:, None]))
    agrees(found, growth_rate=rate, mean_u=(2 * weights * np.exp(-rate * x)) @ shrunk @ (2 * x * weights))
