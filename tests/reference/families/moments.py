"""Families whose first three moments form a closed system, and which come to rest or grow exponentially."""

import math

import numpy as np
from scipy.linalg import expm
from scipy.stats import truncnorm

from reference.families.family import Problem, family, species_summary, summary, uniform_moments
from reference.families.flows import ageing, flow, saturating

UNIT = uniform_moments(0, 1)


@family(
    domain=[0, 1],
    growth="g*(1 - x)",
    mortality="c + N",
    initial="seed",
    integrals={"N": "1"},
    births=[{"rate": "b*(1 + a*x^2)", "at": 0}],
)
def logistic(draw, p):
    p.g, p.c, p.a, p.seed = draw.log(0.03, 30), draw.log(0.01, 1), draw.uniform(0, 3), draw.log(1e-6, 10)
    p.b = p.c + draw.log(0.1, 1)

    def slope(m, _):
        return saturating(m, p.g, p.c + m[0], p.b * (m[0] + p.a * m[2]))

    history = flow(slope, p.seed * UNIT, lambda m: summary(m) | {"N": m[0]})
    return Problem(draw.duration(p.g, p.b * (1 + p.a), p.seed), history, "stationary")


@family(
    domain=[0, "inf"],
    growth="g",
    mortality="1 + c",
    initial={"density": "1", "support": [0, 1]},
    births=[{"rate": "1", "at": "share*x"}, {"rate": "1", "at": "(1 - share)*x"}],
)
def fission(draw, p):
    """Unequal fission. Deaths nearly balance it in a long run, or exactly."""
    t_end = draw.duration(1)
    net = 0 if draw.chance(0.2) else min(draw.sign() * draw.log(1, min(t_end, 300)) / t_end, 1)
    p.g, p.share, p.c = draw.log(0.1, 10), draw.uniform(0.1, 0.5), 1 - net
    powers = np.arange(3)
    matrix = np.diag(p.share**powers + (1 - p.share) ** powers - 2) + np.diag(p.g * powers[1:], -1)

    def at(t):
        return summary(expm(matrix * t) @ UNIT) | {"mass": math.exp((1 - p.c) * t)}

    return Problem(t_end, lambda _: at, "exponential" if net else "stationary")


def _drifting(t, g, drift, spread):
    """The mean and variance of a uniform start under growth −g·x, and jumps with these moments per unit time."""
    mean = 0.5 * math.exp(-g * t) - drift / g * math.expm1(-g * t)
    return {"mean": mean, "variance": math.exp(-2 * g * t) / 12 - spread / (2 * g) * math.expm1(-2 * g * t)}


@family(
    domain=["-inf", "inf"],
    growth="-x",
    mortality="up + down",
    initial={"density": "1", "support": [0, 1]},
    births=[{"rate": "up", "at": "x + h"}, {"rate": "down", "at": "x - h"}],
)
def jumps(draw, p):
    """A random walk in a well, written as deaths paired with births."""
    p.up = draw.log(0.3, 1000)
    p.h = draw.log(0.1, 1) / math.sqrt(p.up)
    p.down = p.up * (1 - min(p.h, 1) * draw.uniform(0.1, 1))

    def at(t):
        return {"mass": 1.0} | _drifting(t, 1, p.h * (p.up - p.down), p.h**2 * (p.up + p.down))

    return Problem(draw.duration(p.up + p.down, 1), lambda _: at, "stationary")


def _logistic_mass(t, seed, rate):
    return rate / (1 + (rate / seed - 1) * math.exp(-rate * t))


@family(
    domain=["-inf", "inf"],
    growth="-g*x",
    mortality="c + N",
    initial={"density": "seed", "support": [0, 1]},
    integrals={"N": "1"},
    births=[{"rate": "1", "kernel": "exp(-((y - x)/w)^2/2)", "support": ["x - left*w", "x + right*w"]}],
)
def mutation(draw, p):
    """A continuous kernel round the parent, which may be narrow, and is cut unevenly by its support."""
    p.g, p.c, p.seed, p.w = draw.log(0.03, 3), draw.uniform(0, 0.8), draw.log(1e-3, 3), draw.log(1e-3, 1)
    p.left, p.right = draw.uniform(0.5, 2), draw.uniform(2.5, 8)
    mean, variance = map(float, truncnorm.stats(-p.left, p.right, scale=p.w))

    def at(t):
        mass = _logistic_mass(t, p.seed, 1 - p.c)
        return {"mass": mass, "N": mass} | _drifting(t, p.g, mean, variance + mean**2)

    return Problem(draw.duration(1, p.g, p.seed), lambda _: at, "stationary")


