"""Compiled functions give what Python itself gives."""

import itertools
import math

import numpy as np
import pytest

import parspm
from parspm.model.operations import FUNCTIONS
from parspm.native import kinds
from parspm.native.jit import inline, kernel

TABLE = np.array([0.5, 1.5, 4.0])
WHOLE = [-7, -4, -1, 0, 1, 2, 3, 8]
REAL = [-2.5, -1.0, 0.0, 0.3, 2.0, math.inf, math.nan]


@kernel
def with_integers(a: int, b: int, out):
    if b:
        out[0], out[1], out[2] = a // b, a % b, a / b
    out[3], out[4], out[5], out[6] = a // 4, a % 3, a**3, abs(a) - (-b)
    out[7], out[8], out[9] = (a & b) + (a | 3) * (a ^ b), (a >> 1) + (a << 2), min(a, b, 2) + 10 * max(a, b)
    out[10], out[11], out[12] = (a > 0) + (b > 0), a or b, a and b
    out[13], out[14], out[15] = -1 < a <= b, not a, a if a > b else 0.5


@kernel
def with_reals(a: float, b: float, out):
    out[0], out[1], out[2], out[3] = min(a, b), max(a, b), a != b, a == b
    out[4], out[5], out[6], out[7] = a >= b, not a, math.isfinite(a), math.isinf(a) + 2 * math.isnan(a)
    if math.isfinite(a + b) and b != 0:
        out[8], out[9], out[10], out[11] = a % b, int(a), math.floor(a), math.ceil(a)
        out[12], out[13] = abs(b) ** a, a**2 - b / 3


@inline
def _ordered(a, b):
    if a < b:
        return a, b, 0
    return (b, a, 0.5)


@kernel
def with_loops(a: int, b: int, out):
    total = 0
    for i in range(a, b):
        if i == 1:
            continue
        if i == 5:
            break
        total += i / 2
        last = i
    else:
        out[0] = 1
    if a < b and a != 1:
        out[1] = last
    for i in range(b, a, -2):
        out[2] += i
    for i in range(0, a, b or 1):
        out[3] += TABLE[i % 3]
    while a < b:
        a, b = a + 2, max(a, b - 1)
    out[4], out[5], out[6] = _ordered(a, b)
    out[7] = out[8] = total


@pytest.mark.parametrize(("function", "values"), [(with_integers, WHOLE), (with_reals, REAL), (with_loops, WHOLE)])
def test_as_in_python(function, values, monkeypatch):
    cases = list(itertools.product(values, repeat=2))
    found, expected = np.zeros((2, len(cases), 16))
    for case, row in zip(cases, found, strict=True):
        function(*case, row)
    monkeypatch.setitem(globals(), "_ordered", _ordered.python)
    for case, row in zip(cases, expected, strict=True):
        function.python(*case, row)
    np.testing.assert_array_equal(found, expected)


def test_every_function_of_a_formula():
    rates = {f"of_{name}": {"initial": 0, "rate": f"{name}({'1 + ' * (name == 'acosh')}k)"} for name in FUNCTIONS}
    model = parspm.Model(domain=[0, 1], initial="1", environment=rates, parameters={"k": 0.3})
    solution = parspm.solve(model, t_end=1, dt=1, particles=1, scheme="euler")
    for name, operation in FUNCTIONS.items():
        assert solution[f"of_{name}"] == pytest.approx(operation.evaluate(0.3 + (name == "acosh")), rel=1e-14), name


@kernel
def with_a_list(a: int):
    return [a]


def test_what_is_not_compiled_is_named_with_its_line():
    line = with_a_list.python.__code__.co_firstlineno + 2
    with pytest.raises(kinds.Unsupported, match=rf"with_a_list, line {line}: `\[a\]` is not compiled"):
        with_a_list(1)
