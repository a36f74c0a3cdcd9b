"""Figures of profiles, and of change over time."""

from typing import Any

import numpy as np

from parspm.errors import InputError
from parspm.measures import Measure
from parspm.report.densities import common_edges, density_image, smooth_readout
from parspm.report.view import MISSING_STYLES, STATE_LABEL, View, cell_edges, line_colours

MOST_CURVES = 10


def profiles(ax: Any, view: View) -> None:
    """One task's profile at each snapshot, or the final profiles along one parameter."""
    view = view.keeping(1)
    if view.axes:
        curves = list(zip(view.labels(view.axes), view.measures("final"), strict=True))
    elif not view.results.catalogue.layout.series:
        curves = [("equilibrium", measure) for measure in view.measures("final")]
    else:
        curves = [(f"t = {time:g}", measure) for time, measure in _states(view).items()]
    curves = (
        [curves[k] for k in np.unique(np.linspace(0, len(curves) - 1, MOST_CURVES).round().astype(int))]
        if curves
        else []
    )
    masses = [measure.mass for _, measure in curves if measure and measure.mass > 0]
    scaled = bool(masses) and max(masses) > 20 * min(masses)
    edges, atoms = common_edges([measure for _, measure in curves], 100), []
    for (label, measure), colour in zip(curves, line_colours(len(curves)), strict=False):
        if measure is None:
            ax.plot([], [], linestyle="", label=f"{label}: no result", **MISSING_STYLES["failed"])
            continue
        readout, unit = smooth_readout(measure, edges), measure.mass if scaled and measure.mass else 1
        if len(measure) < len(edges) // 2:  # too few cells to blur, or to cut finer
            readout = measure.density()
        ax.plot(readout.centres, readout.values / unit, color=colour, label=label)
        heavy = readout.atom_masses > 1e-4 * measure.mass
        atoms += [
            (x, m / unit, colour)
            for x, m in zip(readout.atom_positions[heavy], readout.atom_masses[heavy], strict=True)
        ]
    ax.set(xlim=(edges[0], edges[-1]), ylim=(0, None))
    if atoms:
        _mark_atoms(ax, atoms, "share of the mass" if scaled else "mass")
    view.finish(ax, STATE_LABEL, "density, scaled to mass 1" if scaled else "density")


def _mark_atoms(ax: Any, atoms: list[Any], unit: str) -> None:
    """Atoms have masses, not densities, so they stand against a scale of their own."""
    x, masses, colours = zip(*atoms, strict=True)
    factor = 0.9 * ax.get_ylim()[1] / max(masses)
    ax.vlines(x, 0, factor * np.array(masses), colors=colours, linewidth=1.2)
    ax.scatter(x, factor * np.array(masses), color=colours, marker="^", s=24, clip_on=False)
    ax.scatter([], [], color="0.3", marker="^", s=24, label="atom")
    ax.secondary_yaxis("right", functions=(lambda y: y / factor, lambda m: m * factor)).set_ylabel(f"atom's {unit}")


def _states(view: View) -> dict[float, Measure]:
    """The single task's snapshots and final state; none if it is not done."""
    row, results = int(view.rows), view.results
    if view.values("status") != "done":
        return {}
    return results.snapshots(row, view.species) | {float(view.values("t")): results.measure(row, view.species)}


def heatmap(ax: Any, view: View) -> None:
    """One task's profile over state and time."""
    view = view.keeping(0)
    if len(view.results.catalogue.layout.times) < 2:
        raise InputError("a heat map needs snapshots. Run with output.times = {start = 0, stop = ..., count = 100}.")
    if len(states := _states(view)) > 1:
        edges = common_edges(list(states.values()), 100)
        image = density_image(list(states.values()), edges)
        mesh = ax.pcolormesh(
            cell_edges(np.array(list(states))), edges, image, cmap="magma", vmin=0, vmax=1, rasterized=True
        )
        ax.figure.colorbar(mesh, ax=ax, label="density, relative to the highest at each time")
        ax.set_xlim(min(states), max(states))
    view.finish(ax, "time $t$", STATE_LABEL)


