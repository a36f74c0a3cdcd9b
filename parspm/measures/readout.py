"""Particles read as a piecewise constant density, with true atoms kept apart."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from parspm.arrays import Floats
from parspm.errors import InputError

# A particle is an atom when it is this many times heavier than all but one of its neighbours within
# _WINDOW places. The exception lets two adjacent particles share a selected trait.
_DOMINANCE, _WINDOW = 5.0, 16
_FEWEST_SAMPLES = 4
# A gap this many times wider than the gaps on both sides of it is empty space.
_HOLE = 50.0
# The rounding that a million steps may leave in a position, relative to the largest value that it had.
_DRIFT = 2e-10


@dataclass(frozen=True, eq=False)
class Readout:
    """Cells with `edges` and `cell_masses`, and atoms at `atom_positions` with `atom_masses`."""

    edges: Floats
    cell_masses: Floats
    atom_positions: Floats
    atom_masses: Floats
    domain: tuple[float, float] = (-math.inf, math.inf)

    @property
    def centres(self) -> Floats:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @property
    def values(self) -> Floats:
        """The density in each cell."""
        return self.cell_masses / np.diff(self.edges)

    @property
    def mass(self) -> float:
        return float(self.cell_masses.sum() + self.atom_masses.sum())

    def cumulative(self, points: ArrayLike) -> Floats:
        """The mass below each point, atoms left out."""
        if not len(self.cell_masses):
            return np.zeros(np.shape(points))
        return np.interp(np.asarray(points, float), self.edges, np.append(0.0, np.cumsum(self.cell_masses)))

    def rebinned(self, edges: ArrayLike) -> "Readout":
        """The same atoms, and the density averaged over other cells."""
        cuts = np.asarray(edges, float)
        return Readout(cuts, np.diff(self.cumulative(cuts)), self.atom_positions, self.atom_masses, self.domain)

    def blurred(self, edges: Floats, width: float) -> "Readout":
        """On equal cells, averaged with Gaussian weights of that standard deviation. For looking, not counting."""
        binned = self.rebinned(edges)
        weights = np.exp(-0.5 * ((binned.centres[:, None] - binned.centres) / width) ** 2)
        masses = (weights * binned.cell_masses).sum(axis=1) / weights.sum(axis=1)
        return Readout(edges, masses, self.atom_positions, self.atom_masses, self.domain)

    def integrate(self, weight: Callable[[Floats], ArrayLike], low: float = -math.inf, high: float = math.inf) -> float:
        """∫ weight dμ over [low, high), with `high` too if it is the domain's upper end or equals `low`."""
        if not low <= high:
            raise InputError(f"the limits of an integral must rise, not go from {low} to {high}")
        cuts = np.clip(self.edges, low, high)
        widths = np.diff(cuts)
        used = widths > 0
        centres, masses = (cuts[1:] + cuts[:-1])[used] / 2, (self.values * widths)[used]
        spread = widths[used] / (2 * math.sqrt(3))
        inside = self._atoms_between(low, high)
        points = np.concatenate([centres - spread, centres + spread, self.atom_positions[inside]])
        shares = np.concatenate([masses / 2, masses / 2, self.atom_masses[inside]])
        return float((np.asarray(weight(points)) * shares).sum())

    def _atoms_between(self, low: float, high: float) -> NDArray[np.bool_]:
        inside = self.atom_positions >= low - self._slack(low)
        if high == low or high >= self.domain[1] - self._slack(high):
            return inside & (self.atom_positions <= high + self._slack(high))
        return inside & (self.atom_positions < high - self._slack(high))

    def _slack(self, limit: float) -> float:
        """How far rounding may have left an atom from this limit. It is the same for the classes on both sides."""
        if math.isinf(limit):
            return 0.0
        states = np.concatenate([[limit], self.atom_positions, self.edges])
        # An end far beyond every state stands for infinity, and no particle has been there.
        ends = [end for end in self.domain if abs(end) <= 1e3 * np.abs(states).max()]
        states = np.append(states, ends)
        largest = np.abs(states).max()
        if self.domain[0] >= 0 or self.domain[1] <= 0:  # over several decades, small states keep their precision
            largest = min(largest, 1e2 * abs(limit))
        # Far from the origin, the worst case of rounding would swallow real distances.
        return float(max(min(_DRIFT * largest, 1e-6 * np.ptp(states)), 64 * math.ulp(limit)))


def read_out(positions: Floats, masses: Floats, domain: tuple[float, float], known: NDArray[np.bool_]) -> Readout:
    """Spread each mass between the midpoints to its neighbours, unless it is `known` or seen to be an atom."""
    x, m = coalesced(positions, masses)
    atom = coalesced(positions, known.astype(float))[1] > 0
    atom[~atom] = _find_atoms(m[~atom])
    if np.count_nonzero(~atom) < _FEWEST_SAMPLES:
        return Readout(np.empty(0), np.empty(0), x, m, domain)
    edges, cell_masses = spread_cells(x[~atom], m[~atom])
    return Readout(np.clip(edges, min(domain[0], x[0]), max(domain[1], x[-1])), cell_masses, x[atom], m[atom], domain)


def coalesced(positions: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """Sorted particles, those that differ only by rounding made one."""
    order = np.argsort(positions, kind="stable")
    x, m = positions[order], masses[order]
    if not len(x):
        return x, m
    first = np.flatnonzero(np.append(True, np.diff(x) > 1e-13 * np.abs(x[1:]) + 1e-200))
    return x[first], np.add.reduceat(m, first)


def _find_atoms(masses: Floats) -> NDArray[np.bool_]:
    atom = np.zeros(len(masses), bool)
    if len(masses) < _FEWEST_SAMPLES:
        return atom
    padded = np.concatenate([np.zeros(_WINDOW), masses, np.zeros(_WINDOW)])
    lighter_neighbour = np.minimum(padded[_WINDOW - 1 : -_WINDOW - 1], padded[_WINDOW + 1 : 1 - _WINDOW])
    suspects = np.flatnonzero(masses > _DOMINANCE * lighter_neighbour)
    third_heaviest = np.sort(padded[suspects[:, None] + np.arange(2 * _WINDOW + 1)])[:, -3]
    atom[suspects] = masses[suspects] > _DOMINANCE * third_heaviest
    return atom


def spread_cells(x: Floats, m: Floats) -> tuple[Floats, Floats]:
    """Edges and masses of the cells of two or more distinct, sorted particles."""
    gaps = np.diff(x)
    edges = np.concatenate([[x[0] - gaps[0] / 2], x[:-1] + gaps / 2, [x[-1] + gaps[-1] / 2]])
    holes = 1 + np.flatnonzero(gaps[1:-1] > _HOLE * np.maximum(gaps[:-2], gaps[2:]))
    if not len(holes):
        return edges, m
    edges[holes + 1] = x[holes + 1] - gaps[holes + 1] / 2
    return np.insert(edges, holes + 1, x[holes] + gaps[holes - 1] / 2), np.insert(m, holes + 1, 0.0)
