"""Summarise a result at a glance. A task's verdict is how it ends: its long-run `state` and its number of `peaks`."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.analysis.task_table import TaskTable
from parspm.analysis.transitions import scanned_parameter
from parspm.job.axes import Column, input_columns
from parspm.job.neighbours import differing_neighbours
from parspm.store.columns import MISSING

_MOST_LINES = 10  # of each kind, so that the summary fits a screen
_MOST_MESSAGES_READ = 100  # each is a read of its own
DIGITS = 6  # as many as the eye can compare down a column
_NEGLIGIBLE_MEAN = 1e-12  # relative to the standard deviation, this is the rounding of a sum
_NEGLIGIBLE_GROWTH = 1e-8  # a smaller relative change of the mass over the whole run is no growth
_VERDICT_COLUMNS = ("status", "state", "peaks", "reason", "period", "growth_per_period")
_FIRST_COLUMNS = (*_VERDICT_COLUMNS, "mass", "mass_error", "mass_min", "mass_max", "error", "order")
_LAST_COLUMNS = ("dt", "t", "residual", "settling_time", "converged", "particles")


@dataclass(frozen=True)
class Excerpt:
    """Holds some rows as text, with the most informative columns first. The first `inputs` columns identify a task.

    `shared` has the results that are the same in every task, and `cells` the others.
    """

    rows: list[int]
    cells: dict[str, list[str]]
    inputs: int
    shared: dict[str, str]


def as_cells(values: Column, digits: int) -> list[str]:
    """Format values as text, with an empty cell for a missing one."""
    if values.dtype.kind == "f":
        return ["" if math.isnan(v) else f"{v:.{digits}g}" for v in values.tolist()]
    return ["" if v == MISSING else str(v) for v in values.tolist()]


def excerpt_of(results: TaskTable, most: int) -> Excerpt:
    """Choose up to `most` rows: the ends, both sides of each change of verdict, the first failures, and others."""
    inputs = [name for axis in results.catalogue.axes for name in axis.columns]
    names, rows = _columns_by_interest(results, inputs), _informative_rows(results, most)
    if is_whole := len(rows) == len(results):
        columns = results.columns(names)
    else:
        parts = [results.columns(names, row, row + 1) for row in rows]
        columns = {name: np.concatenate([part[name] for part in parts]) for name in names}
    columns = _without_rounding(columns, inputs, results.catalogue.parsed("job").get("solver", {}).get("t_start", 0))
    cells = {
        name: _distinct_cells(values) if name in inputs else as_cells(values, DIGITS)
        for name, values in columns.items()
    }
    shared = {}
    for name in names[len(inputs) :]:
        if not any(cells[name]):
            del cells[name]
        elif len(results) > 1 and len(set(cells[name])) == 1 and (is_whole or _is_constant(results, name)):
            shared[name] = cells.pop(name)[0]
    for name in shared:  # the error of a constant says nothing about how the tasks differ, so it goes last
        if f"{name}_error" in cells:
            cells[f"{name}_error"] = cells.pop(f"{name}_error")
    return Excerpt(rows, cells, len(inputs), shared)


def _columns_by_interest(results: TaskTable, inputs: Sequence[str]) -> list[str]:
    layout = results.catalogue.layout
    names = [name for name in results.names if name not in (*inputs, "message")]
    names = [name for name in names if name == "mass_extrapolated" or not name.endswith("_extrapolated")]
    first = [
        *_FIRST_COLUMNS,
        *(["dt", "mass_extrapolated"] if layout.ladder else []),
        *(f"mass_{s}" for s in layout.species),
    ]
    if not layout.series and "growth_rate" in names and results.column("growth_rate").any():
        first.insert(1, "growth_rate")  # the answer for a linear model, whose mass is 1
    moments = [pair for species in layout.species for pair in layout.moments_of(species).items()]
    pooled, own = zip(*moments, strict=True)
    if len(results) > 1:  # a table has room for few columns, so those that the job named go before the moments
        first += [name for name in layout.converging if name not in (*pooled, *own, "growth_rate")]
    secondary = {*own, *(f"{name}_{kind}" for name in layout.scalars for kind in ("error", "mean", "min", "max"))}
    others = [name for name in names if name not in first]
    others.sort(key=lambda name: (name in secondary, name in _LAST_COLUMNS))
    return [*inputs, *(name for name in dict.fromkeys(first) if name in names), *others]


def _informative_rows(results: TaskTable, most: int) -> list[int]:
    count = len(results)
    if count <= most:
        return list(range(count))
    failures, changed = results.remarkable_rows()[:2], np.transpose(_rows_around_changes(results)).ravel()[:most]
    wanted = [0, count - 1, *failures.tolist(), *changed.tolist()]
    rows = sorted(list(dict.fromkeys(wanted))[: max(2 * most // 3, 2)])  # leaves a third to fill the gaps
    while len(rows) < most:
        widest = int(np.diff(rows).argmax())
        rows.insert(widest + 1, (rows[widest] + rows[widest + 1]) // 2)
    return rows


def _is_constant(results: TaskTable, name: str) -> bool:
    values = results.column(name)
    return bool((values == values[0]).all())


def _distinct_cells(values: Column) -> list[str]:
    """Format values with as many digits as it takes to tell them apart."""
    choices = (as_cells(values, digits) for digits in (DIGITS, 9, 12, 17))  # 17 tell any two doubles apart
    return next((cells for cells in choices if len(set(cells)) == len(set(values.tolist()))), as_cells(values, DIGITS))


def _without_rounding(columns: Mapping[str, Column], inputs: Sequence[str], t_start: float) -> dict[str, Column]:
    """Replace negligible means and growth rates by 0, for display."""
    cleaned = dict(columns)
    for name, values in columns.items():
        moment, mark, species = name.partition("_")
        threshold = None
        if moment == "mean" and not name.endswith("_error") and f"variance{mark}{species}" in columns:
            threshold = _NEGLIGIBLE_MEAN * np.sqrt(np.abs(columns[f"variance{mark}{species}"]))
        elif name == "growth_rate" and "t" in columns:
            span = columns["t"] - columns.get("solver.t_start", t_start)
            threshold = _NEGLIGIBLE_GROWTH / np.where(span > 0, span, np.inf)
        if threshold is not None and name not in inputs:
            cleaned[name] = np.where(np.abs(values) < threshold, 0.0, values)
    return cleaned


def _rows_around_changes(results: TaskTable) -> tuple[Column, Column]:
    """Return the rows on either side of each change of verdict along the sweep, passing over unsettled tasks."""
    catalogue = results.catalogue
    if not catalogue.layout.has_verdicts or not any(axis.name in catalogue.inputs for axis in catalogue.axes):
        return np.empty(0, int), np.empty(0, int)
    parameter, states = scanned_parameter(catalogue, None), results.column("state")
    states = np.where(states == "unsettled", "", states)
    left, right = differing_neighbours(catalogue.axes, parameter, states, results.column("peaks"))
    is_finest = left % catalogue.levels == catalogue.levels - 1
    return left[is_finest], right[is_finest]


def changes(results: TaskTable) -> list[str]:
    """Return a line for each change of state along a sweep, and for each special point of a branch."""
    left, right = _rows_around_changes(results)
    if len(left):
        lines = [
            _describe_change(results, *pair) for pair in zip(left[:_MOST_LINES].tolist(), right.tolist(), strict=False)
        ]
        return [*lines, *_omitted_line(len(left), "`parspm show --table transitions` has them all")]
    if not results.catalogue.layout.followed:
        return []
    lines = []
    for table, column in (("bifurcations", "special_points"), ("strategies", "singular_strategies")):
        if column in results.names:
            counts = np.maximum(results.column(column), 0)
            found = [
                line
                for row in np.flatnonzero(counts)[:_MOST_LINES]
                for line in _describe_special_points(results, table, row)
            ]
            lines += [
                *found[:_MOST_LINES],
                *_omitted_line(int(counts.sum()), f"`parspm show --table {table}` has them all"),
            ]
    return lines


def verdicts(results: TaskTable) -> str:
    """Say how many tasks end in each way, if the job asks for verdicts."""
    if not results.catalogue.layout.has_verdicts:
        return ""
    counts = Counter(filter(None, results.column("state").tolist()))
    return ", ".join(f"{count:,} {state}" for state, count in counts.most_common())


def _omitted_line(count: int, where: str) -> list[str]:
    return [f"... and {count - _MOST_LINES:,} more; {where}"] if count > _MOST_LINES else []


def _describe_change(results: TaskTable, left: int, right: int) -> str:
    parameter = scanned_parameter(results.catalogue, None)
    low, high = _distinct_cells(input_columns(results.catalogue.axes, np.array([left, right]))[parameter])
    others = _bracketed_inputs(results, left, without=parameter)
    endings = f"{_describe_verdict(results, left)} -> {_describe_verdict(results, right)}"
    return f"between {parameter} = {low} and {high}{others}: {endings}"


def _describe_verdict(results: TaskTable, row: int) -> str:
    state, peaks = (values[0] for values in results.columns(["state", "peaks"], row, row + 1).values())
    return str(state) if state in ("periodic", "extinct") else f"{state}, {peaks} peak{'' if peaks == 1 else 's'}"


def _describe_special_points(results: TaskTable, table: str, row: Any) -> Iterator[str]:
    parameter, others = results.catalogue.layout.followed, _bracketed_inputs(results, row)
    points = results.rows_of(table, int(row)).sort_values(parameter)
    for kind, value in zip(points["type"], points[parameter], strict=True):
        named = f"singular strategy, {kind}" if table == "strategies" else kind
        yield f"at {parameter} = {value:.8g}{others}: {named}"


def _bracketed_inputs(results: TaskTable, row: int, without: str = "") -> str:
    values = input_columns(results.catalogue.axes, np.array([row]))
    text = ", ".join(f"{name} = {as_cells(column, DIGITS)[0]}" for name, column in values.items() if name != without)
    return f" ({text})" if text else ""


def remarks(results: TaskTable) -> Sequence[str]:
    """List the first failures and warnings, then the count of each status. Tasks with one message share a line."""
    counts, rows = results.counts(), results.remarkable_rows()
    tasks: dict[str, list[int]] = {}
    for row in rows[:_MOST_MESSAGES_READ].tolist():
        message = results.columns(["message"], row, row + 1)["message"][0]
        if message in tasks or len(tasks) < _MOST_LINES:
            tasks.setdefault(message, []).append(row)
    lines = [
        f"task {own[0]}{_bracketed_inputs(results, own[0])}{f' and {len(own) - 1} more' if own[1:] else ''}: {message}"
        for message, own in tasks.items()
    ]
    if unseen := len(rows) - sum(map(len, tasks.values())):
        lines.append(f"... and {unseen:,} more; `parspm show --csv` has every message")
    tally = ", ".join(f"{counts[status]:,} {status}" for status in ("done", "failed", "pending") if counts[status])
    if warned := len(rows) - counts["failed"]:
        tally += f"; {warned:,} with a warning"
    return [*lines, f"tasks: {tally}"]
