"""Families with diffusion, solved by finite volumes or by their closed moments."""

import numpy as np
from scipy.linalg import expm

from reference.families.family import Problem, family, summary, uniform_moments
from reference.families.flows import flow


def _volumes(cells, initial, growth, diffusion, fitness, fertility):
    """The moments at any time, of a population on [0, 1] whose births are at 0 and whose mortality is its mass.

    That is a linear model, divided by 1 + ∫ mass dt. Fluxes are central differences, and only growth carries
    anybody out at 1, where the density is level.
    """
    x, faces = (np.arange(cells) + 0.5) / cells, np.arange(1, cells) / cells
    left, right = np.eye(cells)[:-1], np.eye(cells)[1:]
    fluxes = growth(faces)[:, None] * (left + right) / 2 + cells * (left - right) * diffusion(x)
    matrix = np.pad(cells * (right - left).T @ fluxes + np.diag(fitness(x)), (0, 1))
    matrix[0, :-1] += fertility(x)
    matrix[-2, -2] -= cells * growth(np.ones(1))[0]
    matrix[-1, :-1] = 1
    matrix -= np.linalg.eigvals(matrix).real.max() * np.eye(cells + 1)

    def at(t):
        y = expm(matrix * t) @ np.append(initial(x) / cells, 1)
        return y[:-1] @ np.vander(x, 3, increasing=True) / y[-1]

    return at


def _by_volumes(initial, diffusion, fitness, growth=np.zeros_like, fertility=np.zeros_like):
    """A `Problem.history` from three grids, whose errors of second and fourth order cancel."""

    def history(fine):
        grids = [_volumes(k * (32 if fine else 24), initial, growth, diffusion, fitness, fertility) for k in (1, 2, 4)]

        def at(t):
            moments = np.array([1, -20, 64]) / 45 @ [grid(t) for grid in grids]
            return summary(moments) | {"N": moments[0]}

        return at

    return history


@family(
    domain=[0, 1],
    diffusion="d*(1 + a*x^2)",
    mortality="N - 1 + strength*(x - optimum)^2",
    initial="seed*(2 - x)",
    integrals={"N": "1"},
)
def spreading(draw, p):
    """Selection against diffusion, which depends on the state and reflects at both ends."""
    p.d, p.a, p.seed = draw.log(3e-3, 3), draw.uniform(-0.5, 3), draw.log(1e-3, 3)
    p.strength, p.optimum = draw.log(0.2, 1.2), draw.uniform(0.1, 0.9)
    history = _by_volumes(
        initial=lambda x: p.seed * (2 - x),
        diffusion=lambda x: p.d * (1 + p.a * x**2),
        fitness=lambda x: 1 - p.strength * (x - p.optimum) ** 2,
    )
    return Problem(draw.duration(1, p.seed), history, "stationary")


@family(
    domain=[0, 1],
    growth="g*(1 - x)",
    diffusion="d",
    mortality="N + s*x",
    initial="seed*(2 - x)",
    integrals={"N": "1"},
    births=[{"rate": "0.5 + x", "at": 0}],
)
def jostling(draw, p):
    """Random growth from an end of the domain, where births, drift and reflection meet."""
    p.g, p.d, p.s, p.seed = draw.log(0.1, 1), draw.log(0.02, 0.3), draw.uniform(0, 1), draw.log(1e-2, 1)
    history = _by_volumes(
        initial=lambda x: p.seed * (2 - x),
        diffusion=lambda x: np.full_like(x, p.d),
        fitness=lambda x: -p.s * x,
        growth=lambda x: p.g * (1 - x),
        fertility=lambda x: 0.5 + x,
    )
    return Problem(draw.duration(1), history, "stationary")


@family(
    domain=[0, 1],
    growth="g*(1 + x)",
    diffusion="d",
    mortality="N",
    initial="seed*(2 - x)",
    integrals={"N": "1"},
    births=[{"rate": "1.5", "at": 0}],
)
def leaking(draw, p):
    """Random growth that carries individuals out through the far end."""
    p.g, p.d, p.seed = draw.log(0.05, 0.4), draw.log(0.02, 0.2), draw.log(1e-2, 1)
    history = _by_volumes(
        initial=lambda x: p.seed * (2 - x),
        diffusion=lambda x: np.full_like(x, p.d),
        fitness=np.zeros_like,
        growth=lambda x: p.g * (1 + x),
        fertility=lambda x: np.full_like(x, 1.5),
    )
    return Problem(draw.duration(1, longest=10), history, "stationary")


@family(
    domain=[0, 1],
    growth="g*(target - x)",
    diffusion="d*x*(1 - x)",
    mortality="N",
    initial={"density": "seed", "support": [0.2, 0.6]},
    integrals={"N": "1"},
    births=[{"rate": "b*(1 + x)", "at": "founder"}],
)
def wright_fisher(draw, p):
    """Genetic drift, which vanishes at the ends, against mutation. The density may be infinite there."""
    p.g, p.target, p.d = draw.log(0.1, 3), draw.uniform(0.2, 0.8), draw.log(1e-3, 1)
    p.b, p.founder, p.seed = draw.log(0.1, 1), draw.uniform(0.1, 0.9), draw.log(1e-2, 3)

    def slope(m, _):
        moved = [0, p.g * (p.target * m[0] - m[1]), 2 * p.g * (p.target * m[1] - m[2]) + 2 * p.d * (m[1] - m[2])]
        return moved - m[0] * m + p.b * (m[0] + m[1]) * p.founder ** np.arange(3)

    history = flow(slope, p.seed * uniform_moments(0.2, 0.6), lambda m: summary(m) | {"N": m[0]})
    return Problem(draw.duration(p.g, 2 * p.d, 2 * p.b), history, "stationary")
