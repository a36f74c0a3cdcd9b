import math

import pytest

import parspm

AGES = {"domain": [0, 10], "growth": 1, "initial": 0, "parameters": {"p": 0.25, "start": 0}}
ARRIVING = {"immigration": [{"rate": 1, "at": "start"}]}


@pytest.mark.parametrize(
    ("mortality", "newcomers"),
    [("x^-p", ARRIVING), ("x^-p", {"initial": "1", "births": [{"rate": 1, "at": 0}]}), ("-log(x/10)", ARRIVING)],
)
def test_a_pole_of_the_mortality_at_birth_is_refused(mortality, newcomers):
    with pytest.raises(parspm.InputError, match=r"model\.mortality is infinite at x = 0, where newcomers arrive"):
        parspm.solve(parspm.Model(**AGES | newcomers, mortality=mortality), t_end=2)


def test_newcomers_may_arrive_just_after_the_pole():
    """With p = 1/2, survival from age s to a is exp(2√s − 2√a)."""
    model = parspm.Model(**AGES | ARRIVING, mortality="x^-p")
    found = parspm.solve(model, parameters={"p": 0.5, "start": 0.25}, t_end=2)
    assert abs(found["mass"] - (1 - 2 * math.exp(-2))) <= found["mass_error"] < 1e-3
