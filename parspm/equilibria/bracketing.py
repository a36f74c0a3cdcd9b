"""A root between two points."""

from collections.abc import Callable

from parspm.equilibria.system import Unsolved


def root_between(
    function: Callable[[float], float], low: float, high: float, within: float, share: float = 1e-15
) -> float:
    """To `within` plus a `share` of the root."""
    from scipy.optimize import brentq  # importing it would slow the start of every job

    try:
        return float(brentq(function, low, high, xtol=within, rtol=share, maxiter=400))
    except (ValueError, RuntimeError):
        raise Unsolved("the sign does not change where it should") from None
