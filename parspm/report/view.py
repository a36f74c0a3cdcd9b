"""Select the part of a result that one figure shows, and draw what figures have in common."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps

from parspm.analysis.results import Results
from parspm.arrays import Floats
from parspm.errors import InputError
from parspm.job.axes import LEVEL, Axis, Column
from parspm.job.layout import Layout, species_index
from parspm.job.outcome import DONE
from parspm.measures import Measure
from parspm.report.labels import Labels, literal
from parspm.report.scales import is_log, set_scale
from parspm.report.states import marginal
from parspm.report.tables import result_name

MOST_CURVES = 10  # more cannot be told apart by colour
DASHES = (":", "-.", "--", "-")  # these tell curves apart where colour shows the species
# Swept values look geometric if the largest is so many times the smallest, and so many times the median.
_GEOMETRIC_RANGE, _GEOMETRIC_SKEW = 20, 4
#: How tasks without a result are marked, in every figure.
MISSING_STYLES = {"failed": {"marker": "x", "color": "#d62728"}, "pending": {"marker": "+", "color": "0.55"}}


@dataclass(frozen=True, eq=False)
class View:
    """Selects the tasks of one figure. `rows` has a dimension for each of the free `axes`; `where` fixes the others.

    `states` are the individuals' states that the user chose, if any.
    """

    results: Results
    axes: list[Axis]
    rows: Column
    where: Mapping[str, Any]
    column: str | None
    species: str | None
    xscale: str = "auto"
    yscale: str = "auto"
    states: tuple[str, ...] = ()

    @classmethod
    def of(cls, results: Results, where: Mapping[str, Any], **choices: Any) -> "View":
        return cls(results, [], np.empty(0, int), {}, **choices).fixing(where)

    def fixing(self, values: Mapping[str, Any]) -> "View":
        """Return the view with these axes held at these values too."""
        where = {**self.where, **values}
        rows = self.results.select(where)
        axes = [axis for axis, size in zip(self.results.catalogue.axes, rows.shape, strict=True) if size > 1]
        return dataclasses.replace(self, axes=axes, rows=rows.squeeze(), where=where)

    @functools.cached_property
    def names(self) -> Labels:
        return Labels.of(self.results)

    @property
    def layout(self) -> Layout:
        return self.results.catalogue.layout

    @functools.cached_property
    def shown_species(self) -> Sequence[str]:
        """Return the chosen species, or all that have the chosen states. A model without species has one, ""."""
        names = self.layout.species
        names = names if self.species is None else [names[species_index(names, self.species)]]
        return [name for name in names if self.layout.axes_of(name).keys() >= set(self.states)]

    def along_one_state(self) -> "View":
        """Return the view along its chosen state, or else along the first."""
        if len(self.states) > 1:
            raise InputError("this figure shows one state. Try the kind map for two.")
        return dataclasses.replace(self, states=self.states or (self.layout.state_names(self.species)[0],))

    def over_two_states(self) -> "View":
        """Return the view over its chosen states, filled up to two from the first species that has two."""
        for name in self.shown_species:
            if len(states := tuple(dict.fromkeys([*self.states, *self.layout.axes_of(name)]))) > 1:
                return dataclasses.replace(self, states=states[:2])
        raise InputError("a map needs a species with two states. Try the kind profiles.")

    def species_columns(self) -> dict[str, str]:
        """Return the columns with each species' share of the result, by label, if there are several."""
        moments = {self.names.title(name): self.layout.moments_of(name) for name in self.shown_species}
        columns = {label: own[self.result] for label, own in moments.items() if self.result in own}
        return columns if len(columns) > 1 else {}

    @property
    def result(self) -> str:
        """Return the column that a figure of one result shows."""
        return result_name(self.results, self.column, self.species, self.states)

    def is_level(self, axis: Axis) -> bool:
        return axis.name == LEVEL and self.layout.ladder is not None

    def keeping(self, most: int, least: int = 0, levels: bool = False) -> "View":
        """Leave only the first `most` axes free. Fix a ladder at its finest level, and others at their first value."""
        free = [axis for axis in self.axes if not self.is_level(axis)]
        if len(free) < least:
            raise InputError(f"this figure needs {least} varied parameter(s), and there are {len(free)}")
        fixed = {axis.name: axis.values[0].item() for axis in free[most:]}
        fixed |= {axis.name: len(axis) - 1 for axis in self.axes if self.is_level(axis) and not levels}
        return self.fixing(fixed)

    def values(self, name: str) -> Column:
        return self.results.column(name)[self.rows.ravel()].reshape(self.rows.shape)

    def numbers(self, name: str) -> Floats:
        values = self.values(name)
        if values.dtype.kind not in "fi":
            raise InputError(f"the column {name!r} does not hold numbers")
        return np.where(self.values("status") == "done", values, np.nan)

    def measures(self, group: str) -> Iterator[list[Measure] | None]:
        """Yield the same as `particles`, projected on the view's one state."""
        return (found and self.marginals(found, group == "peaks") for found in self.particles(group))

    def marginals(self, measures: Sequence[Measure], are_peaks: bool = False) -> list[Measure]:
        """Project each shown species' measure on the view's state. Two peaks stay two, even at one position."""
        axes = [self.layout.axes_of(name)[self.states[0]] for name in self.shown_species]
        if max(axes) >= len(measures[0].domains):
            raise InputError(f"the results have no positions along {self.states[0]} for this figure")
        return list(map(Measure.along if are_peaks else marginal, measures, axes))

    def particles(self, group: str) -> Iterator[list[Measure] | None]:
        """Yield for each row the shown species' measures in the table `group`, or None if the task is not done."""
        if not self.layout.has_table(group):
            raise InputError("this figure needs a simulation, or one state for each task. Try the kind branches.")
        for outcome in self.results.outcomes_of(group, self.rows.ravel()):
            has_state = outcome.status == DONE and len(outcome.tables["species"][0])
            yield self.shown(outcome.measures(group)) if has_state else None

    def shown(self, measures: Sequence[Measure]) -> list[Measure]:
        """Pick the measures of the shown species from those of all."""
        return [measures[self.layout.species.index(name)] for name in self.shown_species]

    def labels(self, axes: Sequence[Axis]) -> list[str]:
        """Return a legend's label for each combination of these axes' values."""
        points = np.ndindex(*map(len, axes))
        return [
            ", ".join(self.names.setting(axis.name, axis.values[k]) for axis, k in zip(axes, at, strict=True))
            for at in points
        ]

    def finish(self, ax: Any, xlabel: str, ylabel: str) -> None:
        """Label the figure. Its title says what was held fixed, and counts tasks without a result."""
        axes, status = {axis.name: axis for axis in self.results.catalogue.axes}, self.values("status")
        fixed = [
            self.names.setting(name, axes[name].values[axes[name].nearest(value)]) for name, value in self.where.items()
        ]
        lacking = [f"{count:,} {name}" for name in MISSING_STYLES if (count := np.count_nonzero(status == name))]
        some = self.shown_species if self.species or len(self.shown_species) < len(self.layout.species) else []
        notes = ", ".join([*map(self.names.title, some), *fixed, *lacking])
        job = literal(self.results.about["job_name"])
        ax.set_title(f"{job} ({notes})" if notes else job, fontsize="medium")
        ax.set(xlabel=xlabel, ylabel=ylabel)
        set_scale(ax, "x", self.xscale)
        set_scale(ax, "y", self.yscale)
        handles, labels = ax.get_legend_handles_labels()
        if handles and not ax.get_legend():
            ax.legend(handles, labels, fontsize="small", framealpha=0.85)

    def mark_missing(self, ax: Any, x: Column) -> None:
        """Mark tasks without a result along the foot of the figure."""
        status, places = self.values("status"), np.broadcast_to(x, self.rows.shape)
        for name, style in MISSING_STYLES.items():
            mark_along_foot(ax, places[status == name], name, **style)


