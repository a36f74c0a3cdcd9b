"""The characteristic function of a stationary state, whose roots are its eigenvalues."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.equilibria.histories import tracing
from parspm.equilibria.histories.life import Life
from parspm.equilibria.histories.tracing import END, LOG_SURVIVAL
from parspm.equilibria.system import Unsolved, eliminated

# For values that locate a root, and for those that only count: the share of a life's yields that may be left out,
# and the most that λ times a panel's width may be.
_PRECISE, _ROUGH = (1e-13, 6.0), (1e-4, 12.0)


class Characteristic:
    """The determinant of the Jacobian for changes that grow as exp(λt). It is defined to the right of `edge`.

    For large λ it approaches a polynomial with the roots `fast_roots`, since then no cohort has time to respond.
    """

    def __init__(
        self, lives: Sequence[tuple[Life, Integers, Integers]], direct: Floats, unknowns: Integers, variables: int
    ) -> None:
        """Each life fills its rows and columns of the Jacobian, of which `direct` is the rest. Only `unknowns` change,
        and the first `variables` of them have a time derivative."""
        self._lives, self._places = [life for life, _, _ in lives], [(rows, columns) for _, rows, columns in lives]
        self._direct, self._unknowns = direct, unknowns
        has_rate = np.arange(len(unknowns)) < variables
        self._inertia, self._decays = np.diag(has_rate).astype(float), list(map(_decay, self._lives))
        self._traced: dict[tuple[float, float, bool], list[Life]] = {}
        self._instant = self._matrices(self._lives, np.zeros(1), is_instant=True)[0].real
        if not np.isfinite(self._instant).all():
            raise Unsolved("a rate has no derivative at this state")
        self.edge = max(self._decays)
        self.fast_roots = np.linalg.eigvals(eliminated(self._instant, has_rate)).astype(complex)
        #: A line to the right of which the function is surely defined.
        self.start = 0.0 if self.edge < 0 else self.edge + max(life.pace for life in self._lives)
        self.memory = functools.cache(self._memory)

    @property
    def old_age_rate(self) -> float:
        """The rate at which the oldest cohorts change their number, or NaN if there is no such steady rate."""
        rates = [life.rates[-2:, END, LOG_SURVIVAL] for life in self._lives if life.ending != tracing.LEFT]
        before, last = max(rates, key=lambda pair: pair[1], default=(math.nan, math.nan))
        return float(last) if abs(last - before) <= 1e-2 * abs(last) else math.nan

    def _age_holding(self, k: int, line: float, share: float) -> float:
        """The age after which only this share is left of each yield of life k, weighted by exp(-line·age)."""
        life = self._lives[k]
        line = min(line, 0.0) if life.cohort.birth_rate else line  # a change of the surroundings reaches every age
        if life.ending == tracing.LEFT and life.cohort.cycle.has_legacy:
            return float(life.widths.sum())
        yields, ages = np.abs(life.yields[:, :, np.isin(life.cohort.cycle.rows, self._unknowns)]), life.ages.ravel()
        yields = yields.reshape(len(ages), -1) * np.exp(np.minimum(-line * ages, 600))[:, None]
        beyond = yields[-1] / (line - self._decays[k])
        left = np.cumsum((life.weights.reshape(-1, 1) * yields)[::-1], axis=0)[::-1] + beyond
        matters = left[0] > 0
        if not matters.any():
            return 0.0
        shares = (left[:, matters] / left[0, matters]).max(axis=1)
        further = float((beyond[matters] / left[0, matters]).max())
        if further > share:
            return float(ages[-1] + math.log(further / share) / (line - self._decays[k]))
        return float(ages[shares < share].min(initial=life.widths.sum()))

    def _until(self, k: int, line: float, share: float) -> float:
        """A life that yields something as it leaves must be traced to that end, not to just before it."""
        life = self._lives[k]
        margin = 1.001 if life.ending == tracing.LEFT and life.cohort.cycle.has_legacy else 1.0
        return margin * self._age_holding(k, line, share)

    def _memory(self, line: float) -> float:
        """The longest delay that matters for roots near the line."""
        ages = [self._age_holding(k, line, 0.05) for k in range(len(self._lives))]
        stages = sum(age for age, life in zip(ages, self._lives, strict=True) if life.fate is not None)
        longest = max(stages, *ages)  # the delays of successive stages add up
        return longest or float(min(life.widths.sum() for life in self._lives)) / 10

    def _matrices(self, lives: Sequence[Life], exponents: Any, is_instant: bool = False) -> Any:
        matrices = np.tile(self._direct.astype(complex), (len(exponents), 1, 1))
        for life, (filled, columns) in zip(lives, self._places, strict=True):
            rows = filled[: len(life.cohort.cycle.rows)]
            if life.cohort.birth_rate:
                response = life.response(exponents, is_instant)
                matrices[:, filled[: response.shape[1], None], columns] += response[:, : len(filled)]
            elif not is_instant:  # with nobody there, only newborns change anything
                amounts = (life.weights[:, :, None] * life.yields).reshape(life.ages.size, len(rows))
                matrices[:, rows, columns[-2]] += np.exp(-np.outer(exponents, life.ages)) @ amounts
                if life.legacy.any():
                    matrices[:, rows, columns[-2]] += np.outer(np.exp(-exponents * life.widths.sum()), life.legacy)
        return matrices[:, self._unknowns[:, None], self._unknowns]

    def _resolving(self, line: float, frequency: float, is_precise: bool) -> list[Life]:
        """The lives again, long and fine enough. Requests are rounded, so that neighbours share them."""
        if math.isfinite(self.edge):
            line = self.edge + 2.0 ** (math.floor(4 * math.log2(line - self.edge)) / 4)
        elif line:
            line = 0.0 if line > 0 else -(2.0 ** math.ceil(math.log2(-line)))
        frequency = 2.0 ** (math.ceil(2 * math.log2(frequency)) / 2) if frequency else 0.0
        if (line, frequency, is_precise) not in self._traced:
            share, phase = _PRECISE if is_precise else _ROUGH
            longest = phase / frequency if frequency else math.inf
            self._traced[line, frequency, is_precise] = [
                life.cohort.live(math.inf, self._until(k, line, share), longest).checked()
                for k, life in enumerate(self._lives)
            ]
        return self._traced[line, frequency, is_precise]

    def _jacobians(self, exponents: Any, is_precise: bool) -> Any:
        lives = self._resolving(float(exponents.real.min()), float(np.abs(exponents).max()), is_precise)
        jacobians = self._matrices(lives, exponents) - exponents[:, None, None] * self._inertia
        if not np.isfinite(jacobians).all():
            raise Unsolved("the characteristic function is not finite")
        return jacobians

    def __call__(self, exponents: Any, is_precise: bool = True) -> Any:
        return np.linalg.det(self._jacobians(exponents, is_precise))

    def gain(self, rate: float) -> float:
        """For a group that is absent: positive if it would grow faster than at this rate."""
        return float(np.linalg.eigvals(self._jacobians(np.array([complex(rate)]), True)[0].real).real.max())

    def limit(self, exponents: Any) -> Any:
        return np.linalg.det(self._instant - exponents[:, None, None] * self._inertia)


def _decay(life: Life) -> float:
    """The exponent with which the slowest of a life's yields dies away."""
    if life.ending == tracing.LEFT:
        return -math.inf
    weights = np.abs(life.yields[1:]) * np.exp(-np.maximum(life.points[1:, : tracing.NODES, LOG_SURVIVAL, None], -700))
    first, last = np.abs(life.yields[-1, [0, -1]])
    rising = (first > 0) & (weights[-1, -1] >= weights.max(axis=(0, 1)) / 2)  # one that has faded is mere rounding
    slopes = np.log(last[rising] / first[rising]) / np.ptp(life.ages[-1])
    return float(slopes.max(initial=life.rates[-1, END, LOG_SURVIVAL]))
