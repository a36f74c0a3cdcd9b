"""The equations for a few atoms, and the fitness of rare traits among them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from parspm.arrays import Floats, Integers
from parspm.discretisations.atoms.model import AtomModel, AtomRates
from parspm.discretisations.atoms.windows import (
    Interval,
    features,
    first_window,
    hull,
    slid_into,
    trial_traits,
    window_around,
)
from parspm.discretisations.inputs import domain_of, initial_samples
from parspm.numerics.failure import Unsolved
from parspm.numerics.problem import Linearised


@dataclass(frozen=True)
class _LandscapeSettings:
    #: A peak is located to this share of the grid's spacing, for which bisection alone needs fewer steps than these.
    peak_accuracy: float = 1e-8
    most_steps: int = 50
    #: A resident is splitting, or branching in two, if fitness curves upwards by this share of its scale per window.
    splitting_curvature: float = 1e-8
    #: A peak is apart from such a resident only if fitness falls below 0 between them, by this share of the peak.
    least_valley: float = 1e-9
    #: No trait rivals the residents where fitness has faded to this share of its scale, as in a Gaussian tail.
    faded: float = 1e-12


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
    """The peaks of fitness away from the residents, as atoms without mass, and its median size in the windows."""

    peaks: Sequence[Atom]
    heights: Sequence[float]
    scale: float


class TraitSpace:
    """The traits that are possible in one task, with a grid on which to look for those that can invade."""

    def __init__(
        self,
        model: AtomModel,
        parameters: Mapping[str, float],
        values: Sequence[float],
        windows: Sequence[Interval] = (),
    ) -> None:
        """`values` are a few of those that the followed parameter will take. Without `windows`, they are guessed."""
        self.model, self.parameters = model, parameters
        self._windows = windows or list(map(hull, zip(*map(self._first_windows, values), strict=True)))
        self._features = [
            np.concatenate([self._features_at(index, value) for value in values]) for index in range(len(self._windows))
        ]

    def _first_windows(self, value: float) -> list[Interval]:
        samples = initial_samples(self.model.equation, self.model.inputs.at(value, self.parameters))
        return [first_window(self.domain(index, value), x[0]) for index, (x, _) in enumerate(samples)]

    def _features_at(self, index: int, value: float) -> Floats:
        mortality, known = self.model.equation.species[index].mortality, self.model.inputs.at(value, self.parameters)
        return features(mortality, self.window(index, value), self.domain(index, value), known)

    def domain(self, index: int, value: float) -> Interval:
        return domain_of(self.model.equation.species[index], self.model.inputs.at(value, self.parameters))

    def window(self, index: int, value: float) -> Interval:
        """Return the part of a species' domain in which its traits matter."""
        return slid_into(self._windows[index], self.domain(index, value))

    def widths(self, value: float) -> Floats:
        """Return the width of each species' window."""
        windows = (self.window(index, value) for index in range(len(self._windows)))
        return np.array([high - low for low, high in windows])

    def _trial_traits(self, index: int, value: float) -> Floats:
        return trial_traits(self.window(index, value), self.domain(index, value), self._features[index])

    def rates(self, point: Floats, owners: Integers) -> AtomRates:
        return self.model.rates(point, owners, self.parameters, self.widths(point[-1]))

    def conditions(self, point: Floats, owners: Integers, ends: Sequence[int | None]) -> Linearised:
        """Evaluate the stationary equations: at each atom fitness is 0, and so is its slope unless an end holds it."""
        widths = self.widths(point[-1])
        rates = self.model.rates(point, owners, self.parameters, widths)
        (masses, positions), sizes = self.model.split(point), rates.sizes
        first, by_position = len(sizes), np.eye(len(owners), len(point), len(sizes) + len(owners))
        for k, end in enumerate(ends):
            if end is not None:
                rates.slope[k] = np.append(positions[k], by_position[k]) - rates.ends[owners[k], end]
        rows, amounts = np.vstack([rates.scalars, rates.fitness, rates.slope]), np.abs(masses)
        # A rare atom's mass is measured against a tenth of the total, and a position against a quarter of the window.
        distances = widths[owners] / 4
        sizes = np.concatenate([sizes, np.maximum(amounts, 0.1 * amounts.sum()), distances])
        # At a maximum, the size of the terms that cancel in fitness shows only in its curvature.
        curvatures = np.abs(rates.slope[:, 1:] * by_position).sum(axis=1) * [end is None for end in ends]
        gross = np.zeros(len(rows))
        gross[first : first + len(masses)] = 1e-2 * curvatures * distances**2
        return Linearised(rows[:, 0], rows[:, 1:], sizes, gross)

    def landscape(self, point: Floats, owners: Integers) -> FitnessLandscape:
        """Find the peaks of a rare trait's fitness among the residents at a point."""
        values, positions = self.model.inputs.values(point, self.parameters), self.model.split(point)[1]
        peaks, heights, scale = [], [], 0.0
        for index in range(len(self._windows)):
            x, residents = self._trial_traits(index, point[-1]), positions[owners == index]
            fitness, _, curvature = self.model.landscape(values, point, owners, index, np.append(x, residents))
            fitness, curvature, (low, high) = fitness[: len(x)], curvature[len(x) :], self.window(index, point[-1])
            # Far from the window, a ratio of two tails may be 0/0.
            if np.isnan(fitness[(x > low) & (x < high)]).any() or np.isposinf(fitness).any():
                raise Unsolved("the mortality of some trait is not finite")
            fitness = np.where(np.isnan(fitness), -np.inf, fitness)
            own_scale = float(np.median(np.abs(fitness[(x >= low) & (x <= high)])))
            scale, ends = max(scale, own_scale), {end: side for side, end in enumerate(self.domain(index, point[-1]))}
            splitting = residents[curvature * (high - low) ** 2 > _SETTINGS.splitting_curvature * scale]
            for k in _summits(x, fitness, residents, splitting):
                if not len(owners) or np.abs(fitness[max(k - 1, 0) : k + 2]).max() >= _SETTINGS.faded * own_scale:
                    position, height = self._climb(values, point, owners, index, x[max(k - 1, 0) : k + 2], x[k])
                    peaks.append(Atom(index, position, 0.0, ends.get(position)))
                    heights.append(height)
        return FitnessLandscape(peaks, heights, scale or 1.0)

    def _trial_fitness(self, point: Floats, owners: Integers, index: int) -> tuple[Floats, Floats]:
        """Return the traits that are tried, and their fitness, which is minus infinity where it is not defined."""
        values, x = self.model.inputs.values(point, self.parameters), self._trial_traits(index, point[-1])
        fitness = self.model.landscape(values, point, owners, index, x)[0]
        return x, np.where(np.isnan(fitness), -np.inf, fitness)

    def suggested_window(self, point: Floats, owners: Integers, index: int) -> Interval | None:
        """Return the window that suits a species' fitness at a point, if that singles out any traits."""
        x, fitness = self._trial_fitness(point, owners, index)
        feedback = self.model.feedback(self.model.inputs.values(point, self.parameters), point, owners, index, x)
        fitness[~np.isfinite(feedback)] = -np.inf
        return window_around(x, fitness, feedback, _summits(x, fitness, np.empty(0), np.empty(0)))

    def is_best_at_infinity(self, point: Floats, owners: Integers, index: int) -> bool:
        """Say whether no trait is fitter than the last that is tried towards an infinite end."""
        fitness = self._trial_fitness(point, owners, index)[1]
        return bool((np.isinf(self.domain(index, point[-1])) & (fitness[[0, -1]] == fitness.max())).any())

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
    """List the local maxima, except those at residents and those that no valley parts from a `splitting` resident."""
    padded, found = np.pad(fitness, 1, constant_values=-np.inf), []
    for k in np.flatnonzero((fitness > padded[:-2]) & (fitness >= padded[2:])).tolist():
        is_resident = ((residents >= x[max(k - 1, 0)]) & (residents <= x[min(k + 1, len(x) - 1)])).any()
        ways = (fitness[(x > min(x[k], one)) & (x < max(x[k], one))] for one in splitting)
        if not is_resident and not any(
            (way > -_SETTINGS.least_valley * fitness[k]).all() and fitness[k] > 0 for way in ways
        ):
            found.append(k)
    return found
