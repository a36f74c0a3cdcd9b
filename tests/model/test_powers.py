"""Powers of whole numbers are exact, however the base and the exponent are given."""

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
