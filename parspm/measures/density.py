"""A density given as a function, and its integrals over cells."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from parspm.arrays import Floats
from parspm.errors import InputError
from parspm.measures.measure import Measure
from parspm.measures.readout import Readout

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
# The check rule samples just inside both ends, where a Gauss rule would miss a jump.
_CHECK_NODES = np.array([-1, -math.sqrt(3 / 7), 0, math.sqrt(3 / 7), 1]) * (1 - 1e-11)
_CHECK_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 90
_FEWEST_PIECES, _MOST_PIECES, _MOST_HALVINGS = 256, 1 << 21, 100
# A density that seems to be 0 may be a narrow band between the samples.
_PIECES_IN_A_SEARCH = 1 << 16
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
        """The integral over each cell. Pieces are halved where the density jumps or is singular."""
        masses = self._integrated(edges, _FEWEST_PIECES)
        return masses if masses.any() else self._integrated(edges, _PIECES_IN_A_SEARCH)

    def _integrated(self, edges: Floats, pieces: int) -> Floats:
        cells = len(edges) - 1
        split = -(-pieces // cells)
        owner = np.repeat(np.arange(cells), split)
        radius = np.diff(edges)[owner] / (2 * split)
        centre = edges[owner] + radius * (2 * (np.arange(len(owner)) % split) + 1)
        masses, allowed = np.zeros(cells), 0.0
        for halvings in range(_MOST_HALVINGS + 1):
            piece = radius * (self._checked(centre, radius) * _WEIGHTS).sum(axis=1)
            with np.errstate(invalid="ignore"):
                check = radius * (self._sampled(centre, radius, _CHECK_NODES) * _CHECK_WEIGHTS).sum(axis=1)
            if not allowed:  # a narrow band may show only after some halvings
                allowed = _TOLERANCE * np.abs(piece).sum() / (cells * split)
            error = np.abs(piece - check)
            rough = ~(error <= allowed + 1e-11 * np.abs(piece))
            last = (radius < 1e-14 * np.abs(centre)) | (halvings == _MOST_HALVINGS)
            stuck = rough & last & (np.abs(piece) > 1e7 * allowed * len(edges) * split)
            if stuck.any() or rough.sum() > _MOST_PIECES:
                where = centre[stuck if stuck.any() else rough][0]
                raise InputError(f"the density cannot be integrated accurately near x = {where:.6g}")
            rough &= ~last
            masses += np.bincount(owner[~rough], piece[~rough], cells)
            if not rough.any():
                break
            owner, radius = np.repeat(owner[rough], 2), np.repeat(radius[rough] / 2, 2)
            centre = np.repeat(centre[rough], 2) + radius * np.resize([-1.0, 1.0], len(owner))
        return np.maximum(masses, 0.0)

    def _sampled(self, centre: Floats, radius: Floats, nodes: Floats) -> Floats:
        points = (centre[:, None] + radius[:, None] * nodes).ravel()
        return np.broadcast_to(np.asarray(self.function(points), float), points.shape).reshape(-1, len(nodes))

    def _checked(self, centre: Floats, radius: Floats) -> Floats:
        values = self._sampled(centre, radius, _NODES)
        bad = ~np.isfinite(values)
        if not bad.any():
            bad = values < -1e-13 * max(values.max(), 1.0)  # rounding near a root is not a fault
        if bad.any():
            piece, node = np.argwhere(bad)[0]
            where = centre[piece] + radius[piece] * _NODES[node]
            raise InputError(
                f"the density is {values[piece, node]:.6g} at x = {where:.6g}; it must be finite and not negative"
            )
        return values
