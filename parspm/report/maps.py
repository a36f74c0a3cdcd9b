"""Draw the population over two of its states."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

from parspm.arrays import Floats
from parspm.measures import Measure
from parspm.report.densities import Window, common_window, summed_profile
from parspm.report.labels import per, with_unit
from parspm.report.states import marginal
from parspm.report.view import View

_CELLS = 160  # along each side, so that a cell is a few pixels wide
_TAIL = 1e-3  # this share of the mass may lie beyond each side, since colours show less of a tail than curves do
_EXACT_CELLS = 1e9  # particles that share one of so many cells differ only by rounding
_MARGIN = 0.2  # of the figure's size; particles this far outside may still spread into it


@dataclass(frozen=True)
class _Smoothing:
    """Sets a kernel density estimate whose bandwidth follows the distance to a particle's near neighbours."""

    neighbour: int = 8  # on a square lattice, this one completes the ring around a particle
    bandwidth: float = 0.6  # of the distance to it; less would show the particles themselves
    least_aspect: float = 0.15  # neighbourhoods narrower than this lie on a path, and have no density over the plane
    probes: int = 64  # so many particles give a steady median of that aspect
    most_particles: int = 20_000  # more would be slow, and are first merged cell by cell


_SMOOTHING = _Smoothing()


def map_(ax: Any, view: View) -> None:
    """Draw one task's final population over two states, with its marginals along the sides."""
    view = view.keeping(0).over_two_states()
    if found := next(view.particles("final")):
        axes = [[view.layout.axes_of(name)[state] for state in view.states] for name in view.shown_species]
        sides = [[marginal(measure, own[k]) for measure, own in zip(found, axes, strict=True)] for k in (0, 1)]
        scales = view.xscale, view.yscale
        windows = [common_window(side, scale == "log", _TAIL) for side, scale in zip(sides, scales, strict=True)]
        ax.set(xscale=windows[0].scale, yscale=windows[1].scale)
        _draw(ax, view, found, axes, windows)
        _draw_marginals(ax, sides, windows)
        ax.set(xlim=(windows[0].low, windows[0].high), ylim=(windows[1].low, windows[1].high))
    view.finish(ax, *map(view.names.axis, view.states))


def _draw(ax: Any, view: View, found: Sequence[Measure], axes: Sequence[list[int]], windows: Sequence[Window]) -> None:
    """Draw a density as an image, and atoms and cohorts along a path as dots in the colour of their mass."""
    image, dots = np.zeros((_CELLS, _CELLS)), [np.empty((3, 0))]
    for measure, own in zip(found, axes, strict=True):
        points = np.array([measure.coordinates[axis] for axis in own])
        places = np.array([window.share(x) for window, x in zip(windows, points, strict=True)])  # 0 to 1 in the frame
        is_seen = (np.abs(places - 0.5) < 0.5 + _MARGIN).all(axis=0) & (measure.masses > 0)
        is_spread = is_seen & ~measure.known_atoms
        distinct, masses = _merged(places[:, is_spread], measure.masses[is_spread])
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
        ax.figure.colorbar(drawn, ax=ax, label=view.names.mass_of("cohort"))


def _merged(places: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """Merge particles that differ only in other states or, if there are very many, all those of a cell."""
    fineness = _EXACT_CELLS if len(masses) <= _SMOOTHING.most_particles else _CELLS
    groups = np.unique(np.floor(places * fineness), axis=1, return_inverse=True)[1].ravel()
    sums = np.bincount(groups, masses).astype(float)
    return np.array([np.bincount(groups, masses / sums[groups] * x) for x in places]), sums


def _fills_an_area(places: Floats, masses: Floats) -> bool:
    """Return whether the particles cover an area and not a curve, by the principal axes of typical neighbourhoods."""
    if len(masses) <= 2 * _SMOOTHING.neighbour:
        return False
    typical = np.cumsum(masses).searchsorted(masses.sum() * (np.arange(_SMOOTHING.probes) + 0.5) / _SMOOTHING.probes)
    near = places.T[KDTree(places.T).query(places.T[typical], round(2 * len(masses) ** 0.5))[1]]
    narrow, long = np.linalg.svd(near - near.mean(axis=1, keepdims=True), compute_uv=False).T[::-1]
    return bool(np.median(narrow / long) > _SMOOTHING.least_aspect)


def _cell_masses(places: Floats, masses: Floats, ends: Sequence[Floats]) -> Floats:
    """Spread each particle over the image's cells as a Gaussian, reflected at the ends of the domain."""
    widths = _SMOOTHING.bandwidth * KDTree(places.T).query(places.T, [_SMOOTHING.neighbour + 1])[0]
    edges, shares = np.linspace(0, 1, _CELLS + 1), []
    for x, own in zip(places, ends, strict=True):
        mirrors = [x, *(2 * end - x for end in own if np.isfinite(end))]
        shares.append(sum(np.diff(ndtr((edges - centre[:, None]) / widths)) for centre in mirrors))
    return np.asarray((shares[1] * masses[:, None]).T @ shares[0])


def _draw_marginals(ax: Any, sides: Sequence[Sequence[Measure]], windows: Sequence[Window]) -> None:
    """Draw the marginals along the sides, without a scale. The kind `profiles` gives them one."""
    top, right = ax.inset_axes([0, 1.02, 1, 0.15], sharex=ax), ax.inset_axes([1.015, 0, 0.11, 1], sharey=ax)
    for panel, fill, measures, window in zip(
        (top, right), (top.fill_between, right.fill_betweenx), sides, windows, strict=True
    ):
        panel.set_axis_off()
        profile = summed_profile(measures, window)
        x, heights = profile.curve(window)
        fill(x, heights, color="0.6", linewidth=0)
        stems = profile.atom_masses / profile.mass * (heights.max() or 1.0)
        (top.vlines if panel is top else right.hlines)(profile.atom_positions, 0, stems, color="0.4")
    top.set_ylim(bottom=0)
    right.set_xlim(left=0)
