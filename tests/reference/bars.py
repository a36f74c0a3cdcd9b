"""Both generators measure an error in bars by this one rule."""

import math


def in_bars(difference: float, bar: float, widest: float, truths_error: float) -> float:
    """Return the size of a result's `difference` from the truth, over its bar plus the truth's own error.

    A bar counts only up to `widest`, so that a huge or infinite one hides no wrong value. A bar that is negative or
    not a number covers nothing, and nothing covers a result that is not a number.
    """
    if math.isnan(difference) or not bar >= 0:
        return math.inf
    if difference == 0:
        return 0.0
    covered = min(bar, widest) + truths_error
    return abs(float(difference)) / float(covered) if covered else math.inf
