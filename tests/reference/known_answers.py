"""Models whose mass and mean are known without parspm: in closed form, by quadrature, or from ODEs."""

import math
import tomllib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import quad, solve_ivp

import parspm
from parspm.job.examples import example_paths

UNIT = {"density": "1", "support": [0, 1]}


@dataclass(frozen=True)
class Case:
    """`moments(t, **parameters)` gives ∫ dμ and ∫ x dμ. Any value within 40% of a default is valid."""

    model: parspm.Model
    moments: Callable[..., tuple[float, float]]
    smooth: bool

    def exact(self, t: float, **parameters: float) -> dict[str, float]:
        mass, first = self.moments(t, **(self.model["parameters"] | parameters))
        return {"mass": mass, "mean": first / mass}


CASES: dict[str, Case] = {}


def case(smooth: bool = True, **model):
    def register(moments):
        CASES[moments.__name__] = Case(parspm.Model(**model), moments, smooth)
        return moments

    return register


def integral(f, low=0.0, high=1.0, kinks=()):
    return quad(
        f, low, high, points=[k for k in kinks if low < k < high] or None, epsabs=1e-13, epsrel=1e-13, limit=200
    )[0]


def flow(slope, start, t):
    return solve_ivp(slope, (0, t), start, method="DOP853", rtol=1e-13, atol=1e-14).y[:, -1]


def along_paths(position, hazard, kinks=()):
    """The moments of a uniform start on [0, 1] without births, from each individual's fate."""
    return tuple(integral(lambda x: position(x) ** k * math.exp(-hazard(x)), kinks=kinks) for k in (0, 1))  # noqa: B023


@case(
    parameters={"g": 0.2, "c": 0.2},
    domain=[0, 1],
    growth="g*(1 - x)",
    mortality="c",
    initial="1 + 0.5*cos(2*pi*x)",
    births=[{"rate": "2.4*(x^2 - x^3)", "at": 0}],
)
def transient(t, g, c):
    """Example 1. The moments of (1 − x)^k form a closed system."""
    start = [integral(lambda x: (1 - x) ** k * (1 + 0.5 * math.cos(2 * math.pi * x))) for k in range(4)]  # noqa: B023
    m = flow(lambda _, m: 2.4 * (m[1] - 2 * m[2] + m[3]) - (g * np.arange(4) + c) * m, start, t)
    return m[0], m[0] - m[1]


@case(**tomllib.loads(example_paths()["nonlinear-exact"].read_text())["model"])
def nonlinear(t):
    def density(x):
        return (1 - x) ** 2 / (1 + x) ** 4 + math.exp(-0.225 * t * t) * (1 - x) / (1 + x) ** 3

    return integral(density), integral(lambda x: x * density(x))


@case(parameters={"a": 1.0}, domain=[0, 1], mortality="N - (a - x^2)", initial="1", integrals={"N": "1"})
def selection(t, a):
    def unchecked(s, k=0):
        return integral(lambda x: x**k * math.exp((a - x * x) * s))

    crowding = 1 + integral(unchecked, 0, t)
    return unchecked(t) / crowding, unchecked(t, 1) / crowding


@case(
    parameters={"b": 0.9, "c": 0.3},
    domain=[0, 1],
    growth="R*(1 - x)",
    mortality="c",
    initial="1",
    integrals={"size": "x"},
    environment={"R": {"rate": "1 - R - R*size", "initial": 2}},
    births=[{"rate": "b*R", "at": 0}],
)
def environment(t, b, c):
    def slope(_, y):
        n, size, r = y
        return [(b * r - c) * n, r * (n - size) - c * size, 1 - r - r * size]

    return tuple(flow(slope, [1, 0.5, 2], t)[:2])


@case(
    parameters={"r": 0.7, "b": 2.0},
    species={
        "young": {
            "domain": [0, 1],
            "growth": "0.5*(1 - x)",
            "mortality": "r + 0.4*A",
            "initial": "1",
            "births": [{"rate": "r", "at": "1 + x", "into": "adult"}],
        },
        "adult": {
            "domain": [1, 3],
            "growth": "0.3*(3 - x)",
            "mortality": "0.5",
            "initial": "0.25",
            "integrals": {"A": "1"},
            "births": [{"rate": "b*x/3", "at": 0, "into": "young"}],
        },
    },
)
def stages(t, r, b):
    def slope(_, y):
        j0, j1, a0, a1 = y
        loss = r + 0.4 * a0
        young = [b * a1 / 3 - loss * j0, 0.5 * (j0 - j1) - loss * j1]
        return [*young, r * j0 - 0.5 * a0, r * (j0 + j1) + 0.3 * (3 * a0 - a1) - 0.5 * a1]

    y = flow(slope, [1, 0.5, 0.5, 1], t)
    return y[0] + y[2], y[1] + y[3]


@case(
    parameters={"k": 1.0, "g": 0.5},
    domain=[0, "inf"],
    growth="g*below",
    mortality="k*shade",
    initial=UNIT,
    larger={"shade": "1"},
    smaller={"below": "1"},
)
def hierarchy(t, k, g):
    """The mass L above an individual obeys L' = −k L²/2, and the order never changes."""

    def exposure(x):
        return 2 / k * math.log1p(k * (1 - x) * t / 2)

    return along_paths(lambda x: x + g * (exposure(0) - exposure(x)), lambda x: k * exposure(x))


