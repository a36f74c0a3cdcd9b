"""The equations of a density on grids, and the population that a solution stands for."""

import functools
from collections.abc import Sequence

import numpy as np

from parspm.arrays import Floats
from parspm.discretisations.balance import Balance, Part, Population, species_in
from parspm.discretisations.fluxes import flux_symbols
from parspm.discretisations.galerkin.mesh import Grid
from parspm.discretisations.galerkin.mesher import Mesher
from parspm.discretisations.galerkin.rates import DIFFUSION, GROWTH, Rate
from parspm.discretisations.galerkin.terms import Assembly, Rates, Terms
from parspm.discretisations.inputs import initial_samples, initial_scalars
from parspm.numerics.failure import Unsolved
from parspm.numerics.pencils import Pencil
from parspm.numerics.problem import Linearised

# Where the grids move with the followed parameter, the derivative by it is a difference over this share of its range.
_STEP = 1e-5
#: A state with more than this share of a species at a cut-off says nothing about the true one.
MOST_CUT_OFF = 1e-2
# Jacobians that will be needed again are kept, up to about this many entries in all.
_KEPT_ENTRIES = 2**23


class GridEquations(Balance):
    """A species' amounts are the masses at the nodes of its grid."""

    undershoot = 0.2  # polynomials dip below 0 beside a peak that the grid does not yet resolve

    def __init__(self, mesher: Mesher, grids: Sequence[Grid], kernel_refinement: int = 1) -> None:
        self.mesher, self.model, self.parameters = mesher, mesher.model, mesher.parameters
        self.equation, self.inputs = self.model.equation, self.model.inputs
        self.grids, self.kernel_refinement = grids, kernel_refinement
        self._terms = Terms(self.model, self.parameters, grids, kernel_refinement)
        self._stretched_terms = functools.lru_cache(maxsize=4)(self._new_terms)
        self.members = [np.arange(span.start, span.stop) for span in self._terms.spans]
        self._last: tuple[bytes, Linearised] | None = None
        self._kept: dict[bytes, Linearised] = {}

    def _new_terms(self, value: float) -> Terms:
        values, grids = self.inputs.at(value, self.parameters), self.mesher.stretched(self.grids, value)
        return Terms(self.model, values, grids, self.kernel_refinement)

    def _terms_at(self, point: Floats) -> Terms:
        return self._stretched_terms(float(point[-1])) if self.mesher.moves else self._terms

    def grids_at(self, point: Floats) -> Sequence[Grid]:
        """Return the grids as they lie at the point's value of the followed parameter."""
        return self._terms_at(point).grids

    def masses(self, point: Floats) -> list[Floats]:
        return [point[span] for span in self._terms.spans]

    def _rates_at(self, index: int, point: Floats, x: Floats) -> dict[str, Rate]:
        values = self.inputs.values(point, self.parameters)
        return self.model.rates(index, values, x, self.grids_at(point), self.masses(point))

    def _rates(self, point: Floats) -> Rates:
        return [self._rates_at(index, point, grid.nodes) for index, grid in enumerate(self.grids_at(point))]

    def _assembled(self, point: Floats) -> tuple[Rates, Assembly]:
        """Sum the terms, and complete the equations of the environment and of the integrals."""
        rates, variables = self._rates(point), len(self.equation.environment)
        found, integrals = self._terms_at(point).assembled(rates, point), np.arange(variables, len(self.inputs.unknown))
        found.rows[:variables] = self.model.environment_rates(self.inputs.values(point, self.parameters))
        found.rows[integrals, 0] -= point[integrals]
        found.rows[integrals, 1 + integrals] -= 1.0
        return rates, found

    def conditions(self, point: Floats) -> Linearised:
        if (key := point.tobytes()) in self._kept:
            self._last = key, self._kept.pop(key)
        if not self._last or self._last[0] != key:
            self.mesher.poll()
            rates, found = self._assembled(point)
            if self.mesher.moves:
                beside = np.append(point[:-1], self.mesher.beside(point[-1], _STEP))
                found.rows[:, -1] = (self._assembled(beside)[1].rows[:, 0] - found.rows[:, 0]) / (beside - point)[-1]
            self._last = key, Linearised(found.rows[:, 0], found.jacobian(), self._sizes(rates, point))
        return self._last[1]

    def keep(self, point: Floats) -> None:
        """Keep the linearisation at a point until it is next asked for, if there is room."""
        linear = self.conditions(point)
        entries = linear.jacobian.size if isinstance(linear.jacobian, np.ndarray) else linear.jacobian.base.nnz
        if len(self._kept) * entries < _KEPT_ENTRIES:
            self._kept[point.tobytes()] = linear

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

    def held_pencil(self, point: Floats, part: Part) -> Pencil:
        """Linearise the equations of a part's species with their rates held."""
        own = self.rows(species_in(part))
        rates = [{key: rate._replace(by_fields=()) for key, rate in one.items()} for one in self._rates(point)]
        jacobian = self._terms_at(point).assembled(rates, point).jacobian()
        return Pencil(jacobian[own[:, None], own], len(own), np.zeros(len(own)))

    def moved(self, point: Floats, other: "GridEquations") -> Floats:
        """Return the same state on the other's grids."""
        if other is self:
            return point
        parts = zip(self.grids, self.masses(point), other.grids, strict=True)
        masses = [grid.projected(own, new) for grid, own, new in parts]
        return np.concatenate([point[: len(self.inputs.unknown)], *masses, point[-1:]])

    def first_guess(self, value: float, factor: float) -> Floats:
        known = self.inputs.at(value, self.parameters)
        scalars, samples = initial_scalars(self.equation, known, factor), initial_samples(self.equation, known)
        parts = zip(self.mesher.even_densities(self.grids), samples, strict=True)
        masses = [factor * initial.sum() * shares for shares, (_, initial) in parts]
        return np.concatenate([[scalars[name] for name in self.inputs.unknown], *masses, [value]])

    def tails(self, point: Floats, profile: Floats | None = None) -> Floats:
        """Return the largest share that a cut-off has in a species' mass, or in any of its rates summed over it.

        The result is indexed by species, axis, and lower or upper. The masses are those of the `profile`, if given.
        """
        found = np.zeros((len(self.grids), self.equation.axes, 2))
        if any(len(mesh.cuts) for grid in self.grids for mesh in grid.meshes):
            parts = zip(self.grids, self._rates(point), self.masses(point if profile is None else profile), strict=True)
            for index, (grid, rates, masses) in enumerate(parts):
                amounts = np.array([masses, *(masses * rate.values for rate in rates.values())])
                found[index] = grid.cut_shares(amounts[amounts.any(axis=1)]).max(axis=0, initial=0.0)
        return found

    def population(self, point: Floats) -> Population:
        """Return the nodes as particles. Slightly negative masses are kept, since they make sums more accurate."""
        # Only a solution is checked, since a guess may have individuals where the true state has none.
        if any(birth.spreads for _, birth in self.equation.channels):
            rates, terms = self._rates(point), self._terms_at(point)
            terms.require_short_of_thresholds(rates, point)
            terms.require_nobody_lost(rates, point)
        parts = list(zip(self.grids_at(point), self.masses(point), strict=True))
        for species, (grid, masses) in zip(self.equation.species, parts, strict=True):
            if grid.cut_shares(masses[None]).max() > MOST_CUT_OFF:
                raise Unsolved(f"{species.key} seems to have no bounded profile, since it spreads beyond any cut-off")
        measures = [grid.measure(grid.nodes, masses) for grid, masses in parts]
        return Population(measures, self.inputs.named(point, self.parameters))
