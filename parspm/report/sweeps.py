"""Figures with parameters on their axes."""

from typing import Any

import numpy as np
from matplotlib import colors, patches

from parspm.report.densities import common_edges, density_image
from parspm.report.view import MISSING_STYLES, STATE_LABEL, View, line_colours, place_axis

_PEAK_COLOURS = ("#c6dbef", "#6baed6", "#2171b5", "#08306b", "#6a51a3", "#3f007d")
_STATE_COLOURS = {"exponential": "#41ab5d", "periodic": "#fd8d3c", "extinct": "#252525", "unsettled": "#fee391"}
_MOST_IMAGE_COLUMNS, _MOST_LEGEND_LINES = 2000, 10


def scan(ax: Any, view: View) -> None:
    """The final profile against one parameter, with its peaks."""
    view = view.keeping(1, least=1)
    x, edges, order = place_axis(ax.xaxis, view.axes[0])
    if len(x) <= _MOST_IMAGE_COLUMNS or not view.is_stationary:
        finals = list(view.measures("final"))
        cuts = common_edges(finals, 240)
        image = density_image([finals[k] for k in order], cuts)
        mesh = ax.pcolormesh(
            edges, cuts, image, cmap="Greys", vmin=0, vmax=2.2 if view.is_stationary else 1, rasterized=True
        )
        if not view.is_stationary:
            ax.figure.colorbar(mesh, ax=ax, label="final density, relative to each task's highest")
    if view.is_stationary:
        _mark_peaks(ax, view, x)
    view.mark_missing(ax, x)
    view.finish(ax, view.axes[0].name, STATE_LABEL)


def _mark_peaks(ax: Any, view: View, x: Any) -> None:
    states = view.values("state")
    found = [
        (k, *peak)
        for k, peaks in enumerate(view.measures("peaks"))
        if peaks
        for peak in zip(peaks.positions, peaks.masses, strict=True)
    ]
    task, position, mass = np.array(found).reshape(-1, 3).T
    task = task.astype(int)
    if len(task):
        dots = ax.scatter(x[task], position, c=mass, s=20, vmin=0, zorder=3, linewidths=0)
        ax.figure.colorbar(dots, ax=ax, label="mass of the peak")
    for state, marker in (("unsettled", "o"), ("periodic", "D"), ("exponential", "s")):
        if (chosen := states[task] == state).any():
            colour = "#e6550d" if state == "unsettled" else _STATE_COLOURS[state]
            ax.scatter(
                x[task][chosen],
                position[chosen],
                s=60,
                marker=marker,
                facecolors="none",
                edgecolors=colour,
                label=state,
            )
    if len(gone := x[states == "extinct"]):
        ax.plot(
            gone, np.full(len(gone), 0.025), "kv", markersize=4, label="extinct", transform=ax.get_xaxis_transform()
        )


def phase(ax: Any, view: View) -> None:
    """How tasks end, or one result, over two parameters."""
    view = view.keeping(2, least=2)
    x, x_edges, x_order = place_axis(ax.xaxis, view.axes[0])
    y, y_edges, y_order = place_axis(ax.yaxis, view.axes[1])
    handles = []
    if view.is_stationary and view.column in (None, "state") and not view.species:
        classes, palette = _classes(view)
        style = {
            "cmap": colors.ListedColormap(list(palette.values()) or ["w"]),
            "vmin": -0.5,
            "vmax": max(len(palette), 1) - 0.5,
        }
        ax.pcolormesh(x_edges, y_edges, classes[x_order][:, y_order].T, rasterized=True, **style)
        handles = [patches.Patch(color=colour, label=label) for label, colour in palette.items()]
    else:
        values = view.numbers(view.result)[x_order][:, y_order].T
        wide = (values > 0).any() and not (values <= 0).any() and np.nanmax(values) > 1e3 * np.nanmin(values)
        mesh = ax.pcolormesh(x_edges, y_edges, values, norm="log" if wide else None, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=view.result)
    for name, marks in MISSING_STYLES.items():
        i, j = np.nonzero(view.values("status") == name)
        if len(i):
            handles += ax.plot(x[i], y[j], linestyle="", markersize=5, label=name, **marks)
    if handles:
        ax.legend(
            handles=handles, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=3, frameon=False
        )
    view.finish(ax, view.axes[0].name, view.axes[1].name)


