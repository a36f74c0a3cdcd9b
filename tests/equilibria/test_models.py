"""One model for each feature, with an answer of its own."""

import math
import re
import tomllib

import numpy as np
import pytest
from reference.equilibria import FAMILIES, draw_case
from reference.equilibrium_scores import nudged_rate, scored
from scipy.integrate import quad

import parspm
from parspm.job.examples import example_paths

AGES = {"domain": [0, math.inf], "growth": 1, "initial": {"density": "1", "support": [0, 1]}, "integrals": {"N": "1"}}


def solved(model, parameters=None, **equilibria):
    return parspm.run({"parameters": parameters or {}, "model": model, "equilibria": equilibria}, backend="serial")


def agrees(found, **truths):
    row = found.table().iloc[0]
    assert not row["message"]
    for name, truth in truths.items():
        assert abs(row[name] - truth) <= row[f"{name}_error"] + 1e-12 * abs(truth) <= 1e-7 * (abs(truth) or 1), name


def over(start, stop):
    return {"parameter": "p", "start": start, "stop": stop}


@pytest.mark.parametrize("family", FAMILIES)
def test_generated_states(family):
    score = scored(draw_case(1, family, 0), follows=False)
    assert score.states and not score.wrong and not score.too_wide and not score.missed


@pytest.mark.parametrize("family", ["blowflies", "allee", "window", "gaussian_competition", "house_of_cards"])
def test_generated_diagrams(family):
    score = scored(draw_case(1, family, 1), follows=True)
    assert score.special and not (score.wrong or score.too_wide or score.missed or score.message)


def test_a_slow_decline_is_found_on_any_scale_of_time():
    case = draw_case(1, "window", 1)
    job = case.job(follows=False)
    for unit in (1e-6, 1e6):
        found = parspm.run(job, backend="serial", overrides={"parameters.T": unit, "parameters.p": 0.2})
        truth = case.states(0.2)[0].results["growth_rate"] * case.parameters["T"] / unit
        assert truth < 0
        agrees(found, growth_rate=truth)


def test_a_nudge_grows_or_fades_as_the_eigenvalue_says():
    job = tomllib.loads(example_paths()["onset-of-cycles"].read_text()) | {"equilibria": {}}
    for value in (15, 45):
        job["parameters"]["R"] = value
        found = parspm.run(job, backend="serial")
        for number, row in found.equilibria().iterrows():
            rate = nudged_rate(job, found, number, steps=1200)
            assert (rate.real, rate.imag) == pytest.approx((row["leading"], row["frequency"]), rel=0.05)


def test_daphnia():
    job = tomllib.loads(example_paths()["daphnia"].read_text())
    row = solved(job["model"], job.get("parameters")).table().iloc[0]
    assert [row["food"], row["mass"], row["length"]] == pytest.approx([1.155222769, 2.663910827, 1.298077348], abs=1e-9)


def test_where_nobody_dies_alone():
    found = solved(AGES | {"mortality": "N/5", "births": [{"rate": 3, "at": 0}]})
    agrees(found, mass=15, mean=1 / 3)
    assert found.equilibria().query("mass == 0")["leading"].item() == pytest.approx(3)


def test_tables_and_classes():
    table = {"argument": [0, 1, 2.5, 4], "value": [0, 3, 1, 0.5], "outside": "hold"}
    births = [{"rate": "fertility(x)*exp(-N)", "at": 0}]
    found = solved(AGES | {"mortality": "0.5 + min(floor(x), 2)/4", "tables": {"fertility": table}, "births": births})

    def offspring(age):
        survival = math.exp(-age / 2 - max(age - 1, 0) / 4 - max(age - 2, 0) / 4)
        return np.interp(age, table["argument"], table["value"]) * survival

    agrees(found, mass=math.log(quad(offspring, 0, 60, points=[1, 2, 2.5, 4], epsrel=1e-13, epsabs=0)[0]))


def test_a_narrow_season_of_births_is_not_stepped_over():
    births = [{"rate": "3000*exp(-((x - 7)/0.01)^2 - N)", "at": 0}]
    found = solved(AGES | {"domain": [0, 20], "mortality": 0.4, "births": births}, stability=False)
    agrees(found, mass=math.log(30 * math.sqrt(math.pi)) - 2.8 + 0.002**2)


def test_a_python_rate():
    def births(x, N):
        return 8 * x * math.exp(-N)

    found = solved(AGES | {"mortality": 1, "births": [{"rate": births, "at": 0}]})
    agrees(found, mass=math.log(8))
    assert found.column("leading")[0] == pytest.approx(np.roots([1, math.log(8), -1]).max() - 1, rel=1e-8)


