"""A species' profile at the last few checks, in a few numbers that hardly depend on where its particles sit."""

import math

import numpy as np

from parspm.arrays import Floats
from parspm.measures import Measure
from parspm.native.jit import entry, inline
from parspm.solver.supervision import State

#: So many checks cover the second half of a run.
CHECKS = 16
_CELLS, _WAVES = 64, 6
# The cells about a population reach this many times its width, and at its centre are a small part of that.
_REACH = 1e3
_CELLS_IN_AN_E_FOLDING = _CELLS / 2 / math.asinh(4 * _REACH)


class Profiles:
    """For each check, a row of `waves`, which give the shape, and one of `parts`, the masses that could invade.

    With `fixed`, particles keep their positions, and each is a part. Otherwise parts are cells.
    """

    def __init__(self, first: Measure, fixed: bool) -> None:
        self.fixed, self._first = fixed, first
        self.waves: list[Floats] = []
        self.parts: list[Floats] = []
        self._frame = np.zeros(2)

    def add(self, measure: Measure) -> None:
        x, m, waves = measure.positions, measure.masses, np.zeros(2 * _WAVES)
        mean, spread = _shape(x, m, waves)
        if self.fixed:
            places = self._first.positions.searchsorted(x)
            parts = np.asarray(np.bincount(places, m, len(self._first)), float)
        else:
            centre, width = self._frame.tolist()
            if len(x) and (abs(mean - centre) > width or spread > 2 * width or not width):
                centre, width = mean, max(spread, (x[-1] - x[0]) / _REACH, 1e-9 * abs(mean), 1e-300)
                self._frame = np.array([centre, width])
                for earlier in self.parts:
                    earlier[_CELLS + 1 :] = 0
            parts = np.zeros(2 * _CELLS + 2)
            _fill_cells(x, m, *measure.domain, centre, width, parts)
        self.waves, self.parts = [*self.waves, waves][-CHECKS:], [*self.parts, parts][-CHECKS:]

    def save(self, name: str) -> State:
        return {
            f"{name} waves": np.array(self.waves),
            f"{name} parts": np.array(self.parts),
            f"{name} frame": self._frame,
        }

    def restore(self, name: str, state: State) -> None:
        self.waves, self.parts = list(state[f"{name} waves"]), list(state[f"{name} parts"].copy())
        self._frame = state[f"{name} frame"]


@entry
def _shape(x: Floats, m: Floats, waves: Floats) -> tuple[float, float]:
    """The mean and the standard deviation, and integrals of waves in the state as measured by those two.

    No wave has a slope above 1, so a change in its integral is at most W₁. They lengthen in the tails, as cells do.
    """
    total = mean = variance = 0.0
    for i in range(len(x)):
        total += m[i]
    for i in range(len(x)):
        mean += m[i] / total * (x[i] - x[0])
    mean += x[0] if len(x) else 0.0
    for i in range(len(x)):
        variance += m[i] / total * (x[i] - mean) ** 2
    spread = math.sqrt(variance)
    for i in range(len(x) if spread > 0 else 0):
        half = min(max((x[i] - mean) / (2 * spread), -1e100), 1e100)
        turn, wave = complex(1 - half * half, 2 * half) / (1 + half * half), complex(m[i] / total)
        for k in range(_WAVES):
            wave *= turn
            waves[2 * k] += wave.real / (k + 1)
            waves[2 * k + 1] += wave.imag / (k + 1)
    return mean, spread


@inline
def _share_out(place: float, mass: float, parts: Floats, first: int) -> None:
    """Between the two nearest grid points, which is continuous in the position."""
    place = min(max(place, 0.0), float(_CELLS)) if place == place else 0.0
    cell = min(int(place), _CELLS - 1)
    parts[first + cell] += (cell + 1 - place) * mass
    parts[first + cell + 1] += (place - cell) * mass


@entry
def _fill_cells(x: Floats, m: Floats, low: float, high: float, centre: float, width: float, parts: Floats) -> None:
    """Equal cells over a bounded domain, and then cells that widen away from the population."""
    for i in range(len(x)):
        if math.isfinite(high - low):
            _share_out((x[i] - low) / (high - low) * _CELLS, m[i], parts, 0)
        place = _CELLS / 2 + _CELLS_IN_AN_E_FOLDING * math.asinh(4 * (x[i] - centre) / width)
        _share_out(place, m[i], parts, _CELLS + 1)
