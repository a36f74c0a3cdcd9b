"""Counts, atoms and peaks of solved models, against known answers."""

from pathlib import Path

import numpy as np
import pytest

import parspm

JOBS = Path(__file__).with_name("jobs")


def solved(name, overrides=None):
    return parspm.run(JOBS / f"{name}.toml", workers=1, overrides=overrides)


def test_cohorts_stay_atoms_when_recruits_arrive():
    results = solved("readout-cohorts")
    row = results.table().iloc[0]
    assert (row["gap"], row["big"], row["converged"]) == (0, pytest.approx(100), 1)
    assert results.measure(0).density().atom_positions == pytest.approx([11, 21, 41])


def test_a_class_includes_its_lower_edge_only():
    table = solved("readout-class-edges", {"sweep": {"solver.dt": [1, 0.1, 0.007, 5e-5]}}).table()
    assert table[["young", "middle", "old"]].to_numpy().tolist() == [[4, 5, 1]] * 4


def test_classes_sum_to_the_mass_over_species_with_different_domains():
    species = {
        "short": {"domain": [0, 10], "initial": {"positions": [3, 10], "masses": [1, 2]}},
        "long": {"domain": [0, 20], "initial": {"positions": [10, 20], "masses": [4, 8]}},
    }
    counts = {"low": {"between": [0, 10]}, "high": {"between": [10, 20]}}
    solution = parspm.solve(parspm.Model(species=species), t_end=1, dt=1, output={"counts": counts})
    assert (solution["low"], solution["high"]) == (1, 14)


def test_immigrants_at_one_state_of_a_standing_density_are_an_atom():
    model = parspm.Model(domain=[0, 1], initial="1", immigration=[{"rate": 0.5, "at": 0.3}])
    measure = parspm.solve(model, t_end=1, dt=0.1, particles=100).measure()
    assert measure.density().atom_positions == pytest.approx([0.3])
    assert (measure.count(0, 0.3), measure.count(0.3, 1)) == pytest.approx((0.3, 1.2))


def test_counts_are_second_order_where_growth_jumps():
    model = parspm.Model(
        domain=[0, 3], growth="where(x < 0.5, 1, 0.3)", initial="0", immigration=[{"rate": 1, "at": 0}]
    )
    for steps in (97, 397, 1597):
        measure = parspm.solve(model, t_end=2, dt=2 / steps, particles=10).measure()
        for limit in 0.5 + np.linspace(-2, 2, 9) / steps:
            exact = min(limit, 0.5) + max(limit - 0.5, 0) / 0.3
            assert measure.count(0, limit) == pytest.approx(exact, abs=8 / steps**2)


@pytest.mark.parametrize("continuous", [False, True])
def test_a_condensate_is_told_from_the_density_under_it(continuous):
    births = [{"rate": "2", "at": "x"}, {"rate": "u", "kernel": "y"}]
    results = solved("readout-peaks", {"model.births": births, "solver.particles": 400} if continuous else None)
    condensate, rising = results.peaks(0), results.peaks(1)
    assert (condensate.positions.tolist(), rising.positions.tolist()) == ([0], [1])
    # The first of 50 points lies at 0.01, where the condensate is smaller by about twice that.
    assert condensate.masses == pytest.approx([0.68], abs=0.01 if continuous else 0.04)
    assert rising.mass == pytest.approx(results.measure(1).mass)


def test_offspring_of_standing_atoms_are_atoms():
    model = parspm.Model(domain=[0, 1], initial={"positions": [0.8], "masses": [1]}, births=[{"rate": 1, "at": "x/2"}])
    measure = parspm.solve(model, t_end=1, dt=0.01, particles=100).measure()
    counts = [measure.count(*limits) for limits in ((0.45, 0.75), (0.39, 0.41), (0.19, 0.21))]
    assert counts == pytest.approx([0, 1, 1 / 2], abs=1e-4)
