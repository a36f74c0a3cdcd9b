"""Writing the same problem another way changes no verdict, and no result by more than its bars."""

import functools
import math
from dataclasses import replace

import pytest
from generated_models import SECONDS, time_limit
from reference.families.cases import draw_case
from reference.families.scoring import scored
from reference.families.truth import SETTLED
from reference.families.units import Units


@functools.cache
def settled_case(family):
    """The shortest settled run among some of the family's cases, in units of order 1."""
    cases = (draw_case(0, family, number) for number in range(30))
    plain = (replace(case, units=Units(), tolerance=None, asks_verdict=True) for case in cases)
    alive = (case for case in plain if case.problem.attractor != "extinct" or family == "epidemic")
    return next(case for case in sorted(alive, key=lambda case: case.problem.t_end) if case.truth.settled)


def lasting(case, factor):
    return replace(case, problem=replace(case.problem, t_end=factor * case.problem.t_end))


@functools.cache
def cases_of(family):
    """A settled run, and its transient."""
    return settled_case(family), lasting(settled_case(family), 0.03)


def solved(case):
    with time_limit(2 * SECONDS):  # it may have to compile
        solution = case.solve()
    assert solution["converged"], solution.message
    assert not scored(case, solution.scalars, 0).too_wide
    return solution


@functools.cache
def originals(family):
    return [(case, solved(case)) for case in cases_of(family)]


def assert_same(case, solution, other_case, names=None, slack=0.0):
    """`case` is in units of order 1."""
    other, units = solved(other_case), other_case.units
    for name in names or case.truth.values:
        scale = units.scale(name, case.family.fluxes)
        value = (other[name] - units.offset(name)) / scale
        bars = solution[f"{name}_error"] + (other[f"{name}_error"] + math.ulp(other[name])) / scale
        assert abs(value - solution[name]) <= bars + slack * abs(value), name
    assert other["state"] == solution["state"]
    if case.truth.settled:
        assert solution["state"] in case.truth.verdicts
    if solution["state"] == "periodic":
        assert other["period"] / units.time_unit == pytest.approx(solution["period"], rel=0.01)


@pytest.mark.parametrize("family", ["logistic", "epidemic", "mutation", "seasons", "outflow", "standing"])
@pytest.mark.parametrize(
    "units",
    [Units(1e-9, 2.0**30, 1e-9), Units(1e9, 2.0**-30, 1e9), Units(shift=1000), Units(shift=-1)],
    ids=["fast, large and rare", "slow, small and common", "shifted far", "shifted below zero"],
)
def test_units_and_shifts(family, units):
    for case, solution in originals(family):
        assert_same(case, solution, replace(case, units=units))


def split_in_two(keys):
    """Two species with the same rates, who share the initial population and the immigrants 3 to 7."""
    own = {key: keys[key] for key in ("domain", "growth", "mortality", "births", "outflow") if key in keys}
    shared = {key: value for key, value in keys.items() if key not in (*own, "initial", "immigration")}

    def part(share):
        arrivals = [one | {"rate": f"{share}*({one['rate']})"} for one in keys.get("immigration", [])]
        return own | {"initial": f"{share}*({keys['initial']})"} | ({"immigration": arrivals} if arrivals else {})

    return shared | {"species": {"one": part(0.3), "other": part(0.7)}}


@pytest.mark.parametrize("family", ["logistic", "outflow", "standing"])
def test_splitting_a_species(family):
    for case, solution in originals(family):
        assert_same(case, solution, replace(case, family=replace(case.family, keys=split_in_two(case.family.keys))))


@pytest.mark.parametrize("family", ["logistic", "mutation", "outflow", "standing"])
def test_a_far_larger_t_end(family):
    case, solution = originals(family)[0]
    names = [name for name in case.truth.values if name != "growth_rate"]
    assert_same(case, solution, lasting(case, 300), names, slack=2 * SETTLED)


def test_a_far_larger_t_end_after_an_epidemic():
    case, solution = originals("epidemic")[0]
    assert_same(case, solution, lasting(case, 300), ["healthy"], slack=2 * SETTLED)
