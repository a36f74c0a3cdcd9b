import contextlib
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import parspm
from parspm import InputError, Model, solve
from parspm.model.expression import constant, evaluate
from parspm.model.formula import parse
from parspm.model.operations import FUNCTIONS

VALUES = {"x": 0.5, "lambda": 3, "ε": 0.1, "μ": 2, "E": 4, "gamma": 5}


def value_of(text):
    def resolve(name):
        if name not in VALUES:
            raise InputError(f"unknown name {name!r}")
        return constant(VALUES[name])

    return float(evaluate(parse(text, resolve, {}), {}))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -0.25),
        ("2^3^2", 512),
        ("2**-1 + 1e-1 + .4", 1),
        ("lambda*ε + E*gamma", 20.3),
        ("1/2*x", 0.25),
        ("where(0 < x <= 1 and not x == 1 or x > 9, 7, 8)", 7),
        ("(x < 1) + (x < 2)", 2),
        ("min(3, x, 2.0) + max(x, 1)", 1.5),
        ("where(x > 0, 1, log(-1))", 1),
        ("2 × x − 3·x²", 0.25),
        ("10⁻³ * x⁻¹ + ½", 0.502),
        ("µ * ϵ", 0.2),
        ("x ≤ 1", 1),
        ("1 +\n 2\u00a0* x", 2),
        ("+".join(["x"] * 900), 450),
    ],
)
def test_values(text, value):
    assert value_of(text) == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2x", r"2\*x"),
        ("x (1 - x)", "not a function"),
        ("(1 - x)(1 + x)", "operator is missing"),
        ("exp x", r"exp\(x\)"),
        ("1,234", "comma"),
        ("0,5*x", "comma"),
        ("min(x, 0,5)", "ambiguous"),
        ("exp(0,5)", "1 argument"),
        ("1 234", "operator is missing"),
        ("__import__('os')", "no meaning"),
        ("__import__(x)", "unknown function"),
        ("x.real", "no meaning"),
        ("[x][0]", "round brackets"),
        ("x = 1", "=="),
        ("x if x else 1", "operator is missing"),
        ("exp(*x)", "nothing to work on"),
        ("(x", "brackets"),
        ("x +", "operand is missing"),
        ("", "empty"),
        ("1e999", "too large"),
        ("(" * 101 + "x" + ")" * 101, "100 brackets"),
        ("-" * 9000 + "x", "Split it"),
        ("x+" * 6000 + "x", "10,000"),
    ],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        value_of(text)


PIECES = st.sampled_from([*"x+-*/^(),.<>=²⁻e 019", "**", "and", "not ", "min(", "where(", "exp(", "ε", "1e9", "½"])


@settings(max_examples=1500)
@given(st.text() | st.lists(PIECES, max_size=14).map("".join))
def test_any_text_gives_a_number_or_a_clear_error(text):
    with contextlib.suppress(InputError):
        assert isinstance(value_of(text), float)


def test_compiled_functions_agree_with_the_math_module():
    known = {"abs": abs, "exprel": lambda x: math.expm1(x) / x}
    at = dict.fromkeys(FUNCTIONS, 0.3) | {"acosh": 1.3}
    integrals = {f"of_{name}": f"{name}(x + {at[name] - 0.3})" for name in FUNCTIONS} | {
        "powered": "x^p",
        "guarded": "where(x < 1, 2, sqrt(-x)/0)",
    }
    model = Model(
        parameters={"p": 0.7}, domain=[0, 1], initial={"positions": [0.3], "masses": [1]}, integrals=integrals
    )
    solution = solve(model, dt=1, t_end=0)
    for name in FUNCTIONS:
        assert solution[f"of_{name}"] == pytest.approx((known.get(name) or getattr(math, name))(at[name]), rel=1e-14)
    assert (solution["powered"], solution["guarded"]) == pytest.approx((0.3**0.7, 2), rel=1e-14)


def test_names_cannot_clash_with_generated_code():
    names = [
        "work",
        "values",
        "sums",
        "i",
        "range",
        "lambda",
        "select",
        "np",
        "rows",
        "λ",
        "_",
        "sound",
        "def",
        "term_2",
    ]
    model = Model(
        parameters=dict.fromkeys(names, 0.01),
        domain=[0, 1],
        initial="1",
        define={"start": "+".join(names), "stop": "start*x"},
        mortality="stop",
    )
    assert solve(model, dt=1, t_end=1, particles=1)["mass"] == pytest.approx(math.exp(-0.07))


def test_no_parameter_takes_a_name_that_generated_code_uses():
    parameters = {"max_": 0.1, "_min": 0.2, "速": 0.3, "slot": 0.4, "_1": 0.5, "register": 0.6}
    model = parspm.Model(
        parameters=parameters,
        domain=[0, 1],
        growth=1,
        mortality=" + ".join(parameters),
        initial={"positions": [0.2], "masses": [1]},
        transfers=[{"when": "x >= 0.9", "at": 0}],
    )
    assert parspm.solve(model, t_end=1, dt=0.01)["mass"] == pytest.approx(math.exp(-2.1), rel=1e-6)
