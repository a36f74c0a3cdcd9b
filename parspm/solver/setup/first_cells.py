"""Choose the cells into which an initial density is cut. Each becomes one particle."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats
from parspm.measures.reduction import WIDE
from parspm.measures.rounding import ROUNDING
from parspm.model import features
from parspm.model.expression import Expr, constant, substitute
from parspm.model.features import Line, TooManyFeatures
from parspm.model.states import STATE, X


@dataclass(frozen=True)
class _CellSettings:
    worth_grading: float = 20.0  # equal cells are kept unless graded ones make the error this many times smaller
    even_share: float = 0.25  # of graded cells, this share is spread evenly, for states that are rare at first
    log_samples: int = 256  # a support of several decades is also sampled evenly in its logarithm
    widening: int = 8  # beyond the support, cells widen by this over their number, so refinement smooths the grading
    most_added: int = 16  # times their number: enough added cells to widen from the least width that rounding allows
    least_room: float = 1e-9  # of the last cell: less room up to the domain's end is rounding
    search_samples: int = 1 << 18  # the first grid in the search for a maximum takes a few megabytes
    zoom_samples: int = 15  # each later grid has so many along each axis; it is odd, to keep the best point


_CELLS = _CellSettings()


@functools.lru_cache(maxsize=64)
def _grading(density: Expr, support: tuple[float, float], known: tuple[tuple[str, float], ...]) -> tuple[Floats, ...]:
    """Return the density's jumps, and points with the share of cells below each. Equal cells need no points."""
    line = Line(STATE.own, *support, dict(known))
    if not line.determines(density):
        return np.empty(0), np.empty(0), np.empty(0)
    try:
        jumps = features.breaks([density], line)
    except TooManyFeatures:
        jumps = np.empty(0)
    points, (low, high) = features.resolving_points(density, line, jumps), support
    is_wide = low > 0 and high >= WIDE * low
    if is_wide:
        points = np.union1d(points, np.geomspace(low, high, _CELLS.log_samples)[1:-1])
    widths, values = np.diff(points) / (high - low), line.at(density, (points[1:] + points[:-1]) / 2)
    values = np.where(np.isfinite(values) & (values > 0), values, 0.0)
    if not values.any():
        return jumps, np.empty(0), np.empty(0)
    # Cells whose number goes with the cube root of the density leave the least variance (Panter and Dite 1951).
    wanted = widths * np.cbrt(values / values.max())
    if not is_wide and _CELLS.worth_grading * wanted.sum() ** 3 > (widths * values).sum() / values.max():
        return jumps, np.empty(0), np.empty(0)
    even = np.diff(np.log(points)) if is_wide else widths
    shares = (1 - _CELLS.even_share) * wanted / wanted.sum() + _CELLS.even_share * even / even.sum()
    return jumps, points, np.append(0.0, np.cumsum(shares))


def fitted_edges(
    density: Expr, support: tuple[float, float], values: Mapping[str, float], count: int, cuts: Floats
) -> Floats | None:
    """Return edges that follow the mass, cut at `cuts` and at the density's jumps, or None if equal cells will do."""
    known = tuple((name, values[name]) for name in sorted(density.names) if name in values)
    jumps, points, shares = _grading(density, support, known)
    if not (len(points) or len(jumps) or len(cuts)):
        return None
    edges = np.interp(np.linspace(0, 1, count + 1), shares, points) if len(points) else np.linspace(*support, count + 1)
    edges[0], edges[-1] = support
    return with_cuts(edges, np.append(jumps, cuts))


def with_cuts(edges: Floats, cuts: Floats) -> Floats:
    """Add the cuts to the edges, and merge those that differ only by rounding."""
    merged = np.union1d(edges, cuts[(cuts > edges[0]) & (cuts < edges[-1])])
    merged = merged[np.diff(merged, prepend=-np.inf) > ROUNDING * np.abs(merged)]
    merged[-1] = edges[-1]
    return merged


def subdivided(edges: Floats, parts: int) -> Floats:
    return np.append(edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(parts) / parts), edges[-1])


def over_domain(edges: Floats, domain: tuple[float, float], count: int) -> Floats:
    """Add cells out to the domain's ends. They widen geometrically, up to the width of `count` equal ones."""
    widest, found = (domain[1] - domain[0]) / count, [edges]
    for end, edge, beside in ((domain[0], edges[0], edges[1]), (domain[1], edges[-1], edges[-2])):
        if (room := abs(end - edge)) > _CELLS.least_room * abs(beside - edge):
            ratios = (1 + _CELLS.widening / count) ** np.arange(_CELLS.most_added * count)
            widths = np.minimum(abs(beside - edge) * ratios, widest)
            reached = np.cumsum(widths)
            reached = reached[: reached.searchsorted(room) + 1]
            found.append(np.append(edge + (end - edge) * reached[:-1] / reached[-1], end))
    return np.unique(np.concatenate(found))


def section_through_maximum(
    density: Expr, region: Sequence[tuple[float, float]], values: Mapping[str, float], axis: int
) -> Expr:
    """Return the density as a formula in x along one axis, with the other states fixed at its maximum."""
    if len(region) == 1:
        return density
    known = tuple((name, values[name]) for name in sorted(density.names) if name in values)
    top = _maximiser(density, tuple(region), known)
    return substitute(density, STATE.bind(tuple(X if k == axis else constant(x) for k, x in enumerate(top))))


@functools.lru_cache(maxsize=64)
def _maximiser(
    density: Expr, region: tuple[tuple[float, float], ...], known: tuple[tuple[str, float], ...]
) -> list[float]:
    """Search a grid for the density's maximum, and then two finer grids around the best point."""
    count, top = round(_CELLS.search_samples ** (1 / sum(low < high for low, high in region))), []
    for _ in range(3):
        lines = [np.unique(low + (high - low) * (np.arange(count) + 0.5) / count) for low, high in region]
        heights = STATE.evaluate(density, dict(known), tuple(np.meshgrid(*lines, indexing="ij", sparse=True)))
        heights = np.broadcast_to(np.nan_to_num(heights, posinf=0.0), list(map(len, lines)))
        top = [float(line[k]) for line, k in zip(lines, np.unravel_index(heights.argmax(), heights.shape), strict=True)]
        reaches = [(high - low) / count / 2 for low, high in region]
        region = tuple((x - reach, x + reach) for x, reach in zip(top, reaches, strict=True))
        count = _CELLS.zoom_samples
    return top
