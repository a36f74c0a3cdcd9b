"""Equilibria that need a density: unbounded and wide domains, singular ends, moving jumps, and two states."""

import math
import tomllib
from pathlib import Path

import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import parspm

INF = math.inf


def job(name, **changes):
    return tomllib.loads((Path(__file__).parent / "jobs" / f"{name}.toml").read_text()) | changes


def run(job):
    return parspm.run({"equilibria": {}} | job, backend="serial")


def row_of(job):
    return run(job).table().iloc[0]


def agrees(row, last_digit=0.0, tolerance=1e-8, **truths):
    assert not row.get("message")
    for name, truth in truths.items():
        assert abs(row[name] - truth) <= row[f"{name}_error"] + last_digit / 2, name
        assert name.startswith(("mean", "variance")) or row[f"{name}_error"] <= tolerance * abs(truth), name


@pytest.mark.slow
def test_an_infection_by_age():
    found = run(job("slow-ages", equilibria={"follow": {"parameter": "beta", "start": 10, "stop": 100}}))
    agrees(found.bifurcations().iloc[0], 1e-8, beta=70.07315911)
    endemic = found.equilibria().query("force > 0")
    agrees(endemic.query("beta == 100").iloc[0], 1e-12, force=4.97870163e-4)
    assert (endemic["stable"] == 1).all()


def test_cannibals():
    found = run(job("slow-cannibals"))
    agrees(found.bifurcations().iloc[0], 1e-8, Z=0.32885875)
    states = found.equilibria().query("Z == 0.05").sort_values("mass")
    assert states["mass"].tolist() == pytest.approx([0, 1.44697023, 25.05679266], abs=1e-8)
    assert states["unstable"].tolist() == [0, 1, 0]


def test_a_diffusing_trait_under_a_drug():
    found = run(job("slow-phenotype"))
    agrees(found.bifurcations().iloc[0], 1e-8, c=0.90824024)
    state = found.equilibria().query("c == 0 and rho > 0").iloc[0]
    agrees(state, rho=(0.36 - math.sqrt(5e-4)) * 1e8, leading=-2 * math.sqrt(5e-4), tolerance=1e-7)


@pytest.mark.parametrize("high", [INF, 300, 1e5])
def test_an_infection_that_keeps_the_age_is_the_same_on_any_wide_domain(high):
    wide = job("reach-unbounded")
    for species in wide["model"]["species"].values():
        species["domain"] = [0, high]
    row = row_of(wide)
    agrees(row, mass_S=11 / 30, mass_I=19 / 30, mean=10)
    assert (row["equilibria"], row["stable_equilibria"]) == (2, 1)


@pytest.mark.slow
def test_a_tail_that_falls_like_a_power():
    """The density is (1 + x)^-3, and it has no variance."""
    heavy = job("reach-unbounded")
    heavy["model"]["species"]["S"]["immigration"][0]["rate"] = 1
    for species in heavy["model"]["species"].values():
        species["mortality"] = "3/(1 + x)"
    row = row_of(heavy)
    agrees(row, mass=1 / 2, mean=1)
    assert math.isnan(row["variance"])


@pytest.mark.parametrize(("domain", "best"), [([-INF, INF], 0), ([-INF, INF], 40), ([-INF, 50], -7), ([-900, 900], 40)])
def test_a_diffusing_trait_finds_its_optimum_however_far(domain, best):
    """The density is normal, with the variance √(D/s), and the load is √(D s)."""
    model = {"domain": domain, "diffusion": 0.01, "mortality": f"(x - {best})^2/4 - 1 + N", "integrals": {"N": "1"}}
    row = row_of({"model": model | {"initial": {"density": "1", "support": [-1, 1]}}})
    agrees(row, mass=0.95, mean=best, variance=0.2)


def test_adults_that_breed_long_after_the_initial_ages_are_found():
    """The interaction makes it need a density, and is the mass."""
    model = {"domain": [0, INF], "growth": 1, "mortality": "0.05 + N", "interactions": {"N": "1 + 0*x*y"}}
    model |= {"initial": {"density": "1", "support": [0, 1]}, "births": [{"rate": "5/(1 + exp(40 - x))", "at": 0}]}
    death = brentq(lambda z: quad(lambda x: 5 * math.exp(-z * x) / (1 + math.exp(40 - x)), 0, 600)[0] - 1, 0.05, 0.5)
    agrees(row_of({"model": model}), mass=death - 0.05, mean=1 / death)


def test_growth_that_points_inwards_on_an_unbounded_line():
    """The Ornstein-Uhlenbeck process has a normal density."""
    model = {"domain": [-INF, INF], "growth": "5 - x", "diffusion": 2, "initial": {"density": "1", "support": [0, 1]}}
    agrees(row_of({"model": model}), mean=5, variance=2)


@pytest.mark.parametrize("growth", [0, 1])
def test_a_population_that_spreads_without_end_is_said_to(growth):
    model = {"domain": [0, INF], "growth": growth, "diffusion": 1, "initial": {"density": "1", "support": [0, 1]}}
    row = row_of({"model": model})
    assert row["status"] == "failed" and "no bounded profile" in row["message"]


