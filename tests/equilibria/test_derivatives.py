import numpy as np
import pytest

from parspm.model import formula
from parspm.model.derivatives import derivative
from parspm.model.expression import evaluate, symbol
from parspm.model.operations import FUNCTIONS

OTHERS = ["x^x", "2^x", "x^0.3", "x^-2", "1/(1 + x)", "min(x, 0.5)", "max(x^2, 0.2)", "where(x < 0.5, x, -x*x)"]


def parsed(text):
    return formula.parse(text, symbol, {})


@pytest.mark.parametrize("text", [*(f"{name}({'1 + ' * (name == 'acosh')}x^2)" for name in FUNCTIONS), *OTHERS])
def test_against_differences(text):
    expr, x = parsed(text), np.array([0.1, 0.37, 0.8])
    difference = (evaluate(expr, {"x": x + 1e-6}) - evaluate(expr, {"x": x - 1e-6})) / 2e-6
    assert evaluate(derivative(expr, "x"), {"x": x}) + 0 * x == pytest.approx(difference, rel=1e-7, abs=1e-8)


@pytest.mark.parametrize("text", ["sqrt(max(x, 0))", "max(x, 0)^0.7", "max(x, 0)^(0.5 + x^2)"])
def test_a_root_of_zero_that_rests_has_no_slope(text):
    assert evaluate(derivative(parsed(text), "x"), {"x": np.float64(-0.2)}) == 0


@pytest.mark.parametrize(
    ("text", "slope"), [("N^1.5", 0), ("3*N*sqrt(N)", 0), ("sqrt(N)*N", 0), ("N^2.5 + N", 1), ("N^0.7", np.inf)]
)
def test_the_slope_of_a_power_at_zero(text, slope):
    assert evaluate(derivative(parsed(text), "N"), {"N": np.float64(0)}) == slope