def series(ax: Any, view: View) -> None:
    """Scalar results over time: those of one task, or one result along a parameter."""
    view, layout = view.keeping(1), view.results.catalogue.layout
    own = [f"mass_{name}" for name in layout.species if name]
    names = own if own and not (view.column or view.species or view.axes) else [view.result]
    if names[0] not in layout.series[1:]:
        raise InputError(f"there is no time series of {names[0]!r}. Choose from: {', '.join(layout.series[1:])}.")
    rows, labels, done = view.rows.ravel(), view.labels(view.axes), np.ravel(view.values("status") == "done")
    chosen = np.unique(np.linspace(0, len(rows) - 1, MOST_CURVES).round().astype(int))
    for k, colour in zip(chosen, line_colours(len(chosen)), strict=True):
        if not done[k]:
            ax.plot([], [], linestyle="", label=f"{labels[k] or 'the task'}: no result", **MISSING_STYLES["failed"])
            continue
        samples = view.results.series(rows[k])
        for name in names:
            ax.plot(
                samples["t"],
                samples[name],
                color=colour if view.axes else None,
                label=labels[k] or (name if len(names) > 1 else ""),
            )
    _log_if_wide(ax, np.concatenate([[], *(line.get_ydata() for line in ax.lines)]))
    view.finish(ax, "time $t$", names[0] if len(names) == 1 else "mass")


def _log_if_wide(ax: Any, values: Any) -> None:
    if len(values) and values.min() > 0 and values.max() > 1e4 * values.min():
        ax.set_yscale("log")


def _one_ensemble(view: View) -> View:
    others = {axis.name: axis for axis in view.axes if axis.name != "sample" and not view.is_level(axis)}
    fixed = {name: axis.columns[name][0].item() for name, axis in others.items() if view.results.about["ensemble"]}
    return View.of(view.results, {**view.where, **fixed}, view.column, view.species).keeping(len(view.axes))


def bands(ax: Any, view: View) -> None:
    """The spread of one result over the tasks, through time."""
    view, name = _one_ensemble(view), view.result
    if (view.values("status") == "done").any():
        table = view.results.bands(name, where=view.where)
        most = table["tasks"].max()
        if (table["tasks"] < most).any():  # those that are left are no fair sample
            ax.plot(table.index, table[0.5], ":", color="0.45", label="median of those left")
            table = table.where(table["tasks"] == most)
        for low, high, opacity in ((0.05, 0.95, 0.2), (0.25, 0.75, 0.4)):
            ax.fill_between(
                table.index,
                table[low],
                table[high],
                color="C0",
                alpha=opacity,
                linewidth=0,
                label=f"{low:.0%} to {high:.0%}",
            )
        ax.plot(table.index, table[0.5], color="C0", label=f"median of {most:,} tasks")
        _log_if_wide(ax, table[[0.05, 0.95]].dropna().to_numpy().ravel())
    view.finish(ax, "time $t$", name)


def sensitivity(ax: Any, view: View) -> None:
    """First-order and total Sobol indices, with their confidence intervals."""
    view, name = _one_ensemble(view), view.result
    if view.results.about["ensemble"] == "sensitivity" and (view.values("status") != "done").any():
        ax.text(0.5, 0.5, "no indices until every task is done", ha="center", transform=ax.transAxes)
    else:
        table = view.results.sensitivity(name, where=view.where)
        for shift, kind, label in ((-0.2, "first", "first order"), (0.2, "total", "total")):
            places = np.arange(len(table)) + shift
            ax.barh(places, table[kind], height=0.38, label=label)
            ax.hlines(places, table[f"{kind}_low"], table[f"{kind}_high"], color="k", linewidth=1.2)
        ax.set_yticks(range(len(table)), table.index)
        ax.invert_yaxis()
    view.finish(ax, f"Sobol index of {name}, with 95% interval", "")
