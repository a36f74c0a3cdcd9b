"""Traits that neither move nor mutate: beside variables that can die out, and on domains of any width."""

import math

import numpy as np
import pytest

import parspm

INF = math.inf


def solved(model, parameters=None, **equilibria):
    return parspm.run({"parameters": parameters or {}, "model": model, "equilibria": equilibria}, backend="serial")


def over(start, stop):
    return {"parameter": "p", "start": start, "stop": stop}


def agrees(found, **truths):
    row = found.table().iloc[0]
    assert not row["message"]
    for name, truth in truths.items():
        assert abs(row[name] - truth) <= row[f"{name}_error"] + 1e-12 * abs(truth) <= 1e-8 * (abs(truth) or 1), name


#: The trait is a defence, whose best value is x = P/2. Then N = 1 - P + P²/4, which the predator holds at p.
DEFENCE = {
    "domain": [-1, 1],
    "mortality": "N - 1 + x^2 + P*(1 - x)",
    "initial": "1",
    "integrals": {"N": "1"},
    "environment": {"P": {"rate": "P*(N - p)", "initial": 0.1}},
}


@pytest.mark.parametrize("start", [0, 1e-6, 0.1, 1e4])
def test_prey_with_and_without_their_predator(start):
    found = solved(DEFENCE | {"environment": {"P": {"rate": "P*(N - p)", "initial": start}}}, {"p": 0.49})
    agrees(found, mass=0.49, P=0.6, mean=0.3)
    alone, both = found.equilibria().sort_values("P").to_dict("records")
    assert (alone["mass"], alone["P"], alone["leading"], alone["unstable"]) == pytest.approx((1, 0, 0.51, 1))
    root = np.roots([1, 0.49, 0.49 * 0.7 * 0.6])[0]
    assert (both["leading"], both["frequency"], both["stable"]) == pytest.approx((root.real, abs(root.imag), 1))


def test_a_predator_invades_along_a_branch():
    found = solved(DEFENCE, {"p": 1}, follow=over(0.1, 2))
    states, special = found.equilibria(), found.bifurcations()
    assert special["type"].tolist() == ["invasion"] and special["p"].item() == pytest.approx(1, rel=1e-10)
    assert found.column("branches")[0] == 2 and not found.column("message")[0]
    hunted, alone = states.query("P > 0"), states.query("P == 0")
    assert hunted["P"].tolist() == pytest.approx((2 - 2 * np.sqrt(hunted["p"])).tolist(), rel=1e-8)
    assert hunted["stable"].all() and (alone["stable"] == (alone["p"] > 1)).all()


def test_a_predator_that_hunts_in_packs_has_a_saddle():
    """The predator needs N(1 + 8P) = p with N = 1 - P, so it cannot invade at p = 2, but has two states."""
    model = DEFENCE | {"mortality": "N - 1 + x^2 + P"}
    found = solved(model | {"environment": {"P": {"rate": "0.01*P*(N*(1 + 8*P) - p)", "initial": 1e-3}}}, {"p": 2})
    states = found.equilibria().sort_values("P")
    assert states["P"].tolist() == pytest.approx([0, *sorted(np.roots([8, -7, 1]))], abs=1e-10)
    assert states["stable"].tolist() == [1, 0, 1]


def test_a_disease_of_two_stages_invades_as_a_group():
    environment = {"E": {"rate": "p*N*I - 2*E", "initial": 0.1}, "I": {"rate": "2*E - 3*I", "initial": 0.1}}
    found = solved(DEFENCE | {"mortality": "N - 1 + x^2 + I", "environment": environment}, {"p": 1}, follow=over(1, 6))
    ill, well = found.equilibria().query("I > 0"), found.equilibria().query("I == 0 and p > 3")
    assert found.bifurcations()["p"].tolist() == pytest.approx([3], rel=1e-10) and not found.column("message")[0]
    assert ill["I"].tolist() == pytest.approx((1 - 3 / ill["p"]).tolist(), rel=1e-8)
    assert well["leading"].tolist() == pytest.approx(((np.sqrt(1 + 8 * well["p"]) - 5) / 2).tolist(), rel=1e-8)