def test_a_python_rate_that_jumps_gives_no_state():
    def births(x, N):
        return 8 * math.exp(-N) if x > 1.234 else 0.0

    found = solved(AGES | {"mortality": 1, "births": [{"rate": births, "at": 0}]})
    assert found.counts()["failed"] == 1 and "a Python rate jumps" in found.column("message")[0]


def test_a_threshold_that_moves_with_the_population():
    """Maturity comes at the age N, so p exp(-N) = 1, and λ + 1 = exp(-λN) - N is the characteristic equation."""
    found = solved(AGES | {"mortality": 1, "births": [{"rate": "where(x > N, 6, 0)", "at": 0}]})
    agrees(found, mass=math.log(6))
    root = complex(found.column("leading")[0], found.column("frequency")[0])
    assert root + 1 == pytest.approx(np.exp(-root * math.log(6)) - math.log(6), abs=1e-8)


def test_variables_that_die_out_together():
    environment = {
        "E": {"rate": "p*N*I - 2*E", "initial": 0.1},
        "I": {"rate": "2*E - 3*I", "initial": 0.1},
    }
    model = AGES | {"mortality": "1 + p*I", "immigration": [{"rate": 2, "at": 0}], "environment": environment}
    found = solved(model, {"p": 1}, follow=over(0.5, 3))
    ill = found.equilibria().query("I > 0")
    assert found.bifurcations()["p"].tolist() == pytest.approx([1.5], rel=1e-10)
    assert ill["I"].tolist() == pytest.approx((2 / 3 - 1 / ill["p"]).tolist(), rel=1e-8)


def test_competition_among_individuals_that_grow():
    """The kernel separates, so the same model can be written with an integral."""
    model = {"domain": [0, 1], "growth": "1.5 - x", "initial": "1", "births": [{"rate": "6*x", "at": 0}]}
    paired = solved(model | {"mortality": "0.2 + rivals", "interactions": {"rivals": "exp(y - x)"}}).table().iloc[0]
    found = solved(model | {"mortality": "0.2 + S*exp(-x)", "integrals": {"S": "exp(x)"}})
    for name in ("mass", "mean", "variance"):
        assert abs(paired[name] - found.column(name)[0]) <= paired[f"{name}_error"] + found.column(f"{name}_error")[0]
        assert max(paired[f"{name}_error"], found.column(f"{name}_error")[0]) <= 1e-8 * paired[name]
    assert paired["leading"] == pytest.approx(found.column("leading")[0], rel=1e-6)


def test_a_hierarchy_over_two_species():
    def species(name):
        births = [{"rate": 1.5, "at": 0, "into": into} for into in "ab"]
        return {"domain": [0, 1], "growth": "1 - x", "mortality": "2 + shade", "initial": "1", "births": births}

    agrees(solved({"species": {name: species(name) for name in "ab"}, "smaller": {"shade": "1"}}), mass=2, mass_a=1)


def test_immigration_as_a_density():
    arrivals = [{"density": "1 + x", "support": [0.25, 1]}]
    found = solved(
        {"domain": [0, 1], "mortality": "(1 + x)*N", "initial": 0, "integrals": {"N": "1"}, "immigration": arrivals}
    )
    agrees(found, mass=math.sqrt(0.75), mean=0.625)


def test_a_narrow_mutation_kernel():
    """Selection against x² balances mutation at a growth rate that a fine grid gives."""
    births = [{"rate": 1, "kernel": "exp(-((y - x)/0.1)^2/2)"}]
    found = solved({"domain": [-2, 2], "mortality": "x^2", "initial": "1", "births": births})
    x, step = np.linspace(-2, 2, 201, retstep=True)
    matrix = step * np.exp(-(((x[:, None] - x) / 0.1) ** 2) / 2) / math.sqrt(0.02 * math.pi) - np.diag(x * x)
    agrees(found, growth_rate=np.linalg.eigvalsh(matrix)[-1])


def test_a_trait_is_held_at_the_end_of_its_domain():
    model = {"domain": [0, 1], "mortality": "N - 2 + (x - p)^2", "initial": "1", "integrals": {"N": "1"}}
    found = solved(model, {"p": 0}, follow=over(-0.5, 1.7))
    states = found.equilibria()
    assert found.bifurcations().empty and not found.column("message")[0] and {-0.5, 1.7} <= set(states["p"])
    assert states["mean"].tolist() == pytest.approx(states["p"].clip(0, 1).tolist(), abs=1e-12)


def test_a_second_trait_invades_on_one_side():
    model = {"domain": [-2, 2], "mortality": "rivals - p + x^2 - x^3/5", "initial": "1"}
    found = solved(model | {"interactions": {"rivals": "exp(-(x - y)^2)"}}, {"p": 1}, follow=over(0.2, 1.4))
    x = np.linspace(0.01, 2, 200_001)
    assert found.bifurcations()["type"].tolist() == ["invasion"] and not found.column("message")[0]
    assert found.bifurcations()["p"].item() == pytest.approx(((x**2 - x**3 / 5) / -np.expm1(-x * x)).min(), rel=1e-9)


