import numpy as np
import pytest

from parspm import Density, InputError, Measure, rho
from parspm.measures import find_peaks

WAVE = Density(lambda x: 1 + 0.5 * np.sin(5 * x), (0, 1))


@pytest.mark.parametrize(
    ("function", "mass"),
    [
        (lambda x: 1.0 * (x < 0.3001), 0.3001),
        (lambda x: x**-0.5, 2),
        (lambda x: np.exp(-(((x - 0.37) / 1e-3) ** 2)), 1e-3 * np.pi**0.5),
    ],
)
def test_cells_get_their_integrals_across_jumps_and_spikes(function, mass):
    assert Density(function, (0, 1)).particles(7).mass == pytest.approx(mass, rel=1e-10)


@pytest.mark.parametrize("function", [lambda x: x - 0.5, lambda x: 1 / x, lambda x: x * np.nan])
def test_bad_densities_are_refused(function):
    with pytest.raises(InputError, match="x = "):
        Density(function, (0, 1)).particles(5)


def test_the_read_out_and_its_counts_are_second_order():
    errors = [rho(WAVE.particles(n).density(), WAVE) for n in (20, 40, 80)]
    assert np.log2(np.divide(errors[:-1], errors[1:])).min() > 1.9
    exact = 0.4 + 0.1 * (np.cos(5 * 0.213) - np.cos(5 * 0.613))
    for n in (20, 80, 320):
        assert WAVE.particles(n).count(0.213, 0.613) == pytest.approx(exact, abs=0.7 / n**2)


def test_atoms_stay_atoms():
    spread = WAVE.particles(100)
    measure = Measure(np.append(spread.positions, [0.5, 1, 1]), np.append(spread.masses, [0.3, 0.1, 0.1]), (0, 1))
    readout = measure.density()
    assert readout.atom_positions.tolist() == [0.5, 1]
    assert readout.atom_masses == pytest.approx([0.3, 0.2])
    assert readout.values.max() < 1.51
    assert measure.count(1, 1) == pytest.approx(0.2)
    assert len(Measure(spread.positions, spread.masses, atomic=True).density().atom_masses) == 100


def test_a_gap_between_two_groups_stays_empty():
    x = np.append(np.linspace(0, 0.1, 50), np.linspace(0.9, 1, 50))
    assert Measure(x, np.ones(100), (0, 1)).count(0.11, 0.89) == 0


@pytest.mark.parametrize("width", [0.001, 0.01, 0.05])
@pytest.mark.parametrize("centres", [[0.5], [0.3, 0.7], [0.2, 0.5, 0.8]])
def test_peaks_are_found_at_any_width(centres, width):
    bumps = Density(lambda x: sum(np.exp(-(((x - c) / width) ** 2)) for c in centres) / (width * np.pi**0.5), (0, 1))
    peaks = find_peaks(bumps.particles(200))
    assert peaks.positions == pytest.approx(centres, abs=1e-4)
    assert peaks.masses == pytest.approx(1, abs=1e-3)


def test_peaks_of_few_particles_and_of_none():
    assert find_peaks(Measure([0.2, 0.21, 0.8, 0.5], [1, 1, 1, 1e-6], (0, 1))).positions == pytest.approx(
        [0.205, 0.8], abs=1e-5
    )
    assert len(find_peaks(Measure([], []))) == 0


def test_interleaved_generations_are_not_peaks():
    smooth = Density(lambda x: x * (1 - x), (0, 1)).particles(3000)
    assert len(find_peaks(Measure(smooth.positions, smooth.masses * np.resize([1, 0.01, 0.02], 3000), (0, 1)))) == 1


