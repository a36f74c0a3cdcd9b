"""The paper's four examples, from the job files that ship."""

import numpy as np
import pandas as pd
import pytest
from reference import EXAMPLE_1_TABLES, baseline

import parspm

TABLES = pd.read_csv(EXAMPLE_1_TABLES)


@pytest.mark.parametrize(("name", "column"), [("ladder", "none"), ("fixed-location",) * 2, ("equal-mass",) * 2])
def test_example_1_tables(name, column):
    table = parspm.run(f"example1-{name}", overrides={"ladder.levels": 7}).table()
    expected = TABLES[column][:7]
    np.testing.assert_allclose(table["error"], expected, rtol=1e-4)
    np.testing.assert_allclose(table["order"][1:], -np.diff(np.log2(expected)), atol=1e-3)
    np.testing.assert_array_equal(table["dt"], TABLES["dt"][:7])


def test_example_1_particles_match_the_baseline():
    measure = parspm.run("example1-ladder", overrides={"ladder.levels": 3}).measure(2)
    x, m = baseline.example1(40)
    np.testing.assert_allclose([measure.positions, measure.masses], [np.sort(x), m[np.argsort(x)]], atol=1e-13)


def test_example_2_scan():
    results = parspm.run("example2-scan")
    table = results.table().set_index("A")
    expected = {0.5: 0.4999999406, 1.5: 1.6017938412, 2.5: 2.9575858245, 3: 3.7105166131}
    np.testing.assert_allclose(table["mass"][list(expected)], list(expected.values()), atol=1e-9)
    assert table["peaks"].tolist() == [1] * 21 + [2] * 20 + [3] * 20
    assert set(table["state"][list(expected)]) == {"stationary"}
    assert results.peaks(30).positions == pytest.approx([-0.257664, 0.257664], abs=1e-3)
    assert results.peaks(50).positions == pytest.approx([-0.507081, 0, 0.507081], abs=1e-3)
    x, m = baseline.example2(2.5)
    between = (x > 0) & (x < 0.5)
    valley = np.flatnonzero(between)[m[between].argmin()]
    outer = m[valley + 1 :].sum()  # the particle in the valley itself may go either way
    assert outer - 1e-9 <= results.peaks(50).masses[2] <= outer + m[valley] + 1e-9


def test_example_3():
    snapshots = parspm.run("example3", overrides={"solver.t_end": 50}).snapshots()
    assert list(snapshots) == [0, 1, 5, 10, 50]
    found = [value for time in (10, 50) for value in (snapshots[time].mass, snapshots[time].mean)]
    np.testing.assert_allclose(found, [0.0502420038, 0.6254716119, 0.5871697496, 0.6193093137], atol=1e-9)


def test_example_4():
    masses = parspm.run("example4-sweep").column("mass")
    np.testing.assert_allclose(masses, [0.2691874097, 0.2762169314, 0.2809729256, 0.2839057722], atol=1e-9)
