"""What a result does in the long run, for tasks whose last value is only the phase of a cycle."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from parspm.arrays import Floats
from parspm.job.axes import Column
from parspm.job.outcome import DONE, Outcome

if TYPE_CHECKING:
    from parspm.analysis.results import Results

#: Without a verdict, this last part of a run shows whether it oscillates.
LATE = 0.25
# It must cross its middle so often, over at least this share of its size.
_FEWEST_CROSSINGS, _LEAST_SWING = 4, 0.01
_MOST_SERIES_READ = 5000


@dataclass(frozen=True, eq=False)
class Ranges:
    """For each task. All three are NaN unless it `is_periodic` by its verdict, or its series oscillates."""

    mean: Floats
    low: Floats
    high: Floats
    is_periodic: Column

    @property
    def cycles(self) -> Column:
        return np.isfinite(self.low)


def with_extremes(results: "Results", outcome: Outcome, name: str) -> tuple[Floats, Floats]:
    """The times and values of one column of a task's series, with its peaks and troughs between the samples.

    A pulse's time comes twice, with the values before and after it.
    """
    layout, (samples,) = results.catalogue.layout, outcome.tables["series"]
    times, values = samples[:, 0], samples[:, layout.series.index(name)]
    for turns in outcome.tables.get("series_extremes", ()):
        own = turns[turns[:, 1] == layout.table("series_extremes").labels["column"].index(name)]
        times, values = np.append(times, own[:, 0]), np.append(values, own[:, 2])
    times, first = np.unique(times, return_index=True)
    values = values[first]
    for jumps in outcome.tables.get("series_jumps", ()):
        if len(jumps):  # the two sides of each pulse take the place of a sample at its time
            pulses, rounding = jumps[:, 0], 1e-11 * np.abs(times).max()
            is_apart = pulses.searchsorted(times - rounding) == pulses.searchsorted(times + rounding)
            times = np.append(times[is_apart], pulses)
            values = np.append(values[is_apart], jumps[:, layout.series.index(name)])
    order = np.argsort(times, kind="stable")
    return times[order], values[order]


def ranges_of(results: "Results", name: str, rows: Column) -> Ranges:
    """`rows` rise. A verdict's own statistics are used where there are any, and else the series."""
    layout, found = results.catalogue.layout, np.full((3, len(rows)), np.nan)
    states = results.column("state")[rows] if "state" in layout.labels else np.full(len(rows), "unsettled")
    is_periodic = states == "periodic"
    if name not in layout.series[1:]:
        return Ranges(found[0], found[1], found[2], is_periodic)
    for k, statistic in enumerate(("mean", "min", "max")):
        column = f"{name}_{statistic}"
        if is_periodic.any() and column in layout.scalars and column not in layout.converging:
            found[k, is_periodic] = results.column(column)[rows[is_periodic]]
    unknown = np.flatnonzero((is_periodic & np.isnan(found).any(axis=0)) | (states == "unsettled"))
    if 0 < len(unknown) <= _MOST_SERIES_READ:
        for k, outcome in zip(unknown.tolist(), results.outcomes_of("series", rows[unknown]), strict=True):
            if outcome.status == DONE:
                seen = _late_range(*with_extremes(results, outcome, name), outcome.values.get("period", np.nan))
                found[:, k] = np.where(np.isnan(found[:, k]), seen, found[:, k])
    return Ranges(found[0], found[1], found[2], is_periodic)


def _late_range(times: Floats, values: Floats, period: float) -> Floats:
    span = LATE * (times[-1] - times[0])
    if period > 0:
        span = period * max(span // period, 1)
    late = times >= times[-1] - span
    times, values = times[late], values[late]
    if len(values) < 3 or not np.isfinite(values).all():
        return np.full(3, np.nan)
    low, high = values.min(), values.max()
    is_above = values > (low + high) / 2
    swings = np.count_nonzero(np.diff(is_above)) >= _FEWEST_CROSSINGS and high - low > _LEAST_SWING * max(high, -low)
    if not (swings or period > 0):
        return np.full(3, np.nan)
    return np.array([np.trapezoid(values, times) / (times[-1] - times[0]), low, high])
