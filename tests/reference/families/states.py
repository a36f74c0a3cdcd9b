"""Families with several states."""

import itertools
import math

import numpy as np
from scipy.linalg import expm

from reference.families.family import Problem, family, gauss, particle_summary, summary, uniform_moments
from reference.families.flows import flow

ORGANS = ("gut", "blood", "liver", "fat", "bone")


@family(
    states={
        "age": {"domain": [0, "inf"], "growth": 1},
        **{
            organ: {"domain": [0, "inf"], "growth": f"k*({source} - {organ})"}
            for source, organ in itertools.pairwise(("food", *ORGANS))
        },
    },
    mortality="c",
    initial={"positions": [{"age": 0.5, **dict.fromkeys(ORGANS, 0.3)}], "masses": ["seed"]},
    integrals={"N": "1"},
    environment={"food": {"rate": "1 - food - food*N", "initial": 1}},
    births=[{"rate": "food + a*liver", "at": {"age": 0, **dict.fromkeys(ORGANS, 0.1)}}],
)
def organs(draw, p):
    """Cohorts with six states, which grow linearly, so that the second moments of (1, states) are closed."""
    p.k, p.c, p.a, p.seed = draw.log(0.3, 5), draw.uniform(0.2, 0.8), draw.uniform(0, 0.3), draw.log(1e-2, 3)
    first, newborn = np.array([1, 0.5, *[0.3] * 5]), np.array([1, 0, *[0.1] * 5])

    def slope(y, _):
        moments, food = y[:-1].reshape(7, 7), y[-1]
        growth = p.k * (np.diag([0, 0, 1, 1, 1, 1], -1) - np.diag([0, 0, 1, 1, 1, 1, 1]))
        growth[1:3, 0] = 1, p.k * food
        births = (food * moments[0, 0] + p.a * moments[0, 4]) * np.outer(newborn, newborn)
        change = growth @ moments + moments @ growth.T - p.c * moments + births
        return np.append(change, 1 - food - food * moments[0, 0])

    def read(y):
        m = y[:-1].reshape(7, 7)
        by_state = {name: summary([m[0, 0], m[0, k], m[k, k]]) for k, name in enumerate(("age", *ORGANS), 1)}
        return _by_state(**by_state) | {"N": m[0, 0], "food": y[-1]}

    history = flow(slope, np.append(p.seed * np.outer(first, first), 1), read)
    return Problem(draw.duration(p.k, 1 + p.seed), history, "stationary")


def _by_state(**summaries) -> dict[str, float]:
    return {
        name if name == "mass" else f"{name}_{state}": value
        for state, own in summaries.items()
        for name, value in own.items()
    }


@family(
    states={
        "height": {"domain": [0, 2], "growth": "g*(2 - height)"},
        "girth": {"domain": [0, "inf"], "growth": "height + k*pull"},
    },
    mortality="c*shade",
    initial={"density": "1 + a*height*girth", "support": {"height": [0, 1], "girth": [0, 1]}},
    larger={"shade": {"weight": "1", "by": "height"}},
    interactions={"pull": "other_girth - girth"},
    counts={"short": {"between": {"height": [0, "edge"]}, "weight": "girth"}},
)
def stand(draw, p):
    """A density of trees that die in the shade of taller ones, and whose girths draw together.

    Heights keep their order, so the mass above a tree obeys u' = −c·u²/2. Girths stay linear in their first values.
    """
    p.g, p.k, p.c, p.a = draw.log(0.1, 1), draw.log(0.1, 1), draw.log(0.1, 3), draw.uniform(0, 2)
    t_end, cut = draw.duration(1, p.c, longest=5), draw.uniform(0.2, 0.8)
    p.edge = 2 - (2 - cut) * math.exp(-p.g * t_end)

    def history(fine):
        (x, wx), (y, wy) = (
            np.hstack([gauss(20 if fine else 16, *ends) for ends in ((0, cut), (cut, 1))]),
            gauss(2, 0, 1),
        )
        first, girths = np.repeat(x, 2), np.tile(y, len(x))
        start, above = np.outer(wx, wy).ravel() * (1 + p.a * first * girths), 1 - first + p.a * (1 - first**2) / 4

        def trees(t):
            return 2 - (2 - first) * math.exp(-p.g * t), start / (1 + p.c * above * t / 2) ** 2

        def slope(girth, t):
            height, m = trees(t)
            return height + p.k * (m @ girth - m.sum() * girth)

        girths_at = flow(slope, girths, np.array)(fine)

        def at(t):
            (height, m), girth = trees(t), girths_at(t)
            results = _by_state(height=particle_summary(height, m), girth=particle_summary(girth, m))
            return results | {"short": m @ (girth * (first < cut))}  # the cut is the edge only at t_end

        return at

    return Problem(t_end, history)


@family(
    states={"age": {"domain": [0, "inf"], "growth": 1}, "size": {"domain": [0, "inf"], "growth": "g"}},
    mortality="c",
    initial={"density": "1", "support": {"age": [0, 1], "size": [1, 2]}},
    transfers=[
        {
            "rate": 1,
            "count": 2,
            "at": {"age": 0},
            "kernel": "1",
            "support": {"size": ["(0.5 - w)*size", "(0.5 + w)*size"]},
        }
    ],
)
def budding(draw, p):
    """Cells divide unevenly, by a kernel in size, and their age starts again. Each state's moments are closed."""
    p.g, p.w, p.c = draw.log(0.3, 3), draw.uniform(0.05, 0.4), draw.uniform(0, 2)
    ages = np.diag([1.0, 2], -1) - np.diag([0.0, 2, 2])
    sizes = p.g * np.diag([1.0, 2], -1) + np.diag(uniform_moments(0.5 - p.w, 0.5 + p.w) / p.w - 2)

    def at(t):
        age, size = summary(expm(ages * t) @ uniform_moments(0, 1)), summary(expm(sizes * t) @ uniform_moments(1, 2))
        return _by_state(age=age, size=size) | {"mass": math.exp((1 - p.c) * t)}

    return Problem(draw.duration(1, longest=6), lambda _: at, "exponential")
