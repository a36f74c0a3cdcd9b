"""The table of scales under "Tolerance" in the manual, computed from the true solution and not by parspm.

A result's scale is its own size, or the least scale given here if that is larger. No family has an integral that
changes sign or whose terms cancel, so the manual's wider scales for those are not granted.
"""

import math
from collections.abc import Mapping

import numpy as np
from scipy.optimize import minimize_scalar

from reference.families.family import History
from reference.families.units import kind_of

#: An amount is measured against at least this share of its peak, and a variance against the next.
AMOUNT_SHARE, VARIANCE_SHARE = 1e-9, 1e-6
#: A count is measured against at least this share of its weight's integral over everybody.
COUNT_SHARE = 0.01
#: The growth rate is that of this last share of the run.
GROWTH_SHARE = 0.1
#: A peak is taken to be this many times the largest value seen, since the search may find only a local one.
PEAK_MARGIN = 2
#: The peak is searched for between the samples if the result ends below this share of them, where it may matter.
FALLEN = 1e-3

Results = Mapping[str, float]


def sample_times(t_end: float) -> list[float]:
    """Return times in order that cover both the earliest transients and the whole run."""
    return (t_end * np.union1d(np.geomspace(1e-6, 1, 25), np.linspace(0.1, 1, 10))).tolist()


def least_scales(final: Results, at: History, t_end: float, counts: Mapping) -> dict[str, float]:
    """Return the least scale of each final result."""
    least = {}
    for name in final:
        if name == "growth_rate":
            least[name] = 1 / (GROWTH_SHARE * t_end)
        elif kind_of(name) == "mean":
            least[name] = math.sqrt(abs(final[name.replace("mean", "variance", 1)]))
        elif kind_of(name) == "variance":
            least[name] = VARIANCE_SHARE * _peak(at, name, t_end)
        else:
            least[name] = AMOUNT_SHARE * _peak(at, name, t_end)
    for name, count in counts.items():
        whole = max(final["mass"], least["mass"]) * _mean_weight(count, final)
        least[name] = max(least[name], COUNT_SHARE * whole)
    return least


def _peak(at: History, name: str, t_end: float) -> float:
    """Estimate from above the largest size that the result has during the run."""

    def size(t):
        return abs(at(t).get(name, 0.0))

    times = sample_times(t_end)
    best = int(np.argmax([size(t) for t in times]))
    peak = size(times[best])
    if size(t_end) < FALLEN * peak:
        low, high = times[max(best - 1, 0)], times[best + 1]
        found = minimize_scalar(lambda t: -size(t), bounds=(low, high), options={"xatol": (high - low) / 100})
        peak = max(peak, -found.fun)
    return PEAK_MARGIN * peak


def _mean_weight(count: Mapping, final: Results) -> float:
    """The families weight their counts by 1, or by a state that is never negative."""
    if "weight" not in count:
        return 1.0
    return final.get("mean" if count["weight"] == "x" else f"mean_{count['weight']}", 0.0)
