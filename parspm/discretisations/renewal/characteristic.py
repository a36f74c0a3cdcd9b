"""The roots of a stationary state's characteristic function are its eigenvalues."""

import cmath
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.discretisations.renewal import layout
from parspm.discretisations.renewal.layout import END, LOG_SURVIVAL
from parspm.discretisations.renewal.life import Life
from parspm.numerics.failure import Unsolved
from parspm.numerics.pencils import eliminated
from parspm.numerics.spectra import eigenvalues

# For values that locate a root, and for those that only count: the share of a life's yields that may be left out,
# and the most that λ times a panel's width may be.
_PRECISE, _ROUGH = (1e-13, 6.0), (1e-4, 12.0)
# The longest delay is the age after which this share of the yields is left.
_DELAY_TAIL = 0.05
# The rate at which the oldest cohorts change is steady once it differs by less than this share between panels.
_STEADY_RATE = 1e-2
# With a root at zero divided out, exponents stay this share of the roots' usual spacing away from it.
_LEAST_EXPONENT = 1e-5
# No root is sought closer to the abscissa than this share of its distance, since lives must be traced ever further.
_CLOSEST = 0.1
# Without an abscissa, they are sought this many units to the left, where old ages outweigh young ones by exp(30).
_FURTHEST = 30.0
# Lives that were traced for one frequency also serve those that are up to this many times lower. For a root, which
# moves as it is refined, they are traced for a frequency that is higher by the second factor.
_MOST_SPARE, _HEADROOM = 4.0, 1.25


class _Places(NamedTuple):
    """A life's `outputs` and `inputs` that count, and their `rows` and `columns` in the matrix."""

    rows: Integers
    outputs: Integers
    columns: Integers
    inputs: Integers

    @classmethod
    def of(cls, rows: Integers, columns: Integers, unknowns: Integers) -> "_Places":
        outputs, own_rows = (rows[:, None] == unknowns).nonzero()
        inputs, own_columns = (columns[:, None] == unknowns).nonzero()
        return cls(own_rows, outputs, own_columns, inputs)