def test_consumers_of_a_living_resource_start_to_cycle():
    """This is the model of Rosenzweig and MacArthur, with R = 1 at the best trait, and a Hopf point at p = 3."""
    model = {
        "domain": [-INF, INF],
        "mortality": "0.5 - exp(-(x - 2)^2)*R/(1 + R)",
        "initial": {"density": "1", "support": [0, 1]},
        "integrals": {"attack": "exp(-(x - 2)^2)"},
        "environment": {"R": {"rate": "R*(1 - R/p - attack/(1 + R))", "initial": 1}},
    }
    found = solved(model, {"p": 1}, follow=over(0.5, 5))
    special, fed = found.bifurcations(), found.equilibria().query("mass > 0")
    assert special["type"].tolist() == ["invasion", "hopf"] and not found.column("message")[0]
    assert special["p"].tolist() == pytest.approx([1, 3], rel=1e-9)
    assert fed["mass"].tolist() == pytest.approx((2 - 2 / fed["p"]).tolist(), rel=1e-8)
    assert solved(model, {"p": 20}).equilibria().query("mass > 0")["mass"].tolist() == pytest.approx([1.9])


def test_one_predator_excludes_the_others():
    environment = {f"P{k}": {"rate": f"P{k}*(N - {need})", "initial": 0.1} for k, need in enumerate([0.7, 0.4, 1.2])}
    found = solved(DEFENCE | {"mortality": "N - 1 + x^2 + P0 + P1 + P2", "environment": environment})
    agrees(found, mass=0.4, P0=0, P1=0.6, P2=0)
    states = found.equilibria().sort_values("mass")
    assert states["mass"].tolist() == pytest.approx([0.4, 0.7, 1]) and states["unstable"].tolist() == [0, 1, 2]


def on(domain, model):
    """Start with every trait, if that is possible."""
    is_bounded = math.isfinite(domain[1] - domain[0])
    return model | {"domain": domain, "initial": "1" if is_bounded else {"density": "1", "support": [0, 1]}}


DOMAINS = [[-3, 4], [-300, 400], [-3e3, 4e3], [-INF, INF], [-3, INF]]
GAUSSIAN = {"interactions": {"rivals": "exp(-(x - y)^2/2/p^2)"}}


@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("mortality", ["rivals/(5*exp(-(x - 1)^2/2)) - 1", "rivals - 5*exp(-(x - 1)^2/2)"])
def test_gaussian_competition(domain, mortality):
    agrees(solved(on(domain, GAUSSIAN | {"mortality": mortality}), {"p": 1.5}), mass=5, mean=1, variance=0)


@pytest.mark.parametrize("domain", DOMAINS)
def test_branching_on_a_domain_of_any_width(domain):
    """The right values are those of the example `example2-branches`, which starts here where nobody can live."""
    model = {"mortality": "rivals - p + (x - 0.3)^2", "interactions": {"rivals": "1/(1 + (x - y)^2)"}}
    agrees(solved(on(domain, model), {"p": 1.5}), mass=1.601653344388, mean=0.3, variance=0.2576647225925**2)
    found = solved(on(domain, model), {"p": 1.5}, follow=over(-0.5, 2.5))
    assert found.bifurcations()["type"].tolist() == ["invasion", "branching", "invasion"]
    assert found.bifurcations()["p"].tolist() == pytest.approx([0, 1, 2], abs=1e-9) and not found.column("message")[0]


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_the_best_trait_may_be_far_from_the_initial_data(unit):
    model = {"mortality": "N - 2 + (x/p - 50)^2", "integrals": {"N": "1"}}
    agrees(solved(on([0, INF], model), {"p": unit}), mass=2, mean=50 * unit)


@pytest.mark.parametrize("high", [3, 300, INF])
def test_a_linear_model_on_a_domain_of_any_width(high):
    agrees(solved(on([0, high], {"mortality": "-x*exp(-x)"})), growth_rate=1 / math.e, mean=1)


def test_no_trait_is_the_best():
    found = solved(on([0, INF], {"mortality": "N - x/(1 + x)", "integrals": {"N": "1"}}))
    assert found.counts()["failed"] == 1 and "ever more extreme traits are fitter" in found.column("message")[0]


def test_many_traits_that_lie_close_together():
    """The conditions for a state are checked directly: fitness is zero at the atoms, and nowhere above."""
    model = {"mortality": "rivals - 2 + x^2", "interactions": {"rivals": "1/(1 + 4*(x - y)^2)"}}
    atoms = solved(on([-INF, INF], model)).measure()
    x = np.append(atoms.positions, np.linspace(-2, 2, 4001))
    fitness = 2 - x**2 - 1 / (1 + 4 * (x[:, None] - atoms.positions) ** 2) @ atoms.masses
    assert len(atoms) > 6 and np.abs(fitness[: len(atoms)]).max() < 1e-12 and fitness.max() < 1e-12


