"""The population over two of its states."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.measures import Measure
from parspm.report.densities import Window, common_window, joint_profile
from parspm.report.labels import per, with_unit
from parspm.report.states import axes_of, marginal
from parspm.report.view import View

_CELLS, _MOST_PARTICLES = 160, 20_000
# A particle is spread by this part of the distance to that neighbour. Less would show the particles themselves.
_SPREAD, _NEIGHBOUR = 0.6, 8
# Neighbours that are this much narrower than they are long lie on a path, and have no density over the plane.
_THIN = 0.15
# The share of the mass that may lie beyond each side of the figure.
_TAIL = 1e-3


def map_(ax: Any, view: View) -> None:
    """One task's final population over two states, with its marginals along the sides."""
    view = view.keeping(0).over_two_states()
    if found := next(view.particles("final")):
        axes = [[axes_of(view.layout, name)[state] for state in view.states] for name in view.shown_species]
        sides = [[marginal(measure, own[k]) for measure, own in zip(found, axes, strict=True)] for k in (0, 1)]
        scales = view.xscale, view.yscale
        windows = [common_window(side, scale == "log", _TAIL) for side, scale in zip(sides, scales, strict=True)]
        ax.set(xscale="log" if windows[0].is_log else "linear", yscale="log" if windows[1].is_log else "linear")
        _draw(ax, view, found, axes, windows)
        _draw_sides(ax, sides, windows)
        ax.set(xlim=(windows[0].low, windows[0].high), ylim=(windows[1].low, windows[1].high))
    view.finish(ax, *map(view.names.axis, view.states))


def _draw(ax: Any, view: View, found: Sequence[Measure], axes: Sequence[list[int]], windows: Sequence[Window]) -> None:
    """A density as an image. Atoms, and cohorts along a path, as dots in the colour of their mass."""
    image, dots = np.zeros((_CELLS, _CELLS)), [np.empty((3, 0))]
    for measure, own in zip(found, axes, strict=True):
        points = np.array([measure.coordinates[axis] for axis in own])
        places = np.array([window.share(x) for window, x in zip(windows, points, strict=True)])
        is_seen = (np.abs(places - 0.5) < 0.7).all(axis=0) & (measure.masses > 0)
        is_spread = is_seen & ~measure.known_atoms
        distinct, masses = _joined(places[:, is_spread], measure.masses[is_spread])
        if _fills_an_area(distinct, masses):
            ends = [window.share(np.array(measure.domains[axis])) for window, axis in zip(windows, own, strict=True)]
            image += _cell_masses(distinct, masses, ends)
            is_seen &= ~is_spread
        dots.append(np.vstack([points, measure.masses])[:, is_seen])
    x, y, masses = np.hstack(dots)
    if image.any():
        columns, rows = (window.edges(_CELLS) for window in windows)
        density = image / np.outer(np.diff(rows), np.diff(columns))
        mesh = ax.pcolormesh(columns, rows, density, cmap="Blues", vmin=0, rasterized=True)
        units = [view.names.unit(state) for state in view.states]
        unit = per(view.names.unit("mass"), "·".join(units) if all(units) else "")
        ax.figure.colorbar(mesh, ax=ax, label=with_unit(f"{view.names.title('density')}, smoothed", unit))
    if len(masses):
        order = np.argsort(masses, kind="stable")
        drawn = ax.scatter(x[order], y[order], c=masses[order], s=16, vmin=0, linewidths=0, zorder=3)
        label = with_unit(f"{view.names.title('mass')} of the cohort", view.names.unit("mass"))
        ax.figure.colorbar(drawn, ax=ax, label=label)


def _joined(places: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """Particles that differ only in other states are one, and so are those of a cell if there are very many."""
    fineness = 1e9 if len(masses) <= _MOST_PARTICLES else _CELLS
    groups = np.unique(np.floor(places * fineness), axis=1, return_inverse=True)[1].ravel()
    sums = np.bincount(groups, masses).astype(float)
    return np.array([np.bincount(groups, masses / sums[groups] * x) for x in places]), sums


def _fills_an_area(places: Floats, masses: Floats) -> bool:
    from scipy.spatial import KDTree

    if len(masses) <= 2 * _NEIGHBOUR:
        return False
    typical = np.cumsum(masses).searchsorted(masses.sum() * (np.arange(64) + 0.5) / 64)
    near = places.T[KDTree(places.T).query(places.T[typical], round(2 * len(masses) ** 0.5))[1]]
    narrow, long = np.linalg.svd(near - near.mean(axis=1, keepdims=True), compute_uv=False).T[::-1]
    return bool(np.median(narrow / long) > _THIN)


def _cell_masses(places: Floats, masses: Floats, ends: Sequence[Floats]) -> Floats:
    """Each particle is a Gaussian as wide as its neighbours are far, folded back at the ends of the domain."""
    from scipy.spatial import KDTree
    from scipy.special import ndtr

    widths = _SPREAD * KDTree(places.T).query(places.T, [_NEIGHBOUR + 1])[0]
    edges, shares = np.linspace(0, 1, _CELLS + 1), []
    for x, own in zip(places, ends, strict=True):
        mirrors = [x, *(2 * end - x for end in own if np.isfinite(end))]
        shares.append(sum(np.diff(ndtr((edges - centre[:, None]) / widths)) for centre in mirrors))
    return np.asarray((shares[1] * masses[:, None]).T @ shares[0])


def _draw_sides(ax: Any, sides: Sequence[Sequence[Measure]], windows: Sequence[Window]) -> None:
    """The marginals have no scale of their own. The kind `profiles` gives one."""
    top, right = ax.inset_axes([0, 1.02, 1, 0.15], sharex=ax), ax.inset_axes([1.015, 0, 0.11, 1], sharey=ax)
    for panel, fill, measures, window in zip(
        (top, right), (top.fill_between, right.fill_betweenx), sides, windows, strict=True
    ):
        panel.set_axis_off()
        profile = joint_profile(measures, window)
        x, heights = profile.curve(window)
        fill(x, heights, color="0.6", linewidth=0)
        stems = profile.atom_masses / profile.mass * (heights.max() or 1.0)
        (top.vlines if panel is top else right.hlines)(profile.atom_positions, 0, stems, color="0.4")
    top.set_ylim(bottom=0)
    right.set_xlim(left=0)