def mark_along_foot(ax: Any, x: Column, label: str, **style: Any) -> None:
    if len(x):  # the height is a share of the frame, so the marks lie just above the x axis
        ax.plot(x, np.full(len(x), 0.025), linestyle="", label=label, transform=ax.get_xaxis_transform(), **style)


def place_axis(ruler: Any, axis: Axis, scale: str) -> tuple[Floats, Floats, Column]:
    """Prepare a matplotlib axis. Return the values' positions, the edges of cells around them, and their order."""
    values = axis.values
    if scale == "log" and (values.dtype.kind == "U" or values.min() <= 0):
        raise InputError(f"not all values of {axis.name} are positive numbers, so its axis cannot be logarithmic")
    if values.dtype.kind == "U":
        ruler.set_ticks(range(len(values)), values)
        values = np.arange(len(values))
    order = np.argsort(values, kind="stable")
    ordered = values[order].astype(float)
    low, median, high = ordered[0], ordered[len(values) // 2], ordered[-1]
    looks_geometric = len(values) > 2 and low > 0 and high > _GEOMETRIC_RANGE * low and high > _GEOMETRIC_SKEW * median
    if not is_log(scale, looks_geometric):
        return values.astype(float), cell_edges(ordered), order
    getattr(ruler.axes, f"set_{ruler.axis_name}scale")("log")
    return values.astype(float), np.exp(cell_edges(np.log(ordered))), order


def spread_over(count: int, most: int) -> list[int]:
    """Return up to `most` evenly spread indices, including the first and the last."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int)).tolist()


def cell_edges(centres: Floats) -> Floats:
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def line_colours(count: int) -> list[Any]:
    return list(colormaps["viridis"](np.linspace(0, 0.88, count))) if count > 1 else ["C0"]  # omits the pale yellow end
