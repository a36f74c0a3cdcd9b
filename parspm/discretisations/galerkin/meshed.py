"""The balance of a density on grids: its equations, its eigenvalues and its population."""

import abc
import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from parspm.arrays import Flags, Floats
from parspm.discretisations.balance import Balance, Part, Population, eliminated
from parspm.discretisations.fluxes import flux_symbols
from parspm.discretisations.galerkin.mesh import Grid
from parspm.discretisations.galerkin.rates import DIFFUSION, GROWTH, MORTALITY, GalerkinModel, Rate
from parspm.discretisations.galerkin.terms import Rates, Terms
from parspm.discretisations.inputs import initial_samples, initial_scalars
from parspm.numerics.problem import Linearised
from parspm.numerics.spectra import Spectrum, matrix_spectrum

# An eigenvalue's error is at least this share of it, since two grids may agree by chance.
_LEAST_EIGENVALUE_ERROR = 1e-8
# With its rates held, a true state neither grows nor declines. This many rounding errors allow for an inexact one.
_HELD_GROWTH = 1e4
# A death rate below this share of the largest is rounding.
_RATE_ROUNDING = 1e-13


class Meshed(Balance):
    """A species' amounts are the masses at the nodes of its grid.

    A subclass says how grids are refined, and what the pieces are that it refines: panels, or whole axes.
    """

    undershoot = 0.2
    #: No grid is refined beyond this `size`.
    most_nodes: int
    #: Above this roughness, a state's error is not worth estimating.
    too_rough: float

    def __init__(
        self, model: GalerkinModel, parameters: Mapping[str, float], grids: Sequence[Grid], kernel_refinement: int = 1
    ) -> None:
        self.model, self.equation, self.inputs, self.parameters = model, model.equation, model.inputs, parameters
        self.grids, self.kernel_refinement = grids, kernel_refinement
        self._terms = Terms(model, parameters, grids, kernel_refinement)
        self.members = [np.arange(span.start, span.stop) for span in self._terms.spans]
        self._last: tuple[bytes, Linearised] | None = None

    @property
    @abc.abstractmethod
    def finer_balance(self) -> "Meshed":
        """The finer balance that gives a state its error."""

    @abc.abstractmethod
    def spectrum_pair(self) -> tuple["Meshed", "Meshed"]:
        """Return a rougher and a finer balance, whose eigenvalues are compared. One of them is this one."""

    @abc.abstractmethod
    def roughness(self, points: Sequence[Floats]) -> list[Floats]:
        """Estimate the error in each piece of each species, as the largest among some states."""

    @abc.abstractmethod
    def is_unseen(self, index: int) -> Flags:
        """Mark the pieces of a species whose roughness need not matter."""

    @abc.abstractmethod
    def refined(self, chosen: Sequence[Flags], parts: int = 1) -> "Meshed":
        """Refine the chosen pieces, and a kernel's quadrature by the factor `parts` unless it follows the degree."""

    def masses(self, point: Floats) -> list[Floats]:
        return [point[span] for span in self._terms.spans]

    def _rates_at(self, index: int, point: Floats, x: Floats) -> dict[str, Rate]:
        return self.model.rates(index, self.inputs.values(point, self.parameters), x, self.grids, self.masses(point))

    def _rates(self, point: Floats) -> Rates:
        return [self._rates_at(index, point, grid.nodes) for index, grid in enumerate(self.grids)]

    def conditions(self, point: Floats) -> Linearised:
        if not self._last or self._last[0] != point.tobytes():
            rates, variables = self._rates(point), len(self.equation.environment)
            found, integrals = self._terms.assembled(rates, point), np.arange(variables, len(self.inputs.unknown))
            found.rows[:variables] = self.model.environment_rates(self.inputs.values(point, self.parameters))
            found.rows[integrals, 0] -= point[integrals]
            found.rows[integrals, 1 + integrals] -= 1.0
            sizes = self._sizes(rates, point)
            self._last = point.tobytes(), Linearised(found.rows[:, 0], found.dense_jacobian(), sizes)
        return self._last[1]

    def _sizes(self, rates: Rates, point: Floats) -> Floats:
        """Return the magnitudes to judge the unknowns by. That of a flux is the usual one, however few reach an end."""
        sizes = np.abs(point[:-1])
        for index, (own, masses) in enumerate(zip(rates, self.masses(point), strict=True)):
            sizes[self.members[index]] = np.linalg.norm(masses)
            per_head = {name: np.abs(own[name].values) for name in self.inputs.unknown if name in own}
            for name in flux_symbols(self.equation, index):
                for axis, width in enumerate(mesh.widths.sum() for mesh in self.grids[index].meshes):
                    per_head[name] += np.abs(own[GROWTH[axis]].values) / width + own[DIFFUSION[axis]].values / width**2
            for name, weights in per_head.items():
                row = self.inputs.unknown.index(name)
                sizes[row] = max(sizes[row], weights @ np.abs(masses))
        return sizes

    def moved(self, point: Floats, other: "Meshed") -> Floats:
        """Return the same state on the other's grids."""
        if other is self:
            return point
        parts = zip(self.grids, self.masses(point), other.grids, strict=True)
        masses = [grid.projected(own, new) for grid, own, new in parts]
        return np.concatenate([point[: len(self.inputs.unknown)], *masses, point[-1:]])

    def finer(self, point: Floats) -> tuple[Balance, Floats]:
        return self.finer_balance, self.moved(point, self.finer_balance)

    def first_guess(self, value: float, factor: float) -> Floats:
        known = self.inputs.at(value, self.parameters)
        scalars, samples = initial_scalars(self.equation, known, factor), initial_samples(self.equation, known)
        parts = zip(self.grids, samples, strict=True)
        masses = [factor * initial.sum() * grid.weights / grid.weights.sum() for grid, (_, initial) in parts]
        return np.concatenate([[scalars[name] for name in self.inputs.unknown], *masses, [value]])

    def population(self, point: Floats) -> Population:
        """Masses may be slightly negative, and are left so, since their sums are the more accurate for it."""
        # Only a solution is checked, since a guess may have individuals where the true state has none.
        if any(self.equation.is_transfer(birth) and birth.spreads for _, birth in self.equation.channels):
            self._terms.require_nobody_lost(self._rates(point), point)
        measures = [grid.measure(grid.nodes, own) for grid, own in zip(self.grids, self.masses(point), strict=True)]
        return Population(measures, self.inputs.named(point, self.parameters))

    def is_viable(self, point: Floats, part: Part) -> bool:
        """With its rates held, a true state is the profile that grows fastest. Others have negative parts."""
        own = self.rows(frozenset(member for member in part if isinstance(member, int)))
        rates = [{key: rate._replace(by_fields=()) for key, rate in one.items()} for one in self._rates(point)]
        held = matrix_spectrum(self._terms.assembled(rates, point).dense_jacobian()[np.ix_(own, own)])
        return not held.leading.real > _HELD_GROWTH * held.error

    def own_spectrum(self, point: Floats, part: Part, zeros: int = 0) -> Spectrum:
        """Return the part's eigenvalues on these grids alone, with its integrals eliminated."""
        rows = self.rows(part)
        places = np.append(rows, self.integrals(part))
        block = self.conditions(point).jacobian[np.ix_(places, places)]
        return matrix_spectrum(eliminated(block, np.arange(len(places)) < len(rows)), zeros=zeros)

    def spectrum(self, point: Floats, part: Part, near: Sequence[complex], zeros: int = 0) -> Spectrum:
        """Return the finer balance's eigenvalues, with twice their difference from the rougher one's as the error."""
        rough, fine = (one.own_spectrum(self.moved(point, one), part, zeros) for one in self.spectrum_pair())
        if not fine.roots:
            return fine
        leading = fine.leading.real
        error = 2 * abs(leading - rough.leading.real) + _LEAST_EIGENVALUE_ERROR * fine.modulus + fine.error
        fine = dataclasses.replace(fine, ceiling=leading + error, is_neutral=abs(leading) <= error)
        if fine.is_neutral:
            return dataclasses.replace(fine, unstable=0)
        return dataclasses.replace(fine, is_counted=rough.unstable == fine.unstable)

    def root_near(self, point: Floats, part: Part, guess: complex) -> complex:
        return min(self.own_spectrum(point, part).roots, key=lambda root: abs(root - guess))

    def growth_when_rare(self, point: Floats, part: Part) -> Spectrum:
        found = self.spectrum(point, part, ())
        return Spectrum.of([complex(max(found.leading.real, self._fittest_edge(point, part)[0]))], found.error)

    def _fittest_edge(self, point: Floats, part: Part) -> tuple[float, float]:
        """Return the highest growth rate of an atom at an edge, where no node could hold it, and that edge.

        Only a species that neither grows nor diffuses can have such an atom, and it has a single state.
        """
        found = [(-math.inf, math.nan)]
        for index, species in enumerate(self.equation.species):
            if index in part and not (species.moves or species.diffuses):
                edges = self.grids[index].meshes[0].edges
                gains = -self._rates_at(index, point, edges[:, None])[MORTALITY].values
                gains, edges = gains[np.isfinite(gains)], edges[np.isfinite(gains)]
                gains[np.abs(gains) < _RATE_ROUNDING * np.abs(gains).max(initial=0.0)] = 0.0
                found += zip(gains.tolist(), edges.tolist(), strict=True)
        return max(found)

    def defect(self, point: Floats, part: Part) -> float:
        return max(self._fittest_edge(point, part)[0], 0.0)

    def obstacle(self, point: Floats, part: Part) -> str:
        gain, x = self._fittest_edge(point, part)
        if gain > 0 and gain > self.own_spectrum(point, part).leading.real:
            return f"the population may gather at the one trait x = {x + 0.0:.6g}, where its density would be infinite"
        return ""
