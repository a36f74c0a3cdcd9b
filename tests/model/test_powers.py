"""Powers of whole numbers are exact, however the base and the exponent are given."""

import math

import numpy as np
import pytest

import parspm

INTEGRALS = {
    "two": "floor(2^k)",
    "ten_up": "ceil(10^k)",
    "ten_down": "floor(10^k)",
    "below": "x <= 2^k",
    "of_state": "floor(x^k) + ceil(x^k)",
    "state_above": "floor(k^x) + ceil(k^x)",
    "root": "floor((k^4)^0.25) + ceil((k^4)^0.25)",
    "small": "10^-k == 1/(10^k)",
    "negative": "floor((-3)^k)",
}
MODEL = parspm.Model(
    parameters={"k": 1}, domain=[0, 100], initial={"positions": [8], "masses": [1]}, integrals=INTEGRALS
)


@pytest.mark.parametrize("k", range(1, 13))
def test_in_the_solver(k):
    found = parspm.solve(MODEL, parameters={"k": k}, t_end=1, dt=1)
    right = [2**k, 10**k, 10**k, k >= 3, 2 * 8**k, 2 * k**8, 2 * k, 1, (-3) ** k]
    assert [found[name] for name in INTEGRALS] == right


STEPS, TABLE = 3, np.arange(10.0)


def _halved(times):
    return 2**-times


def _squared_in_place(x):
    value = 10 ** int(5 * x)
    value **= 2
    return value / 1e20


@pytest.mark.parametrize(
    "rate",
    [
        lambda x: 2 ** -math.floor(x),
        lambda x: x * 10**-STEPS,
        lambda x: 10 ** int(8 * x) / 1e20,
        lambda x: _halved(int(x)),
        _squared_in_place,
        lambda x: TABLE[2 ** int(x)] / 10,
        lambda x: x > 1,
    ],
)
def test_a_python_rate_has_the_value_that_python_gives_it(rate):
    model = parspm.Model(domain=[0, 3], initial={"positions": [2.5], "masses": [1]}, integrals={"value": rate})
    assert parspm.solve(model, t_end=1, dt=1)["value"] == pytest.approx(float(rate(2.5)), rel=1e-14)
