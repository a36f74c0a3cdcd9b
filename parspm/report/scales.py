"""Choose between linear and logarithmic axes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from parspm.errors import InputError
from parspm.measures import Measure

SCALES = ("auto", "linear", "log")
_WIDE = 1e3  # a logarithmic axis is worth it only over three decades or more
_FLAT = 0.01  # on a linear axis, what is below this share of the range cannot be told from its lower end
_ROUNDING = 1e-12  # values below this share of the largest may be zero but for rounding
_LEAST_SPREAD = 1.5  # the median over the lowest state; less is a peak at the domain's end, not a spread over decades
TAIL = 1e-5  # this share of the mass may lie beyond each end of an axis, since it would not show


def spans_decades(values: ArrayLike) -> bool:
    """Return whether positive values are so far apart that a linear axis would press a quarter of them flat."""
    given = np.asarray(values, float).ravel()
    given = given[np.isfinite(given)]
    if not len(given) or given.min() <= 0:
        return False
    if np.count_nonzero(given > _ROUNDING * given.max()) < 2:  # one value dwarfs the rest, as with exponential growth
        return len(given) > 2 and np.median(given) > _WIDE * given.min()
    given = given[given > _ROUNDING * given.max()]
    return bool(given.max() > _WIDE * given.min() and np.quantile(given, 0.25, method="lower") < _FLAT * given.max())


def states_span_decades(measures: Sequence[Measure]) -> bool:
    """Return whether a linear axis of positive states would press half of a typical measure against its lower end."""
    shares = [TAIL, 0.5, 1 - TAIL]
    quantiles = np.array([quantiles_of(measure, shares) for measure in measures if measure.mass > 0]).reshape(-1, 3)
    if not len(quantiles) or quantiles.min() <= 0:
        return False
    low, high = quantiles.min(), quantiles.max()
    is_spread = np.median(quantiles[:, 1] / quantiles[:, 0]) > _LEAST_SPREAD
    return bool(is_spread and high > _WIDE * low and np.median(quantiles[:, 1]) - low < _FLAT * (high - low))


def quantiles_of(measure: Measure, shares: Sequence[float]) -> Any:
    running = np.cumsum(measure.masses)
    return measure.positions[np.searchsorted(running, np.array(shares) * running[-1])]


def is_log(scale: str, by_default: bool) -> bool:
    return by_default if scale == "auto" else scale == "log"


def choose_scale(ax: Any, which: str, scale: str, values: ArrayLike, nonpositive: str = "mask") -> None:
    """Make the axis `x` or `y` logarithmic if the user asked for that, or by default if the values span decades."""
    if is_log(scale, spans_decades(values)) and (np.asarray(values) > 0).any():
        getattr(ax, f"set_{which}scale")("log", nonpositive=nonpositive)


def set_scale(ax: Any, which: str, scale: str) -> None:
    """Put the axis `x` or `y` of a finished figure on the scale that the user asked for."""
    if scale in ("auto", getattr(ax, f"get_{which}scale")()):
        return
    smallest = getattr(ax.dataLim, f"minpos{which}")
    low, high = getattr(ax, f"get_{which}lim")()
    if scale == "log" and not (np.isfinite(smallest) and high > 0):
        raise InputError(f"the {which} axis of this figure has no positive values, so it cannot be logarithmic")
    if scale == "log" and not getattr(ax, f"get_autoscale{which}_on")():
        getattr(ax, f"set_{which}lim")(low if low > 0 else smallest, high)
    getattr(ax, f"set_{which}scale")(scale, **({"nonpositive": "clip"} if scale == "log" else {}))
