"""Draw figures with parameters on their axes."""

import dataclasses
import math
from typing import Any

import numpy as np
from matplotlib import colors, patches

from parspm.analysis.cycles import CycleRanges, ranges_of
from parspm.arrays import Floats
from parspm.report.profiles import draw_profile_image
from parspm.report.scales import choose_scale, spans_decades
from parspm.report.view import MISSING_STYLES, MOST_CURVES, View, line_colours, mark_along_foot, place_axis

_PEAK_COLOURS = ("#c6dbef", "#6baed6", "#2171b5", "#08306b", "#6a51a3", "#3f007d")
_STATE_COLOURS = {"exponential": "#41ab5d", "periodic": "#fd8d3c", "extinct": "#252525", "unsettled": "#fee391"}
_RANGE_LABELS = {True: "range of a cycle, around its mean", False: "range in the run's last quarter, around its mean"}
_PHASE_ONLY = "where tasks cycle, this is only their phase at the end"
_MOST_IMAGE_COLUMNS = 2000  # a figure has too few pixels to show more
_MOST_MARKERS = 80  # more along one line would run together


def scan(ax: Any, view: View) -> None:
    """Draw the final profile against one parameter, with its peaks."""
    view = view.keeping(1, least=1).along_one_state()
    x, edges, order = place_axis(ax.xaxis, view.axes[0], view.xscale)
    stride = math.ceil(len(x) / _MOST_IMAGE_COLUMNS)
    if stride > 1:
        ax.plot([], [], linestyle="", label=f"the profile of one task in {stride:,} is drawn")
    drawn, edges = order[::stride], np.append(edges[:-1:stride], edges[-1])
    rising = np.sort(drawn)
    finals = dict(zip(rising, dataclasses.replace(view, rows=view.rows[rising]).measures("final"), strict=True))
    states = [finals[k] for k in drawn]
    if view.layout.has_verdicts:
        draw_profile_image(ax, view, edges, states, cmap="Greys", vmax=2.2)  # pale, so that the peaks stand out
        _mark_peaks(ax, view, x)
    else:
        draw_profile_image(ax, view, edges, states, "final {}, relative to each task’s highest", cmap="Greys", vmax=1)
    view.mark_missing(ax, x)
    view.finish(ax, view.names.axis(view.axes[0].name), view.names.axis(view.states[0]))


def _mark_peaks(ax: Any, view: View, x: Any) -> None:
    states = view.values("state")
    found = [
        (k, *peak)
        for k, species in enumerate(view.measures("peaks"))
        for peaks in species or ()
        for peak in zip(peaks.positions, peaks.masses, strict=True)
    ]
    task, position, mass = np.array(found).reshape(-1, 3).T
    task = task.astype(int)
    if len(task):
        dots = ax.scatter(x[task], position, c=mass, s=20, vmin=0, zorder=3, linewidths=0, clip_on=False)
        ax.figure.colorbar(dots, ax=ax, label=view.names.mass_of("peak"))
    for state, marker in (("unsettled", "o"), ("periodic", "D"), ("exponential", "s")):
        if (chosen := states[task] == state).any():
            colour = "#e6550d" if state == "unsettled" else _STATE_COLOURS[state]
            ring = {"s": 60, "marker": marker, "facecolors": "none", "edgecolors": colour}
            ax.scatter(x[task][chosen], position[chosen], label=state, **ring)
    mark_along_foot(ax, x[states == "extinct"], "extinct", color="k", marker="v", markersize=4)


def phase(ax: Any, view: View) -> None:
    """Draw how tasks end, or one result, over two parameters."""
    view = view.keeping(2, least=2)
    x, x_edges, x_order = place_axis(ax.xaxis, view.axes[0], view.xscale)
    y, y_edges, y_order = place_axis(ax.yaxis, view.axes[1], view.yscale)
    handles = []
    if view.layout.has_verdicts and view.column in (None, "state") and not (view.species or view.states):
        classes, palette = _verdict_classes(view)
        colour_map = colors.ListedColormap(list(palette.values()) or ["w"])
        style = {"cmap": colour_map, "vmin": -0.5, "vmax": colour_map.N - 0.5}
        ax.pcolormesh(x_edges, y_edges, classes[x_order][:, y_order].T, rasterized=True, **style)
        handles = [patches.Patch(color=colour, label=label) for label, colour in palette.items()]
    else:
        values, ranges = _long_run(view, view.result)
        norm = "log" if spans_decades(values) else None
        mesh = ax.pcolormesh(x_edges, y_edges, values[x_order][:, y_order].T, norm=norm, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=view.names.axis(view.result))
        i, j = np.nonzero(ranges.oscillates.reshape(values.shape))
        if len(i):
            marks = {"markersize": 4, "markerfacecolor": "w", "markeredgecolor": "k", "markeredgewidth": 0.5}
            handles += ax.plot(x[i], y[j], "o", label="mean of a cycle", **marks)
    for name, look in MISSING_STYLES.items():
        i, j = np.nonzero(view.values("status") == name)
        if len(i):
            handles += ax.plot(x[i], y[j], linestyle="", markersize=5, label=name, **look)
    if handles:
        ax.legend(
            handles=handles, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.13), ncols=3, frameon=False
        )
    view.finish(ax, view.names.axis(view.axes[0].name), view.names.axis(view.axes[1].name))