@family(
    domain=[0, 1],
    growth="g*(1 - x)",
    mortality="c + N",
    initial={"positions": ["parent"], "masses": ["seed"]},
    integrals={"N": "1"},
    births=[{"rate": "1 + a*x", "kernel": "exp(-((y - centre)/w)^2/2)"}],
)
def recruits(draw, p):
    """A continuous kernel that is independent of the parent, may be narrow, and is cut by the domain."""
    p.g, p.c, p.a, p.seed = draw.log(0.03, 3), draw.uniform(0, 0.8), draw.uniform(0, 2), draw.log(1e-3, 3)
    p.parent, p.w, p.centre = draw.uniform(0.3, 0.9), draw.log(0.003, 0.5), draw.log(0.003, 0.5)
    mean, variance = map(float, truncnorm.stats(-p.centre / p.w, (1 - p.centre) / p.w, p.centre, p.w))
    offspring = np.array([1, mean, variance + mean**2])

    def slope(m, _):
        return saturating(m, p.g, p.c + m[0]) + (m[0] + p.a * m[1]) * offspring

    history = flow(slope, p.seed * p.parent ** np.arange(3), lambda m: summary(m) | {"N": m[0]})
    return Problem(draw.duration(1 + p.a, p.g, p.seed), history, "stationary")


@family(
    domain=[0, 1],
    growth="g*food*(1 - x)",
    mortality="c",
    initial="seed",
    integrals={"N": "1"},
    environment={"food": {"rate": "k*(1 - food - food*N)", "initial": "stock"}},
    births=[{"rate": "food", "at": 0}],
)
def chemostat(draw, p):
    """The food may be far faster than its consumers."""
    p.g, p.c, p.k = draw.log(0.1, 3), draw.uniform(0.15, 0.8), draw.log(0.1, 1e4)
    p.seed, p.stock = draw.log(1e-3, 3), draw.log(0.1, 3)

    def slope(y, _):
        food = y[3]
        return [*saturating(y, p.g * food, p.c, food * y[0]), p.k * (1 - food - food * y[0])]

    history = flow(slope, [*p.seed * UNIT, p.stock], lambda y: summary(y[:3]) | {"N": y[0], "food": y[3]})
    return Problem(draw.duration(p.k / p.c, 1, p.g), history, "stationary")


_FAMINE = {
    "domain": [0, 1],
    "mortality": "c",
    "initial": "seed",
    "integrals": {"N": "1"},
    "environment": {"food": {"rate": "k*(1 - food - food*N)", "initial": "stock"}},
    "births": [{"rate": "food", "at": 0}],
}


def _famine(draw, p):
    """Too many consumers push the food below the level at which they grow, and it recovers as they die."""
    p.g, p.c, p.k = draw.log(0.3, 5), draw.uniform(0.2, 0.6), draw.log(0.3, 10)
    p.seed, p.stock, p.least = draw.log(5, 50), draw.log(0.5, 3), p.c * draw.uniform(0.5, 0.9)

    def slope(y, _):
        food = y[3]
        return [*saturating(y, p.g * max(food - p.least, 0), p.c, food * y[0]), p.k * (1 - food - food * y[0])]

    history = flow(slope, [*p.seed * UNIT, p.stock], lambda y: summary(y[:3]) | {"N": y[0], "food": y[3]})
    return Problem(draw.log(2, 100), history, "stationary")


@family(growth="g*max(food - least, 0)*(1 - x)", **_FAMINE)
def famine(draw, p):
    return _famine(draw, p)


@family(growth="max(g*(food - least)*(1 - x), 0)", **_FAMINE)
def stunting(draw, p):
    """The same, written as growth that is linear until it stops."""
    return _famine(draw, p)


