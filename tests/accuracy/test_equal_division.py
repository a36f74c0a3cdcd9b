"""Cells that grow at rate x and halve at rate x keep their sizes on a lattice, which cycles for ever."""

import math

import numpy as np
import pytest
from scipy.linalg import expm

import parspm

ONE_CELL = {"positions": [1], "masses": [1]}


def dividing(initial):
    transfers = [{"rate": "x", "count": 2, "at": "x/2"}]
    return parspm.Model(domain=[0, math.inf], growth="x", initial=initial, transfers=transfers)


@pytest.mark.parametrize("t_end", [15, 15.2, 15.45])
def test_each_cohort_is_a_peak(t_end):
    # On the clock exp(t) - 1, a line of descent makes its next division at the rate 1/2^(divisions so far).
    rates = 2.0 ** -np.arange(45)
    numbers = expm((np.diag(-rates) + np.diag(rates[:-1], -1)) * math.expm1(t_end))[:, 0] / rates
    sizes, shares = math.exp(t_end) * rates[::-1], numbers[::-1] / numbers.sum()
    solution = parspm.solve(dividing(ONE_CELL), t_end=t_end, stationary={"share": 0.01})
    peaks, is_peak = solution.peaks(), shares > 0.01
    assert peaks.positions == pytest.approx(sizes[is_peak], rel=0.01)
    assert peaks.masses / solution["mass"] == pytest.approx(shares[is_peak], abs=0.01)


def test_many_growing_cohorts_are_still_one_peak():
    x = np.linspace(0.02, 2, 100)
    initial = {"positions": x.tolist(), "masses": np.exp(-4 * (x - 1) ** 2).tolist()}
    model = parspm.Model(domain=[0, math.inf], growth="x", initial=initial)
    assert parspm.solve(model, t_end=1, dt=0.01, stationary={}).peaks().positions == pytest.approx([math.e], rel=0.02)


@pytest.mark.parametrize("initial", [ONE_CELL, {"density": "1", "support": [1, 2]}])
@pytest.mark.parametrize("t_end", [15, 28, 60])
def test_a_shape_that_cycles_is_not_decaying(initial, t_end):
    solution = parspm.solve(dividing(initial), t_end=t_end, stationary={})
    assert (solution["state"], solution["reason"]) == ("unsettled", "irregular")
    assert math.isnan(solution["t_needed"])
