"""Families of traits that do not move, whose equation holds at each Gauss point."""

import numpy as np

from reference.families.family import Problem, family, particle_summary
from reference.families.flows import flow

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
NODES, WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2


@family(
    domain=[0, 1],
    mortality="s*x + N + u - 1",
    initial="seed",
    integrals={"N": "1"},
    births=[{"rate": "u", "kernel": "1 + tilt*y"}],
)
def house_of_cards(draw, p):
    """Kingman's model: a mutant's trait owes nothing to its parent's."""
    p.u, p.tilt, p.seed = draw.log(0.05, 0.5), draw.uniform(0, 3), draw.log(1e-3, 1)
    p.s = p.u * draw.uniform(0.2, 1.5)
    mutants = WEIGHTS * (1 + p.tilt * NODES) / (1 + p.tilt / 2)

    def slope(m, _):
        return (1 - p.u - p.s * NODES - np.sum(m)) * m + p.u * np.sum(m) * mutants

    history = flow(slope, p.seed * WEIGHTS, lambda m: particle_summary(NODES, m) | {"N": m.sum()})
    return Problem(draw.duration(1), history, "stationary")
