"""Criteria from a run's rates of change whether it has settled, and when."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from parspm.arrays import Floats


class Check(NamedTuple):
    """Rates since the check before: of the profile's change, of log mass, of its departure from a straight line,
    of the fastest gain in any part's share and in any rare part's, and of the fastest absolute growth of any part.
    """

    time: float
    shape: float
    growth: float
    wobble: float
    gain: float = -math.inf
    rare_gain: float = -math.inf
    rescue: float = -math.inf


#: A history is an array with one check in each row.
TIME, SHAPE, GROWTH, WOBBLE, GAIN, RARE_GAIN, RESCUE = range(len(Check._fields))


def residuals(history: Floats, state: str) -> Floats:
    """The fastest relative change that the state does not account for."""
    growth = history[:, GROWTH]
    with np.errstate(invalid="ignore"):
        unexplained = np.diff(growth, prepend=math.inf) if state == "exponential" else growth
    return np.nan_to_num(np.max([history[:, SHAPE], history[:, WOBBLE], np.abs(unexplained)], axis=0), nan=math.inf)


def default_threshold(history: Floats, t_end: float) -> float:
    """3% over the length of the run, and far below the run's own fastest change."""
    seen = residuals(history, "stationary")
    return float(min(0.03 / t_end, max(0.05 * seen[seen < 1e300].max(initial=0.0), 1e-9 / t_end)))


@dataclass(frozen=True)
class Criteria:
    threshold: float
    t_end: float
    is_linear: bool

    def is_gaining(self, gains: Floats) -> bool:
        """An invader's rate of gain holds up, or adds up within the run. That of a part which is settling dies away."""
        return bool(gains[-1] > 0.1 / self.t_end or gains[-1] > max(self.threshold, 0.995 * gains[-2]))

    def steady_state(self, history: Floats) -> str | None:
        """`stationary` or `exponential`, if the last check shows either."""
        last, previous = history[-1], history[-2]
        if last[GAIN] * last[TIME] > 1 or self.is_gaining(history[-2:, RARE_GAIN]):
            return None
        if residuals(history[-2:], "stationary")[-1] <= self.threshold:
            return "stationary"
        settled = residuals(history[-2:], "exponential")[-1] <= self.threshold
        if not (settled and np.isfinite(history[-2:, GROWTH]).all()):
            return None
        slowing = abs(last[GROWTH] - previous[GROWTH]) / (last[TIME] - previous[TIME]) * last[TIME]
        # A nonlinear model has to show it over an e-folding at least.
        shown = self.is_linear or abs(last[GROWTH]) * last[TIME] >= 1
        return "exponential" if shown and slowing <= 0.05 * abs(last[GROWTH]) else None

    def settling_time(self, history: Floats, state: str) -> float:
        """When the residual last fell through the threshold."""
        times, seen = history[:, TIME], residuals(history, state)
        k = max(np.flatnonzero(seen > self.threshold), default=-1)
        if k < 0:
            return 0.0
        logs = np.log(np.clip([seen[k], self.threshold, seen[k + 1]], 1e-300, 1e300))
        return float(times[k] + (times[k + 1] - times[k]) * (logs[0] - logs[1]) / (logs[0] - logs[2]))
