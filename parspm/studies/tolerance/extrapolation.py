"""Richardson extrapolation and error estimates, from one result at finer and finer resolutions."""

import math
from collections.abc import Sequence

import numpy as np

# Successive differences must shrink as the order predicts, to within this fraction.
_ORDER_SLACK = 0.1
_SAFETY = 2.0
FEWEST_LEVELS = 4


def estimate(sizes: Sequence[float], values: Sequence[float], order: int, proofs: int) -> tuple[float, float]:
    """The best value and its error, from results at the step `sizes`, finest last.

    Extrapolates only if the last `proofs` ratios of differences all show `order`. Otherwise the finest
    value stands, with an error that assumes no more than first order, or less if that is what is seen.
    """
    if math.isnan(values[-1]):
        return math.nan, math.nan
    if len(values) < FEWEST_LEVELS or not all(map(math.isfinite, values[-FEWEST_LEVELS:])):
        return values[-1], math.inf
    h, v = np.array(sizes), np.array(values)
    with np.errstate(all="ignore"):
        changes = np.diff(v)
        constants = changes / np.diff(h**order)
        agreement, shrinking = constants[1:] / constants[:-1], changes[:-1] / changes[1:]
    if len(agreement) >= proofs and (np.abs(agreement[-proofs:] - 1) <= _ORDER_SLACK).all():
        limits = v[1:] - constants * h[1:] ** order
        moves = np.abs(np.diff(limits))
        return float(limits[-1]), _SAFETY * float(max(moves[-1], moves[-2] / 2 ** (order + 1)))
    earlier = slice(-min(len(v), proofs + 2), -1)
    error = float(np.nanmax(np.abs(v[earlier] - v[-1]) * h[-1] / (h[earlier] - h[-1])))
    slowest = float(shrinking[-2:].min())
    if slowest > 0 and shrinking[-2:].max() < 2:
        error = max(error, abs(changes[-1]) / max(slowest - 1, 0.05))
    return values[-1], _SAFETY * error
