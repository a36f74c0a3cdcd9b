"""Richardson extrapolation and error estimates, from one result at finer and finer resolutions."""

import math

import numpy as np

from parspm.arrays import Floats

# Successive differences must shrink as the order predicts, to within this fraction.
_ORDER_SLACK = 0.1
_SAFETY = 2.0
FEWEST_LEVELS = 4


def estimate(values: Floats, order: int, proofs: int) -> tuple[float, float]:
    """The best value and its error, from results at steps that halve from each to the next.

    Extrapolates only if the last `proofs` ratios of differences all show `order`. Otherwise the finest value
    stands. Its error is then the sum of the differences still to come, if those shrink from the largest that the
    last levels suggest, and no faster than they have.
    """
    if math.isnan(values[-1]):
        return math.nan, math.nan
    if len(values) < FEWEST_LEVELS or not np.isfinite(values[-FEWEST_LEVELS:]).all():
        return values[-1], math.inf
    changes, ratio = np.diff(values), 2.0**order
    with np.errstate(all="ignore"):
        shrinking = changes[:-1] / changes[1:]
    if len(shrinking) >= proofs and (np.abs(shrinking[-proofs:] / ratio - 1) <= _ORDER_SLACK).all():
        limits = values[1:] + changes / (ratio - 1)
        moves = np.abs(np.diff(limits))
        return float(limits[-1]), _SAFETY * float(max(moves[-1], moves[-2] / (2 * ratio)))
    sizes = np.abs(changes[-(FEWEST_LEVELS - 1) :])
    with np.errstate(all="ignore"):
        seen = float(np.nan_to_num((sizes[0] / sizes[-1]) ** (1 / (len(sizes) - 1)), nan=ratio))
    rate = min(max(seen, 2.0), max(0.75 * ratio, 2.0))
    largest = float((sizes / rate ** np.arange(len(sizes))[::-1]).max())
    if (shrinking[-2:] > 0).all() and shrinking[-2:].max() < 2:  # steadily, but slowly
        rate = max(float(shrinking[-2:].min()), 1.05)
    return values[-1], _SAFETY * largest / min(rate - 1, 1.0)
