"""Particles are read as cells at every jump and edge, however many there are."""

import pytest

import parspm

LINE = {"domain": [0, 2], "growth": 1}


def test_an_integral_with_many_jumps_in_two_states_is_second_order():
    cuts = [0.313, 0.437, 0.571, 0.693, 0.829, 0.951]
    integrals = {
        "steps": " + ".join(f"(age > {cut})" for cut in cuts),
        "corner": " + ".join(f"0*(age > {cut})" for cut in cuts[:3]) + " + (age > 0.693)*(size > 0.829)",
    }
    initial = {"density": "1", "support": {"age": [0, 1], "size": [0, 1]}}
    model = parspm.Model(states={"age": LINE, "size": LINE}, initial=initial, integrals=integrals)
    solution = parspm.solve(model, dt=0.05, t_end=0.1, particles=20**2)
    # The density is 1 on [0.1, 1.1]². Cells give its share beyond a cut exactly, and at a corner to within one cell.
    assert solution["steps"] == pytest.approx(sum(1.1 - cut for cut in cuts), rel=1e-10)
    assert solution["corner"] == pytest.approx((1.1 - 0.693) * (1.1 - 0.829), abs=0.25 / 20**2)


@pytest.mark.parametrize("t_end", [0.1004, 0.1024, 0.1028, 0.1046])
def test_a_long_row_of_cells_passes_a_threshold_gradually(t_end):
    """Up to half of a row of 200 particles has to be moved back across the threshold."""
    states, initial = {"age": LINE, "size": {"domain": [0, 1]}}, {"density": "1", "support": {"age": [0, 1]}}
    young = {"initial": initial, "transfers": [{"when": "age >= 1", "into": "old"}]}
    model = parspm.Model(states=states, species={"young": young, "old": {"initial": 0}})
    solution = parspm.solve(model, dt=t_end / 4, t_end=t_end, particles=200**2)
    assert solution["mass_old"] == pytest.approx(t_end, rel=1e-9)
