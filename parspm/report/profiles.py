"""Draw the population over its state. A list of `states` here holds populations, each a measure for each species."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.errors import InputError
from parspm.measures import Measure
from parspm.report.densities import SmoothedDensity, Window, common_window, density_image, summed_profile
from parspm.report.labels import per, with_unit
from parspm.report.scales import is_log, spans_decades, states_span_decades
from parspm.report.view import DASHES, MISSING_STYLES, MOST_CURVES, View, cell_edges, line_colours, spread_over

_MOST_HEIGHT_RATIO = 50  # curves whose heights differ by more do not fit one linear axis
_MOST_MASS_RATIO = 20  # profiles whose masses differ by more are each scaled to mass 1, so that all can be seen
_IMAGE_ROWS = 240  # a row is then a few pixels high
_LEAST_ATOM = 1e-4  # of the mass; a lighter atom would have no visible stem
_DEPTH, _SPECTRUM_DEPTH = 1e-4, 1e-16  # a log axis reaches down to this share of the peaks; the second if x is log too


@dataclass(frozen=True, eq=False)
class _Curve:
    """Describes one curve: the density of the sum of `measures`, divided by `unit`."""

    measures: Sequence[Measure]
    unit: float
    style: dict[str, Any]
    is_total: bool = False


def _window_for(states: Sequence[Sequence[Measure] | None], scale: str) -> Window:
    measures = [measure for state in states for measure in state or ()]
    return common_window(measures, is_log(scale, states_span_decades(measures)))


def profiles(ax: Any, view: View) -> None:
    """Draw each species' profile at one task's snapshots, or its final profiles along one parameter."""
    view = view.keeping(1).along_one_state()
    if view.axes:
        states = list(zip(view.labels(view.axes), view.measures("final"), strict=True))
    elif not view.layout.series:
        states = [("equilibrium", state) for state in view.measures("final")]
    else:
        states = [(view.names.setting("t", time), state) for time, state in _over_time(view).items()]
    species = view.shown_species
    states = [states[k] for k in spread_over(len(states), MOST_CURVES if len(species) == 1 else len(DASHES))]
    solved = [(label, state) for label, state in states if state]
    totals = [sum(measure.mass for measure in state) for _, state in solved]
    positive = [total for total in totals if total > 0]
    is_scaled = bool(positive) and max(positive) > _MOST_MASS_RATIO * min(positive)
    units = [total if is_scaled and total else 1.0 for total in totals]
    if len(species) == 1:
        curves = [
            _Curve(state, unit, {"color": colour, "label": label})
            for (label, state), unit, colour in zip(solved, units, line_colours(len(solved)), strict=False)
        ]
    else:
        curves = _species_curves(ax, view, solved, units)
    window = _window_for([state for _, state in solved], view.xscale)
    _draw(ax, view, curves, window, "share of the mass" if is_scaled else view.names.axis("mass"))
    for label, state in states:
        if not state:
            ax.plot([], [], linestyle="", label=f"{label}: no result", **MISSING_STYLES["failed"])
    scaled = with_unit(f"{view.names.title('density')}, scaled to mass 1", per("", view.names.unit(view.states[0])))
    view.finish(ax, view.names.axis(view.states[0]), scaled if is_scaled else view.names.density(view.states[0]))


def _species_curves(
    ax: Any, view: View, states: Sequence[tuple[str, Sequence[Measure]]], units: Sequence[float]
) -> list[_Curve]:
    """Give each species a colour and each time or task a kind of line, of which the last is solid."""
    curves = []
    dashes = DASHES[len(DASHES) - len(states) :]
    for (label, state), unit, dash in zip(states, units, dashes, strict=True):
        for k, (name, measure) in enumerate(zip(view.shown_species, state, strict=True)):
            named = view.names.title(name) if dash == "-" else ""
            curves.append(_Curve([measure], unit, {"color": f"C{k}", "linestyle": dash, "label": named}))
        if len(states) > 1:
            ax.plot([], [], color="0.3", linestyle=dash, label=label)
        elif len({measure.domain for measure in state}) == 1:  # or their states may not even be the same quantity
            style = {"color": "k", "linewidth": 0.8, "linestyle": "--", "label": f"total, {label}"}
            curves.append(_Curve(state, unit, style, is_total=True))
    return curves


def _draw(ax: Any, view: View, curves: Sequence[_Curve], window: Window, atom_label: str) -> None:
    """Draw the curves' smoothed densities and atoms, on a logarithmic y axis if their heights differ widely."""
    found = [summed_profile(curve.measures, window) for curve in curves]
    lines = [profile.curve(window) for profile in found]
    heights = [y / curve.unit for curve, (_, y) in zip(curves, lines, strict=True)]
    tops = [y.max() for y in heights if y.max() > 0]
    if window.is_log:
        is_wide = any(spans_decades(y[y > 0]) for y in heights)
    else:
        is_wide = len(view.shown_species) > 1 and bool(tops) and max(tops) > _MOST_HEIGHT_RATIO * min(tops)
    has_log_heights = bool(tops) and is_log(view.yscale, is_wide)
    for curve, (x, _), y in zip(curves, lines, heights, strict=True):
        ax.plot(x, np.where(y > 0, y, np.nan) if has_log_heights else y, **curve.style)
    ax.set(xscale=window.scale, xlim=(window.low, window.high))
    if has_log_heights:
        least = min(y[y > 0].min() for y in heights if y.max() > 0)
        depth = _SPECTRUM_DEPTH if window.is_log else _DEPTH
        ax.set(yscale="log", ylim=(max(least, depth * min(tops)) / 2, 2 * max(tops)))
    else:
        ax.set_ylim(0, 1.05 * max(tops, default=1.0))
    _mark_atoms(ax, curves, found, atom_label)


