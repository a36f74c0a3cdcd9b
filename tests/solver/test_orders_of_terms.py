"""The order of transfers, pulses, diffusion and several states at fixed steps, against the generator's truths."""

import numpy as np
import pytest
from reference.families import FAMILIES
from reference.families.family import Draw

import parspm

T_END = 2.37


class Middling(Draw):
    """Every parameter is a little below the middle of its range."""

    def uniform(self, low, high):
        return low + 0.43 * (high - low)


class High(Draw):
    def uniform(self, low, high):
        return low + 0.95 * (high - low)


def errors(name, sizes, draw=Middling, **solver):
    """The relative error of each of a family's results, for each number of steps and of particles."""
    family = FAMILIES[name]
    parameters, problem = family.drawn(draw(0))
    runs = [
        parspm.solve(family.model, parameters=parameters, t_end=T_END, dt=T_END / steps, particles=particles, **solver)
        for steps, particles in sizes
    ]
    truth = {key: value for key, value in problem.history(True)(T_END).items() if key not in family.counts}
    return {key: np.array([abs(run[key] / value - 1) for run in runs]) for key, value in truth.items()}


def halved(first, levels):
    return [(first * 2**k, first * 2**k) for k in range(levels)]


def orders(errors):
    """Of the worst result, from each level to the next."""
    return -np.diff(np.log2(np.max(list(errors.values()), axis=0)))


@pytest.mark.parametrize(
    ("name", "first"),
    [
        pytest.param("infection", 320, id="transfers that keep the state and the growth"),
        pytest.param("telegraph", 40, id="transfers both ways between unlike growth"),
        pytest.param("metamorphosis", 40, id="a transfer to a fixed state"),
        pytest.param("halving", 40, id="fission as a transfer"),
        pytest.param("spawning", 80, id="pulses of deaths, births and moves"),
        pytest.param("dosing", 160, id="regulated pulses and the environment"),
        pytest.param("spreading", 40, id="diffusion on a grid"),
        pytest.param("wright_fisher", 40, id="diffusion with drift and births"),
        pytest.param("organs", 40, id="cohorts with six states"),
    ],
)
def test_second_order(name, first):
    assert orders(errors(name, halved(first, 3))).min() >= 1.85


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        pytest.param("stand", {}, id="a hierarchy and an interaction"),
        pytest.param("budding", {"reconstruct": {"particles": 128}}, id="fission by a kernel"),
    ],
)
def test_second_order_of_a_density_in_two_states(name, solver):
    assert orders(errors(name, [(32 * 2**k, 256 * 4**k) for k in range(3)], **solver)).min() >= 1.9


def test_diffusion_is_second_order_with_mass_at_ends_where_it_vanishes():
    assert orders(errors("wright_fisher", halved(40, 3), draw=High)).min() >= 1.9


def test_diffusion_has_order_one_and_a_half_where_drift_and_births_meet_an_end():
    assert orders(errors("jostling", halved(40, 4))).min() >= 1.5


@pytest.mark.parametrize("name", ["ripening", "sizer", "outflow"])
def test_orders_at_thresholds_and_exits(name):
    """Where the edge falls among the particles is a matter of chance, so errors are averaged over many steps.

    A flux is the slope of a count, over a window that shrinks with the root of the step, so it has a lower order.
    """
    coarse, fine = (errors(name, [(factor * n, factor * n) for n in range(101, 200, 5)]) for factor in (1, 16))
    fluxes = FAMILIES[name].fluxes
    for keys, least in ((fluxes, 1.25), (coarse.keys() - fluxes, 1.8)):
        before, after = (np.max([level[key] for key in keys], axis=0).mean() for level in (coarse, fine))
        assert np.log(before / after) / np.log(16) >= least, keys
