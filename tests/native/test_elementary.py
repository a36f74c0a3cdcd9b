import numpy as np
import pytest

from parspm.native import elementary, kinds
from parspm.native.jit import kernel
from parspm.native.linking import Unit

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
        [0, 1, -1, -2.5, 1e-8, 0.3, 7, 1e9, np.inf, np.nan], [0, 1, 2, 3, -3, 0.75, -0.2, 11.5]
    )
    with np.errstate(all="ignore"):
        found = compiled("power", base, exponent)
        np.testing.assert_allclose(found, np.power(base, exponent), rtol=1e-13)


@kernel
def added_up(x, count, out):
    for i in range(count):
        out[i] = elementary.exp(x[i]) + elementary.log(x[i]) + elementary.power(x[i], 0.3)


def test_loops_over_them_vectorise():
    unit = Unit([added_up], [kinds.REALS, kinds.INTEGER, kinds.REALS])
    assert " x double>" in str(unit.optimised(["added_up"]))
