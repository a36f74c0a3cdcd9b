import math

import numpy as np
import pytest

from parspm.discretisations.galerkin.births import _preimages
from parspm.discretisations.galerkin.mesh import Mesh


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
