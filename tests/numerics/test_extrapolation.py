import numpy as np
import pytest
from scipy.integrate import simpson, trapezoid

from parspm.numerics.extrapolation import (
    aitken_limit,
    estimate_limit,
    estimate_limits,
    limits_at_observed_order,
    settled_from,
)

STEPS = 0.5 ** np.arange(6)


def test_a_confirmed_order_is_extrapolated():
    value, error = estimate_limit(1 + STEPS**2 + 0.1 * STEPS**3, order=2, confirmations=2)
    assert abs(value - 1) <= error < STEPS[-1] ** 2


def test_a_lower_order_keeps_the_finest_value_and_covers_its_error():
    value, error = estimate_limit(1 + STEPS**0.5, order=2, confirmations=2)
    assert value == 1 + STEPS[-1] ** 0.5
    assert value - 1 <= error < 4 * (value - 1)


def test_limits_that_show_a_higher_order_by_chance_are_within_their_error():
    """The first three limits move in the ratio 16, although a third-order error is left."""
    limits = 1 + np.array([125e-7, 13e-7, 6e-7])
    values = [1.001]
    for limit in limits:
        values.append((3 * limit + values[-1]) / 4)
    value, error = estimate_limit(np.array(values), order=2, confirmations=2)
    assert abs(value - 1) <= error < 2 * abs(value - 1)


def test_the_trapezoidal_rule_is_improved_within_its_error_bar():
    sums = [trapezoid(np.exp(np.linspace(0, 1, n + 1)), dx=1 / n) for n in (2, 4, 8, 16, 32)]
    (value,), (error,) = estimate_limits(np.array(sums)[:, None], np.zeros(1), order=2, is_rough=False)
    found, plain = abs(value - (np.e - 1)), sums[-1] - (np.e - 1)
    assert found < 1e-5 * plain
    # The bar is the error of the last limit but one, which is Simpson's rule on 16 intervals.
    assert error == pytest.approx(simpson(np.exp(np.linspace(0, 1, 17)), dx=1 / 16) - (np.e - 1), rel=1e-3)


@pytest.mark.parametrize(
    ("power", "noise", "is_rough", "is_enough"),
    [(2, 0, False, True), (2, 0, True, False), (1, 0, False, False), (1, 1, False, True)],
)
def test_three_levels_are_enough_only_if_every_result_above_its_noise_shows_the_order(
    power, noise, is_rough, is_enough
):
    levels = np.column_stack([1 + STEPS[:3] ** 2, 1 + STEPS[:3] ** power])
    _, errors = estimate_limits(levels, np.array([0, noise]), order=2, is_rough=is_rough)
    assert np.isfinite(errors).tolist() == [is_enough] * 2


def test_an_observed_order_must_be_whole():
    assert limits_at_observed_order(1 + STEPS)[2:] == pytest.approx(1)
    assert np.isnan(limits_at_observed_order(1 + STEPS**1.5)).all()


def test_aitken_is_exact_for_a_geometric_sequence():
    first, second, last = 3 + 0.7 ** np.arange(3)
    assert aitken_limit(last, second - last, first - 2 * second + last) == pytest.approx(3)


@pytest.mark.parametrize(("distances", "first"), [([0, 1], 0), ([2, 0, 2, 1, 0], 3), ([0, 2], 2), ([], 0)])
def test_a_sequence_has_settled_after_its_last_departure(distances, first):
    assert settled_from(np.array(distances), 1) == first
