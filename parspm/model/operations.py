"""This table says how NumPy evaluates each operation of an expression, and how generated code spells it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Operation:
    """`code` is a format string over the operands. A `test` gives true or false. `smooth` excludes kinks and jumps."""

    evaluate: Callable[..., Any]
    code: str
    test: bool = False
    smooth: bool = True


def _exprel(x: Any) -> Any:
    return np.where(x == 0, 1.0, np.expm1(x) / x)


def _library(name: str) -> Operation:
    return Operation(getattr(np, name), f"np.{name}({{}})")


#: The functions of one argument that a formula may call.
FUNCTIONS = {
    "abs": Operation(np.abs, "abs({})", smooth=False),
    "exp": Operation(np.exp, "exp({})"),
    "log": Operation(np.log, "log({})"),
    "tanh": Operation(np.tanh, "tanh({})"),
    "exprel": Operation(_exprel, "exprel({})"),
    "erf": Operation(np.vectorize(math.erf, otypes=[float]), "math.erf({})"),
    "erfc": Operation(np.vectorize(math.erfc, otypes=[float]), "math.erfc({})"),
    "floor": Operation(np.floor, "np.floor({})", smooth=False),
    "ceil": Operation(np.ceil, "np.ceil({})", smooth=False),
    **{name: _library(name) for name in ("sqrt", "log2", "log10", "log1p", "expm1")},
    **{name: _library(name) for name in ("sin", "cos", "tan", "sinh", "cosh")},
    **{f"a{name}": _library(f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}

OPERATIONS = {
    **FUNCTIONS,
    "+": Operation(np.add, "({} + {})"),
    "-": Operation(np.subtract, "({} - {})"),
    "*": Operation(np.multiply, "({} * {})"),
    "/": Operation(np.divide, "({} / {})"),
    "negative": Operation(np.negative, "(-{})"),
    "power": Operation(np.power, "power({}, {})"),
    "min": Operation(np.minimum, "minimum({}, {})", smooth=False),
    "max": Operation(np.maximum, "maximum({}, {})", smooth=False),
    "fma": Operation(lambda a, b, c: a * b + c, "fma({}, {}, {})"),
    "clamp": Operation(np.clip, "clamp({}, {}, {})", smooth=False),
    "where": Operation(np.where, "select({}, {}, {})", smooth=False),
    "<": Operation(np.less, "({} < {})", test=True, smooth=False),
    "<=": Operation(np.less_equal, "({} <= {})", test=True, smooth=False),
    "==": Operation(np.equal, "({} == {})", test=True, smooth=False),
    "!=": Operation(np.not_equal, "({} != {})", test=True, smooth=False),
    "and": Operation(np.logical_and, "({} & {})", test=True, smooth=False),
    "or": Operation(np.logical_or, "({} | {})", test=True, smooth=False),
    "not": Operation(np.logical_not, "(not {})", test=True, smooth=False),
}
