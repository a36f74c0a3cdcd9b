"""Three models unlike the paper's, each as a job and as the same scheme in vectorised NumPy."""

import numpy as np
from reference.baseline import midpoints, rk4

_PLAIN = {"scheme": "euler", "merge": 0}

ENVIRONMENT = {
    "model": {
        "domain": [0, 1],
        "growth": "max(feeding - x, 0)",
        "mortality": "0.1",
        "initial": "1",
        "define": {"feeding": "food/(1 + food)"},
        "integrals": {"surface": "x^2"},
        "environment": {"food": {"rate": "0.5*food*(1 - food/3) - feeding*surface", "initial": 3}},
        "births": [{"rate": "0.75*feeding*x^2", "at": 0}],
    },
    "solver": _PLAIN | {"dt": 0.01, "t_end": 80, "particles": 1000},
}


def environment(n=1000, dt=0.01, steps=8000):
    x, m, food = midpoints(0, 1, n), np.full(n, 1 / n), 3.0
    for _ in range(steps):
        feeding = food / (1 + food)
        x = rk4(lambda y: np.maximum(feeding - y, 0), x, dt)  # noqa: B023
        surface = (x * x) @ m
        x, m = np.append(x, 0), np.append(m * (1 - 0.1 * dt), dt * 0.75 * feeding * surface)
        food += dt * (0.5 * food * (1 - food / 3) - feeding * surface)
    return x, m


EXPONENTIALS = {
    "model": {
        "domain": [0.01, 1],
        "growth": "0.3*(x^0.75 - x)",
        "mortality": "0.4*exp(-8*x) + 0.01*exp(3*x)",
        "initial": "1/0.99",
        "births": [{"rate": "0.5*log(1 + 4*x)/(1 + exp(10 - 20*x))", "at": 0.01}],
    },
    "solver": _PLAIN | {"dt": 0.005, "t_end": 25, "particles": 2000},
}


def exponentials(n=2000, dt=0.005, steps=5000):
    x, m = midpoints(0.01, 1, n), np.full(n, 1 / n)
    for _ in range(steps):
        x = rk4(lambda y: 0.3 * (y**0.75 - y), x, dt)
        born = dt * 0.5 * (np.log(1 + 4 * x) / (1 + np.exp(10 - 20 * x))) @ m
        x, m = np.append(x, 0.01), np.append(m * (1 - dt * (0.4 * np.exp(-8 * x) + 0.01 * np.exp(3 * x))), born)
    return x, m


INTERACTION = {
    "model": {
        "domain": [0, 1],
        "growth": "0.3*x*(1 - x)",
        "mortality": "crowding - x",
        "initial": "1",
        "interactions": {"crowding": "exp(-10*(x - y)^2)"},
    },
    "solver": _PLAIN | {"dt": 0.02, "t_end": 3, "particles": 2000},
}


def interaction(n=2000, dt=0.02, steps=150):
    x, m, kernel = midpoints(0, 1, n), np.full(n, 1 / n), np.empty((n, n))
    for _ in range(steps):
        x = rk4(lambda y: 0.3 * y * (1 - y), x, dt)
        np.square(np.subtract.outer(x, x, out=kernel), out=kernel)
        np.exp(np.multiply(kernel, -10, out=kernel), out=kernel)
        m = m * (1 - dt * (kernel @ m - x))
    return x, m
