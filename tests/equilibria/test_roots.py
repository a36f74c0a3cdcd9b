import math

import numpy as np
import pytest

from parspm.discretisations.galerkin.births import _preimages
from parspm.discretisations.galerkin.mesh import Mesh
from parspm.equilibria.bracketing import root_between
from parspm.equilibria.system import Unsolved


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


@pytest.mark.parametrize(
    ("image", "expected"),
    [
        (lambda x: 4 * x * (1 - x), [0, 0.5 - math.sqrt(0.125), 0.5 + math.sqrt(0.125), 1]),
        (lambda x: np.maximum(0, x - 0.313), [0.313, 0.813]),
        (lambda x: np.where(x < 0.37, 0.1, 0.8), [0.37]),
        (lambda x: x + 2, []),
    ],
    ids=["smooth", "level at a target", "jump", "none"],
)
def test_the_parents_whose_offspring_pass_an_edge(image, expected):
    found = _preimages(image, Mesh(np.linspace(0, 1, 8)), np.array([0, 0.5]))
    assert sorted(found) == pytest.approx(expected, abs=1e-14)