@case(
    parameters={"s": 0.8, "c": 0.6},
    domain=[0, 1],
    growth="0.5*(1 - x)",
    mortality="c*N",
    initial="1",
    integrals={"N": "1"},
    immigration=[{"rate": "s*(1 + sin(t))", "at": 0.25}, {"density": "3*x^2*exp(-t)"}],
)
def immigration(t, s, c):
    def slope(t, m):
        point, spread = s * (1 + math.sin(t)), math.exp(-t)
        return [point + spread - c * m[0] ** 2, 0.25 * point + 0.75 * spread + 0.5 * (m[0] - m[1]) - c * m[0] * m[1]]

    return tuple(flow(slope, [1, 0.5], t))


_SEASON = {"argument": [0, 0.5, 1, 1.5, 2, 9], "value": [1, 2, 0.5, 1, 3, 3]}


@case(
    parameters={"g": 0.6},
    domain=[0, 1],
    growth="g*(1 - x)",
    mortality="season(t)*frailty(x)",
    initial="1",
    tables={"season": _SEASON, "frailty": {"argument": [0, 0.5, 1], "value": [0.1, 0.4, 0.7]}},
)
def tables(t, g):
    def position(x, s=t):
        return 1 - (1 - x) * math.exp(-g * s)

    def hazard(x):
        return integral(
            lambda s: np.interp(s, *_SEASON.values()) * (0.1 + 0.6 * position(x, s)), 0, t, _SEASON["argument"]
        )

    return along_paths(position, hazard)


@case(
    parameters={"g": 0.5, "r": 0.8},
    domain=[0, "inf"],
    growth="g*x",
    mortality="r",
    initial=UNIT,
    births=[{"rate": "2*r", "at": "x/2"}],
)
def unbounded_fission(t, g, r):
    return math.exp(r * t), math.exp(g * t) / 2


@case(
    parameters={"b": 0.9, "c": 0.5},
    domain=["-inf", "inf"],
    growth="-0.2*x",
    mortality="c*N",
    initial=UNIT,
    integrals={"N": "1"},
    births=[{"rate": "b", "kernel": "1 + y - x", "support": ["x - 0.3", "x + 0.5"], "points": 4}],
)
def mutation(t, b, c):
    jumps = np.array([-0.2, 0, 0.2, 0.4])
    jump = np.average(jumps, weights=1 + jumps)
    return tuple(flow(lambda _, m: [(b - c * m[0]) * m[0], (b - c * m[0] - 0.2) * m[1] + b * jump * m[0]], [1, 0.5], t))


@case(
    parameters={"width": 0.5},
    domain=[-5, 5],
    growth="0.3 + pull",
    mortality="crowd - 1 + x^2",
    initial=UNIT,
    interactions={"crowd": "exp(-((x - y)/width)^2)", "pull": "0.5*sin(y - x)"},
)
def interactions(t, width):
    """Gauss points as particles, in an ODE solver: spectrally accurate."""
    nodes, weights = np.polynomial.legendre.leggauss(40)

    def slope(_, y):
        x, m = np.split(y, 2)
        gap = x - x[:, None]
        return np.append(0.3 + 0.5 * np.sin(gap) @ m, -(np.exp(-((gap / width) ** 2)) @ m - 1 + x * x) * m)

    x, m = np.split(flow(slope, np.append((nodes + 1) / 2, weights / 2), t), 2)
    return m.sum(), x @ m


@case(smooth=False, parameters={"edge": 0.5, "c": 0.9}, domain=[0, 1], mortality="where(x < edge, 0.1, c)", initial="1")
def jump_in_state(t, edge, c):
    return along_paths(lambda x: x, lambda x: t * (0.1 if x < edge else c), [edge])


@case(
    smooth=False,
    parameters={"mature": 1.6, "c": 0.9},
    domain=[0, "inf"],
    growth="where(x < mature, 1, 0.3)",
    mortality="where(x < mature, 0.1, c)",
    initial=UNIT,
)
def threshold_crossed(t, mature, c):
    def young(x):
        return min(max(mature - x, 0), t)

    kinks = [mature, mature - t]
    return along_paths(
        lambda x: x + young(x) + 0.3 * (t - young(x)), lambda x: 0.1 * young(x) + c * (t - young(x)), kinks
    )


@case(smooth=False, parameters={"start": 0.9}, domain=[0, 1], mortality="where(t < start, 0.2, 2*x)", initial="1")
def jump_in_time(t, start):
    return along_paths(lambda x: x, lambda x: 0.2 * min(t, start) + 2 * x * max(t - start, 0))


@case(smooth=False, parameters={"v": 0.2}, domain=[0, 1], growth="v", mortality="0.3", initial="1")
def outflow(t, v):
    return (1 - v * t) * math.exp(-0.3 * t), (1 - (v * t) ** 2) / 2 * math.exp(-0.3 * t)
