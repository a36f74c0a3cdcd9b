"""Families with transfers at a rate."""

from dataclasses import replace

import numpy as np
from scipy.linalg import expm

from reference.families import spectral
from reference.families.family import Problem, family, species_summary, uniform_moments
from reference.families.flows import ageing, flow, saturating

UNIT = uniform_moments(0, 1)


def _stage(transfer, density, **more):
    initial = density and {"density": density, "support": [0, 1]}
    return {"domain": [0, "inf"], "growth": 1, "mortality": 1, "initial": initial, "transfers": [transfer], **more}


@family(
    species={
        "S": _stage({"rate": "beta*sick", "into": "I", "name": "incidence"}, "1", immigration=[{"rate": 1, "at": 0}]),
        "I": _stage({"rate": "gamma", "into": "R"}, "seed", integrals={"sick": "1"}),
        "R": _stage({"rate": "waning", "into": "S"}, 0),
    }
)
def infection(draw, p):
    """An SIRS model in age, whose transfers keep the age. Recovery may be fast."""
    p.gamma, p.waning, p.seed = draw.log(1, 100), draw.log(0.1, 10), draw.log(1e-4, 0.1)
    p.beta = (1 + p.gamma) * draw.log(1.5, 10)

    def slope(y, _):
        s, i, r = y.reshape(3, 3)
        infected, cured, waned = p.beta * i[0] * s, p.gamma * i, p.waning * r
        changes = [waned - infected, infected - cured, cured - waned]
        return np.add([ageing(s, 1, 1), ageing(i, 1), ageing(r, 1)], changes).ravel()

    def read(y):
        return species_summary(S=y[:3], I=y[3:6], R=y[6:]) | {"sick": y[3], "incidence": p.beta * y[0] * y[3]}

    history = flow(slope, [*UNIT, *p.seed * UNIT, 0, 0, 0], read)
    return Problem(draw.duration(p.beta, p.waning), history, "stationary")


@family(
    species={
        "active": {
            "domain": [0, 1],
            "growth": "1 - x",
            "mortality": "c",
            "initial": "1",
            "transfers": [{"rate": "off", "into": "resting"}],
        },
        "resting": {
            "domain": [0, 1],
            "growth": "-g*x",
            "initial": 0,
            "transfers": [{"rate": "on", "into": "active", "name": "waking"}],
        },
    }
)
def telegraph(draw, p):
    """Individuals switch both ways, slowly or fast, between growing and shrinking. Some models have no deaths."""
    p.g, p.off = draw.log(0.2, 5), draw.log(0.1, 300)
    p.on, p.c = p.off * draw.log(0.2, 5), 0 if draw.chance(0.4) else draw.log(0.01, 1)
    matrix = np.kron([[-p.off - p.c, p.on], [p.off, -p.on]], np.eye(3))
    matrix[:3, :3] += np.diag([1.0, 2], -1) - np.diag([0.0, 1, 2])
    matrix[3:, 3:] -= p.g * np.diag([0.0, 1, 2])

    def at(t):
        y = expm(matrix * t)[:, :3] @ UNIT
        return species_summary(active=y[:3], resting=y[3:]) | {"waking": p.on * y[3]}

    t_end = draw.duration(p.on + p.off, 1, p.g, longest=200)
    return Problem(t_end, lambda _: at, "exponential" if p.c else "stationary")


@family(
    integrals={"N": "1"},
    species={
        "tadpole": {
            "domain": [0, 1],
            "growth": "g*(1 - x)",
            "mortality": "c + N",
            "initial": "seed",
            "transfers": [{"rate": "k", "into": "frog", "at": "size", "count": "success", "name": "emerging"}],
        },
        "frog": {
            "domain": [0, 1],
            "growth": "1 - x",
            "mortality": "c + N",
            "initial": 0,
            "births": [{"rate": "b*(1 + x)", "at": 0, "into": "tadpole", "name": "eggs"}],
        },
    },
)
def metamorphosis(draw, p):
    """A transfer to a fixed state, which may be fast, and which only some survive."""
    p.g, p.c, p.k, p.seed = draw.log(0.1, 10), draw.log(0.03, 0.5), draw.log(0.3, 100), draw.log(1e-3, 3)
    p.size, p.success, gain = draw.uniform(0.1, 0.8), draw.uniform(0.3, 1), p.c + draw.log(0.1, 1)
    p.b = gain * (gain + p.k) / (p.k * p.success)

    def slope(y, _):
        loss, emerged = p.c + y[0] + y[3], p.success * p.k * y[0] * p.size ** np.arange(3)
        return [*saturating(y, p.g, loss + p.k, p.b * (y[3] + y[4])), *saturating(y[3:], 1, loss) + emerged]

    def read(y):
        fluxes = {"emerging": p.k * y[0], "eggs": p.b * (y[3] + y[4])}
        return species_summary(tadpole=y[:3], frog=y[3:]) | {"N": y[0] + y[3]} | fluxes

    history = flow(slope, [*p.seed * UNIT, 0, 0, 0], read)
    return Problem(draw.duration(p.k, p.g, p.b, p.seed), history, "stationary")


@family(
    domain=[0, 1],
    growth="1 - x^2",
    mortality="c",
    initial={"density": "1", "support": ["smallest", "smallest + 0.3"]},
    transfers=[{"rate": "r*x^2", "count": 2, "at": "x/2"}],
)
def halving(draw, p):
    """`cell_division`, written as a transfer."""
    problem = spectral.cell_division.pose(draw, p)
    return replace(problem, t_end=min(problem.t_end, 1000))
