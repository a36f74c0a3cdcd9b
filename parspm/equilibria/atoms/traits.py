"""The traits on offer in one task, and the fitness of rare ones among given residents."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.equilibria.atoms.model import AtomModel
from parspm.equilibria.inputs import domain_of
from parspm.equilibria.landmarks import jumps_of, landmarks
from parspm.equilibria.presence import Presence
from parspm.equilibria.system import Unsolved
from parspm.model.features import Line
from parspm.model.states import STATE

_GRID = 401


@dataclass(frozen=True)
class Atom:
    """`end` is 0 or 1 for an atom that is held at the low or the high end of its domain."""

    species: int
    position: float
    mass: float
    end: int | None = None


@dataclass(frozen=True, eq=False)
class Landscape:
    """The peaks of fitness away from the residents, as atoms without mass, and the most that fitness differs from 0."""

    peaks: Sequence[Atom]
    heights: Sequence[float]
    scale: float


class Traits:
    def __init__(
        self, model: AtomModel, parameters: Mapping[str, float], values: Sequence[float], presence: Presence
    ) -> None:
        """`values` are a few of those that the followed parameter will take."""
        self.model, self.parameters, self.presence = model, parameters, presence
        self._fractions = [self._grid(index, values) for index in range(len(model.equation.species))]

    def domain(self, index: int, value: float) -> tuple[float, float]:
        return domain_of(self.model.equation.species[index], self.model.inputs.at(value, self.parameters))

    def _grid(self, index: int, values: Sequence[float]) -> Floats:
        formulas, found = [self.model.equation.species[index].mortality], [np.linspace(0, 1, _GRID)]
        for value in values:
            (low, high), known = self.domain(index, value), self.model.inputs.at(value, self.parameters)
            marks = (landmarks(formulas, low, high, known) - low) / (high - low)
            jumps = (jumps_of(formulas, Line(STATE.own, low, high, known)) - low) / (high - low)
            found += [marks[1:][np.diff(marks) < 2 / _GRID], jumps - 1e-9, jumps + 1e-9]
        return np.unique(np.concatenate(found).round(10))

    def landscape(self, point: Floats, owners: Integers) -> Landscape:
        values, positions = self.model.inputs.values(point, self.parameters), self.model.split(point)[1]
        peaks, heights, scale = [], [], 0.0
        for index, fractions in enumerate(self._fractions):
            low, high = self.domain(index, point[-1])
            x, residents = low + (high - low) * fractions, positions[owners == index]
            fitness, _, curvature = self.model.landscape(values, point, owners, index, np.append(x, residents))
            fitness, curvature = fitness[: len(x)], curvature[len(x) :]
            if np.isnan(fitness[1:-1]).any() or np.isposinf(fitness).any():
                raise Unsolved("the mortality of some trait is not finite")
            fitness = np.where(np.isnan(fitness), -np.inf, fitness)
            scale = max(scale, float(np.median(np.abs(fitness))))
            splitting = residents[curvature * (high - low) ** 2 > 1e-8 * scale]
            for k in _summits(x, fitness, residents, splitting):
                position, height = self._climb(values, point, owners, index, x[max(k - 1, 0) : k + 2], x[k])
                peaks.append(Atom(index, position, 0.0, {low: 0, high: 1}.get(position)))
                heights.append(height)
        return Landscape(peaks, heights, scale or 1.0)

    def _climb(
        self, values: Floats, point: Floats, owners: Integers, index: int, around: Floats, position: float
    ) -> tuple[float, float]:
        """The highest point between the neighbours, by Newton's method where it stays between them."""
        low, high, best = around[0], around[-1], (position, -np.inf)
        for _ in range(50):
            height, slope, curvature = self.model.landscape(values, point, owners, index, np.array([position]))[:, 0]
            best = (float(position), float(height)) if height >= best[1] else best
            low, high = (position, high) if slope > 0 else (low, position)
            ahead = position - slope / curvature if curvature < 0 else np.nan
            ahead = ahead if low <= ahead <= high else (low + high) / 2
            if abs(ahead - position) < 1e-8 * np.ptp(around):
                break
            position = ahead
        return best


def _summits(x: Floats, fitness: Floats, residents: Floats, splitting: Floats) -> list[int]:
    """The local maxima, but for the residents' own and the shoulders of those that are splitting."""
    padded, found = np.pad(fitness, 1, constant_values=-np.inf), []
    for k in np.flatnonzero((fitness > padded[:-2]) & (fitness >= padded[2:])).tolist():
        is_resident = ((residents >= x[max(k - 1, 0)]) & (residents <= x[min(k + 1, len(x) - 1)])).any()
        ways = (fitness[(x > min(x[k], one)) & (x < max(x[k], one))] for one in splitting)
        if not is_resident and not any((way > -1e-9 * fitness[k]).all() and fitness[k] > 0 for way in ways):
            found.append(k)
    return found
