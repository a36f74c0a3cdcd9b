import numba
import numpy as np
import pytest

from parspm.native import elementary

SPECIAL = [0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 709.78, 709.79, -745.0, -746.0, 1e308]
RNG = np.random.default_rng(0)
SIZES = 10 ** RNG.uniform(-300, 300, 20000)
POINTS = np.concatenate([SPECIAL, RNG.uniform(-750, 750, 20000), RNG.uniform(-2, 2, 20000), SIZES, -SIZES])


def exprel(x):
    return np.select([x == 0, x == np.inf], [1, np.nan], np.expm1(x) / x)


@pytest.mark.parametrize(
    ("name", "reference"), [("exp", np.exp), ("log", np.log), ("tanh", np.tanh), ("exprel", exprel)]
)
def test_functions_match_numpy(name, reference):
    function = getattr(elementary, name)
    with np.errstate(all="ignore"):
        found = numba.vectorize(["f8(f8)"])(lambda x: function(x))(POINTS)
        np.testing.assert_allclose(found, reference(POINTS), rtol=1.5e-15, atol=5e-324)


def test_power_matches_numpy():
    base, exponent = np.meshgrid(
        [0, 1, -1, -2.5, 1e-8, 0.3, 7, 1e9, np.inf, np.nan], [0, 1, 2, 3, -3, 0.75, -0.2, 11.5]
    )
    with np.errstate(all="ignore"):
        found = numba.vectorize(["f8(f8, f8)"])(lambda a, b: elementary.power(a, b))(base, exponent)
        np.testing.assert_allclose(found, np.power(base, exponent), rtol=1e-13)


def test_loops_over_them_vectorise():
    @numba.njit(error_model="numpy")
    def loop(x, out):
        for i in range(len(x)):
            out[i] = elementary.exp(x[i]) + elementary.log(x[i]) + elementary.power(x[i], 0.3)

    loop(np.ones(3), np.ones(3))
    assert " x double>" in loop.inspect_llvm(loop.signatures[0])
