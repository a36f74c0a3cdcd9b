"""The equations for a few atoms, and the fitness of rare traits among them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.discretisations.atoms.model import AtomModel
from parspm.discretisations.inputs import domain_of
from parspm.discretisations.landmarks import jumps_of, landmarks
from parspm.model.features import Line
from parspm.model.states import STATE
from parspm.numerics.failure import Unsolved
from parspm.numerics.problem import Linearised


@dataclass(frozen=True)
class _LandscapeSettings:
    #: The number of evenly spaced traits that are tried as invaders, and how far on each side of a jump more are.
    grid: int = 401
    beside_jump: float = 1e-9
    #: A peak is located to this share of the grid's spacing, for which bisection alone needs fewer steps than these.
    peak_accuracy: float = 1e-8
    most_steps: int = 50
    #: A resident is splitting if fitness curves upwards by this share of its scale over the whole domain.
    splitting_curvature: float = 1e-8
    #: A peak is apart from such a resident only if fitness falls below 0 between them, by this share of the peak.
    least_valley: float = 1e-9


_SETTINGS = _LandscapeSettings()


@dataclass(frozen=True)
class Atom:
    """A mass at one trait. `end` is 0 or 1 if it is held at the low or the high end of its domain."""

    species: int
    position: float
    mass: float
    end: int | None = None


@dataclass(frozen=True, eq=False)
class FitnessLandscape:
    """The peaks of fitness away from the residents, as atoms without mass, and the median size of fitness."""

    peaks: Sequence[Atom]
    heights: Sequence[float]
    scale: float


class TraitSpace:
    """The traits that are possible in one task, with a grid on which to look for those that can invade."""

    def __init__(self, model: AtomModel, parameters: Mapping[str, float], values: Sequence[float]) -> None:
        """`values` are a few of those that the followed parameter will take."""
        self.model, self.parameters = model, parameters
        self._fractions = [self._grid(index, values) for index in range(len(model.equation.species))]

    def domain(self, index: int, value: float) -> tuple[float, float]:
        return domain_of(self.model.equation.species[index], self.model.inputs.at(value, self.parameters))

    def _grid(self, index: int, values: Sequence[float]) -> Floats:
        """Return shares of the domain: an even grid, any denser landmarks, and both sides of each jump."""
        formulas, found = [self.model.equation.species[index].mortality], [np.linspace(0, 1, _SETTINGS.grid)]
        for value in values:
            (low, high), known = self.domain(index, value), self.model.inputs.at(value, self.parameters)
            marks = (landmarks(formulas, low, high, known) - low) / (high - low)
            jumps = (jumps_of(formulas, Line(STATE.own, low, high, known)) - low) / (high - low)
            found += [
                marks[1:][np.diff(marks) < 2 / _SETTINGS.grid],
                jumps - _SETTINGS.beside_jump,
                jumps + _SETTINGS.beside_jump,
            ]
        return np.unique(np.concatenate(found).round(10))

    def conditions(self, point: Floats, owners: Integers, ends: Sequence[int | None]) -> Linearised:
        """Evaluate the stationary equations: at each atom fitness is 0, and so is its slope unless an end holds it."""
        rates, sizes = self.model.rates(point, owners, self.parameters)
        masses, positions = self.model.split(point)
        first, by_position = len(sizes), np.eye(len(owners), len(point), len(sizes) + len(owners))
        for k, end in enumerate(ends):
            if end is not None:
                rates.slope[k] = np.append(positions[k], by_position[k]) - rates.ends[owners[k], end]
        rows, amounts = np.vstack([rates.scalars, rates.fitness, rates.slope]), np.abs(masses)
        # A rare atom's mass is measured against a tenth of the total, and a position against a quarter of the domain.
        distances = (rates.ends[:, 1, 0] - rates.ends[:, 0, 0])[owners] / 4
        sizes = np.concatenate([sizes, np.maximum(amounts, 0.1 * amounts.sum()), distances])
        # At a maximum, the size of the terms that cancel in fitness shows only in its curvature.
        curvatures = np.abs(rates.slope[:, 1:] * by_position).sum(axis=1) * [end is None for end in ends]
        gross = np.zeros(len(rows))
        gross[first : first + len(masses)] = 1e-2 * curvatures * distances**2
        linear = Linearised(rows[:, 0], rows[:, 1:], sizes, gross)
        return linear.sized_to_cross_zero(range(len(self.model.equation.environment)))

    def landscape(self, point: Floats, owners: Integers) -> FitnessLandscape:
        """Find the peaks of a rare trait's fitness among the residents at a point."""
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
            splitting = residents[curvature * (high - low) ** 2 > _SETTINGS.splitting_curvature * scale]
            for k in _summits(x, fitness, residents, splitting):
                position, height = self._climb(values, point, owners, index, x[max(k - 1, 0) : k + 2], x[k])
                peaks.append(Atom(index, position, 0.0, {low: 0, high: 1}.get(position)))
                heights.append(height)
        return FitnessLandscape(peaks, heights, scale or 1.0)

    def _climb(
        self, values: Floats, point: Floats, owners: Integers, index: int, around: Floats, position: float
    ) -> tuple[float, float]:
        """Find the highest point between the neighbours, by Newton's method safeguarded by bisection."""
        low, high, best = around[0], around[-1], (position, -np.inf)
        for _ in range(_SETTINGS.most_steps):
            height, slope, curvature = self.model.landscape(values, point, owners, index, np.array([position]))[:, 0]
            best = (float(position), float(height)) if height >= best[1] else best
            low, high = (position, high) if slope > 0 else (low, position)
            ahead = position - slope / curvature if curvature < 0 else np.nan
            ahead = ahead if low <= ahead <= high else (low + high) / 2
            if abs(ahead - position) < _SETTINGS.peak_accuracy * np.ptp(around):
                break
            position = ahead
        return best


def _summits(x: Floats, fitness: Floats, residents: Floats, splitting: Floats) -> list[int]:
    """List the local maxima, but for the residents' own and the shoulders of those that are splitting."""
    padded, found = np.pad(fitness, 1, constant_values=-np.inf), []
    for k in np.flatnonzero((fitness > padded[:-2]) & (fitness >= padded[2:])).tolist():
        is_resident = ((residents >= x[max(k - 1, 0)]) & (residents <= x[min(k + 1, len(x) - 1)])).any()
        ways = (fitness[(x > min(x[k], one)) & (x < max(x[k], one))] for one in splitting)
        if not is_resident and not any(
            (way > -_SETTINGS.least_valley * fitness[k]).all() and fitness[k] > 0 for way in ways
        ):
            found.append(k)
    return found