def _classes(view: View) -> tuple[Any, dict[str, str]]:
    """Each task's class as a number, and the classes' labels and colours."""
    states, peaks, most = view.values("state"), view.values("peaks"), len(_PEAK_COLOURS)
    kinds = [
        (
            "stationary, " + {1: "1 peak", most: f"{most}+ peaks"}.get(n, f"{n} peaks"),
            colour,
            (states == "stationary") & (np.minimum(peaks, most) == n),
        )
        for n, colour in enumerate(_PEAK_COLOURS, 1)
    ]
    kinds = [
        kind for kind in [*kinds, *((name, c, states == name) for name, c in _STATE_COLOURS.items())] if kind[2].any()
    ]
    classes = np.full(states.shape, np.nan)
    for number, (_, _, members) in enumerate(kinds):
        classes[members] = number
    return classes, {label: colour for label, colour, _ in kinds}


def sweep(ax: Any, view: View) -> None:
    """One result against the first parameter, with a line for each value of the second."""
    view, name = view.keeping(2, least=1), view.result
    x, _, order = place_axis(ax.xaxis, view.axes[0])
    lines = view.numbers(name).reshape(len(x), -1).T
    scalars = set(view.results.catalogue.layout.scalars)
    has_bars = f"{name}_error" in scalars and not scalars.isdisjoint(["converged", "equilibria"])
    bars = view.numbers(f"{name}_error").reshape(len(x), -1).T if has_bars else None
    for k, (label, colour) in enumerate(zip(view.labels(view.axes[1:]), line_colours(len(lines)), strict=True)):
        named = _is_in_legend(k, len(lines))
        ax.plot(
            x[order],
            lines[k][order],
            marker="o" if len(x) <= 80 else "",
            markersize=3,
            color=colour,
            label=label if named else "",
        )
        if bars is not None:
            ax.errorbar(x, lines[k], bars[k], linestyle="", color=colour)
    view.mark_missing(ax, x if view.rows.ndim == 1 else x[:, None])
    view.finish(ax, view.axes[0].name, name)


def ladder(ax: Any, view: View) -> None:
    """The error against dt, with slopes of first and second order."""
    view, spec = view.keeping(2, levels=True), view.results.catalogue.layout.ladder
    levels = view.rows.shape[-1] if view.axes and view.is_level(view.axes[-1]) else 1
    errors, dt = view.numbers("error").reshape(-1, levels), view.values("dt").reshape(-1, levels)
    errors[errors <= 0] = np.nan
    labels = view.labels([axis for axis in view.axes if not view.is_level(axis)])
    ax.set(xscale="log", yscale="log")
    for k, colour in enumerate(line_colours(len(labels))):
        named = _is_in_legend(k, len(labels))
        ax.plot(dt[k], errors[k], "o-", markersize=4, color=colour, label=(labels[k] or "measured") if named else "")
    if (known := np.isfinite(errors)).any():
        ends = np.array([dt[known].max(), dt[known].min()])
        for order, dashes, top in ((1, "--", 2 * np.nanmax(errors)), (2, ":", np.nanmin(errors[dt == ends[0]]) / 2)):
            ax.plot(ends, top * (ends / ends[0]) ** order, dashes, color="0.45", linewidth=1, label=f"order {order}")
        ax.set_ylim(np.nanmin(errors) / 5, np.nanmax(errors) * 5)
    else:
        ax.set(xlim=(1e-3, 1), ylim=(1e-6, 1))
    view.mark_missing(ax, dt.reshape(view.rows.shape))
    assert spec
    against = "error" if "error" in view.results.catalogue.layout.scalars else "distance to the next level"
    metric = f"{spec['metric']}, as densities" if spec["density"] else spec["metric"]
    view.finish(ax, "dt", f"{against} ({metric})")


def _is_in_legend(line: int, lines: int) -> bool:
    return lines <= _MOST_LEGEND_LINES or line in (0, lines - 1)
