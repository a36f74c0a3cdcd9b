"""Read a density from particles that integrate smooth functions well, but do not each stand for a cell.

Interleaved generations and repeated reconstructions leave such particles. Their density has ripples, which are
spurious oscillations from cell to cell, and its integrals over ranges are first order. Their L² projection onto cubic
B-splines (de Boor 1978) has none. A span is the run of cells between two of the spline's knots.
"""

import math

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.measures.rounding import ROUNDING, TINY

_DEGREE = 3
_FEWEST_IN_A_SPAN, _FEWEST_SPANS = 8, 3  # a span must average several ripples, and a coarser spline must exist
_SPAN_FACTOR = 0.7  # spans of about √N cells balance the spline's error against that of the sums, at order 2.5
_LEAST_ERROR = 1e-14  # of the mass: two splines agree no better than rounding
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_DEGREE + 1)


def without_ripples(x: Floats, m: Floats, edges: Floats, masses: Floats) -> Floats:
    """Return the cells' masses, moved towards the spline's where its estimated error is below their ripples."""
    span = max(_FEWEST_IN_A_SPAN, round(_SPAN_FACTOR * math.sqrt(len(masses))))
    spans, total = len(masses) // span, masses.sum()
    if spans < _FEWEST_SPANS or not total > 0:
        return masses
    knots, shares = _even_indices(len(masses), spans), masses / total
    ripples = _ripples(edges, shares, knots)
    if not ripples.max() > ROUNDING:
        return masses
    below = np.append(0.0, np.cumsum(shares))
    coarse_knots = _even_indices(len(masses), 3 * spans // 4)  # not half, so that the splines share few knots
    fine, coarse = (_spline_cumulative(x, m / total, edges, own) - below for own in (knots, coarse_knots))
    # A jump or a narrow peak sets the two splines apart, and there the cells are kept.
    spline_error = np.maximum.reduceat(np.abs(fine - coarse)[:-1], knots[:-1]) + _LEAST_ERROR
    spline_weights = ripples**2 / (ripples**2 + spline_error**2)
    moved = fine * np.interp(edges, (edges[knots[:-1]] + edges[knots[1:]]) / 2, spline_weights)
    moved[-1] = 0.0
    moved += np.minimum(np.maximum.accumulate(below + moved), below[-1]) - (below + moved)
    return np.maximum(masses + total * np.diff(moved), 0.0)


def _even_indices(count: int, parts: int) -> Integers:
    return np.arange(parts + 1) * count // parts


def _ripples(edges: Floats, masses: Floats, knots: Integers) -> Floats:
    """Return the mass in each span's third largest extremum. A true peak or jump makes two at most, unlike ripples."""
    values = masses / (np.diff(edges) / (edges[-1] - edges[0]))
    rises = np.diff(values)
    turns = (np.sign(rises[:-1]) * np.sign(rises[1:]) < 0).nonzero()[0] + 1
    spans, found = knots.searchsorted(turns, "right") - 1, np.zeros(len(knots) - 1)
    if not (spans[2:] == spans[:-2]).any():
        return found
    around = turns + np.array([[-1], [0], [1]])
    depths = np.minimum(np.abs(rises[turns - 1]), np.abs(rises[turns]))
    sizes = depths / (values[around].max(axis=0) + TINY) * masses[around].max(axis=0)
    counts = np.bincount(spans, minlength=len(found))
    found[counts > 2] = sizes[np.lexsort((sizes, spans))][counts.cumsum()[counts > 2] - 3]
    return found


def _spline_cumulative(x: Floats, m: Floats, edges: Floats, knot_indices: Integers) -> Floats:
    """Return the mass below each edge under the particles' L² projection onto the splines with knots at these edges."""
    from scipy.interpolate import BSpline
    from scipy.linalg import solveh_banded

    # Far from the origin, the quadrature points of a narrow span would be rounded.
    origin = np.clip(0.0, edges[0], edges[-1])
    x, edges = x - origin, edges - origin
    breaks = edges[knot_indices]
    knots, widths = np.pad(breaks, _DEGREE, mode="edge"), np.diff(breaks)[:, None]
    points, weights = breaks[:-1, None] + widths * (_NODES + 1) / 2, widths * _WEIGHTS / 2
    basis = BSpline.design_matrix(points.ravel(), knots, _DEGREE, extrapolate=True)
    gram = basis.T @ basis.multiply(weights.reshape(-1, 1))
    bands = [np.pad(gram.diagonal(k), (0, k)) for k in range(_DEGREE + 1)]
    moments = m @ BSpline.design_matrix(x, knots, _DEGREE, extrapolate=True)
    density = BSpline(knots, solveh_banded(bands, moments, lower=True), _DEGREE)
    return np.asarray(density.antiderivative()(edges))