def test_traits_that_share_a_resource():
    model = {"domain": [0, 3], "mortality": "1 + x^2 - R*x", "initial": "1", "integrals": {"intake": "x"}}
    agrees(solved(model | {"environment": {"R": {"rate": "5 - R - R*intake", "initial": 1}}}), R=2, mean=1, mass=1.5)


def test_the_fittest_trait_of_a_linear_model():
    agrees(solved({"domain": [0, 3], "mortality": "-x*exp(-x)", "initial": "1"}), growth_rate=1 / math.e, mean=1)


def test_a_population_without_bounds_has_no_stable_state():
    found = solved(AGES | {"mortality": 1, "births": [{"rate": "2 + 1/(1 + N)", "at": 0}]})
    assert "No stable state" in found.column("message")[0] and math.isnan(found.column("mass")[0])
    with pytest.raises(parspm.InputError, match="no state of its own"):
        found.measure()


@pytest.mark.parametrize(
    ("own", "shared", "kind"),
    [(1, -0.5, "css"), (-1, -2, "branching"), (-1, 0.5, "repeller"), (1, 2, "garden-of-eden")],
)
def test_the_types_of_strategy(own, shared, kind):
    """A mutant m among residents r has 3 exp(-N - own m²/2 + shared m r) offspring."""
    model = AGES | {"mortality": 1, "integrals": {"N": "1", "traits": "p"}}
    model |= {"births": [{"rate": "3*exp(-N - own*p^2/2 + shared*p*traits/max(N, 1e-300))", "at": 0}]}
    found = solved(model, {"p": 0, "own": own, "shared": shared}, trait=over(-0.5, 0.4), stability=False)
    assert found.strategies()["type"].tolist() == [kind]
    assert abs(found.strategies()["p"].item()) <= found.strategies()["p_error"].item() < 1e-9
    mutant, resident, fitness = found.rows_of("invasibility")[["mutant", "resident", "fitness"]].to_numpy().T
    exponent = (mutant - resident) * (shared * resident - own * (mutant + resident) / 2)
    assert fitness == pytest.approx(np.expm1(exponent), abs=1e-10)
    assert [text.get_text() for text in parspm.plot(found, output="pairs.png").texts] == [kind]


def test_a_branch_that_touches_no_other():
    """The states are N = 2 ± √(1 - p²), a circle."""
    model = AGES | {"mortality": 1, "births": [{"rate": "exp(1 - p^2 - (N - 2)^2)", "at": 0}]}
    found = solved(model, {"p": 0}, follow=over(-2, 2), stability=False)
    assert found.bifurcations()["type"].tolist() == ["fold", "fold"] and found.column("branches")[0] == 2
    assert found.bifurcations()["p"].tolist() == pytest.approx([-1, 1], rel=1e-10)


def test_a_heavy_tail_leaves_out_the_moment_that_does_not_exist():
    model = {"domain": [1, math.inf], "growth": "x", "mortality": "0.5 + N", "integrals": {"N": "1"}}
    found = solved(model | {"initial": {"density": "1", "support": [1, 2]}, "births": [{"rate": 1.8, "at": 1}]})
    agrees(found, mass=1.3)
    assert math.isnan(found.column("variance")[0])
    assert found.column("mean")[0] == pytest.approx(1.8 / 0.8, abs=found.column("mean_error")[0])
    assert found.column("mean_error")[0] <= 1e-3 * 1.8 / 0.8


STOPPING = {"domain": [0, 1], "growth": "x < 1", "mortality": "0.5 + N", "initial": "1", "integrals": {"N": "1"}}


@pytest.mark.parametrize(
    ("growth", "at", "mean"), [("x < 1", 0, -math.expm1(-2) / 2), ("-(x > 0)", 1, 1 + math.expm1(-2) / 2)]
)
def test_nobody_leaves_where_growth_stops_at_an_end(growth, at, mean):
    found = solved(STOPPING | {"growth": growth, "births": [{"rate": 2, "at": at}]})
    agrees(found, mass=1.5, mean=mean)
    assert found.column("leading")[0] == pytest.approx(-1.5, rel=1e-8)


def test_an_end_that_holds_adults_may_move():
    """Newborns reach p with the chance exp(-p), and then have 9 exp(-N) offspring."""
    model = STOPPING | {"domain": [0, "p"], "growth": "x < p", "mortality": 1}
    found = solved(
        model | {"births": [{"rate": "9*exp(-N)*(x >= p)", "at": 0}]}, {"p": 1}, follow=over(1, 3), stability=False
    )
    states = found.equilibria().query("mass > 0")
    assert found.bifurcations()["p"].tolist() == pytest.approx([math.log(9)], rel=1e-10)
    assert (abs(states["mass"] - math.log(9) + states["p"]) <= states["mass_error"]).all()
    assert states["mass_error"].max() <= 1e-8 * states["mass"].max()


