"""A density given as a function, and its integrals over cells."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from parspm.arrays import Floats, Integers
from parspm.errors import InputError
from parspm.measures.measure import Measure
from parspm.measures.readout import Readout

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
# The check rule samples just inside both ends, where a Gauss rule would miss a jump.
_CHECK_NODES = np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1]) * (1 - 1e-11)
_CHECK_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 90
_FEWEST_PIECES, _MOST_PIECES, _MOST_HALVINGS = 256, 1 << 21, 100
# A density that shows in so few of the pieces may have its bulk between the samples.
_NARROW, _PIECES_IN_A_SEARCH = 0.05, 1 << 16
_TOLERANCE = 1e-13


@dataclass(frozen=True, eq=False)
class Density:
    """The measure `function(x) dx` on a bounded `support`. `function` takes and returns arrays."""

    function: Callable[[Floats], ArrayLike]
    support: tuple[float, float]

    def __post_init__(self) -> None:
        low, high = self.support
        if not -math.inf < low < high < math.inf:
            raise InputError(f"a density needs a bounded support [low, high], not [{low}, {high}]")

    def particles(self, count: int) -> Measure:
        """One particle at the midpoint of each of `count` equal cells, with that cell's integral."""
        low, high = self.support
        midpoints = low + (np.arange(count) + 0.5) * (high - low) / count
        return Measure(midpoints, self.cell_masses(np.linspace(low, high, count + 1)), self.support)

    def readout(self, cuts: Floats, cells: int) -> Readout:
        """The average over `cells` equal cells, split further at `cuts`."""
        edges = np.union1d(np.linspace(*self.support, cells + 1), np.clip(cuts, *self.support))
        return Readout(edges, self.cell_masses(edges), np.empty(0), np.empty(0))

    def cell_masses(self, edges: Floats) -> Floats:
        """The integral over each cell."""
        return self._integrals(edges)[0]

    def cohorts(self, edges: Floats) -> Measure:
        """One particle for each cell, with its integral at its centre of mass."""
        masses, moments = self._integrals(edges)
        with np.errstate(all="ignore"):
            centres = np.where(masses > 0, edges[:-1] + moments / masses, edges[:-1])
        return Measure(np.clip(centres, edges[:-1], edges[1:]), masses, self.support)

    def _integrals(self, edges: Floats) -> tuple[Floats, Floats]:
        """Each cell's mass, and its moment about its low edge. Pieces are halved where the density is rough."""
        owner, low, high = _pieces(edges, _FEWEST_PIECES)
        piece, lever = self._rule(low, high)
        if np.mean(piece > 1e-16 * piece.max()) < _NARROW:
            owner, low, high = _pieces(edges, _PIECES_IN_A_SEARCH)
            piece, lever = self._rule(low, high)
        (masses, moments), pieces = np.zeros((2, len(edges) - 1)), len(owner)
        for halvings in range(_MOST_HALVINGS + 1):
            with np.errstate(invalid="ignore"):
                check = (high - low) / 2 * (self._sampled(low, high, _CHECK_NODES) * _CHECK_WEIGHTS).sum(axis=1)
            size = np.abs(piece)
            allowed = _TOLERANCE * (np.abs(masses).sum() + size.sum()) / pieces
            # Right beside an end, a sound formula such as x/(exp(x) - 1) may round to nonsense.
            rough = np.where(np.isfinite(check), np.abs(piece - check) > allowed + 1e-11 * size, size > 1e4 * allowed)
            last = (high - low < 1e-14 * np.abs(low + high)) | (halvings == _MOST_HALVINGS)
            stuck = rough & last & (size > 1e7 * allowed * pieces)
            if stuck.any() or rough.sum() > _MOST_PIECES:
                where = high[stuck if stuck.any() else rough][0]
                raise InputError(f"the density cannot be integrated accurately near x = {where:.6g}")
            rough &= ~last
            masses += np.bincount(owner[~rough], piece[~rough], len(masses))
            moments += np.bincount(owner[~rough], (lever + piece * (low - edges[owner]))[~rough], len(masses))
            if not rough.any():
                break
            owner, middle = np.tile(owner[rough], 2), (low[rough] + high[rough]) / 2
            low, high = np.append(low[rough], middle), np.append(middle, high[rough])
            piece, lever = self._rule(low, high)
        return np.maximum(masses, 0.0), moments

    def _sampled(self, low: Floats, high: Floats, nodes: Floats) -> Floats:
        points = _points(low, high, nodes).ravel()
        return np.broadcast_to(np.asarray(self.function(points), float), points.shape).reshape(-1, len(nodes))

    def _rule(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """Gauss's rule for each piece's mass and its moment about `low`, from samples that must be sound."""
        values = self._sampled(low, high, _NODES)
        bad = ~np.isfinite(values)
        if not bad.any():
            bad = values < -1e-13 * max(values.max(), 1.0)  # rounding near a root is not a fault
        if bad.any():
            value, where = values[bad][0], _points(low, high, _NODES)[bad][0]
            raise InputError(f"the density is {value:.6g} at x = {where:.6g}; it must be finite and not negative")
        half, weighted = (high - low) / 2, values * _WEIGHTS
        return half * weighted.sum(axis=1), half * half * (weighted * (_NODES + 1)).sum(axis=1)


def _points(low: Floats, high: Floats, nodes: Floats) -> Floats:
    return low[:, None] + (high - low)[:, None] * ((nodes + 1) / 2)


def _pieces(edges: Floats, least: int) -> tuple[Integers, Floats, Floats]:
    """The cells split evenly: each piece's cell, and its two ends."""
    cells = len(edges) - 1
    split = -(-least // cells)
    ends = np.append(_points(edges[:-1], edges[1:], np.linspace(-1, 1, split + 1)[:-1]), edges[-1])
    return np.repeat(np.arange(cells), split), ends[:-1], ends[1:]
