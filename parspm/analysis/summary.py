"""What a person wants to know of a result at a glance. The terminal and the notebook both show this."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from parspm.analysis.transitions import scanned_parameter
from parspm.job.axes import Column, input_columns
from parspm.job.neighbours import differing_neighbours
from parspm.store.columns import MISSING

if TYPE_CHECKING:
    from parspm.analysis.results import Results

_MOST_LINES = 10
_ROUNDING = 1e-12
_FIRST = (
    "status",
    "state",
    "peaks",
    "reason",
    "period",
    "growth_per_period",
    "mass",
    "mass_error",
    "mass_min",
    "mass_max",
    "error",
    "order",
)
_LAST = ("dt", "t", "residual", "settling_time", "converged", "particles")


@dataclass(frozen=True)
class Excerpt:
    """Some rows of the table as text, with the most telling columns first. `inputs` of them say which task a row is.

    `shared` has the results that are the same in every task, and `cells` the others.
    """

    rows: list[int]
    cells: dict[str, list[str]]
    inputs: int
    shared: dict[str, str]


def as_cells(values: Column, digits: int) -> list[str]:
    """A missing value is an empty cell."""
    if values.dtype.kind == "f":
        return ["" if math.isnan(v) else f"{v:.{digits}g}" for v in values.tolist()]
    return ["" if v == MISSING else str(v) for v in values.tolist()]


def excerpt_of(results: "Results", most: int) -> Excerpt:
    """Up to `most` rows: the ends, both sides of each change, the first failures, and others evenly between."""
    inputs = [name for axis in results.catalogue.axes for name in axis.columns]
    names, rows = _by_interest(results, inputs), _telling_rows(results, most)
    if len(rows) == len(results):
        columns = results.columns(names)
    else:
        parts = [results.columns(names, row, row + 1) for row in rows]
        columns = {name: np.concatenate([part[name] for part in parts]) for name in names}
    columns = _without_rounding(columns, inputs, results.catalogue.parsed("job").get("solver", {}).get("t_start", 0))
    cells = {name: _distinct(values) if name in inputs else as_cells(values, 6) for name, values in columns.items()}
    shared = {}
    for name in names[len(inputs) :]:
        if not any(cells[name]):
            del cells[name]
        elif len(results) > 1 and len(set(cells[name])) == 1 and _is_constant(results, name, len(rows)):
            shared[name] = cells.pop(name)[0]
    return Excerpt(rows, cells, len(inputs), shared)


def _by_interest(results: "Results", inputs: Sequence[str]) -> list[str]:
    layout = results.catalogue.layout
    names = [name for name in results.names if name not in (*inputs, "message")]
    names = [name for name in names if name == "mass_extrapolated" or not name.endswith("_extrapolated")]
    first = [*_FIRST, *(["dt", "mass_extrapolated"] if layout.ladder else []), *(f"mass_{s}" for s in layout.species)]
    if not layout.series and "growth_rate" in names and results.column("growth_rate").any():
        first.insert(1, "growth_rate")  # the answer for a linear model, whose mass is 1
    lesser = {f"{name}_{kind}" for name in layout.scalars for kind in ("error", "mean", "min", "max")}
    endings = {"", *(f"_{state}" for own in layout.states for state in own)}
    lesser |= {f"{moment}{end}_{own}" for moment in ("mean", "variance") for end in endings for own in layout.species}

    def rank(name: str) -> int:
        return first.index(name) if name in first else len(first) + (2 if name in lesser else int(name in _LAST))

    return [*inputs, *sorted(names, key=rank)]


def _telling_rows(results: "Results", most: int) -> list[int]:
    count = len(results)
    if count <= most:
        return list(range(count))
    wanted = [
        0,
        count - 1,
        *results.remarkable_rows()[:2].tolist(),
        *np.transpose(_changing(results)).ravel()[:most].tolist(),
    ]
    rows = sorted(list(dict.fromkeys(wanted))[: max(2 * most // 3, 2)])
    while len(rows) < most:
        widest = int(np.diff(rows).argmax())
        rows.insert(widest + 1, (rows[widest] + rows[widest + 1]) // 2)
    return rows


def _is_constant(results: "Results", name: str, seen: int) -> bool:
    if seen == len(results):
        return True
    values = results.column(name)
    return bool((values == values[0]).all())


def _distinct(values: Column) -> list[str]:
    """With as many digits as it takes to tell the values apart."""
    choices = (as_cells(values, digits) for digits in (6, 9, 12, 17))
    return next((cells for cells in choices if len(set(cells)) == len(set(values.tolist()))), as_cells(values, 6))


def _without_rounding(columns: Mapping[str, Column], inputs: Sequence[str], t_start: float) -> dict[str, Column]:
    """A mean that is lost in the rounding of the population's spread is 0.

    So is a growth rate that changes the mass by less than one part in 10⁸ over the run.
    """
    cleaned = dict(columns)
    for name, values in columns.items():
        moment, mark, species = name.partition("_")
        scale = None
        if moment == "mean" and not name.endswith("_error") and f"variance{mark}{species}" in columns:
            scale = np.sqrt(np.abs(columns[f"variance{mark}{species}"]))
        elif name == "growth_rate" and "t" in columns:
            span = columns["t"] - columns.get("solver.t_start", t_start)
            scale = 1e4 / np.where(span > 0, span, np.inf)
        if scale is not None and name not in inputs:
            cleaned[name] = np.where(np.abs(values) < _ROUNDING * scale, 0.0, values)
    return cleaned


def _changing(results: "Results") -> tuple[Column, Column]:
    """The rows on either side of each change along the scanned parameter. An unsettled task has not changed."""
    catalogue = results.catalogue
    if "state" not in catalogue.layout.labels or not any(axis.name in catalogue.inputs for axis in catalogue.axes):
        return np.empty(0, int), np.empty(0, int)
    parameter, states = scanned_parameter(catalogue, None), results.column("state")
    states = np.where(states == "unsettled", "", states)
    left, right = differing_neighbours(catalogue.axes, parameter, states, results.column("peaks"))
    is_finest = left % catalogue.levels == catalogue.levels - 1
    return left[is_finest], right[is_finest]


def changes(results: "Results") -> list[str]:
    """A line for each change of state along a sweep, and for each special point of a branch."""
    left, right = _changing(results)
    if len(left):
        lines = [_change(results, *pair) for pair in zip(left[:_MOST_LINES].tolist(), right.tolist(), strict=False)]
        return [*lines, *_more(len(left), "`parspm show --table transitions` has them all")]
    if not results.catalogue.layout.followed:
        return []
    lines = []
    for table, column in (("bifurcations", "special_points"), ("strategies", "singular_strategies")):
        if column in results.names:
            counts = np.maximum(results.column(column), 0)
            found = [line for row in np.flatnonzero(counts)[:_MOST_LINES] for line in _special(results, table, row)]
            lines += [*found[:_MOST_LINES], *_more(int(counts.sum()), f"`parspm show --table {table}` has them all")]
    return lines


def verdicts(results: "Results") -> str:
    """How many tasks end in each way, if the job asks that."""
    if "state" not in results.catalogue.layout.labels:
        return ""
    counts = Counter(filter(None, results.column("state").tolist()))
    return ", ".join(f"{count:,} {state}" for state, count in counts.most_common())


def _more(count: int, where: str) -> list[str]:
    return [f"... and {count - _MOST_LINES:,} more; {where}"] if count > _MOST_LINES else []


def _change(results: "Results", left: int, right: int) -> str:
    parameter = scanned_parameter(results.catalogue, None)
    low, high = _distinct(input_columns(results.catalogue.axes, np.array([left, right]))[parameter])
    others = _place(results, left, without=parameter)
    endings = f"{_ending(results, left)} -> {_ending(results, right)}"
    return f"between {parameter} = {low} and {high}{f' ({others})' if others else ''}: {endings}"


def _ending(results: "Results", row: int) -> str:
    state, peaks = (values[0] for values in results.columns(["state", "peaks"], row, row + 1).values())
    return str(state) if state in ("periodic", "extinct") else f"{state}, {peaks} peak{'' if peaks == 1 else 's'}"


def _special(results: "Results", table: str, row: Any) -> Iterator[str]:
    parameter, others = results.catalogue.layout.followed, _place(results, row)
    points = results.rows_of(table, int(row)).sort_values(parameter)
    for kind, value in zip(points["type"], points[parameter], strict=True):
        named = f"singular strategy, {kind}" if table == "strategies" else kind
        yield f"at {parameter} = {value:.8g}{f' ({others})' if others else ''}: {named}"


def _place(results: "Results", row: int, without: str = "") -> str:
    values = input_columns(results.catalogue.axes, np.array([row]))
    return ", ".join(f"{name} = {as_cells(column, 6)[0]}" for name, column in values.items() if name != without)


def describe_task(results: "Results", row: int) -> str:
    where = _place(results, row)
    return f"task {row} ({where})" if where else f"task {row}"


def remarks(results: "Results") -> Sequence[str]:
    """The first failures and warnings, then the count of each status. Tasks with one message share a line."""
    counts, rows = results.counts(), results.remarkable_rows()
    tasks: dict[str, list[int]] = {}
    for row in rows[: 10 * _MOST_LINES].tolist():
        message = results.columns(["message"], row, row + 1)["message"][0]
        if message in tasks or len(tasks) < _MOST_LINES:
            tasks.setdefault(message, []).append(row)
    lines = [
        f"{describe_task(results, own[0])}{f' and {len(own) - 1} more' if own[1:] else ''}: {message}"
        for message, own in tasks.items()
    ]
    if unseen := len(rows) - sum(map(len, tasks.values())):
        lines.append(f"... and {unseen:,} more; `parspm show --csv` has every message")
    tally = ", ".join(f"{counts[status]:,} {status}" for status in ("done", "failed", "pending") if counts[status])
    if warned := len(rows) - counts["failed"]:
        tally += f"; {warned:,} with a warning"
    return [*lines, f"tasks: {tally}"]
