"""Families with no closed form, solved by collocation at two resolutions."""

import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import expm

from reference.families.family import Problem, family, gauss, particle_summary, summary
from reference.families.flows import flow


def _leading(matrix) -> float:
    return float(np.linalg.eigvals(matrix).real.max())


@family(
    domain=[-2, 2],
    mortality="rivals - (A - x^2)",
    initial="(1 + tilt*x)/4",
    interactions={"rivals": "1/(1 + (x - y)^2)"},
)
def competition(draw, p):
    """The README's model, with Gauss points as traits. Its peaks narrow for ever, which limits the run."""
    p.A, p.tilt = draw.uniform(0.3, 3), draw.uniform(-0.4, 0.4)

    def history(fine):
        x, w = gauss(260 if fine else 220, -2, 2)
        kernel, fitness = 1 / (1 + (x - x[:, None]) ** 2), p.A - x**2

        def slope(logs, _):
            return fitness - kernel @ np.exp(np.clip(logs, -100, 10))

        return flow(slope, np.log(w * (1 + p.tilt * x) / 4), lambda logs: particle_summary(x, np.exp(logs)))(fine)

    return Problem(draw.duration(4, longest=500), history, "stationary")


@family(
    domain=[0, 1],
    mortality="N - 1 + strength*(x - optimum)^2 + u*(1 + x)",
    initial="seed*(2 - x)",
    integrals={"N": "1"},
    births=[{"rate": "u*(1 + x)", "kernel": "exp(-((y - x)/w)^2/2)"}],
)
def balance(draw, p):
    """Selection against mutation, whose kernel the domain cuts. It is a linear model, divided by 1 + ∫ mass dt."""
    p.strength, p.optimum, p.seed = draw.log(0.2, 1), draw.uniform(0.05, 0.95), draw.log(1e-3, 1)
    p.u, p.w = draw.log(0.02, 10), draw.log(0.03, 0.5)

    def history(fine):
        x, w = gauss(100 if fine else 80, 0, 1)
        kernel = w[:, None] * np.exp(-(((x[:, None] - x) / p.w) ** 2) / 2)
        mutation = (kernel / kernel.sum(axis=0) - np.eye(len(x))) * p.u * (1 + x)
        matrix = np.pad(mutation + np.diag(1 - p.strength * (x - p.optimum) ** 2), (0, 1))
        matrix[-1, :-1] = 1
        matrix -= _leading(matrix) * np.eye(len(matrix))

        def at(t):
            y = expm(matrix * t) @ np.append(w * p.seed * (2 - x), 1)
            return particle_summary(x, y[:-1] / y[-1]) | {"N": y[:-1].sum() / y[-1]}

        return at

    return Problem(draw.duration(1, 2 * p.u), history, "stationary")


@family(
    domain=[0, 1],
    growth="1 - x^2",
    mortality="r*x^2 + c",
    initial={"density": "1", "support": ["smallest", "smallest + 0.3"]},
    births=[{"rate": "2*r*x^2", "at": "x/2"}],
)
def cell_division(draw, p):
    """Fission that depends on size. The adjoint equation carries 1, x and x² back to the start, smoothly."""
    p.r, p.smallest = draw.log(0.5, 10), draw.uniform(0, 0.6)

    def adjoint(count):
        """The operator without c, on values at the returned points, and the matrix that interpolates them."""
        x = (chebyshev.chebpts2(count) + 1) / 2
        fit = np.linalg.inv(chebyshev.chebvander(2 * x - 1, count - 1))

        def values_at(points):
            return chebyshev.chebvander(2 * points - 1, count - 1) @ fit

        derivative = chebyshev.chebvander(2 * x - 1, count - 2) @ chebyshev.chebder(fit, scl=2)
        division = 2 * values_at(x / 2) - np.eye(count)
        return (1 - x**2)[:, None] * derivative + (p.r * x**2)[:, None] * division, x, values_at

    t_end, doubling = draw.duration(2, p.r), round(_leading(adjoint(24)[0]), 9)
    p.c = max(doubling - draw.sign() * draw.log(1, min(max(t_end, 1), 300)) / max(t_end, 1), 0)

    def history(fine):
        matrix, x, values_at = adjoint(28 if fine else 22)
        points, weights = gauss(20, p.smallest, p.smallest + 0.3)
        start, powers = weights @ values_at(points), np.vander(x, 3, increasing=True)
        matrix -= doubling * np.eye(len(x))
        return lambda t: summary(start @ expm(matrix * t) @ powers * math.exp((doubling - p.c) * t))

    return Problem(t_end, history, "exponential")
