"""A read-out shows particles as a piecewise constant density, with true atoms kept apart."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from parspm.arrays import Floats
from parspm.errors import InputError
from parspm.measures.cells import density_cells
from parspm.measures.rounding import ROUNDING, TINY

# A particle is an atom when it is this many times heavier than all but one of its neighbours within
# WINDOW places. The exception lets two adjacent particles share a selected trait.
DOMINANCE, WINDOW = 5.0, 16
_FEWEST_SAMPLES = 4  # fewer particles show no spacing from which to find their cells
_DRIFT = 2e-10  # the rounding that a million steps may leave in a position, relative to the largest value that it had
_LARGEST_PAST = 1e2  # an atom near an integral's limit is taken never to have been beyond this multiple of the limit
_MOST_DRIFT = 1e-6  # of the states' range: this caps the drift, which far from 0 could exceed real distances
_FEWEST_ULPS = 64  # a limit that is a formula has some rounding of its own
_SAME_AT_ZERO = 1e-200  # positions that are closer are one, or the density between them could overflow


@dataclass(frozen=True, eq=False)
class Readout:
    """A read-out has cells with `edges` and `cell_masses`, and atoms at `atom_positions` with `atom_masses`."""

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
        """Return the density in each cell."""
        return self.cell_masses / np.diff(self.edges)

    @property
    def mass(self) -> float:
        return float(self.cell_masses.sum() + self.atom_masses.sum())

    def cumulative(self, points: ArrayLike) -> Floats:
        """Return the mass below each point, without the atoms."""
        if not len(self.cell_masses):
            return np.zeros(np.shape(points))
        below = np.cumulative_sum(self.cell_masses, include_initial=True)
        return np.interp(np.asarray(points, float), self.edges, below)

    def rebinned(self, edges: ArrayLike) -> "Readout":
        """Return the same atoms, with the density averaged over other cells."""
        cuts = np.asarray(edges, float)
        return Readout(cuts, np.diff(self.cumulative(cuts)), self.atom_positions, self.atom_masses, self.domain)

    def blurred(self, edges: Floats, width: float) -> "Readout":
        """Smooth on equal cells by a Gaussian of standard deviation `width`. This is for looking, not for counting."""
        binned = self.rebinned(edges)
        count = len(binned.cell_masses)
        weights = np.exp(-0.5 * (np.arange(1 - count, count) * (edges[-1] - edges[0]) / count / width) ** 2)
        masses = np.convolve(binned.cell_masses, weights, "valid") / np.convolve(np.ones(count), weights, "valid")
        return Readout(edges, masses, self.atom_positions, self.atom_masses, self.domain)

    def integrate(self, weight: Callable[[Floats], ArrayLike], low: float = -math.inf, high: float = math.inf) -> float:
        """Return ∫ weight dμ over [low, high), with `high` too if it is the domain's upper end or equals `low`.

        The density is taken as linear in each cell, and integrated by the two-point Gauss rule.
        """
        if not low <= high:
            raise InputError(f"the limits of an integral must rise, not go from {low} to {high}")
        cuts = np.clip(self.edges, low, high)
        widths = np.diff(cuts)
        used = widths > 0
        centres, spread = (cuts[1:] + cuts[:-1])[used] / 2, widths[used] / (2 * math.sqrt(3))
        whole, slopes = np.diff(self.edges)[used], self._relative_slopes()[used]
        off_centre = ((cuts - self.edges)[1:] + (cuts - self.edges)[:-1])[used] / 2
        halves = self.cell_masses[used] * (widths[used] / whole) / 2
        lower, upper = (halves * (1 + slopes * (off_centre + side) / whole) for side in (-spread, spread))
        inside = self._atoms_between(low, high)
        points = np.concatenate([centres - spread, centres + spread, self.atom_positions[inside]])
        shares = np.concatenate([lower, upper, self.atom_masses[inside]])
        return float((np.asarray(weight(points)) * shares).sum())

    def _relative_slopes(self) -> Floats:
        """Return the density's minmod-limited change across each cell, relative to its value.

        Without it an integral's error depends on where in a cell its limit falls, and cannot be extrapolated.
        The change is at most twice the value, so that the density is nowhere negative.
        """
        widths = np.diff(self.edges)
        if len(widths) < 3:
            return np.zeros(len(widths))
        widths = widths / widths.max()
        values = self.cell_masses / (self.cell_masses.max() or 1.0) / widths
        slopes = np.pad(2 * np.diff(values) / (widths[1:] + widths[:-1]), 1, mode="reflect")
        return np.clip(minmod(slopes) * widths, -2 * values, 2 * values) / (values + TINY)

    def _atoms_between(self, low: float, high: float) -> NDArray[np.bool_]:
        inside = self.atom_positions >= low - self._rounding_margin(low)
        if high == low or high >= self.domain[1] - self._rounding_margin(high):
            return inside & (self.atom_positions <= high + self._rounding_margin(high))
        return inside & (self.atom_positions < high - self._rounding_margin(high))

    def _rounding_margin(self, limit: float) -> float:
        """Return how far rounding may have left an atom from this limit. Adjacent ranges get the same margin."""
        if math.isinf(limit):
            return 0.0
        states = np.concatenate([[limit], self.atom_positions, self.edges])
        # The farther end may only stand for infinity, and no particle has been there.
        near_end = min(self.domain, key=abs)
        if math.isfinite(near_end):
            states = np.append(states, near_end)
        largest = np.abs(states).max()
        is_crossed_origin = self.domain[0] < 0 < self.domain[1] and abs(limit) <= _DRIFT * largest
        if not is_crossed_origin:
            largest = min(largest, _LARGEST_PAST * abs(limit))
        return float(max(min(_DRIFT * largest, _MOST_DRIFT * np.ptp(states)), _FEWEST_ULPS * math.ulp(limit)))


def minmod(slopes: Floats) -> Floats:
    """Return the gentler of each two neighbouring slopes, or 0 if their signs differ (Roe 1986)."""
    return np.clip(slopes[:-1], np.minimum(slopes[1:], 0), np.maximum(slopes[1:], 0))


def read_out(positions: Floats, masses: Floats, domain: tuple[float, float], known: NDArray[np.bool_]) -> Readout:
    """Spread each mass over a cell, unless it is `known` to be an atom or outweighs its neighbours as one does."""
    x, m, atom = coalesced_with_atoms(positions, masses, known)
    is_pile = np.zeros(len(x), bool)
    is_pile[~atom] = _find_atoms(m[~atom])
    atom |= is_pile
    if np.count_nonzero(~atom) < _FEWEST_SAMPLES:
        return Readout(np.empty(0), np.empty(0), x, m, domain)
    edges, cell_masses = density_cells(x[~atom], m[~atom], domain)
    first, last = np.flatnonzero(~atom)[[0, -1]].tolist()
    for pile, inwards in ((first - 1, 1), (last + 1, -1)):
        if 0 <= pile < len(x) and is_pile[pile] and len(cell_masses) >= _FEWEST_SAMPLES:
            m[pile] -= _end_at_pile(edges[::inwards], cell_masses[::inwards], x[pile + inwards], x[pile], m[pile])
    return Readout(edges, cell_masses, x[atom], m[atom], domain)


def _end_at_pile(edges: Floats, masses: Floats, centre: float, position: float, pile_mass: float) -> float:
    """Make the first cell end at an atom that the density has formed, and return the mass that it takes from that.

    Cohorts join such a pile whole, while their cells would join it gradually. The cell's mass is extrapolated from the
    next two, but changes by no more than its width does around its particle at `centre`. This works in place.
    """
    reach, (second, third) = abs(edges[1] - position), np.abs(np.diff(edges[1:4]))
    if not reach < 2 * second or edges[1] == centre:  # a whole cell would fit between the two, or this is half of one
        return 0.0
    mass = max(2 * masses[1] * (reach / second) - masses[2] * (reach / third), 0.0)
    most = min(masses[0] * abs(reach / (2 * abs(edges[1] - centre)) - 1), pile_mass / 2)
    moved = np.clip(mass - masses[0], -most, most)
    edges[0], masses[0] = position, masses[0] + moved
    return float(moved)


def coalesced(positions: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """Sort the particles, and merge those whose positions differ only by rounding."""
    order = positions.argsort(kind="stable")
    x, m = positions[order], masses[order]
    if not len(x):
        return x, m
    first = np.concatenate([[True], np.diff(x) > ROUNDING * np.abs(x[1:]) + _SAME_AT_ZERO]).nonzero()[0]
    return x[first], np.add.reduceat(m, first)


def coalesced_with_atoms(
    positions: Floats, masses: Floats, atoms: NDArray[np.bool_]
) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """Merge as `coalesced` does, and also flag the merged particles that hold one of the `atoms`."""
    x, m = coalesced(positions, masses)
    return x, m, coalesced(positions, atoms.astype(float))[1] > 0 if atoms.any() else np.zeros(len(x), bool)


def _find_atoms(masses: Floats) -> NDArray[np.bool_]:
    atom = np.zeros(len(masses), bool)
    if len(masses) < _FEWEST_SAMPLES:
        return atom
    padded = np.concatenate([np.zeros(WINDOW), masses, np.zeros(WINDOW)])
    lighter_neighbour = np.minimum(padded[WINDOW - 1 : -WINDOW - 1], padded[WINDOW + 1 : 1 - WINDOW])
    suspects = (masses > DOMINANCE * lighter_neighbour).nonzero()[0]
    third_heaviest = np.sort(padded[suspects[:, None] + np.arange(2 * WINDOW + 1)])[:, -3]
    atom[suspects] = masses[suspects] > DOMINANCE * third_heaviest
    return atom