def test_a_mesh_may_reach_beyond_another_species_threshold():
    agrees(row_of(job("reach-wide-domain")), 1e-8, growth_rate=0.01085567)


def test_those_who_really_arrive_beyond_a_threshold_fail():
    ageing = job("reach-wide-domain")
    ageing["model"]["species"]["Q"]["growth"] = 1
    assert "threshold already holds" in row_of(ageing)["message"]


def test_wrights_distribution():
    agrees(row_of(job("reach-singular")), 1e-8, mean=0.54476811, variance=0.08923096, H=0.31752971)


def test_a_beta_distribution_that_is_infinite_at_both_ends():
    row = row_of(job("reach-singular", parameters={"a": 0.1, "b": 0.2, "s": 0}))
    agrees(row, mean=1 / 3, H=2 * 0.1 * 0.2 / (0.3 * 1.3))


def test_a_gamma_distribution_that_is_infinite_at_zero():
    model = {"domain": [0, INF], "growth": "0.3 - x", "diffusion": "x", "integrals": {"L": "exp(-x)"}}
    agrees(row_of({"model": model | {"initial": {"density": "1", "support": [0, 1]}}}), mean=0.3, L=2**-0.3)


@pytest.mark.slow
@pytest.mark.parametrize("is_bounded", [True, False])
def test_cells_that_add_a_length(is_bounded):
    adder = job("reach-adder")
    for state in () if is_bounded else adder["model"]["states"].values():
        state["domain"] = [0, INF]
    adder["model"]["integrals"] = {"length": "size"}
    agrees(row_of(adder), 1e-8, growth_rate=0.78692041, mean_size=1.27077654, length=1.27077654)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3])
def test_two_rough_grids_that_agree_by_chance_give_no_bar(tolerance):
    agrees(row_of(job("bar-adder", equilibria={"tolerance": tolerance})), 0, tolerance, growth_rate=0.827)


def followed(model, start, stop):
    found = run({"parameters": {"p": stop}, "model": model} | {"equilibria": {"follow": follow(start, stop)}})
    assert not found.table()["message"][0]
    return found


def follow(start, stop):
    return {"parameter": "p", "start": start, "stop": stop}


AGEING = {"domain": [0, 4], "growth": 1, "mortality": 1, "initial": "1"}


@pytest.mark.slow
def test_the_age_of_vaccination_can_be_followed_from_birth():
    """At the rate 2 from the age p on, the susceptible become immune, and keep their age."""
    susceptible = {"immigration": [{"rate": 1, "at": 0}], "transfers": [{"rate": "2*(x > p)", "into": "R"}]}
    states = followed({"species": {"S": AGEING | susceptible, "R": AGEING}}, 0, 3).equilibria()
    assert (states["p"].min(), states["p"].max()) == (0, 3)
    for _, row in states.iterrows():
        agrees(row, mass_S=1 - math.exp(-row["p"]) * (1 - (1 - math.exp(3 * row["p"] - 12)) / 3))


@pytest.mark.slow
def test_a_threshold_and_a_birth_state_can_be_followed():
    """Diffusion brings those who start at p/2 to the threshold p in the mean time 3p²/8, and they return as one."""
    transfer = {"when": "x >= p", "at": "p/2", "name": "returns"}
    model = {
        "domain": [0, INF],
        "diffusion": 1,
        "initial": {"density": "1", "support": [0, 1]},
        "transfers": [transfer],
    }
    for _, row in followed(model | {"mortality": "N - 1", "integrals": {"N": "1"}}, 1, 2).equilibria().iterrows():
        if row["mass"]:
            agrees(row, returns=8 / (3 * row["p"] ** 2))


@pytest.mark.slow
def test_the_critical_size_of_a_patch():
    """With absorbing ends, a population persists on a patch that is longer than π √(D/r)."""
    losses = [{"when": test, "at": "p/2", "count": 0} for test in ("x <= 0", "x >= p")]
    model = {"domain": [0, "p"], "diffusion": 1, "mortality": "N - 1", "integrals": {"N": "1"}, "transfers": losses}
    agrees(followed(model | {"initial": "1"}, 2, 4).bifurcations().iloc[0], p=math.pi)


def test_newcomers_that_do_not_grow_stay_an_atom_beside_a_density():
    """Seeds wait at the size 1, and germinate into plants that keep it. Some plants rest at their size."""
    seeds = {"immigration": [{"rate": 1, "at": 1}], "growth": 0, "transfers": [{"rate": "x", "into": "plants"}]}
    plants = {"domain": [0, INF], "initial": 0, "transfers": [{"rate": 1, "into": "resting"}]}
    species = {"seeds": AGEING | seeds, "plants": AGEING | plants, "resting": AGEING | {"growth": 0} | plants}
    species["resting"]["transfers"] = []
    row = row_of({"model": {"species": species}})
    agrees(row, mass_seeds=1 / 2, mean_seeds=1, mass_plants=1 / 4, mean_plants=1.5, mean_resting=1.5)


