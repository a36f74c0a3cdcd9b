"""A family is one model, written in units of order 1, with a function that draws its parameters and solves it."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy.special import roots_legendre

import parspm
from reference.families.units import Units, counts_in_units, flux_names, model_in_units, state_names

#: The most that the fastest rate times t_end may be.
LONGEST_SPAN = 1e5

History = Callable[[float], dict[str, float]]


@dataclass(frozen=True)
class Problem:
    """`history(fine)` gives the results at any time. Its rough form, with `fine` false, measures its error.

    `attractor` is the long-run state, if the family knows one. A cycle has a `period`, or a `period_guess` from
    which the true one is measured. So has a forced model that grows exponentially.
    """

    t_end: float
    history: Callable[[bool], History]
    attractor: str | None = None
    period: float | None = None
    period_guess: float | None = None


class Draw:
    def __init__(self, *seed: int) -> None:
        self._rng = np.random.default_rng(seed)

    def uniform(self, low: float, high: float) -> float:
        return float(self._rng.uniform(low, high))

    def log(self, low: float, high: float) -> float:
        return math.exp(self.uniform(math.log(low), math.log(high)))

    def chance(self, probability: float) -> bool:
        return self.uniform(0, 1) < probability

    def sign(self) -> int:
        return 1 if self.chance(0.5) else -1

    def duration(self, *rates: float, longest: float = math.inf) -> float:
        """A t_end whose product with the fastest rate is log-uniform."""
        return self.log(1 / max(rates), min(LONGEST_SPAN / max(rates), longest))

    def cycling(self, period: float, *rates: float, most: float = 300) -> float:
        """A t_end of at most so many periods. Half are long, since few cycles would settle otherwise."""
        if self.chance(0.5):
            return min(period * self.log(20, most), LONGEST_SPAN / max(rates))
        return self.duration(*rates, 1 / period, longest=most * period)

    def units(self, shifts: bool, states=()) -> Units:
        """The unit of state has 24 bits and the shift is a whole number of them, so that a domain's ends are exact."""
        time, state, mass = (self.log(1e-9, 1e9) for _ in range(3))
        state, steps = float(np.float32(state)), self.sign() * round(self.log(1, 1000))
        shift = steps * state if shifts and self.chance(0.5) else 0.0
        return Units(time, state, mass, shift, {name: 2.0 ** round(self.uniform(-20, 20)) for name in states})


@dataclass(frozen=True, eq=False)
class Family:
    """`pose(draw, p)` sets the parameters as attributes of `p`. `shifts` allows a shift of the state."""

    name: str
    keys: dict
    counts: dict
    shifts: bool
    pose: Callable[[Draw, SimpleNamespace], Problem]

    def drawn(self, draw: Draw) -> tuple[dict[str, float], Problem]:
        parameters = SimpleNamespace()
        problem = self.pose(draw, parameters)
        return {name: float(value) for name, value in vars(parameters).items()}, problem

    @property
    def states(self) -> list[str]:
        return state_names(self.keys)

    @property
    def fluxes(self) -> list[str]:
        return list(flux_names(self.keys))

    @property
    def plain_units(self) -> Units:
        return Units(stretches=dict.fromkeys(self.states, 1.0))

    @functools.cached_property
    def model(self) -> parspm.Model:
        parameters = self.drawn(Draw(0))[0] | self.plain_units.parameters
        return parspm.Model(parameters=parameters, **model_in_units(self.keys))

    @property
    def output(self) -> dict:
        return {"counts": counts_in_units(self.counts, self.keys)} if self.counts else {}


def family(*, counts=None, shifts=True, **keys):
    """Make a family of the decorated function. The other keywords are those of `parspm.Model`."""
    return lambda pose: Family(pose.__name__, keys, counts or {}, shifts, pose)


def gauss(count: int, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    points, weights = roots_legendre(count)
    return low + (high - low) * (points + 1) / 2, (high - low) * weights / 2


def uniform_moments(low: float, high: float) -> np.ndarray:
    """∫ xᵏ dx for k = 0, 1, 2."""
    powers = np.arange(1, 4)
    return (high**powers - low**powers) / powers


def summary(moments, suffix: str = "") -> dict[str, float]:
    """The mass, mean and variance, from ∫ xᵏ dμ for k = 0, 1, 2."""
    mass, first, second = map(float, moments)
    if mass <= 0:
        return {f"mass{suffix}": 0.0}
    mean = first / mass
    return {f"mass{suffix}": mass, f"mean{suffix}": mean, f"variance{suffix}": second / mass - mean**2}


def species_summary(**moments) -> dict[str, float]:
    results = summary(np.sum(list(moments.values()), axis=0))
    for name, own in moments.items():
        results |= summary(own, f"_{name}")
    return results


def particle_summary(positions, masses) -> dict[str, float]:
    mass = float(masses.sum())
    if mass <= 0:
        return {"mass": 0.0}
    mean = float(positions @ (masses / mass))
    return {"mass": mass, "mean": mean, "variance": float((positions - mean) ** 2 @ (masses / mass))}
