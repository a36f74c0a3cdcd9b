import numpy as np
import pytest

from parspm.measures.sorting import sort_particles


@pytest.mark.parametrize("levels", [1, 3, 40, 10**9], ids=["equal", "few values", "some ties", "distinct"])
def test_any_runs_come_out_sorted_each_particle_with_its_mass(levels):
    rng = np.random.default_rng(levels)
    for _ in range(400):
        lengths = rng.choice([1, 7, 8, 9, 15, 16, 17, 100, 301], rng.integers(1, 7))
        runs = [np.sort(rng.integers(levels, size=n) + levels * rng.integers(-1, 2) // 2) for n in lengths]
        x = np.concatenate([run[:: rng.choice([-1, 1])] for run in runs]).astype(float)
        x[(x == 0) & (rng.random(len(x)) < 0.5)] = -0.0
        rows = np.full((5, len(x) + 8), np.nan)
        rows[:2, :-8] = x, np.arange(len(x))
        sort_particles(rows[0], rows[1], len(x), rows[2:], rows.shape[1])
        order = rows[1, :-8].astype(int)
        assert sorted(order) == list(range(len(x)))
        assert rows[0, :-8].tolist() == x[order].tolist() == sorted(x)
        assert np.isnan(rows[:, -8:]).all(), "nothing is written past the end"
