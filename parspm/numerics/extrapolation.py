"""Estimate the limit of a sequence, the error of that estimate, and from where on the sequence has settled.

Richardson extrapolation (Richardson and Gaunt, 1927) takes one result from each level of a discretisation whose step
halves from level to level. Aitken's Δ² process (Aitken, 1926) takes any sequence that converges geometrically.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from parspm.arrays import Floats


@dataclass(frozen=True)
class RichardsonConstants:
    """These decide when the differences between levels confirm an order, and how wide the error bar is."""

    min_levels: int = 3  # It takes two differences to show an order.
    last_slack: float = 0.1  # The last ratio of differences may miss 2^order by this fraction.
    earlier_slack: float = 0.25  # Earlier ratios may miss it by more, as higher orders still matter there.
    safety: float = 2.0  # An error that is estimated from the last change of a value is multiplied by this.
    rough_floor: float = 0.1  # Where a jump falls in a step is chance, so this share of the last change remains.
    first_floor: float = 0.01  # Two limits may agree by chance, so this share of the last change remains.
    unconfirmed_gain: float = 0.75  # Without a confirmed order, errors fall by at most this share of 2^order.
    slowest_ratio: float = 1.05  # Differences are assumed to shrink at least by this, so that their sum is finite.
    order_slack: float = 0.25  # An observed order counts as a whole number within this distance.
    rounding: float = 1e-13  # Smaller relative differences are rounding, and show no order.


RICHARDSON = RichardsonConstants()


def richardson(values: Floats, changes: Floats, ratio: float | NDArray[np.floating]) -> Floats:
    """Return the limits of values that have just moved by `changes`, if each further change is `ratio` times less."""
    return values + changes / (ratio - 1)


def estimate_limits(
    levels: Floats, noise: Floats, order: int, is_rough: bool, has_order: bool = True
) -> tuple[Floats, Floats]:
    """Return the best value and the error of each column of `levels`, which has a row for each level.

    A problem `is_rough` if its error need not be smooth in the step. Three levels suffice only for a smooth problem
    in which every column that changes by more than its `noise` shows `order`. With too few, the errors are infinite.
    Unless the error `has_order`, nothing is extrapolated, whatever the levels show.
    """
    changes, is_regular = np.diff(levels[-3:], axis=0), False
    if len(levels) >= RICHARDSON.min_levels:
        with np.errstate(all="ignore"):
            ratios = (changes[0] / changes[1])[np.abs(changes).max(axis=0) > noise]
        is_regular = _are_near(ratios, 2.0**order, RICHARDSON.last_slack)
    if len(levels) < RICHARDSON.min_levels + (0 if is_regular and not is_rough else 1):
        return levels[-1], np.where(np.isnan(levels[-1]), np.nan, math.inf)
    confirmations = 1 + int(is_rough) + int(not is_regular) if has_order else len(levels)
    values, errors = np.array([estimate_limit(column, order, confirmations) for column in levels.T]).T
    if is_rough:
        errors = np.maximum(errors, RICHARDSON.rough_floor * np.abs(changes[-1]))
    elif not is_regular:  # What spoils the order of one result, such as stiffness, reaches the others too, if faintly.
        errors = np.maximum(errors, RICHARDSON.first_floor * np.abs(changes[-1]))
    return values, errors


def estimate_limit(values: Floats, order: int, confirmations: int) -> tuple[float, float]:
    """Return the best value and its error, from one result at three or more levels.

    The value is extrapolated only if the last `confirmations` ratios of differences show `order`. Otherwise it is
    the finest one, and its error is the sum of the differences still to come, taken as a geometric series.
    """
    if math.isnan(values[-1]):
        return math.nan, math.nan
    if not np.isfinite(values[-4:]).all():
        return values[-1], math.inf
    changes, expected = np.diff(values[-5:]), 2.0**order
    with np.errstate(all="ignore"):
        ratios = changes[:-1] / changes[1:]
        if (
            len(ratios) >= confirmations
            and _are_near(ratios[-confirmations:], expected, RICHARDSON.earlier_slack)
            and _are_near(ratios[-1:], expected, RICHARDSON.last_slack)
        ):
            return _best_of_limits(richardson(values[-len(changes) :], changes, expected), changes[-1], expected)
        sizes = np.abs(changes[-3:])
        observed = float(np.nan_to_num((sizes[0] / sizes[-1]) ** (1 / (len(sizes) - 1)), nan=expected))
    ratio = max(min(observed, RICHARDSON.unconfirmed_gain * expected), 2.0)
    largest = float((sizes / ratio ** np.arange(len(sizes))[::-1]).max())
    if (ratios[-2:] > 0).all() and ratios[-2:].max() < 2:  # The convergence is monotonic, but below first order.
        ratio = max(float(ratios[-2:].min()), RICHARDSON.slowest_ratio)
    return values[-1], RICHARDSON.safety * largest / min(ratio - 1, 1.0)


def _are_near(ratios: Floats, expected: float, slack: float) -> bool:
    return bool((np.abs(ratios / expected - 1) <= slack).all())


def _best_of_limits(limits: Floats, change: float, ratio: float) -> tuple[float, float]:
    """Take the error from how the extrapolated `limits` have moved. If they show a higher order, extrapolate again.

    The error of a second extrapolation is its distance from the farther of the two limits that it combines (Ridders,
    1982). Two such extrapolations would agree far better, but prove nothing: the order is chosen so that they do.
    """
    moves, safety, slack = np.diff(limits), RICHARDSON.safety, RICHARDSON.earlier_slack
    if len(moves) == 1:
        return float(limits[-1]), safety * max(abs(moves[0]), RICHARDSON.first_floor * abs(change))
    observed, next_order, order_after = moves[-2] / moves[-1], 2 * ratio, 4 * ratio
    if (1 - slack) * next_order <= observed <= (1 + slack) * order_after:
        nearest = next_order if observed < (next_order + order_after) / 2 else order_after
        (best,) = richardson(limits[-1:], moves[-1:], nearest).tolist()
        return best, abs(best - float(limits[-2]))
    return float(limits[-1]), float(safety * max(abs(moves[-1]), abs(moves[-2]) / next_order))


def limits_at_observed_order(values: Floats) -> Floats:
    """Return for each level the limit from it and the two before, or NaN unless those three show a whole order."""
    limits = np.full(len(values), np.nan)
    with np.errstate(all="ignore"):
        changes = np.diff(values)
        observed = np.log2(changes[:-1] / changes[1:])
        order = np.round(observed)
        is_whole = (order >= 1) & (np.abs(observed - order) <= RICHARDSON.order_slack)
        limits[2:] = np.where(is_whole, richardson(values[2:], changes[1:], 2**order), np.nan)
    is_exact = np.abs(changes[1:]) + np.abs(changes[:-1]) <= RICHARDSON.rounding * np.abs(values[2:])
    limits[2:][is_exact] = values[2:][is_exact]
    return limits


def aitken_limit(last: float, fall: float, second_difference: float) -> float:
    """Return the limit of positive terms whose `last` is `fall` below the one before, or 0 unless the fall slows."""
    return last - fall**2 / second_difference if second_difference > 0 else 0.0


def settled_from(distances: Floats, allowed: float) -> int:
    """Return the first index from which no distance exceeds `allowed`. That is their number if the last one does."""
    outside = np.flatnonzero(distances > allowed)
    return int(outside[-1]) + 1 if len(outside) else 0
