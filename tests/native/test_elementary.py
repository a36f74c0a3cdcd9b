import numba
import numpy as np
import pytest

from parspm.native import elementary
from parspm.native.jit import FLAGS, kernel

SPECIAL = [0.0, 1.0, -1.0, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 709.78, 709.79, -745.0, -746.0, 1e308]
RNG = np.random.default_rng(0)
SIZES = 10 ** RNG.uniform(-300, 300, 20000)
POINTS = np.concatenate([SPECIAL, RNG.uniform(-750, 750, 20000), RNG.uniform(-2, 2, 20000), SIZES, -SIZES])


@kernel
def tabulate(x, y, count: int, out):
    for i in range(count):
        out[i], out[count + i] = elementary.exp(x[i]), elementary.log(x[i])
        out[2 * count + i], out[3 * count + i] = elementary.tanh(x[i]), elementary.exprel(x[i])
        out[4 * count + i] = elementary.power(x[i], y[i])


def compiled(name, x, y):
    out = np.empty((5, *x.shape))
    tabulate(x, y, x.size, out)
    return out[["exp", "log", "tanh", "exprel", "power"].index(name)]


def exprel(x):
    return np.select([x == 0, x == np.inf], [1, np.nan], np.expm1(x) / x)


@pytest.mark.parametrize(
    ("name", "reference"), [("exp", np.exp), ("log", np.log), ("tanh", np.tanh), ("exprel", exprel)]
)
def test_functions_match_numpy(name, reference):
    with np.errstate(all="ignore"):
        found = compiled(name, POINTS, POINTS)
        np.testing.assert_allclose(found, reference(POINTS), rtol=1.5e-15, atol=5e-324)


def test_power_matches_numpy():
    base, exponent = np.meshgrid(
        [0, -0.0, 1, -1, -2.5, 1e-8, 0.3, 7, 1e9, np.inf, np.nan], [0, 1, 2, 3, -3, 0.75, -0.2, 11.5]
    )
    with np.errstate(all="ignore"):
        found = compiled("power", base, exponent)
        np.testing.assert_allclose(found, np.power(base, exponent), rtol=5e-16)


def test_power_is_within_two_units_in_the_last_place_over_the_whole_range():
    base, exponent = np.exp(RNG.uniform(-20, 20, 20000)), RNG.uniform(-30, 30, 20000)
    np.testing.assert_allclose(compiled("power", base, exponent), np.power(base, exponent), rtol=2 * 2.0**-52)


def test_powers_of_whole_numbers_are_exact():
    cases = [(b, k, b**k) for b in range(-300, 3000) for k in range(54) if abs(b**k) < 2**53]
    cases += [(2, k, 2.0**k) for k in range(-1074, 1024)] + [(10, k, float(f"1e{k}")) for k in range(-22, 23)]
    roots = [(b, d) for d in (2, 4, 8) for b in range(2, 300) if b**d < 2**53]
    cases += [(b**d, n / d, b**n) for b, d in roots for n in range(1, 54) if b**n < 2**53]
    base, exponent, right = np.array(cases, float).T.copy()
    np.testing.assert_array_equal(compiled("power", base, exponent), right)


def test_loops_over_them_vectorise():
    @numba.njit(boundscheck=False, **FLAGS)
    def added_up(x, out):
        for i in range(len(x)):
            out[i] = elementary.exp(x[i]) + elementary.log(x[i]) + elementary.power(x[i], 0.3)

    added_up(np.ones(1), np.ones(1))
    assert " x double>" in added_up.inspect_llvm(added_up.signatures[0])