def _verdict_classes(view: View) -> tuple[Any, dict[str, str]]:
    """Number each task's class, by its long-run state and its peaks. Return those, and each class's colour by label."""
    states, peaks, most = view.values("state"), view.values("peaks"), len(_PEAK_COLOURS)
    kinds = []
    for count, colour in enumerate(_PEAK_COLOURS, 1):
        label = {1: "1 peak", most: f"{most}+ peaks"}.get(count, f"{count} peaks")
        kinds.append((f"stationary, {label}", colour, (states == "stationary") & (np.minimum(peaks, most) == count)))
    kinds += [(name, colour, states == name) for name, colour in _STATE_COLOURS.items()]
    classes, palette = np.full(states.shape, np.nan), dict[str, str]()
    for label, colour, members in kinds:
        if members.any():
            classes[members] = len(palette)
            palette[label] = colour
    return classes, palette


def _long_run(view: View, name: str) -> tuple[Floats, CycleRanges]:
    """Return each task's result, and the ranges. A cycle gives its mean, since its last value is arbitrary."""
    values, ranges = view.numbers(name), ranges_of(view.results, name, view.rows.ravel())
    return np.where(np.isfinite(ranges.mean), ranges.mean, values.ravel()).reshape(values.shape), ranges


def sweep(ax: Any, view: View) -> None:
    """Draw one result against the first parameter, with a line for each value of the second or each species."""
    view = view.keeping(2, least=1)
    x, _, order = place_axis(ax.xaxis, view.axes[0], view.xscale)
    columns = view.species_columns() if len(view.axes) == 1 else {}
    drawn, kinds = [], set[str]()
    for number, (species, name) in enumerate((columns or {"": view.result}).items()):
        values, ranges = _long_run(view, name)
        parts = [values, ranges.low, ranges.high, _error_bars(view, name)]
        lines = np.array([part.reshape(len(x), -1)[order].T for part in parts]).swapaxes(0, 1)
        labels, colours = view.labels(view.axes[1:]), [f"C{number}"] if species else line_colours(len(lines))
        for k, line in enumerate(lines):
            _sweep_line(ax, x[order], line, colours[k], (species or labels[k]) if _is_in_legend(k, len(lines)) else "")
        kinds |= {_RANGE_LABELS[periodic] for periodic in ranges.is_periodic[ranges.oscillates].tolist()}
        kinds |= {_PHASE_ONLY} if _is_phase_only(view, name, ranges) else set()
        is_extinct = view.values("state") == "extinct" if view.layout.has_verdicts else np.zeros(values.shape, bool)
        drawn += [values[~is_extinct], ranges.low, ranges.high]
    for kind in sorted(kinds):
        ax.fill_between([], [], color="0.5", alpha=0.0 if kind == _PHASE_ONLY else 0.25, linewidth=0, label=kind)
    choose_scale(ax, "y", view.yscale, np.concatenate(drawn), nonpositive="clip")  # a band may reach down to 0
    view.mark_missing(ax, x if view.rows.ndim == 1 else x[:, None])
    view.finish(ax, view.names.axis(view.axes[0].name), view.names.axis(view.result))


def _is_phase_only(view: View, name: str, ranges: CycleRanges) -> bool:
    """Return whether a cycling task has only the last value of this result, and no mean or range."""
    varies = name in view.layout.converging  # a property of the population, not of the solver
    return varies and bool((ranges.is_periodic & ~ranges.oscillates).any())


def _error_bars(view: View, name: str) -> Floats:
    scalars = set(view.layout.scalars)
    has_bars = f"{name}_error" in scalars and not scalars.isdisjoint(["converged", "equilibria"])
    return view.numbers(f"{name}_error") if has_bars else np.full(view.rows.shape, np.nan)


def _sweep_line(ax: Any, x: Floats, line: Floats, colour: Any, label: str) -> None:
    """Draw one line. The rows of `line` are its values, the lows and highs of cycles, and the error bars."""
    values, low, high, errors = line
    cycles = np.isfinite(low)
    ax.plot(x, values, marker="o" if len(x) <= _MOST_MARKERS else "", markersize=3, color=colour, label=label)
    if cycles.any():
        # The band closes on the line where tasks are stationary, which shows the onset of cycles.
        low, high = np.where(cycles, low, values), np.where(cycles, high, values)
        ax.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0)
        if len(x) <= _MOST_MARKERS:
            ax.vlines(x[cycles], low[cycles], high[cycles], color=colour, linewidth=0.8)
    if np.isfinite(errors[~cycles]).any():  # they are those of the last value, not of a mean
        ax.errorbar(x[~cycles], values[~cycles], errors[~cycles], linestyle="", color=colour)


def ladder(ax: Any, view: View) -> None:
    """Draw the error against dt, with slopes of first and second order."""
    view, spec = view.keeping(2, levels=True), view.layout.ladder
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
        # The reference slopes start a factor of 2 above and below the measured errors.
        for order, dashes, top in ((1, "--", 2 * np.nanmax(errors)), (2, ":", np.nanmin(errors[dt == ends[0]]) / 2)):
            ax.plot(ends, top * (ends / ends[0]) ** order, dashes, color="0.45", linewidth=1, label=f"order {order}")
        ax.set_ylim(np.nanmin(errors) / 5, np.nanmax(errors) * 5)
    else:
        ax.set(xlim=(1e-3, 1), ylim=(1e-6, 1))
    view.mark_missing(ax, dt.reshape(view.rows.shape))
    assert spec
    against = "error" if "error" in view.layout.scalars else "distance to the next level"
    metric = f"{spec['metric']}, as densities" if spec["density"] else spec["metric"]
    view.finish(ax, view.names.axis("dt"), f"{against} ({metric})")


def _is_in_legend(line: int, lines: int) -> bool:
    return lines <= MOST_CURVES or line in (0, lines - 1)
