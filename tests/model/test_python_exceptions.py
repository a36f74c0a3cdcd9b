"""An exception in a Python function is reported with its key, its arguments, its type and its text."""

import numba
import numpy as np
import pytest

import parspm

MODEL = {"domain": [0, 1], "growth": "0.3*x*(1 - x)", "initial": "1"}
FIXED = {"t_end": 1, "dt": 0.1, "particles": 5}
TABLE = np.ones(3)


@numba.njit
def checked(size):
    if size > 0.6:
        raise KeyError("no such size")
    return 0.1


def of_state(x):
    return checked(x)


def of_partner(y):
    return checked(y)


def of_time(t):
    return checked(t)


def never():
    return checked(1.0)


@pytest.mark.parametrize(
    ("key", "part"),
    [
        ("mortality", {"mortality": of_state}),
        ("growth", {"growth": of_time}),
        ("rate", {"births": [{"rate": of_state, "at": 0}]}),
        ("at", {"births": [{"rate": 1, "at": of_state}]}),
        ("kernel", {"births": [{"rate": "x", "kernel": of_partner}]}),
        ("integrals.N", {"integrals": {"N": of_state}, "mortality": "N"}),
        ("interactions.N", {"interactions": {"N": of_partner}, "mortality": "N"}),
        ("environment.S", {"environment": {"S": {"initial": 1, "rate": of_time}}}),
        ("environment.S.initial", {"environment": {"S": {"initial": never, "rate": 0}}}),
        ("initial", {"initial": of_state}),
    ],
)
def test_the_exception_is_named_wherever_the_function_stands(key, part):
    with pytest.raises(parspm.ParspmError, match=rf"{key}.*\) raised KeyError: 'no such size'"):
        parspm.solve(parspm.Model(**MODEL | part), **FIXED)


def test_a_count_names_the_exception_in_its_weight():
    output = {"counts": {"n": {"between": [0, 1], "weight": of_state}}}
    with pytest.raises(parspm.TaskError, match=r"n.weight failed at t = 1: of_state\(x = 0.\d+\) raised KeyError"):
        parspm.solve(parspm.Model(**MODEL), **FIXED, output=output)


@pytest.mark.parametrize("solver", [FIXED, {"t_end": 1}])
def test_only_the_tasks_of_a_sweep_that_raise_fail(solver):
    def mortality(x, k):
        return TABLE[int(k * x)]

    job = {"parameters": {"k": 1}, "model": MODEL | {"mortality": mortality}, "solver": solver, "sweep": {"k": [9, 1]}}
    first, second = parspm.run(job, workers=1).table()["message"]
    assert "model.mortality failed at t = " in first
    assert "k = 9) raised IndexError: index" in first
    assert not second
