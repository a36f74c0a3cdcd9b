"""Families with a juvenile period of length 1, whose moments obey delay equations. Solved by the method of steps."""

import functools
import math

import numpy as np
from numpy.polynomial import chebyshev
from scipy.linalg import block_diag, expm

from reference.families.cycles import hopf_problem, past_hopf
from reference.families.family import Problem, family, species_summary, summary, uniform_moments

ADULTS = {"density": "seed", "support": [1, 2]}


@family(
    domain=[0, "inf"],
    growth=1,
    mortality="where(x < 1, c, d)",
    initial=ADULTS,
    integrals={"adults": "x >= 1"},
    births=[{"rate": "where(x >= 1, b/(1 + adults^n), 0)", "at": 0}],
)
def mackey_glass(draw, p):
    """The adults follow Mackey and Glass's equation, with an equilibrium at 1 that a high d makes unstable."""
    p.n, p.c, p.seed, ratio = draw.uniform(6, 10), draw.log(0.1, 1), draw.log(0.1, 1.5), past_hopf(draw)
    feedback = p.n / 2 - 1
    frequency = math.acos(-1 / feedback)
    p.d = ratio * frequency / math.sqrt(feedback**2 - 1)
    p.b = 2 * p.d * math.exp(p.c)
    return hopf_problem(draw, lambda fine: Steps(p, 48 if fine else 36).at, ratio, 2 * math.pi / frequency, p.b)


class Steps:
    """Chebyshev collocation on each unit of time. Rows hold the juveniles' three moments, then the adults'."""

    def __init__(self, p, count: int) -> None:
        nodes, identity = chebyshev.chebpts2(count), np.eye(count)
        self._p, self._fit = p, np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
        self._integral = chebyshev.chebvander(nodes, count) @ chebyshev.chebint(self._fit, lbnd=-1, scl=0.5)
        self._decay = {loss: np.linalg.inv(identity + loss * self._integral) for loss in (p.c, p.d)}
        self._start, self._newborns = np.append(np.zeros(3), p.seed * uniform_moments(1, 2)), np.zeros(count)
        self._units: list[np.ndarray] = []

    def at(self, t: float) -> dict[str, float]:
        y = self.moments(t)
        return summary(y[:3] + y[3:]) | {"adults": y[3]}

    def moments(self, t: float) -> np.ndarray:
        while len(self._units) <= t and not self._at_rest():
            self._step()
        return chebyshev.chebval(2 * (t % 1) - 1, self._fit @ self._units[min(int(t), len(self._units) - 1)].T)

    def _at_rest(self) -> bool:
        return len(self._units) > 1 and np.abs(self._units[-1] - self._units[-2]).max() < 1e-13

    def _step(self) -> None:
        p, maturing = self._p, self._newborns * math.exp(-self._p.c)
        adults = self._moments(self._start[3:], p.d, maturing, 0)
        self._newborns = p.b * adults[0] / (1 + adults[0] ** p.n)
        self._units.append(np.array(self._moments(self._start[:3], p.c, -maturing, self._newborns) + adults))
        self._start = self._units[-1][:, -1]

    def _moments(self, start, loss, at_one, at_zero) -> list[np.ndarray]:
        rows = []
        for k in range(3):
            gain = at_one + (k * rows[-1] if k else at_zero)
            rows.append(self._decay[loss] @ (start[k] + self._integral @ gain))
        return rows


@family(
    species={
        "larva": {
            "domain": [0, "inf"],
            "growth": 1,
            "mortality": "c + where(x > 1, k, 0)",
            "initial": 0,
            "births": [{"rate": "where(x > 1, k, 0)", "at": "x", "into": "adult"}],
        },
        "adult": {
            "domain": [0, "inf"],
            "growth": 1,
            "mortality": "d",
            "initial": ADULTS,
            "births": [{"rate": "b", "at": 0, "into": "larva"}],
        },
    }
)
def maturation(draw, p):
    """Larvae past age 1 become adults at a rate that may be very fast.

    The moments of young larvae, old larvae and adults obey y' = now·y + delayed·y(t − 1). All the units of time side
    by side are one linear ODE.
    """
    p.k, p.c, p.d, p.seed = draw.log(1, 4000), draw.log(0.1, 1), draw.log(0.5, 2), draw.log(0.1, 10)
    p.b = draw.log(1.5, 5) * p.d * math.exp(p.c) * (1 + p.c / p.k)
    t_end = draw.log(1.2, 25)
    now = block_diag(*(np.diag([1.0, 2], -1) - loss * np.eye(3) for loss in (p.c, p.c + p.k, p.d)))
    now[0, 6] = p.b
    now[6:, 3:6] = p.k * np.eye(3)
    delayed = np.zeros((9, 9))
    delayed[:6, 6] = p.b * math.exp(-p.c) * np.repeat([-1, 1], 3)

    @functools.cache
    def carry(count, time):
        return expm(time * (np.kron(np.eye(count), now) + np.kron(np.eye(count, k=-1), delayed)))

    def at(t):
        starts, whole = np.append(np.zeros(6), p.seed * uniform_moments(1, 2)), carry(int(max(t, t_end)) + 1, 1)
        for _ in range(int(t)):
            size = len(starts)
            starts = np.append(starts, whole[size - 9 : size, :size] @ starts)
        y = carry(int(t) + 1, t % 1)[-9:] @ starts
        return species_summary(larva=y[:3] + y[3:6], adult=y[6:])

    return Problem(t_end, lambda _: at, "exponential")
