"""Locate the maximum of one peak, and decide whether the peak is an atom.

Ripple is the scheme's noise from cell to cell. A plateau is a top that is level but for ripple.
"""

import bisect
import functools
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from parspm.arrays import Floats
from parspm.measures.readout import DOMINANCE, WINDOW, Readout

_DOUBLINGS = 2.0 ** np.arange(40)  # radii about an atom, to any range that rounding resolves; a ring lies between two


@dataclass(frozen=True)
class _SummitSettings:
    cap: float = 0.7  # a rippled top is fitted where it is above this share of its height, and so nearly a cubic
    level: float = 1e-9  # of the height: smaller differences are rounding
    spike_reach: int = 4  # so many particles on each side of a spike show the level that it stands on
    ripple_quantile: float = 0.9  # this quantile of second differences is the ripple; the largest are at shoulders
    least_ripple: float = 1e-4  # of the height: a plateau may vary by the default tolerance
    most_ripple: float = 1e-2  # of the height: a top that varies by more has a shape of its own
    fewest_level: int = 8  # a plateau has so many cells, since a few are level at any maximum
    depth: int = 10  # a plateau's width is compared with the peak's width so many ripples below the top
    sheer: float = 0.8  # a plateau has at least this share of that width, where a parabola has 0.32
    search_points: int = 4097  # the fitted cubic is searched on this grid, which is far finer than its error


_SUMMIT = _SummitSettings()


@dataclass(frozen=True)
class Basin:
    """A basin has the sorted particles between two valleys, and the range `near` their smoothed maximum."""

    x: Floats
    m: Floats
    near: tuple[float, float]

    @functools.cached_property
    def centre(self) -> float:
        return float(self.x[0] + ((self.x - self.x[0]) * self.m).sum() / self.m.sum())

    @property
    def deviation(self) -> float:
        return math.sqrt(((self.x - self.centre) ** 2 * self.m).sum() / self.m.sum())

    def heaviest(self) -> int:
        first, last = np.minimum(self.x.searchsorted(self.near), len(self.x) - 1).tolist()
        return int(first + self.m[first : last + 1].argmax())

    def is_spike(self, top: int) -> bool:
        """Tell whether this particle dominates the top, alone or with its two neighbours, so no shape is resolved."""
        before, after = self.m[max(top - WINDOW, 0) : max(top - 1, 0)], self.m[top + 2 : top + WINDOW + 1]
        return bool(self.m[top] > DOMINANCE * max([0.0, *before.tolist(), *after.tolist()]))

    def spike_position(self, top: int) -> float:
        """Return the centre of the mass above the surroundings, since an atom between particles is shared by them."""
        reach = _SUMMIT.spike_reach
        x, m = (values[max(top - reach, 0) : top + reach + 1] for values in (self.x, self.m))
        above = m - m.min() if len(m) > 3 else m
        return float(self.x[top] + (above * (x - self.x[top])).sum() / above.sum())

    def atom_mass(self, position: float, radius: float) -> float | None:
        """Return the mass above the surrounding density if that within `radius` stands out as an atom, or else None."""
        if len(self.x) < 2:
            return None
        edges = midpoint_edges(self.x)
        radii, reach = radius * _DOUBLINGS, max(abs(edges[0] - position), abs(edges[-1] - position))
        radii = radii[: max(radii.searchsorted(reach / 2, "right"), 2)]
        left, right = np.minimum(np.maximum([position - radii, position + radii], edges[0]), edges[-1])
        below, widths = np.cumulative_sum(self.m, include_initial=True), right - left
        within = np.interp(right, edges, below) - np.interp(left, edges, below)
        if not widths[1] > widths[0]:
            return None
        rings = np.diff(within) / np.diff(widths)
        if not within[0] > DOMINANCE * rings[0] * widths[0]:
            return None
        # The atom ends where the falls from ring to ring stop shrinking, since those of a smooth density grow.
        falls, k = np.append(-np.diff(rings), 0.0), 0
        while falls[k] > 0 and falls[k] > abs(falls[k + 1]):
            k += 1
        return float(within[k] - rings[k] * widths[k])

    def maximum(self, density: Readout, grain: int) -> float:
        """Return where the density is highest. Ripples are averaged over `grain` cells on each side."""
        first, last = _cells_at(density.edges, self.x[0], self.x[-1], "right")
        edges, masses = density.edges[first : last + 2], density.cell_masses[first : last + 1]
        cells, below = np.arange(len(masses)), np.cumulative_sum(masses, include_initial=True)
        starts, stops = np.maximum(cells - grain, 0), np.minimum(cells + grain + 1, len(masses))
        heights = (below[stops] - below[starts]) / (edges[stops] - edges[starts])
        first, last = _cells_at(edges, *self.near, "left")
        top = first + int(heights[first : last + 1].argmax())
        start, stop = _run_around(heights >= _SUMMIT.cap * heights[top], top)
        values = masses / np.diff(edges)
        if (middle := _plateau_middle(edges, values, heights, top)) is not None:
            return middle
        steps = np.diff(values[start:stop])
        rises = steps[np.abs(steps) > _SUMMIT.level * heights[top]] > 0
        if np.count_nonzero(rises[1:] & ~rises[:-1]) > 1:  # several dips in the top are ripple
            return _fitted_maximum(edges[start : stop + 1], masses[start:stop])
        return _interpolated_maximum(edges, values, start + int(values[start:stop].argmax()))