AGE, START = {"domain": [0, INF], "growth": 1}, {"density": "1", "support": {"age": [0, 1], "size": [1, 2]}}
LOOSE = {"equilibria": {"tolerance": 1e-5}}


@pytest.mark.slow
def test_a_threshold_in_two_states():
    """Cells divide at the age 1, into shares of their size. Newborns have the mean size 1."""
    division = {"when": "age >= 1", "count": 2, "at": {"age": 0}, "name": "divisions"}
    division |= {
        "kernel": "(new_size/size - 0.2)^4*(0.8 - new_size/size)^4",
        "support": {"size": ["0.2*size", "0.8*size"]},
    }
    model = {"states": {"age": AGE, "size": AGE | {"domain": [0, 6]}}, "initial": START, "transfers": [division]}
    row = row_of({"model": model} | LOOSE)
    agrees(row, 0, 1e-5, growth_rate=math.log(2), divisions=math.log(2), mean_size=1 / math.log(2))


@pytest.mark.slow
def test_a_trait_that_only_mutates_beside_an_age():
    """Offspring have a uniform trait, and die at the rate size + N, so that (1 + N)(2 + N) = 9."""
    births = [{"rate": "9*age", "at": {"age": 0}, "kernel": "1", "support": {"size": [1, 2]}}]
    model = {"states": {"age": AGE, "size": {"domain": [1, 2]}}, "initial": START, "births": births}
    row = row_of({"model": model | {"mortality": "size + N", "integrals": {"N": "1"}}} | LOOSE)
    agrees(row, 0, 1e-5, mass=(math.sqrt(37) - 3) / 2)


@pytest.mark.slow
def test_immigrants_at_one_age_and_size_that_diffuse():
    states = {"age": AGE | {"domain": [0, 30]}, "size": {"domain": [1, 2], "diffusion": 0.1}}
    model = {"states": states, "initial": START, "immigration": [{"rate": 1, "at": {"age": 0, "size": 1.25}}]}
    row = row_of({"model": model | {"mortality": 1, "integrals": {"wave": "age*cos(pi*size)"}}} | LOOSE)
    agrees(row, 0, 1e-5, mass=1, wave=math.cos(1.25 * math.pi) / (1 + 0.1 * math.pi**2) ** 2)


@pytest.mark.slow
def test_newborns_at_one_age_and_size_that_diffuse():
    """Their size spreads between reflecting ends, and the mean of cos(π size) falls at the rate D π²."""
    states = {"age": AGE, "size": {"domain": [1, 2], "diffusion": 0.1}}
    model = {"states": states, "initial": START, "births": [{"rate": "4*age", "at": {"age": 0, "size": 1.25}}]}
    row = row_of({"model": model | {"integrals": {"wave": "cos(pi*size)"}}} | {"equilibria": {"tolerance": 1e-3}})
    agrees(row, 0, 1e-3, growth_rate=2, wave=math.cos(1.25 * math.pi) * 2 / (2 + 0.1 * math.pi**2))


def test_an_infection_by_age_invades_through_a_transfer():
    """Each case infects 3 S a unit of time, and ends at the rate 1.1."""
    states = run(job("reach-unbounded")).equilibria().sort_values("mass_I")
    assert states["leading"].tolist() == pytest.approx([1.9, -0.1], abs=1e-8)
    assert states["unstable"].tolist() == [1, 0]


@pytest.mark.slow
def test_a_hopf_point_of_a_density_is_that_of_the_renewal_equations():
    """The interaction is the same for all, and only makes the model need a density."""
    fertility = "64*{0}^5/120*exp(-{0})"
    model = AGE | {"mortality": 1, "initial": {"density": "1", "support": [0, 2]}}
    model |= {"interactions": {"crowding": fertility.format("y") + " + 0*x"}}
    found = followed(model | {"births": [{"rate": f"p*{fertility.format('x')}*exp(-crowding)", "at": 0}]}, 0.5, 50)
    points = found.bifurcations()
    assert points["type"].tolist() == ["invasion", "hopf"]
    assert points["p"].tolist() == pytest.approx([1, 29.089299], abs=1e-6)
    populated = found.equilibria().query("mass > 0")
    assert (populated["unstable"] == 2 * (populated["p"] > 29.089299)).all()


def test_a_mortality_that_rises_exponentially_needs_no_end_of_life():
    """The mass is the integral of Gompertz's survival."""
    ageing = job("reach-unbounded")
    for species in ageing["model"]["species"].values():
        species["mortality"] = "0.001*exp(0.08*x)"
    row = row_of(ageing)
    agrees(row, mass=0.1 * quad(lambda x: math.exp(-math.expm1(0.08 * x) / 80), 0, 150)[0], last_digit=1e-10)
    assert row["stable_equilibria"] == 1 and row["mass_I"] > 0
