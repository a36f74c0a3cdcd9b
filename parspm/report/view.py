"""The part of a result that one figure shows, and what figures have in common."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.analysis.results import Results
from parspm.arrays import Floats
from parspm.errors import InputError
from parspm.job.axes import LEVEL, Axis, Column
from parspm.job.outcome import DONE, pooled
from parspm.measures import Measure
from parspm.report.tables import result_name

STATE_LABEL = "state $x$"
#: How tasks without a result are marked, in every figure.
MISSING_STYLES = {"failed": {"marker": "x", "color": "#d62728"}, "pending": {"marker": "+", "color": "0.55"}}


@dataclass(frozen=True, eq=False)
class View:
    """`rows` has one dimension for each of `axes`. `where` holds the values of the other axes."""

    results: Results
    axes: list[Axis]
    rows: Column
    where: Mapping[str, Any]
    column: str | None
    species: str | None

    @classmethod
    def of(cls, results: Results, where: Mapping[str, Any], column: str | None, species: str | None) -> "View":
        rows = results.select(where)
        axes = [axis for axis, size in zip(results.catalogue.axes, rows.shape, strict=True) if size > 1]
        return cls(results, axes, rows.squeeze(), where, column, species)

    @property
    def is_stationary(self) -> bool:
        return "state" in self.results.catalogue.layout.labels

    @property
    def result(self) -> str:
        """The column that a figure of one result shows."""
        return result_name(self.results, self.column, self.species)

    def is_level(self, axis: Axis) -> bool:
        return axis.name == LEVEL and self.results.catalogue.layout.ladder is not None

    def keeping(self, most: int, least: int = 0, levels: bool = False) -> "View":
        """With only its first `most` axes free. A ladder goes to its finest level, other axes to their first value."""
        free = [axis for axis in self.axes if not self.is_level(axis)]
        if len(free) < least:
            raise InputError(f"this figure needs {least} varied parameter(s), and there are {len(free)}")
        fixed = {axis.name: values_of(axis)[0].item() for axis in free[most:]}
        fixed |= {axis.name: len(axis) - 1 for axis in self.axes if self.is_level(axis) and not levels}
        return View.of(self.results, {**self.where, **fixed}, self.column, self.species)

    def values(self, name: str) -> Column:
        return self.results.column(name)[self.rows.ravel()].reshape(self.rows.shape)

    def numbers(self, name: str) -> Floats:
        values = self.values(name)
        if values.dtype.kind not in "fi":
            raise InputError(f"the column {name!r} does not hold numbers")
        return np.where(self.values("status") == "done", values, np.nan)

    def measures(self, group: str) -> Iterator[Measure | None]:
        """For each row in turn; None for a task that is not done."""
        names = self.results.catalogue.layout.species
        if not self.results.catalogue.layout.has_table(group):
            raise InputError("this figure needs a simulation, or one state for each task. Try the kind branches.")
        for outcome in self.results.outcomes_of(group, self.rows.ravel()):
            has_state = outcome.status == DONE and len(outcome.tables["species"][0])
            yield pooled(outcome.measures(group), names, self.species) if has_state else None

    def labels(self, axes: Sequence[Axis]) -> list[str]:
        """One for each combination of these axes' values."""
        points = np.ndindex(*map(len, axes))
        return [
            ", ".join(setting(axis.name, values_of(axis)[k]) for axis, k in zip(axes, at, strict=True)) for at in points
        ]

    def finish(self, ax: Any, xlabel: str, ylabel: str) -> None:
        """Label the figure. Its title says what was held fixed, and counts tasks without a result."""
        axes, status = {axis.name: axis for axis in self.results.catalogue.axes}, self.values("status")
        fixed = [setting(name, values_of(axes[name])[axes[name].nearest(value)]) for name, value in self.where.items()]
        lacking = [f"{count:,} {name}" for name in MISSING_STYLES if (count := np.count_nonzero(status == name))]
        notes = ", ".join([*filter(None, [self.species]), *fixed, *lacking])
        job = self.results.about["job_name"]
        ax.set_title(f"{job} ({notes})" if notes else job, parse_math=False, fontsize="medium")
        ax.set(xlabel=xlabel, ylabel=ylabel)
        handles, labels = ax.get_legend_handles_labels()
        if handles and not ax.get_legend():
            ax.legend(handles, labels, fontsize="small", framealpha=0.85)

    def mark_missing(self, ax: Any, x: Column) -> None:
        """Mark tasks without a result along the foot of the figure."""
        status, places = self.values("status"), np.broadcast_to(x, self.rows.shape)
        for name, style in MISSING_STYLES.items():
            if len(at := places[status == name]):
                ax.plot(
                    at, np.full(len(at), 0.025), linestyle="", label=name, transform=ax.get_xaxis_transform(), **style
                )


def values_of(axis: Axis) -> Column:
    return axis.columns.get(axis.name, np.arange(len(axis)))


def setting(name: str, value: Any) -> str:
    return f"{name} = {value}" if isinstance(value, str) else f"{name} = {value:.4g}"


def place_axis(ruler: Any, axis: Axis) -> tuple[Floats, Floats, Column]:
    """Prepare a matplotlib axis for the values: their positions, the edges of cells around them, and their order."""
    values = values_of(axis)
    if values.dtype.kind == "U":
        ruler.set_ticks(range(len(values)), values)
        values = np.arange(len(values))
    order = np.argsort(values, kind="stable")
    ordered = values[order].astype(float)
    geometric = (
        len(values) > 2
        and ordered[0] > 0
        and ordered[-1] > 20 * ordered[0]
        and ordered[len(values) // 2] < ordered[-1] / 4
    )
    if geometric:
        getattr(ruler.axes, f"set_{ruler.axis_name}scale")("log")
    return values.astype(float), np.exp(cell_edges(np.log(ordered))) if geometric else cell_edges(ordered), order


def cell_edges(centres: Floats) -> Floats:
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def line_colours(count: int) -> list[Any]:
    from matplotlib import colormaps

    return list(colormaps["viridis"](np.linspace(0, 0.88, count))) if count > 1 else ["C0"]