def _cells_at(edges: Floats, low: float, high: float, side: Literal["left", "right"]) -> list[int]:
    """Return the nearest cell to each of two points. One on an edge belongs to the cell on that `side`."""
    return [int(cell) for cell in edges[1:-1].searchsorted((low, high), side)]


def midpoint_edges(x: Floats) -> Floats:
    """Return edges half-way between particles. They are only first order, but do not depend on the masses.

    A gap that is the mean of two unlike neighbours lies between cells of those two widths, and is split in their ratio.
    """
    gaps = np.diff(x)
    if not len(gaps):
        return np.repeat(x, 2)
    before, own, after = gaps[:-2], gaps[1:-1], gaps[2:]
    shares = np.full(len(gaps), 0.5)
    is_between = np.abs(own - (before + after) / 2) < np.abs(after - before) / 4
    np.divide(before, before + after, out=shares[1:-1], where=is_between)
    return np.concatenate([[x[0] - gaps[0] / 2], x[:-1] + shares * gaps, [x[-1] + gaps[-1] / 2]])


def _run_around(holds: NDArray[np.bool_], index: int) -> tuple[int, int]:
    """Return the start and the stop of the run of true values that includes `index`."""
    breaks = [-1, *(~holds).nonzero()[0].tolist(), len(holds)]
    return breaks[bisect.bisect_left(breaks, index) - 1] + 1, breaks[bisect.bisect_right(breaks, index)]


def _plateau_middle(edges: Floats, values: Floats, smoothed: Floats, top: int) -> float | None:
    """Return the middle of a level top, or None. Unlike a slope or a rounded top, it hardly widens further down."""
    depths = np.minimum(np.abs(values - smoothed[top]), np.abs(smoothed - smoothed[top]))
    start, stop = _run_around(depths <= _SUMMIT.most_ripple * smoothed[top], top)
    if stop - start < _SUMMIT.fewest_level:
        return None
    ripple = np.quantile(np.abs(np.diff(values[start:stop], 2)), _SUMMIT.ripple_quantile)
    ripple = np.clip(ripple, _SUMMIT.least_ripple * smoothed[top], _SUMMIT.most_ripple * smoothed[top])
    (start, stop), (below, beyond) = (_run_around(depths <= depth, top) for depth in (ripple, _SUMMIT.depth * ripple))
    width, width_below = edges[stop] - edges[start], edges[beyond] - edges[below]
    if stop - start < _SUMMIT.fewest_level or width < _SUMMIT.sheer * width_below:
        return None
    return float(edges[start] + edges[stop]) / 2


def _interpolated_maximum(edges: Floats, values: Floats, top: int) -> float:
    """Return the vertex of the parabola through three cells, or the middle of equal cells, or the outer edge."""
    start, stop = _run_around(values >= (1 - _SUMMIT.level) * values[top], top)
    if stop - start > 1 or len(values) == 1:
        return float(edges[start] + edges[stop]) / 2
    if top == 0:
        return float(edges[0])
    if top == len(values) - 1:
        return float(edges[-1])
    widths = np.diff(edges[top - 1 : top + 3])
    before, after = (widths[:-1] + widths[1:]) / 2
    rise, fall = (values[top] - values[top - 1]) / before, (values[top] - values[top + 1]) / after
    return float(edges[top] + (widths[1] - before + (before + after) * rise / (rise + fall)) / 2)


def _fitted_maximum(edges: Floats, masses: Floats) -> float:
    """Return the maximum of the density's L² projection onto Legendre polynomials up to degree 3."""
    span = edges[-1] - edges[0]
    centres = 2 * (edges[:-1] - edges[0] + np.diff(edges) / 2) / span - 1
    spread = np.diff(edges) / span / np.sqrt(3)
    means = (legendre.legvander(centres - spread, 3) + legendre.legvander(centres + spread, 3)) / 2
    coefficients = (means * masses[:, None]).sum(axis=0) * (2 * np.arange(4) + 1)
    points = np.linspace(-1, 1, _SUMMIT.search_points)
    return float(edges[0] + span * (points[legendre.legval(points, coefficients).argmax()] + 1) / 2)
