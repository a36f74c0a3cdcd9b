"""Summarise a species' profile, in numbers that hardly depend on where its particles sit.

That is done at each check, one of a few late times in a run. Harmonics are the Fourier coefficients of `_shape`.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.measures import Measure
from parspm.measures.rounding import TINY
from parspm.model.scales import movement_scale
from parspm.native.jit import array_kernel, inline
from parspm.native.signatures import OutVector, Vector
from parspm.solver.running.supervision import State
from parspm.studies.stationary.constants import HUGE, SAMPLING, SIGNAL

# Checkpoints fix these: the cells along one state, those along each of a pair, and the harmonics of a shape.
_CELLS, _PAIR_CELLS, _HARMONICS = 64, 16, 6
# Cells about a population reach _REACH times its width. They are even within width/_CORE, and geometric beyond.
_REACH, _CORE = 1e3, 4
_CELLS_IN_AN_E_FOLDING = _CELLS / 2 / math.asinh(_CORE * _REACH)


class Profiles:
    """Keeps for each check a row of `harmonics`, which give the shape, and one of `parts`, which could invade.

    With `fixed`, particles keep their positions, and each is a part. Otherwise parts are cells, along each of the
    species' `axes` and over each two: a rare type may differ from the common ones only in its combination of states.
    """

    def __init__(self, first: Measure, fixed: bool, axes: Sequence[int]) -> None:
        self.fixed, self._first, self._axes = fixed, first, axes
        self._pairs = list(itertools.combinations(range(len(axes)), 2))
        self.harmonics: list[Floats] = []
        self.parts: list[Floats] = []
        self._frame = np.zeros(2 * len(axes))  # the centre and the width of the population's cells, along each axis

    def add(self, measure: Measure) -> None:
        states, m = measure.coordinates, measure.masses
        shapes = [_shape(states[axis], m) for axis in self._axes]
        moments, harmonics = [shape[:2].tolist() for shape in shapes], [shape[2:] for shape in shapes]
        for pair in self._pairs:
            harmonics.append(np.zeros(2 * _HARMONICS))
            # How two states go together shows in neither's marginal, but in that of their standardised sum.
            if all(moments[k][1] > SIGNAL.rounding * abs(moments[k][0]) for k in pair):
                first, second = ((states[self._axes[k]] - moments[k][0]) / moments[k][1] for k in pair)
                shape = _shape(first + second, m)
                harmonics[-1] = shape[2:] * (shape[1] / 2)
        self.parts.append(self._particles(measure) if self.fixed else self._cells(measure, moments))
        self.harmonics.append(np.concatenate(harmonics))
        del self.harmonics[: -SAMPLING.checks], self.parts[: -SAMPLING.checks]

    def shape_change(self, first: int, weights: Sequence[float], stop: int | None = None) -> float:
        """Return how far the harmonics have moved over a range of checks, where each state counts by its weight."""
        if not (late := self.harmonics[first:stop]):
            return 0.0
        weights = [*weights, *(min(weights[i], weights[j]) for i, j in self._pairs)]
        return float((np.ptp(late, axis=0).reshape(len(weights), -1).max(axis=1) * weights).max())

    def _particles(self, measure: Measure) -> Floats:
        """Return the present mass at the position of each initial particle."""
        if measure.others:
            both = np.hstack([self._first.coordinates, measure.coordinates])
            places = np.unique(both, axis=1, return_inverse=True)[1].ravel()[len(self._first) :]
        else:
            places = self._first.positions.searchsorted(measure.positions)
        return np.asarray(np.bincount(places, measure.masses, len(self._first)), float)

    def _cells(self, measure: Measure, moments: Sequence[Sequence[float]]) -> Floats:
        """Return the masses in the cells. Cells that must move with the population lose their earlier masses."""
        m, along, places = measure.masses, np.zeros((len(self._axes), 2 * _CELLS + 2)), []
        for k, (axis, (mean, spread)) in enumerate(zip(self._axes, moments, strict=True)):
            x, (low, high) = measure.coordinates[axis], measure.domains[axis]
            centre, width = self._frame[2 * k : 2 * k + 2].tolist()
            if len(x) and (abs(mean - centre) > width or spread > 2 * width or not width):
                centre = mean
                width = max(movement_scale(mean, spread, SIGNAL.rounding), float(np.ptp(x)) / _REACH, TINY)
                self._frame = np.concatenate([self._frame[: 2 * k], [centre, width], self._frame[2 * k + 2 :]])
                for earlier in self.parts:
                    earlier[: along.size].reshape(along.shape)[k, _CELLS + 1 :] = 0
                    earlier[along.size :] *= math.isfinite(high - low)
            _fill_cells(x, m, low, high, centre, width, along[k])
            if self._pairs and math.isfinite(high - low):
                places.append((x - low) / (high - low))
            elif self._pairs:
                places.append(0.5 + _CELLS_IN_AN_E_FOLDING / _CELLS * np.arcsinh(_CORE * (x - centre) / (width or 1.0)))
        return np.concatenate([along.ravel(), *(_pair_cells(places[i], places[j], m) for i, j in self._pairs)])

    def save(self, name: str) -> State:
        return {
            f"{name} waves": np.array(self.harmonics),
            f"{name} parts": np.array(self.parts),
            f"{name} frame": self._frame,
        }

    def restore(self, name: str, state: State) -> None:
        self.harmonics, self.parts = list(state[f"{name} waves"]), list(state[f"{name} parts"].copy())
        self._frame = state[f"{name} frame"]


def _pair_cells(first: Floats, second: Floats, m: Floats) -> Floats:
    """Return the masses on a grid over two places from 0 to 1, each shared among its four nearest points."""
    places = np.clip([first, second], 0, 1) * _PAIR_CELLS
    cells = np.minimum(places.astype(int), _PAIR_CELLS - 1)
    shares, found = (cells + 1 - places, places - cells), np.zeros((_PAIR_CELLS + 1) ** 2)
    for i, j in itertools.product((0, 1), repeat=2):
        found += np.bincount(
            (cells[0] + i) * (_PAIR_CELLS + 1) + cells[1] + j, m * shares[i][0] * shares[j][1], len(found)
        )
    return found


def _shape(x: Floats, m: Floats) -> Floats:
    """Return the mean, the standard deviation, and Fourier coefficients in the angle 2·arctan(z/2).

    Here z is the standardised state. No term has a slope in z above 1, so each changes by at most the distance W₁.
    """
    found = np.zeros(2 + 2 * _HARMONICS)
    _fill_shape(x, m, found)
    return found


@array_kernel
def _fill_shape(x: Vector, m: Vector, found: OutVector) -> None:
    count = len(x)
    total = mean = variance = 0.0
    for i in range(count):
        total += m[i]
    for i in range(count):
        mean += m[i] / total * (x[i] - x[0])
    if count:
        mean += x[0]
    for i in range(count):
        variance += m[i] / total * (x[i] - mean) ** 2
    spread = math.sqrt(variance)
    found[0], found[1] = mean, spread
    for i in range(count if spread > 0 else 0):
        half = min(max((x[i] - mean) / (2 * spread), -HUGE), HUGE)
        cosine, sine = (1 - half * half) / (1 + half * half), 2 * half / (1 + half * half)
        even, odd = m[i] / total, 0.0
        for k in range(1, _HARMONICS + 1):
            even, odd = even * cosine - odd * sine, even * sine + odd * cosine
            found[2 * k] += even / k
            found[2 * k + 1] += odd / k


@inline
def _share_out(place: float, mass: float, parts: OutVector, first: int) -> None:
    """Share a mass between the two nearest grid points, which is continuous in the position."""
    place = min(max(place, 0.0), float(_CELLS)) if place == place else 0.0
    cell = min(int(place), _CELLS - 1)
    parts[first + cell] += (cell + 1 - place) * mass
    parts[first + cell + 1] += (place - cell) * mass


@array_kernel
def _fill_cells(x: Vector, m: Vector, low: float, high: float, centre: float, width: float, parts: OutVector) -> None:
    """Fill equal cells over a bounded domain, and then cells that widen away from the population."""
    for i in range(len(x)):
        if math.isfinite(high - low):
            _share_out((x[i] - low) / (high - low) * _CELLS, m[i], parts, 0)
        place = _CELLS / 2 + _CELLS_IN_AN_E_FOLDING * math.asinh(_CORE * (x[i] - centre) / width)
        _share_out(place, m[i], parts, _CELLS + 1)
