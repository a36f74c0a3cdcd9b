"""Integrate a density that is given as a function over cells, by adaptive Gauss–Legendre quadrature."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from parspm.arrays import Floats, Integers
from parspm.errors import InputError
from parspm.measures.measure import Measure
from parspm.measures.readout import Readout
from parspm.measures.rounding import ROUNDING

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
# The error is estimated by the Gauss–Lobatto rule, which samples just inside both ends, and so misses no jump.
_CHECK_NODES = np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1]) * (1 - 1e-11)
_CHECK_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 90


@dataclass(frozen=True)
class _QuadratureSettings:
    tolerance: float = 1e-13  # of the whole mass, shared evenly among the pieces into which cells are first cut
    piece_tolerance: float = 1e-11  # of a piece's own mass; `_CHECK_NODES` are moved inwards by as much
    fewest_pieces: int = 256  # even a few wide cells are sampled this finely
    visible: float = 1e-16  # of the heaviest piece: a lighter one is lost in rounding
    narrow: float = 0.05  # a density that is visible in less of its support may have its bulk between the samples
    search_pieces: int = 1 << 16  # such a density is sampled again in so many pieces
    most_pieces: int = 1 << 21  # this bounds the memory
    shortest: float = 1e-14  # of its position: a shorter piece has no room for distinct nodes
    most_halvings: int = 100  # this ends the halving at 0, where rounding does not
    unchecked: float = 1e4  # a piece whose Lobatto sum is not finite passes if its mass is below so many tolerances
    unresolved: float = 1e7  # a piece that cannot be halved is an error if it holds over so many whole tolerances


_QUADRATURE = _QuadratureSettings()


@dataclass(frozen=True, eq=False)
class Density:
    """A density is the measure `function(x) dx` on a bounded `support`. `function` takes and returns arrays."""

    function: Callable[[Floats], ArrayLike]
    support: tuple[float, float]

    def __post_init__(self) -> None:
        low, high = self.support
        if not -math.inf < low < high < math.inf:
            raise InputError(f"a density needs a bounded support [low, high], not [{low}, {high}]")

    def particles(self, count: int) -> Measure:
        """Put one particle at the midpoint of each of `count` equal cells, with that cell's integral."""
        low, high = self.support
        midpoints = low + (np.arange(count) + 0.5) * (high - low) / count
        return Measure(midpoints, self.cell_masses(np.linspace(low, high, count + 1)), self.support)

    def readout(self, cuts: Floats, cells: int) -> Readout:
        """Average the density over `cells` equal cells, split further at `cuts`."""
        edges = np.union1d(np.linspace(*self.support, cells + 1), np.clip(cuts, *self.support))
        return Readout(edges, self.cell_masses(edges), np.empty(0), np.empty(0))

    def cell_masses(self, edges: Floats) -> Floats:
        """Return the integral over each cell."""
        return self._integrals(edges)[0]

    def cohorts(self, edges: Floats) -> Measure:
        """Put one particle at each cell's centre of mass, with that cell's integral."""
        masses, moments = self._integrals(edges)
        with np.errstate(all="ignore"):
            centres = np.where(masses > 0, edges[:-1] + moments / masses, edges[:-1])
        return Measure(np.clip(centres, edges[:-1], edges[1:]), masses, self.support)

    def _integrals(self, edges: Floats) -> tuple[Floats, Floats]:
        """Return each cell's mass, and its moment about its low edge. Pieces are halved where the density is rough."""
        owner, low, high = _pieces(edges, _QUADRATURE.fewest_pieces)
        piece, moment = self._gauss_rule(low, high)
        if np.mean(piece > _QUADRATURE.visible * piece.max()) < _QUADRATURE.narrow:
            owner, low, high = _pieces(edges, _QUADRATURE.search_pieces)
            piece, moment = self._gauss_rule(low, high)
        (masses, moments), pieces = np.zeros((2, len(edges) - 1)), len(owner)
        for halvings in range(_QUADRATURE.most_halvings + 1):
            with np.errstate(invalid="ignore"):
                check = (high - low) / 2 * (self._sampled(low, high, _CHECK_NODES) * _CHECK_WEIGHTS).sum(axis=1)
            size = np.abs(piece)
            allowed = _QUADRATURE.tolerance * (np.abs(masses).sum() + size.sum()) / pieces
            differs = np.abs(piece - check) > allowed + _QUADRATURE.piece_tolerance * size
            # Right beside an end, a sound formula such as x/(exp(x) - 1) may round to nonsense.
            rough = np.where(np.isfinite(check), differs, size > _QUADRATURE.unchecked * allowed)
            last = (high - low < _QUADRATURE.shortest * np.abs(low + high)) | (halvings == _QUADRATURE.most_halvings)
            stuck = rough & last & (size > _QUADRATURE.unresolved * allowed * pieces)
            if stuck.any() or rough.sum() > _QUADRATURE.most_pieces:
                where = high[stuck if stuck.any() else rough][0]
                raise InputError(f"the density cannot be integrated accurately near x = {where:.6g}")
            rough &= ~last
            masses += np.bincount(owner[~rough], piece[~rough], len(masses))
            moments += np.bincount(owner[~rough], (moment + piece * (low - edges[owner]))[~rough], len(masses))
            if not rough.any():
                break
            owner, middle = np.tile(owner[rough], 2), (low[rough] + high[rough]) / 2
            low, high = np.append(low[rough], middle), np.append(middle, high[rough])
            piece, moment = self._gauss_rule(low, high)
        return np.maximum(masses, 0.0), moments

    def _sampled(self, low: Floats, high: Floats, nodes: Floats) -> Floats:
        points = _points(low, high, nodes).ravel()
        return np.broadcast_to(np.asarray(self.function(points), float), points.shape).reshape(-1, len(nodes))

    def _gauss_rule(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Return each piece's mass and its moment about `low`. Raise if a sample is negative or not finite."""
        values = self._sampled(low, high, _NODES)
        bad = ~np.isfinite(values)
        if not bad.any():
            bad = values < -ROUNDING * max(values.max(), 1.0)  # rounding near a root is not a fault
        if bad.any():
            value, where = values[bad][0], _points(low, high, _NODES)[bad][0]
            raise InputError(f"the density is {value:.6g} at x = {where:.6g}; it must be finite and not negative")
        half, weighted = (high - low) / 2, values * _WEIGHTS
        return half * weighted.sum(axis=1), half * half * (weighted * (_NODES + 1)).sum(axis=1)


def _points(low: Floats, high: Floats, nodes: Floats) -> Floats:
    return low[:, None] + (high - low)[:, None] * ((nodes + 1) / 2)


def _pieces(edges: Floats, least: int) -> tuple[Integers, Floats, Floats]:
    """Split the cells evenly into at least `least` pieces. Return each piece's cell, and its two ends."""
    cells = len(edges) - 1
    split = -(-least // cells)
    ends = np.append(_points(edges[:-1], edges[1:], np.linspace(-1, 1, split + 1)[:-1]), edges[-1])
    return np.repeat(np.arange(cells), split), ends[:-1], ends[1:]
