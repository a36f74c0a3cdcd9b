"""The balance of a density on grids: its equations, its eigenvalues and its population."""

import abc
import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from parspm.arrays import Flags, Floats
from parspm.discretisations.balance import Balance, Part, Population, species_in
from parspm.discretisations.fluxes import flux_symbols
from parspm.discretisations.galerkin.eigenvalues import decisive_roots, followed, is_settled, upper, with_error
from parspm.discretisations.galerkin.mesh import Grid
from parspm.discretisations.galerkin.rates import DIFFUSION, GROWTH, MORTALITY, GalerkinModel, Rate
from parspm.discretisations.galerkin.terms import Rates, Terms
from parspm.discretisations.inputs import initial_samples, initial_scalars
from parspm.numerics.failure import Unsolved
from parspm.numerics.pencils import Pencil
from parspm.numerics.problem import Linearised
from parspm.numerics.spectra import Spectrum, matrix_spectrum

# All eigenvalues are listed on a grid of at most this size, since no signal is heard meanwhile.
# To settle a doubt they are listed on one of up to the second size.
_MOST_LISTED, _MOST_RELISTED = 900, 1500
# A root's shift on the finer grids is found to this share, since twice the shift is its error anyway.
_SHIFT_ERROR = 1e-4
# With frozen rates, a stationary state has growth rate 0. A computed one may show this many rounding errors instead.
_HELD_GROWTH = 1e4
# A death rate below this share of the largest is rounding.
_RATE_ROUNDING = 1e-13


class Meshed(Balance):
    """A species' amounts are the masses at the nodes of its grid.

    A subclass says how grids are refined, and what the pieces are that it refines: panels, or whole axes.
    """

    undershoot = 0.2  # polynomials dip below 0 beside a peak that the grid does not yet resolve
    #: No grid is refined beyond this `size` if its Jacobian is dense, nor beyond the second if that is sparse.
    most_nodes: tuple[int, int]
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
        self._spectra: dict[tuple[bytes, Part, int], Spectrum] = {}

    @property
    @abc.abstractmethod
    def finer_balance(self) -> "Meshed":
        """The finer balance that gives a state its error."""

    @abc.abstractmethod
    def roughness(self, points: Sequence[Floats]) -> list[Floats]:
        """Estimate the error in each piece of each species, as the largest among some states."""

    @abc.abstractmethod
    def is_unseen(self, index: int) -> Flags:
        """Mark the pieces of a species whose roughness need not matter."""

    @abc.abstractmethod
    def refined(self, chosen: Sequence[Flags], parts: int = 1) -> "Meshed":
        """Refine the chosen pieces, and a kernel's quadrature by the factor `parts` unless it follows the degree."""

    def with_orders(self, factors: ArrayLike, rounded: Callable[[float], int] = round) -> Self:
        """Multiply the orders by factors, which have a row for each species and a column for each axis."""
        rows, grids = np.broadcast_to(factors, (len(self.grids), self.equation.axes)), []
        for grid, row in zip(self.grids, rows, strict=True):
            parts = zip(grid.meshes, row, strict=True)
            grids.append(Grid([dataclasses.replace(m, order=max(rounded(k * m.order), 2)) for m, k in parts]))
        return type(self)(self.model, self.parameters, grids, self.kernel_refinement)

    @functools.cached_property
    def _listing(self) -> "Meshed":
        """The balance on which all eigenvalues are listed: this one, or one of lower order if this is too large."""
        if self.size <= _MOST_LISTED:
            return self
        return self.with_orders((_MOST_LISTED / self.size) ** (1 / self.equation.axes), math.floor)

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
            self._last = point.tobytes(), Linearised(found.rows[:, 0], found.jacobian(), sizes)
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

    def _held(self, point: Floats, part: Part) -> Pencil:
        """Linearise the equations of a part's species with their rates held."""
        own = self.rows(species_in(part))
        rates = [{key: rate._replace(by_fields=()) for key, rate in one.items()} for one in self._rates(point)]
        return Pencil(self._terms.assembled(rates, point).jacobian()[own[:, None], own], len(own), np.zeros(len(own)))

    def is_viable(self, point: Floats, part: Part) -> bool:
        """With its rates held, a true state is the profile that grows fastest. Others have negative parts."""
        held = matrix_spectrum(self._listing._held(self.moved(point, self._listing), part).dense())
        if held.roots and self._listing is not self:
            held = followed(held, [held.leading], self._held(point, part))[0]
        return not held.leading.real > _HELD_GROWTH * held.error

    def _all_roots(self, point: Floats, other: "Meshed", part: Part, zeros: int = 0) -> Spectrum:
        """List all the part's eigenvalues on the other's grids, where the state at this balance's point is moved."""
        point = self.moved(point, other)
        if (key := (point.tobytes(), part, zeros)) not in other._spectra:
            matrix = other.pencil(point, part).dense() if part else np.empty((0, 0))
            other._spectra[key] = matrix_spectrum(matrix, zeros=zeros)
        return other._spectra[key]

    def leading_mode(self, point: Floats, part: Part, pencil: Pencil) -> tuple[complex, Floats]:
        return pencil.nearest(self._all_roots(point, self._listing, part).leading)

    def _checked(self, point: Floats, part: Part, zeros: int, choose: Callable[[Spectrum], list[complex]]) -> Spectrum:
        """Follow the chosen roots to the finer grids. If they do not settle, all are listed there too."""
        listed, finer = self._all_roots(point, self._listing, part, zeros), self.finer_balance
        if not listed.roots:
            return listed
        rough, roots = listed, choose(listed)
        found: Spectrum | None = None
        with contextlib.suppress(Unsolved):
            before = roots
            if self._listing is not self:
                rough, before = followed(listed, roots, self.pencil(point, part))
            fine, after = followed(rough, before, finer.pencil(self.moved(point, finer), part), _SHIFT_ERROR)
            found = with_error(rough, fine)
            if is_settled(roots, after) and listed.unstable == fine.unstable:
                return found
        if finer.size <= _MOST_RELISTED:
            return with_error(self._all_roots(point, self, part, zeros), self._all_roots(point, finer, part, zeros))
        if not found:
            raise Unsolved("the eigenvalues could not be followed to a finer mesh")
        return dataclasses.replace(found, is_counted=False)

    def spectrum(self, point: Floats, part: Part, near: Sequence[complex], zeros: int = 0) -> Spectrum:
        return self._checked(point, part, zeros, decisive_roots)

    def root_near(self, point: Floats, part: Part, guess: complex) -> complex:
        return upper(self.pencil(point, part).nearest(guess)[0])

    def growth_when_rare(self, point: Floats, part: Part) -> Spectrum:
        found = self._checked(point, part, 0, lambda listed: [listed.leading])
        if (at_edge := self._fittest_edge(point, part)[0]) > found.leading.real:
            return Spectrum.of([complex(at_edge)], found.error)
        leading = complex(found.leading.real)
        return dataclasses.replace(found, roots=(leading,), leading=leading, unstable=min(found.unstable, 1))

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
        if gain > 0 and gain > self._all_roots(point, self._listing, part).leading.real:
            return f"the population may gather at the one trait x = {x + 0.0:.6g}, where its density would be infinite"
        return ""
