"""Counts, atoms and peaks of solved models, against known answers."""

from pathlib import Path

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
