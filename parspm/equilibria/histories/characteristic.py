"""The characteristic function of a stationary state, whose roots are its eigenvalues."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg

from parspm.arrays import Floats, Integers
from parspm.equilibria.histories import tracing
from parspm.equilibria.histories.life import Life
from parspm.equilibria.histories.tracing import END, LOG_SURVIVAL
from parspm.equilibria.system import Unsolved, eliminated

# For values that locate a root, and for those that only count: the share of a life's yields that may be left out,
# and the most that λ times a panel's width may be.
_PRECISE, _ROUGH = (1e-13, 6.0), (1e-5, 12.0)


class Characteristic:
    """The determinant of the Jacobian for changes that grow as exp(λt). It is defined to the right of `edge`.

    For large λ it approaches a polynomial with the roots `fast_roots`, since then no cohort has time to respond.
    """

    def __init__(
        self, lives: Sequence[Life], columns: Sequence[Integers], direct: Floats, variables: int, feedback: Integers
    ) -> None:
        """The first `variables` unknowns have a time derivative, and those in `feedback` act on others."""
        self._lives, self._columns, self._direct, self._feedback = lives, columns, direct, feedback
        self._inertia = np.diag(np.arange(len(direct)) < variables).astype(float)
        self._decays = [_decay(life) for life in lives]
        self.edge = max(self._decays)
        self._traced: dict[tuple[float, float, bool], list[Life]] = {}
        self._instant = self._matrices(lives, np.zeros(1), is_instant=True)[0].real
        if not np.isfinite(self._instant).all():
            raise Unsolved("a rate has no derivative at this state")
        reduced = eliminated(self._instant, np.arange(len(direct)) < variables)
        self.fast_roots = scipy.linalg.eigvals(reduced) if variables else np.empty(0, complex)
        #: A line to the right of which the function is surely defined.
        self.start = 0.0 if self.edge < 0 else self.edge + max(1 / life.widths[1] for life in lives) / 10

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
        yields, ages = np.abs(life.yields[:, :, np.isin(life.cohort.cycle.rows, self._feedback)]), life.ages.ravel()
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

    def memory(self, line: float) -> float:
        """The longest delay that matters for roots near the line."""
        longest = max(self._age_holding(k, line, 0.05) for k in range(len(self._lives)))
        return longest or float(min(life.widths.sum() for life in self._lives)) / 10

    def _matrices(self, lives: Sequence[Life], exponents: Any, is_instant: bool = False) -> Any:
        matrices = np.tile(self._direct.astype(complex), (len(exponents), 1, 1))
        for life, columns in zip(lives, self._columns, strict=True):
            rows = life.cohort.cycle.rows
            if life.cohort.birth_rate:
                matrices[:, rows[:, None], columns] += life.response(exponents, is_instant)
            elif not is_instant:  # with nobody there, only newborns change anything
                amounts = (life.weights[:, :, None] * life.yields).reshape(life.ages.size, len(rows))
                matrices[:, rows, columns[-2]] += np.exp(-np.outer(exponents, life.ages)) @ amounts
        idle = np.setdiff1d(np.arange(len(self._direct)), self._feedback)
        idle = idle[self._inertia[idle, idle] == 0]
        matrices[:, idle], matrices[:, idle, idle] = 0.0, -1.0
        return matrices[:, :, :-1]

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
                life.cohort.live(math.inf, self._age_holding(k, line, share), longest).checked()
                for k, life in enumerate(self._lives)
            ]
        return self._traced[line, frequency, is_precise]

    def __call__(self, exponents: Any, is_precise: bool = True) -> Any:
        lives = self._resolving(float(exponents.real.min()), float(np.abs(exponents).max()), is_precise)
        with np.errstate(all="ignore"):
            values = np.linalg.det(self._matrices(lives, exponents) - exponents[:, None, None] * self._inertia)
        if not np.isfinite(values).all():
            raise Unsolved("the characteristic function is not finite")
        return values

    def limit(self, exponents: Any) -> Any:
        return np.linalg.det(self._instant - exponents[:, None, None] * self._inertia)


def _decay(life: Life) -> float:
    """The exponent with which the slowest of a life's yields dies away."""
    if life.ending == tracing.LEFT:
        return -math.inf
    first, last = np.abs(life.yields[-1, [0, -1]])
    seen = (first > 0) & (last > 0)
    slopes = np.log(last[seen] / first[seen]) / np.ptp(life.ages[-1])
    return float(slopes.max(initial=life.rates[-1, END, LOG_SURVIVAL]))
