"""A `larger` sum along a life is its total less the sum over all who are younger, so the life needs that total first.

The total is found by shooting, for each life by itself. Where the larger suppress the smaller, as trees do by shade, a
life is so sensitive to it that Newton's method for all unknowns together converges only from very close by.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.discretisations.renewal.life import Life
from parspm.measures.rounding import TINY
from parspm.numerics.bracketing import root_between
from parspm.numerics.failure import Unsolved

# A life's sums must match their totals to this share if it is to be reported. What is left is removed from the
# equations to first order, so where rounding allows no better, the second share suffices for Newton's iterates.
_MATCHED, _NEARLY_MATCHED = 1e-9, 1e-3
_TOO_SENSITIVE = "a life is too sensitive to the total of its hierarchy"
# The most steps, each of which is Newton's or a round of bracketing, and how often a bracket may double.
_MOST_STEPS, _MOST_DOUBLINGS = 20, 60


def _among(rows: Integers, listed: Integers) -> Integers:
    """Return where in a list of unknowns each of some rows stands."""
    return np.asarray((rows[:, None] == listed).argmax(axis=1))


def _excess(life: Life, rows: Integers) -> Floats:
    """Return by how much each of the cohort's sums exceeds its total. The totals are the unknowns at `rows`."""
    cohort = life.cohort
    return cohort.birth_rate * life.net[_among(rows, cohort.cycle.rows)] - cohort.values[rows]


def _mismatch(life: Life, rows: Integers) -> float:
    """Return the largest excess, as a share of the sizes of its sum and its total."""
    cohort = life.cohort
    sizes = abs(cohort.birth_rate) * life.gross[_among(rows, cohort.cycle.rows)] + np.abs(cohort.values[rows])
    return float((np.abs(_excess(life, rows)) / (sizes + TINY)).max())


def _newton_step(life: Life, rows: Integers) -> Floats:
    cycle = life.cohort.cycle
    slopes = life.steady_response()[_among(rows, cycle.rows)[:, None], _among(rows, cycle.columns)]
    return np.asarray(np.linalg.solve(np.eye(len(rows)) - slopes, _excess(life, rows)), float)


def _bracketed(trace: Callable[[Floats], Life], life: Life, rows: Integers, k: int) -> Life:
    """Solve for total k alone, from a bracket that grows towards the sum."""
    totals = life.cohort.values[rows]

    def traced(total: float) -> Life:
        totals[k] = total
        return trace(totals).checked()

    def excess(total: float) -> float:
        return float(_excess(traced(total), rows)[k])

    start, step = float(totals[k]), float(_excess(life, rows)[k])
    for _ in range(_MOST_DOUBLINGS):
        if excess(start + step) * step <= 0:
            return traced(root_between(excess, start, start + step, TINY))
        start, step = start + step, 2 * step
    raise Unsolved("the total of a hierarchy grows without bound")


def matched_life(trace: Callable[[Floats], Life], rows: Integers, guess: Floats) -> Life:
    """Return a life whose sums are the totals that `trace` was given. Bracketing takes over if Newton's step fails."""
    life = trace(guess).checked()
    for _ in range(_MOST_STEPS):
        if (mismatch := _mismatch(life, rows)) <= _MATCHED:
            break
        with contextlib.suppress(Unsolved, np.linalg.LinAlgError):
            trial = trace(life.cohort.values[rows] + _newton_step(life, rows)).checked()
            if _mismatch(trial, rows) < mismatch / 2:
                life = trial
                continue
        for k in range(len(rows)):
            life = _bracketed(trace, life, rows, k)
        if not _mismatch(life, rows) < mismatch:
            break
    if not _mismatch(life, rows) <= _NEARLY_MATCHED:
        raise Unsolved(_TOO_SENSITIVE)
    return life


def check_matched(life: Life, rows: Integers) -> None:
    """Raises Unsolved unless the life is accurate enough to be reported."""
    if len(rows) and _mismatch(life, rows) > _MATCHED:
        raise Unsolved(_TOO_SENSITIVE)