class Characteristic:
    """The determinant of the Jacobian for changes that grow as exp(λt).

    It is defined to the right of `abscissa`, where the Laplace transforms of the lives converge. For large λ it
    approaches a polynomial with the roots `fast_roots`, since then no cohort has time to respond.
    """

    def __init__(
        self,
        lives: Sequence[tuple[Life, Integers, Integers]],
        direct: Floats,
        unknowns: Integers,
        variables: int,
        zeros: int = 0,
    ) -> None:
        """Each life comes with its rows and columns of the Jacobian, of which `direct` is the rest.

        Only `unknowns` change. They are so many `variables`, which have a time derivative, then the lives' birth
        rates, and then integrals. The determinant is divided by λ for each of the `zeros`, which are the roots that
        belong to conserved totals.
        """
        self.zeros = zeros
        self._lives, self._direct = [life for life, _, _ in lives], direct[unknowns[:, None], unknowns]
        self._places = [_Places.of(rows, columns, unknowns) for _, rows, columns in lives]
        has_rate = np.arange(len(unknowns)) < variables
        self._mass_matrix, self._decays = np.diag(has_rate).astype(float), list(map(_decay, self._lives))
        self._traced: dict[tuple[float, float, bool], list[Life]] = {}
        self._tails: dict[tuple[int, float], tuple[Floats, float]] = {}
        self._delays: dict[float, float] = {}
        self._instant = self._assembled(self._lives, np.zeros(1, complex), is_instant=True)[0].real
        if not np.isfinite(self._instant).all():
            raise Unsolved("a rate has no derivative at this state")
        self.abscissa = max(self._decays)
        self.fast_roots = eigenvalues(eliminated(self._instant, has_rate)) if variables else np.empty(0, complex)
        #: A line to the right of which the function is surely defined.
        self.safe_line = 0.0 if self.abscissa < 0 else self.abscissa + max(life.early_rate for life in self._lives)
        #: The inverse of the longest delay, by which lengths in the complex plane are measured.
        self.unit = 1 / self.longest_delay(self.safe_line)
        #: The line beyond which no root is sought.
        self.leftmost = -_FURTHEST * self.unit
        if math.isfinite(self.abscissa):
            self.leftmost = self.abscissa + _CLOSEST * (self.safe_line - self.abscissa)

    @property
    def old_age_rate(self) -> float:
        """The rate at which the oldest cohorts change their number, or NaN if there is no such steady rate."""
        rates = [life.rates[-2:, END, LOG_SURVIVAL] for life in self._lives if life.ending != layout.LEFT]
        before, last = max(rates, key=lambda pair: pair[1], default=(math.nan, math.nan))
        return float(last) if abs(last - before) <= _STEADY_RATE * abs(last) else math.nan

    def _tail(self, k: int, line: float) -> tuple[Floats, float]:
        """Return the largest share of any yield of life k that comes from each node on, and that after the last node.

        Yields are weighted by exp(-line·age).
        """
        if (k, line) not in self._tails:
            life = self._lives[k]
            matters = [own for own in self._places[k].outputs.tolist() if own < len(life.net) and life.gross[own] > 0]
            factors = np.exp(np.minimum(-line * life.ages.ravel(), 600))  # the cap keeps their sums finite
            beyond = np.abs(life.yields[-1, -1, matters]) * factors[-1] / (line - self._decays[k])
            left = (np.abs(life.amounts.T[matters]) * factors)[:, ::-1].cumsum(axis=1)[:, ::-1] + beyond[:, None]
            whole = np.maximum(left[:, 0], 1e-320)
            shares = (left / whole[:, None]).max(axis=0, initial=0.0)
            self._tails[k, line] = shares, float((beyond / whole).max(initial=0.0))
        return self._tails[k, line]

    def _age_leaving(self, k: int, line: float, share: float) -> float:
        """Return the age after which only this share is left of each yield of life k, weighted by exp(-line·age)."""
        life = self._lives[k]
        line = min(line, 0.0) if life.cohort.birth_rate else line  # a change of the surroundings reaches every age
        if life.ending == layout.LEFT and life.cohort.cycle.has_exit_yield:
            return float(life.widths.sum())
        (shares, further), ages = self._tail(k, line), life.ages.ravel()
        if further > share:
            return float(ages[-1] + math.log(further / share) / (line - self._decays[k]))
        first = np.count_nonzero(~(shares < share))
        return float(ages[first] if first < len(ages) else life.widths.sum())

    def _until(self, k: int, line: float, share: float) -> float:
        """Return the age to trace life k to. One with a yield at its exit is traced a little beyond, to reach it."""
        life = self._lives[k]
        margin = 1.001 if life.ending == layout.LEFT and life.cohort.cycle.has_exit_yield else 1.0
        return margin * self._age_leaving(k, line, share)

    def longest_delay(self, line: float) -> float:
        """Return the longest delay that matters for roots near a vertical line. Its inverse is their usual spacing."""
        if (line := self._rounded(line)) not in self._delays:
            ages = [self._age_leaving(k, line, _DELAY_TAIL) for k in range(len(self._lives))]
            stages = sum(age for age, life in zip(ages, self._lives, strict=True) if life.fate is not None)
            longest = max(stages, *ages)  # the delays of successive stages add up
            self._delays[line] = longest or float(min(life.widths.sum() for life in self._lives)) / 10
        return self._delays[line]

    def _assembled(self, lives: Sequence[Life], exponents: Any, is_instant: bool = False) -> Any:
        """Add up the matrices from these tracings of the lives. `is_instant` leaves out all that is delayed."""
        matrices = self._direct - exponents[:, None, None] * self._mass_matrix
        for life, (rows, outputs, columns, inputs) in zip(lives, self._places, strict=True):
            if life.cohort.birth_rate:
                response = life.response(exponents, is_instant)
            elif is_instant:
                continue
            else:  # with nobody there, only newborns change anything
                response = np.zeros((len(exponents), len(life.net), life.cohort.tracer.inputs), complex)
                response[:, :, -2] = life.discounted(exponents)
            count = outputs.searchsorted(response.shape[1])  # a life that is cut short passes nothing on
            matrices[:, rows[:count, None], columns] += response[:, outputs[:count, None], inputs]
        return matrices

    def _rounded(self, line: float) -> float:
        """Move a line left onto a geometric grid, so that close lines share their traces, even across `safe_line`."""
        if math.isfinite(self.abscissa):
            room = self.safe_line - self.abscissa
            steps = math.floor(4 * math.log2((line - self.abscissa) / room) + 0.5) - 0.5
            return self.abscissa + room * 2.0 ** (steps / 4)
        return 0.0 if line >= 0 else -(2.0 ** math.ceil(math.log2(-line)))

    def _resolving(self, line: float, frequency: float, is_precise: bool) -> list[Life]:
        """Return the lives traced long and finely enough. An earlier trace serves, unless it is needlessly fine."""
        frequency = max(frequency, self.unit)
        for (left, highest, was_precise), lives in self._traced.items():
            if left <= line and frequency <= highest <= _MOST_SPARE * frequency and was_precise >= is_precise:
                return lives
        share, phase = _PRECISE if is_precise else _ROUGH
        line, frequency = self._rounded(line), frequency * (_HEADROOM if is_precise else 1.0)
        lives = self._traced[line, frequency, is_precise] = [
            life.cohort.trace(math.inf, self._until(k, line, share), phase / frequency).checked()
            for k, life in enumerate(self._lives)
        ]
        return lives

    def matrices(self, exponents: Any, is_precise: bool = True) -> Any:
        """Return the characteristic matrix at each exponent."""
        lives = self._resolving(float(exponents.real.min()), float(np.abs(exponents).max()), is_precise)
        jacobians = self._assembled(lives, exponents)
        if not cmath.isfinite(jacobians.sum()):
            raise Unsolved("the characteristic function is not finite")
        return jacobians

    def __call__(self, exponents: Any, is_precise: bool = True) -> Any:
        if not self.zeros:
            return np.linalg.det(self.matrices(exponents, is_precise))
        exponents = self._off_zero(exponents)
        return np.linalg.det(self.matrices(exponents, True)) / exponents**self.zeros

    def _off_zero(self, exponents: Any) -> Any:
        """Move any exponent at which the division by λ would cancel all digits. The quotient is smooth there."""
        least = _LEAST_EXPONENT * self.unit
        return np.where(np.abs(exponents) < least, least, exponents)

    def gain(self, rate: float) -> float:
        """Return a number that is positive if a group that is absent would grow faster than at this rate.

        It is the Perron root of the matrix without its integrals, whose weights may have either sign. Scaling the
        variables' rows frees it of the unit of time, and does not change its sign.
        """
        matrix = self.matrices(np.array([complex(rate)]), True)[0].real
        matrix[: len(self.fast_roots)] /= self.unit
        amounts = np.arange(len(matrix)) < len(self.fast_roots) + len(self._lives)
        return float(eigenvalues(matrix if amounts.all() else eliminated(matrix, amounts)).real.max())

    def limit(self, exponents: Any) -> Any:
        """Evaluate the polynomial that the function approaches for large exponents."""
        count = len(self.fast_roots)
        values = np.linalg.det(self._instant[count:, count:]) * (self.fast_roots[:, None] - exponents).prod(axis=0)
        return values / self._off_zero(exponents) ** self.zeros if self.zeros else values


def _decay(life: Life) -> float:
    """Return the exponent with which a life's slowest yield dies away. Survival is floored so that 1/S is finite."""
    if life.ending == layout.LEFT:
        return -math.inf
    weights = np.abs(life.yields[1:]) * np.exp(-np.maximum(life.points[1:, : layout.NODES, LOG_SURVIVAL, None], -700))
    first, last = np.abs(life.yields[-1, [0, -1]])
    rising = (first > 0) & (weights[-1, -1] >= weights.max(axis=(0, 1)) / 2)  # one that has faded is mere rounding
    slopes = np.log(last[rising] / first[rising]) / np.ptp(life.ages[-1])
    return float(slopes.max(initial=life.rates[-1, END, LOG_SURVIVAL]))
