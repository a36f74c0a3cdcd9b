"""Richardson extrapolation and error estimates, from one result at finer and finer resolutions."""

import math

import numpy as np
from numpy.typing import NDArray

from parspm.arrays import Floats

# Differences show an order if they shrink as it predicts, to within these fractions: the last ones, and earlier ones.
_LAST_SLACK, _EARLIER_SLACK = 0.1, 0.25
_SAFETY = 2.0
FEWEST_LEVELS = 3


def estimates(history: Floats, noise: Floats, order: int, is_rough: bool) -> tuple[Floats, Floats]:
    """Each result's best value and its error, from one row of results for each level.

    Three levels are enough only if the formulas cannot jump, and every result that changes by more than its `noise`
    shows the scheme's order. That is no accident.
    """
    with np.errstate(all="ignore"):
        changes = np.diff(history[-3:], axis=0)
        is_quiet = ~(np.abs(changes).max(axis=0, initial=0.0) > noise)
        is_regular = len(history) >= 3 and (is_quiet | _shows(changes[0] / changes[1], 2.0**order, _LAST_SLACK)).all()
    if len(history) < (FEWEST_LEVELS if is_regular and not is_rough else FEWEST_LEVELS + 1):
        return history[-1], np.where(np.isnan(history[-1]), np.nan, math.inf)
    proofs = (3 if is_rough else 2) - (1 if is_regular else 0)
    values, errors = np.array([estimate(column, order, proofs) for column in history.T]).T
    # Where a jump falls within a step is a matter of chance, and that part of the error does not extrapolate.
    return values, np.maximum(errors, 0.1 * np.abs(changes[-1])) if is_rough else errors


def _shows(shrinking: Floats, ratio: float, slack: float) -> NDArray[np.bool_]:
    return np.abs(shrinking / ratio - 1) <= slack


def estimate(values: Floats, order: int, proofs: int) -> tuple[float, float]:
    """The best value and its error, from three or more results at steps that halve from each to the next.

    Extrapolates only if the last `proofs` ratios of differences show `order`. Otherwise the finest value stands.
    Its error is then the sum of the differences still to come, if those shrink from the largest that the last
    levels suggest, and no faster than they have.
    """
    if math.isnan(values[-1]):
        return math.nan, math.nan
    if not np.isfinite(values[-4:]).all():
        return values[-1], math.inf
    changes, ratio = np.diff(values[-5:]), 2.0**order
    with np.errstate(all="ignore"):
        shrinking = changes[:-1] / changes[1:]
        is_proved = len(shrinking) >= proofs and _shows(shrinking[-proofs:], ratio, _EARLIER_SLACK).all()
        if is_proved and _shows(shrinking[-1:], ratio, _LAST_SLACK).all():
            limits = values[-len(changes) :] + changes / (ratio - 1)
            return _limit(limits, changes[-1], ratio)
        sizes = np.abs(changes[-3:])
        seen = float(np.nan_to_num((sizes[0] / sizes[-1]) ** (1 / (len(sizes) - 1)), nan=ratio))
    rate = min(max(seen, 2.0), max(0.75 * ratio, 2.0))
    largest = float((sizes / rate ** np.arange(len(sizes))[::-1]).max())
    if (shrinking[-2:] > 0).all() and shrinking[-2:].max() < 2:  # steadily, but slowly
        rate = max(float(shrinking[-2:].min()), 1.05)
    return values[-1], _SAFETY * largest / min(rate - 1, 1.0)


def _limit(limits: Floats, change: float, ratio: float) -> tuple[float, float]:
    """The error follows from how the extrapolated value has moved. If that shows a higher order, it is removed too."""
    moves = np.diff(limits)
    if len(moves) == 1:  # one move alone may be small by chance
        return float(limits[-1]), _SAFETY * max(abs(moves[0]), 0.01 * abs(change))
    error = _SAFETY * max(abs(moves[-1]), abs(moves[-2]) / (2 * ratio))
    shrinking = moves[-2] / moves[-1]
    # As the next order would, or the one after, or a mixture of them.
    if (1 - _EARLIER_SLACK) * 2 * ratio <= shrinking <= (1 + _EARLIER_SLACK) * 4 * ratio:
        higher = 2 * ratio if shrinking < 3 * ratio else 4 * ratio
        further = limits[-2:] + moves[-2:] / (higher - 1)
        return float(further[-1]), float(_SAFETY * max(abs(further[1] - further[0]), 0.03 * abs(moves[-1])))
    return float(limits[-1]), float(error)
