"""Pulses act once each, at their very times."""

import math

import numpy as np
import pytest

import parspm


def harvest(x, kept):
    return kept if x > 1 else 1.0


STOCK = parspm.Model(
    parameters={"first": 0.3, "every": 0.7, "kept": 0.5, "brood": 0, "shrink": 0},
    domain=[0, 4],
    growth=0.25,
    initial={"positions": [1.5], "masses": [8]},
    integrals={"N": "1"},
    environment={"drug": {"rate": "-drug", "initial": 0}, "catch": {"rate": 0, "initial": 0}},
    pulses=[
        {
            "times": {"start": "first", "every": "every", "stop": 5},
            "survival": harvest,
            "at": "x - shrink",
            "environment": {"catch": "catch + (1 - kept)*N"},
        },
        {"times": [0, 1, 9], "births": [{"count": "brood", "at": 0}], "environment": {"drug": "drug + 1"}},
    ],
)


@pytest.mark.parametrize("steps", [{}, {"dt": 0.1}, {"dt": 0.37}, {"dt": 10}], ids=str)
def test_each_acts_once_and_sees_the_state_before(steps):
    solution = parspm.solve(STOCK, t_end=2.4, times=[0.29, 0.3, 1.7], **steps)
    assert (solution["mass"], solution["catch"]) == pytest.approx((0.5, 7.5), rel=1e-13)
    assert [state.mass for state in solution.snapshots().values()] == [8, 4, 1]
    assert solution.series["drug"][0] == 1
    assert solution["drug"] == pytest.approx(math.exp(-2.4) + math.exp(-1.4), rel=1e-4 if not steps else 0.03)


def test_pulses_at_one_time_act_in_their_order_and_stop():
    solution = parspm.solve(STOCK, parameters={"first": 1, "every": 4, "brood": 1, "shrink": 0.1}, t_end=8.9, dt=0.1)
    # At 0 the 8 have 8 young. At 1, half of the old are caught, all 12 shrink, and then they have 12 young.
    measure = solution.measure()
    assert measure.atomic
    assert measure.masses.tolist() == pytest.approx([12, 4, 2])
    assert measure.positions == pytest.approx(np.array([1.875, 2.025, 3.525]))


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"kept": 1.5}, r"pulses\[1\]\.survival is 1\.5 at t = 0\.3, x = 1\.575, above 1"),
        ({"kept": -1}, r"survival is -1 .* negative"),
        ({"brood": -1}, r"births\[1\]\.count is -1 "),
        ({"shrink": 2}, r"pulses\[1\]\.at is -0\.425 .* outside the domain"),
        ({"every": 0}, "every must be positive"),
        ({"every": 1e-9}, "the limit is 10,000,000"),
    ],
)
def test_faults_are_named(parameters, message):
    with pytest.raises((parspm.TaskError, parspm.InputError), match=message):
        parspm.solve(STOCK, parameters=parameters, t_end=2, dt=0.1)


def test_yearly_cohorts_are_not_read_as_a_density():
    """Once the first density has left, each year's young are an atom, and leave whole at age 12."""
    spawning = {"times": {"start": 1, "every": 1}, "births": [{"count": "1/N", "at": 0}]}
    model = parspm.Model(domain=[0, 12], growth=1, initial="1", integrals={"N": "1"}, pulses=[spawning])
    solution = parspm.solve(model, t_end=20.6, output={"counts": {"young": {"between": [0, 2.7]}}})
    assert solution["converged"]
    assert [solution[name] for name in ("mass", "mean", "young")] == pytest.approx([12, 6.1, 3], rel=1e-10)
