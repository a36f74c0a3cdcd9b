"""A root between two points. Importing SciPy's would take longer than many a whole diagram does."""

import math
from collections.abc import Callable

from parspm.equilibria.system import Unsolved


def root_between(
    function: Callable[[float], float], low: float, high: float, within: float, share: float = 1e-15
) -> float:
    """To `within` plus a `share` of the root, by Chandrupatla's method: an inverse parabola through the last three
    points where that is monotone, and otherwise halving."""
    new, opposite, at_new, at_opposite = low, high, float(function(low)), float(function(high))
    if not (at_new <= 0 <= at_opposite or at_opposite <= 0 <= at_new):
        raise Unsolved("the sign does not change where it should")
    fraction = at_new / (at_new - at_opposite) if at_new != at_opposite else 0.5
    fraction = min(max(fraction, 0.01), 0.99) if math.isfinite(fraction) else 0.5
    for _ in range(400):
        best, least = (new, at_new) if abs(at_new) < abs(at_opposite) else (opposite, at_opposite)
        if not least or (margin := (within + share * abs(best)) / 2 / abs(opposite - new)) > 0.5:
            return float(best)
        trial = new + min(max(fraction, margin), 1 - margin) * (opposite - new)
        if math.isnan(value := float(function(trial))):
            break
        if (value > 0) != (at_new > 0):
            new, opposite, at_new, at_opposite = opposite, new, at_opposite, at_new
        old, new, at_old, at_new = new, trial, at_new, value
        place, height = (new - opposite) / (old - opposite), (at_new - at_opposite) / (at_old - at_opposite)
        fraction = 0.5
        if height * height < place and (1 - height) * (1 - height) < 1 - place:
            fraction = at_new / (at_opposite - at_new) * at_old / (at_opposite - at_old)
            fraction += (
                (old - new) / (opposite - new) * at_new / (at_old - at_new) * at_opposite / (at_old - at_opposite)
            )
    raise Unsolved("the sign does not change where it should")
