"""Counts from the particle sets that the solver leaves."""

import numpy as np
import pytest

from parspm import Measure

LIMITS = np.append(np.linspace(0, 1, 201), np.add.outer([0.3, 0.55, 0.8], np.linspace(-0.01, 0.01, 81)))


def wave(x):
    """The cumulative mass of the density 1 + sin(5x)/2."""
    return x + 0.1 * (1 - np.cos(5 * x))


def stepped(x):
    return wave(x) + 2 * np.maximum(wave(x) - wave(0.55), 0)


def uneven(n):
    return np.unique([*np.linspace(0, 0.3, n + 1), *np.linspace(0.3, 0.55, 3 * n + 1), *np.linspace(0.55, 1, n // 2)])


def cohorts(edges, cumulative=wave):
    return (edges[1:] + edges[:-1]) / 2, np.diff(cumulative(edges)), cumulative


def gauss_pairs(edges, cumulative=wave):
    x = (edges[:-1, None] + np.outer(np.diff(edges), 0.5 + np.array([-1, 1]) / 12**0.5)).ravel()
    return x, np.diff(edges).repeat(2) / 2 * (cumulative(x + 1e-7) - cumulative(x - 1e-7)) / 2e-7, cumulative


def slowing(n):
    labels, masses, _ = cohorts(np.linspace(0, 1, 4 * n + 1))
    knots = [0, 0.4137, 1], [0, 0.8, 1]
    return np.interp(labels, *knots), masses, lambda x: wave(np.interp(x, *knots[::-1]))


def interleaved(n):
    first, second = cohorts(np.linspace(0, 1, 3 * n)), cohorts(np.linspace(0, 1, int(1.37 * n)))
    return np.append(first[0], second[0]), np.append(0.3 * first[1], 0.7 * second[1]), wave


SETS = {
    "steps that change": (lambda n: cohorts(uneven(n)), 1.9),
    "graded cells": (lambda n: cohorts(np.linspace(0, 1, 4 * n) ** 3), 1.9),
    "a front": (lambda n: cohorts(uneven(n), stepped), 1.9),
    "Gauss pairs": (lambda n: gauss_pairs(uneven(n // 2)), 1.9),
    "Gauss pairs cut at a jump": (lambda n: gauss_pairs(uneven(n // 2), stepped), 1.9),
    "growth that jumps": (slowing, 1.9),
    "interleaved generations": (interleaved, 1.4),
}


@pytest.mark.parametrize("name", SETS)
def test_the_order_of_the_worst_count(name):
    particles, order = SETS[name]
    errors = []
    for n in (40, 640):
        x, m, cumulative = particles(n)
        readout = Measure(x, m, (0, 1)).density()
        errors.append(max(abs(readout.integrate(np.ones_like, 0, end) - cumulative(end)) for end in LIMITS))
    assert np.log(errors[0] / errors[1]) / np.log(16) > order


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize(("unit", "shift"), [(1e-9, 0), (1e9, 0), (1, -1000)])
def test_counts_do_not_depend_on_units_or_a_shift(name, unit, shift):
    x, m, _ = SETS[name][0](40)
    moved = Measure(unit * x + shift, m / unit, (shift, unit + shift))
    for end in (0.1, 0.301, 0.551, 0.8):
        assert unit * moved.count(high=unit * end + shift) == pytest.approx(Measure(x, m, (0, 1)).count(0, end), 1e-6)


@pytest.mark.parametrize("seed", range(40))
def test_classes_of_any_particles_are_positive_and_sum_to_the_mass(seed):
    random = np.random.default_rng(seed)
    count = random.choice([1, 3, 4, 5, 9, 30, 300])
    x = random.random(count) ** random.choice([1, 20])
    m = random.random(count) ** random.choice([1, 200]) * (random.random(count) < 0.9)
    measure = Measure(x.round(random.choice([1, 30])), m, (0, 1), atoms=random.random(count) < 0.1)
    classes = [measure.count(k / 10, (k + 1) / 10) for k in range(10)]
    assert min(classes) >= 0
    assert sum(classes) == pytest.approx(measure.mass, rel=1e-13)
    assert (np.diff(measure.density().edges) > 0).all()


@pytest.mark.parametrize(("unit", "shift"), [(1, 0), (1e-9, 0), (1e9, 0), (1, -10), (1, 1e4)])
def test_an_atom_that_rounding_left_below_an_edge_is_on_it(unit, shift):
    position = np.cumsum([shift + 5 * unit, *np.full(100_000, 5e-5 * unit)])[-1]
    edge = shift + 10 * unit
    for x in (position, 2 * edge - position):
        measure = Measure([x, edge - 1e-4 * unit], [1, 2], (shift, shift + 20 * unit), atomic=True)
        assert (measure.count(high=edge), measure.count(low=edge)) == (2, 1)
