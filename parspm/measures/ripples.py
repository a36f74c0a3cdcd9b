"""Read a density from particles that integrate smooth functions well, but do not each stand for a cell.

Interleaved generations and repeated reconstructions leave such particles. Their cells show ripples, and counts from
them are first order. The cubic spline that shares the particles' integrals against every B-spline has none.
"""

import math

import numpy as np

from parspm.arrays import Floats, Integers

_DEGREE = 3
_FEWEST_IN_A_SPAN, _FEWEST_SPANS = 8, 3
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_DEGREE + 1)


def without_ripples(x: Floats, m: Floats, edges: Floats, masses: Floats) -> Floats:
    """New masses for the cells of the particles `x`, `m`: the spline's, where it is surer than the cells are.

    Spans of about √N cells balance the spline's own error against that of the particles' sums, at order 2.5.
    """
    span = max(_FEWEST_IN_A_SPAN, round(0.7 * math.sqrt(len(masses))))
    spans, total = len(masses) // span, masses.sum()
    if spans < _FEWEST_SPANS or not total > 0:
        return masses
    knots, shares = _even_indices(len(masses), spans), masses / total
    ripples = _ripples(edges, shares, knots)
    if not ripples.max() > 1e-13:
        return masses
    fine, coarse = (
        np.append(0.0, np.cumsum(_spline_masses(x, m / total, edges, own) - shares))
        for own in (knots, _even_indices(len(masses), 3 * spans // 4))
    )
    # A jump or a narrow peak sets the two splines apart, and there the cells are kept.
    doubt = np.maximum.reduceat(np.abs(fine - coarse)[:-1], knots[:-1]) + 1e-14
    trust = ripples**2 / (ripples**2 + doubt**2)
    moved = fine * np.interp(edges, (edges[knots[:-1]] + edges[knots[1:]]) / 2, trust)
    moved[-1] = 0.0
    below = np.append(0.0, np.cumsum(shares))
    moved += np.minimum(np.maximum.accumulate(below + moved), below[-1]) - (below + moved)
    return np.maximum(masses + total * np.diff(moved), 0.0)


def _even_indices(count: int, parts: int) -> Integers:
    return np.arange(parts + 1) * count // parts


def _ripples(edges: Floats, masses: Floats, knots: Integers) -> Floats:
    """For each span, the mass that its ripples misplace. A true peak or jump turns the density twice at most."""
    values = masses / (np.diff(edges) / (edges[-1] - edges[0]))
    rises = np.diff(values)
    turns = (np.sign(rises[:-1]) * np.sign(rises[1:]) < 0).nonzero()[0] + 1
    spans, found = knots.searchsorted(turns, "right") - 1, np.zeros(len(knots) - 1)
    if not (spans[2:] == spans[:-2]).any():
        return found
    around = turns + np.array([[-1], [0], [1]])
    depths = np.minimum(np.abs(rises[turns - 1]), np.abs(rises[turns]))
    sizes = depths / (values[around].max(axis=0) + 1e-300) * masses[around].max(axis=0)
    counts = np.bincount(spans, minlength=len(found))
    found[counts > 2] = sizes[np.lexsort((sizes, spans))][counts.cumsum()[counts > 2] - 3]
    return found


def _spline_masses(x: Floats, m: Floats, edges: Floats, knot_indices: Integers) -> Floats:
    """Each cell's mass under the projection of the particles onto the splines with knots at these edges."""
    knots = edges[knot_indices]
    size = len(knots) - 1 + _DEGREE
    first = np.arange(len(knots) - 1).repeat(len(_NODES))
    values = _basis(knots, first, *_gauss_points(knots))
    weights = np.outer(np.diff(knots), _WEIGHTS / 2).ravel()
    bands = np.zeros((size, _DEGREE + 1))
    for i in range(_DEGREE + 1):
        for j in range(i, _DEGREE + 1):
            bands[:, j - i] += np.bincount(first + i, weights * values[i] * values[j], size)
    first = np.searchsorted(knots[1:-1], x, "right")
    values = _basis(knots, first, x, np.zeros(len(x)))
    sums = np.sum([np.bincount(first + i, m * values[i], size) for i in range(_DEGREE + 1)], axis=0)
    coefficients = _solve_banded(bands.tolist(), sums.tolist())
    first = np.arange(len(knots) - 1).repeat(np.diff(knot_indices) * len(_NODES))
    values = _basis(knots, first, *_gauss_points(edges))
    density = np.sum([coefficients[first + i] * values[i] for i in range(_DEGREE + 1)], axis=0)
    return np.diff(edges) * (density.reshape(-1, len(_NODES)) * _WEIGHTS / 2).sum(axis=1)


def _gauss_points(edges: Floats) -> tuple[Floats, Floats]:
    """Each as an edge and a distance from it, whose sum would be rounded far from the origin."""
    return edges[:-1].repeat(len(_NODES)), np.outer(np.diff(edges), (_NODES + 1) / 2).ravel()


def _basis(knots: Floats, spans: Integers, bases: Floats, offsets: Floats) -> list[Floats]:
    """At each point, the values of the B-splines that are not 0 in its span, by de Boor's recursion."""
    padded, values = np.pad(knots, _DEGREE, mode="edge"), [np.ones(len(spans))]
    for degree in range(1, _DEGREE + 1):
        raised = [np.zeros(len(spans))]
        for k, value in enumerate(values):
            low, high = padded[spans + _DEGREE + k + 1 - degree], padded[spans + _DEGREE + k + 1]
            rising = value * ((bases - low + offsets) / (high - low))
            raised[-1] += value - rising
            raised.append(rising)
        values = raised
    return values


def _solve_banded(bands: list[list[float]], right: list[float]) -> Floats:
    """Gauss's elimination for a positive definite matrix, of which `bands[i][k]` is the entry (i, i + k)."""
    size = len(right)
    for i, row in enumerate(bands):
        for k in range(1, min(_DEGREE + 1, size - i)):
            factor = row[k] / row[0]
            right[i + k] -= factor * right[i]
            for j in range(k, _DEGREE + 1):
                bands[i + k][j - k] -= factor * row[j]
    for i in reversed(range(size)):
        for k in range(1, min(_DEGREE + 1, size - i)):
            right[i] -= bands[i][k] * right[i + k]
        right[i] /= bands[i][0]
    return np.array(right)