def test_a_closed_nutrient_cycle():
    """The trait x = 1 needs the least nutrient, R = 2. The rest of the total is in the living and the dead."""
    model = {
        "domain": [0, 3],
        "mortality": "1 + x^2 - R*x",
        "initial": "0.1",
        "integrals": {"intake": "x", "deaths": "1 + x^2"},
        "environment": {
            "R": {"rate": "4*D - R*intake", "initial": "p - 0.3"},
            "D": {"rate": "deaths - 4*D", "initial": 0},
        },
    }
    found = solved(model, {"p": 5})
    agrees(found, R=2, mass=2, D=1, mean=1)
    # With D = p - R - N, the Jacobian in N and R is [[0, 2], [-6, -6]].
    assert (found.column("leading")[0], found.column("frequency")[0]) == pytest.approx((-3, math.sqrt(3)))
    found = solved(model, {"p": 5}, follow=over(1, 6))
    assert found.bifurcations()["p"].tolist() == pytest.approx([2], rel=1e-10) and not found.column("message")[0]
    states = found.equilibria()
    assert states["mass"].tolist() == pytest.approx(((states["p"] - 2).clip(0) / 1.5).tolist(), abs=1e-10)
    assert states["stable"].all()


def test_a_population_of_fixed_size():
    """This is the replicator equation. Two equal atoms at ±a feel no selection if (1 + 4a²)² is the mass."""
    model = {
        "domain": [-2, 2],
        "mortality": "cost - costs/N",
        "initial": "0.4",
        "define": {"cost": "rivals + x^2"},
        "interactions": {"rivals": "1/(1 + (x - y)^2)"},
        "integrals": {"N": "1", "costs": "cost"},
    }
    found = solved(model)
    agrees(found, mass=1.6, mean=0, variance=(math.sqrt(1.6) - 1) / 4)
    assert found.column("leading")[0] < -0.01


def compartment(**keys):
    return {"domain": [0, 1], "initial": {"positions": [0], "masses": [0.1]}} | keys


def test_a_predator_with_two_stages_and_its_remains_written_as_species():
    """The young mature at the rate 1, and adults die at the rate p, so the prey are held at N = p."""
    species = {
        "prey": {key: DEFENCE[key] for key in ("domain", "mortality", "initial", "integrals")},
        "young": compartment(transfers=[{"rate": 1, "into": "adult", "at": 0}]),
        "adult": compartment(
            integrals={"P": "1"},
            births=[{"rate": "N", "into": "young", "at": 0}],
            transfers=[{"rate": "p", "into": "dead", "at": 0}],
        ),
        "dead": compartment(mortality=1),
    }
    agrees(solved({"species": species}, {"p": 0.49}), mass_prey=0.49, mass_adult=0.6, mass_dead=0.294, mean_prey=0.3)
    found = solved({"species": species}, {"p": 1}, follow=over(0.4, 2))
    assert found.bifurcations()["p"].tolist() == pytest.approx([1], rel=1e-10)
    assert found.column("branches")[0] == 2 and not found.column("message")[0]


def test_a_variable_that_leaves_zero_to_either_side():
    environment = {"V": {"rate": "V*(N - V^2)", "initial": 0.5}}
    states = solved(DEFENCE | {"mortality": "N - 4 + x^2", "environment": environment}).equilibria().sort_values("V")
    assert states["V"].tolist() == pytest.approx([-2, 0, 2]) and states["stable"].tolist() == [1, 0, 1]


@pytest.mark.slow
def test_consumers_of_many_living_resources():
    """Each resource is left at 1 less its use, and no trait can gain more from them than it loses."""
    places = np.linspace(-1, 1.1, 8)
    uses = [f"exp(-(x - {place})^2)" for place in places]
    model = {
        "mortality": "2" + "".join(f" - R{k}*{use}" for k, use in enumerate(uses)),
        "integrals": {f"use{k}": use for k, use in enumerate(uses)},
        "environment": {f"R{k}": {"rate": f"R{k}*(1 - R{k} - use{k})", "initial": 1} for k in range(8)},
    }
    atoms = solved(on([-INF, INF], model)).measure()
    use = np.exp(-((np.append(atoms.positions, np.linspace(-3, 3, 601))[:, None] - places) ** 2))
    fitness = use @ (1 - atoms.masses @ use[: len(atoms)]) - 2
    assert np.abs(fitness[: len(atoms)]).max() < 1e-12 and fitness.max() < 1e-12
