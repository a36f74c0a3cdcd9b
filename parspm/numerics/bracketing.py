"""Find a root of a function between two points where its signs differ."""

import functools
import math
from collections.abc import Callable

from parspm.numerics.failure import Unsolved

# Bisection alone takes about 50 steps to reach the rounding of a root. Brent's method may need several times as many.
_MOST_ITERATIONS = 400
_NO_ROOT = "the sign does not change where it should"


def root_between(
    function: Callable[[float], float], low: float, high: float, within: float, share: float = 1e-15
) -> float:
    """Return a root to `within` plus a `share` of its size, by Brent's method (1973). Raises Unsolved without one."""
    from scipy.optimize import brentq

    # SciPy's own refusals are ValueErrors, which could not be told from those that `function` raises.
    @functools.cache
    def checked(x: float) -> float:
        value = float(function(x))
        if math.isnan(value):
            raise Unsolved(_NO_ROOT)
        return value

    ends = checked(float(low)), checked(float(high))
    if not min(ends) <= 0 <= max(ends):
        raise Unsolved(_NO_ROOT)
    root, result = brentq(
        checked, low, high, xtol=within, rtol=share, maxiter=_MOST_ITERATIONS, full_output=True, disp=False
    )
    if not result.converged:
        raise Unsolved(_NO_ROOT)
    return float(root)