@pytest.mark.parametrize("high", [1, 2])
def test_a_density_holds_an_atom_where_growth_stops(high):
    found = solved(STOPPING | {"domain": [0, high], "births": [{"rate": 2, "kernel": "1", "support": [0, 1]}]})
    agrees(found, mass=1.5, mean=0.75 + math.exp(-2) / 4)
    measure = found.equilibrium(1)
    assert measure.positions[-1] == pytest.approx(1) and measure.masses[-1] == pytest.approx(-0.75 * math.expm1(-2))


def test_an_atom_has_offspring_of_half_its_size():
    """The mean's balance is: the share that still grows equals the mean."""
    model = STOPPING | {"integrals": {"N": "1", "growing": "x < 1"}, "births": [{"rate": 2, "at": "x/2"}]}
    found = solved(model)
    agrees(found, mass=1.5, growing=1.5 * found.column("mean")[0])


def test_a_density_fails_if_growth_turns_back_at_an_end():
    found = solved(STOPPING | {"growth": "where(x < 1, 1, -1)", "births": [{"rate": 2, "kernel": "1"}]})
    assert found.counts()["failed"] == 1 and "growth jumps at the end x = 1" in found.column("message")[0]


def test_a_search_that_leaves_only_invaded_states_says_why():
    model = STOPPING | {"mortality": "0.5 + shade", "larger": {"shade": "1"}, "births": [{"rate": "p", "at": 0}]}
    for keys in ({}, {"follow": over(1, 2)}):
        message = solved(model, {"p": 2}, stability=False, **keys).column("message")[0]
        assert re.search("every state found can be invaded.*growth stops", message)


@pytest.mark.parametrize("stability", [True, False])
def test_a_warning_says_where_symmetry_breaks(stability):
    """U (1 + p V²) = V (1 + p U²) = 1 has the states with U = V, and from p = 4 on also those with p U V = 1."""

    def species(own, other):
        return AGES | {"mortality": f"1 + p*{other}^2", "integrals": {own: "1"}, "immigration": [{"rate": 1, "at": 0}]}

    model = {"species": {"one": species("U", "V"), "two": species("V", "U")}}
    found = solved(model, {"p": 1}, follow=over(3, 5), stability=stability)
    low, high = re.fullmatch(
        r"Another branch crosses between p = (\S+) and (\S+), .*", found.column("message")[0]
    ).groups()
    assert 3.9 < float(low) < 4 < float(high) < 4.1 and found.bifurcations().empty


def test_the_arms_of_a_pitchfork_make_no_fold():
    """The states are R = 2, and R = 2 ± √p."""
    model = AGES | {"mortality": 1, "immigration": [{"rate": 1, "at": 0}]}
    model |= {"environment": {"R": {"rate": "(R - 2)*(p*N - (R - 2)^2)", "initial": 3}}}
    found = solved(model, {"p": 1}, follow=over(-0.7, 1), stability=False, tolerance=1e-4)
    assert found.bifurcations().empty and "crosses near" in found.column("message")[0]
    assert found.equilibria()["R"].agg(["min", "max"]).tolist() == pytest.approx([1, 3])


def test_a_complex_pair_is_located_when_it_lies_far_from_the_lines_that_count_it():
    """The birth kernel is a gamma density, so the characteristic equation is (λ + 2)⁶ = 64 (1 − ln R)."""
    model = {"domain": [0, math.inf], "growth": 1, "mortality": 1, "initial": {"density": "1", "support": [0, 2]}}
    model |= {"define": {"fertility": "64*x^5/120*exp(-x)"}, "integrals": {"crowding": "fertility"}}
    model["births"] = [{"rate": "R*fertility*exp(-crowding)", "at": 0}]
    values = np.geomspace(5, 10, 12)
    job = {"parameters": {"R": 5}, "model": model, "sweep": {"R": values.tolist()}, "equilibria": {}}
    results = parspm.run(job, workers=1)
    roots = -2 + 2 * (np.log(values) - 1) ** (1 / 6) * np.exp(1j * np.pi / 6)
    np.testing.assert_allclose(results.column("leading") + 1j * results.column("frequency"), roots, atol=1e-6)


def test_a_test_in_a_rate_may_compare_what_is_infinite_at_birth():
    model = {"domain": [0, 10], "growth": 1, "mortality": "0.1*(log(x) > 1)", "initial": 0}
    results = parspm.run({"model": model | {"immigration": [{"rate": 1, "at": 0}]}, "equilibria": {}}, workers=1)
    assert results.column("mass")[0] == pytest.approx(math.e - 10 * math.expm1(0.1 * (math.e - 10)), rel=1e-9)
