"""What a family of models with known equilibria returns, and the tools that the families share."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq


@dataclass(frozen=True)
class State:
    """`leading` is the rightmost eigenvalue, or only its sign where `is_exact` is false."""

    results: Mapping[str, float]
    leading: complex
    is_exact: bool = True


@dataclass(frozen=True)
class Case:
    """`states(p)` lists all at one value of the parameter `p`, and `special` has the type and place of each point."""

    model: Mapping
    parameters: Mapping[str, float]
    span: tuple[float, float]
    states: Callable[[float], Sequence[State]]
    special: Sequence[tuple[str, float]] = field(default_factory=list)
    tolerance: float | None = None
    #: False where a whole diagram would take minutes.
    has_diagram: bool = True

    def job(self, follows):
        follow = {"follow": {"parameter": "p", "start": self.span[0], "stop": self.span[1]}}
        keys = (follow if follows else {}) | ({"tolerance": self.tolerance} if self.tolerance else {})
        return {"parameters": dict(self.parameters), "model": self.model, "equilibria": keys}


def rightmost(roots, floor=-math.inf):
    """`floor` is the rate at which the oldest cohorts die out."""
    root = max([*map(complex, roots), complex(floor)], key=lambda root: root.real)
    return complex(root.real, abs(root.imag))


def crossings(function, low, high):
    points = np.linspace(low, high, 400)
    signs = np.sign([function(point) for point in points])
    return [brentq(function, points[k], points[k + 1], xtol=1e-15) for k in np.flatnonzero(signs[1:] != signs[:-1])]


def log_uniform(random, low, high):
    return math.exp(random.uniform(math.log(low), math.log(high)))
