"""Families with closed moment systems that are forced, or lie on either side of a Hopf bifurcation."""

import math

import numpy as np
from scipy.special import gammainc

from reference.families.family import Draw, Problem, family, species_summary, summary, uniform_moments
from reference.families.flows import ageing, flow, saturating

UNIT = uniform_moments(0, 1)


def past_hopf(draw: Draw) -> float:
    """A parameter over its critical value: from 5% to 45% away, and more often on the side of the cycle."""
    return 1 + (1 if draw.chance(0.6) else -1) * draw.log(0.05, 0.45)


def hopf_problem(draw: Draw, history, ratio: float, period: float, fastest: float) -> Problem:
    if ratio > 1:
        return Problem(draw.cycling(period, fastest), history, "periodic", period_guess=period)
    return Problem(draw.cycling(period, fastest) if draw.chance(0.4) else draw.duration(fastest), history, "stationary")


@family(
    domain=[0, 1],
    growth="g*(1 - x)",
    mortality="c*N",
    initial="1",
    integrals={"N": "1"},
    immigration=[
        {"rate": "height*exp(sharpness*(cos(2*pi*t) - 1))", "at": "port"},
        {"density": "rain*x*(1 + sin(4*pi*t))", "support": [0, "reach"]},
    ],
)
def arrivals(draw, p):
    """Immigrants at a point, in smooth waves or narrow pulses, and as a density that has half their period."""
    p.g, p.c, p.sharpness = draw.log(0.3, 30), draw.log(0.5, 300), draw.log(0.5, 1e4)
    p.port, p.reach = draw.uniform(0, 0.9), draw.uniform(0.1, 1)
    p.height, p.rain = p.c * math.sqrt(1 + p.sharpness), p.c * draw.log(0.01, 0.5) / p.reach**2
    point, spread = p.height * p.port ** np.arange(3), p.rain * p.reach ** np.arange(2, 5) / np.arange(2, 5)

    def slope(m, t):
        pulse = math.exp(-2 * p.sharpness * math.sin(math.pi * t) ** 2)
        return saturating(m, p.g, p.c * m[0]) + pulse * point + (1 + math.sin(4 * math.pi * t)) * spread

    t_end = draw.cycling(1, p.g, p.c, math.sqrt(p.sharpness), most=50)
    history = flow(slope, UNIT, lambda m: summary(m) | {"N": m[0]}, breaks=range(1, math.ceil(t_end)))
    return Problem(t_end, history, "periodic", period=1)


@family(
    domain=[0, 1],
    growth="g*(1 - x)",
    mortality="c + N",
    initial="1",
    integrals={"N": "1"},
    births=[{"rate": "where(opens < t - floor(t) < opens + season, b, 0)", "at": 0}],
)
def seasons(draw, p):
    """A breeding season that may be very short."""
    p.g, p.c, p.season, p.opens = draw.log(0.1, 3), draw.log(0.1, 2), draw.log(0.003, 0.5), draw.uniform(0, 0.45)
    p.b = (p.c + draw.log(0.3, 2)) / p.season

    def slope(m, t):
        return saturating(m, p.g, p.c + m[0], p.b * m[0] * (p.opens < t % 1 < p.opens + p.season))

    t_end = draw.cycling(1, p.g, p.b)
    breaks = [year + day for year in range(math.ceil(t_end)) for day in (p.opens, p.opens + p.season)]
    return Problem(t_end, flow(slope, UNIT, lambda m: summary(m) | {"N": m[0]}, breaks), "periodic", period=1)


@family(
    species={
        "prey": {
            "domain": [0, 1],
            "growth": "g*(1 - x)",
            "mortality": "N/K + P/(1 + N)",
            "initial": "1",
            "integrals": {"N": "1"},
            "births": [{"rate": "1", "at": 0}],
        },
        "predator": {
            "domain": [0, 1],
            "growth": "N/(1 + N)*(1 - x)",
            "mortality": "d",
            "initial": "seed",
            "integrals": {"P": "1"},
            "births": [{"rate": "e*N/(1 + N)", "at": 0}],
        },
    }
)
def predation(draw, p):
    """Rosenzweig and MacArthur's model. It cycles where K is above 1 + twice the prey's equilibrium."""
    prey, ratio = draw.uniform(0.3, 1), past_hopf(draw)
    p.g, p.d, p.seed = draw.log(0.3, 3), draw.log(0.3, 1), draw.log(0.05, 1)
    p.e, p.K = p.d * (1 + prey) / prey, (1 + 2 * prey) * ratio

    def slope(y, _):
        y = y.tolist()
        n, hunters, fed = y[0], y[3], y[0] / (1 + y[0])
        return saturating(y, p.g, n / p.K + hunters / (1 + n), n) + saturating(y[3:], fed, p.d, p.e * fed * hunters)

    def read(y):
        return species_summary(prey=y[:3], predator=y[3:]) | {"N": y[0], "P": y[3]}

    period = 2 * math.pi / math.sqrt(p.d / (1 + prey) * (1 - prey / p.K))
    return hopf_problem(draw, flow(slope, [*UNIT, *p.seed * UNIT], read), ratio, period, max(p.g, p.e, 1))


@family(
    domain=[0, "inf"],
    growth=1,
    mortality="c",
    initial={"density": "1", "support": [0, "oldest"]},
    define={"fertility": "64*x^5/120*exp((c - 2)*x)"},
    integrals={"eggs": "fertility"},
    births=[{"rate": "R*fertility*exp(-eggs)", "at": 0}],
)
def gurtin_maccamy(draw, p):
    """Fertility is a gamma density in age, so a chain of six ODEs holds it. It cycles where ln R > 1 + 64/27."""
    ratio = past_hopf(draw)
    p.c, p.oldest, p.R = draw.uniform(0.5, 1.5), draw.uniform(1, 4), math.exp(1 + 64 / 27 * ratio)
    links = np.arange(1, 7)
    chain = (2 / (2 - p.c)) ** links * gammainc(links, (2 - p.c) * p.oldest)

    def slope(y, _):
        y = y.tolist()
        newborns = p.R * y[8] * math.exp(-y[8])
        return ageing(y, p.c, newborns) + [2 * (a - b) for a, b in zip([newborns, *y[3:8]], y[3:], strict=True)]

    history = flow(slope, [*uniform_moments(0, p.oldest), *chain], lambda y: summary(y[:3]) | {"eggs": y[8]})
    return hopf_problem(draw, history, ratio, math.pi * math.sqrt(3), 2)
