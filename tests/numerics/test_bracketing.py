import math

import pytest

from parspm.numerics.bracketing import root_between
from parspm.numerics.failure import Unsolved


@pytest.mark.parametrize(
    ("function", "root"),
    [
        (lambda x: x * x - 0.5, math.sqrt(0.5)),
        (lambda x: x, 0),
        (lambda x: 1 - x, 1),
        (lambda x: math.log(3 * x) if x else -math.inf, 1 / 3),
        (lambda x: math.copysign(1, x - 0.3), 0.3),
    ],
)
def test_a_root_is_found_at_an_end_a_jump_or_beside_a_pole(function, root):
    assert root_between(function, 0, 1, 1e-12) == pytest.approx(root, abs=2e-12)


@pytest.mark.parametrize("function", [lambda x: x + 1, lambda x: math.nan, lambda x: {0: -1, 1: 1}.get(x, math.nan)])
def test_without_a_root_the_state_is_unsolved(function):
    with pytest.raises(Unsolved, match="the sign does not change"):
        root_between(function, 0, 1, 1e-12)


def test_the_functions_own_error_is_not_taken_for_a_missing_root():
    with pytest.raises(ValueError, match="could not convert"):
        root_between(lambda x: {0: -1, 1: 1}.get(x) or float("text"), 0, 1, 1e-12)
