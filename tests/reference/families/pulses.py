"""Families with pulses. Their histories carry a state from one pulse to the next."""

import math

import numpy as np

from reference.families.family import Problem, family, gauss, particle_summary, summary, uniform_moments
from reference.families.flows import flow, saturating


def _pulsed(first, start, every, between, pulse, read):
    """`between(state, span)` gives the state so much later, and `pulse(state)` that just after a pulse."""
    after = []

    def at(t):
        if t < start:
            return read(between(first, t))
        turns, rest = divmod(t - start, every)
        while len(after) <= turns:
            after.append(pulse(between(after[-1], every) if after else between(first, start)))
        return read(between(after[int(turns)], rest))

    return at


@family(
    domain=[0, 1],
    growth="g*(1 - x)",
    mortality="c + s*x",
    initial="1 + x",
    pulses=[
        {
            "times": {"start": "phase", "every": 1},
            "survival": "1 - catch*x^2",
            "at": "shrink*x",
            "births": [{"count": "b*x", "at": "egg"}],
        }
    ],
)
def spawning(draw, p):
    """Once a year the large are caught, the rest lose weight, and all spawn. Each cohort is followed exactly."""
    p.g, p.c, p.s, p.phase = draw.log(0.3, 5), draw.log(0.03, 1), draw.log(0.03, 1), draw.uniform(0.05, 1)
    p.catch, p.shrink, p.b, p.egg = draw.uniform(0, 1), draw.uniform(0.5, 1), draw.log(0.5, 5), draw.uniform(0, 0.3)

    def between(state, span):
        x, m = state
        grown = (x - 1) * math.expm1(-p.g * span)
        return x + grown, m * np.exp(-(p.c + p.s) * span + p.s * grown / p.g)

    def pulse(state):
        x, m = state
        return np.append(p.shrink * x, p.egg), np.append(m * (1 - p.catch * x**2), p.b * x @ m)

    def history(fine):
        x, w = gauss(24 if fine else 18, 0, 1)
        return _pulsed((x, w * (1 + x)), p.phase, 1, between, pulse, lambda state: particle_summary(*state))

    return Problem(draw.cycling(1, p.g, most=150), history, "exponential", period=1)


@family(
    domain=[0, 1],
    growth="g*(1 - x)",
    mortality="N + drug",
    initial="seed",
    integrals={"N": "1"},
    environment={"drug": {"rate": "-k*drug", "initial": 0}},
    births=[{"rate": "b*(1 + x)", "at": 0}],
    pulses=[
        {
            "times": {"start": "phase", "every": 1},
            "survival": "1/(1 + cull*N)",
            "at": "shrink*x",
            "environment": {"drug": "drug + dose*N"},
        }
    ],
)
def dosing(draw, p):
    """A logistic population is culled and dosed at intervals, the more so the larger it is. Its moments are closed."""
    p.g, p.k, p.b, p.seed = draw.log(0.3, 5), draw.log(1, 30), draw.log(0.2, 1), draw.log(1e-3, 3)
    p.phase, p.cull, p.shrink = draw.uniform(0.05, 1), draw.log(0.03, 1), draw.uniform(0.3, 1)
    p.dose = p.k * draw.log(0.03, 0.5)

    def slope(y, _):
        return [*saturating(y, p.g, y[0] + y[3], p.b * (y[0] + y[1])), -p.k * y[3]]

    def pulse(y):
        return np.append(y[:3] * p.shrink ** np.arange(3) / (1 + p.cull * y[0]), y[3] + p.dose * y[0])

    def read(y):
        return summary(y[:3]) | {"N": y[0], "drug": y[3]}

    def history(fine):
        def between(y, span):
            return flow(slope, y, np.array)(fine)(span)

        return _pulsed([*p.seed * uniform_moments(0, 1), 0], p.phase, 1, between, pulse, read)

    return Problem(draw.cycling(1, p.g, p.k, most=150), history, "periodic", period=1)
