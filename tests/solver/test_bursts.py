"""The policy, on a made-up clock."""

import pytest

from parspm.solver.running.bursts import BurstPlanner

STEP = 1e-4


def seconds_taken(pace, steps, slowdown):
    """`slowdown` is the time of a step with helpers over that without."""
    total = 0.0
    while steps:
        burst, helped = min(pace.steps, steps), pace.wants_help
        seconds = burst * STEP * (slowdown if helped else 1)
        pace.record(burst, 10**4, seconds, helped)
        steps, total = steps - burst, total + seconds
    return total


@pytest.mark.parametrize(("slowdown", "most"), [(0.55, 0.58), (1.2, 1.01), (5, 1.04), (30, 1.2)])
def test_helpers_are_kept_only_if_they_pay(slowdown, most):
    assert seconds_taken(BurstPlanner(10**4), 10**6, slowdown) < most * 10**6 * STEP


def test_helpers_come_back_once_the_machine_is_free():
    pace = BurstPlanner(10**4)
    seconds_taken(pace, 10**6, 5)
    assert seconds_taken(pace, 10**6, 0.55) < 0.58 * 10**6 * STEP
