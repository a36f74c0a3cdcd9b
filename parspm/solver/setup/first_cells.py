"""The cells into which an initial density is cut."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.measures.reduction import WIDE
from parspm.model import features
from parspm.model.expression import Expr, constant, substitute
from parspm.model.features import Line, TooManyFeatures
from parspm.model.states import STATE, X

# Equal cells are kept unless graded ones would make the error this many times smaller.
_WORTH_GRADING = 20.0
# Of graded cells, this share is spread evenly, for those who are rare at first.
_EVEN_SHARE = 0.25
_SAMPLES = 1 << 18


@functools.lru_cache(maxsize=64)
def _survey(density: Expr, support: tuple[float, float], known: tuple[tuple[str, float], ...]) -> tuple[Floats, ...]:
    """The density's jumps; and points with the share of the cells that should lie below each, if not equal ones."""
    line = Line(STATE.own, *support, dict(known))
    if not line.determines(density):
        return np.empty(0), np.empty(0), np.empty(0)
    try:
        jumps = features.breaks([density], line)
    except TooManyFeatures:
        jumps = np.empty(0)
    points, (low, high) = features.revealing_points(density, line, jumps), support
    is_wide = low > 0 and high >= WIDE * low
    if is_wide:
        points = np.union1d(points, np.geomspace(low, high, 256)[1:-1])
    widths, values = np.diff(points) / (high - low), line.at(density, (points[1:] + points[:-1]) / 2)
    values = np.where(np.isfinite(values) & (values > 0), values, 0.0)
    if not values.any():
        return jumps, np.empty(0), np.empty(0)
    # Cells whose number goes with the cube root of the density leave the least variance inside them.
    wanted = widths * np.cbrt(values / values.max())
    if not is_wide and _WORTH_GRADING * wanted.sum() ** 3 > (widths * values).sum() / values.max():
        return jumps, np.empty(0), np.empty(0)
    even = np.diff(np.log(points)) if is_wide else widths
    shares = (1 - _EVEN_SHARE) * wanted / wanted.sum() + _EVEN_SHARE * even / even.sum()
    return jumps, points, np.append(0.0, np.cumsum(shares))


def fitted_edges(
    density: Expr, support: tuple[float, float], values: Mapping[str, float], count: int, cuts: Floats
) -> Floats | None:
    """`count` cells that follow the mass, cut further at `cuts` and at the density's jumps. None if equal ones do."""
    known = tuple((name, values[name]) for name in sorted(density.names) if name in values)
    jumps, points, shares = _survey(density, support, known)
    if not (len(points) or len(jumps) or len(cuts)):
        return None
    edges = np.interp(np.linspace(0, 1, count + 1), shares, points) if len(points) else np.linspace(*support, count + 1)
    edges[0], edges[-1] = support
    return with_cuts(edges, np.append(jumps, cuts))


def with_cuts(edges: Floats, cuts: Floats) -> Floats:
    """Edges that differ only by rounding are one."""
    merged = np.union1d(edges, cuts[(cuts > edges[0]) & (cuts < edges[-1])])
    merged = merged[np.diff(merged, prepend=-np.inf) > 1e-13 * np.abs(merged)]
    merged[-1] = edges[-1]
    return merged


def subdivided(edges: Floats, parts: int) -> Floats:
    return np.append(edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(parts) / parts), edges[-1])


def over_domain(edges: Floats, domain: tuple[float, float], count: int) -> Floats:
    """With more cells out to the domain's ends. They widen by degrees, up to the width of `count` equal ones."""
    widest, found = (domain[1] - domain[0]) / count, [edges]
    for end, edge, beside in ((domain[0], edges[0], edges[1]), (domain[1], edges[-1], edges[-2])):
        if (room := abs(end - edge)) > 1e-9 * abs(beside - edge):
            widths = np.minimum(abs(beside - edge) * (1 + 8 / count) ** np.arange(16 * count), widest)
            reached = np.cumsum(widths)
            reached = reached[: reached.searchsorted(room) + 1]
            found.append(np.append(edge + (end - edge) * reached[:-1] / reached[-1], end))
    return np.unique(np.concatenate(found))


def line_through_top(
    density: Expr, region: Sequence[tuple[float, float]], values: Mapping[str, float], axis: int
) -> Expr:
    """The density as a formula in x along one axis, with the other states where it is highest."""
    if len(region) == 1:
        return density
    known = tuple((name, values[name]) for name in sorted(density.names) if name in values)
    top = _top(density, tuple(region), known)
    return substitute(density, STATE.bind(tuple(X if k == axis else constant(x) for k, x in enumerate(top))))


@functools.lru_cache(maxsize=64)
def _top(density: Expr, region: tuple[tuple[float, float], ...], known: tuple[tuple[str, float], ...]) -> list[float]:
    """Found on a grid, and then on finer ones around the best point."""
    count, top = round(_SAMPLES ** (1 / sum(low < high for low, high in region))), []
    for _ in range(3):
        lines = [np.unique(low + (high - low) * (np.arange(count) + 0.5) / count) for low, high in region]
        heights = STATE.evaluate(density, dict(known), tuple(np.meshgrid(*lines, indexing="ij", sparse=True)))
        heights = np.broadcast_to(np.nan_to_num(heights, posinf=0.0), list(map(len, lines)))
        top = [float(line[k]) for line, k in zip(lines, np.unravel_index(heights.argmax(), heights.shape), strict=True)]
        reaches = [(high - low) / count / 2 for low, high in region]
        region, count = tuple((x - reach, x + reach) for x, reach in zip(top, reaches, strict=True)), 15
    return top
