"""Find where formulas jump, and how finely they vary, along one symbol. Steps and cells are fitted to the results.

The searches subdivide a range and bound the formula on each piece by interval arithmetic, so they miss no spike.
A term is a nonlinear summand of a formula; see `Line.terms`.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from parspm.arrays import Floats
from parspm.measures.rounding import ROUNDING
from parspm.model.expression import Expr, evaluate, substitute, walk
from parspm.model.intervals import Bounds, bounds_of
from parspm.model.python_rate import PythonRate
from parspm.model.states import X
from parspm.model.structure import affine_parts
from parspm.model.tabulated import Tabulated

#: This limit keeps a search's arrays to tens of megabytes. A search that reaches it raises or warns.
MOST_PIECES = 1 << 21
_NONE = np.empty(0)


@dataclass(frozen=True)
class _SearchSettings:
    first_pieces: int = 16  # interval bounds show which of these need more
    python_pieces: int = 1 << 11  # a Python function has no bounds, so it is sampled finely from the start
    finest: float = 2.0**-40  # of the line: no piece of a smooth term is split below this
    shortest: float = 1e-15 * 2.0**-40  # of the line: a jump at 0 is located to this, since rounding sets no limit
    rounding: float = 2e-15  # of the position: any other jump is located to this
    same_point: float = 1e-12  # of the position: points that are closer are one
    noise: float = 1e-9  # of a term's size: smaller differences are rounding
    inset: float = 1e-9  # of a piece: its ends are sampled this far inside, since the term may jump at them
    wide_split: int = 64  # fewer pieces than this are split into this many, as NumPy's overhead then dominates
    bisections: int = 44  # so many narrow one of the `python_pieces` to rounding
    jump_share: float = 0.1  # a difference that keeps this share of its size under bisection is a jump
    hidden: float = 0.02  # of a term's range: the most that it may stray from its samples on a piece
    curved: float = 0.1  # of a term's range: the most that it may be from a straight line on a smooth piece
    grading: int = 3  # the largest ratio of neighbouring pieces; it is above 2, so that one halving is allowed


_SEARCH = _SearchSettings()


class TooManyFeatures(Exception):
    """A formula jumps too often for all its jumps to be listed."""


@dataclass(frozen=True)
class Line:
    """A line lets the symbol `name` run from `low` to `high`, while the other symbols keep their `values`."""

    name: str
    low: float
    high: float
    values: Mapping[str, float]

    def at(self, expr: Expr, points: Floats) -> Floats:
        return np.broadcast_to(np.asarray(evaluate(expr, {**self.values, self.name: points}), float), points.shape)

    def over(self, expr: Expr, low: Floats, high: Floats) -> Bounds:
        """Bound the formula on each of the pieces from `low` to `high`."""
        return bounds_of(expr, self.values, self.name, low, high)

    def determines(self, expr: Expr) -> bool:
        """Tell whether the formula varies along the line, and depends on nothing that is unknown."""
        return self.name in expr.names and all(name == self.name or name in self.values for name in expr.names)

    def terms(self, expressions: Sequence[Expr]) -> list[Expr]:
        """List the nonlinear summands of the largest sub-expressions that the line determines."""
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


def _has_python_rate(expr: Expr) -> bool:
    return any(isinstance(node.value, PythonRate) for node in walk(expr))


def breaks(expressions: Sequence[Expr], line: Line, kinks: bool = False) -> Floats:
    """Return in order the points inside the line where a formula may jump, or have `kinks`. Raises TooManyFeatures."""
    found = [_NONE]
    for node in filter(line.determines, walk(*expressions)):
        if node.op in ("<", "<="):
            found.append(_sign_changes(node.args[1] - node.args[0], line))
        elif kinks and node.op in ("abs", "min", "max"):
            found.append(_sign_changes(node.args[0] if node.op == "abs" else node.args[1] - node.args[0], line))
        elif node.op in ("floor", "ceil"):
            found.append(_level_changes(node.args[0], np.floor, line))
        elif isinstance(node.value, Tabulated) and (kinks or node.value.is_stepped):
            found.append(_level_changes(node.args[0], node.value.piece, line))
        elif isinstance(node.value, PythonRate):
            found.append(_python_rate_jumps(node, line))
    points = np.unique(np.concatenate(found))
    margin = _SEARCH.same_point * np.abs(points) + 2 * _SEARCH.shortest * (line.high - line.low)
    points = points[(points > line.low + margin) & (points < line.high - margin)]
    return points[np.diff(points, prepend=-np.inf) > _SEARCH.same_point * np.abs(points)]


def _sign_changes(switch: Expr, line: Line) -> Floats:
    if parts := affine_parts(substitute(switch, {line.name: X})):
        start, slope = (float(evaluate(part, line.values)) for part in parts)
        return np.array([-start / slope]) if slope else _NONE
    return _level_changes(switch, lambda value: np.greater(value, 0), line, symmetric=True)


def _level_changes(argument: Expr, level: Callable[[Any], Any], line: Line, symmetric: bool = False) -> Floats:
    """Locate where the step function `level` of the argument changes. With `symmetric`, touching 0 counts too."""
    low, high, found = np.array([line.low]), np.array([line.high]), [_NONE]
    shortest = _SEARCH.shortest * (line.high - line.low)
    while len(low):
        edges = _split(low, high, _SEARCH.wide_split if len(low) < _SEARCH.wide_split else 4)
        low, high = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        least, most = line.over(argument, low, high)
        with np.errstate(invalid="ignore"):
            varies = level(least) != level(most)
            if symmetric:
                varies |= level(-least) != level(-most)
        is_defined = np.isfinite(line.at(argument, low)) | np.isfinite(line.at(argument, high))
        varies = (varies | np.isnan(least + most)) & is_defined
        is_point = high - low <= np.maximum(_SEARCH.rounding * np.abs(high), shortest)
        found.append(high[varies & is_point])
        low, high = low[varies & ~is_point], high[varies & ~is_point]
        if len(low) > MOST_PIECES // 4:
            raise TooManyFeatures
    return np.concatenate(found)


def _split(low: Floats, high: Floats, parts: int) -> Floats:
    edges = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, parts + 1)
    edges[:, -1] = high
    return edges


def _python_rate_jumps(function: Expr, line: Line) -> Floats:
    """Bisect each difference of samples that stands out from its neighbours. Only a jump does not shrink."""
    points = np.linspace(line.low, line.high, _SEARCH.python_pieces + 1)
    values = line.at(function, points)
    with np.errstate(invalid="ignore"):
        rises = np.diff(values)
        usual = np.abs(np.pad(rises, 1, "reflect"))
        suspect = np.abs(rises) > 2 * np.minimum(usual[:-2], usual[2:]) + _SEARCH.noise * np.abs(values[1:])
        low, high, left, right = points[:-1][suspect], points[1:][suspect], values[:-1][suspect], values[1:][suspect]
        for _ in range(_SEARCH.bisections if suspect.any() else 0):
            middle = (low + high) / 2
            between = line.at(function, middle)
            upper = np.abs(right - between) > np.abs(between - left)
            low, left = np.where(upper, middle, low), np.where(upper, between, left)
            high, right = np.where(upper, high, middle), np.where(upper, right, between)
        return high[np.abs(right - left) > _SEARCH.jump_share * np.abs(rises[suspect])]


def resolving_points(term: Expr, line: Line, cuts: Floats = _NONE) -> Floats:
    """Return points whose samples miss no large feature of the term, which may jump at `cuts`."""
    first = np.linspace(
        line.low, line.high, 1 + (_SEARCH.python_pieces if _has_python_rate(term) else _SEARCH.first_pieces)
    )
    edges = np.union1d(first, cuts)
    low, high, found = edges[:-1], edges[1:], [edges]
    smallest, largest = np.inf, -np.inf
    while len(low):
        margin = np.minimum(_SEARCH.inset * (high - low) + 2 * _SEARCH.rounding * np.abs(high), (high - low) / 4)
        samples = line.at(term, np.stack([low + margin, (low + high) / 2, high - margin]))
        if (finite := samples[np.isfinite(samples)]).size:
            smallest, largest = min(smallest, finite.min()), max(largest, finite.max())
        least, most = line.over(term, low + margin, high - margin)
        with np.errstate(invalid="ignore"):
            hidden = np.maximum(most - samples.max(axis=0), samples.min(axis=0) - least)
            bend = np.abs(samples[1] - (samples[0] + samples[2]) / 2)
            allowed = _SEARCH.hidden * (largest - smallest) + _SEARCH.noise * max(abs(largest), abs(smallest))
            rough = ~(np.maximum(hidden, bend) <= allowed) & np.isfinite(samples).any(axis=0)
        rough &= high - low > np.maximum(_SEARCH.finest * (line.high - line.low), _SEARCH.same_point * np.abs(high))
        found.append((low + high) / 2)
        if sum(map(len, found)) + 2 * rough.sum() > MOST_PIECES:
            warnings.warn(
                f"a formula could not be resolved in {MOST_PIECES:,} pieces along {line.name}, so its narrowest "
                "features may be missed. Simplify it, or shorten the range.",
                stacklevel=1,
            )
            break
        low, high = np.append(low[rough], found[-1][rough]), np.append(found[-1][rough], high[rough])
    return np.unique(np.concatenate(found))


def smooth_pieces(term: Expr, line: Line, cuts: Floats = _NONE) -> tuple[Floats, Floats]:
    """Return the edges of pieces on which the term is nearly straight, and its values at their middles."""
    points = resolving_points(term, line, cuts)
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
        curved = (
            np.maximum.reduceat(off, first) > _SEARCH.curved * np.ptp(values) + _SEARCH.noise * np.abs(values).max()
        )
        if not curved.any():
            edges = _graded(edges, cuts)
            return edges, line.at(term, (edges[1:] + edges[:-1]) / 2)
        halves = np.clip(points.searchsorted((edges[1:] + edges[:-1])[curved] / 2), first[curved] + 1, last[curved])
        edges = np.union1d(edges, points[halves])


def _graded(edges: Floats, cuts: Floats) -> Floats:
    """Halve pieces until none is far longer than its neighbour, so that the tail of a pulse is followed too."""
    while True:
        lengths, is_smooth = np.diff(edges), ~np.isin(edges[1:-1], cuts)
        too_long = np.append(is_smooth & (lengths[:-1] > _SEARCH.grading * lengths[1:]), False)
        too_long[1:] |= is_smooth & (lengths[1:] > _SEARCH.grading * lengths[:-1])
        too_long &= lengths > ROUNDING * np.abs(edges[1:])
        if not too_long.any():
            return edges
        edges = np.union1d(edges, (edges[1:] + edges[:-1])[too_long] / 2)