@pytest.mark.parametrize(
    ("function", "top"),
    [
        (lambda x: x * np.exp(-20 * x), 0.05),
        (lambda x: x**3 * (1 - x), 0.75),
        (lambda x: np.exp(-3 * x), 0),
        (lambda x: x / (x + 0.1), 1),
        (np.ones_like, 0.5),
    ],
)
@pytest.mark.parametrize(("unit", "shift"), [(1, 0), (1e-9, 0), (1e3, -5e5)])
def test_a_peak_is_at_its_maximum(function, top, unit, shift):
    profile = Density(function, (0, 1)).particles(200)
    peaks = find_peaks(Measure(unit * profile.positions + shift, profile.masses, (shift, shift + unit)))
    assert (peaks.positions - shift) / unit == pytest.approx([top], abs=2e-4)
    assert peaks.mass == pytest.approx(profile.mass)


@pytest.mark.parametrize("known", [False, True])
def test_an_atom_on_a_density_has_its_own_mass(known):
    flat = Density(np.ones_like, (0, 1)).particles(200)
    atoms = np.arange(201) == 200 if known else None
    peaks = find_peaks(Measure(np.append(flat.positions, 0.371), np.append(flat.masses, 0.5), (0, 1), atoms=atoms))
    assert (*peaks.positions, *peaks.masses) == pytest.approx((0.371, 0.5), abs=1e-4)


def test_a_small_atom_on_a_flank_is_not_the_peak():
    bump = Density(lambda x: x**3 * (1 - x), (0, 1)).particles(2000)
    masses = np.append(bump.masses, 2e-3 * bump.mass)
    measure = Measure(np.append(bump.positions, 0.4), masses, (0, 1), atoms=np.arange(2001) == 2000)
    assert find_peaks(measure).positions == pytest.approx([0.75], abs=1e-3)


def test_cohorts_beyond_a_density_are_peaks_of_their_own():
    young = Density(lambda x: np.exp(-10 * x), (0, 0.2)).particles(100)
    x, m = np.append(young.positions, [0.4, 0.6, 1]), np.append(young.masses, [0.02, 0.06, 0.04])
    peaks = find_peaks(Measure(x, m, (0, 1), atoms=np.arange(103) >= 100))
    assert peaks.positions == pytest.approx([0, 0.4, 0.6, 1])


def test_a_domain_that_only_stands_for_infinity_merges_no_peaks():
    assert find_peaks(Measure([1, 2], [1, 1], (0, 1e6))).positions.tolist() == [1, 2]


@pytest.mark.parametrize("seed", range(40))
def test_any_particles_have_peaks_inside_the_domain(seed):
    random = np.random.default_rng(seed)
    count = random.choice([1, 3, 8, 9, 30, 300])
    x, m = random.random(count) ** random.choice([1, 20]), random.random(count) ** random.choice([1, 200])
    measure = Measure(x, m, (0, 1), atoms=random.random(count) < random.choice([0, 0.3, 1]))
    for blur in (True, False):
        peaks = find_peaks(measure, blur=blur)
        assert ((peaks.positions >= 0) & (peaks.positions <= 1) & (peaks.masses > 0)).all()
        assert 0 < peaks.mass <= measure.mass * (1 + 1e-12)


@pytest.mark.parametrize(
    ("tilt", "ripple", "top"), [(0, 0, 0.2), (1e-7, 0, 0.2), (-1e-7, 0, 0.2), (0, 1e-3, 0.2), (0.02, 0, 0)]
)
def test_a_top_that_is_level_but_for_noise_has_its_peak_in_the_middle(tilt, ripple, top):
    profile = Density(lambda x: np.exp(-tilt * x - 8 * np.maximum(x - 0.4, 0)), (0, 1)).particles(400)
    masses = profile.masses * (1 + ripple * np.sin(2.4 * np.arange(400)))
    assert find_peaks(Measure(profile.positions, masses, (0, 1))).positions == pytest.approx([top], abs=4e-3)


def test_a_change_in_the_cells_width_makes_no_peak():
    edges = np.concatenate([np.linspace(0, 0.5, 41)[:-1], np.linspace(0.5, 0.7, 257)[:-1], np.linspace(0.7, 1, 25)])
    cells = Density(lambda x: np.exp(-(((x - 0.6) / 0.12) ** 2)), (0, 1)).cohorts(edges)
    assert find_peaks(cells, blur=False).positions == pytest.approx([0.6], abs=1e-3)
