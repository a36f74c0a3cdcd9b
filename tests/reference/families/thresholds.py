"""Families with transfers that happen on reaching a state."""

import math

import numpy as np

from reference.families.delays import ADULTS, Steps
from reference.families.family import Problem, family, gauss, particle_summary, species_summary


@family(
    species={
        "juvenile": {
            "domain": [0, 1],
            "growth": "a*(x + 1/(exp(a) - 1))",
            "mortality": "c",
            "initial": 0,
            "transfers": [{"when": "x >= 1", "into": "adult", "at": 1, "name": "maturing"}],
        },
        "adult": {
            "domain": [0, "inf"],
            "growth": 1,
            "mortality": "d",
            "initial": ADULTS,
            "integrals": {"adults": "1"},
            "births": [{"rate": "b/(1 + adults^n)", "at": 0, "into": "juvenile"}],
        },
    }
)
def ripening(draw, p):
    """Juveniles mature at the end of their domain, at age 1. With n ≤ 4 the adults' delay equation is stable."""
    p.a, p.n, p.c, p.d = draw.sign() * draw.log(0.1, 2), draw.uniform(1, 3), draw.log(0.1, 1), draw.log(0.3, 3)
    p.b, p.seed = 2 * p.d * math.exp(p.c), draw.log(0.1, 3)

    def history(fine):
        steps = Steps(p, 48 if fine else 36)

        def survivors(t, age):
            adults = steps.moments(t - age)[3] if t >= age else 0.0
            return p.b * adults / (1 + adults**p.n) * math.exp(-p.c * age)

        def at(t):
            ages, weights = np.hstack([gauss(24 if fine else 18, *ends) for ends in ((0, t % 1), (t % 1, 1))])
            masses, adults = weights * [survivors(t, age) for age in ages], steps.moments(t)[3:]
            juveniles = masses @ np.vander(np.expm1(p.a * ages) / math.expm1(p.a), 3, increasing=True)
            results = species_summary(juvenile=juveniles, adult=adults)
            return results | {"adults": adults[0], "maturing": survivors(t, 1)}

        return at

    return Problem(draw.duration(p.b, 1), history, "stationary")


@family(
    domain=[0, 4],
    growth="x",
    mortality="c + s*x",
    initial={"density": "1 + tilt*x", "support": [1, "top"]},
    transfers=[{"when": "x >= top", "at": "x/top", "count": "copies", "name": "dividing"}],
)
def sizer(draw, p):
    """Cells are reset, or divide, at a size inside the domain. They stay in step for ever, so nothing attracts."""
    p.top, p.tilt, p.s = draw.uniform(1.5, 3), draw.uniform(-0.3, 1), draw.log(0.03, 1)
    p.copies, p.c = 1 + draw.chance(0.6), draw.uniform(0, 1)
    cycle = math.log(p.top)

    def fate(first, turns, t):
        """The size, and the density over the first size. The integral of the size is all that has been grown."""
        size = first * math.exp(t - turns * cycle)
        grown = size - first + turns * (p.top - 1)
        return size, (1 + p.tilt * first) * p.copies**turns * np.exp(-p.c * t - p.s * grown)

    def at(t):
        turns = math.floor(t / cycle)
        arriving = math.exp((turns + 1) * cycle - t)
        parts = []
        for more, ends in enumerate([(1, arriving), (arriving, p.top)]):
            first, weights = gauss(20, *ends)
            size, density = fate(first, turns + more, t)
            parts.append((size, weights * density))
        return particle_summary(*np.hstack(parts)) | {"dividing": arriving * fate(arriving, turns, t)[1]}

    return Problem(draw.duration(1, longest=20), lambda _: at)
