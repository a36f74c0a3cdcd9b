"""Draw change over time, and the statistics of ensembles."""

from typing import Any

import numpy as np

from parspm.analysis.cycles import ranges_of, with_extremes
from parspm.arrays import Floats
from parspm.errors import InputError
from parspm.job.outcome import DONE
from parspm.report.scales import choose_scale
from parspm.report.view import DASHES, MISSING_STYLES, MOST_CURVES, View, line_colours, spread_over

# With fewer samples to a period, a line through them alone shows a slow modulation that is only aliasing.
_SAMPLES_IN_A_PERIOD = 16


def series(ax: Any, view: View) -> None:
    """Draw scalar results over time: those of one task, or one result for each value of a parameter."""
    view, layout = view.keeping(1), view.layout
    if view.result not in layout.series[1:]:
        raise InputError(f"there is no time series of {view.result!r}. Choose from: {', '.join(layout.series[1:])}.")
    columns = view.species_columns() or {"": view.result}
    chosen = spread_over(view.rows.size, MOST_CURVES if len(columns) == 1 else len(DASHES))
    rows, labels, drawn = view.rows.ravel()[chosen], view.labels(view.axes), []
    dashes = DASHES[-len(chosen) :] if len(columns) > 1 else ["-"] * len(chosen)
    outcomes = view.results.outcomes_of("series", rows)
    for k, outcome, colour, dash in zip(chosen, outcomes, line_colours(len(chosen)), dashes, strict=True):
        if outcome.status != DONE:
            ax.plot([], [], linestyle="", label=f"{labels[k] or 'the task'}: no result", **MISSING_STYLES["failed"])
            continue
        for number, (species, name) in enumerate(columns.items()):
            times, values = with_extremes(view.results, outcome, name)
            label = ", ".join(filter(None, [species, labels[k]]))
            style = {"color": f"C{number}" if species else colour, "linewidth": 1.0 if len(times) > 300 else 1.5}
            ax.plot(times, values, dash, label=label, **style)
            drawn.append(values)
            period, is_raw = outcome.values.get("period", np.nan), len(times) == len(outcome.tables["series"][0])
            if is_raw and period < _SAMPLES_IN_A_PERIOD * (times[-1] - times[0]) / len(times):  # no extremes were added
                _show_range(ax, view, name, view.rows.ravel()[[k]], style["color"])
    _scale_heights(ax, view, drawn)
    view.finish(ax, view.names.axis("t"), view.names.axis(view.result))


def _show_range(ax: Any, view: View, name: str, row: Any, colour: Any) -> None:
    """Shade the range of a cycle whose peaks were not stored, as in the files of release 0.1.0."""
    cycle = ranges_of(view.results, name, row)
    if cycle.oscillates.all():
        label = "" if ax.patches else "range of the cycle; the samples miss its peaks"
        ax.axhspan(cycle.low[0], cycle.high[0], color=colour, alpha=0.15, linewidth=0, label=label)


def _scale_heights(ax: Any, view: View, curves: list[Floats]) -> None:
    """Make the y axis logarithmic if the curves span decades, ignoring a start at zero."""
    later = np.concatenate([[], *(values[1:] if values[0] == 0 else values for values in curves)])
    choose_scale(ax, "y", view.yscale, later)


def _one_ensemble(view: View) -> View:
    """Fix each swept parameter at its first value if the job has an ensemble, and a ladder at its finest level."""
    others = {axis.name: axis for axis in view.axes if axis.name != "sample" and not view.is_level(axis)}
    fixed = {name: axis.columns[name][0].item() for name, axis in others.items() if view.results.about["ensemble"]}
    return view.fixing(fixed).keeping(len(view.axes))


def bands(ax: Any, view: View) -> None:
    """Draw the spread of one result over the tasks, through time."""
    view, name = _one_ensemble(view), view.result
    if (view.values("status") == "done").any():
        table = view.results.bands(name, where=view.where)
        most = table["tasks"].max()
        if (table["tasks"] < most).any():  # tasks that run longer than others are a biased sample
            ax.plot(table.index, table[0.5], ":", color="0.45", label="median of those left")
            table = table.where(table["tasks"] == most)
        for low, high, opacity in ((0.05, 0.95, 0.2), (0.25, 0.75, 0.4)):
            style = {"color": "C0", "alpha": opacity, "linewidth": 0, "label": f"{low:.0%} to {high:.0%}"}
            ax.fill_between(table.index, table[low], table[high], **style)
        ax.plot(table.index, table[0.5], color="C0", label=f"median of {most:,} tasks")
        _scale_heights(ax, view, [table[level].to_numpy() for level in (0.05, 0.95)])
    view.finish(ax, view.names.axis("t"), view.names.axis(name))


def sensitivity(ax: Any, view: View) -> None:
    """Draw first-order and total Sobol indices, with their confidence intervals."""
    view, name = _one_ensemble(view), view.result
    if view.yscale == "log":
        raise InputError("the y axis of this figure lists parameters, so it cannot be logarithmic")
    if view.results.about["ensemble"] == "sensitivity" and (view.values("status") != "done").any():
        ax.text(0.5, 0.5, "no indices until every task is done", ha="center", transform=ax.transAxes)
    else:
        table = view.results.sensitivity(name, where=view.where)
        for shift, kind, label in ((-0.2, "first", "first order"), (0.2, "total", "total")):
            places = np.arange(len(table)) + shift
            ax.barh(places, table[kind], height=0.38, label=label)
            ax.hlines(places, table[f"{kind}_low"], table[f"{kind}_high"], color="k", linewidth=1.2)
        ax.set_yticks(range(len(table)), map(view.names.title, table.index))
        ax.invert_yaxis()
    view.finish(ax, f"Sobol index of {view.names.title(name)}, with 95% interval", "")