def _mark_atoms(ax: Any, curves: Sequence[_Curve], found: Sequence[SmoothedDensity], label: str) -> None:
    """Draw atoms as stems against a scale of their own, since they have masses and not densities."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    atoms = [
        (x, m / curve.unit, curve.style["color"])
        for curve, profile in zip(curves, found, strict=True)
        for x, m in zip(profile.atom_positions, profile.atom_masses, strict=True)
        if m > _LEAST_ATOM * profile.mass and left <= x <= right and not curve.is_total
    ]
    if not atoms:
        return
    x, masses, colours = zip(*atoms, strict=True)
    factor = 0.7 * top / max(masses)  # the tallest stem stays below the top of the frame
    heights = np.maximum(factor * np.array(masses), bottom)
    ax.vlines(x, bottom, heights, colors=colours, linewidth=1.2)
    ax.scatter(x, heights, color=colours, marker="^", s=24, clip_on=False)
    ax.scatter([], [], color="0.3", marker="^", s=24, label="atom")
    ax.secondary_yaxis("right", functions=(lambda y: y / factor, lambda m: m * factor)).set_ylabel(f"atom's {label}")
    if not any(profile.pieces for profile in found):  # the left scale would measure nothing
        ax.set_yticks([])


def _over_time(view: View) -> dict[float, list[Measure]]:
    """Return each species' measure at the single task's snapshots and end, or nothing if it is not done."""
    if view.values("status") != "done":
        return {}
    outcome = next(view.results.outcomes_of("snapshots", view.rows.ravel()))
    states = {time: view.marginals(view.shown(own)) for time, own in outcome.measures_over_time(view.layout).items()}
    final = next(view.measures("final"))
    return states | ({outcome.values["t"]: final} if final else {})


def draw_profile_image(
    ax: Any, view: View, edges: Floats, states: Sequence[Sequence[Measure] | None], label: str = "", **shades: Any
) -> None:
    """Draw each state as a column between two `edges`. In the colour bar's `label`, if any, {} is the quantity."""
    window = _window_for(states, view.yscale)
    image = density_image(states, window, _IMAGE_ROWS)
    mesh = ax.pcolormesh(edges, window.edges(_IMAGE_ROWS), image, vmin=0, rasterized=True, **shades)
    ax.set_yscale(window.scale)
    if label:
        ax.figure.colorbar(mesh, ax=ax, label=label.format("mass per decade" if window.is_log else "density"))


def heatmap(ax: Any, view: View) -> None:
    """Draw one task's profile over state and time."""
    view = view.keeping(0).along_one_state()
    if len(view.layout.times) < 2:
        raise InputError("a heat map needs snapshots. Run with output.times = {start = 0, stop = ..., count = 100}.")
    if len(states := _over_time(view)) > 1:
        edges, label = cell_edges(np.array(list(states))), "{}, relative to the highest at each time"
        draw_profile_image(ax, view, edges, list(states.values()), label, cmap="magma", vmax=1)
        ax.set_xlim(min(states), max(states))
    view.finish(ax, view.names.axis("t"), view.names.axis(view.states[0]))
