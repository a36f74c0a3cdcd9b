"""Where formulas jump, and how finely they vary, along one symbol. Steps and cells are fitted to these."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.model.expression import Expr, evaluate, substitute, walk
from parspm.model.intervals import Bounds, bounds_of
from parspm.model.python_rate import PythonRate
from parspm.model.states import X
from parspm.model.structure import affine_parts
from parspm.model.tabulated import Tabulated

MOST_PIECES = 1 << 21
_FIRST_PIECES, _FINEST = 16, 2.0**-40
# A jump at 0 is located to this fraction of the line, and any other to rounding.
_SHORTEST = 1e-15 * _FINEST
# A Python function is opaque, so it is searched from this many samples.
_OPAQUE_PIECES = 1 << 11
# Relative to a term's whole range: what a piece may hide, and how far the term may be from a straight line on it.
_HIDDEN, _CURVED = 0.02, 0.1
_NONE = np.empty(0)


class TooManyFeatures(Exception):
    pass


@dataclass(frozen=True)
class Line:
    """The symbol `name` from `low` to `high`, with the `values` of all the symbols that stay the same."""

    name: str
    low: float
    high: float
    values: Mapping[str, float]

    def at(self, expr: Expr, points: Floats) -> Floats:
        return np.broadcast_to(np.asarray(evaluate(expr, {**self.values, self.name: points}), float), points.shape)

    def over(self, expr: Expr, low: Floats, high: Floats) -> Bounds:
        return bounds_of(expr, self.values, self.name, low, high)

    def determines(self, expr: Expr) -> bool:
        return self.name in expr.names and all(name == self.name or name in self.values for name in expr.names)

    def terms(self, expressions: Sequence[Expr]) -> list[Expr]:
        """The largest parts of the formulas that vary along this line alone, split into summands. None is straight."""
        nodes = walk(*expressions)
        found = [*expressions, *(arg for node in nodes if not self.determines(node) for arg in node.args)]
        waiting, terms = [node for node in found if self.determines(node)], dict[Expr, None]()
        while waiting:
            node = waiting.pop()
            if node.op in ("+", "-", "negative", "named"):
                waiting += filter(self.determines, node.args)
            elif not affine_parts(substitute(node, {self.name: X})):
                terms[node] = None
        return list(terms)


def _is_opaque(expr: Expr) -> bool:
    return any(isinstance(node.value, PythonRate) for node in walk(expr))


def breaks(expressions: Sequence[Expr], line: Line, kinks: bool = False) -> Floats:
    """The points inside the line at which a formula may jump, in order. Raises TooManyFeatures."""
    found = [_NONE]
    for node in filter(line.determines, walk(*expressions)):
        if node.op in ("<", "<="):
            found.append(_sign_changes(node.args[1] - node.args[0], line))
        elif kinks and node.op in ("abs", "min", "max"):
            found.append(_sign_changes(node.args[0] if node.op == "abs" else node.args[1] - node.args[0], line))
        elif node.op in ("floor", "ceil"):
            found.append(_changes(node.args[0], np.floor, line))
        elif isinstance(node.value, Tabulated) and (kinks or node.value.is_stepped):
            found.append(_changes(node.args[0], node.value.piece, line))
        elif isinstance(node.value, PythonRate):
            found.append(_opaque_jumps(node, line))
    points = np.unique(np.concatenate(found))
    margin = 1e-12 * np.abs(points) + 2 * _SHORTEST * (line.high - line.low)
    points = points[(points > line.low + margin) & (points < line.high - margin)]
    return points[np.diff(points, prepend=-np.inf) > 1e-12 * np.abs(points)]


def _sign_changes(switch: Expr, line: Line) -> Floats:
    if parts := affine_parts(substitute(switch, {line.name: X})):
        start, slope = (float(evaluate(part, line.values)) for part in parts)
        return np.array([-start / slope]) if slope else _NONE
    return _changes(switch, lambda value: np.greater(value, 0), line, symmetric=True)


def _changes(argument: Expr, level: Callable[[Any], Any], line: Line, symmetric: bool = False) -> Floats:
    """Where `level`, which never falls, changes its value at the argument. With `symmetric`, reaching 0 counts too."""
    low, high, found = np.array([line.low]), np.array([line.high]), [_NONE]
    shortest = _SHORTEST * (line.high - line.low)
    while len(low):
        edges = _split(low, high, 64 if len(low) < 64 else 4)
        low, high = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        least, most = line.over(argument, low, high)
        with np.errstate(invalid="ignore"):
            varies = level(least) != level(most)
            if symmetric:
                varies |= level(-least) != level(-most)
        is_defined = np.isfinite(line.at(argument, low)) | np.isfinite(line.at(argument, high))
        varies = (varies | np.isnan(least + most)) & is_defined
        is_point = high - low <= np.maximum(2e-15 * np.abs(high), shortest)
        found.append(high[varies & is_point])
        low, high = low[varies & ~is_point], high[varies & ~is_point]
        if len(low) > MOST_PIECES // 4:
            raise TooManyFeatures
    return np.concatenate(found)


def _split(low: Floats, high: Floats, parts: int) -> Floats:
    edges = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, parts + 1)
    edges[:, -1] = high
    return edges


def _opaque_jumps(function: Expr, line: Line) -> Floats:
    """Follow the larger half of each difference that stands out from its neighbours. Only a jump does not shrink."""
    points = np.linspace(line.low, line.high, _OPAQUE_PIECES + 1)
    values = line.at(function, points)
    with np.errstate(invalid="ignore"):
        rises = np.diff(values)
        usual = np.abs(np.pad(rises, 1, "reflect"))
        suspect = np.abs(rises) > 2 * np.minimum(usual[:-2], usual[2:]) + 1e-9 * np.abs(values[1:])
        low, high, left, right = points[:-1][suspect], points[1:][suspect], values[:-1][suspect], values[1:][suspect]
        for _ in range(44 if suspect.any() else 0):
            middle = (low + high) / 2
            between = line.at(function, middle)
            upper = np.abs(right - between) > np.abs(between - left)
            low, left = np.where(upper, middle, low), np.where(upper, between, left)
            high, right = np.where(upper, high, middle), np.where(upper, right, between)
        return high[np.abs(right - left) > 0.1 * np.abs(rises[suspect])]


def revealing_points(term: Expr, line: Line, cuts: Floats = _NONE) -> Floats:
    """Points between which the term hides nothing that is large beside its whole range. It may jump at `cuts`."""
    first = np.linspace(line.low, line.high, 1 + (_OPAQUE_PIECES if _is_opaque(term) else _FIRST_PIECES))
    edges = np.union1d(first, cuts)
    low, high, found = edges[:-1], edges[1:], [edges]
    smallest, largest = np.inf, -np.inf
    while len(low):
        margin = np.minimum(1e-9 * (high - low) + 4e-15 * np.abs(high), (high - low) / 4)
        samples = line.at(term, np.stack([low + margin, (low + high) / 2, high - margin]))
        if (finite := samples[np.isfinite(samples)]).size:
            smallest, largest = min(smallest, finite.min()), max(largest, finite.max())
        least, most = line.over(term, low + margin, high - margin)
        with np.errstate(invalid="ignore"):
            hidden = np.maximum(most - samples.max(axis=0), samples.min(axis=0) - least)
            bend = np.abs(samples[1] - (samples[0] + samples[2]) / 2)
            allowed = _HIDDEN * (largest - smallest) + 1e-9 * max(abs(largest), abs(smallest))
            rough = ~(np.maximum(hidden, bend) <= allowed) & np.isfinite(samples).any(axis=0)
        rough &= high - low > np.maximum(_FINEST * (line.high - line.low), 1e-12 * np.abs(high))
        found.append((low + high) / 2)
        if sum(map(len, found)) + 2 * rough.sum() > MOST_PIECES:
            break
        low, high = np.append(low[rough], found[-1][rough]), np.append(found[-1][rough], high[rough])
    return np.unique(np.concatenate(found))


def smooth_pieces(term: Expr, line: Line, cuts: Floats = _NONE) -> tuple[Floats, Floats]:
    """The edges of pieces on each of which the term is nearly straight, and its values at their middles."""
    points = revealing_points(term, line, cuts)
    centres = (points[1:] + points[:-1]) / 2
    values = line.at(term, centres)
    values = np.where(np.isfinite(values), values, 0.0)
    edges = np.union1d([line.low, line.high], cuts)
    while True:
        first = centres.searchsorted(edges[:-1])
        last = np.append(first[1:], len(centres)) - 1
        owner = np.repeat(np.arange(len(first)), last - first + 1)
        with np.errstate(all="ignore"):
            slope = np.nan_to_num((values[last] - values[first]) / (centres[last] - centres[first]))
            off = np.abs(values - values[first][owner] - slope[owner] * (centres - centres[first][owner]))
        curved = np.maximum.reduceat(off, first) > _CURVED * np.ptp(values) + 1e-9 * np.abs(values).max()
        if not curved.any():
            edges = _graded(edges, cuts)
            return edges, line.at(term, (edges[1:] + edges[:-1]) / 2)
        halves = np.clip(points.searchsorted((edges[1:] + edges[:-1])[curved] / 2), first[curved] + 1, last[curved])
        edges = np.union1d(edges, points[halves])


def _graded(edges: Floats, cuts: Floats) -> Floats:
    """Halve pieces until none is far longer than its neighbour, so that the tail of a pulse is followed too."""
    while True:
        lengths, is_smooth = np.diff(edges), ~np.isin(edges[1:-1], cuts)
        too_long = np.append(is_smooth & (lengths[:-1] > 3 * lengths[1:]), False)
        too_long[1:] |= is_smooth & (lengths[1:] > 3 * lengths[:-1])
        too_long &= lengths > 1e-13 * np.abs(edges[1:])
        if not too_long.any() or len(edges) > MOST_PIECES:
            return edges
        edges = np.union1d(edges, (edges[1:] + edges[:-1])[too_long] / 2)
