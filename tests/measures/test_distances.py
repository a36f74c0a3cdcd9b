import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference.baseline import equal_mass as reference
from scipy.optimize import linprog
from scipy.stats import wasserstein_distance

from parspm import Density, InputError, Measure, flat, paper, rho, w1
from parspm.measures import equal_mass, fixed_location, moments

positions = st.floats(0, 8, allow_subnormal=False) | st.sampled_from([0.0, 1.0, 2.5, 8.0])
measures = st.lists(st.tuples(positions, st.floats(0.01, 3)), min_size=1, max_size=40).map(
    lambda pairs: Measure(*zip(*pairs, strict=True), domain=(0, 8))
)
UNIFORM = Density(np.ones_like, (0, 1))


@given(measures, measures)
def test_flat_metric_agrees_with_a_linear_programme(a, b):
    x, weights = np.append(a.positions, b.positions), np.append(a.masses, -b.masses)
    order = np.argsort(x)
    steps, gaps = np.diff(np.eye(len(x)), axis=0), np.diff(x[order])
    best = linprog(
        -weights[order],
        np.vstack([steps, -steps]),
        np.tile(gaps, 2),
        bounds=(-1, 1),
        options={"primal_feasibility_tolerance": 1e-10},
    )
    assert flat(a, b) == pytest.approx(-best.fun, abs=1e-7)


@given(measures, measures)
def test_w1_agrees_with_scipy(a, b):
    assert w1(a, b) == pytest.approx(wasserstein_distance(a.positions, b.positions, a.masses, b.masses), abs=1e-12)


@given(measures, measures)
def test_lemma_2_1_bounds_the_flat_metric_by_rho(a, b):
    length = np.ptp(np.append(a.positions, b.positions))
    assert rho(a, b) / (3 * max(1, length / 2)) - 1e-12 <= flat(a, b) <= rho(a, b) + 1e-12


@given(measures, st.integers(1, 30))
def test_reconstructions_keep_mass_and_their_error_bounds(measure, count):
    length = np.ptp(measure.positions)
    for smaller, bound in (
        (fixed_location(measure, count), 8 / (2 * count)),
        (equal_mass(measure, count), length / count),
    ):
        assert len(smaller) <= count
        assert smaller.mass == pytest.approx(measure.mass, rel=1e-13)
        assert w1(measure, smaller) <= bound + 1e-9
    assert equal_mass(measure, count).mean == pytest.approx(measure.mean, abs=1e-12)


@given(measures, st.integers(1, 6), st.booleans())
def test_moments_keeps_four_moments_with_positive_masses(measure, cells, bounded):
    smaller = moments(measure, cells, None if bounded else (-np.inf, np.inf))
    assert len(smaller) <= 2 * cells
    assert measure.positions.min() <= smaller.positions.min() <= smaller.positions.max() <= measure.positions.max()
    for k in range(4):
        assert smaller.masses @ smaller.positions**k == pytest.approx(
            measure.masses @ measure.positions**k, rel=1e-11, abs=1e-13
        )


@pytest.mark.parametrize("runs", [1, 2, 3, 7, 64, 3000])
def test_equal_mass_sorts_any_runs(runs):
    rng = np.random.default_rng(runs)
    pieces = [
        np.sort(piece * rng.random())[:: rng.choice([-1, 1])]
        for piece in np.array_split(rng.random(3000).round(3), runs)
    ]
    x, m = np.concatenate(pieces), rng.random(3000)
    np.testing.assert_allclose(equal_mass(Measure(x, m), 500).positions, reference(x, m, 500)[0], atol=1e-11)


def test_known_distances():
    assert flat(([0], [1]), ([0.7], [1])) == pytest.approx(0.7)
    assert flat(([0], [1]), ([5], [1])) == 2
    assert rho(([0], [2]), ([0.5], [3])) == 2
    assert paper(([0], [2]), ([0.5], [3])) == 3
    assert rho(([], []), ([0.5], [3])) == flat(([], []), ([0.5], [3])) == 3


def test_distances_to_a_density():
    particles = UNIFORM.particles(10)
    assert w1(particles, UNIFORM) == pytest.approx(1 / 40, rel=1e-10)
    assert flat(UNIFORM, particles) == pytest.approx(1 / 40, rel=1e-6)
    assert w1(Density(lambda x: 2 * x, (0, 1)), UNIFORM) == pytest.approx(1 / 6, rel=1e-8)


def test_unsound_measures_are_refused():
    for x, m in (([0, 1], [1]), ([0], [-1]), ([np.nan], [1])):
        with pytest.raises(InputError):
            Measure(x, m)
    with pytest.raises(InputError, match="mass 0"):
        w1(([], []), UNIFORM)


@pytest.mark.parametrize(
    ("function", "support", "mass"),
    [
        (lambda x: np.exp(-(((x - 20.3) / 0.001) ** 2)), (0, 100), 0.001 * np.sqrt(np.pi)),
        (lambda x: x**-2, (1e-12, 1e6), 1e12),
        (lambda x: x / (np.exp(x) - 1), (0, 50), np.pi**2 / 6),
        (lambda x: x**-0.5, (0, 1), 2),
    ],
    ids=["narrow", "spectrum", "cancelling", "singular"],
)
@pytest.mark.parametrize("count", [10, 200])
def test_awkward_densities_get_their_mass(function, support, mass, count):
    with np.errstate(divide="ignore"):
        assert Density(function, support).particles(count).mass == pytest.approx(mass, rel=1e-10)