@family(
    domain=[0, "inf"],
    growth=1,
    mortality=1,
    initial={"density": "exp(-x)", "support": [0, 40]},
    integrals={"N": "1"},
    births=[{"rate": "2*exp(x - ((x - prime)/w)^2)/(w*sqrt(pi))/(1 + N)", "at": 0}],
)
def elders(draw, p):
    """A few old individuals bear all the young. The population starts at rest."""
    p.prime, p.w = draw.uniform(10, 18), draw.log(0.3, 1.5)
    at_rest = {"mass": 1.0, "mean": 1.0, "variance": 1.0, "N": 1.0}
    return Problem(draw.log(20, 300), lambda _: lambda t: at_rest, "stationary")


@family(
    domain=[0, "inf"],
    growth=1,
    mortality=1,
    initial={"density": "seed", "support": [0, 1]},
    integrals={"sick": "1"},
    environment={"healthy": {"rate": "-beta*healthy*sick", "initial": 1}},
    births=[{"rate": "beta*healthy", "at": 0}],
)
def epidemic(draw, p):
    """An outbreak that burns out. The state is the time since infection."""
    p.beta, p.seed = draw.log(1.3, 6), draw.log(1e-9, 1e-2)

    def slope(y, _):
        log_sick, mean, variance, healthy = y
        force = p.beta * healthy
        return [force - 1, 1 - force * mean, force * (mean**2 - variance), -force * math.exp(min(log_sick, 1))]

    def read(y):
        return {"mass": math.exp(y[0]), "sick": math.exp(y[0]), "mean": y[1], "variance": y[2], "healthy": y[3]}

    return Problem(draw.duration(p.beta), flow(slope, [math.log(p.seed), 0.5, 1 / 12, 1], read), "extinct")


def _stage(rate, into, initial, **more):
    births = [{"rate": rate, "at": "x", "into": into}]
    return {"domain": [0, "inf"], "growth": 1, "mortality": f"1 + {rate}", "initial": initial, "births": births, **more}


@family(
    species={
        "S": _stage("beta*sick", "I", {"density": "1", "support": [0, 1]}, immigration=[{"rate": 1, "at": 0}]),
        "I": _stage("gamma", "R", {"density": "seed", "support": [0, 1]}, integrals={"sick": "1"}),
        "R": _stage("waning", "S", 0),
    }
)
def endemic(draw, p):
    """An SIRS model in age. Each change of stage is a death paired with a birth at the same age."""
    p.gamma, p.waning, p.seed = draw.log(1, 100), draw.log(0.1, 10), draw.log(1e-4, 0.1)
    p.beta = (1 + p.gamma) * draw.log(1.5, 10)

    def slope(y, _):
        s, i, r = y.reshape(3, 3)
        infected, cured, waned = p.beta * i[0] * s, p.gamma * i, p.waning * r
        changes = [waned - infected, infected - cured, cured - waned]
        return np.add([ageing(s, 1, 1), ageing(i, 1), ageing(r, 1)], changes).ravel()

    def read(y):
        return species_summary(S=y[:3], I=y[3:6], R=y[6:]) | {"sick": y[3]}

    history = flow(slope, [*UNIT, *p.seed * UNIT, 0, 0, 0], read)
    return Problem(draw.duration(p.beta, p.waning), history, "stationary")


@family(
    domain=[0, "inf"],
    growth="g",
    mortality="x",
    initial={"positions": ["first"], "masses": [1]},
    integrals={"length": "x"},
    births=[{"rate": "2*x", "kernel": "1", "support": [0, "x"]}],
)
def fragmentation(draw, p):
    """Filaments grow, and break anywhere along their length. Their number and their total length are closed."""
    p.g = draw.log(0.1, 10)
    rate = math.sqrt(p.g)
    p.first = rate * draw.log(0.3, 3)

    def at(t):
        even, odd = math.cosh(rate * t), math.sinh(rate * t)
        return {"mass": even + p.first / rate * odd, "length": p.first * even + rate * odd}

    return Problem(draw.duration(rate, p.first, longest=200 / rate), lambda _: at, "exponential")
