"""Find the long-run mean and range of a result that oscillates, whose last value shows only a phase."""

import warnings
from dataclasses import dataclass

import numpy as np

from parspm.analysis.task_table import TaskTable
from parspm.arrays import Floats
from parspm.job.axes import Column
from parspm.job.outcome import DONE, Outcome

_MOST_SERIES_READ = 5000  # reading more would make a figure slow
_TIME_ROUNDING = 1e-11  # times that differ by less than this share are the same


@dataclass(frozen=True)
class _OscillationTest:
    """Holds the thresholds by which a time series oscillates, for a task whose column `state` does not tell."""

    late_share: float = 0.25  # only this last part of the run counts, when transients have had time to fade
    fewest_crossings: int = 4  # of the middle of the range: two whole periods
    least_amplitude: float = 0.01  # relative to the values; less would not show in a figure


_OSCILLATION = _OscillationTest()


@dataclass(frozen=True, eq=False)
class CycleRanges:
    """Holds each task's mean and range: NaN unless its verdict `is_periodic`, or its series oscillates."""

    mean: Floats
    low: Floats
    high: Floats
    is_periodic: Column

    @property
    def oscillates(self) -> Column:
        return np.isfinite(self.low)


def with_extremes(results: TaskTable, outcome: Outcome, name: str) -> tuple[Floats, Floats]:
    """Return the times and values of one column of a task's series, with its extremes between the samples.

    A pulse's time comes twice, with the values before and after it.
    """
    layout, (samples,) = results.catalogue.layout, outcome.tables["series"]
    times, values = samples[:, 0], samples[:, layout.series.index(name)]
    for turns in outcome.tables.get("series_extremes", ()):  # columns: time, result's index, value
        own = turns[turns[:, 1] == layout.table("series_extremes").labels["column"].index(name)]
        times, values = np.append(times, own[:, 0]), np.append(values, own[:, 2])
    times, first = np.unique(times, return_index=True)
    values = values[first]
    for jumps in outcome.tables.get("series_jumps", ()):
        if len(jumps):  # the two sides of each pulse take the place of a sample at its time
            pulses, rounding = jumps[:, 0], _TIME_ROUNDING * np.abs(times).max()
            is_apart = pulses.searchsorted(times - rounding) == pulses.searchsorted(times + rounding)
            times = np.append(times[is_apart], pulses)
            values = np.append(values[is_apart], jumps[:, layout.series.index(name)])
    order = np.argsort(times, kind="stable")
    return times[order], values[order]


def ranges_of(results: TaskTable, name: str, rows: Column) -> CycleRanges:
    """Return the ranges of the tasks in `rows`, which rise: from their stored statistics, or else from the series."""
    layout, found = results.catalogue.layout, np.full((3, len(rows)), np.nan)
    states = results.column("state")[rows] if layout.has_verdicts else np.full(len(rows), "unsettled")
    is_periodic = states == "periodic"
    if name not in layout.series[1:]:
        return CycleRanges(found[0], found[1], found[2], is_periodic)
    for k, statistic in enumerate(("mean", "min", "max")):
        column = f"{name}_{statistic}"
        if is_periodic.any() and column in layout.scalars and column not in layout.converging:
            found[k, is_periodic] = results.column(column)[rows[is_periodic]]
    unknown = np.flatnonzero((is_periodic & np.isnan(found).any(axis=0)) | (states == "unsettled"))
    if len(unknown) > _MOST_SERIES_READ:
        warnings.warn(
            f"over {_MOST_SERIES_READ:,} tasks are too many to search for oscillations, so their last values are "
            "drawn. Select fewer tasks, or run with [stationary].",
            stacklevel=2,
        )
    elif len(unknown):
        for k, outcome in zip(unknown.tolist(), results.outcomes_of("series", rows[unknown]), strict=True):
            if outcome.status == DONE:
                seen = _late_mean_and_range(
                    *with_extremes(results, outcome, name), outcome.values.get("period", np.nan)
                )
                found[:, k] = np.where(np.isnan(found[:, k]), seen, found[:, k])
    return CycleRanges(found[0], found[1], found[2], is_periodic)


def _late_mean_and_range(times: Floats, values: Floats, period: float) -> Floats:
    """Return the mean, minimum and maximum over the end of a series, or NaNs if it does not oscillate there."""
    span = _OSCILLATION.late_share * (times[-1] - times[0])
    if period > 0:
        span = period * max(span // period, 1)
    late = times >= times[-1] - span
    times, values = times[late], values[late]
    if len(values) < 3 or not np.isfinite(values).all():
        return np.full(3, np.nan)
    low, high = values.min(), values.max()
    crosses_often = np.count_nonzero(np.diff(values > (low + high) / 2)) >= _OSCILLATION.fewest_crossings
    is_visible = high - low > _OSCILLATION.least_amplitude * max(high, -low)
    if not (period > 0 or (crosses_often and is_visible)):
        return np.full(3, np.nan)
    return np.array([np.trapezoid(values, times) / (times[-1] - times[0]), low, high])
